"""Imported maps: two real mouse brains against what is published of them, and the cost of 52 Brain/MINDS injections."""

import json
import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bmcr_app.importers.brainminds.release import listing
from support import missed, public_data
from support.app import BIN, bmcr, bmcr_app, micr
from support.brainminds import WARPS, real_box, write_average, write_case, write_itk

ALLEN_AXES = ("--orientation", "PIR", "--units", "um")
INJECTIONS = int(os.environ.get("BMCR_INJECTIONS", "52"))
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def install_ccf(folder):
    ccf = public_data("allen-ccf")
    atlas = f"CCF={ccf / 'annotation_25.nrrd'},{ccf / 'structures.json'}"
    bmcr("template", "import", "CCF", "--atlas", atlas, *ALLEN_AXES, "--templates-dir", folder)
    return folder


@pytest.fixture(scope="module")
def ccf(tmp_path_factory):
    return install_ccf(tmp_path_factory.mktemp("ccf"))


def summary_table(folder, ccf, *words):
    bmcr("import", "map", folder / "bids", "--subject", "01", "--space", "CCF", "--templates-dir", ccf, *words)
    bmcr_app(folder / "bids", folder / "out", "--templates-dir", ccf)
    return pd.read_csv(micr(folder / "out", "space-CCF_atlas-CCFsummary_desc-tracer_connectivity.tsv"), sep="\t")


def against_allen(ours):
    """Allen lists a region's part inside the injection apart from the rest."""
    rows = pd.read_csv(public_data("allen-connectivity") / "180296424" / "structure_unionizes.csv")
    rows["hemisphere"] = rows["hemisphere_id"].map({1: "L", 2: "R"})
    theirs = rows.groupby(["structure_id", "hemisphere"])[["projection_volume", "volume"]].sum()
    both = ours.join(theirs, on=["index", "hemisphere"], how="inner").dropna(subset="tracer_volume_mm3")
    large = both[both["volume"] > 0.5]
    return {
        "rows": len(both),
        "correlation": both["tracer_volume_mm3"].corr(both["projection_volume"]),
        "tracer_ratio": both["tracer_volume_mm3"].sum() / both["projection_volume"].sum(),
        "their_region_volume_over_ours": (large["volume"] / large["volume_mm3"]).median(),
        "their_mm3_a_pixel": (rows["volume"] / rows["sum_pixels"]).median(),
    }


def test_allens_experiment_gives_allens_table(ccf, tmp_path, record):
    density = public_data("allen-connectivity") / "180296424" / "density.mhd"
    figures = against_allen(summary_table(tmp_path, ccf, "--density", density, *ALLEN_AXES))
    record(**figures)
    assert figures["rows"] > 600
    assert figures["correlation"] >= 0.995
    # They count 30 × 30 pixels of 0.35 µm in a voxel of 10 µm.
    assert figures["their_mm3_a_pixel"] == pytest.approx(0.35**2 * 10e-9)
    assert figures["their_region_volume_over_ours"] == pytest.approx((30 * 0.35 / 10) ** 2, abs=0.005)
    assert figures["tracer_ratio"] * figures["their_region_volume_over_ours"] == pytest.approx(1, abs=0.02)


def targets_of(table):
    """The site's regions, and the share of the other tracer in each division."""
    structures = json.loads((public_data("allen-ccf") / "structures.json").read_text())
    ids, paths = (
        {one["acronym"]: one["id"] for one in structures},
        {one["id"]: one["structure_id_path"] for one in structures},
    )
    site = table.loc[table["injection_overlap"].idxmax()]

    def within(acronym, *, ipsilateral=True):
        rows = table[table["index"].map(lambda index: ids[acronym] in paths[index])]
        rows = rows[(rows["hemisphere"] == site["hemisphere"]) == ipsilateral]
        return {"share": rows["share"].sum(), "density": rows["tracer_volume_mm3"].sum() / rows["volume_mm3"].sum()}

    return {
        "site": site["acronym"],
        "site_share": site["injection_overlap"],
        **{acronym: within(acronym) for acronym in ("CP", "TH", "P", "CB", "HPF")},
        "opposite_MO": within("MO", ipsilateral=False),
    }


