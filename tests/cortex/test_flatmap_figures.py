import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.page_axes import page_axes
from bmcr_app.cortex.profiles import depth_profiles
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report import flatmaps
from bmcr_app.report.flatmaps import Backdrop, FlatCells, SiteMark, flat_picture
from bmcr_app.report.outlines import border_lines
from bmcr_app.report.paper import NOT_EXAMINED, Style, save_figure
from bmcr_app.report.profiles import profile_panels, read_profiles

NAMES = {1: "front", 2: r"$\bad{$", 70000: "top"}
STYLE = Style(NAMES[2], 5, limits=(0, 1))


@pytest.fixture(scope="module")
def backdrops(ball, ball_flatmaps):
    """The left map is stored as a published one may be: transposed, and so on its side and seen from within."""
    own, atlases = ball_flatmaps["L"], {hemi: store.load_atlas_stack(ball, "Cones", hemi) for hemi in "LR"}
    affine = own.grid.affine.copy()
    affine[:2, 3] = affine[1::-1, 3].copy()
    positions = own.positions[own.column_at(np.argwhere(own.inside.T)[:, ::-1])]
    left = Flatmap("L", 0, Grid((120, 140, 20), affine), own.inside.T, positions)
    return {
        "Left": Backdrop(left, Volume(atlases["L"].data.swapaxes(0, 1), affine), NAMES),
        "Right": Backdrop(ball_flatmaps["R"], atlases["R"], NAMES),
    }


def column_facing(backdrop, forward, up):
    """On the lateral face of its sphere."""
    middles = backdrop.flatmap.middles
    return ((middles - middles.mean(axis=0)) @ (2 * np.sign(middles[0, 0]), forward, up)).argmax()


def spot(backdrop, forward, up, value=1.0):
    middles = backdrop.flatmap.middles
    near = np.linalg.norm(middles - middles[column_facing(backdrop, forward, up)], axis=1) < 0.5
    return flat_picture(backdrop.flatmap, np.where(near, value, 0))


def pixels(figure):
    """For each panel, RGB with rows that run upward."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    shot = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    boxes = (axes.bbox.extents.astype(int) for axes in figure.axes[:2])
    return [shot[bottom:top, left:right] for left, bottom, right, top in boxes]


def where(shot, colour):
    """The middle of a colour's patch, from -1 to 1 to the right and up; None if there is none."""
    found = np.argwhere(ndimage.binary_erosion(np.abs(shot - to_rgb(colour)).max(axis=2) < 0.02, iterations=2))
    return (2 * found.mean(axis=0) / shot.shape[:2] - 1)[::-1] if len(found) else None


@pytest.mark.parametrize("seed", range(6))
def test_however_a_map_is_stored_it_is_shown_as_our_own_flattening_is(ball_flatmaps, seed):
    own = ball_flatmaps["LR"[seed % 2]]
    assert np.array_equal(page_axes(own.places, own.middles, 0), np.eye(2))
    turn = Rotation.from_euler("z", np.random.default_rng(seed).uniform(0, 7)).as_matrix()[:2, :2]
    stored = turn * (1, -1 if seed > 2 else 1)
    shown = page_axes(own.places @ stored.T + 30, own.middles, 0) @ stored
    assert np.linalg.det(shown) == pytest.approx(1) and shown[0, 0] > np.cos(np.radians(15))


def test_the_front_is_to_the_side_dorsal_is_up_zero_is_white_and_the_unexamined_is_grey(backdrops):
    maps = {title: (spot(one, 4, 0) + spot(one, 0, 4, np.nan), one) for title, one in backdrops.items()}
    left = backdrops["Left"]
    sites = {"Left": [SiteMark("", left.flatmap.places[column_facing(left, 0, -4)], "lime")]}
    shots = pixels(flatmaps.maps_figure(maps, STYLE, sites=sites))
    for shot, forward in zip(shots, (-1, 1), strict=True):
        (ahead, level), (middle, high) = where(shot, "#1b0c41"), where(shot, NOT_EXAMINED)
        assert forward * ahead > 0.15 > abs(level) and high > 0.15 > abs(middle)
        assert (shot == 1).all(axis=2).mean() > 0.7
    assert where(shots[0], "lime")[1] < -0.15 and where(shots[1], "lime") is None


