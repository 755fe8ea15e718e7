"""The page in Chromium. Places and sizes are read from screenshots, and compared with where the boxes were put."""

import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from support import study
from support.app import bmcr, save_nifti
from support.browser import Tab, is_coloured, running, serving
from support.study import FIBRES, NUCLEUS, SITES, TO_NATIVE, TRACER

GREEN, MAGENTA, BLUE = "#00ff00", "#ff00ff", "#0000ff"
BOX = TRACER["01"]
MIDDLE, SIZE = BOX.mean(axis=0), BOX[1] - BOX[0]
MASK = "layer=sub-01/mask,00ff00"


def at(point):
    return "at=" + ",".join(map(str, point))


def scale_of(pixels, words, left=0, bottom=None):
    """Pixels to the mm, by the length of a white scale bar and the words above it."""
    bars = [word for word in words if word[0].endswith((" mm", " µm")) and "=" not in word[0]]
    text, x, y = min(bars, key=lambda word: abs(word[1] - left) + abs(word[2] - (bottom or word[2])))
    length = np.argmin(pixels[round(y) + 12, round(x) :].min(axis=1) > 200)
    return length / (float(text.split()[-2]) / (1000 if "µm" in text else 1))


def edges_of(words):
    """The letters at the left, right, top and bottom."""
    letters = [word for word in words if len(word[0]) == 1]
    return "".join(pick(letters, key=lambda word: word[i])[0] for i in (1, 2) for pick in (min, max))


def check_section(tab, middle, shown=(0, 2), edges="LRSI"):
    place, size = tab.find("sections", GREEN)
    words = tab.words("sections")
    scale = scale_of(tab.shot("sections"), words)
    assert edges_of(words) == edges
    assert size / scale == pytest.approx(SIZE[list(shown)], abs=0.05)
    name, point = tab.hover(*place)
    assert point == pytest.approx(middle, abs=0.03)
    towards_right_and_up = tab.hover(place[0] + 100, place[1] - 50)[1] - point
    assert towards_right_and_up[list(shown)] == pytest.approx([100 / scale, 50 / scale], rel=0.02)
    return name


CHANNEL = "layer=sub-01/tracer,00ff00,1,0,0.5"


def test_a_tracer_is_shown_on_its_side_at_its_place_and_size(tab):
    assert check_section(tab.open(f"{at(MIDDLE)}&outlines=0&{CHANNEL}"), MIDDLE) == "Back cortex, left"
    assert tab.find("sections", GREEN)[0][0] < tab.box("sections")["x"] + tab.box("sections")["width"] / 2
    assert check_section(tab.open(f"{at(MIDDLE)}&field=-1.5,-1.3,5&outlines=0&layer=sub-01/density,00ff00"), MIDDLE)


CORONAL, SAGITTAL, HORIZONTAL = ((0, 2), "LRSI"), ((1, 2), "PASI"), ((0, 1), "LRAP")


@pytest.mark.parametrize(
    "cases",
    [
        {"ILA": CORONAL, "SAL": SAGITTAL, "ALI": HORIZONTAL},
        pytest.param({"LIP": CORONAL, "RSA": CORONAL, "PIR": SAGITTAL}, marks=pytest.mark.exhaustive),
    ],
)
def test_sections_look_alike_however_they_were_mounted(browser, tmp_path, cases):
    for orientation in cases:
        study.write_sections(tmp_path, orientation, "2PE", orientation, BOX, spacing=(0.4, 0.02, 0.025))
    with serving(tmp_path) as url:
        tab = Tab(browser, url, device_scale_factor=1.5)
        for orientation, (shown, edges) in cases.items():
            middle = MIDDLE.copy()
            middle[3 - sum(shown)] = {CORONAL: -0.8, SAGITTAL: -1.6, HORIZONTAL: 1.4}[shown, edges]
            layer = CHANNEL.replace("01", orientation, 1)
            check_section(tab.open(f"space=sub-{orientation}/2PE&{at(middle)}&{layer}"), middle, shown, edges)
        assert "not registered" in tab.text("#flatmap .reason") and tab.page.is_disabled("#search")
        assert not tab.errors + tab.problems
        tab.close()


