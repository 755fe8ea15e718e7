"""Columns planted in MBMv3's real cortex, and the patches of one real mouse brain."""

import json
import time

import nrrd
import numpy as np
import pandas as pd
import pytest
import tifffile
from benchmarks.test_cortex import follow_published, mbm3
from cortex.columns import choose_columns, planted_density, score

from bmcr_app.cortex.files import store
from bmcr_app.cortex.patches import find_patches
from bmcr_app.cortex.settings import PatchSettings
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.spaces.install import install
from support import public_data
from support.app import bmcr, bmcr_app, micr

SEEDS = range(4)
"""The method's constants were chosen on seeds from 100 up."""
ISOCORTEX, FIBRE_TRACTS = 315, 1009


@pytest.fixture(scope="module")
def marmoset(tmp_path_factory):
    template = install(tmp_path_factory.mktemp("templates"), "MBM", mbm3())[0]
    follow_published(template)
    return store.find_flatmap(template, "L").load(), *store.load_depth(template)


def patches_in(density, flatmap):
    """And the time that they take, over that of making the stack."""
    start = time.process_time()
    stack = make_stacks({"density": density}, flatmap).values["density"]
    stacked = time.process_time()
    patches = find_patches(stack, flatmap, PatchSettings()).patches
    return patches, (time.process_time() - stacked) / (stacked - start)


@pytest.mark.parametrize("noise", [0.5, 1.5])
def test_planted_columns(marmoset, noise, record):
    flatmap, depth, thickness = marmoset
    counts, errors, costs = [], [], []
    for rng in map(np.random.default_rng, SEEDS):
        columns = choose_columns(rng, depth, thickness, 120)
        patches, cost = patches_in(planted_density(rng, depth, columns, noise=noise), flatmap)
        own = score(columns, flatmap.middles[[one.centre for one in patches]], [one.width_mm for one in patches])
        counts, errors, costs = [*counts, own[0]], [*errors, *np.abs(own[1])], [*costs, cost]
    total = pd.DataFrame(counts).sum()
    found, true, within = total.found / total.planted, total.true / total.reported, np.mean(np.less(errors, 0.25))
    record(
        planted=total.planted, found=found, true=true, within=within, median_error=np.median(errors), cost=max(costs)
    )
    assert found >= 0.9 and true >= 0.9 and np.median(errors) < 0.25
    assert within >= 0.9 or noise > 1


def test_smooth_fields(marmoset, record):
    flatmap, depth, _ = marmoset
    counts = {
        noise: [
            len(patches_in(planted_density(rng, depth, None, noise=noise), flatmap)[0])
            for rng in map(np.random.default_rng, SEEDS)
        ]
        for noise in (0, 0.5, 1.5)
    }
    record(patches_by_noise=counts)
    assert not any(counts[0] + counts[0.5])


def test_a_real_mouse_brain(tmp_path, record):
    """Allen's labels at 100 µm are the template. The site is in the right motor cortex."""
    allen, mitra = public_data("allen-ccf"), public_data("stpt-mitra-tracer")
    labels = nrrd.read(str(allen / "annotation_25.nrrd"))[0][2::4, 2::4, 2::4]
    tifffile.imwrite(tmp_path / "labels.tif", labels.T)
    structures = json.loads((allen / "structures.json").read_text())
    for name, parent in (("cortex", ISOCORTEX), ("white", FIBRE_TRACTS)):
        mask = np.isin(labels, [one["id"] for one in structures if parent in one["structure_id_path"]])
        tifffile.imwrite(tmp_path / f"{name}.tif", mask.T.astype(np.uint8))
    stored = ("--orientation", "PIR", "--templates-dir", tmp_path / "templates")
    tissues = ("--cortex", tmp_path / "cortex.tif", "--white", tmp_path / "white.tif", "--midline", 5.7)
    atlas = f"CCF={tmp_path / 'labels.tif'},{allen / 'structures.json'}"
    bmcr("template", "import", "CCF", "--atlas", atlas, *tissues, "--voxel-size", 100, 100, 100, *stored)
    bmcr("template", "flatmap", "CCF", "--size", 300, 300, 30, *stored[2:])
    density, site = (mitra / f"180830_{name}_atlas50.tif" for name in ("tracer", "injection"))
    maps = ("--density", density, "--injection", site, "--voxel-size", 50, 50, 50, "--crop", 10, "--scale", 255)
    bmcr("import", "map", tmp_path / "bids", "--subject", "01", "--space", "CCF", *maps, *stored)
    bmcr_app(tmp_path / "bids", tmp_path / "out", "--output-spaces", "CCF", *stored[2:])
    patches, layers = (
        pd.read_csv(micr(tmp_path / "out", f"space-CCF_{ending}.tsv"), sep="\t")
        for ending in ("desc-tracer_patches", "atlas-CCFsummary_desc-tracer_layers")
    )
    record(
        patches=patches[["hemisphere", "area", "width_mm", "laminar_index"]].round(2).to_numpy().tolist(),
        targets=layers[["hemisphere", "name", "laminar_index"]].head(8).round(2).to_numpy().tolist(),
        passing=layers.passing_volume_mm3.sum() / (layers.passing_volume_mm3 + layers.target_volume_mm3).sum(),
    )
    assert len(patches) and layers.name.head(6).str.contains("motor|somatosensory").all()
