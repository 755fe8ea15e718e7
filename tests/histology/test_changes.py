"""Mounted sections after a change, and after their images were moved to an archive."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

from bmcr_app.core.errors import MissingInputError
from bmcr_app.io.images import nifti
from bmcr_app.simulate.histology import Cutting
from bmcr_app.workflows.histology.workflow import init_histology_wf
from support import mounted
from support.app import bmcr_app, micr, rows_of, stamps_of
from support.mounted import annotate, import_folder, run_histology
from support.results import results_of
from support.versions import FITTED, check_versions

CUTTING = Cutting(0.05, 0.1)
NUMBERS = (1, 2, 3, 4)
CONFIG = "[histology]\npixels_across = 48\nsmoothing_rounds = 1\n"


def draw(path, number, spot=(24, 30)):
    """An oval with a dark spot, a little larger and elsewhere on each slide."""
    rows, columns = np.indices((56 + number, 72))
    image = np.full((*rows.shape, 3), (238, 236, 234), np.uint8)
    image[np.hypot(rows - 27 - number, (columns - 36) / 1.3) < 17 + number / 2] = (140, 140, 200)
    image[np.hypot(rows - spot[0] - number, columns - spot[1]) < 6] = (70, 70, 160)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


def import_series(root, stain="nissl", numbers=NUMBERS, spot=(24, 30)):
    shutil.rmtree(root / stain, ignore_errors=True)
    for number in numbers:
        draw(root / stain / f"{number}.png", number, spot)
    import_folder(root / "bids", root / stain, CUTTING, "--overwrite", stain=stain)


def restate(root, **keys):
    sidecar = micr(root / "bids", "stain-nissl_BF.json")
    sidecar.write_text(json.dumps({**json.loads(sidecar.read_text()), **keys}))


def archive(root, numbers, entities="stain-nissl"):
    (root / "archive").mkdir(exist_ok=True)
    for number in numbers:
        shutil.move(micr(root / "bids", f"{entities}_chunk-{number:04}_BF.ome.tif"), root / "archive")


def bring_back(root):
    for path in (root / "archive").iterdir():
        shutil.move(path, root / "bids/sub-01/micr")


def run(root, out="out", config=CONFIG, seed=None):
    return run_histology(root / "bids", root / out, config=config, seed=seed)


def times_of(root):
    return stamps_of(root / "out/sub-01/micr")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    import_series(root)
    import_series(root, "backlit", NUMBERS[:2])
    run(root)
    return root


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


def test_results_change_only_with_a_version(finished):
    _, histology = mounted.plan_histology(finished / "bids", finished / "out", config=CONFIG)
    check_versions("two_stains", init_histology_wf(histology), FITTED)


def edit_a_mask(root):
    ending = "stain-nissl_desc-unaligned_mask.nii.gz"
    mask = nifti.read_mask(micr(root / "out", ending))
    mask.data[:, 36:, 1] = False
    nifti.write_volume(annotate(root / "bids", ending, ""), mask)


def repair_an_image(root):
    draw(
        annotate(root / "bids", "BFsections.tsv", "section\timage\n2\tmended.png\n").with_name("mended.png"),
        2,
        (30, 44),
    )


CHANGES = {
    "images": lambda root: import_series(root, spot=(30, 44)),
    "fewer images": lambda root: import_series(root, numbers=NUMBERS[1:]),
    "pixel size": lambda root: restate(root, PixelSize=[40, 40, 100], OverruleHeaders=True),
    "spacing": lambda root: restate(root, PixelSize=[50, 50, 150]),
    "orientation": lambda root: restate(root, AnatomicalOrientation="LIP"),
    "hemisphere": lambda root: restate(root, Hemisphere="L"),
    "flip": lambda root: annotate(root / "bids", "BFsections.tsv", "section\tflip\n2\tyes\n"),
    "position": lambda root: annotate(root / "bids", "BFsections.tsv", "section\tposition\n4\t6\n"),
    "substitute": lambda root: annotate(root / "bids", "BFsections.tsv", "section\tsubstitute\n2\t3\n"),
    "repaired image": repair_an_image,
    "mask": edit_a_mask,
    "stiffness": CONFIG + "stiffness = 0.05\n",
    "store's pixels": CONFIG + "[full_resolution]\npixel_um = 80\n",
}
LIKE_ANOTHER = ("fewer images", "spacing", "hemisphere", "position", "substitute", "stiffness")
CASES = [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in LIKE_ANOTHER)) for name in CHANGES]


@pytest.mark.parametrize("name", CASES)
def test_after_a_change_a_rerun_gives_what_a_first_run_would(root, name):
    """The first run takes its steps in a random valid order, so that a missing edge shows too."""
    before, change = results_of(root / "out"), CHANGES[name]
    config = change if isinstance(change, str) else CONFIG
    if callable(change):
        change(root)
    again, first = run(root, config=config), run(root, "first", config, seed=list(CHANGES).index(name))
    assert results_of(root / "out") == results_of(root / "first") != before
    assert first.warnings in again.warnings


def test_excluding_a_blank_section_ends_its_warning(root):
    table = annotate(root / "bids", "BFsections.tsv", "section\timage\n2\tblank.png\n")
    Image.new("RGB", (72, 58), (238, 236, 234)).save(table.with_name("blank.png"))
    assert "No tissue was found on the nissl section(s) 2" in run(root).warnings
    table.write_text("section\timage\texclude\n2\tblank.png\tyes\n")
    assert "No tissue" not in run(root).warnings


@pytest.mark.parametrize("numbers", [(1, 2, 4), NUMBERS])
def test_archived_sections_keep_their_results_and_nothing_is_redone_when_they_return(root, numbers):
    before = times_of(root)
    archive(root, numbers)
    for _ in range(2):
        warnings = run(root).warnings
        assert "nissl section(s) 1" in warnings and "taken as archived" in warnings and "outdated" not in warnings
    bring_back(root)
    assert "archived" not in run(root).warnings
    assert times_of(root) == before


def test_a_subject_with_nothing_but_archived_sections_still_gets_its_page(root):
    before = times_of(root)
    archive(root, NUMBERS)
    archive(root, NUMBERS[:2], "acq-backlit")
    bmcr_app(root / "bids", root / "out", "--config", root / "config.toml")
    assert "4 of 4 aligned" in (root / "out/sub-01.html").read_text()
    assert times_of(root) == before


def test_archived_sections_can_still_be_corrected_and_their_store_is_kept_whole(root):
    store = micr(root / "out", "space-BF_desc-nisslSections_BF.ome.zarr")
    before = stamps_of(store)
    CHANGES["position"](root)
    run(root, "first")
    archive(root, (1, 2, 4))
    assert "'Aligning the Nissl sections at full resolution' is outdated" in run(root).warnings
    assert stamps_of(store) == before
    volumes = [{k: v for k, v in results_of(root / out).items() if "Sections_" not in k} for out in ("out", "first")]
    assert volumes[0] == volumes[1]
    bring_back(root)
    run(root)
    assert results_of(root / "out") == results_of(root / "first")


def test_archived_sections_follow_a_new_spacing_but_cannot_take_a_new_pixel_size(root):
    archive(root, (1, 2, 4))
    CHANGES["spacing"](root)
    depths = [where.depth_mm for where in run(root).placement("nissl").maps.values()]
    np.testing.assert_allclose(depths, 0.15 * np.array(NUMBERS))
    before = times_of(root)
    CHANGES["pixel size"](root)
    with pytest.raises(MissingInputError, match=r"section\(s\) 1.* Bring them back"):
        run(root)
    assert times_of(root) == before


def test_archived_sections_are_dropped_as_the_warning_says(root):
    archive(root, (4,))
    named = mounted.plan_histology(root / "bids", root / "out")[1].notes[0].partition("delete ")[2].split()[0]
    (root / "out" / named).unlink()
    assert "archived" not in run(root).warnings
    assert [row["section"] for row in rows_of(micr(root / "out", "desc-nissl_BFsections.tsv"))] == ["1", "2", "3"]
