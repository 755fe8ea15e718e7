"""Length and direction of masks whose centre lines are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import morphology

from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.transforms import IDENTITY, Linear, Transform, TransformPair
from bmcr_app.stpt.axon_length import measure_axons
from bmcr_app.stpt.axon_orientation import orientation_map, resample_orientation, section_axes
from bmcr_app.stpt.axon_sums import sum_axons
from bmcr_app.stpt.sums import native_grid, stack_sections
from bmcr_app.stpt.thinning import thin

PIXEL = (0.0014, 0.0014)
SHAPE = (260, 260)
SEEDS = st.integers(0, 10_000)


def places(pixel_mm=PIXEL, shape=SHAPE):
    """Each pixel's distance down and to the right of the middle, in mm."""
    return ((np.arange(n) - n / 2 + 0.3) * size for n, size in zip(shape, pixel_mm, strict=True))


def stroke(degrees, length_mm, width_mm, pixel_mm=PIXEL, aside_mm=0.0):
    (down, right), angle = np.ix_(*places(pixel_mm)), np.radians(degrees)
    along, across = right * np.cos(angle) + down * np.sin(angle), down * np.cos(angle) - right * np.sin(angle)
    return np.hypot(np.maximum(np.abs(along) - length_mm / 2, 0), across - aside_mm) <= width_mm / 2


def radius(down_mm=0.0, right_mm=0.0):
    down, right = np.ix_(*places())
    return np.hypot(down - down_mm, right - right_mm)


def length_of(mask, pixel_mm=PIXEL):
    return measure_axons(mask, pixel_mm).lengths_mm.sum()


def canvas_of(shape, pixel_mm=PIXEL, orientation="RIP"):
    return Grid.of_sections((1, *shape), (0.05, *pixel_mm), (0, 0, 0), orientation)


def degrees_between(axis, vectors):
    cosines = np.abs(vectors @ axis) / np.linalg.norm(vectors, axis=-1) / np.linalg.norm(axis)
    return np.degrees(np.arccos(np.minimum(cosines, 1)))


@given(SEEDS)
def test_thinning_gives_the_lines_of_scikit_image(seed):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((40, 50)), 1.5) > 0
    assert np.array_equal(thin(mask, 50), morphology.thin(mask))


@given(st.floats(0, 180), st.floats(1.1, 4), st.sampled_from([(1, 1), (1.4, 1.4), (4, 4), (1, 2), (1.5, 1)]))
def test_length_depends_on_neither_direction_width_nor_pixel_shape(degrees, width_px, pixel_um):
    pixel_mm = tuple(size / 1000 for size in pixel_um)
    length_mm = 230 * min(pixel_mm)
    mask = stroke(degrees, length_mm, width_px * max(pixel_mm), pixel_mm)
    assert length_of(mask, pixel_mm) == pytest.approx(length_mm, rel=0.04)


@pytest.mark.parametrize("radius_mm", [0.015, 0.15])
def test_a_bend_keeps_its_length(radius_mm):
    assert length_of(np.abs(radius() - radius_mm) < 0.0015) == pytest.approx(2 * np.pi * radius_mm, rel=0.03)


def test_a_rough_outline_adds_little_and_a_real_branch_counts():
    bumps = np.random.default_rng(0).random(SHAPE) < 0.3
    rough = stroke(20, 0.3, 0.004) | (stroke(20, 0.3, 0.007) & bumps)
    assert length_of(rough) == pytest.approx(0.3, rel=0.08)
    assert length_of(stroke(0, 0.3, 0.003) | stroke(90, 0.04, 0.003)) == pytest.approx(0.34, rel=0.02)


def test_a_cell_body_adds_no_length_and_hides_no_voxel():
    axons = measure_axons(stroke(30, 0.3, 0.003) | (radius() < 0.01) | (radius(0.1, -0.1) < 0.008), PIXEL)
    assert axons.lengths_mm.sum() == pytest.approx(0.3 - 0.02, rel=0.02)
    assert not axons.unresolved.any()


@given(st.floats(0, 180), st.floats(0.007, 0.012), st.floats(0, 1), st.sampled_from([0.7, 1.4, 2]))
def test_a_lone_oval_cell_adds_no_length(degrees, width_mm, elongation, pixel_um):
    pixel_mm = (pixel_um / 1000,) * 2
    assert length_of(stroke(degrees, 0.8 * elongation * width_mm, width_mm, pixel_mm), pixel_mm) == 0


@pytest.mark.parametrize("width_px", [7.5, 8, 8.5, 9, 10])
def test_the_swellings_of_a_thick_axon_are_no_cells(width_px):
    assert length_of(stroke(3, 0.3, width_px * PIXEL[0])) == pytest.approx(0.3, rel=0.03)


def test_a_saturated_core_adds_no_length_and_is_unresolved():
    core, axon = radius(0.06) < 0.09, stroke(0, 0.3, 0.003, aside_mm=-0.14)
    axons = measure_axons(core | axon, PIXEL)
    assert axons.lengths_mm.sum() == pytest.approx(0.3, rel=0.02)
    assert np.array_equal(axons.unresolved, core)
    assert length_of(np.ones(SHAPE, bool)) == 0 == length_of(np.zeros(SHAPE, bool))


def test_a_bundle_counts_once_and_is_unresolved():
    bundle = stroke(40, 0.25, 0.018)
    axons = measure_axons(bundle, PIXEL)
    assert axons.lengths_mm.sum() == pytest.approx(0.25, rel=0.05)
    assert axons.unresolved.sum() > 0.98 * bundle.sum()


