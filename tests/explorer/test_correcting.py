"""Correcting a brain in Chromium, from the mouse to the annotation files and on to the region table."""

import shutil

import numpy as np
import pytest

from support import brains, correctable, study
from support.app import bmcr_app, micr, points_of, rows_of
from support.brains import world
from support.browser import Tab, is_coloured, pixels_of
from support.correctable import DIM_SECTION, TO_TEMPLATE, UPSIDE_DOWN, at, box, regions_of
from support.desk import Desk, annotation, editing, strokes_of

PIXEL_MM3 = brains.PIXEL**2 * brains.SPACING / 1e9
GREEN = "#00ff00"
MORE_MOUNTINGS = [("RIP", 1.25), ("LSA", 1), ("SRA", 3), ("PIR", 2), ("SAL", 1), ("ALI", 1.1)]
PANES = ("brain-pane", "template-pane")


def look(desk, section, more=""):
    return desk.look(at(section, 100, 75), 2.2, more)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    top = tmp_path_factory.mktemp("correctable")
    correctable.write_inputs(top)
    for subject, space in (("01", "Tiny"), ("02", "BF")):
        options = ("--config", top / "config.toml", "--templates-dir", top / "templates", "--output-spaces", space)
        bmcr_app(top / "bids", top / "out", "--participant-label", subject, *options)
    return top


@pytest.fixture
def bids(finished):
    """Without corrections."""
    yield finished / "bids"
    shutil.rmtree(finished / "bids/derivatives/annotations", ignore_errors=True)


@pytest.fixture(scope="module")
def out(finished):
    return finished / "out"


@pytest.fixture(scope="module")
def _shared_desk(browser, finished, out):
    with editing(out, finished / "bids") as server:
        yield Desk(browser, server, permissions=["clipboard-read", "clipboard-write"])


@pytest.fixture
def desk(_shared_desk, bids):
    """One tab for most tests, since opening one costs more than they do."""
    yield _shared_desk.start_over()
    errors, _shared_desk.errors[:] = _shared_desk.errors + _shared_desk.problems, []
    assert not errors


@pytest.mark.parametrize(
    ("orientation", "pixel_ratio"),
    [("ILA", 1.5), *(pytest.param(*one, marks=pytest.mark.exhaustive) for one in MORE_MOUNTINGS)],
)
def test_a_shape_lands_on_the_pixels_that_were_under_it(browser, tmp_path, orientation, pixel_ratio):
    """The corners of a bright box are found on the screen and clicked. The pixels are oblong."""
    bids, out, spacing = tmp_path / "bids", tmp_path / "out", (0.4, 0.02, 0.025)
    bright = study.TRACER["01"]
    correctable.write_bare_sections(bids, out, orientation, bright, spacing)
    slots, rows, columns = np.nonzero(study.inside(bright, *study.lattice(orientation[::-1], spacing)))
    corners = np.array([[columns.min(), rows.min()], [columns.max() + 1, rows.max() + 1]])
    middle = study.lattice(orientation[::-1], spacing)[1] @ [slots[0], rows.mean(), columns.mean(), 1]
    with editing(out, bids) as server:
        desk = Desk(browser, server, device_scale_factor=pixel_ratio, viewport={"width": 1101, "height": 603})
        place = ",".join(map(str, middle[:3]))
        for width_mm, tolerance in ((1.7, 0.2), (7, 0.8)):
            desk.open(f"space=sub-01/2PE&at={place}&width={width_mm}&layer=sub-01/tracer,00ff00,1,0,0.5")
            desk.page.evaluate("document.querySelector('#sections .marks').style.opacity = 0")
            if width_mm > 2:
                desk.press("Control+z", "v")
                desk.drag((500, 300), (490, 290), (460, 280), (460, 280))
            centre, size = desk.find("sections", GREEN, least=127)
            desk.page.click("#tool-add-exclude")
            desk.page.click("#outline")
            desk.drag(*(centre + size * np.array(side) / 2 for side in ((-1, -1), (1, -1), (1, 1), (-1, 1))))
            (stroke,) = strokes_of(bids, "exclude")
            ring = np.array(stroke["geometry"]["coordinates"][0])
            assert stroke["properties"]["section"] == slots[0] + correctable.FIRST_NUMBER
            assert np.array([ring.min(axis=0), ring.max(axis=0)]) == pytest.approx(corners, abs=tolerance)
            desk.page.mouse.move(0, 0)
            assert is_coloured(desk.idle().shot("sections"), GREEN).sum() < 2 * size.sum(), "the shape covers the box"
        assert not desk.errors + desk.problems
        desk.close()


