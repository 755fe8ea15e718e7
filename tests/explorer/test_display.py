"""What the Explorer's brightness and colours stand for, on the screen and in a saved picture."""

import re
from contextlib import contextmanager

import numpy as np
import pytest

from support.browser import Tab, is_coloured, pixels_of
from support.fuller_study import CELL_BODY, SITE_GLOW, STAIN, WEAKER

GREEN, GREY, CURSOR = "#00ff00", (114, 117, 120), (255, 176, 32)
WHOLE = "field=0,0,10&outlines=0"
FLAT = "view=flatmap&at=0,0,0&depth=0.55&outlines=0"


@pytest.fixture(scope="module")
def out_to_serve(fuller_out):
    return fuller_out


def colours_at(pixels, *points):
    """In a section that is centred on the origin, and 10 mm wide."""
    scale = pixels.shape[1] / 10
    return np.array(
        [pixels[round(len(pixels) / 2 - z * scale), round(pixels.shape[1] / 2 + x * scale)] for x, z in points]
    )


def count(pixels, colour, within=3):
    return (np.abs(pixels - colour) < within).all(axis=2).sum()


def typed(tab, limit, layer):
    return tab.page.get_by_label(f"{limit} value of {layer}")


@pytest.mark.parametrize(
    ("layer", "name", "brightest"),
    [
        ("retrograde-DY", "Retrograde cells, DY cells/mm³", 400),
        ("streamlines", "Streamline density per mm²", 6),
        ("tracer", "Tracer channel normalised intensity", 0.8),
    ],
)
def test_both_hemispheres_have_the_one_scale_that_the_panel_gives(tab, layer, name, brightest):
    pixels = tab.open(f"{FLAT}&layer=sub-01/{layer},00ff00").shot("flatmap")
    weak = np.array([0x27, 0x30, 0x3C]) * (1 - WEAKER) + np.array([0, 255 * WEAKER, 0])  # over the cortex's colour
    assert count(pixels, (0, 255, 0)) > 1000 and count(pixels, weak) > 1000
    assert " ".join(tab.text("#shown .name").split()) == f"sub-01 {name}"
    assert float(typed(tab, "Max", "sub-01").input_value()) == brightest


def test_one_excluded_section_is_grey_though_it_leaves_no_pixel_wholly_unexamined(tab):
    pixels, box = tab.open(f"{FLAT}&layer=sub-03/density-GFP").shot("flatmap"), tab.box("flatmap")
    grey = np.argwhere((np.abs(pixels - GREY) < 3).all(axis=2))
    assert len(grey) > 1000 and "Grey: not examined" in [word[0] for word in tab.words("flatmap")]
    tab.click_at(*np.median(grey, axis=0)[::-1] + np.array([box["x"], box["y"]]))
    assert tab.cursor[1] == pytest.approx(-1.1, abs=0.05) and "sub-03: 30% examined" in tab.text("#pointer")


def test_max_reaches_the_cell_bodies_of_the_injection_channel_and_can_be_typed(tab):
    def greens():
        return colours_at(tab.idle().shot("sections"), (-1.4, 1.5), (-1.7, 1.3))[:, 1]

    layer, values = "sub-03 Injection channel", np.array([SITE_GLOW, CELL_BODY])
    tab.open(f"at=4,-0.9,0&{WHOLE}&layer=sub-03/injection-GFP,00ff00")
    tab.page.get_by_label(f"Max of {layer}").fill("100")
    assert greens() == pytest.approx(255 * values / 65535, abs=2)
    for limit, text in (("Max", "55000"), ("Min", ""), ("Min", "15000")):
        typed(tab, limit, layer).fill(text)
        tab.page.keyboard.press("Enter")
    assert greens() == pytest.approx(255 * (values - 15000) / 40000, abs=2)
    assert "sub-03/injection-GFP,00ff00,1,15,55" in tab.page.url


def test_only_what_has_values_in_the_view_has_limits(tab):
    def limited():
        return tab.page.locator("#shown li").evaluate_all("rows => rows.map(row => /Max/.test(row.innerText))")

    tab.open("at=4,-0.9,0&layer=sub-03/mask-GFP,00ff00&layer=sub-01/site,0000ff&layer=sub-01/retrograde-DY,ff0000")
    assert limited() == [False, False, False] and is_coloured(tab.shot("sections"), GREEN).any()
    tab.press("2")
    assert limited() == [True, False, True], "on the flatmap, a tracer mask and cells are densities"


def test_a_stain_that_is_ticked_over_other_anatomy_shows_its_own_colours(tab):
    tab.open(f"at=4,0.9,0&{WHOLE}")
    tab.click("summary:has-text('sub-03')")
    tab.click("[value='sub-03/nissl']")
    stain = 0.255 * np.array(list(STAIN.values())).T
    assert colours_at(tab.shot("sections"), (2, -1), (-0.5, -1)) == pytest.approx(stain, abs=2)
    tab.page.get_by_label("Opacity of sub-03 Nissl").fill("50")
    background = 0.6 * 0.255 * 300
    assert colours_at(tab.idle().shot("sections"), (2, -1))[0] == pytest.approx((stain[0] + background) / 2, abs=2)


