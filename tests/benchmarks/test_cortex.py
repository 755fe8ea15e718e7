"""Flatmaps of two real marmoset templates, made by the command as a user runs it."""

import os
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from cortex.shapes import box, folded_depth, masks, shell_depth
from scipy import ndimage

from bmcr_app.core.volume import Volume
from bmcr_app.cortex import validation
from bmcr_app.cortex.borders import find_borders
from bmcr_app.cortex.depth import measure_depth
from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.surfaces import read_flat_surface
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.cortex.masks import prepare_tissues
from bmcr_app.cortex.paths import solve_flow
from bmcr_app.cortex.profiles import area_map
from bmcr_app.cortex.stacks import label_stack
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import read_region_names
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.resample import sample_linear
from bmcr_app.spaces.templates import Atlas
from support import public_data


def bmcr(template, *words):
    """Wall seconds, CPU seconds and peak GB of one command."""
    start = time.perf_counter()
    command = [Path(sys.executable).with_name("bmcr"), *words, "--templates-dir", template.folder.parent]
    process = subprocess.Popen(list(map(str, command)))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    return {"s": time.perf_counter() - start, "cpu_s": usage.ru_utime + usage.ru_stime, "gb": usage.ru_maxrss / 1e6}


def published_files():
    folder = public_data("marmoset-mbm3-surface")
    return folder / "surfFS.lh.graymid.surf.gii", folder / "surfFS.lh.full.flat.patch.surf.gii"


def follow_published(template):
    surface, flat = published_files()
    flags = ("--surface", surface, "--flat", flat, "--hemi", "L", "--shift", 0, -11.3, -9.7)
    return bmcr(template, "template", "flatmap", template.name, *flags)


def mbm3():
    folder = public_data("marmoset-mbm3")
    tissue = nifti.read_labels(folder / "TissueSeg6.nii.gz")
    return TemplateContents(
        {"T2w": nifti.read_volume(folder / "Pitt_marmoset.T2W.nii.gz")},
        {"cortex": tissue.with_data(tissue.data == 1), "WM": tissue.with_data(tissue.data == 3)},
        {"Paxinos": Atlas(nifti.read_labels(folder / "Paxinos.nii.gz"), read_region_names(folder / "Paxinos.txt"))},
        {"Midline": 0.0},
    )


def riken():
    folder = public_data("marmoset-riken") / "RIKEN25"
    parts = nifti.read_labels(folder / "Avgwmparc.nii.gz")
    masks = {kind: parts.with_data(np.isin(parts.data, ids)) for kind, ids in (("cortex", (3, 42)), ("WM", (2, 41)))}
    return TemplateContents(
        {"T2w": nifti.read_volume(folder / "MarmosetRIKEN25_T2w_restore_0.2mm_brain.nii.gz")}, masks
    )


def round_trip(template, flatmap):
    """For random points of the hemisphere's cortex mask: the share on the map, and how far those end up."""
    random, cortex = np.random.default_rng(0), template.mask("cortex")
    points = cortex.grid.to_world(
        random.choice(np.argwhere(cortex.data), 40_000) + random.uniform(-0.5, 0.5, (40_000, 3))
    )
    points = points[(points[:, 0] < template.midline) == (flatmap.hemi == "L")]
    miss = np.linalg.norm(flatmap.to_template(to_flat(flatmap, points, cortex)) - points, axis=1)
    return {"on_map": np.isfinite(miss).mean(), "median_mm": np.nanmedian(miss), "p99_mm": np.nanpercentile(miss, 99)}


def describe(template, hemi):
    files = store.find_flatmap(template, hemi)
    flatmap = files.load()
    figures = {**files.record["Quality"], "round_trip": round_trip(template, flatmap)}
    ratios = [validation.isotropy(flatmap, depth) for depth in validation.ISOTROPY_DEPTHS]
    figures["isotropy_quartiles"] = [np.percentile(layer, [25, 50, 75]).round(2).tolist() for layer in ratios]
    if "Paxinos" in template.atlases:
        held = nib.load(public_data("marmoset-mbm3-surface") / "surfFS.lh.MBM_cortex_vPaxinos.label.gii").agg_data()
        stack = store.load_atlas_stack(template, "Paxinos", hemi)
        figures["areas"] = int(np.isin(np.unique(held[held > 0]), area_map(stack)).sum())
        figures["purity"] = validation.column_purity(stack, flatmap)
        nearest = label_stack(template.atlas("Paxinos").labels, flatmap)
        figures["purity_nearest_voxel"] = validation.column_purity(nearest, flatmap)
    return figures


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    template = install(tmp_path_factory.mktemp("templates"), "MBM", mbm3())[0]
    return template, follow_published(template)


