"""A flat map that is stored on its side, as MBMv3's is, with label that is ten times weaker on the right."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from support import study
from support.app import save_nifti
from support.browser import Tab, is_coloured, serving

GREEN, GREY = "#00ff00", (114, 117, 120)
QUARTER = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
LPS = np.array([-1, -1, 1])
VIEW = "view=flatmap&at=0,0,0&depth=0.55&outlines=0"
CHANNEL = "layer=sub-01/tracer,00ff00"


def turn_file(path):
    image = nib.load(path)
    data, affine = np.asarray(image.dataobj), image.affine
    if "_xfm" in path.name:
        here = nib.affines.apply_affine(affine, np.moveaxis(np.indices(data.shape[:3]), 0, -1))[:, :, :, None]
        there, forward = here + data * LPS, "to-flatmap" in path.name
        moves = there - here @ QUARTER[:3, :3].T if forward else there @ QUARTER[:3, :3].T - here
        data = np.where(data[..., 2:] > 4000, data, moves * LPS).astype(np.float32)
    save_nifti(path, data, affine if "from-flatmap" in path.name else QUARTER @ affine)


@pytest.fixture(scope="module")
def turned(window, out, tmp_path_factory):
    folder = tmp_path_factory.mktemp("turned") / "copy"
    out = shutil.copytree(out.parent, folder, ignore=shutil.ignore_patterns("*BF.*", "*space-2PE*", "xfm")) / "out"
    study.write_json(out / "logs" / "spaces.json", {"Folders": [str(folder / "templates")]})
    left = np.asarray(nib.load(study.micr(out, "01", "hemi-L_space-Box_desc-tracerDensity_flatmap.nii.gz")).dataobj)
    stacks = {("L", "tracerIntensity"): left, ("R", "tracerIntensity"): left[::-1] / 10}
    stacks["R", "coverage"] = np.ones(left.shape) * (np.arange(len(left)) < 45)[:, None, None]  # up to y = 1.5
    for (hemi, desc), values in stacks.items():
        save_nifti(study.micr(out, "01", f"hemi-{hemi}_space-Box_desc-{desc}_flatmap.nii.gz"), values, study.FLAT[1])
    for path in folder.rglob("*hemi-*.nii.gz"):
        turn_file(path)
    with serving(out) as url:
        tab = Tab(window, url)
        yield tab
        assert not tab.errors + tab.problems
        tab.close()


def test_it_is_shown_as_an_upright_one_is_and_moves_the_cursor_alike(tab, turned):
    for page in (tab, turned):
        page.open(f"{VIEW}&layer=sub-02/density,00ff00")
    place, size = tab.find("flatmap", GREEN)
    assert np.ravel(turned.find("flatmap", GREEN)) == pytest.approx(np.r_[place, size], abs=1.5)
    for page in (tab, turned):
        page.click_at(*place + size / 3)
        page.page.focus("#flatmap .marks")
        page.press("ArrowUp", "ArrowUp", "ArrowLeft")
    assert turned.cursor == pytest.approx(tab.cursor, abs=0.02) and tab.cursor.any()


def test_both_sides_share_a_scale_and_what_was_not_imaged_is_grey(turned):
    pixels, box = turned.open(f"{VIEW}&{CHANNEL}").shot("flatmap"), turned.box("flatmap")
    assert is_coloured(pixels, GREEN).any()
    assert turned.find("flatmap", GREEN)[1].max() < 100, "only the left box is bright"
    grey = np.argwhere((np.abs(pixels - GREY) < 3).all(axis=2))
    assert len(grey) > 5000
    turned.click_at(*np.median(grey, axis=0)[::-1] + np.array([box["x"], box["y"]]))
    assert turned.cursor[0] > study.MIDLINE and turned.cursor[1] == pytest.approx(2.05, abs=0.1)


def test_a_link_from_before_maps_were_turned_shows_the_same_cortex(window, turned):
    def from_the_middle(page):
        (place, size), box = page.find("flatmap", GREEN), page.box("flatmap")
        return [np.hypot(*place - (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)), *sorted(size)]

    before = Tab(window, turned.url)
    before.page.route("**/turn.json", lambda route: route.fulfill(json=[[1, 0], [0, 1]]))
    place, box = before.open(f"{VIEW}&{CHANNEL}").find("flatmap", GREEN)[0], before.box("flatmap")
    x, y = (place - (box["x"], box["y"])) / (box["width"], box["height"])
    link = f"{VIEW}&{CHANNEL}&flat={x + 0.01:.4f},{y:.4f},4"
    expected = from_the_middle(before.open(link))
    before.close()
    assert from_the_middle(turned.open(link)) == pytest.approx(expected, abs=4)
    renewed = turned.page.url.partition("#")[2]
    turned.open(VIEW)
    assert "upright=1" in renewed and from_the_middle(turned.open(renewed)) == pytest.approx(expected, abs=4)
