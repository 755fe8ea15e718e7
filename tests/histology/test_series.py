"""Importing mounted sections, and the table that corrects them."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.histology import index_histology
from bmcr_app.io.bids.section_edits import Edit
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.simulate.histology import Cutting
from support import mounted
from support.app import micr
from support.mounted import annotate, import_folder, plan_histology

CUTTING = Cutting(0.05, 0.04)
GLASS = (238, 236, 234)


def slide(blobs, shape=(60, 80)):
    """Discs of (row, column, radius, grey) on glass."""
    image, (rows, columns) = np.full((*shape, 3), GLASS, np.uint8), np.indices(shape)
    for row, column, radius, grey in blobs:
        image[np.hypot(rows - row, columns - column) < radius] = (grey, grey, 200)
    return image


def folder_of(tmp_path, names):
    (tmp_path / "slides").mkdir()
    for name in names:
        Image.fromarray(slide([(30, 40, 20, 120)])).save(tmp_path / "slides" / name)
    return tmp_path / "slides"


def series_of(bids):
    return index_histology(bids, "01")[0][0].series["nissl"]


@pytest.fixture
def bids(tmp_path):
    import_folder(tmp_path / "bids", folder_of(tmp_path, [f"s{n}.png" for n in range(1, 6)]), CUTTING)
    return tmp_path / "bids"


def test_uneven_spacing_is_taken_from_the_names(tmp_path):
    folder = folder_of(tmp_path, ["box9_0005.jpg", "box1_0010.png", "box2_0013.tif", "box3_0030.png"])
    import_folder(tmp_path / "bids", folder, CUTTING, "--number-pattern", r"_(\d+)", "--hemisphere", "left")
    job = mounted.run_histology(tmp_path / "bids", tmp_path / "out")
    depths = [job.place("nissl", number, [[30, 40]])[0, 1] for number in (5, 10, 13, 30)]
    np.testing.assert_allclose(depths, [-0.2, -0.4, -0.52, -1.2])
    assert job.histology.hemisphere == "L"


def test_a_single_section_gets_native_outputs(tmp_path):
    import_folder(tmp_path / "bids", folder_of(tmp_path, ["only.png"]), CUTTING)
    job = mounted.run_histology(tmp_path / "bids", tmp_path / "out", config="")
    assert job.results("volumes-nissl").volume_mm3 == pytest.approx(np.pi * 0.05, rel=0.25)


def test_an_image_that_is_cut_short_leaves_a_gap(tmp_path):
    folder = folder_of(tmp_path, ["1.png", "2.png", "3.png"])
    (folder / "2.png").write_bytes((folder / "2.png").read_bytes()[:100])
    assert "Image 2 leaves a gap" in import_folder(tmp_path / "bids", folder, CUTTING).text
    assert list(series_of(tmp_path / "bids").sections) == [1, 3]


def test_two_files_of_one_number_are_refused_on_import_and_in_a_dataset(tmp_path, bids):
    (tmp_path / "slides/again_3.png").write_bytes((tmp_path / "slides/s3.png").read_bytes())
    outcome = import_folder(tmp_path / "other", tmp_path / "slides", CUTTING, "--number-pattern", r"(\d+)", check=False)
    assert outcome.status == 65
    assert "are both section 3" in outcome.text
    assert not (tmp_path / "other").exists()
    micr(bids, "stain-nissl_chunk-3_BF.png").write_bytes((tmp_path / "slides/s3.png").read_bytes())
    with pytest.raises(DataError, match="are both section 3"):
        series_of(bids)


def test_importing_again_needs_overwrite_and_then_leaves_nothing_behind(tmp_path, bids):
    (tmp_path / "slides/s5.png").unlink()
    assert "--overwrite" in import_folder(bids, tmp_path / "slides", CUTTING, check=False).text
    import_folder(bids, tmp_path / "slides", CUTTING, "--overwrite")
    assert list(series_of(bids).sections) == [1, 2, 3, 4]


@pytest.mark.parametrize(("order", "greys"), [("rows", [60, 90, 120, 150]), ("columns", [60, 120, 90, 150])])
def test_a_slide_is_split_in_reading_order_and_two_poles_stay_one_section(tmp_path, order, greys):
    blobs = [(52, 50, 25, 60), (45, 150, 14, 90), (45, 192, 14, 90), (140, 55, 30, 120), (150, 170, 30, 150)]
    (tmp_path / "slides").mkdir()
    for name, own in (("a1.png", blobs), ("a2.png", blobs[:1])):
        Image.fromarray(slide(own, (200, 240))).save(tmp_path / "slides" / name)
    text = import_folder(tmp_path / "bids", tmp_path / "slides", CUTTING, "--per-slide", 4, "--slide-order", order).text
    sections = series_of(tmp_path / "bids").sections
    assert [tifffile.imread(one.path)[..., 0].min() for one in sections.values()] == [*greys, 60]
    assert sections[greys.index(90) + 1].shape[1] > 70
    assert "a2.png shows 1 of 4 sections" in text


def write_svs(path, image, micrometres):
    with tifffile.TiffWriter(path) as tiff:
        keys = {"photometric": "rgb", "compression": "jpeg", "metadata": None}
        about = f"Aperio Image Library v12\n{image.shape[1]}x{image.shape[0]}|AppMag = 2|MPP = {micrometres}"
        tiff.write(image, tile=(240, 240), description=about, **keys)
        tiff.write(image[::16, ::16], description="Aperio Image Library v12", **keys)
        tiff.write(image[::4, ::4], tile=(240, 240), description="Aperio Image Library v12", **keys)


def test_a_scanners_pyramid_is_reduced_and_its_pixel_size_is_checked(tmp_path):
    (tmp_path / "slides").mkdir()
    write_svs(tmp_path / "slides/1.svs", slide([(300, 250, 160, 100), (320, 800, 200, 140)], (640, 1120)), 5)
    words = (tmp_path / "bids", tmp_path / "slides")
    assert "was scanned at 5 µm per pixel" in import_folder(*words, CUTTING, check=False).text
    import_folder(*words, Cutting(0.005, 0.04), "--scan-pixel-size", 25, "--per-slide", 2)
    areas = [
        (tifffile.imread(one.path)[..., 0] < 180).sum() * np.prod(one.pixel_mm)
        for one in series_of(words[0]).sections.values()
    ]
    np.testing.assert_allclose(areas, np.pi * np.array([0.8, 1.0]) ** 2, rtol=0.03)
    assert json.loads(micr(words[0], "stain-nissl_BF.json").read_text())["PixelSize"] == [25, 25, 40]


def test_a_large_section_is_averaged_in_bands_to_the_same_result(tmp_path, monkeypatch):
    image = np.random.default_rng(0).integers(0, 255, (1200, 600, 3), dtype="u1")
    tifffile.imwrite(tmp_path / "large.tif", image, tile=(512, 512))
    monkeypatch.setattr("bmcr_app.io.images.slides._BAND_PIXELS", 1000)
    exact = np.moveaxis(image.reshape(120, 10, 60, 10, 3).mean(axis=(1, 3)), 2, 0)
    np.testing.assert_allclose(read_reduced(tmp_path / "large.tif", (120, 60)), exact, atol=1)


@pytest.mark.parametrize(
    "text",
    [
        "section\tflip\trotate\texclude\n2\tyes\t12.5\t\n4\tn/a\tn/a\t1\n",
        "\ufeffSection,Flip,Rotate,Exclude\r\n2,TRUE,12.5,FALSE\r\n4,,,TRUE\r\n,,,\r\n",
        "Case CJ70;;;;\nSECTION;FLIP;ROTATE;EXCLUDE;Remark\n2;x;12,5°;;folded\n4,0;;;x;\n",
    ],
)
def test_the_table_is_read_as_spreadsheets_save_it(bids, tmp_path, text):
    annotate(bids, "BFsections.csv", text)
    edits = {name: stain.edits for name, stain in plan_histology(bids, tmp_path / "out")[1].stains.items()}
    assert edits == {"nissl": {2: Edit(True, 12.5), 4: Edit(exclude=True)}}


def test_the_exported_table_can_be_handed_back_unchanged(bids, tmp_path):
    first = mounted.run_histology(bids, tmp_path / "out").place("nissl", 2, [[10, 10]])
    annotate(bids, "desc-nissl_BFsections.tsv", micr(tmp_path / "out", "desc-nissl_BFsections.tsv").read_text())
    job = mounted.run_histology(bids, tmp_path / "out")
    assert job.histology.stains["nissl"].edits == {}
    np.testing.assert_array_equal(job.place("nissl", 2, [[10, 10]]), first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("section,flip\n9,yes", "line 2: section is '9'. Write the number of a nissl section, from 1 to 5"),
        ("section,flip\n2,maybe", "flip is 'maybe'. Write yes or no"),
        ("section,rotate\n2,left", "rotate is 'left'"),
        ("section,flip\n2,yes\n2,no", "section 2 is listed twice"),
        ("section,position\n2,3", "sections 2 and 3 at one position"),
        ("section,substitute,exclude\n2,3,\n3,,yes", "which is itself left out"),
        ("section,stain,flip\n2,myelin,yes", "stain is 'myelin'"),
        ("section,mirror\n2,yes", "Add one of flip, rotate"),
        ("section,flip,rotation\n2,yes,90", "'rotation'. Did you mean rotate"),
        ("section,exclude\n" + "".join(f"{n},yes\n" for n in range(1, 6)), "excludes every nissl section"),
    ],
)
def test_a_mistake_in_the_table_is_named_before_the_work(bids, tmp_path, text, message):
    annotate(bids, "BFsections.csv", text)
    with pytest.raises(DataError, match=message):
        plan_histology(bids, tmp_path / "out")


def test_a_misnamed_annotation_is_reported(bids, tmp_path):
    annotate(bids, "BFsections.xlsx", "")
    annotate(bids, "stain-nissl_desc-mine_mask.nii.gz", "")
    assert sum("is NOT used" in note for note in plan_histology(bids, tmp_path / "out")[1].notes) == 2