def test_published_flat_map(published, record, tmp_path):
    template, cost = published
    sides = {hemi: describe(template, hemi) for hemi in "LR"}
    way = ("--from", "MBM", "--to", "flatmap", "--hemi", "L")
    applying = bmcr(template, "transform", template.reference, tmp_path / "stack.nii.gz", *way)
    record(cost=cost, applying=applying, **sides)
    for figures in sides.values():
        assert figures["areas"] >= 112 and figures["purity"] >= 0.85
        assert figures["FlippedTriangles"] == read_flat_surface(*published_files())[0].flipped
        assert figures["round_trip"]["median_mm"] < 0.1


def test_flatmaps_against_two_syn_registrations(published, record, tmp_path):
    import ants

    template, cost = published
    fixed = ants.image_read(str(template.reference))
    moving = ants.image_read(
        str(public_data("marmoset-riken") / "RIKEN25/MarmosetRIKEN25_T2w_restore_0.2mm_brain.nii.gz")
    )
    start, cpu = time.perf_counter(), time.process_time()
    ants.registration(fixed, moving, "SyN", outprefix=str(tmp_path / "syn"))
    one = {"s": time.perf_counter() - start, "cpu_s": time.process_time() - cpu}
    record(flatmaps=cost, one_syn=one, ratio_to_two=cost["s"] / (2 * one["s"]))
    assert cost["s"] < 2 * one["s"]


@pytest.mark.parametrize("contents", [mbm3, riken])
def test_own_flattening(contents, record, tmp_path):
    template = install(tmp_path, "T", contents())[0]
    cost = bmcr(template, "template", "flatmap", "T")
    sides = {hemi: describe(template, hemi) for hemi in "LR"}
    theirs = read_flat_surface(*published_files())[0].mean_distortion
    record(cost=cost, published_distortion=theirs, **sides)
    for figures in sides.values():
        assert figures["FlippedTriangles"] == 0 and figures["ArealDistortion"] <= theirs


def test_memory_at_50_um(record, tmp_path):
    """The masks of MBMv3, interpolated to 588 × 800 × 540 voxels."""
    coarse = mbm3()
    affine = coarse.images["T2w"].grid.with_spacing(0.05).affine

    def finer(data):
        return data.T.repeat(4, 0).repeat(4, 1).repeat(4, 2).T

    cortex, white = (coarse.masks[kind].data for kind in ("cortex", "WM"))
    solid, white = (ndimage.uniform_filter(finer(mask * np.uint8(200)), 5) > 100 for mask in (cortex | white, white))
    contents = TemplateContents(
        {"T2w": Volume(solid.view(np.uint8), affine)},
        {"cortex": Volume(solid & ~white, affine), "WM": Volume(white, affine)},
        {
            "Paxinos": Atlas(
                Volume(finer(coarse.atlases["Paxinos"].labels.data), affine), coarse.atlases["Paxinos"].names
            )
        },
        coarse.description,
    )
    template = install(tmp_path, "Fine", contents)[0]
    cost = follow_published(template)
    record(cost=cost, **store.find_flatmap(template, "L").record["Quality"])
    assert cost["gb"] < 8


def test_depth_against_closed_forms(record):
    shells = {f"shell_{mm}": box((3.2, 3.2, 3.2), mm, (0.02, 0.03, 0)) for mm in (0.1, 0.15, 0.2)}
    figures = {}
    for name, grid in {**shells, "slab": box((5.2, 0.6, 2.6), 0.08)}.items():
        points = grid.points()
        truth = shell_depth(points) if name in shells else folded_depth(points, radius=1.3, thickness=1.2)
        cortex, white = masks(truth, grid)
        depth = measure_depth(solve_flow(find_borders(prepare_tissues(cortex, white)))).depth
        errors = np.abs(sample_linear(depth, points[cortex.data]) - truth[cortex.data])
        figures[name] = dict(zip(("median", "p95", "max"), np.percentile(errors, [50, 95, 100]), strict=True))
    record(**figures)
    assert all(case["p95"] < 0.03 for case in figures.values())