def test_an_axon_of_one_pixel_shows_from_afar_and_has_its_width_from_near(tab):
    tab.open(f"{at([0, -0.9, 0])}&outlines=0&{MASK}")
    assert tab.hover(*tab.find("sections", GREEN, (0.5, 0, 1, 1), 60)[0])[1][0] == pytest.approx(2.005, abs=0.03)
    tab.open(f"{at([0, -0.9, 0])}&field=2,0.5,0.4&outlines=0&{MASK}")
    place, size = tab.find("sections", GREEN, (0, 0, 0.75, 0.75))
    assert size[0] / scale_of(tab.shot("sections"), tab.words("sections")) == pytest.approx(0.01, abs=0.003)
    assert tab.hover(*place)[1][0] == pytest.approx(2.005, abs=0.002)


def test_the_keyboard_steps_zooms_pans_and_places_the_cursor(tab):
    tab.open(f"{at(MIDDLE)}&outlines=0&{CHANNEL}")
    tab.page.focus("#sections")
    tab.press(".")
    assert tab.cursor[1] == pytest.approx(-1.1) and is_coloured(tab.shot("sections"), GREEN).any()
    tab.press("PageDown")
    assert tab.cursor[1] == pytest.approx(-1.3) and not is_coloured(tab.shot("sections"), GREEN).any()
    assert "y = −1.300 mm" in [word[0] for word in tab.words("sections")]
    tab.press(",", ",", "f", "r")  # OpenSeadragon's own keys would flip and turn
    check_section(tab, MIDDLE)
    before = scale_of(tab.shot("sections"), tab.words("sections"))
    tab.press("+", "ArrowLeft", "ArrowUp", "Enter")
    assert scale_of(tab.shot("sections"), tab.words("sections")) == pytest.approx(2 * before, rel=0.02)
    halfway_to_the_cursor = np.mean([MIDDLE, [1, -0.9, 0]], axis=0)
    assert tab.cursor == pytest.approx(np.add(halfway_to_the_cursor, [-0.416, 0, 0.416]), abs=0.01)


def test_the_mouse_drags_and_zooms_and_the_link_brings_the_view_back(tab, window):
    tab.open(f"{at(MIDDLE)}&{CHANNEL}&layer=sub-02/mask,0000ff,0.5,0,1")
    place = tab.find("sections", GREEN)[0]
    tab.page.mouse.move(*place)
    tab.page.mouse.down()
    tab.page.mouse.move(*np.add(place, (160, 90)), steps=4)
    tab.page.mouse.up()
    tab.idle().page.mouse.wheel(0, -100)  # while the picture still glides, another place is under the mouse
    tab.idle().click_at(*np.add(place, (160, 90)))
    assert tab.cursor == pytest.approx([-1.8, -0.9, 1.4], abs=0.03), "the middle of what sub-02 does not cover"
    tab.page.mouse.move(0, 0)
    other = Tab(window, tab.idle().url)
    other.open(tab.page.url.partition("#")[2])
    assert "field=" in tab.page.url and other.cursor == pytest.approx(tab.cursor)
    for view in ("sections", "flatmap"):
        assert (np.abs(other.shot(view) - tab.shot(view)).max(axis=2) > 40).mean() < 0.01
    other.close()


def colour_at(tab, point):
    """With the section's view centred on the origin, and 10 mm wide."""
    pixels = tab.idle().shot("sections")
    scale = pixels.shape[1] / 10
    return pixels[round(pixels.shape[0] / 2 - point[1] * scale), round(pixels.shape[1] / 2 + point[0] * scale)]


def test_colours_add_and_follow_contrast_and_opacity(tab):
    tab.open("at=0,-0.9,0&field=0,0,10&layer=sub-01/mask,ff0000&layer=sub-02/mask,00ffff&layer=sub-01/background")
    places = [(-1.8, 1.4), (-1.4, 1.4), (-0.8, 1.4), (-1, -1)]
    expected = [[255, 0, 0], [255, 255, 255], [0, 255, 255], [76] * 3]
    assert np.array([colour_at(tab, place) for place in places]) == pytest.approx(np.array(expected), abs=2)
    tab.page.get_by_label("Max of sub-01 Background channel").fill("40")
    assert tab.page.get_by_label("Max value of sub-01 Background channel").input_value() == "512"
    assert colour_at(tab, (-1, -1))[0] == pytest.approx(255 * 300 / 512, abs=2)
    tab.page.get_by_label("Opacity of sub-01 Background channel").fill("50")
    tab.page.get_by_label("Colour of sub-01 Tracer mask").fill(BLUE)
    assert colour_at(tab, (-1, -1))[0] == pytest.approx(75, abs=2) and colour_at(tab, places[0]).tolist() == [0, 0, 255]


