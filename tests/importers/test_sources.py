"""Sections as labs keep them: folders, stacks, globs, channels and colours."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from bmcr_app.importers.contact_sheet import PANEL
from bmcr_app.importers.tile_overview import tile_overview
from bmcr_app.io.tiles.stack import inspect_series
from bmcr_app.io.tiles.tissuecyte import read_tissuecyte
from support import brains
from support import image_files as files
from support.app import bmcr, micr

PIXELS = np.random.default_rng(0).integers(0, 4000, (6, 2, 20, 30), np.uint16)
EIGHT_BIT = (PIXELS // 16).astype(np.uint8)
SIZES = ("--pixel-size", 2, 2, "--spacing", 50)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(folder, *words, sizes=SIZES, check=True):
    start = ("import", "sections", folder / "bids", "--subject", "01", "--orientation", "RIP")
    return bmcr(*start, *sizes, *words, check=check)


def refusal(folder, *words, **options):
    outcome = run(folder, *words, check=False, **options)
    assert outcome.status in (64, 65, 66) and not (folder / "bids").exists(), outcome.text
    return outcome.text


def imported(folder):
    paths = sorted(folder.glob("bids/sub-01/micr/*.tif"))
    return {int(path.name.split("chunk-")[1].split("_")[0]): tifffile.imread(path) for path in paths}


def sidecar(folder, ending="2PE.json"):
    return json.loads(micr(folder / "bids", ending).read_text())


def write_planes(folder, name, pixels=PIXELS):
    for z, c in np.ndindex(pixels.shape[:2]):
        (path := folder / name(z, c)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, pixels[z, c])


def _stacks(folder, pixels):
    for channel in range(2):
        (folder / str(channel)).mkdir()
        tifffile.imwrite(folder / f"{channel}/stack.tif", pixels[:, channel], imagej=True, metadata={"axes": "ZYX"})
    return "0", "1/stack.tif"


def _stack_and_folder(folder, pixels):
    write_planes(folder, lambda z, c: f"planes{c}/s{z + 40}.tif", pixels)
    return _stacks(folder, pixels)[0], "planes1"


def _hyperstack_parts(folder, pixels):
    for number, start in enumerate(range(0, len(pixels), 2)):
        files.write_ome(folder / f"part{number + 9}.ome.tif", pixels[start : start + 2])
    return "part*:1", "part*:2"


def _planes(name, *sources):
    return lambda folder, pixels: write_planes(folder, name, pixels) or sources


def _one_file(write, name):
    return lambda folder, pixels: write(folder / name, pixels) and (f"{name}:1", f"{name}:2")


def _dataset(*sources):
    return lambda folder, pixels: (
        files.write_ome_dataset(folder / "d", pixels, "b_Ch{1}_{0}.ome.tif".format) and sources
    )


LAYOUTS = {
    "stacks": _stacks,
    "a stack and a folder": _stack_and_folder,
    "parts of a hyperstack": _hyperstack_parts,
    "one folder": _planes("a [1]/b_Ch{1}_{0:03}.tif".format, "a [1]/*_Ch0_*", "a [1]/*_Ch1_*"),
    "cellfinder": _planes(lambda z, c: f"ch{c}/ch{c}{z + 8:04}.tif", "ch0", "ch1"),
    "a folder a section": _planes(lambda z, c: f"s{z + 7}/{'rg'[c]}.tif", "s*/r.tif", "s*/g.tif"),
    "OME-TIFF": _one_file(files.write_ome, "a.ome.tif"),
    "Imaris": _one_file(files.write_imaris, "a.ims"),
    "CZI": _one_file(lambda path, pixels: files.write_czi(path, files.czi_blocks(pixels)), "a.czi"),
    "bioformats2raw": _one_file(lambda path, pixels: files.write_ome_zarr(path, [pixels]), "a.zarr"),
    "a dataset by channel": _dataset("d:1", "d:2"),
    "a dataset by glob": _dataset("d/*Ch0*", "d/*Ch1*"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_sections(tmp_path, layout):
    background, tracer = LAYOUTS[layout](tmp_path, PIXELS)
    run(tmp_path, "--background", background, "--tracer", tracer)
    sections = imported(tmp_path)
    assert np.array_equal(list(sections.values()), PIXELS)
    assert set(np.diff(list(sections))) == {1}


@settings(max_examples=10)
@given(
    st.integers(0, 995), st.sampled_from([1, 5]), st.integers(1, 4), st.sampled_from(["{}/ch{}{:04}", "{}/b2_c{}_z{}"])
)
def test_a_file_that_one_channel_lacks_shifts_nothing(tmp_path_factory, first, step, lost, form):
    folder = tmp_path_factory.mktemp("pairs")
    write_planes(folder, name := lambda z, c: form.format(c, c, first + step * z) + ".tif")
    (folder / name(lost, 1)).unlink()
    run(folder, "--background", folder / "0", "--tracer", folder / "1")
    sections = imported(folder)
    assert [number - min(sections) for number in sections] == [z for z in range(6) if z != lost]
    assert np.array_equal(list(sections.values()), np.delete(PIXELS, lost, axis=0))


@pytest.mark.parametrize(
    ("form", "glob"),
    [("b_Ch{1}_{0:03}", "*Ch0_*"), ("ch{1}{0:04}", "*ch0*"), ("Z{0}_C{1}", "*C0.*"), ("img_{0}_{1}", "*_0.*")],
)
def test_channels_in_one_folder_are_refused_with_their_globs(tmp_path, form, glob):
    write_planes(tmp_path / "scan", f"{form}.tif".format, np.concatenate([PIXELS, PIXELS]))
    assert f"'scan/{glob}'" in refusal(tmp_path, "--background", "scan", "--tracer", "scan")


def test_sources_that_cannot_be_paired_or_picked_are_refused(tmp_path):
    files.write_ome(tmp_path / "both.ome.tif", PIXELS)
    files.write_ome(tmp_path / "short.ome.tif", PIXELS[:5, :1])
    write_planes(tmp_path, lambda z, c: f"{c}/s{z + c}.tif")
    (tmp_path / "nikon").mkdir()
    (tmp_path / "nikon/a.nd2").touch()
    for words, said in {
        "both.ome.tif": "both.ome.tif:1 and",
        "both.ome.tif:3": "has 2, counted from 1",
        "both.ome.tif:0": "counted from 1",
        "both.ome.tif:green": "is not RGB",
        "both.ome.tif:1 --tracer short.ome.tif": "cannot be paired",
        "0 --tracer 1": "cannot be paired",
        "0 --tracer 0/s[1-3].tif": "some of their images in common",
        "0 --tracer 0 --tracer 1": "given twice, as 0 and as 1",
        "0/x*": "matches no",
        "nikon": "bioformats2raw",
    }.items():
        assert said in refusal(tmp_path, "--background", *words.split()), words


def test_colours_are_picked_and_a_mix_is_not_taken_for_one_channel(tmp_path):
    merged = np.moveaxis(np.concatenate([EIGHT_BIT, 0 * EIGHT_BIT[:, :1]], axis=1), 1, 3)
    write_planes(tmp_path, "merged/s{}.tif".format, merged[:, None])
    assert "merged:green" in refusal(tmp_path, "--background", "merged", "--tracer", "merged")
    run(tmp_path, "--background", "merged:red", "--tracer", "merged:Green")
    assert np.array_equal(list(imported(tmp_path).values()), EIGHT_BIT)
    assert "several colours" in run(tmp_path, "--background", "merged", "--overwrite").text


def test_one_source_for_both_roles_is_a_brain_with_one_channel(tmp_path):
    orange = (EIGHT_BIT[:, :1, :, :, None] * (1, 0.5, 0)).astype("u1")
    write_planes(tmp_path, "a:2/s{}.tif".format, orange)
    text = run(tmp_path, "--background", "a:2", "--tracer", tmp_path / "a:2").text
    assert "has one channel" in text and "several colours" not in text
    assert sidecar(tmp_path)["ChannelRoles"] == ["background"]
    assert np.array_equal(list(imported(tmp_path).values()), EIGHT_BIT[:, 0])


def test_sizes_come_from_the_header_and_must_agree_with_the_flags(tmp_path):
    files.write_ome(tmp_path / "a.ome.tif", PIXELS[:, :1], sizes_um=(20, 10, 40))
    source = ("--background", "a.ome.tif")
    text = refusal(tmp_path, *source)
    assert all(part in text for part in ("2 × 2 µm", "20 × 10 µm", "--overrule-header"))
    text = refusal(tmp_path, *source, sizes=("--spacing", 50))
    assert "50 µm" in text and "40 µm" in text
    run(tmp_path, *source, sizes=())
    assert sidecar(tmp_path)["PixelSize"] == [20, 10, 40]
    assert "overruled" in run(tmp_path, *source, "--overrule-header", "--overwrite").text
    assert sidecar(tmp_path)["PixelSize"] == [2, 2, 50]


def test_sizes_that_nothing_states_are_asked_for_and_dots_per_inch_are_none(tmp_path):
    for number in (1, 2):
        tifffile.imwrite(
            tmp_path / f"s{number}.tif", PIXELS[0, 0], resolution=(118.11, 118.11), resolutionunit="CENTIMETER"
        )
    assert "Give --pixel-size" in refusal(tmp_path, "--nissl", "s*.tif", sizes=())
    assert "Give --spacing" in refusal(tmp_path, "--nissl", "s*.tif", sizes=SIZES[:3])


@pytest.mark.parametrize(
    ("scenes", "words", "numbers"),
    [
        ({1: 3, 2: 2}, (), [1, 2, 3, 4, 5]),
        ({1: 2, 2: 2, 4: 2}, (), [1, 2, 3, 4, 7, 8]),
        ({1: 2, 2: 3}, ("--per-slide", 3), [1, 2, 4, 5, 6]),
    ],
)
def test_each_scene_of_a_slide_is_a_section(tmp_path, scenes, words, numbers):
    greys = iter(numbers)
    for slide, count in scenes.items():
        with tifffile.TiffWriter(tmp_path / f"slide{slide}.ome.tif") as tiff:
            for scene in range(count):
                tiff.write(np.full((20 + scene, 30, 3), next(greys), "u1"))
    run(tmp_path, "--nissl", "slide*", *words)
    assert {number: pixels.max() for number, pixels in imported(tmp_path).items()} == {n: n for n in numbers}


def test_retrograde_cells_in_false_colour_are_one_channel(tmp_path):
    write_planes(tmp_path, "green/s{}.tif".format, (EIGHT_BIT[:, :1, :, :, None] * (0, 1, 0)).astype("u1"))
    run(tmp_path, "--retrograde", "green")
    assert sidecar(tmp_path, "stain-cre_FLUO.json")["ChannelRoles"] == ["retrograde"]
    assert np.array_equal(list(imported(tmp_path).values()), EIGHT_BIT[:, 0])


def test_a_list_given_twice_is_joined_and_a_setting_is_warned_of(tmp_path):
    files.write_ome(tmp_path / "a.ome.tif", PIXELS)
    roles = ("--retrograde-roles", "tracer", "--retrograde-roles", "retrograde")
    text = run(tmp_path, "--retrograde", "a.ome.tif", *roles, "--orientation", "LIP").text
    assert "--orientation is given twice, as RIP and as LIP" in text
    assert sidecar(tmp_path, "stain-cre_FLUO.json")["ChannelRoles"] == ["tracer", "retrograde"]


def test_a_dry_run_tells_what_was_read_and_writes_only_a_sheet_that_is_not_mirrored(tmp_path, monkeypatch):
    pixels = np.zeros((5, 1, 100, 200), "u2")
    pixels[..., :30, :60] = 900
    files.write_ome(tmp_path / "a.ome.tif", pixels, sizes_um=(10, 20, 50))
    written, write = {}, ImageDraw.ImageDraw.text
    monkeypatch.setattr(
        ImageDraw.ImageDraw,
        "text",
        lambda pen, at, text, *more, **keys: write(pen, written.setdefault(text, at), text, *more, **keys),
    )
    text = run(tmp_path, "--background", "a.ome.tif", "--dry-run", sizes=()).text
    for fact in (
        "Sections: 5",
        "200 × 100 pixels of 10 × 20 µm",
        "2 mm from L to R, 2 mm from S to I, 0.25 mm from A to P",
    ):
        assert fact in text
    (path,) = (path for path in (tmp_path / "bids").rglob("*") if path.is_file())
    assert [name[-1] for name in written if name.startswith("background, section")] == ["1", "3", "5"]
    sheet = np.asarray(Image.open(path).convert("L"))
    (left, _), (right, _), (_, top), (_, bottom) = (map(round, written[side]) for side in "LRSI")
    assert (sheet[top + 50, left + 50], sheet[top + 50, right - 50], sheet[bottom - 50, left + 50]) == (255, 0, 0)
    bar_end, bar_level = written["1 mm"]
    assert (sheet[bar_level, : bar_end - 2] == 255).sum() == PANEL / 2


def test_the_sheet_of_tiles_has_them_where_the_overlaps_put_them(tmp_path):
    brain = brains.tiny_brain()[:, 4:7]
    brains.write_tissuecyte(tmp_path / "scope", brain, stage=lambda row, column: (column, -row))
    text = bmcr("import", "tiles", "bids", "scope", "--subject", "01", "--orientation", "RIP", "--dry-run").text
    assert "200 × 150 pixels" in text
    assert [path.suffix for path in (tmp_path / "bids").rglob("*") if path.is_file()] == [".png"]
    series = read_tissuecyte({}, tmp_path / "scope", {}, tmp_path / "scope")
    panels = tile_overview(series, *inspect_series(series)[:2]).thumbnails
    assert np.array_equal([[panel.pixels[0] for panel in row.values()] for row in panels.values()], brain)


def test_fijis_tiles_are_as_large_as_their_headers_say(tmp_path):
    for name in "ab":
        files.write_ome(tmp_path / f"{name}.ome.tif", PIXELS, sizes_um=(2, 3, 40))
    (tmp_path / "TileConfiguration.txt").write_text("dim = 2\na.ome.tif; ; (0, 0)\nb.ome.tif; ; (25, 0)\n")
    text = bmcr("import", "tiles", "bids", "TileConfiguration.txt", "--subject", "01", "--orientation", "RIP").text
    assert "55 × 20 pixels of 2 × 3 µm" in text and "40 µm apart" in text
