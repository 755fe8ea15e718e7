"""`bmcr segment` and `bmcr detect`, on files as people save them."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from bmcr_app.io.tables.tabular import read_table
from bmcr_app.nets.model import shipped_model
from support.drawn_sections import axon_labels, axons, cells
from support.labelled_sets import axon_scores, cell_scores


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def f1_of(path, distance):
    return axon_scores([tifffile.imread(path)], [axon_labels(distance)])["f1"]


def positions(path):
    table = read_table(path, ("row", "column"))
    return np.column_stack([table.numbers("row"), table.numbers("column")])


def test_folders_pair_by_stem_and_give_masks_of_0_and_1(bmcr, tmp_path):
    for folder in ("in", "back"):
        (tmp_path / folder).mkdir()
    scenes = {"a.1": axons(), "b": axons((90, 130), 1)}
    for stem, (tracer, background, _) in scenes.items():
        tifffile.imwrite(f"in/{stem}.ome.tif", tracer)
        Image.fromarray(background).save(f"back/{stem}.png")
    assert bmcr("segment", "in", "out", "--pixel-size", 1.4, "--background", "back")[0] == 0
    for stem, (*_, distance) in scenes.items():
        assert set(np.unique(tifffile.imread(f"out/{stem}.tif"))) == {0, 1}
        assert f1_of(f"out/{stem}.tif", distance) > 0.97


@pytest.mark.parametrize(
    ("count", "options"),
    [(2, {}), (3, {"photometric": "rgb", "planarconfig": "separate"}), (5, {"compression": "lzw"})],
)
def test_a_stack_gives_a_stack(bmcr, count, options):
    tracer, _, distance = map(np.stack, zip(*(axons((64, 80), seed) for seed in range(count)), strict=True))
    tifffile.imwrite("in.tif", tracer, **options)
    assert bmcr("segment", "in.tif", "out.tif", "--pixel-size", 1.4)[0] == 0
    assert tifffile.imread("out.tif").shape == tracer.shape
    assert f1_of("out.tif", distance) > 0.95


def test_channels_follow_the_default_roles_unless_they_are_named(bmcr):
    tracer, background, distance = axons()
    tifffile.imwrite("usual.tif", np.stack([background, tracer]), imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite("other.tif", np.stack([tracer, background]), imagej=True, metadata={"axes": "CYX"})
    assert "channel 2 is taken for the tracer" in bmcr("segment", "usual.tif", "a.tif", "--pixel-size", 1.4)[1]
    bmcr("segment", "other.tif", "b.tif", "--pixel-size", 1.4, "--channel", 1, "--background-channel", 2)
    assert f1_of("a.tif", distance) > 0.97
    np.testing.assert_array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))


def test_a_colour_picture_is_segmented(bmcr):
    tracer, background, distance = axons()
    Image.fromarray((np.dstack([tracer, background, 0 * tracer]) // 5).astype(np.uint8)).save("in.png")
    bmcr("segment", "in.png", "out", "--pixel-size", 1.4)
    assert f1_of("out/in.tif", distance) > 0.95


@pytest.mark.parametrize("model", [(), ("--model", "classical"), ("--task", "retrograde")])
def test_cells_come_as_column_row_and_score(bmcr, tmp_path, model):
    image, centres = cells()
    tifffile.imwrite("in.tif", image)
    assert bmcr("detect", "in.tif", "out.tsv", "--pixel-size", 1.4, *model)[0] == 0
    assert (tmp_path / "out.tsv").read_text().startswith("column\trow\tscore\n")
    assert cell_scores([positions(tmp_path / "out.tsv")], [centres], 4)["f1"] > 0.9


def test_grey_saved_as_colour_gives_the_same_cells(bmcr, tmp_path):
    picture = Image.fromarray((cells()[0] // 5).astype(np.uint8))
    for mode in ("L", "RGBA"):
        picture.convert(mode).save(f"{mode}.png")
    bmcr("detect", ".", "out", "--pixel-size", 1.4)
    assert len(positions(tmp_path / "out/L.tsv")) > 20
    assert (tmp_path / "out/L.tsv").read_text() == (tmp_path / "out/RGBA.tsv").read_text()


def test_the_cells_of_a_stack_name_their_section(bmcr, tmp_path):
    image, centres = cells()
    tifffile.imwrite("in.tif", np.stack([0 * image, image]))
    bmcr("detect", "in.tif", "out.tsv", "--pixel-size", 1.4)
    assert read_table(tmp_path / "out.tsv", ("section",)).integers("section").tolist() == [1] * len(centres)


def test_coarse_pixels_fall_back_to_the_classical_method_and_say_so(bmcr):
    tifffile.imwrite("in.tif", axons()[0])
    assert "classical method is used" in bmcr("segment", "in.tif", "a.tif", "--pixel-size", 12)[1]
    bmcr("segment", "in.tif", "b.tif", "--pixel-size", 12, "--model", "classical")
    assert tifffile.imread("a.tif").any()
    np.testing.assert_array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif in.tif", "also an input"),
        (". .", "also an input"),
        (". out.tif", "a folder is needed"),
        ("in.tif out.png", "must end in .tif"),
        ("absent.tif out.tif", "does not exist"),
        ("in.tif in.tif/out.tif", "cannot be written"),
        ("in.tif out.tif --background small.tif", "30 × 20 × 1"),
        ("in.tif out.tif --channel 2", "has 1"),
        ("in.tif out.tif --pixel-size 0.0014", "write 1.4"),
        ("in.tif out.tif --model in.tif", "not a safetensors file"),
        ("in.tif out.tif --model CELLS", "model for 'cells'"),
        ("in.tif out.tif --model CELLS --pixel-size 20", "past the 8 µm"),
        ("in.tif out.tif --device cuda", "no GPU"),
    ],
)
def test_a_mistake_gets_one_message_and_no_output(bmcr, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    tifffile.imwrite("in.tif", np.ones((40, 50), np.uint16))
    tifffile.imwrite("small.tif", np.ones((20, 30), np.uint16))
    words = [shipped_model("cells") if word == "CELLS" else word for word in arguments.split()]
    status, printed = bmcr("segment", "--pixel-size", 1.4, *words)
    assert status != 0
    assert message in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "small.tif"]


def test_the_pixel_size_is_the_headers_unless_it_is_overruled(bmcr):
    tifffile.imwrite("in.ome.tif", axons()[0], metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 2})
    words = ("segment", "in.ome.tif", "out.tif", "--model", "classical")

    def pixel_um():
        with tifffile.TiffFile("out.tif") as tiff:
            return 1e4 / tiff.pages[0].resolution[0]

    assert bmcr(*words)[0] == 0
    assert pixel_um() == pytest.approx(2)
    status, printed = bmcr(*words, "--pixel-size", 4)
    assert (status, "4 × 4 µm" in printed, "2 µm per pixel" in printed) == (65, True, True)
    assert bmcr(*words, "--pixel-size", 4, "--overrule-header")[0] == 0
    assert pixel_um() == pytest.approx(4)
