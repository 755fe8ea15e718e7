"""Getting about in the Explorer: spaces, links, injections, the search and the keys."""

import numpy as np
import pytest

from support import study
from support.fuller_study import TO_MRI
from support.study import NUCLEUS, SITES, TO_NATIVE, TO_OTHER

GREEN = "#00ff00"
POINT = np.array([-0.5123, 0.9123, -1.0123])
"""In the nucleus, and on no lattice, so that a warp there and back does not quite return to it."""
VIEW = "at=-0.5123,0.9123,-1.0123&field=-1,0.5,4&layer=sub-01/background&layer=sub-02/mask,00ff00,0.5,0,2"


@pytest.fixture(scope="module")
def out_to_serve(fuller_out):
    return fuller_out


def shown(tab):
    return tab.page.eval_on_selector_all(
        "#shown .row button", "all => all.map(one => one.ariaLabel.slice('Hide '.length))"
    )


def go(tab, space):
    tab.page.select_option("#space", space)
    return tab.idle()


def test_a_round_through_the_spaces_keeps_the_place_and_the_layers(tab):
    start = tab.open(VIEW).page.url
    stops = {
        "sub-01/2PE": (TO_NATIVE, ["sub-01 Background channel", "sub-01 Tracer mask"]),
        "Other": (TO_OTHER, ["sub-02 Background channel"]),
        "sub-01/T2w": (TO_MRI, ["sub-01 MRI, T2w"]),
    }
    for space, (shift, layers) in stops.items():
        assert go(tab, space).cursor == pytest.approx(POINT + shift, abs=0.005)
        assert shown(tab) == layers and tab.text("#region").endswith("nucleus, left")
    pixels = tab.shot("sections")
    scale, middle = pixels.shape[1] / 4, np.array(pixels.shape[:2]) / 2  # the view is still 4 mm wide, about (-1, -0.5)
    row = pixels[round(middle[0] + 0.75 * scale)]
    lit = np.flatnonzero((np.abs(row - 0.6 * 255) < 10).all(axis=1))[[0, -1]]
    assert (lit - middle[1]) / scale - 1 == pytest.approx(NUCLEUS[:, 0], abs=0.15), "the MRI has the nucleus alone"
    assert go(tab, "Box").page.url == start
    for space in reversed(stops):
        tab.page.go_back()
        assert tab.idle().page.input_value("#space") == space and shown(tab) == stops[space][1]
    tab.page.go_back()
    assert tab.idle().page.url == start and shown(tab) == ["sub-01 Background channel", "sub-02 Tracer mask"]


@pytest.mark.exhaustive
def test_what_is_done_in_another_space_comes_back_too_even_after_a_reload(tab):
    go(tab.open(VIEW), "sub-01/2PE").page.reload()
    tab.idle().page.get_by_label("Opacity of sub-01 Background channel").fill("30")
    tab.click("[value='sub-01/tracer']")
    tab.press(".")
    moved = tab.cursor - TO_NATIVE
    assert go(tab, "Box").cursor == pytest.approx(moved, abs=0.005) and abs(moved[1] - POINT[1]) > 0.1
    assert shown(tab) == ["sub-01 Background channel", "sub-02 Tracer mask", "sub-01 Tracer channel"]
    assert "sub-01/background,ffffff,0.3,0,1&layer=sub-02/mask,00ff00,0.5,0,2" in tab.page.url


def test_a_link_may_name_a_brain_a_region_or_a_plane_and_the_reports_are_linked_back(tab):
    def links(within):
        return tab.page.eval_on_selector_all(f"{within} a", "links => links.map(link => link.getAttribute('href'))")

    assert tab.open("brain=sub-02&width=2").cursor == pytest.approx(SITES["02"]) and "field=3,-1.5,2&" in tab.page.url
    assert shown(tab) == ["sub-02 Background channel", "sub-02 Tracer mask"] and links("#reports") == ["group.html"]
    assert tab.open("brain=sub-01&layer=sub-01/retrograde-DY").cursor == pytest.approx([0, 2, 1.5])
    assert links("#reports") == ["sub-01.html", "group.html"] and links("#brains") == ["sub-01.html", "sub-03.html"]
    assert tab.open("atlas=Box/Areas&region=7&hemi=R").text("#region") == "Front cortex, right"
    assert "Coronal plane 4 of 30" in [word[0] for word in tab.open("space=sub-01/2PE&plane=4").words("sections")]
    assert tab.open("space=sub-01/T2w").text("#shown").startswith("sub-01 MRI")