def test_both_sides_share_a_scale_and_their_names_which_stay_text(backdrops, tmp_path):
    maps = {title: (spot(one, 2, 0, value), one) for (title, one), value in zip(backdrops.items(), (8, 1), strict=True)}
    figure = flatmaps.maps_figure(maps, replace(STYLE, limits=None))
    assert [where(shot, "#1b0c41") is None for shot in pixels(figure)] == [False, True]
    save_figure(figure, tmp_path / "map.svg")
    texts = [text.text for text in ElementTree.parse(tmp_path / "map.svg").findall(".//{*}text")]
    assert [texts.count(name) for name in ("front", "top", NAMES[2], "A", "D")] == [2, 2, 3, 2, 2]


def test_a_name_that_finds_no_room_on_one_side_is_left_off_both(backdrops):
    left = backdrops["Left"]
    crowd = [SiteMark("", place) for place in left.flatmap.places[left.areas[left.flatmap.inside] == 70000][::20]]
    maps = {title: (spot(one, 0, 0), one) for title, one in backdrops.items()}
    for axes in flatmaps.maps_figure(maps, STYLE, sites={"Left": crowd}).axes[:2]:
        assert {text.get_text() for text in axes.texts} & {"front", "top"} == {"front"}


def test_injections_keep_their_colours_and_depth_has_a_hue(backdrops):
    cases = {name: {t: spot(one, *at) for t, one in backdrops.items()} for name, at in (("a", (2, 0)), ("b", (-2, 0)))}
    left = pixels(flatmaps.inks_figure(cases, backdrops, STYLE, shared=True))[0]
    assert where(left, flatmaps.INKS[0])[0] < 0 < where(left, flatmaps.INKS[1])[0]
    maps = {title: (spot(one, 2, 0), one) for title, one in backdrops.items()}
    depths = {title: np.full(maps[title][0].shape, depth) for title, depth in (("Left", 0.05), ("Right", 0.95))}
    red_over_blue = [(shot[..., 0] - shot[..., 2]).sum() for shot in pixels(flatmaps.depth_figure(maps, depths, STYLE))]
    assert red_over_blue[0] < 0 < red_over_blue[1]


def test_cells_are_thinned_alike_on_both_sides(backdrops):
    counts = {"Left": 50_000, "Right": 300}
    maps = {
        title: ({"DY": FlatCells(np.zeros((counts[title], 2)), examined=spot(one, 0, 4) == 0)}, one)
        for title, one in backdrops.items()
    }
    figure = flatmaps.cells_figure(maps, 5)
    left, right = (axes.collections[0] for axes in figure.axes)
    assert len(left.get_offsets()) / len(right.get_offsets()) == pytest.approx(50_000 / 300, rel=0.01)
    assert left.get_sizes() == right.get_sizes() and where(pixels(figure)[1], NOT_EXAMINED)[1] > 0.15


def test_outlines_are_smooth_and_whole():
    def length(lines):
        return np.nansum(np.linalg.norm(np.diff(lines, axis=0), axis=1))

    disc = np.hypot(*(np.indices((30, 30)) - 14.5)) < 12
    lines = border_lines(disc)
    assert np.isnan(lines[:, 0]).sum() == 1 and length(lines) == pytest.approx(24 * np.pi, rel=0.03)
    assert length(border_lines(disc, smooth=False)) == 4 * 24 and not len(border_lines(np.ones((3, 3))))


def test_profiles_are_drawn_from_their_table_with_the_pia_on_top(ball, ball_flatmaps, tmp_path):
    left, right = (
        depth_profiles(
            {"s": own.mask.with_data(own.mask.data * (np.arange(20) > 15) * float(hemi == "L"))},
            store.load_atlas_stack(ball, "Cones", hemi),
            own,
        )
        for hemi, own in ball_flatmaps.items()
    )
    write_table(tmp_path / "profiles.tsv", left.header, left.rows(NAMES) + right.rows(NAMES))
    figure = profile_panels(list(read_profiles(tmp_path / "profiles.tsv", "s")), Style("density"))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert {axes.get_title() for axes in figure.axes} == set(NAMES.values())
    (values, depths), (nothing, _) = (line.get_data() for line in figure.axes[0].lines)
    assert figure.axes[0].get_ylim() == (1, 0) and depths[values > 0].max() < 0.2 and not nothing.any()