def test_stains_fibres_and_cells_by_layer_lie_at_their_places(tab):
    def place_of(view, colour):
        return tab.hover(*tab.open(f"outlines=0&{view}").find("sections", colour)[0])[1][[0, 2]]

    assert place_of("at=4,0.9,2&layer=sub-01/nissl", MAGENTA) == pytest.approx(NUCLEUS.mean(axis=0)[[0, 2]], abs=0.03)
    assert place_of("at=4,-0.9,2&layer=sub-01/streamlines", GREEN) == pytest.approx(FIBRES.mean(0)[[0, 2]], abs=0.03)
    for layer, place in {
        "supragranular-DY": (0, -0.5),
        "infragranular-DY": (3.5, 0.5),
        "retrograde-FB": (-1, -1.5),
    }.items():
        assert place_of(f"at=4,-0.9,2&layer=sub-01/{layer},00ff00", GREEN) == pytest.approx(place, abs=0.03)


def test_cells_can_be_panned_without_an_image_under_them(tab):
    place = tab.open("at=4,-0.9,2&outlines=0&layer=sub-01/retrograde-FB,00ff00").find("sections", GREEN)[0]
    tab.page.mouse.move(*place)
    tab.page.mouse.down()
    tab.page.mouse.move(*np.add(place, (80, -50)), steps=3)
    tab.page.wait_for_timeout(200)  # or the map would be flung
    tab.page.mouse.up()
    assert tab.idle().find("sections", GREEN)[0] == pytest.approx(np.add(place, (80, -50)), abs=2)


def search(tab, words):
    tab.press("/")
    tab.page.fill("#search", words)
    tab.idle().press("Enter")


def test_search_finds_and_outlines_a_region_whose_name_stays_text(tab):
    search(tab.open("at=4,-2,0&layer="), "NUCLEUS")
    assert tab.text("#region") == f"{study.REGIONS[30]}, left" and not tab.page.locator("img").count()
    assert (tab.cursor > NUCLEUS[0]).all() and (tab.cursor < NUCLEUS[1]).all()
    rows, columns = np.nonzero((np.abs(tab.shot("sections") - [255, 176, 32]) < 12).all(axis=2))
    corners = [
        tab.hover(tab.box("sections")["x"] + x, tab.box("sections")["y"] + y)[1]
        for x, y in ((columns.min(), rows.max()), (columns.max(), rows.min()))
    ]
    assert np.array(corners)[:, [0, 2]] == pytest.approx(NUCLEUS[:, [0, 2]], abs=0.1)
    search(tab, "front")
    assert tab.text("#region") == "Front cortex, left"
    search(tab, "front cortex")
    assert tab.text("#region") == "Front cortex, right" and tab.cursor[0] > study.MIDLINE


def test_a_linked_atlas_is_carried_into_the_template_and_the_subject(tab):
    search(tab.open("at=4,2,0"), "far blob")
    assert tab.text("#region") == "Far blob, left" and tab.cursor == pytest.approx(MIDDLE, abs=0.35)
    tab.open(f"{at(MIDDLE)}&atlas=Other/Blobs&outlines=0&{CHANNEL}")
    tab.page.select_option("#space", "sub-01/2PE")
    assert tab.idle().cursor == pytest.approx(MIDDLE + TO_NATIVE, abs=0.005)
    assert check_section(tab, MIDDLE + TO_NATIVE) == "Far blob, left"
    search(tab, "nucleus")
    assert tab.cursor - TO_NATIVE == pytest.approx(NUCLEUS.mean(axis=0), abs=0.35)


