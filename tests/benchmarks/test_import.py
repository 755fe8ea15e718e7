"""What importing a stack and reading a tile cost, against tifffile alone in the same run."""

import time
import tracemalloc

import numpy as np
import pytest
import tifffile

from bmcr_app.importers.options import ImportTarget, StatedGeometry
from bmcr_app.importers.sections import import_sections
from bmcr_app.io.images.raster import read_image

SECTION = np.random.default_rng(0).poisson(400, (2, 1200, 1500)).astype(np.uint16)
LAYOUTS = {"ImageJ": {"imagej": True}, "compressed OME": {"ome": True, "compression": "zstd", "tile": (512, 512)}}


def write_stack(path, sections, layout):
    stack = np.broadcast_to(SECTION, (sections, *SECTION.shape))
    tifffile.imwrite(path, stack, photometric="minisblack", metadata={"axes": "ZCYX"}, **LAYOUTS[layout])
    return path


def import_stack(path):
    target = ImportTarget(path.with_suffix(""), "01", sample="brain", overwrite=True)
    import_sections(target, StatedGeometry("RIP", (2, 2), 50), {"background": f"{path}:1", "tracer": f"{path}:2"}, {})


def decode_and_write(path, sections):
    with tifffile.TiffFile(path) as tiff:
        for number in range(sections):
            pixels = tiff.asarray(key=[2 * number, 2 * number + 1], maxworkers=1)
            options = {"compression": "zlib", "compressionargs": {"level": 1}, "tile": (512, 512)}
            tifffile.imwrite(path.with_name(f"plain{number}.tif"), pixels, photometric="minisblack", **options)


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("layout", LAYOUTS)
def test_importing_costs_at_most_twice_decoding_and_writing_and_holds_one_section(tmp_path, layout, record):
    short, long = (write_stack(tmp_path / f"{count}.tif", count, layout) for count in (4, 24))
    import_stack(short)  # loads the libraries
    ratio = cpu_seconds(lambda: import_stack(long)) / cpu_seconds(lambda: decode_and_write(long, 24))
    few, many = (peak_bytes(lambda path=path: import_stack(path)) / SECTION.nbytes for path in (short, long))
    record(time_ratio=ratio, peak_sections_of_4=few, peak_sections_of_24=many)
    assert ratio < 2
    assert many < 1.1 * few


def test_reading_a_tile_costs_little_more_than_decoding_it(tmp_path, record):
    tifffile.imwrite(path := tmp_path / "tile.tif", SECTION[0, :720, :720], metadata=None)
    ours, plain = (
        min(cpu_seconds(lambda read=read: [read(path) for _ in range(100)]) for _ in range(5))
        for read in (read_image, tifffile.imread)
    )
    record(time_ratio=ours / plain)
    assert ours < 2 * plain