def paint(desk, row):
    return desk.draw(at(2, 120, row), at(2, 150, row))


def rows_painted(bids):
    return [round(np.ravel(stroke["geometry"]["coordinates"])[1]) for stroke in strokes_of(bids)]


def test_undo_and_redo_keep_the_order_and_a_stroke_stays_in_the_section_where_it_began(desk, bids):
    look(desk, 2).press("b")
    for row in (30, 40, 50):
        paint(desk, row)
    desk.click("#edits li:last-child [title^=Remove]")
    assert rows_painted(bids) == [40, 50]
    desk.press("Control+z", "Control+z")
    assert rows_painted(bids) == [30, 40]
    desk.press("Control+y")
    assert rows_painted(bids) == [30, 40, 50] and len(desk.edits) == 3
    for key in ("Escape", "."):
        desk.page.mouse.move(*desk.screen(at(2, 120, 60)))
        desk.page.mouse.down()
        desk.press(key)
        desk.page.mouse.move(*desk.screen(at(2, 150, 60)))
        desk.page.mouse.up()
    desk.idle()
    last = strokes_of(bids)[3:]
    assert [(one["geometry"]["type"], one["properties"]["section"]) for one in last] == [("Point", 2)]
    desk.drag(desk.screen(at(3, 100, 75)), desk.screen(at(3, 100, 95)), button="right")
    paint(desk, 90)
    assert rows_painted(bids)[4:] == [70], "the right button moved the picture, and drew nothing"


def test_a_failed_write_and_a_lost_answer_save_each_stroke_once_also_after_a_reload(desk, bids):
    look(desk, 2).press("b")
    (in_the_way := bids / "derivatives/annotations/sub-01").parent.mkdir(parents=True, exist_ok=True)
    in_the_way.write_text("")
    paint(desk, 30)
    assert "1 change not saved" in desk.text("#unsaved") and desk.text("#saved") == "Not saved"
    in_the_way.unlink()
    desk.wait_for("#saved", "All saved")
    desk.page.route("**/edit/change", lambda route: (route.fetch(), route.abort()))
    for row in (40, 50):
        paint(desk, row)
    assert rows_painted(bids) == [30, 40] and [stage for _, stage in desk.edits] == ["pending", *["not saved"] * 2]
    warnings = []
    desk.page.once("dialog", lambda dialog: (warnings.append(dialog.type), dialog.accept()))
    desk.page.reload()
    desk.page.unroute("**/edit/change")
    desk.wait_for("#edits", "pending").wait_for("#saved", "All saved")
    assert warnings == ["beforeunload"] and rows_painted(bids) == [30, 40, 50]
    desk.errors[:] = [text for text in desk.errors if "Failed to load resource" not in text]


def test_what_was_changed_elsewhere_is_noticed_and_overwritten_only_on_request(desk, bids):
    desk.open("space=sub-02/BF").press("f")
    desk.page.fill("#mounted-slot", "1")
    (path := annotation(bids, "desc-nissl_BFsections.tsv", "02")).parent.mkdir(parents=True)
    path.write_text(by_hand := "section\trotate\tnote\n2\t15\ttorn\n")
    desk.click("#flip")
    assert "Another tab" in desk.text("#unsaved") and path.read_text() == by_hand
    desk.click("#keep-mine")
    assert [rows_of(path)[0][key] for key in ("flip", "note")] == ["yes", "torn"]
    desk.press("Control+z")
    assert desk.edits == [("Nissl section 2 turned by 15°", "pending")]
    desk.errors[:] = [text for text in desk.errors if "409" not in text]


def test_the_token_is_in_no_link_or_picture(desk):
    desk.click("#share")
    link = desk.page.evaluate("navigator.clipboard.readText()")
    with desk.page.expect_download() as saved:
        desk.page.click("#save")
    picture = saved.value.path().read_bytes() + saved.value.suggested_filename.encode()
    assert "space=sub-01/2PE" in link and desk.token not in link + desk.page.url + desk.page.content()
    assert desk.token.encode() not in picture