@pytest.mark.parametrize(("space", "shift"), [("Box", 0), ("sub-01/2PE", TO_NATIVE)])
def test_the_flatmap_and_the_section_share_the_cursor(tab, space, shift):
    def flat_cursor():
        rows, columns = np.nonzero((np.abs(tab.shot("flatmap") - [255, 176, 32]) < 30).all(axis=2))
        box = tab.box("flatmap")
        return np.array([columns.min() + columns.max() + 1, rows.min() + rows.max() + 1]) / 2 + [box["x"], box["y"]]

    tab.open(f"space={space}&view=flatmap&{at(np.array([4, 2, -1]) + shift)}&depth=0.55&{MASK}")
    place, size = tab.find("flatmap", GREEN)
    assert size / scale_of(tab.shot("flatmap"), tab.words("flatmap")) == pytest.approx(SIZE[[1, 0]], abs=0.08)
    step = size[0] / SIZE[1] * 0.2
    tab.click_at(place[0] + step, place[1])  # beside the injection's button; on the left map, to the right is backwards
    assert tab.cursor - shift == pytest.approx([-1.6, -1.1, 1.45], abs=0.03)
    tab.page.fill("#depth", "0")
    assert tab.idle().cursor - shift == pytest.approx([-1.6, -1.1, 1.95], abs=0.03)
    assert is_coloured(tab.shot("flatmap"), GREEN).sum() < 80, "the tracer is deeper, and only its site is left"
    for axis, value in zip("xyz", np.array([-1.6, -0.7, 1.25]) + shift, strict=True):
        tab.page.fill(f"#{axis}", str(value))
        tab.press("Enter")
    assert tab.page.input_value("#depth") == "7" and flat_cursor() == pytest.approx(place - [step, 0], abs=2)
    tab.page.focus("#flatmap .marks")
    tab.press("ArrowUp")
    assert tab.cursor - shift == pytest.approx([-1.6 + 0.104, -0.7, 1.25], abs=0.01)


