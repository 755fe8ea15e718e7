"""Which pixels and voxels a stroke covers, and the GeoJSON that states it."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from scipy.spatial import KDTree

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.strokes import paint
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.geojson import read_strokes, stroke_of
from bmcr_app.stpt.corrected_mask import CorrectedMask
from bmcr_app.stpt.corrections import draw_strokes, redraw_sites
from bmcr_app.stpt.sums import volume_grid
from support.corrected import feature, rectangle, ring, write_features

SHAPE = (40, 60)
CENTRES = np.stack(np.indices(SHAPE)[::-1], axis=-1) + 0.5
SLOTS = {number: number - 11 for number in range(11, 17)}


def painted(*features, shape=SHAPE, origin=(0, 0)):
    paint(mask := np.zeros(shape, bool), map(stroke_of, features), origin)
    return mask


@given(st.integers(0, 10**6))
def test_a_polygon_covers_the_centres_that_matplotlib_finds_inside_in_any_block(seed):
    corners = np.random.default_rng(seed).uniform(-10, 70, (7, 2))
    drawn = feature(1, "add", {"type": "Polygon", "coordinates": [corners.tolist()]})
    inside = Outline(corners).contains_points(CENTRES.reshape(-1, 2)).reshape(SHAPE)
    np.testing.assert_array_equal(painted(drawn), inside)
    np.testing.assert_array_equal(painted(drawn, shape=(20, 25), origin=(13, 30)), inside[13:33, 30:55])


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_a_brush_covers_what_lies_within_half_its_width(seed, count):
    line = np.random.default_rng(seed).uniform(0, 50, (count, 2))
    along = np.concatenate([line, *(np.linspace(*ends, 600) for ends in itertools.pairwise(line))])
    distance = KDTree(along).query(CENTRES)[0]
    mask = painted(feature(1, "add", {"type": "LineString", "coordinates": line.tolist()}, width=7))
    assert mask[distance < 3.49].all() and not mask[distance > 3.51].any()


def test_holes_and_parts_are_exact_and_strokes_apply_in_their_order():
    parts = [[ring(2, 3, 22, 13), ring(5, 5, 8, 9)], [ring(30, 20, 70, 30)], [ring(20, 10, 25, 15)]]
    expected = np.zeros(SHAPE, bool)
    expected[3:13, 2:22] = expected[20:30, 30:] = expected[10:15, 20:25] = True
    expected[5:9, 5:8] = False
    added = feature(1, "add", {"type": "MultiPolygon", "coordinates": parts})
    erased = feature(1, "erase", rectangle(0, 0, 60, 11))
    np.testing.assert_array_equal(painted(erased, added), expected)
    expected[:11] = False
    np.testing.assert_array_equal(painted(added, erased), expected)


def test_the_mask_beneath_strokes_comes_back_across_squares():
    found = np.random.default_rng(0).random((700, 1100)) < 0.1
    whole, part = (slice(0, 700), slice(0, 1100)), (slice(300, 650), slice(500, 1030))
    drawn = [feature(1, "add", rectangle(400, 480, 600, 600)), feature(1, "erase", rectangle(1000, 0, 1200, 700))]
    first = CorrectedMask(found.__getitem__, {}, list(map(stroke_of, drawn)))
    stored, expected = first.read(whole), found.copy()
    expected[480:600, 400:600], expected[:, 1000:] = True, False
    np.testing.assert_array_equal(stored, expected)
    without = CorrectedMask(stored.__getitem__, first.kept_beneath(found.shape), [])
    np.testing.assert_array_equal(without.read(part), found[part])


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_a_drawn_region_has_its_volume_and_its_place_in_every_orientation(orientation):
    canvas = Grid.of_sections((6, 100, 150), (0.1, 0.01, 0.005), (0.3, 1, 2), orientation)
    grid = volume_grid(canvas)
    stroke = stroke_of(feature(12, "add", rectangle(20, 10, 60, 40), last_section=13))
    drawn = draw_strokes(Volume(np.zeros(grid.shape, bool), grid.affine), [stroke], canvas, SLOTS)
    assert drawn.data.sum() * grid.voxel_volume == pytest.approx(0.2 * 0.3 * 0.2)
    centre = grid.to_world(np.argwhere(drawn.data).mean(axis=0))
    np.testing.assert_allclose(canvas.to_index(centre), (1.5, 24.5, 39.5), atol=1e-6)


def test_a_thin_stroke_excludes_its_voxels_and_added_pieces_join_the_site_beside_them():
    canvas = Grid.of_sections((6, 100, 200), (0.1, 0.01, 0.01), (0, 0, 0), "RIP")
    empty = Volume(np.zeros(volume_grid(canvas).shape, np.uint8), volume_grid(canvas).affine)
    thin = stroke_of(feature(12, "add", rectangle(20, 11, 60, 12)))
    assert draw_strokes(empty, [thin], canvas, SLOTS, generous=True).data.sum() == 8

    def redrawn(sites, *strokes):
        return redraw_sites(sites, [stroke_of(feature(12, *one)) for one in strokes], canvas, SLOTS)

    two = redrawn(empty, ("add", rectangle(0, 0, 30, 30)), ("add", rectangle(100, 0, 120, 20)))
    three = redrawn(two, ("add", rectangle(120, 0, 170, 20)), ("add", rectangle(0, 80, 10, 90)))
    assert np.bincount(three.data.ravel())[1:].tolist() == [36, 56, 4]
    assert np.bincount(redrawn(three, ("erase", rectangle(0, 0, 50, 50))).data.ravel())[1:].tolist() == [56, 4]


SQUARE = rectangle(1, 1, 5, 5)
QUPATH = {"objectType": "annotation", "classification": {"name": "Erase"}, "measurements": {"Section": 12.0}}


@pytest.mark.parametrize(
    "content",
    [
        feature("12", " Erase", SQUARE),
        [{"type": "Feature", "id": "a", "geometry": SQUARE, "properties": QUPATH}],
        [feature(12, "erase", {"type": "Polygon", "coordinates": [[[1, 1, 0], [5, 1, 0], [5, 5, 0], [1, 5, 0]]]})],
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_forms_in_which_people_and_qupath_save_it_are_read_alike(tmp_path, content, encoding):
    (path := tmp_path / "a.geojson").write_text(json.dumps(content, indent=1), encoding, newline="\r\n")
    (stroke,) = read_strokes(path).strokes
    assert (stroke.section, stroke.adds, stroke.covers(*[np.arange(9) + 0.5] * 2).sum()) == (12, False, 16)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (feature(10, "add", SQUARE), "there is no section 10: they run from 11 to 16"),
        (feature(11.5, "add", SQUARE), "section is 11.5"),
        (feature(None, "add", SQUARE), "section is missing"),
        (feature(True, "add", SQUARE), "section is True"),
        (feature(13, "add", SQUARE, last_section=12), "comes before"),
        (feature(11, "paint", SQUARE), "action is 'paint'. Write add or erase"),
        (feature(11, "add", rectangle(60, 0, 90, 10)), "off the section, which has 60 columns and 40 rows"),
        (feature(11, "add", rectangle(-9, -9, 0, 0)), "off the section"),
        (feature(11, "add", rectangle(1, 1, float("nan"), 5)), "is not a point"),
        (feature(11, "add", {"type": "Polygon", "coordinates": ring(1, 1, 5, 5)}), "Check their brackets"),
        (feature(11, "add", {"type": "Polygon", "coordinates": [[[1, 1], [2, 2], [1, 1]]]}), "fewer than three"),
        (feature(11, "add", {"type": "Polygon", "coordinates": [[[1, 1], [2, 2], [3, 3]]]}), "on one line"),
        (feature(11, "add", {"type": "Point", "coordinates": [1, 1]}), "Give it the property width"),
        (feature(11, "add", None), "its geometry is None"),
        (SQUARE, "not a GeoJSON Feature"),
    ],
)
def test_a_mistake_is_named_with_its_feature(tmp_path, bad, message):
    path = write_features(tmp_path / "a.geojson", feature(11, "add", SQUARE), bad)
    with pytest.raises(DataError, match=f"a.geojson, feature 2: .*{message}"):
        read_strokes(path).check(SLOTS, SHAPE)


def test_strokes_on_sections_that_were_stitched_to_another_size_are_refused(tmp_path):
    content = {"type": "FeatureCollection", "section_size": [60, 40], "features": [feature(11, "add", SQUARE)]}
    (path := tmp_path / "a.geojson").write_text(json.dumps(content))
    read_strokes(path).check(SLOTS, SHAPE)
    with pytest.raises(DataError, match="may have shifted"):
        read_strokes(path).check(SLOTS, (44, 60))
