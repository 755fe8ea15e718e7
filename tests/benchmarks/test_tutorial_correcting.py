"""Follow the tutorial "Correcting a brain" in Chromium. Its pictures are left in benchmark-results/."""

import contextlib
import re

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from support import ROOT
from support.app import bmcr, bmcr_app, micr, rows_of, stamps_of
from support.browser import chromium, pixels_of
from support.desk import Desk, editing
from support.manual import commands

PAGE = ROOT / "docs/tutorials/correcting-a-brain.md"
TABLE = "space-Phantom_atlas-Areas_desc-{}_connectivity.tsv"


def photograph(desk, name):
    """The paths of this run's folder are shown as a reader's would be."""
    desk.page.evaluate("document.querySelector('#notices .passing')?.remove()")
    command = desk.page.locator("#command")
    printed, rewrite = command.text_content(), "(one, text) => { one.textContent = text }"
    command.evaluate(rewrite, re.sub(r"/\S*/practice", "/data/practice", printed))
    (folder := ROOT / "benchmark-results").mkdir(exist_ok=True)
    picture = Image.fromarray(pixels_of(desk.page.screenshot()).astype(np.uint8))
    picture.save(folder / f"correcting-{name}.jpg", quality=66)
    command.evaluate(rewrite, printed)


def column_of(top, kind, column, subject):
    rows = rows_of(micr(top / "practice-results", TABLE.format(kind), subject))
    return {(row["name"], row["hemisphere"]): float(row[column]) for row in rows}


def go_to_stop(desk, title):
    while not desk.text("#stop").startswith(title):
        assert desk.page.is_enabled("#review-next"), f"the review has no stop {title}"
        desk.press("n")


def outline_the_green_patch(desk):
    """The largest patch that is bright in the channel and not in the mask. Returns its area in mm²."""
    red, green, _ = np.moveaxis(desk.shot("sections"), -1, 0)
    missed = ndimage.binary_opening((green > 90) & (red < 100), iterations=2)
    patches, _ = ndimage.label(ndimage.binary_closing(missed, iterations=8))
    rows, columns = np.nonzero(patches == 1 + np.bincount(patches.ravel())[1:].argmax())
    corners = cv2.convexHull(np.column_stack([columns, rows]))[:, 0]
    box, width_mm = desk.box("sections"), float(re.search(r"field=[^,]+,[^,]+,([\d.]+)", desk.page.url)[1])
    desk.press("b", "l")
    desk.drag(*corners + np.array([box["x"], box["y"]]))
    return (red[cv2.fillConvexPoly(np.zeros(red.shape, "u1"), corners, 1) > 0] < 128).sum() * (
        width_mm / box["width"]
    ) ** 2


def click_a_pair(desk, in_brain, in_template):
    for pane, shares in (("brain", in_brain), ("template", in_template)):
        box = desk.page.locator(f"#{pane}-pane canvas").bounding_box()
        desk.click_at(box["x"] + shares[0] * box["width"], box["y"] + shares[1] * box["height"])


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    top = tmp_path_factory.mktemp("tutorial")
    simulate, run, explore = commands(PAGE)[:3]
    with contextlib.chdir(top):
        bmcr(*simulate[1:])
        bmcr_app(*run[1:3], *run[4:], level=run[3])
    assert explore == ["bmcr", "explore", "practice-results", "--edit", "practice"]
    return top


@pytest.fixture(scope="module")
def desk(top):
    with chromium() as browser, editing(top / "practice-results", top / "practice") as server:
        yield (desk := Desk(browser, server, "Phantom"))
        assert not desk.errors + desk.problems


def test_the_tutorial_mends_the_mask_and_accepts_the_brain(top, desk, record):
    before = column_of(top, "tracer", "tracer_volume_mm3", "01")
    desk.click("#correctable >> text=sub-01, two-photon")
    desk.click("#start-review")
    go_to_stop(desk, "Injection site")
    photograph(desk, "site")
    go_to_stop(desk, "Dense tracer")
    section = int(desk.page.input_value("#section-number"))
    assert f"in section {section}." in PAGE.read_text()
    area_mm2 = outline_the_green_patch(desk)
    desk.press("Control+z", "Control+y", "k")
    assert [stage for _, stage in desk.edits] == ["pending", "saved"]
    photograph(desk, "mask")
    store = micr(top / "practice-results", "space-2PE_desc-stitched_2PE.ome.zarr")
    stamps = stamps_of(store)
    desk.run_the_command()
    shards = [path for path, time in stamps_of(store).items() if stamps.get(path) != time and "c" in path.parts[-5:]]
    assert {("labels" in path.parts, int(path.parts[-3]) + 1) for path in shards} == {(True, section)}
    desk.click("#reload")
    desk.wait_for("#edits", "applied")
    after = column_of(top, "tracer", "tracer_volume_mm3", "01")
    region = max(after, key=lambda key: after[key] - before[key])
    gain, drawn = sum(after.values()) - sum(before.values()), area_mm2 * 0.15
    record(region=region, before_mm3=before[region], after_mm3=after[region], gain_mm3=gain, drawn_mm3=drawn)
    assert gain == pytest.approx(drawn, rel=0.25)
    printed = re.search(rf"\| {region[0]} \| {region[1]} \| (\S+) \| (\S+) \|", PAGE.read_text())
    assert np.array(printed.groups(), float) == pytest.approx([before[region], after[region]], rel=0.05)

    desk.click("#start-review")
    go_to_stop(desk, "Accept or reject")
    desk.page.fill("#verdict-note", "Filled the core of one dense terminal field.")
    desk.click("#accept")
    assert desk.edits[-1] == ("Accepted: Filled the core of one dense terminal field.", "saved")


def test_a_landmark_and_a_flipped_section_change_the_region_tables(top, desk, record):
    """Both are wrong on purpose, since the simulated brains need neither."""
    volumes, cells = column_of(top, "tracer", "tracer_volume_mm3", "01"), column_of(top, "retrograde", "cells", "02")
    desk.open("space=sub-01/2PE").press("t")
    click_a_pair(desk, (0.38, 0.33), (0.35, 0.33))
    photograph(desk, "landmarks")
    desk.press("Escape")
    desk.run_the_command()
    moved = column_of(top, "tracer", "tracer_volume_mm3", "01")
    assert sum(abs(moved[key] - volumes[key]) for key in volumes) > 0.02 * sum(volumes.values())
    assert any(words.endswith(" off") for words, _ in desk.edits)

    plotted = rows_of(micr(top / "practice-results", "space-Phantom_desc-retrograde_cells.tsv", "02"))
    section, lead = most_lopsided(plotted)
    desk.open("space=sub-02/BF").press("f")
    desk.page.fill("#mounted-slot", str(section - 1))
    desk.click("#flip")
    photograph(desk, "mounted")
    desk.run_the_command()
    flipped = column_of(top, "retrograde", "cells", "02")
    to_the_right = sum(flipped[key] - cells[key] for key in cells if key[1] == "R")
    record(section=section, more_on_the_left=lead, moved_to_the_right=to_the_right)
    assert to_the_right == pytest.approx(lead, rel=0.25)


def most_lopsided(cells):
    """A section, and how many more of its cells lie on the left than on the right."""
    leads = dict.fromkeys((int(cell["section"]) for cell in cells), 0)
    for cell in cells:
        leads[int(cell["section"])] += 1 if float(cell["x"]) < 0 else -1
    return max(leads.items(), key=lambda item: abs(item[1]))