@pytest.mark.exhaustive
def test_without_the_token_edits_are_only_shown(desk, browser):
    look(desk, 2).press("b")
    guest = Tab(browser, desk.url).open(paint(desk, 30).page.url.partition("#")[2])
    guest.click("#correct")
    assert "open the link" in guest.text("#correct-note") and guest.page.is_disabled("#tool-add-tracer")
    red, _, blue = pixels_of(guest.page.screenshot())[tuple(np.rint(desk.screen(at(2, 135, 30))[::-1]).astype(int))]
    assert blue > red + 60 and not guest.errors
    guest.close()


@pytest.mark.exhaustive
def test_a_stroke_whose_answer_was_lost_is_not_saved_again_by_a_restarted_server(browser, bids, out):
    with editing(out, bids) as server:
        desk = Desk(browser, server)
        look(desk, 2).press("b")
        desk.page.route("**/edit/change", lambda route: (route.fetch(), route.abort()))
        paint(desk, 40)
    desk.page.unroute("**/edit/change")
    paint(desk, 50)
    with editing(out, bids, server.port) as server:
        with desk.page.expect_event("load"):
            desk.page.evaluate("link => { location.href = link }", server.link)
        desk.wait_for("#edits", "pending").wait_for("#saved", "All saved")
        assert desk.page.input_value("#section-number") == "2", "the new link keeps the view"
        assert rows_painted(bids) == [40, 50] and len(desk.edits) == 2
        desk.close()


@pytest.mark.exhaustive
def test_strokes_outlive_a_stopped_server_and_a_closed_tab_and_go_to_no_other_study(browser, bids, out, tmp_path):
    with editing(out, bids) as server:
        desk = Desk(browser, server)
        look(desk, 2).press("b")
        paint(desk, 30)
    for row in (40, 50, 60):
        paint(desk, row)
    desk.press("Control+z")
    assert "2 changes not saved. The server does not answer" in desk.text("#unsaved")
    assert [stage for _, stage in desk.edits] == ["pending", "not saved", "not saved"]
    with desk.page.expect_event("dialog") as leaving:
        desk.page.close(run_before_unload=True)
    assert leaving.value.type == "beforeunload"
    with desk.page.expect_event("close"):
        leaving.value.accept()

    other = tmp_path / "bids", tmp_path / "out"
    correctable.write_bare_sections(*other, "RIP", study.TRACER["01"], (0.4, 0.04, 0.04))
    for own_bids, own_out in (other, (bids, out)):
        with editing(own_out, own_bids, server.port) as server:
            desk.page = desk.context.new_page()
            desk.page.goto(server.link)
            desk.idle().page.close()
    assert rows_painted(bids) == [30, 40, 50] and not strokes_of(other[0])
    desk.close()


@pytest.mark.exhaustive
def test_a_second_tab_is_noticed_and_overwritten_only_on_request(browser, bids, out):
    """The two do not share a profile, so each learns of the other only from the server."""
    path = annotation(bids, "desc-nissl_BFsections.tsv", "02")
    with editing(out, bids) as server:
        first, second = desks = [Desk(browser, server, "sub-02/BF") for _ in range(2)]
        for desk in desks:
            desk.press("f")
            desk.page.fill("#mounted-slot", "1")
        first.click("#turn-right")
        second.click("#flip")
        assert "Another tab" in second.text("#unsaved") and rows_of(path)[0]["rotate"] == "90"
        second.click("#keep-theirs")
        assert second.edits == first.edits == [("Nissl section 2 turned by 90°", "pending")]
        second.press(".")
        second.click("#turn-left")
        first.press(",")
        first.click("#mounted-exclude")
        assert len(rows_of(path)) == len(first.edits) == 3 and "another tab" in first.text("#notices")
        for desk in desks:
            desk.close()


def pane_place(desk, pane, point, low, high):
    """Where a point lies in a pane that shows the whole of a box."""
    shown = desk.page.locator(f"#{pane} canvas").bounding_box()
    scale = min(shown["width"] / (high[0] - low[0]), shown["height"] / (high[2] - low[2]))
    offset = (point - (low + high) / 2)[[0, 2]] * [1, -1]
    return np.array([shown["x"] + shown["width"] / 2, shown["y"] + shown["height"] / 2]) + scale * offset


