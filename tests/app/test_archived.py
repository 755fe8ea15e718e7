"""Raw sections are moved away after they were stitched. Nothing is lost, and the later steps go on."""

import json
import shutil

import numpy as np
import pytest
import zarr

from bmcr_app.core.errors import DataError
from support import brains
from support.app import bmcr_app, micr, rows_of, stamps_of
from support.results import differences, results_of
from support.steps import run_steps

BRAIN = brains.tiny_brain()[:, 3:9]
STORE = "space-2PE_desc-stitched_2PE.ome.zarr"
TILES = 6
LAYOUTS = {"sections": brains.write_sections, "tiles": brains.write_tiles, "tissuecyte": brains.write_in_place}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    top = tmp_path_factory.mktemp("archived")
    for name, write in LAYOUTS.items():
        run_steps(write(top / name / "bids", BRAIN), top / name / "out")
    return top


def copied(originals, tmp_path, layout):
    top = shutil.copytree(originals / layout, tmp_path / "study")
    return top / "bids", top / "out"


def archive(bids, layout, numbers, pattern="*"):
    """Returns the function that brings them back."""
    if layout == "tissuecyte":
        paths = [bids / f"sourcedata/sub-01/tissuecyte/b-{number:04}" for number in numbers]
    else:
        each = TILES if layout == "tiles" else 1
        chunks = (chunk for number in numbers for chunk in range((number - 1) * each + 1, number * each + 1))
        paths = [path for chunk in chunks for path in bids.glob(f"sub-01/micr/*_chunk-{chunk}_2PE{pattern}")]
    (folder := bids.with_name("archive")).mkdir(exist_ok=True)
    moved = [(path.rename(folder / path.name), path) for path in paths]
    return lambda: [there.rename(path) for there, path in moved]


def drop(bids, number):
    (path := micr(bids / "derivatives/annotations", "sections.tsv")).parent.mkdir(parents=True)
    path.write_text(f"section\texclude\n{number}\tDrop\n")


def pixels(out):
    return zarr.open_array(micr(out, STORE) / "0")[:]


@pytest.mark.parametrize(
    ("layout", "numbers", "pattern"),
    [
        ("sections", [1, 2, 3, 5, 6], "*"),
        ("sections", [2, 4, 6], "*"),
        ("tiles", [1, 2, 4], "*"),
        ("tiles", [1, 6], "*.tif"),
        ("tiles", range(1, 7), "*.tif"),
        ("tissuecyte", [1, 3], "*"),
        ("tissuecyte", range(1, 7), "*"),
    ],
)
def test_nothing_is_redone_when_sections_go_or_come_back(originals, tmp_path, layout, numbers, pattern):
    bids, out = copied(originals, tmp_path, layout)
    before, bring_back = stamps_of(out / "sub-01"), archive(bids, layout, numbers, pattern)
    warnings = " ".join(run_steps(bids, out).warnings)
    assert "Their stitched images are kept" in warnings
    assert not [words for words in ("leaves a gap", "is outdated", "apart") if words in warnings]
    bring_back()
    assert "are kept" not in " ".join(run_steps(bids, out).warnings)
    assert stamps_of(out / "sub-01") == before


def test_the_command_goes_on_when_the_whole_subject_is_gone(originals, tmp_path):
    bids, out = copied(originals, tmp_path, "tiles")
    (config := tmp_path / "config.toml").write_text("[tracer]\nlow_threshold = 2000\nhigh_threshold = 3000")
    run_steps(bids, expected := shutil.copytree(out, tmp_path / "expected"), config)
    shutil.rmtree(bids / "sub-01")
    text = bmcr_app(bids, out, "--config", config).text
    assert "The raw images of section 1–6 are no longer in the dataset" in text
    assert differences(results_of(out), results_of(expected)) == []
    assert differences(results_of(out), results_of(originals / "tiles/out")) != []


def test_later_sections_join_those_that_are_archived(originals, tmp_path):
    bids, out = shutil.copytree(originals / "tiles/bids", tmp_path / "bids"), tmp_path / "out"
    (config := tmp_path / "config.toml").write_text("[shading]\nchannels = []\n[stitching]\ncrop_um = 0")
    arrive = archive(bids, "tiles", [4, 5, 6])
    run_steps(bids, out, config)
    archive(bids, "tiles", [1, 2, 3])
    arrive()
    run_steps(bids, out, config)
    assert np.abs(pixels(out).astype(int) - BRAIN).max() <= 1
    assert sorted({int(row["section"]) for row in rows_of(micr(out, "desc-stitched_tiles.tsv"))}) == [1, 2, 3, 4, 5, 6]


def test_a_setting_that_cannot_reach_archived_sections_is_told(originals, tmp_path):
    bids, out = copied(originals, tmp_path, "tiles")
    archive(bids, "tiles", [2])
    (config := tmp_path / "config.toml").write_text("[shading]\nchannels = []")
    assert "illumination and positions' is outdated" in " ".join(run_steps(bids, out, config).warnings)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"PixelSize": [11, 11, 50]}, "pixel size"),
        ({"PixelSize": [10, 10, 100]}, "spacing"),
        ({"ChannelRoles": ["background", "injection", "tracer"]}, "roles"),
        ("front", "in front"),
        ("table", "tiles.tsv"),
    ],
)
def test_what_would_destroy_an_archived_section_is_refused(originals, tmp_path, change, said):
    bids, out = copied(originals, tmp_path, "sections")
    archive(bids, "sections", [2])
    if change == "front":
        brains.write_tiff(micr(bids, "chunk-0_2PE.ome.tif"), BRAIN[:, 1])
    elif change == "table":
        micr(out, "desc-stitched_tiles.tsv").unlink()
    else:
        micr(bids, "2PE.json").write_text(json.dumps(json.loads(micr(bids, "2PE.json").read_text()) | change))
    before = stamps_of(out / "sub-01")
    with pytest.raises(DataError, match=f"Section 2 would have to be stitched again.*{said}"):
        run_steps(bids, out)
    assert stamps_of(out / "sub-01") == before


@pytest.mark.parametrize(("layout", "number", "archived"), [("sections", 3, []), ("tiles", 1, [1, 4])])
def test_a_section_that_is_dropped_vanishes_and_the_others_keep_their_numbers(
    originals, tmp_path, layout, number, archived
):
    bids, out = copied(originals, tmp_path, layout)
    expected = pixels(out)
    expected[:, number - 1] = 0
    archive(bids, layout, archived)
    drop(bids, number)
    for _ in range(2):
        assert list(run_steps(bids, out).acquisitions[0].slots) == [n for n in range(1, 7) if n != number]
        assert np.array_equal(pixels(out), expected)
        assert not zarr.open_array(micr(out, STORE) / "labels/tracer/0")[:, number - 1].any()
