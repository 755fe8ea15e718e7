"""BOLD runs from raw BIDS to named clusters and networks."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import apply_affine
from bmcr_app.fmri.nuisance import nuisance_model
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.simulate import bold
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.simulate.warp import KnownWarp
from bmcr_app.spaces.itk import read_transform
from bmcr_app.workflows import init_participant_wf
from support import public_data
from support.app import bmcr, bmcr_app, rows_of, save_nifti, stamps_of, validator_errors, voxels
from support.bold import install_phantom
from support.steps import outdated_records, plan_of, run_steps
from support.versions import check_versions

PHANTOM = make_phantom()
WARP = KnownWarp.random(np.random.default_rng(5), np.zeros(3), 8)
AUDITORY = next(index for index, name in PHANTOM.names.items() if name == "Auditory")


def func(out, ending, task):
    return out / f"sub-01/func/sub-01_task-{task}_{ending}"


def start(top):
    install_phantom(top / "bids/derivatives/templateflow", PHANTOM)
    (top / "quick.toml").write_text("[registration]\nsearch_poses = false\neffort = 0.3")
    return Names(top / "bids", {"sub": "01"})


def write_slab(names, seed=1):
    """Eight slices along the lateral sulcus, with the right auditory area active."""
    scanner = bold.Scanner(48, voxel_mm=0.25, slab=8, tilt_degrees=-25)
    onsets, course = bold.blocks(scanner)
    source = bold.BoldSource(bold.areas_of(PHANTOM, [AUDITORY], "R"), 0.03 * course)
    recording = bold.record(np.random.default_rng(seed), PHANTOM, WARP, [source], scanner)
    bold.write_run(names, "sound", recording.series, scanner, onsets)
    register_subject(names.root, names.entities)
    return recording


def slab_error(out, recording, task):
    """The median distance in the template between where the slab's brain was put and where it belongs."""
    points = recording.series.grid.to_world(np.argwhere(voxels(func(out, "space-bold_desc-brain_mask.nii.gz", task))))
    carried = read_transform(out / f"sub-01/xfm/sub-01_task-{task}_from-P_to-bold_mode-image_xfm.h5").map_points(points)
    return np.median(np.linalg.norm(carried - WARP.to_template(apply_affine(recording.pose, points)), axis=1))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top, grid = tmp_path_factory.mktemp("bold"), coarsen(PHANTOM.mri, 0.16).grid
    names = start(top)
    save_nifti(top / "t2.nii.gz", 1000 * look_up(PHANTOM.mri, WARP.to_template(grid.points())), grid.affine)
    bmcr("import", "mri", names.root, "--subject", "01", "--t2w", top / "t2.nii.gz")
    bold.simulate_bold(np.random.default_rng(0), names, PHANTOM, WARP)
    slab = write_slab(names)
    bmcr_app(names.root, top / "out", "--config", top / "quick.toml")
    return top / "out", json.loads((names.root / "derivatives/truth/sub-01/func/sub-01_truth.json").read_text()), slab


def test_the_planted_activation_is_found_named_and_on_its_side(study):
    out, truth, _ = study
    first, *others = rows_of(func(out, "space-P_contrast-touch_clusters.tsv", "touch"))
    assert (first["name"], first["hemisphere"]) == (PHANTOM.names[truth["ActiveArea"]], "L") and float(first["x"]) < 0
    assert all(abs(float(row["peak_z"])) < float(first["peak_z"]) / 2 for row in others)
    area = bold.areas_of(PHANTOM, [truth["ActiveArea"]], "L").data
    found = voxels(func(out, "space-P_contrast-touch_stat-z_desc-thresholded_statmap.nii.gz", "touch")) > 0
    assert found[area].mean() > 0.9 and found[PHANTOM.brain.grid.points()[..., 0] > 1].mean() < 0.005
    effect = voxels(func(out, "space-P_contrast-touch_stat-effect_statmap.nii.gz", "touch"))
    assert 0.5 * truth["ActivePercent"] < effect.max() < 1.1 * truth["ActivePercent"]


def planted_correlation(out, truth):
    """The networks' courses are independent, but cleaning leaves so few degrees of freedom that they correlate."""
    rows = rows_of(func(out, "desc-confounds_timeseries.tsv", "rest"))
    confounds = {name: np.array([float(row[name].replace("n/a", "0")) for row in rows]) for name in rows[0]}
    nuisance = nuisance_model(confounds, ["motion", "white_matter"], confounds["outlier"] == 0, 2, (0.01, 0.1)).matrix
    courses = np.transpose(truth["NetworkCourses"])
    return np.corrcoef((courses - nuisance @ np.linalg.lstsq(nuisance, courses)[0]).T)[0, 1]