def test_the_mitra_brain_shows_the_targets_of_motor_cortex(ccf, tmp_path, record):
    files = [public_data("stpt-mitra-tracer") / f"180830_{name}_atlas50.tif" for name in ("tracer", "injection")]
    stated = ("--orientation", "PIR", "--voxel-size", 50, 50, 50, "--scale", 255, "--crop", 10)
    figures = targets_of(summary_table(tmp_path, ccf, "--density", files[0], "--injection", files[1], *stated))
    record(**figures)
    assert figures["site"] == "MOp"
    untargeted = max(figures[name]["density"] for name in ("CB", "HPF"))
    assert all(figures[name]["density"] > 3 * untargeted for name in ("CP", "TH", "P", "opposite_MO"))


def write_release(top, count):
    """On the real grids and labels. A case's tracer and streamlines have about the bytes of a mean real one."""
    real = nib.load(public_data("brainminds-release") / "atlas_segmentation.nii.gz")
    labels, grid, random = np.asarray(real.dataobj), real_box(0.1), np.random.default_rng(0)
    small = labels[::2, ::2, ::2]
    brain = ndimage.binary_fill_holes(ndimage.minimum_filter(ndimage.maximum_filter(small > 0, 17), 17))
    write_average(top, labels, real.affine, brain, grid[1])
    for name in ("STPT_2_MBM", "MBM_2_STPT"):  # they do not fit, so the link is registered
        write_itk(top / WARPS / f"{name}.h5", (0, 0, 5), grid)
    core = apply_affine(grid[1], np.argwhere(ndimage.minimum_filter(small == 1, 9)))
    frontal, inside = core[core[:, 1] > 12], np.flatnonzero(brain)
    for name in list(listing()["CaseSizes"])[:count]:
        axons = np.zeros(grid[0], np.float32)
        axons.flat[random.choice(inside, 1_000_000)] = random.exponential(0.005, 1_000_000)
        site, target = random.choice(frontal), random.choice(core)
        write_case(top, name, grid, real.affine, site, target, axons=axons, streamlines=25_000)


def cost_of(program, *words):
    """CPU seconds of a command with all its workers, and the peak GB of its largest process.

    A child starts with its parent's peak, so a small process stands between.
    """
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, (BIN / program, *words))], capture_output=True, text=True, check=True
    )
    seconds, kilobytes = map(float, done.stdout.splitlines()[-1].split())
    return {"cpu_s": seconds, "gb": kilobytes / 1e6}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    top = tmp_path_factory.mktemp("release")
    write_release(top, INJECTIONS)
    return top


SLOW = missed("flatmaps, patches and nine atlases take twice the time")


@pytest.mark.parametrize("space", ["BMCR", pytest.param("MBMv3", marks=SLOW)])
def test_52_injections_reach_the_group_page(release, space, tmp_path, record):
    """`BMCR_INJECTIONS=4` measures fewer, and scales their time up. Installing the templates is not counted."""
    bids, out, templates = tmp_path / "bids", tmp_path / "out", ("--templates-dir", tmp_path)
    if space == "MBMv3":
        bmcr("template", "fetch", "MBMv3", "--source", public_data("marmoset-mbm3"), *templates)
        bmcr("template", "flatmap", "MBMv3", *templates)
    fetch = cost_of("bmcr", "template", "fetch", "BMCR", "--source", release, *templates)
    costs = {"import": cost_of("bmcr", "brainminds", "import", bids, "--source", release, *templates)}
    for level in ("participant", "group"):
        costs[level] = cost_of("bmcr-app", bids, out, level, "--output-spaces", space, "--nprocs", 1, *templates)
    core_minutes = sum(cost["cpu_s"] for cost in costs.values()) / 60 * 52 / INJECTIONS
    record(injections=INJECTIONS, core_minutes_for_52=core_minutes, fetch=fetch, **costs)
    assert len(pd.read_csv(out / f"group/space-{space}_injections.tsv", sep="\t")) == INJECTIONS
    assert max(cost["gb"] for cost in (fetch, *costs.values())) < 4
    assert core_minutes < 30
