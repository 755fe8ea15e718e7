"""Labelled cells, the edge of a site, restoring, repeating and discarding, in Chromium."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from support import brains, correctable
from support.app import bmcr_app, micr, points_of, rows_of
from support.brains import world
from support.correctable import at, box, regions_of, site_of
from support.desk import Desk, editing, strokes_of

pytestmark = pytest.mark.exhaustive

LABELLED = np.array([(5, 50, 130), (5, 60, 150), (5, 100, 70), (7, 50, 130)])
"""Three in the upper right and one in the lower left, as (section index, row, column)."""
VOXEL_MM3 = 0.05**3


def processed(top, channels, roles):
    """`channels` are chosen from the tiny brain's three and one of labelled cells."""
    brain, cells = brains.tiny_brain(), np.zeros(brains.SHAPE)
    cells[tuple(LABELLED.T)] = 15000
    labelled = brains.tiny_brain(tracer=False)[2] + ndimage.gaussian_filter(cells, (0, 0.7, 0.7)).astype(np.uint16)
    correctable.write_template(top / "templates", brain)
    brains.write_sections(top / "bids", np.stack([*brain, labelled])[channels], ChannelRoles=roles)
    (top / "config.toml").write_text(correctable.CONFIG)
    bmcr_app(top / "bids", top / "out", "--config", top / "config.toml", "--templates-dir", top / "templates")
    return SimpleNamespace(bids=top / "bids", out=top / "out")


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    return processed(
        tmp_path_factory.mktemp("traced"), [0, 1, 2, 3], ["background", "tracer", "injection", "cells:Fos"]
    )


@pytest.fixture
def desk(browser, traced):
    with editing(traced.out, traced.bids) as server:
        yield (opened := Desk(browser, server))
        assert not opened.errors + opened.problems
        opened.close()


def look(desk, section):
    return desk.look(at(section, 100, 75), 2.2)


def counts_of(out):
    (path,) = out.glob("sub-01/micr/*atlas-Areas_desc-labelled_counts.tsv")
    return {row["name"]: int(row["cells"]) for row in rows_of(path) if int(row["cells"])}


def move_a_cell(desk, out):
    """One is deleted in the upper right, and one is added in the lower right."""
    assert counts_of(out) == {"Upper right": 3, "Lower left": 1}
    for cell in (0, 1, 1):  # the last click brings that cell back
        desk.click_at(*desk.screen(world(LABELLED[cell])))
    desk.press("c")
    desk.click_at(*desk.screen(added := world([5, 110, 140])))
    desk.run_the_command()
    assert counts_of(out) == {"Upper right": 2, "Lower left": 1, "Lower right": 1}
    (path,) = out.glob("sub-01/micr/*space-2PE_desc-labelled_cells.tsv")
    expected = np.array([*world(LABELLED[1:]), added])
    assert np.linalg.norm(points_of(path)[:, None] - expected, axis=-1).min(axis=0).max() < 0.006


def test_labelled_cells_are_added_and_deleted_and_the_infected_ones_stay(desk, traced):
    infected = points_of(path := micr(traced.out, "space-2PE_desc-injection_cells.tsv"))
    look(desk, 6).press("d")
    assert desk.page.locator("#channel option").all_inner_texts() == ["Infected cells", "Labelled cells, Fos"]
    desk.page.select_option("#channel", label="Labelled cells, Fos")
    move_a_cell(desk.idle(), traced.out)
    assert desk.edits == [("Cell deleted (Fos)", "applied"), ("Cell added (Fos)", "applied")]
    assert np.array_equal(points_of(path), infected)


def test_in_a_brain_with_only_labelled_cells_the_tools_correct_those(browser, tmp_path):
    study = processed(tmp_path, [0, 3], ["background", "cells"])
    with editing(study.out, study.bids) as server:
        desk = Desk(browser, server)
        look(desk, 6).press("d")
        move_a_cell(desk, study.out)
        assert not desk.errors + desk.problems
        desk.close()


def outline(desk, tool, section, sides, through=None):
    look(desk, section).click(f"#tool-{tool}")
    desk.click("#outline")
    if through:
        desk.page.fill("#through", str(through))
        desk.press("Enter")
    desk.draw(*box(section, *sides))


def test_a_site_is_widened_and_trimmed_in_a_run_of_sections(desk, traced):
    before, expected = regions_of(traced.out), site_of(traced.out)
    trimmed = expected[6, :10].sum()
    assert trimmed and not expected[5:8, 9:13, 20:24].any()
    outline(desk, "add-site", 8, (100, 45, 120, 65), through=6)  # in the upper right
    outline(desk, "erase-site", 7, (20, 10, 95, 50))
    assert [words for words, _ in desk.edits[-2:]] == ["Site drawn, sections 6 to 8", "Site erased, section 7"]
    command = desk.page.locator("#command")
    assert "--config" in command.inner_text() and command.evaluate("box => box.scrollHeight <= box.clientHeight")
    desk.run_the_command()
    expected[5:8, 9:13, 20:24], expected[6, 2:10, 4:19] = True, False
    assert np.array_equal(site_of(traced.out), expected)
    sites = rows_of(micr(traced.out, "space-2PE_desc-injection_sites.tsv"))
    assert sum(float(site["volume_mm3"]) for site in sites) == pytest.approx(expected.sum() * VOXEL_MM3, rel=1e-4)
    old, new = (float(table["Upper right"]["injection_overlap"]) for table in (before, regions_of(traced.out)))
    assert old == 0 and new == pytest.approx(3 * 4 * 4 / expected.sum(), rel=0.01)


def test_part_of_an_excluded_run_of_sections_is_restored(desk, traced):
    before = float(regions_of(traced.out)["Lower right"]["tracer_volume_mm3"])
    outline(desk, "add-exclude", 4, (106, 86, 154, 104), through=6)  # all of the bundle, which is 40 × 10 pixels
    outline(desk, "erase-exclude", 5, (100, 80, 130, 110), through=6)  # its left half
    desk.run_the_command()
    lost = before - float(regions_of(traced.out)["Lower right"]["tracer_volume_mm3"])
    assert lost / (brains.PIXEL**2 * brains.SPACING / 1e9) == pytest.approx(400 + 200 + 200, rel=0.05)


def test_a_change_that_cannot_be_saved_is_discarded_on_request_and_the_next_is_saved(desk, traced):
    def refuse_the_tracer(route):
        route.abort() if '"tracer"' in route.request.post_data else route.continue_()

    desk.page.route("**/edit/change", refuse_the_tracer)
    look(desk, 2).press("b")
    desk.draw(at(2, 120, 50), at(2, 150, 50)).click("#exclude-section")
    questions = []
    desk.page.once("dialog", lambda dialog: (questions.append(dialog.message), dialog.dismiss()))
    desk.click("#discard")
    assert "Tracer added, section 2" in questions[0] and "2 changes not saved" in desk.text("#unsaved")
    desk.page.once("dialog", lambda dialog: dialog.accept())
    desk.click("#discard")
    desk.wait_for("#saved", "All saved").page.unroute("**/edit/change")
    assert desk.edits[-1] == ("Section 2 excluded", "pending") and not desk.page.is_visible("#unsaved")
    desk.press("Control+z")
    assert desk.page.is_disabled("#undo"), "what was discarded cannot be undone"
    desk.page.reload()
    assert desk.idle().text("#saved") == "All saved" and not strokes_of(traced.bids)
    desk.errors[:] = [text for text in desk.errors if "Failed to load resource" not in text]
