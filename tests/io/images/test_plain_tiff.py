"""A tile that is read without parsing it must give what the reader gives."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from bmcr_app.core.errors import UnreadableError
from bmcr_app.io.images.plain_tiff import PlainTiff
from bmcr_app.io.images.raster import open_image

FIRST, SECOND = np.random.default_rng(0).integers(0, 4000, (2, 20, 30), np.uint16)
UPSIDE_DOWN = {"extratags": [(274, "H", 1, 3, True)]}
SIGNED = {"imagej": True, "metadata": {"cf": 0, "c0": -32768.0, "c1": 1.0}}


def layout_of(path):
    with open_image(path) as image:
        return PlainTiff.of(image)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"bigtiff": True, "rowsperstrip": 3}, {"imagej": True}])
def test_a_file_that_differs_in_its_pixels_and_its_date_is_read(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FIRST, datetime="2020:01:01 10:00:00", **options)
    tifffile.imwrite(tmp_path / "b.tif", SECOND, datetime="2020:01:01 10:00:07", **options)
    np.testing.assert_array_equal(layout_of(tmp_path / "a.tif").read(tmp_path / "b.tif"), SECOND, strict=True)


def test_pillows_files_are_read(tmp_path):
    for name, pixels in (("a.tif", FIRST), ("b.tif", SECOND)):
        Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_array_equal(layout_of(tmp_path / "a.tif").read(tmp_path / "b.tif"), SECOND)


@pytest.mark.parametrize("options", [UPSIDE_DOWN, SIGNED, {"compression": "zlib"}, {"tile": (16, 16)}, {"ome": True}])
def test_a_file_whose_bytes_are_not_its_values_sets_no_layout(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FIRST, **options)
    assert layout_of(tmp_path / "a.tif") is None


def test_any_other_file_is_left_to_the_reader(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FIRST, metadata=None)
    layout, other = layout_of(tmp_path / "a.tif"), tmp_path / "b.tif"
    for pixels in (SECOND.reshape(30, 20), SECOND.view(np.int16)):
        tifffile.imwrite(other, pixels, metadata=None)
        assert layout.read(other) is None
    other.write_bytes((tmp_path / "a.tif").read_bytes()[:-1])
    assert layout.read(other) is None
    with pytest.raises(UnreadableError, match="is missing"):
        layout.read(tmp_path / "c.tif")