def test_each_mark_has_its_name_and_leads_to_its_injection_though_two_coincide(tab):
    tab.open("view=flatmap&at=4,2,0&layer=")
    assert {"sub-01", "sub-02", "sub-03 GFP", "sub-01 DY"} <= {word[0] for word in tab.words("flatmap")}
    for name in ("sub-03 GFP", "sub-01", "sub-01"):  # a second click does not hide it
        box = tab.page.get_by_label(f"{name}, injected on the left").bounding_box()
        tab.click_at(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        assert tab.text("#pointer").startswith(f"{name}\n") and tab.cursor == pytest.approx(SITES["01"])
    assert shown(tab) == ["sub-03 Tracer mask, GFP", "sub-01 Tracer mask"]
    tab.click("#hide-signals")
    assert shown(tab) == []
    tab.open("view=flatmap&at=0,0,0&layer=&flat=0.5,0.2,6&upright=1")
    tab.click("summary:has-text('sub-02')")
    tab.click("[aria-label='Go to the injection of sub-02']")
    assert tab.cursor == pytest.approx(SITES["02"]) and tab.page.get_by_label("sub-02, injected on").is_visible()


def test_a_row_leads_to_its_injection_and_the_heading_leads_back(tab):
    tab.open("at=-1.4,-0.9,1.4&layer=sub-02/mask").click("#ask")
    tab.click("#reach button:has-text('sub-02')")
    assert tab.cursor == pytest.approx(SITES["02"]) and shown(tab) == ["sub-02 Tracer mask"]
    tab.click("#reach a")
    assert tab.cursor == pytest.approx([-1.4, -0.9, 1.4]) and "30%" in tab.text("#reach")


def test_enter_goes_to_the_other_side_of_what_the_mouse_picked_and_a_side_can_be_asked_for(tab):
    tab.open("at=4,2,0&layer=").page.fill("#search", "cortex")
    tab.click("#matches li >> nth=1")
    assert tab.text("#region") == "Back cortex, right"
    tab.press("Enter")
    assert tab.text("#region") == "Back cortex, left"
    for words, side in (("left front", "left"), ("Front cortex, left", "left"), ("front R", "right")):
        tab.page.fill("#search", words)
        tab.press("Enter")
        assert tab.text("#region") == f"Front cortex, {side}" and (tab.cursor[0] > study.MIDLINE) == (side == "right")
    before = tab.cursor
    tab.page.fill("#search", "right nucleus")
    tab.press("Enter")
    assert "on the right" in tab.text("#notices") and tab.cursor == pytest.approx(before)


def test_keys_work_after_a_search_a_menu_and_a_typed_number(tab):
    def search():
        tab.page.fill("#search", "front")
        tab.press("Enter")

    def menu():
        tab.page.focus("#atlas")
        tab.page.select_option("#atlas", "Other/Blobs")

    def number():
        tab.page.fill("#y", "0.1")
        tab.press("Enter")

    tab.open("at=0,0.1,0&layer=sub-01/background")
    for action in (search, menu, number, lambda: tab.page.focus("#space")):
        action()
        before = tab.idle().cursor[1]
        tab.press("PageDown")
        assert tab.cursor[1] == pytest.approx(before - 0.2) and tab.page.input_value("#space") == "Box"


@pytest.mark.parametrize("view", ["sections", "flatmap"])
def test_plus_zooms_on_the_cursor(tab, view):
    tab.open(f"view={view}&at=-1.6,-0.9,1.4&outlines=0&layer=sub-01/density,00ff00")
    place, size = tab.find(view, GREEN)
    tab.press("+")
    near, larger = tab.find(view, GREEN, (0, 0, 0.8, 0.8))  # without the inset
    assert near == pytest.approx(place, abs=4) and larger / size == pytest.approx(2, rel=0.1)