def test_a_picture_is_of_the_new_plane_even_while_the_screen_still_has_the_old(tab):
    held = []
    tab.open(f"at=-1.6,1.9,1.4&{WHOLE}&layer=sub-02/tracer,00ff00,1,0,0.5")
    tab.page.route("**/*.ome.zarr/**", lambda route: held.append(route))
    tab.page.fill("#y", "-0.7")
    with tab.page.expect_download() as saved, tab.page.expect_request("**/*.ome.zarr/**"):
        tab.page.click("#save")
        tab.page.wait_for_function("document.querySelector('#sections .marks').texts.flat().includes('Loading…')")
        tab.page.unroute("**/*.ome.zarr/**")  # which lets the requests go on
    assert is_coloured(pixels_of(saved.value.path()), GREEN).sum() > 2000 and "y = −0.700 mm" in tab.saved_words


def test_a_picture_has_the_chosen_size_a_full_legend_and_no_cursor(tab):
    layers = "layer=sub-01/background,ffffff,0.6,0.1,2&layer=sub-01/density,00ff00&layer=sub-01/retrograde-DY,0000ff"
    tab.open(f"at=-1.6,-0.9,1.4&field=0,0,10&{layers}").page.select_option("#picture-width", "1000")
    pixels = tab.save()
    assert pixels.shape[1] == 1000 and count(tab.shot("sections"), CURSOR) and not count(pixels, CURSOR, 12)
    assert is_coloured(pixels[:600], GREEN).any(axis=0).sum() == pytest.approx(80, abs=12), "0.8 mm of 10"
    legend = ["Background channel: 100 to 2000 (grey values); opacity 60%", "density: 0 to 0.25 (labelled fraction)"]
    assert all(text in tab.saved_words for text in [*legend, "▲ supragranular", "atlas Areas", "Space: Box"])
    tab.press("2")
    assert count(tab.shot("flatmap"), CURSOR) and not count(tab.save(), CURSOR, 12)
    assert "cells, DY: 0 to 400 (cells/mm³)" in tab.saved_words and "Background" not in tab.saved_words
    tab.page.select_option("#picture-width", "0")


@pytest.mark.exhaustive
def test_a_picture_of_the_3d_view_has_the_chosen_size_and_no_cursor(tab):
    tab.open("view=3d&at=-1.6,-0.9,1.4&layer=sub-01/density,00ff00").page.select_option("#picture-width", "2000")
    before, pixels = tab.shot("volumes"), tab.save()
    planes = [one[: round(0.35 * one.shape[1])] for one in (before, pixels)]
    assert [(one[..., 0] > one[..., 2] + 60).any() for one in planes] == [True, False], "the crosshair is orange"
    widths = [is_coloured(one, GREEN).any(axis=0).mean() for one in planes]
    assert pixels.shape[1] == 2000 and widths[1] == pytest.approx(widths[0], rel=0.15)
    inner = np.s_[3:-3, 3:-3]  # within the frame that shows the focus
    assert np.array_equal(tab.idle().shot("volumes")[inner], before[inner])
    tab.page.select_option("#picture-width", "0")


@contextmanager
def failing(tab, pattern):
    """Those requests fail meanwhile. Afterwards the notices are dismissed."""
    tab.page.route(pattern, lambda route: route.fulfill(status=500, body="The disk is gone."))
    yield
    tab.idle().page.unroute(pattern)
    tab.page.eval_on_selector_all("#notices button", "buttons => buttons.forEach(button => button.click())")


def test_a_failed_read_is_called_that_and_no_picture_is_saved_until_it_succeeds(window, url):
    tab, downloads = Tab(window, url).open("at=-1.4,-0.9,1.4&outlines=0&layer="), []
    tab.page.on("download", lambda download: downloads.append(download))
    with failing(tab, re.compile(r"\.bin$")):
        tab.click("#ask")
        assert "Could not be read: sub-01, " in tab.text("#reach") and "No " not in tab.text("#reach")
    for view, layer, pattern in (("sections", "tracer", r"\.ome\.zarr"), ("flatmap", "density", r"\.bin$")):
        with failing(tab, re.compile(pattern)):
            tab.open(f"view={view}&at=-1.4,-0.9,1.4&outlines=0&layer=sub-01/{layer},00ff00").click("#save")
            refusal = r"not saved\. sub-01 Tracer \w+ could not be read\. .*The disk is gone"
            assert any(re.search(refusal, text) for text in tab.problems) and not downloads
            pixels = tab.shot(view)
            assert (pixels[..., 0] > pixels[..., 1] + 30).mean() > 0.01, "it is hatched in red"
    assert is_coloured(tab.save(), GREEN).sum() > 1000
    tab.close()