@pytest.mark.parametrize("count", [4, 12, 50, 100])
def test_what_merged_axons_lose_is_marked(count):
    rng = np.random.default_rng(count)
    strokes = [stroke(rng.normal(30, 15), 0.2, 0.003, aside_mm=rng.uniform(-0.12, 0.12)) for _ in range(count)]
    mask = np.any(strokes, axis=0)
    axons = measure_axons(mask, PIXEL)
    lost, marked = 1 - axons.lengths_mm.sum() / (0.2 * count), axons.unresolved.sum() / mask.sum()
    assert lost < 0.15 or marked > 0.5
    assert lost > 0.05 or marked < 0.1
    assert (lost > 0.15) == (count >= 50)


def test_all_tracer_in_coarse_pixels_is_unresolved():
    mask = stroke(30, 0.3, 0.003)
    assert np.array_equal(measure_axons(mask, (0.004, 0.016)).unresolved, mask)
    assert not measure_axons(mask, (0.008, 0.008)).unresolved.any()


@pytest.mark.parametrize("pixel_mm", [PIXEL, (0.004, 0.003)])
def test_tiles_leave_no_seams_and_bins_keep_the_total(pixel_mm):
    rng = np.random.default_rng(0)
    fine, broad, fields = (ndimage.gaussian_filter(rng.standard_normal((420, 500)), width) for width in (5, 7, 30))
    mask = (np.abs(fine) < 0.12 * fine.std()) | (broad > 1.6 * broad.std()) | (fields > 1.3 * fields.std())
    canvas = canvas_of(mask.shape, pixel_mm)
    whole, tiled = (sum_axons(mask.__getitem__, canvas, tile) for tile in (1024, 97))
    assert np.allclose(whole, tiled, rtol=1e-4, atol=1e-3)
    assert whole[0].sum() * 0.05**2 == pytest.approx(length_of(mask, pixel_mm), rel=1e-4)
    unresolved_mm2 = measure_axons(mask, pixel_mm).unresolved.sum() * np.prod(pixel_mm)
    assert whole[3].sum() * 0.05**2 == pytest.approx(unresolved_mm2, rel=1e-4)


def maps_of(mask, canvas):
    length, cosine, sine, _ = (stack_sections(canvas, [(0, layer)]) for layer in sum_axons(mask.__getitem__, canvas))
    return length, orientation_map(length, cosine, sine, section_axes(canvas))


@given(st.sampled_from(ORIENTATIONS), st.floats(0, 180), st.sampled_from([PIXEL, (0.001, 0.002)]))
def test_direction_is_an_ras_vector_in_any_orientation_of_the_stack(orientation, degrees, pixel_mm):
    canvas = canvas_of(SHAPE, pixel_mm, orientation)
    length, vectors = maps_of(stroke(degrees, 0.25, 0.004, pixel_mm), canvas)
    step = np.array([0, np.sin(np.radians(degrees)) / pixel_mm[0], np.cos(np.radians(degrees)) / pixel_mm[1]])
    crossed = vectors.data[length.data > 15]
    assert np.median(degrees_between(canvas.to_world(step) - canvas.to_world([0, 0, 0]), crossed)) < 2.5
    assert np.median(np.linalg.norm(crossed, axis=1)) > 0.93
    assert not vectors.data[length.data == 0].any()


def striped(degrees):
    """Maps in which planes of voxels take these directions in turn, all with the same length."""
    canvas = Grid.of_sections((24, 24, 24), (0.05,) * 3, (-0.6,) * 3, "RIP")
    doubled = np.broadcast_to(np.resize(2 * np.radians(degrees), 24), canvas.shape)
    length, cosine, sine = (
        Volume(data.astype(np.float32), native_grid(canvas).affine).canonical()
        for data in (np.ones(canvas.shape), np.cos(doubled), np.sin(doubled))
    )
    return orientation_map(length, cosine, sine, section_axes(canvas)), length, section_axes(canvas)


@pytest.mark.parametrize(("degrees", "coherence"), [((35, 55), np.cos(np.radians(20))), ((0, 90), 0)])
def test_directions_average_as_tensors(degrees, coherence):
    orientation, length, axes = striped(degrees)  # as vectors, the first two would cancel: they have opposite signs
    averaged = resample_orientation(orientation, length, axes, length.grid.with_spacing(0.1), IDENTITY)
    inner = averaged.data[2:-2, 2:-2, 2:-2]
    assert np.linalg.norm(inner, axis=-1) == pytest.approx(coherence, abs=1e-3)
    assert not coherence or degrees_between(np.array([1, 0, -1]), inner).max() < 0.1


@given(SEEDS)
def test_directions_turn_and_shear_with_the_brain(seed):
    rng, matrix = np.random.default_rng(seed), np.eye(4)
    matrix[:3, :3] = Rotation.random(random_state=seed).as_matrix() @ (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3)))
    pair = TransformPair(Transform((Linear(np.linalg.inv(matrix)),)), Transform((Linear(matrix),)))
    orientation, length, axes = striped([30])
    moved = resample_orientation(orientation, length, axes, Grid((3, 3, 3), np.diag([0.05, 0.05, 0.05, 1])), pair)
    assert degrees_between(matrix[:3, :3] @ [np.sqrt(3), 0, -1], moved.data).max() < 0.1
    assert np.linalg.norm(moved.data, axis=-1) == pytest.approx(1, abs=1e-4)
