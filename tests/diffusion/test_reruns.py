"""What a changed setting, table or annotation redoes of a diffusion series, and what it leaves standing."""

import shutil

import numpy as np
import pytest

from bmcr_app.simulate.diffusion import protocol
from bmcr_app.workflows.dwi.workflow import init_dwi_wf
from support.app import save_nifti, stamps_of
from support.brains import tiny_brain, write_sections
from support.dwi import config, stick_signal, unit, write_scan
from support.steps import outdated_records, plan_of, run_steps
from support.versions import check_versions

AFFINE = np.diag([0.5, 0.5, 0.5, 1])
RAW = "bids/sub-01/dwi/sub-01_dwi"


def settings(top, tractography=(), **tables):
    return config(top, tractography={"streamlines": 16, **dict(tractography)}, **tables)[1]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    top, gradients = tmp_path_factory.mktemp("reruns"), protocol((1000, 3000), 15, 1)
    signal = 900 * stick_signal(unit(np.array([1, 2, -1.5])), gradients.bvals, gradients.directions)
    noise = np.random.default_rng(0).normal(0, 5, (6, 6, 6, len(gradients)))
    write_scan(top / "bids", "sub-01", signal + noise, AFFINE, gradients.bvals, gradients.directions)
    run_steps(top / "bids", top / "out", settings(top))
    return top


@pytest.fixture
def top(done, tmp_path):
    return shutil.copytree(done, tmp_path / "copy")


def outdated(top, **tables):
    plan = plan_of(top / "bids", top / "out", settings(top, **tables))
    return {name.removeprefix("sub-01_dwi/") for name in outdated_records(plan, "sub-01_dwi/*")} - {"report"}


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({}, set()),
        ({"dwi_preprocessing": {"denoise": False}}, {"preprocess"}),
        ({"diffusion": {"tissue": "invivo"}}, {"models"}),
        ({"tractography": {"cutoff": 0.2}}, {"tractogram"}),
        ({"tractography": {"tracer_threshold": 0.1, "template_spacing_um": 300}}, set()),
    ],
)
def test_a_setting_outdates_the_step_that_uses_it(top, tables, expected):
    assert outdated(top, **tables) == expected


def flip_an_axis(top):
    np.savetxt(top / f"{RAW}.bvec", np.loadtxt(top / f"{RAW}.bvec") * [[1], [-1], [1]])


def state_the_phase_encoding(top):
    (top / f"{RAW}.json").write_text('{"PhaseEncodingDirection": "j"}')


def draw_a_mask(top):
    path = top / "bids/derivatives/annotations/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
    save_nifti(path, np.ones((3, 6, 6), np.uint8), AFFINE)


@pytest.mark.parametrize("change", [flip_an_axis, state_the_phase_encoding, draw_a_mask])
def test_a_changed_input_outdates_the_preprocessing(top, change):
    change(top)
    assert outdated(top) == {"preprocess"}


def test_a_model_that_tracking_does_not_follow_is_fitted_again_without_tracking_again(top):
    before = stamps_of(top / "out/sub-01/dwi")
    run_steps(top / "bids", top / "out", settings(top, diffusion={"neurite_diffusivity": 1.0}))
    after = stamps_of(top / "out/sub-01/dwi")
    assert [path for path in after if path.suffix == ".tck"]
    assert all(("dwimap" in path.name) == (stamp != before[path]) for path, stamp in after.items())


def test_streamlines_outlive_their_scan_but_not_the_wish_for_no_tractography(tmp_path):
    write_sections(tmp_path / "bids", tiny_brain())
    records = tmp_path / "out/sub-01/.records/sub-01_sample-brain_streamlines"
    assert records not in plan_of(tmp_path / "bids", tmp_path / "out").obsolete
    switched_off = settings(tmp_path, {"method": "none"})
    assert records in plan_of(tmp_path / "bids", tmp_path / "out", switched_off).obsolete


def test_results_change_only_with_a_version(done):
    (dwi,) = plan_of(done / "bids", done / "out", settings(done)).acquisitions
    check_versions("dwi", init_dwi_wf(dwi, {}))
