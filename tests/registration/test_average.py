from dataclasses import replace

import numpy as np
import pytest
from registration.phantoms import Subject, box, brain_mask, template

from bmcr_app.core.errors import DataError
from bmcr_app.io.images.nifti import read_volume, write_volume
from bmcr_app.registration import linear
from bmcr_app.registration.average import (
    Contribution,
    build_template,
    final_grid,
    pose_of,
    register_member,
    resample_member,
    starting_template,
    update_template,
)
from bmcr_app.registration.members import Member, member_weight, reduce_member
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.registration.symmetry import mirror
from bmcr_app.spaces.resample import resample

QUICK = RegistrationSettings(search_poses=False)
TRUTH = template(box(0.8))
BRAIN = brain_mask(TRUTH.grid).data
SUBJECTS = [
    Subject(scale=scale, turn_degrees=turn, seed=seed, grid=box(0.8))
    for seed, (scale, turn) in enumerate([(1.12, (0, 9, 12)), (0.93, (6, 0, -8)), (0.95, (-5, -5, 0))])
]


def likeness(volume):
    """Correlation with the true brain after a rigid fit, so that a wrong shape or size counts."""
    pair = register(TRUTH, volume, RegistrationSettings(transform="rigid", search_poses=False))
    return np.corrcoef(resample(volume, TRUTH.grid, pair.moving_to_fixed).data[BRAIN], TRUTH.data[BRAIN])[0, 1]


def contribution(current, member, grid=None):
    return resample_member(current, member, register_member(current, member, QUICK), grid or current.grid)


@pytest.fixture(scope="module")
def updates():
    scans = [subject.scan() for subject in SUBJECTS]
    members = [Member(scan.with_data(gain * scan.data)) for scan, gain in zip(scans, (1, 30, 0.1), strict=True)]
    return build_template(members, 0.8, QUICK, rounds=2)


def test_the_template_is_closer_to_the_true_brain_than_any_subject(updates):
    assert likeness(updates[-1].template) > max(0.85, *(likeness(subject.scan()) for subject in SUBJECTS))


def test_the_template_has_the_mean_size_and_not_that_of_its_start(updates):
    result = updates[-1].template
    size = np.cbrt((result.data > 0.4).sum() / (TRUTH.data > 0.4).sum())
    assert size == pytest.approx(1, abs=0.04)


def test_the_template_is_symmetric_about_zero_and_converges(updates):
    result = updates[-1].template
    assert np.array_equal(result.data, result.data[::-1]) and result.grid.centre[0] == pytest.approx(0)
    assert updates[1].shape_change_mm < 0.3 * updates[0].shape_change_mm
    assert updates[1].intensity_change < 0.5 * updates[0].intensity_change


def test_tracer_and_missing_sections_leave_no_mark(updates, tmp_path):
    current, scan = updates[-1].template, SUBJECTS[1].scan()
    coverage, tracer = np.ones((2, *scan.data.shape), np.float32) * [[[[1]]], [[[0]]]]
    coverage[:, 12:15], tracer[8:14, 20:28, 12:18] = 0, 1
    spoilt = scan.with_data((scan.data + 1500 * tracer) * coverage)
    weight = member_weight(scan.with_data(coverage), scan.with_data(tracer))
    other, clean = (contribution(current, Member(one)) for one in (SUBJECTS[2].scan(), scan))
    reference = update_template(current, [other, clean]).template.data

    def mark(member):
        stored = []
        for name, volume in vars(contribution(current, member)).items():
            write_volume(tmp_path / f"{name}.nii", volume)
            stored.append(read_volume(tmp_path / f"{name}.nii", components=True))
        result = update_template(current, iter([other, Contribution(*stored)])).template
        return np.percentile(np.abs(result.data - reference), 99.9)

    assert mark(Member(spoilt, weight)) < 0.15 < 0.25 < mark(Member(spoilt))


def test_a_mirrored_member_adds_the_same_and_the_spacing_can_change(updates):
    current, scan = updates[-1].template, SUBJECTS[0].scan()
    one, other = (
        update_template(current, [contribution(current, Member(side), final_grid(current.grid, 0.6))]).template
        for side in (scan, mirror(scan))
    )
    assert np.allclose(one.grid.spacing, 0.6)
    assert np.abs(one.data - other.data).mean() < 0.005


@pytest.mark.parametrize("part", [np.s_[:, :, :], np.s_[:16, :, :]], ids=["whole", "hemisphere"])
def test_a_pose_is_handed_on_and_not_sought_again(monkeypatch, part):
    subject = Subject(turn_degrees=(20, 170, 0), grid=box(0.8).crop(part))
    member, points = Member(subject.scan()), subject.brain_points()
    monkeypatch.setattr(linear, "search", pytest.fail)
    pose = subject.pose @ np.diag([1.06, 1, 0.95, 1])  # as if the template had since changed its shape
    for _ in range(2):
        fit = register_member(TRUTH, member, pose=pose)
        pose = pose_of(fit)
    assert np.median(np.linalg.norm(fit.map_points(subject.in_template(points)) - points, axis=1)) < 0.25


def test_early_rounds_are_coarse_and_the_last_restores_the_full_detail():
    settings, fine = replace(QUICK, max_working_voxels=30_000), box(0.5)
    scans = [replace(subject, grid=fine).scan() for subject in SUBJECTS[1:]]
    first, last = (one.template for one in build_template([Member(scan) for scan in scans], 0.5, settings, rounds=2))
    assert first.data.size < 40_000 and np.allclose(last.grid.spacing, 0.5)
    assert last.grid.to_index([0, 0, 0]) == pytest.approx(np.array(last.grid.shape) // 2)

    def sharpness(volume):
        return np.percentile(np.linalg.norm(np.gradient(volume.data, *volume.grid.spacing), axis=0), 98) / np.median(
            volume.data[volume.data > 0.3]
        )

    assert sharpness(first) < 0.9 * sharpness(last)
    assert sharpness(last) == pytest.approx(sharpness(template(last.grid)), rel=0.15)


def test_a_reduced_member_takes_nothing_from_its_gaps():
    scan = Subject(grid=box(0.5)).scan()
    weight = (np.indices(scan.data.shape)[1] % 5 > 0).astype(np.float32)
    gappy = reduce_member(Member(scan.with_data(scan.data * weight), scan.with_data(weight)), 1.5, QUICK)
    whole = reduce_member(Member(scan), 1.5, QUICK)
    assert gappy.image.grid.spacing == pytest.approx([1.5] * 3, rel=0.05)
    assert np.median(np.abs(gappy.image.data / whole.image.data - 1)) < 0.03


def test_no_members_is_an_error():
    with pytest.raises(DataError, match="at least one subject"):
        starting_template([], 0.5)
    with pytest.raises(DataError, match="at least one subject"):
        update_template(TRUTH, [])