def add_landmarks(desk, points):
    desk.press("t")
    low, high = at(7, 0, 150), at(7, 200, 0)
    for point in points:
        desk.click_at(*pane_place(desk, "brain-pane", point, low, high))
        desk.click_at(*pane_place(desk, "template-pane", point, low, high))
    desk.press("Escape")


@pytest.mark.exhaustive
def test_landmarks_are_saved_where_they_were_clicked_also_after_zooming(desk, bids):
    look(desk, 7)
    add_landmarks(desk, [at(7, 60, 55)])
    desk.press("t")
    places = [pane_place(desk, pane, at(7, 130, 95), at(7, 0, 150), at(7, 200, 0)) for pane in PANES]
    for place in places:
        desk.page.mouse.move(*place)
        desk.page.mouse.wheel(0, -100)
        desk.drag(place, place + 20, place + 40).click_at(*place + 40)
    path, clicked = annotation(bids, "to-Tiny_landmarks.tsv"), np.array([at(7, 60, 55), at(7, 130, 95)])
    assert points_of(path) == pytest.approx(clicked, abs=0.005)
    in_template = points_of(path, [f"template_{axis}" for axis in "xyz"])
    assert in_template == pytest.approx(clicked + TO_TEMPLATE, abs=0.005)


def test_cells_can_be_seen_after_going_to_the_injection_with_their_tool_in_hand(desk):
    def limit():
        return float(desk.page.locator("#shown input[type=number]").last.input_value())

    look(desk, 1).press("d")
    far_from_the_site = limit()
    desk.page.locator("#brains details").evaluate_all("entries => entries.forEach((entry) => (entry.open = true))")
    desk.click("#brains button[aria-label='Go to the injection of sub-01']")
    assert desk.cursor == pytest.approx(world(brains.SITE), abs=0.03)
    assert "Infected cells" in desk.text("#shown") and "Tracer mask" not in desk.text("#shown")
    assert limit() > 1.5 * far_from_the_site


def test_the_review_visits_the_flagged_section_the_site_the_registration_and_crops(desk, bids):
    desk.press("g")
    stops = {}
    while not desk.page.is_visible("#reject"):
        stops[desk.text("#stop")] = desk.cursor, desk.text("#question"), desk.text("#shown")
        desk.press("n")
    registration = [f"Registration to Tiny, {number} of 3" for number in (1, 2, 3)]
    assert list(stops)[:6] == [f"Section {DIM_SECTION}", "Injection site", *registration, "Dense tracer"]
    cursor, question, _ = stops[f"Section {DIM_SECTION}"]
    assert "dim" in question and cursor[1] == pytest.approx(at(DIM_SECTION, 0, 0)[1])
    assert stops["Injection site"][0] == pytest.approx(world(brains.SITE), abs=0.03)
    assert "Injection site" in stops["Injection site"][2] and "Tracer mask" in stops["Dense tracer"][2]
    assert stops["Dense tracer"][0] == pytest.approx(at(6.5, 130, 95), abs=0.21)
    desk.click("#reject")
    assert not desk.edits, "a rejection needs a note"
    desk.page.keyboard.type("The site is <b>too deep</b>, by 1.5 mm.")
    desk.click("#reject")
    assert desk.edits == [("Rejected: The site is <b>too deep</b>, by 1.5 mm.", "saved")]
    assert " group" in desk.text("#command") and desk.text("#brains mark") == "rejected"
    (path,) = (bids / "derivatives/annotations").rglob("*review.tsv")
    assert rows_of(path)[0]["verdict"] == "reject"


def test_a_mounted_section_is_shown_as_the_run_then_places_it(desk, out):
    def spot():
        """The quarter of the picture in which the stain is darkest, and so is shown brightest."""
        pixels = pixels_of(desk.idle().page.locator("#mounted-section").screenshot())[60:-60, 40:-40, 2]
        rows, columns = np.nonzero(pixels > 0.9 * pixels.max())
        return (rows.mean() < len(pixels) / 2, columns.mean() < pixels.shape[1] / 2)

    def scores():
        return [float(row["score"]) for row in rows_of(micr(out, "desc-nissl_BFsections.tsv", "02"))]

    before = scores()
    desk.open("space=sub-02/BF")
    desk.press("f")
    desk.page.fill("#mounted-slot", str(UPSIDE_DOWN - 1))
    assert spot() == (False, True)
    for button, quarter in (("turn-right", (True, True)), ("flip", (True, False)), ("turn-left", (True, True))):
        desk.click(f"#{button}")
        assert spot() == quarter
    assert desk.edits == [(f"Nissl section {UPSIDE_DOWN} flipped, turned by 180°", "pending")]
    desk.run_the_command()
    assert desk.edits[0][1] == "applied"
    assert before[UPSIDE_DOWN - 1] == min(before) and scores()[UPSIDE_DOWN - 1] > before[UPSIDE_DOWN - 1] + 0.05


