import numpy as np
import pytest
from cortex.shapes import AREAS, CENTRES, INNER, OUTER, box, brain_depth
from scipy.spatial.transform import Rotation

from bmcr_app.core.volume import Volume
from bmcr_app.cortex import validation
from bmcr_app.cortex.cells import cell_density_stack, place_cells
from bmcr_app.cortex.files import store
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.cortex.profiles import depth_profiles
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair

LATERAL = np.array([-0.8, 0.36, 0.48])


def points_in_shell(count, hemi="L", radii=(INNER + 0.03, OUTER - 0.03)):
    """Evenly spread through the volume."""
    radius = np.random.default_rng(1).uniform(*np.power(radii, 3), count) ** (1 / 3)
    return CENTRES[hemi] + radius[:, None] * Rotation.random(count, random_state=2).apply([1, 0, 0]), radius


@pytest.fixture(scope="module")
def subject():
    """A native grid that is turned, shrunk and moved; its pair; and where its voxels lie in the template."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = 1.1 * Rotation.from_euler("z", 90, degrees=True).as_matrix(), (10, -4, 2)
    pair = TransformPair(Transform((Linear(np.linalg.inv(matrix)),)), Transform((Linear(matrix),)))
    grid = box((2.8, 5.6, 2.8), 0.07, pair.moving_to_fixed.map_points([0, 0.4, -0.3]))
    return grid, pair, pair.transform_points(grid.points())


def test_a_column_of_tracer_is_a_vertical_line_in_its_own_hemisphere(ball_flatmaps, subject):
    grid, pair, points = subject
    arm = points - CENTRES["L"]
    column = (arm @ LATERAL > 0) & (np.linalg.norm(np.cross(arm, LATERAL), axis=-1) < 0.15)
    volumes = {"tracer": Volume(column.astype(np.float32), grid.affine), "mask": Volume(column, grid.affine)}
    left, right = (make_stacks(volumes, ball_flatmaps[hemi], pair).values for hemi in "LR")
    for stack in left.values():
        weights = stack.data / stack.data.sum(axis=(0, 1))
        centres = np.einsum("aij,ijk->ka", np.indices(weights.shape[:2]), weights)
        assert np.ptp(centres, axis=0).max() < 0.7  # pixels
    assert left["mask"].data.dtype == bool
    assert not right["tracer"].data.any()


def test_a_layer_of_tracer_is_a_plane(ball_flatmaps, subject):
    grid, pair, points = subject
    layer = Volume(np.exp(-(((brain_depth(points) - 0.7) / 0.08) ** 2)), grid.affine)
    for flatmap in ball_flatmaps.values():
        columns = make_stacks({"layer": layer}, flatmap, pair).values["layer"].data[flatmap.inside]
        errors = np.abs(columns @ flatmap.depths / columns.sum(axis=1) - 0.7)
        assert np.percentile(errors, 99) < 0.03
        assert errors.max() < 0.05  # the masks place a border only to half a voxel, which is 0.06 of the thickness


def test_what_was_not_imaged_neither_dilutes_a_stack_nor_counts_as_zero(ball, ball_flatmaps, subject):
    grid, pair, points = subject
    imaged = (points[..., 1] < 0) & (points[..., 2] + 0.3 < 0.4 - points[..., 1] - 0.5)
    coverage = Volume(imaged * np.random.default_rng(0).uniform(0.3, 1, grid.shape), grid.affine)
    flatmap = ball_flatmaps["L"]
    stacks = make_stacks({"density": coverage.with_data(0.4 * imaged)}, flatmap, pair, coverage)
    assert np.allclose(stacks.values["density"].data[stacks.coverage.data > 0], 0.4, atol=1e-3)
    profiles = depth_profiles(stacks.values, store.load_atlas_stack(ball, "Cones", "L"), flatmap, stacks.coverage)
    rows = [dict(zip(profiles.header, row, strict=True)) for row in profiles.rows(AREAS)]
    assert len(rows) == 3 * 20
    assert np.allclose([row["density"] for row in rows if row["index"] == 2], 0.4, atol=1e-3)
    assert np.isnan([row["density"] for row in rows if row["name"] != AREAS[2]]).all()


def test_a_profile_runs_from_the_pia_down(ball, ball_flatmaps):
    flatmap = ball_flatmaps["R"]
    stacks = make_stacks({"below": Volume(1 - brain_depth(ball.grid.points()), ball.grid.affine)}, flatmap)
    profiles = depth_profiles(stacks.values, store.load_atlas_stack(ball, "Cones", "R"), flatmap, stacks.coverage)
    assert profiles.areas.tolist() == sorted(AREAS)
    assert np.allclose(profiles.means["below"], profiles.depth_from_pia, atol=0.02)
    assert np.allclose(profiles.coverage, 1)


def test_signal_finer_than_the_stack_is_averaged_not_aliased(ball_flatmaps):
    grid = box((0.5, 0.5, 0.5), 0.01, CENTRES["L"] + 2.2 * LATERAL)
    specks = Volume((np.random.default_rng(0).random(grid.shape) < 0.05).astype(np.float32), grid.affine)
    stacks = make_stacks({"specks": specks}, ball_flatmaps["L"])
    values = stacks.values["specks"].data[stacks.coverage.data > 0]
    assert values.mean() == pytest.approx(0.05, rel=0.05) and values.std() < 0.015


def test_points_return_from_a_round_trip(ball_flatmaps):
    points, _ = points_in_shell(2000)
    flat = to_flat(ball_flatmaps["L"], points)
    assert np.isfinite(flat).mean() > 0.97
    assert np.nanmax(np.linalg.norm(ball_flatmaps["L"].to_template(flat) - points, axis=1)) < 0.021


def test_cells_get_majkas_depth_and_none_outside_the_cortex(ball, ball_flatmaps):
    points, radius = points_in_shell(500, "R")
    outside = [CENTRES["L"], CENTRES["L"] + 3.1 * LATERAL, [900, 0, 0], [np.nan] * 3]
    places = place_cells(np.vstack([points, outside]), ball_flatmaps.values(), *store.load_depth(ball))
    assert set(places.hemisphere[:500]) <= {"R", ""} and (places.hemisphere[:500] == "R").mean() > 0.99
    assert np.nanpercentile(np.abs(places.depth_from_pia_mm[:500] - (OUTER - radius)), 99) < 0.04
    normalised = (OUTER - radius) / (OUTER - INNER)
    assert np.nanpercentile(np.abs(places.depth_from_pia_normalised[:500] - normalised), 99) < 0.03
    assert np.isnan(places.flat[500:]).all() and np.isnan(places.depth_from_pia_mm[500:]).all()


def test_no_cells_give_an_empty_table_and_stack(ball, ball_flatmaps):
    places = place_cells(np.empty((0, 3)), ball_flatmaps.values(), *store.load_depth(ball))
    assert all(len(column) == 0 for column in places.columns().values())
    assert not cell_density_stack(places, ball_flatmaps["L"]).data.any()


def test_evenly_spread_cells_have_the_same_density_at_every_depth(ball, ball_flatmaps):
    flatmap, count = ball_flatmaps["L"], 40_000
    places = place_cells(points_in_shell(count, radii=(INNER, OUTER))[0], [flatmap], *store.load_depth(ball))
    density = cell_density_stack(places, flatmap).data[flatmap.inside]
    ratios = density.mean(axis=0) / (count / (4 / 3 * np.pi * (OUTER**3 - INNER**3)))
    assert np.allclose(ratios[1:], 1, atol=0.06)
    # The first layer is 0.06 mm thick, on a border that voxels of 0.15 mm place. It comes out 7% too low.
    assert ratios[0] == pytest.approx(1, abs=0.08)


def test_an_atlas_stack_holds_only_its_ids_in_whole_columns(ball, ball_flatmaps):
    stack, flatmap = store.load_atlas_stack(ball, "Cones", "L"), ball_flatmaps["L"]
    assert set(np.unique(stack.data[flatmap.inside])) == set(AREAS)
    assert validation.column_purity(stack, flatmap) > 0.97


def test_isotropy_measures_a_known_stretch(ball_flatmaps):
    pixels = np.indices((80, 80, 3)).reshape(3, -1, 3).transpose(1, 2, 0)
    grid = box((2, 2, 0.5), (0.05, 0.05, 1 / 3))
    stretched = type(ball_flatmaps["L"])("L", 0.0, grid, np.ones((80, 80), bool), pixels * [0.05, 0.1, 0.3])
    assert np.allclose(validation.isotropy(stretched, 0.5), 0.5, atol=0.03)
