"""A template from warped copies of one brain, beside `ants.build_template`. Both make three rounds."""

import ants
import numpy as np
import pytest
from benchmarks import registration_cases as cases
from benchmarks.registration_peers import Stopwatch
from scipy import ndimage

from bmcr_app.core.binning import coarsen
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.nifti import read_volume, write_volume
from bmcr_app.registration.average import build_template
from bmcr_app.registration.members import Member
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample, resample_labels

SPACING_MM, COPIES = 0.4, 3


def judge(volume, truth, brain):
    """Correlation with the true brain after a rigid fit; and mean slope over mean brightness, on its own voxels."""
    pair = register(truth, volume, RegistrationSettings(transform="rigid"))
    aligned = resample(volume, truth.grid, pair.moving_to_fixed).data
    inside = resample_labels(brain, volume.grid, pair.fixed_to_moving).data
    slope = np.linalg.norm(np.gradient(volume.data, *volume.grid.spacing), axis=0)
    return {
        "correlation": np.corrcoef(aligned[brain.data], truth.data[brain.data])[0, 1],
        "sharpness": slope[inside].mean() / volume.data[inside].mean(),
    }


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("template")
    head, mask = cases.mbm("Pitt_marmoset.T2W"), cases.mbm_brain()
    truth = coarsen(head.with_data(head.data * mask.data), SPACING_MM)
    truth = Volume(np.pad(truth.data, 6), truth.affine)
    brain = truth.with_data(ndimage.binary_erosion(truth.data > 20, iterations=2))
    copies = [cases.seen_at(truth, cases.smooth_warp(truth.grid, seed)) for seed in range(COPIES)]
    with Stopwatch() as our_watch:
        updates = build_template([Member(copy) for copy in copies], SPACING_MM, rounds=3)
    for number, copy in enumerate(copies):
        write_volume(tmp_path / f"{number}.nii", copy)
    images = [ants.image_read(str(tmp_path / f"{number}.nii")) for number in range(COPIES)]
    with Stopwatch() as their_watch:
        ants.image_write(ants.build_template(image_list=images, iterations=3), str(tmp_path / "ants.nii"))
    ours, theirs = (judge(one, truth, brain) for one in (updates[-1].template, read_volume(tmp_path / "ants.nii")))
    best_copy = max(judge(copy, truth, brain)["correlation"] for copy in copies)
    return {
        "ours": {**ours, **vars(our_watch)},
        "ants": {**theirs, **vars(their_watch)},
        "true_sharpness": judge(truth, truth, brain)["sharpness"],
        "best_copy": best_copy,
        "shape_change_mm": [update.shape_change_mm for update in updates],
        "time_ratio": our_watch.cpu / their_watch.cpu,
    }


def test_template(figures, record):
    record(**figures)
    assert figures["ours"]["correlation"] > max(figures["best_copy"], figures["ants"]["correlation"])
    assert figures["time_ratio"] < 1


def test_the_template_is_as_sharp_as_that_of_ants(figures):
    assert figures["ours"]["sharpness"] >= figures["ants"]["sharpness"]
    assert figures["ours"]["sharpness"] < 1.05 * figures["true_sharpness"]


def test_the_template_takes_a_fifth_of_the_time_of_ants(figures):
    assert figures["time_ratio"] < 1 / 5
