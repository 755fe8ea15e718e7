import numpy as np
import pytest
from cortex.shapes import INNER, OUTER, box, folded_depth, masks, shell_depth
from scipy.spatial.transform import Rotation

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.cortex.borders import find_borders
from bmcr_app.cortex.depth import measure_depth
from bmcr_app.cortex.masks import prepare_tissues
from bmcr_app.cortex.paths import columns, solve_flow
from bmcr_app.spaces.resample import sample_linear


def solve(cortex, white, hemi=None, spacing=None):
    flow = solve_flow(find_borders(prepare_tissues(cortex, white, spacing), 0.0, hemi))
    return flow, measure_depth(flow)


def errors(volume, grid, truth, where):
    return np.abs(sample_linear(volume, grid.points()[where]) - truth[where])


@pytest.fixture(scope="module")
def shell():
    grid = box((3.2, 3.2, 3.2), 0.1, (0.02, 0.03, 0))
    truth = shell_depth(grid.points())
    cortex, white = masks(truth, grid)
    return grid, truth, cortex.data, *solve(cortex, white)


def test_depth_and_thickness_of_a_shell_are_the_analytic_ones(shell):
    grid, truth, cortex, _, maps = shell
    assert errors(maps.depth, grid, truth, cortex).max() < 0.03
    assert np.abs(sample_linear(maps.thickness, grid.points()[cortex]) - (OUTER - INNER)).max() < 0.05


def test_equivolume_depth_of_a_shell_is_the_analytic_one(shell):
    grid, truth, cortex, _, maps = shell
    share = ((INNER + truth * (OUTER - INNER)) ** 3 - INNER**3) / (OUTER**3 - INNER**3)
    found = errors(maps.equivolume, grid, share, cortex)
    assert np.percentile(found, 95) < 0.03
    # At the pia the share of volume grows 1.6 times as fast as depth, and so does the error of a border made of voxels.
    assert np.percentile(found, 99) < 0.035


@pytest.mark.parametrize("equivolume", [False, True])
def test_paths_through_a_shell_are_its_radii(shell, equivolume):
    directions = Rotation.random(200, random_state=0).apply([1, 0, 0])
    depths, power = np.array([0.05, 0.5, 0.95]), 3 if equivolume else 1
    radii = (INNER**power + depths * (OUTER**power - INNER**power)) ** (1 / power)
    found = columns(shell[3], 2.2 * directions, depths, equivolume=equivolume)
    assert np.abs(found - radii[:, None] * directions[:, None]).max() < 0.04


@pytest.mark.parametrize(("spacing", "solved_at"), [((0.08, 0.12, 0.1), 0.1), (0.05, 0.12)])
def test_oblique_mirrored_oblong_and_finer_voxels_give_the_same_depth(spacing, solved_at):
    plain = box((3.2, 3.2, 3.2), spacing)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", (20, 35, -10), degrees=True).as_matrix() * [-1, 1, 1]
    grid = Grid(plain.shape, turn @ plain.affine)
    truth = shell_depth(grid.points())
    cortex, white = masks(truth, grid)
    maps = solve(cortex, white, spacing=solved_at)[1]
    assert np.percentile(errors(maps.depth, grid, truth, cortex.data), 99) < 0.03


def test_depth_of_a_folded_slab_is_right_up_to_its_cut_edges():
    """The image ends on a crown, so the cut runs along the columns."""
    grid = box((5.2, 0.6, 2.6), 0.08)
    truth = folded_depth(grid.points(), radius=1.3, thickness=1.2)
    cortex, white = masks(truth, grid)
    assert errors(solve(cortex, white)[1].depth, grid, truth, cortex.data).max() < 0.03


def test_a_cut_across_the_columns_spoils_depth_only_within_half_a_thickness():
    """The image's edge is a wall to the flow, and a column that it cuts has lost one of its ends."""
    half_width, thickness = 4, 1.2
    grid = box((half_width, 0.6, 2.6), 0.08)
    truth = folded_depth(grid.points(), radius=1.3, thickness=thickness)
    cortex, white = masks(truth, grid)
    clear = cortex.data & (np.abs(grid.points()[..., 0]) < half_width - thickness / 2)
    assert errors(solve(cortex, white)[1].depth, grid, truth, clear).max() < 0.03


