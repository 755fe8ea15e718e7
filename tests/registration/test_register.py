from dataclasses import replace

import numpy as np
import pytest
from registration.phantoms import Subject, box, brain_mask, radius, template

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.registration.quality import assess
from bmcr_app.registration.register import Channel, Landmarks, register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.registration.symmetry import mirror
from bmcr_app.spaces.transforms import IDENTITY, Displacement, Linear, Transform, TransformPair

QUICK = RegistrationSettings(search_poses=False)
FIXED, SUBJECT = template(), Subject(scale=0.92, turn_degrees=(8, -5, 6))
WIDE = box(0.7, (32, 38, 26))


@pytest.fixture(scope="module")
def fit():
    return register(FIXED, SUBJECT.scan(), QUICK)


def gap_mm(one, other):
    points = SUBJECT.brain_points()
    return np.linalg.norm(one.transform_points(points) - other.transform_points(points), axis=1).max()


def test_a_known_warp_is_recovered_to_a_fraction_of_a_voxel(fit):
    assert SUBJECT.error_mm(fit) < 0.14
    assert SUBJECT.error_mm(fit, 95) < 0.35


def test_a_good_fit_has_no_fold_a_true_inverse_and_no_warning(fit):
    quality = assess(FIXED, SUBJECT.scan(), fit)
    assert quality.warnings == ()
    assert 0.5 < quality.jacobian_min < 1 < quality.jacobian_max < 2
    assert quality.inverse_error_mm < 0.02
    assert quality.mask_dice > 0.95
    assert quality.scale == pytest.approx(0.92, abs=0.04)
    assert quality.rotation_degrees == pytest.approx(11, abs=4)
    assert {"Similarity", "MaskOverlap", "JacobianMin", "InverseErrorMm", "Warnings"} <= quality.to_json().keys()


def test_the_same_seed_gives_the_same_result(fit):
    assert gap_mm(fit, register(FIXED, SUBJECT.scan(), QUICK)) == 0


def test_axis_order_and_handedness_change_nothing(fit):
    def shuffled(volume):
        turned = Volume(volume.data.transpose(2, 0, 1), volume.affine[:, [2, 0, 1, 3]])
        return turned.crop((slice(None), slice(None, None, -1), slice(None)))

    assert gap_mm(fit, register(shuffled(FIXED), shuffled(SUBJECT.scan()), QUICK)) < 1e-3


@pytest.mark.parametrize("turn", [(0, 0, 180), (70, -100, 45)])
def test_any_pose_is_found_and_warns_of_swapped_sides(turn):
    subject = Subject(turn_degrees=turn)
    pair = register(FIXED, subject.scan())
    assert subject.error_mm(pair) < 0.15
    (warning,) = assess(FIXED, subject.scan(), pair).warnings
    assert "LEFT AND RIGHT" in warning


def test_a_shape_that_fits_as_well_turned_keeps_its_headers_pose():
    twofold = FIXED.with_data(FIXED.data + FIXED.data[::-1, ::-1])
    moving = twofold.with_data(twofold.data + np.random.default_rng(0).normal(0, 0.05, FIXED.data.shape))
    pair = register(twofold, moving, RegistrationSettings(transform="affine"))
    assert np.allclose(pair.transform_points([5, 8, 2]), [5, 8, 2], atol=0.3)


def test_a_mirror_image_is_never_mirrored_back():
    lopsided = FIXED.with_data(
        np.roll(FIXED.data, 5, axis=0) * np.linspace(0.3, 1, FIXED.data.shape[2]) + FIXED.data[:, ::-1]
    )
    points = np.random.default_rng(0).uniform(-6, 6, (6, 3))
    landmarks = Landmarks(points, points * [-1, 1, 1])
    pair = register(lopsided, mirror(lopsided), replace(QUICK, transform="affine"), landmarks=landmarks)
    assert np.linalg.det(pair.moving_to_fixed.steps[0].matrix) > 0


def test_a_wrong_size_is_fitted_and_reported():
    subject = Subject(scale=2.5)
    pair = register(FIXED, subject.scan(), QUICK)
    assert subject.error_mm(pair) < 0.15
    (warning,) = assess(FIXED, subject.scan(), pair).warnings
    assert "times the size" in warning


@pytest.mark.parametrize("metric", ["cc", "mi"])
def test_a_bare_brain_of_opposite_contrast_fits_a_template_with_a_head(metric):
    fixed, moving, mask = template(WIDE, head=True), SUBJECT.scan(opposite=True), brain_mask(WIDE)
    pair = register(fixed, moving, replace(QUICK, metric=metric), fixed_mask=mask)
    assert SUBJECT.error_mm(pair) < 0.2
    assert assess(fixed, moving, pair, fixed_mask=mask).warnings == ()


@pytest.mark.parametrize("head", [False, True])
def test_a_subject_with_a_head_fits(head):
    subject, fixed, mask = replace(SUBJECT, grid=WIDE), template(WIDE, head=head), brain_mask(WIDE)
    pair = register(fixed, subject.scan(head=True), QUICK, fixed_mask=mask)
    assert subject.error_mm(pair) < 0.2
    assert assess(fixed, subject.scan(head=True), pair, fixed_mask=mask).warnings == ()


@pytest.mark.parametrize(
    ("spacing", "part"),
    [((0.4, 0.5, 0.4), np.s_[:, 42:48, :]), ((0.4, 0.5, 0.4), np.s_[:, 20:21, :]), (0.7, np.s_[:19, :, :])],
    ids=["six sections", "one section", "hemisphere"],
)
def test_a_part_of_a_brain_finds_its_place(spacing, part):
    subject = Subject(bend_mm=0.3, turn_degrees=(4, 3, -5), grid=box(spacing).crop(part))
    pair = register(FIXED, subject.scan())
    assert subject.error_mm(pair) < 0.3
    assert assess(FIXED, subject.scan(), pair).warnings == ()