def use_every_tool(desk):
    """Each tool works in a section or an area of its own, so that its share of the change is known."""
    look(desk, 2).press("b")
    desk.draw(at(2, 120, 50), at(2, 150, 50))  # 8 pixels wide, in the upper right
    desk.press("l")
    desk.draw(*box(2, 50, 90, 70, 100))  # in the lower left
    look(desk, 4).press("e")
    for corner in box(4, 105, 85, 130, 105):  # half of the bundle, in the lower right
        desk.click_at(*desk.screen(corner))
    desk.press("Enter")
    look(desk, 5).press("x")
    desk.draw(*box(5, 105, 85, 130, 105))
    desk.go_to_section(9).click("#exclude-section")
    look(desk, 7).press("s")
    desk.draw(*box(7, 40, 35, 80, 55))
    desk.press("d")
    desk.click_at(*desk.screen(world(brains.SITE)))
    desk.press("c")
    desk.click_at(*desk.screen(at(7, 60, 82)))  # in the lower left
    desk.press("k", "k")  # the first shows the mask


def test_every_tool_changes_the_region_table_by_what_was_drawn(desk, bids, out):
    """It comes last, because it changes sub-01's results."""
    before, site_before = regions_of(out), correctable.site_of(out)
    use_every_tool(desk)
    add_landmarks(desk, [at(7, 60, 55), at(7, 130, 95)])
    stages = sorted(stage for _, stage in desk.edits)  # once the page has asked again, it lists them file by file
    assert stages == ["pending"] * 11 + ["saved"]
    assert "another tab" not in desk.come_back().text("#notices")
    assert desk.text("#pending").startswith("11 changes pending")
    desk.run_the_command()
    assert desk.text("#pending") == "Nothing is pending."
    desk.click("#reload")
    desk.wait_for("#edits", "applied")
    assert {stage for _, stage in desk.edits} == {"applied", "saved"}
    assert sum("µm off" in words for words, _ in desk.edits) == 2
    look(desk, 2, "layer=sub-01/mask,00ff00").press("h")
    assert desk.find("sections", GREEN, (0.5, 0, 1, 0.5))[0] == pytest.approx(desk.screen(at(2, 135, 50)), abs=2)

    after = regions_of(out)

    def change(area, column):
        return float(after[area][column]) - float(before[area][column])

    tracer = {area: change(area, "tracer_volume_mm3") / PIXEL_MM3 for area in after}
    assert tracer["Upper right"] == pytest.approx(30 * 8 + np.pi * 4**2, rel=0.05)
    assert tracer["Lower left"] == pytest.approx(20 * 10, rel=0.05)
    # Of the bundle's six sections, half of one was erased, and half of another and all of a third were excluded.
    assert tracer["Lower right"] == pytest.approx(-(200 + 200 + 400), rel=0.05)
    assert float(after["Upper right"]["coverage"]) == pytest.approx(11 / 12, abs=0.02)
    assert float(after["Lower right"]["coverage"]) < float(after["Upper right"]["coverage"]) - 0.004
    assert change("Lower left", "cells") == 1
    cells = points_of(micr(out, "space-2PE_desc-injection_cells.tsv"))
    assert np.linalg.norm(cells - world(brains.SITE), axis=1).min() > 0.02
    site = correctable.site_of(out)
    assert np.argwhere(site[6]).min(axis=0).tolist() == [7, 8] and site[6].sum() == 4 * 8
    assert (
        site[5].sum() == pytest.approx(site_before[5].sum(), rel=0.2) and change("Lower left", "injection_overlap") < 0
    )
    (view,) = rows_of(annotation(bids, "desc-checked_views.tsv"))
    assert [view[key] for key in ("section", "row", "column", "height", "width")] == ["7", "0", "0", "150", "200"]