def test_an_injection_is_picked_at_its_place_on_the_flatmap(tab):
    tab.open("view=flatmap&at=0,0,0&depth=0.5&layer=")
    assert [word[0] for word in tab.words("flatmap")].count("Front cortex") == 2
    site = tab.page.get_by_label("sub-02, injected on the right")
    box = site.bounding_box()
    site.click()
    assert "sub-02 Tracer mask" in tab.idle().text("#shown")
    tab.page.evaluate("document.querySelector('#sites').hidden = true")
    tab.click_at(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    tab.page.evaluate("document.querySelector('#sites').hidden = false")
    assert tab.cursor == pytest.approx(SITES["02"], abs=0.07)
    assert tab.page.get_by_label("sub-01 DY, injected on the left").count() == 1


def test_the_flatmap_zooms_about_the_pointer_pans_and_still_places_the_cursor(tab):
    tab.open(f"view=flatmap&at=0,0,0&depth=0.55&outlines=0&{MASK}")
    place, size = tab.find("flatmap", GREEN)
    tab.page.mouse.move(*place)
    for _ in range(3):
        tab.page.mouse.wheel(0, -100)
    near, larger = tab.idle().find("flatmap", GREEN)
    assert near == pytest.approx(place, abs=3) and larger / size == pytest.approx(1.35**3, rel=0.06)
    aside = np.add(near, (larger[0] / 3, 0))  # beside the injection's button
    tab.page.mouse.move(*aside)
    tab.page.mouse.down()
    tab.page.mouse.move(*(aside := np.add(aside, (60, 40))), steps=3)
    tab.page.mouse.up()
    assert tab.idle().cursor == pytest.approx([0, 0, 0]) and "&flat=" in tab.page.url
    tab.click_at(*aside)
    assert tab.cursor == pytest.approx([-1.6, -1.1, 1.45], abs=0.04)
    tab.press("0")
    assert tab.find("flatmap", GREEN)[1] == pytest.approx(size, abs=1)


def test_it_tells_which_injections_reach_a_point_and_which_were_not_looked_at(tab):
    tab.open("at=-1.4,-0.9,1.4&layer=").click("#ask")
    rows = [" ".join(text.split()) for text in tab.page.locator("#reach button").all_inner_texts()]
    assert rows == ["sub-01 50%", "sub-02 30%", "sub-01 DY 40 cells/mm³"]
    tab.click("#reach button >> nth=1")
    assert "sub-02 Tracer mask" in tab.text("#shown")
    tab.open("at=0,2.3,1.4").click("#ask")
    assert "No signal: sub-01," in tab.text("#reach") and "Not examined here: sub-02" in tab.text("#reach")


def test_cells_are_counted_per_examined_volume_and_imports_only_in_the_left_cortex(window, own_out):
    shape, affine = study.lattice("LPS", 0.2)
    save_nifti(study.micr(own_out, "01", "space-Box_desc-examined_probseg.nii.gz"), np.full(shape, 0.2), affine)
    start = study.micr(own_out / "mbca", "CJ1", "stain-FB_space-Box_desc-")
    save_nifti(f"{start}total_density.nii.gz", np.zeros(shape), affine)
    Path(f"{start}retrograde_cells.tsv").write_text("x\ty\tz\n0\t0\t1.5\n")
    (own_out / "mbca/space-Box_injections.tsv").write_text("x\ty\tz\tcase\ttracer\n0\t0\t1.5\tCJ1\tFB\n")
    study.write_json(own_out / "mbca/dataset_description.json", {})
    with serving(own_out) as url:
        tab = Tab(window, url)
        for point, verdict in (("3,0,1.4", "Not examined"), ("0,0,0", "Not examined"), ("-1.4,-0.9,1.4", "No signal")):
            tab.open(f"at={point}&layer=").click("#ask")
            assert tab.text("#reach p:has-text('CJ1')").startswith(verdict)
        assert "200 cells/mm³" in tab.text("#reach")
        tab.close()


def test_planes_oblique_cut_and_rendering_agree_with_the_section(tab):
    view = f"view=3d&layer=sub-01/density,00ff00&{at(MIDDLE - [0.15, 0.1, 0.05])}"
    tiles = {(0, 2): (0, 0, 1 / 3, 0.4), (1, 2): (1 / 3, 0, 2 / 3, 0.4), (0, 1): (2 / 3, 0, 1, 0.4)}
    pixels, words, box = tab.open(f"{view}&cut=90,0&turn=0,0").shot("volumes"), tab.words("volumes"), tab.box("volumes")
    corner, whole = np.array([box["x"], box["y"]]), np.array([box["width"], box["height"]])
    for shown, tile in [*tiles.items(), ((1, 2), (0.5, 0.4, 1, 1))]:
        low, high = np.reshape(tile, (2, 2)) * whole
        scale = scale_of(pixels, words, low[0], high[1])
        offset = (tab.find("volumes", GREEN, tile)[0] - corner - (low + high) / 2) * [1, -1] / scale
        assert offset == pytest.approx((MIDDLE - study.EXTENT.mean(axis=0))[list(shown)], abs=0.1)
        own = [word for word in words if (low < word[1:]).all() and (word[1:] < high).all()]
        assert edges_of(own) == {(0, 2): "LRSI", (1, 2): "PASI", (0, 1): "LRAP"}[shown]
    rendering = (0, 0.4, 0.5, 1)
    from_behind = (tab.find("volumes", GREEN, rendering)[0] - corner) / whole
    assert from_behind[0] < 0.25 and from_behind[1] < 0.7, "from behind, the left is on the left"
    for tile, shown in ((tiles[0, 1], [0, 1]), ((0.5, 0.4, 1, 1), [1, 2])):
        tab.click_at(*tab.find("volumes", GREEN, tile)[0])
        assert tab.cursor[shown] == pytest.approx(MIDDLE[shown], abs=0.11)
    assert tab.text("#region") == "Back cortex, left"


@pytest.mark.parametrize(
    ("cut", "seen"),
    [
        ("0,-2,0&cut=0,0&turn=0,0", True),
        ("0,0.5,0&cut=0,0&turn=0,0", False),
        pytest.param("0,0.5,0&cut=0,0&turn=180,0", True, marks=pytest.mark.exhaustive),
        pytest.param("-0.5,0,0&cut=90,0&turn=90,0", False, marks=pytest.mark.exhaustive),
        pytest.param("0,0,0.5&cut=0,80&turn=0,60", False, marks=pytest.mark.exhaustive),
        pytest.param("0,0,2&cut=0,80&turn=0,60", True, marks=pytest.mark.exhaustive),
    ],
)
def test_what_lies_between_the_viewer_and_the_cursor_is_clipped_from_the_rendering(tab, cut, seen):
    pixels = tab.open(f"view=3d&layer=sub-01/density,00ff00&clip=1&at={cut}").shot("volumes")
    assert is_coloured(pixels[round(0.4 * len(pixels)) : -70, : pixels.shape[1] // 2], GREEN).any() == seen


def test_a_saved_picture_has_a_true_scale_bar(tab):
    pixels = tab.open(f"{at(MIDDLE)}&field=-1.5,-1.3,3&outlines=0&{CHANNEL}").save()
    width = is_coloured(pixels[:400], GREEN).any(axis=0).sum()
    assert width / scale_of(pixels, tab.words("sections")) == pytest.approx(SIZE[0], rel=0.02)


def test_all_fits_a_laptop_and_can_be_reached_by_tab(tab):
    tab.open("layer=sub-01/background")
    assert tab.page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [
        1366,
        768,
    ]
    tab.page.focus("#space")
    reached = set()
    for _ in range(45):
        tab.page.keyboard.press("Tab")
        reached.add(tab.page.evaluate("document.activeElement.id || document.activeElement.localName"))
    assert {"search", "save", "sections", "section", "canvas", "depth", "x", "ask", "atlas", "summary"} <= reached
    nameless = "e => e.filter(one => !(one.ariaLabel || one.textContent || one.labels.length)).length"
    assert tab.page.eval_on_selector_all("button, input, select", nameless) == 0


def test_what_is_missing_or_damaged_is_said_and_the_rest_is_shown(window, own_out):
    store = study.micr(own_out, "02", "space-Box_desc-stitched_2PE.ome.zarr")
    store.with_name(store.name.replace(".ome.zarr", ".json")).unlink()
    shard = study.micr(own_out, "01", "space-Box_desc-stitched_2PE.ome.zarr") / "0/c/0/19/0/0"
    shard.write_bytes(shard.read_bytes()[:-500])
    for path in (own_out / "sub-02/micr").iterdir():
        path.rename(path.with_name(path.name.replace("sub-02", "sub-<i>2")))
    with serving(own_out) as url:
        tab = Tab(window, url).open(f"{at(MIDDLE)}&field=x&depth=9&{CHANNEL}&layer=sub-01/background&layer=sub-09/mask")
        assert "sub-09/mask" in tab.problems[0] and "0/c/0/19/0/0" in tab.problems[1]
        assert is_coloured(tab.shot("sections"), GREEN).any()
        tab.click("summary:has-text('sub-<i>2')")
        for layer, reason in (("mask", "is unfinished"), ("nissl", "No Nissl sections")):
            choice = tab.page.locator(f"label:has([value='sub-<i>2/{layer}'])")
            assert choice.locator("input").is_disabled() and reason in choice.inner_text()
        tab.close()


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_an_export_works_by_itself_in_a_subfolder_of_a_server_without_ranges(window, own_out, tmp_path):
    bmcr("explore", own_out, "--export", tmp_path / "www" / "our site", "--title", "<i>Ours</i>")
    shutil.rmtree(own_out)
    with running(ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path / "www"))) as url:
        tab = Tab(window, f"{url}our%20site/").open(f"{at(MIDDLE)}&outlines=0&{CHANNEL}&layer=sub-02/mask,00ff00,0,0,1")
        assert tab.text("h1") == "<i>Ours</i>" and check_section(tab, MIDDLE) == "Back cortex, left"
        tab.hover(*tab.find("sections", GREEN)[0])
        assert "500" in tab.text("#readout") and tab.page.is_visible("#ruler") and not tab.page.is_visible("#correct")
        tab.click("#ask")
        assert "50%" in tab.text("#reach")
        tab.page.select_option("#space", "sub-01/2PE")
        check_section(tab.idle(), MIDDLE + TO_NATIVE)
        search(tab, "far blob")
        assert tab.text("#region") == "Far blob, left"
        assert not tab.errors + tab.problems
        tab.close()
