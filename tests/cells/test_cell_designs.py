"""The simulator's brains of cells, through a whole run."""

import numpy as np
import pandas as pd
import pytest

from bmcr_app.io.bids.names import Names
from bmcr_app.simulate.layers import layer_names, relative_depth, source_cortex
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.simulate.projection import random_projection
from bmcr_app.spaces.routes import follow
from support.app import bmcr, bmcr_app, micr, points_of


def test_source_areas_differ_in_their_layers():
    anatomy = make_phantom()
    projection, depth = random_projection(np.random.default_rng(0), anatomy, "L"), relative_depth(anatomy)
    points = anatomy.cortex.grid.to_world(np.argwhere(source_cortex(anatomy, projection, depth).data))
    nearest = np.linalg.norm(points[:, None] - [projection.centre, *projection.targets], axis=2).argmin(axis=1)
    above = layer_names(depth, points) == "supragranular"
    assert above[nearest == 1].mean() > 0.65 and above[nearest == 2].mean() < 0.4
    assert layer_names(depth, np.array([[1.0, 0, 2.25], [1.0, 0, 1.85]])).tolist() == ["supragranular", "infragranular"]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("design", "stain"), [("cells", ""), ("cleared", "stain-Fos_")])
def test_a_simulated_brains_cells_are_counted_in_their_areas(tmp_path, design, stain):
    bids, out, config = tmp_path / "bids", tmp_path / "out", tmp_path / "config.toml"
    config.write_text("[registration]\neffort = 0.15\n[full_resolution]\nenabled = false\n")
    bmcr("simulate", bids, "--design", design, "--subjects", 1, "--spacing", 200)
    bmcr_app(bids, out, "--config", config)
    truth = pd.read_csv(micr(bids / "derivatives/truth", "space-Phantom_desc-labelled_cells.tsv"), sep="\t")
    counts = pd.read_csv(micr(out, f"{stain}space-Phantom_atlas-Areas_desc-labelled_counts.tsv"), sep="\t")
    true = [
        ((truth.area_index == row.index) & ((truth.x > 0) == (row.hemisphere == "R"))).sum()
        for row in counts.itertuples()
    ]
    assert np.corrcoef(true, counts.cells.fillna(0))[0, 1] > 0.98
    assert counts.flne.sum() == pytest.approx(1 if design == "cells" else 0)
    found = len(points_of(micr(out, f"{stain}space-2PE_desc-labelled_cells.tsv")))
    assert (truth.from_plane_mm < 0.007).sum() < found < (truth.from_plane_mm < 0.012).sum()

    landmarks = micr(bids / "derivatives/truth", "to-Phantom_landmarks.tsv")
    names = Names(out, {"sub": "01", "sample": "brain"})
    moved = follow([(names.xfm("2PE", "Phantom"), names.xfm("Phantom", "2PE"))]).transform_points(points_of(landmarks))
    assert np.median(np.linalg.norm(moved - points_of(landmarks, [f"template_{a}" for a in "xyz"]), axis=1)) < 0.1