def test_thick_sections_fit_a_template_with_a_sheared_header():
    shear = np.eye(4)
    shear[0, 1] = 0.15
    subject = Subject(grid=box((0.4, 1.6, 0.4)))
    assert subject.error_mm(register(template(Grid(box().shape, shear @ box().affine)), subject.scan(), QUICK)) < 0.2


def test_what_is_not_valid_has_no_say():
    moving = SUBJECT.scan()
    valid = np.ones(moving.data.shape, bool)
    valid[:, 20:23], valid[8:16, 26:36, 14:24] = False, False
    pairs = [
        register(
            FIXED, moving.with_data(np.where(valid, moving.data, fill)), QUICK, moving_valid=moving.with_data(valid)
        )
        for fill in (np.nan, 60_000)
    ]
    assert gap_mm(*pairs) < 1e-3
    assert SUBJECT.error_mm(pairs[0]) < 0.15


def test_rigid_keeps_lengths_and_affine_finds_the_scale():
    subject = Subject(bend_mm=0, scale=1.08, turn_degrees=(10, 0, 0))
    rigid, affine = (register(FIXED, subject.scan(), replace(QUICK, transform=kind)) for kind in ("rigid", "affine"))
    assert np.allclose(np.linalg.svd(rigid.moving_to_fixed.steps[0].matrix[:3, :3])[1], 1, atol=1e-6)
    assert subject.error_mm(affine) < 0.08 < subject.error_mm(rigid) < 1


def blank_inside(volume):
    """Only the outline is left to go by."""
    return volume.with_data(volume.data.clip(max=0.4))


@pytest.mark.parametrize("engine", ["fast", "ants"])
def test_a_mask_channel_moves_what_the_images_do_not_show(engine):
    plain, points = blank_inside(FIXED), FIXED.grid.points()
    masks = [FIXED.with_data(radius(points - [0, shift, 0]) < 0.4) for shift in (0, 1.4)]
    pair = register(plain, plain, replace(QUICK, engine=engine), channels=[Channel(*masks)])
    assert pair.moving_to_fixed.map_points([0, 4.8, 0])[1] == pytest.approx(6.2, abs=0.4)


@pytest.mark.parametrize("engine", ["fast", "ants"])
def test_landmarks_move_what_the_images_do_not_show(engine):
    plain, here, there = blank_inside(FIXED), np.array([[0.0, 2, 0]]), np.array([[1.2, 3, 0]])
    pair = register(plain, plain, replace(QUICK, engine=engine), landmarks=Landmarks(here, there))
    assert np.linalg.norm(pair.transform_points(there) - here) < 0.5
    assert np.linalg.norm(pair.transform_points([0, -11.5, 0]) - [0, -11.5, 0]) < 0.5


def test_the_working_size_bounds_the_field():
    pair = register(FIXED, SUBJECT.scan(), replace(QUICK, max_working_voxels=12_000))
    assert np.prod(pair.moving_to_fixed.steps[0].grid.shape) < 12_000
    assert SUBJECT.error_mm(pair) < 0.4


def test_unrelated_images_are_reported_as_failed():
    other = np.random.default_rng(3).normal(size=FIXED.data.shape)
    moving = FIXED.with_data(brain_mask(FIXED.grid).data * (1 + 0.2 * other))
    assert "probably failed" in assess(FIXED, moving, register(FIXED, moving, QUICK)).warnings[0]


def test_a_miss_and_a_fold_are_reported():
    assert any("overlaps" in warning for warning in assess(FIXED, SUBJECT.scan(), IDENTITY).warnings)
    fold = Displacement(FIXED.grid, 2 * np.sin(FIXED.grid.points()) * [1, 0, 0])
    quality = assess(FIXED, FIXED, TransformPair(Transform((fold,)), Transform((Linear(np.eye(4)),))))
    assert quality.jacobian_min < 0 and quality.inverse_error_mm > 1
    assert any("folds" in warning for warning in quality.warnings)


NOTHING = FIXED.with_data(np.zeros(FIXED.data.shape, bool))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"moving": Volume(FIXED.data, np.diag([1000, 1000, 1000, 1]) @ FIXED.affine)}, "1,000-fold"),
        ({"moving": FIXED.with_data(np.full(FIXED.data.shape, 7))}, "moving image is blank"),
        ({"moving": FIXED.with_data(FIXED.data[:2, :2])}, "at least 8 pixels"),
        ({"fixed_mask": NOTHING}, "brain mask is empty"),
        ({"moving_valid": NOTHING}, "valid voxels is empty"),
        ({"channels": [Channel(FIXED, NOTHING)]}, "channel 1 is empty"),
        ({"channels": [Channel(FIXED, FIXED, -1)]}, "weight -1"),
        ({"landmarks": Landmarks(np.zeros((2, 3)), np.zeros((3, 3)))}, "same"),
        ({"landmarks": Landmarks(np.zeros((1, 3)), np.full((1, 3), 900.0))}, "outside the moving image"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(DataError, match=message):
        register(**{"fixed": FIXED, "moving": FIXED, **change})


@pytest.mark.parametrize("wrong", [{"engine": "elastix"}, {"smoothness": 0}, {"effort": float("nan")}])
def test_settings_out_of_range_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        RegistrationSettings(**wrong)