@pytest.mark.parametrize("gap", [0.0, 0.1])
def test_paths_do_not_cross_a_sulcus_even_where_its_banks_are_fused(gap):
    grid, radius = box((2.4, 0.5, 3.6), 0.1, (0.05, 0, 0)), 0.6 + gap / 2
    points = grid.points()
    # A wide gyrus on each side of one sulcus at x = 0.
    x, z = points[..., 0], points[..., 2]
    to_pia = np.where(z > -1.5, np.minimum(np.abs(x) - gap / 2, 3.0 - z), np.hypot(x, z + 1.5) - gap / 2)
    truth = 1 - np.maximum(to_pia, np.where(z < 3.0, 1e-6 - gap, -1)) / 1.2
    flow, maps = solve(*masks(truth, grid))
    banks = (np.abs(z) < 1) & (truth > 0) & (truth < 1)
    assert errors(maps.depth, grid, truth, banks).max() < 0.06
    paths = columns(flow, np.array([[-radius, 0, 0], [radius, 0, 0]]), np.linspace(0, 1, 9))
    assert paths[0, :, 0].max() < 0.01 and paths[1, :, 0].min() > -0.01
    assert np.abs(paths[..., 2]).max() < 0.05


def test_hemispheres_that_are_fused_at_the_midline_do_not_leak():
    grid = box((3, 1, 1), 0.1)
    x = grid.points()[..., 0]
    truth = np.where(x < 0, 1 + x / 1.0, 1 - x / 2.0)  # the right cortex is twice as thick
    cortex, white = masks(truth, grid)
    for hemi, side in (("L", x < 0), ("R", x > 0)):
        assert errors(solve(cortex, white, hemi)[1].depth, grid, truth, cortex.data & side).max() < 0.03


def test_a_sheet_that_crosses_the_midline_is_not_given_a_pia_there():
    grid = box((3.2, 3.2, 3.2), 0.12)
    truth = shell_depth(grid.points())
    cortex, white = masks(truth, grid)
    left = cortex.data & (grid.points()[..., 0] < 0)
    assert np.percentile(errors(solve(cortex, white, "L")[1].depth, grid, truth, left), 99) < 0.03


def test_cortex_may_rest_on_grey_matter_and_be_touched_by_the_brain_stem():
    grid = box((3.2, 3.2, 3.8), 0.12)
    points = grid.points()
    truth = shell_depth(points)
    cortex, white = masks(truth, grid)
    white.data[points[..., 0] > 0.7] = False
    white.data[(truth >= 1) & (points[..., 2] < 0) & (np.hypot(points[..., 0], points[..., 1]) < 0.8)] = True
    assert np.percentile(errors(solve(cortex, white)[1].depth, grid, truth, cortex.data), 99) < 0.03


def test_holes_and_islands_are_mended_and_named():
    grid = box((3.6, 3.2, 3.2), 0.12)
    points = grid.points()
    cortex, white = masks(shell_depth(points), grid)
    clean = cortex.data.copy()
    cortex.data[np.linalg.norm(points - [0, 2.2, 0], axis=-1) < 0.3] = False
    cortex.data[np.linalg.norm(points - [3.2, 2.5, 0], axis=-1) < 0.3] = True
    tissues = prepare_tissues(cortex, white)
    assert np.array_equal(tissues.source.data, clean)
    islands, holes = tissues.repairs
    assert "Islands" in islands and "(3.2, 2.5" in islands
    assert "Holes" in holes and "2.2" in holes


@pytest.mark.parametrize(("fault", "message"), [("swapped", "swapped"), ("same", "covers"), ("gap", "hardly touches")])
def test_masks_that_cannot_be_cortex_and_white_matter_are_refused(fault, message):
    grid = box((3.2, 3.2, 3.2), 0.2)
    depth = shell_depth(grid.points())
    cortex, white = masks(depth, grid)
    given = {"swapped": (white, cortex), "same": (cortex, cortex), "gap": (cortex, white.with_data(depth < -0.5))}
    with pytest.raises(DataError, match=message):
        prepare_tissues(*given[fault])
