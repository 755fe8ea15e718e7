"""From raw tiles to a template of the study's own, and on to a comparison of ten injections in it."""

import json
import shutil

import numpy as np
import pandas as pd

from bmcr_app.io.bids.names import Names
from bmcr_app.simulate.dataset import Recipe, write_diffusion
from bmcr_app.simulate.phantom import make_phantom
from support.app import bmcr, bmcr_app, micr, voxels

LABELS = [f"{number:02}" for number in range(1, 11)]


def scores(bids, out):
    """The truth lies on the phantom's grid, whose first axis runs from left to right."""

    def table(name):
        return pd.read_csv(out / "group" / f"space-Study_{name}.tsv", sep="\t", index_col=0)

    phantom, truth, sites = make_phantom(), bids / "derivatives" / "truth", table("injections")
    matrix = table("atlas-Areas_stat-density_desc-anterograde_matrix")
    left = phantom.areas.grid.points()[..., 0] < phantom.midline
    right_sites, rows, patterns = 0, [], {}
    for label in LABELS:
        name, facts = f"sub-{label}", json.loads(micr(truth, "truth.json", label).read_text())
        right_sites += sites.loc[name, ["area", "hemisphere"]].tolist() == [facts["AreaName"], facts["Hemisphere"]]
        density = voxels(micr(truth, "space-Phantom_desc-tracer_density.nii.gz", label))
        density = density[::-1] if facts["Hemisphere"] == "R" else density
        means = [density[side & (phantom.areas.data == i)].mean() for side in (left, ~left) for i in phantom.names]
        rows.append(np.corrcoef(means, matrix.loc[name])[0, 1])
        patterns[name] = (own := density[left & phantom.cortex.data]) / np.linalg.norm(own)
    cosine, above = table("stat-cosine_desc-anterograde_similarity"), np.triu_indices(len(LABELS), 1)
    true = np.array([patterns[name] for name in cosine.index])
    return {
        "right_area_and_side": right_sites,
        "least_row_correlation": min(rows),
        "similarity_correlation": np.corrcoef((true @ true.T)[above], cosine.to_numpy()[above])[0, 1],
        "retrograde_cosines": table("stat-cosine_desc-anterogradeRetrograde_similarity").iloc[:, 0].to_dict(),
        "streamline_rows": len(table("atlas-Areas_stat-density_desc-streamline_matrix").dropna(how="all")),
    }


def test_the_whole_road(tmp_path, record):
    bids, out, config = tmp_path / "bids", tmp_path / "out", tmp_path / "config.toml"
    bmcr("simulate", bids, "--subjects", 10, "--pixel-size", 20, "--no-diffusion", "--no-bold", "--histology")
    for label in LABELS[3::2]:
        shutil.rmtree(bids / f"sub-{label}" / "anat")
    write_diffusion(Names(bids, {"sub": "02"}), 2, make_phantom(), Recipe(0.02))
    bmcr("template", "flatmap", "Phantom", "--size", 160, 160, 20, "--templates-dir", bids / "derivatives/templateflow")
    config.write_text("[template]\niterations = 2\n[full_resolution]\nenabled = false\n")
    for space in ("Phantom", "Study"):
        bmcr_app(bids, out, "--output-spaces", space, "--config", config, "--nprocs", 2)
        printed = bmcr_app(bids, out, "--config", config, "--nprocs", 2, level="group").text
    record(**(found := scores(bids, out)))
    assert "Averaging" not in printed and "Not compared" not in printed
    assert found["right_area_and_side"] == found["streamline_rows"] == 10
    assert min(found["least_row_correlation"], found["similarity_correlation"]) > 0.95
    assert max(found["retrograde_cosines"], key=found["retrograde_cosines"].get) == "sub-01"