def test_the_planted_networks_are_the_strongest_correlations(study):
    out, truth, _ = study
    nodes = rows_of(func(out, "space-P_atlas-Areas_nodes.tsv", "rest"))
    labels, r = read_matrix(func(out, "space-P_atlas-Areas_stat-correlation_relmat.tsv", "rest"))
    assert labels == [f"{row['name']}_{row['hemisphere']}" for row in nodes]
    members = np.array([[int(row["index"]) in network for row in nodes] for network in truth["Networks"]])
    chance, between = planted_correlation(out, truth), r[np.ix_(*members)]
    assert all(r[np.ix_(inside, inside)].min() > 0.8 for inside in members)
    assert np.abs(between - chance).max() < 0.25 and between.mean() == pytest.approx(chance, abs=0.08)
    (seed_map,) = out.glob("sub-01/func/*space-P_seed-*_stat-correlation_statmap.nii.gz")
    own, other = (voxels(seed_map)[bold.areas_of(PHANTOM, network).data].mean() for network in truth["Networks"])
    assert own > 0.75 and other == pytest.approx(chance, abs=0.08)


def check_slab(out, recording, task="sound"):
    assert slab_error(out, recording, task) < 0.125
    first = rows_of(func(out, "space-P_contrast-sound_clusters.tsv", task))[0]
    assert (first["name"], first["hemisphere"]) == ("Auditory", "R")


def test_an_oblique_slab_is_placed_through_the_anatomy(study):
    check_slab(study[0], study[2])


def test_two_slabs_are_placed_without_an_anatomy_and_combined(tmp_path):
    names, out = start(tmp_path), tmp_path / "out"
    recordings = [write_slab(Names(names.root, {"sub": "01", "run": str(run)}), run) for run in (1, 2)]
    run_steps(names.root, out, tmp_path / "quick.toml", names.root / "derivatives/templateflow", seed=1)
    check_slab(out, recordings[1], "sound_run-2")
    both, *each = (
        rows_of(func(out, "space-P_contrast-sound_clusters.tsv", task))[0]
        for task in ("sound", "sound_run-1", "sound_run-2")
    )
    assert (both["name"], both["hemisphere"]) == ("Auditory", "R")
    assert float(both["peak_z"]) > 1.2 * np.mean([float(one["peak_z"]) for one in each])


def test_the_atlas_lies_on_the_run_in_its_own_space(study):
    out, _, slab = study
    labels = voxels(func(out, "space-bold_atlas-Areas_dseg.nii.gz", "sound"))
    places = WARP.to_template(apply_affine(slab.pose, slab.series.grid.points()))
    truth = np.array([look_up(bold.areas_of(PHANTOM, [index]), places) > 0.5 for index in PHANTOM.names])
    assert (labels == truth.argmax(axis=0) + 1)[truth.any(axis=0)].mean() > 0.85
    assert rows_of(func(out, "space-bold_atlas-Areas_dseg.tsv", "sound"))[AUDITORY - 1]["name"] == "Auditory"


def test_the_outputs_are_valid_reported_and_kept_on_a_rerun(study):
    out = study[0]
    assert validator_errors(out) == []
    page = (out / "sub-01.html").read_text()
    assert all(text in page for text in ("Activation: touch", "Seed map", "Resting correlations", "double-gamma"))
    assert nib.load(func(out, "space-bold_desc-preproc_bold.nii.gz", "rest")).header.get_zooms()[3] == 2
    confounds = rows_of(func(out, "desc-confounds_timeseries.tsv", "rest"))
    assert [t for t, row in enumerate(confounds) if row["outlier"] == "1"] == [80, 81] and "white_matter" in confounds[
        0
    ]
    before = stamps_of(out / "sub-01")
    bmcr_app(out.parent / "bids", out, "--config", out.parent / "quick.toml")
    assert {path.name for path, stamp in stamps_of(out / "sub-01").items() if before[path] != stamp} <= {"spaces.json"}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def set_fmri(line):
    return lambda top: edit(top / "quick.toml", "[registration]", f"[fmri]\n{line}\n[registration]")


