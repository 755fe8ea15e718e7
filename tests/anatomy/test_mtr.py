"""MTR from pairs with and without the saturating pulse."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from bmcr_app.core.binning import coarsen
from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.scans import sort_scans
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import make_phantom
from support.app import save_nifti, voxels
from support.steps import plan_of, run_steps

PHANTOM = make_phantom()
GRID = coarsen(PHANTOM.mri, 0.2).grid


def scene(shift=0):
    """The signal without the pulse, under a coil's uneven field, and the true ratio."""
    points = GRID.points() + shift
    brain, cortex = (
        look_up(mask.with_data(mask.data.astype("f4")), points) for mask in (PHANTOM.brain, PHANTOM.cortex)
    )
    field = 1 + 0.06 * (GRID.points()[..., 2] - GRID.centre[2])
    return 1000 * (brain + 0.2 * cortex) * field, 45 - 15 * cortex


def write_pair(bids, off, on):
    (bids / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    for state, data in (("off", off), ("on", on)):
        noisy = np.abs(data + np.random.default_rng(len(state)).normal(0, 8, data.shape)).astype("f4")
        save_nifti(bids / f"sub-01/anat/sub-01_mt-{state}_MTR.nii.gz", noisy, GRID.affine)


@pytest.mark.parametrize("shift", [0, 0.4])
def test_the_ratio_is_recovered_also_if_the_head_moved(tmp_path, shift):
    (off, truth), (moved, ratio) = scene(), scene(np.array([0, shift, 0]))
    write_pair(tmp_path, np.stack([off] * 2, axis=3), moved * (1 - ratio / 100))
    run_steps(tmp_path, tmp_path / "out")
    path = tmp_path / "out/sub-01/anat/sub-01_space-T2w_desc-preproc_MTR.nii.gz"
    errors = np.abs(voxels(path) - truth)[ndimage.binary_erosion(off > 500)]
    assert np.median(errors) < 1 and np.percentile(errors, 95) < 3
    assert not voxels(path)[~ndimage.binary_dilation(off > 0)].any()
    about = json.loads(path.with_suffix("").with_suffix(".json").read_text())
    assert (about["Units"], len(about["Sources"])) == ("percent", 2)


def test_a_swapped_pair_is_refused_before_any_work(tmp_path):
    off, ratio = scene()
    write_pair(tmp_path, off * (1 - ratio / 100), off)
    with pytest.raises(DataError, match="swapped"):
        plan_of(tmp_path, tmp_path / "out")


def test_halves_are_paired_by_their_entities_and_none_is_taken_for_a_ratio():
    endings = ["run-1_mt-on_MTR", "run-1_mt-off_MTR", "run-2_mt-on_MTR", "run-3_mt-on_MTR", "run-3_mt-off_MTR"]
    endings += ["run-3_MTRmap", "run-1_mt-on_part-phase_MTR"]
    paths = [Path(f"anat/sub-01_{ending}.nii") for ending in endings]
    scans = sort_scans(paths)
    assert [scan.sources for scan in scans.structural] == [[paths[5]], [paths[1], paths[0]]]
    assert len(scans.unused) == 4 and "lacks its mt-off partner" in scans.unused[0]
