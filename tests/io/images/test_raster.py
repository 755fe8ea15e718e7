import numpy as np
import pytest
import tifffile

from bmcr_app.core.errors import UnreadableError
from bmcr_app.io.images.raster import read_image

PIXELS = np.random.default_rng(0).integers(0, 4000, (3, 20, 30), np.uint16)
KINDS = {
    "a.ome.tif": {"metadata": {"axes": "CYX"}, "photometric": "minisblack"},
    "imagej.tif": {"imagej": True, "metadata": {"axes": "CYX"}},
    "zipped.ome.btf": {
        "metadata": {"axes": "CYX"},
        "photometric": "minisblack",
        "compression": "zlib",
        "bigtiff": True,
    },
    "planar.TIFF": {"photometric": "rgb", "planarconfig": "separate"},
}


@pytest.mark.parametrize("name", KINDS)
def test_a_tiff_cut_short_anywhere_is_whole_or_refused_and_never_a_smaller_image(tmp_path, name):
    tifffile.imwrite(path := tmp_path / name, PIXELS, **KINDS[name])
    whole, refused = path.read_bytes(), 0
    for length in (len(whole), *range(0, len(whole), 37)):
        path.write_bytes(whole[:length])
        try:
            assert np.array_equal(read_image(path)[0], PIXELS), length
        except UnreadableError:
            assert length < len(whole)
            refused += 1
    assert refused > 50