def halve_white_matter(top):
    (path,) = top.glob(f"{TEMPLATE}/*label-WM_mask.nii.gz")
    data = voxels(path).copy()
    data[: len(data) // 2] = 0
    save_nifti(path, data, nib.load(path).affine)


def add_landmarks(top):
    path = top / "bids/derivatives/annotations/sub-01/func/sub-01_task-sound_to-T2w_landmarks.tsv"
    path.parent.mkdir(parents=True)
    path.write_text("x\ty\tz\ttemplate_x\ttemplate_y\ttemplate_z\n0\t0\t0\t0\t0\t0\n")


TEMPLATE, RAW = "bids/derivatives/templateflow/tpl-P", "bids/sub-01/func/sub-01_task-"
ANALYSES = {"rest/rest", "sound/task", "touch/task"}
CHANGES = {
    "nothing": (lambda top: None, set()),
    "a threshold": (set_fmri("alpha = 0.01"), ANALYSES),
    "the limit of motion": (
        set_fmri("max_displacement_mm = 0.1"),
        {"rest/realign", "sound/realign", "touch/realign"},
    ),
    "an event": (lambda top: edit(top / f"{RAW}touch_events.tsv", "\ttouch", "\tbrush"), {"touch/task"}),
    "the delay of a run": (
        lambda top: edit(top / f"{RAW}rest_bold.json", '"TaskName"', '"DelayTime": 0.5, "TaskName"'),
        {"rest/realign"},
    ),
    "landmarks": (add_landmarks, {"sound/register-T2w"}),
    "the white matter": (halve_white_matter, {"rest/confounds", "sound/confounds", "touch/confounds"}),
    "the midline": (
        lambda top: edit(top / TEMPLATE / "template_description.json", '"Midline": 0.0', '"Midline": 0.2'),
        ANALYSES,
    ),
    "a region's name": (
        lambda top: edit(next(top.glob(f"{TEMPLATE}/*_dseg.tsv")), "Auditory", "A1"),
        ANALYSES | {"rest/atlases", "sound/atlases", "touch/atlases"},
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_outdates_the_first_steps_that_use_it_and_no_others(study, tmp_path, change):
    top, (make_change, expected) = shutil.copytree(study[0].parent, tmp_path / "copy"), CHANGES[change]
    make_change(top)
    plan = plan_of(top / "bids", top / "out", top / "quick.toml", top / "bids/derivatives/templateflow")
    found = outdated_records(plan, "sub-01_task-*_bold/*")
    assert {name.removeprefix("sub-01_task-").replace("_bold", "") for name in found} == expected


def test_a_run_that_loses_its_events_is_analysed_as_rest_and_keeps_no_map_of_the_task(study, tmp_path):
    top = shutil.copytree(study[0].parent, tmp_path / "copy")
    (top / f"{RAW}sound_events.tsv").unlink()
    run_steps(top / "bids", top / "out", top / "quick.toml", top / "bids/derivatives/templateflow")
    names = [path.name for path in top.glob("out/sub-01/func/*task-sound*")]
    assert not [name for name in names if "contrast" in name or "design" in name]
    assert "sub-01_task-sound_space-P_atlas-Areas_stat-correlation_relmat.tsv" in names


def test_a_real_human_run_gets_native_outputs_without_a_template(tmp_path):
    source, bids, out = public_data("dwi-fmri-human") / "tractor-fmri/data.nii.gz", tmp_path / "bids", tmp_path / "out"
    assert "2.16 s" in bmcr("import", "mri", bids, "--subject", "01", "--bold", source).text
    (tmp_path / "c.toml").write_text("[fmri]\nsmoothing_mm = 6\nseed_points = [[0, -50, 10]]\nseed_radius_mm = 6")
    assert "too few degrees of freedom" in bmcr_app(bids, out, "--config", tmp_path / "c.toml").text
    mask = nib.load(func(out, "space-bold_desc-brain_mask.nii.gz", "rest"))
    assert 1000 < mask.get_fdata().sum() * np.prod(mask.header.get_zooms()) / 1000 < 2000
    r = voxels(func(out, "space-bold_seed-point1_stat-correlation_statmap.nii.gz", "rest"))
    assert r[tuple(np.rint(apply_affine(np.linalg.inv(mask.affine), [0, -50, 10])).astype(int))] > 0.6
    assert voxels(func(out, "space-bold_desc-denoised_bold.nii.gz", "rest")).shape == (64, 64, 30, 15)


def test_results_change_only_with_a_version(study):
    top = study[0].parent
    check_versions("func", init_participant_wf(top / "bids", study[0], config=top / "quick.toml", device="cpu"))
