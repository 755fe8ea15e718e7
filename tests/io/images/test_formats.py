"""Every format and every way of laying out a file gives the pixels and sizes that were put in, or a refusal."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.io.images.raster import WHOLE_DATASET, open_image, open_scenes, read_header, read_image
from bmcr_app.io.images.slides import read_reduced
from support import image_files as files

PIXELS = np.random.default_rng(0).integers(0, 4000, (5, 2, 20, 30), np.uint16)
GREY = (PIXELS[0, 0] // 16).astype(np.uint8)
SHAPES = st.tuples(st.integers(1, 5), st.integers(1, 4), st.integers(5, 40), st.integers(5, 40))
TYPES = st.sampled_from(["u1", "u2", "i2", "u4", "i4", "f4", "f8"])
LAYOUTS = st.sampled_from(
    [
        {},
        {"rowsperstrip": 3},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"compression": "lzw"},
        {"compression": "zlib", "tile": (16, 16)},
        {"compression": "zstd", "rowsperstrip": 4},
    ]
)


def noise(shape, dtype):
    low = 0 if np.dtype(dtype).kind == "u" else -100
    return np.random.default_rng(shape).uniform(low, 250, shape).astype(dtype)


def assert_holds(path, pixels, sizes_um=None):
    """Whole, and by a band of chosen channels."""
    with open_image(path) as image:
        header, channels = image.header, list(range(pixels.shape[1]))[::-2]
        assert (header.shape, header.dtype) == (pixels.shape, pixels.dtype)
        assert np.array_equal(image.read(len(pixels) - 1, slice(2, 4), channels), pixels[-1, channels, 2:4])
    assert np.array_equal(read_image(path), pixels)
    if sizes_um:
        assert np.array([*header.pixel_mm[::-1], header.spacing_mm]) * 1000 == pytest.approx(sizes_um)


@given(SHAPES, TYPES, LAYOUTS, st.permutations("ZCT"))
def test_ome_tiff_in_any_order_type_and_layout(tmp_path_factory, shape, dtype, layout, order):
    pixels = noise(shape, dtype)
    stored = pixels[None].transpose([*map("TZC".index, order), 3, 4])
    path = tmp_path_factory.mktemp("ome") / "a.ome.tif"
    assert_holds(files.write_ome(path, stored, "".join(order) + "YX", (2, 3, 50), **layout), pixels, (2, 3, 50))


@given(SHAPES, TYPES, LAYOUTS, st.permutations("ZCYX"))
def test_a_tiff_that_names_its_own_axes(tmp_path_factory, shape, dtype, layout, order):
    pixels, path = noise(shape, dtype), tmp_path_factory.mktemp("shaped") / "a.tif"
    stored = pixels.transpose([*map("ZCYX".index, order)])
    tifffile.imwrite(path, stored, photometric="minisblack", metadata={"axes": "".join(order)}, **layout)
    assert_holds(path, pixels)


@given(SHAPES, st.sampled_from(["u1", "u2", "f4"]), st.sampled_from([{}, {"truncate": True}, {"compression": "zlib"}]))
def test_an_imagej_hyperstack_and_its_scale(tmp_path_factory, shape, dtype, layout):
    pixels, path = noise(shape, dtype), tmp_path_factory.mktemp("imagej") / "a.tif"
    keys = {"axes": "ZCYX", "unit": "\\u00B5m", "spacing": 50}
    tifffile.imwrite(path, pixels, imagej=True, resolution=(1 / 2, 1 / 4), metadata=keys, **layout)
    assert_holds(path, pixels, (2, 4, 50))


@given(SHAPES, TYPES, st.permutations("tzcyx"), st.sampled_from([2, 3]), st.booleans())
def test_ome_zarr_in_any_order_version_and_layout(tmp_path_factory, shape, dtype, order, zarr_format, nested):
    pixels, path = noise(shape, dtype), tmp_path_factory.mktemp("zarr") / "a.ome.zarr"
    stored = pixels[None].transpose([*map("tzcyx".index, order)])
    files.write_ome_zarr(path, [stored] if nested else stored, order, (2, 3, 50), zarr_format)
    assert_holds(path, pixels, (2, 3, 50))


@given(SHAPES, st.sampled_from(["u1", "u2", "f4"]), st.booleans())
def test_czi_and_imaris(tmp_path_factory, shape, dtype, zstd):
    pixels, folder = noise(shape, dtype), tmp_path_factory.mktemp("vendors")
    blocks = files.czi_blocks(pixels, X=-500, Y=70)[::-1]
    assert_holds(files.write_czi(folder / "a.czi", blocks, (2, 3, 50), zstd), pixels, (2, 3, 50))
    assert_holds(files.write_imaris(folder / "a.ims", pixels, (2, 3, 50)), pixels, (2, 3, 50))


def test_the_scenes_of_a_czi_slide_are_put_together_without_their_pyramids(tmp_path):
    scenes = [noise((20, 30, 3), "u1"), noise((24, 28, 3), "u1")]
    blocks = [({"S": 0, "zoom": 2}, scenes[0][::2, ::2])]
    for number, pixels in enumerate(scenes):
        blocks += [({"S": number, "M": 1, "X": 900 * number + 10}, pixels[:, 10:])]
        blocks += [({"S": number, "X": 900 * number}, pixels[:, :14])]
    with open_scenes(path := files.write_czi(tmp_path / "slide.czi", blocks)) as found:
        for scene, pixels in zip(found, scenes, strict=True):
            assert scene.header.rgb and np.array_equal(np.moveaxis(scene.read(), 0, 2), pixels)
    with pytest.raises(DataError, match="2 series or scenes"):
        read_image(path)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_orientation_tag_is_applied_as_pillow_applies_it(tmp_path, name, orientation):
    picture = Image.fromarray(GREY)
    picture.getexif()[274] = orientation
    picture.save(path := tmp_path / name, exif=picture.getexif())
    shown = ImageOps.exif_transpose(Image.open(path) if name == "a.jpg" else picture)
    assert_holds(path, np.asarray(shown)[None, None])
    assert bool(read_header(path).notes) == (orientation > 1)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_of_a_palette_the_stored_value_counts_unless_it_lists_a_photographs_colours(tmp_path, name):
    picture, path = Image.fromarray(GREY), tmp_path / name
    picture.putpalette((np.arange(256)[:, None] * (0, 1, 0.5)).astype("u1").tobytes())
    picture.save(path)
    assert_holds(path, GREY[None, None])
    assert np.array_equal(read_reduced(path, GREY.shape)[0], GREY)
    picture.putpalette((colours := noise((256, 3), "u1")).tobytes())
    picture.save(path)
    assert_holds(path, GREY[None, None])
    assert "palette" in read_header(path).notes[0]
    assert np.array_equal(read_reduced(path, GREY.shape), np.moveaxis(colours[GREY], 2, 0))


def test_imagej_calibrations_give_true_values(tmp_path):
    def write(keys):
        tifffile.imwrite(tmp_path / "a.tif", PIXELS[0, 0], description=f"ImageJ=1.54f\n{keys}\n", metadata=None)
        return tmp_path / "a.tif"

    stored = PIXELS[:1, :1].astype(float)
    assert_holds(write("cf=0\nc0=-32768.0\nc1=1.0"), (stored - 32768).astype("i2"))
    assert_holds(write("cf=1\nc0=3\nc1=0.5\nc2=0.25"), (3 + stored / 2 + stored**2 / 4).astype("f4"))
    with pytest.raises(DataError, match="not a polynomial"):
        read_header(write("cf=7\nc0=1\nc1=2"))


def test_time_is_refused_in_every_format(tmp_path):
    timed = np.stack([PIXELS, PIXELS])
    tifffile.imwrite(tmp_path / "imagej.tif", timed, imagej=True, metadata={"axes": "TZCYX"})
    tifffile.imwrite(tmp_path / "film.tif", PIXELS, imagej=True, metadata={"axes": "TCYX", "finterval": 2})
    files.write_ome(tmp_path / "a.ome.tif", timed, "TZCYX")
    files.write_ome(tmp_path / "flat.ome.tif", PIXELS, "TCYX")
    files.write_ome_zarr(tmp_path / "a.zarr", timed, "tzcyx")
    files.write_imaris(tmp_path / "a.ims", PIXELS, time_points=2)
    files.write_czi(tmp_path / "a.czi", files.czi_blocks(PIXELS) + files.czi_blocks(PIXELS, T=1))
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match=f"{path.name} has a time axis"):
            read_header(path)


def test_planes_are_never_reinterpreted_without_a_word(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PIXELS, imagej=True, metadata={"axes": "TCYX"})
    assert_holds(path, PIXELS)
    assert "5 frames of its time axis" in read_header(path).notes[0]
    tifffile.imwrite(path, PIXELS, photometric="minisblack")
    with pytest.raises(DataError, match="order of its sections is ambiguous"):
        read_header(path)
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(GREY, metadata=None)
        tiff.write(GREY[:15], metadata=None)
        tiff.write(GREY + 1, metadata=None)
    with open_scenes(path) as scenes:
        assert [scene.read()[0, 0, 0] - GREY[0, 0] for scene in scenes] == [0, 0, 1]
    with pytest.raises(DataError, match="3 series or scenes"):
        read_header(path)


def test_a_stack_saved_page_by_page_is_one_image_and_a_slides_label_is_none(tmp_path):
    for plane in PIXELS[:, 0]:
        tifffile.imwrite(tmp_path / "pages.tif", plane, append=True)
    assert_holds(tmp_path / "pages.tif", PIXELS[:, :1])
    with tifffile.TiffWriter(path := tmp_path / "slide.ome.tif") as tiff:
        tiff.write(GREY, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 2})
        tiff.write(GREY[::2, ::2])
        tiff.write(GREY[:9], metadata={"Name": "label image"})
    assert_holds(path, GREY[None, None])
    assert "series 2, 3 is left out" in read_header(path).notes[0]


@pytest.mark.parametrize("companion", [False, True])
def test_a_file_of_an_ome_dataset_gives_its_own_planes_or_all_and_a_lost_one_no_zeros(tmp_path, companion):
    files.write_ome_dataset(tmp_path, PIXELS, "z{}_c{}.ome.tif".format, companion)
    assert_holds(path := tmp_path / "z2_c1.ome.tif", PIXELS[2:3])
    (tmp_path / "z3_c0.ome.tif").unlink()
    with open_image(path, WHOLE_DATASET) as image:
        assert np.array_equal([image.read(plane) for plane in (0, 1, 2, 4)], PIXELS[[0, 1, 2, 4]])
        with pytest.raises(UnreadableError, match=r"z3_c0\.ome\.tif is missing"):
            image.read(3)
    assert_holds(path.rename(tmp_path / "renamed.ome.tif"), PIXELS[2:3, 1:])


def test_a_small_file_that_claims_a_huge_image_is_refused_by_name(tmp_path):
    for name, compression in (("raw.tif", None), ("zipped.tif", "zlib"), ("lzw.tif", "lzw")):
        tifffile.imwrite(tmp_path / name, GREY, compression=compression, metadata=None)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[tag].overwrite(60_000)
    deep = files.write_ome(tmp_path / "deep.ome.tif", PIXELS)
    tifffile.tiffcomment(deep, tifffile.tiffcomment(deep).replace('SizeZ="5"', 'SizeZ="2000000000"'))
    Image.fromarray(GREY).save(png := tmp_path / "a.png")
    header = b"IHDR" + struct.pack(">IIBBBBB", 60_000, 60_000, 8, 0, 0, 0, 0)
    png.write_bytes(png.read_bytes()[:12] + header + struct.pack(">I", zlib.crc32(header)) + png.read_bytes()[33:])
    Image.fromarray(GREY).save(jpeg := tmp_path / "a.jpg")
    jpeg.write_bytes(jpeg.read_bytes().replace(struct.pack(">BHH", 8, 20, 30), struct.pack(">BHH", 8, 60_000, 60_000)))
    files.write_czi(tmp_path / "a.czi", [({}, GREY), ({"X": 60_000, "Y": 60_000, "M": 1}, GREY)])
    array = files.write_ome_zarr(tmp_path / "a.zarr", GREY, "yx") / "0/zarr.json"
    array.write_text(array.read_text().replace("20,", "60000,", 1).replace("30\n", "60000\n", 1))
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match=f"{path.name} claims"):
            read_image(path)


def test_a_vendors_format_names_its_converter(tmp_path):
    (tmp_path / "a.nd2").write_bytes(bytes(9))
    with pytest.raises(DataError, match=r"Nikon.*bioformats2raw"):
        read_header(tmp_path / "a.nd2")
