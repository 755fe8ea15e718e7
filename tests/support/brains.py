"""A tiny brain whose every feature is placed by hand, written in each input layout without the product's writers."""

import json

import numpy as np
import tifffile
import zarr
from scipy import ndimage

PIXEL, SPACING = 10.0, 50.0
SHAPE = (12, 150, 200)
SITE = np.array([6, 55, 60])
"""(section index, row, column) of the injection's centre."""
CELLS = np.array([(z, 55 + r, 60 + c) for z in (5, 6, 7) for r, c in ((-10, -8), (0, 0), (9, -7), (-6, 10), (10, 9))])
BUNDLE = (slice(3, 9), slice(90, 100), slice(110, 150))
TILE, STEP = (90, 90), (60, 55)


def tiny_brain(tracer=True, seed=0):
    """(channel, section, row, column)."""
    rng = np.random.default_rng(seed)
    z, y, x = np.indices(SHAPE)
    tissue = ((z - 5.5) / 9) ** 2 + ((y - 75) / 68) ** 2 + ((x - 100) / 92) ** 2 < 1
    grain = ndimage.gaussian_filter(rng.standard_normal(SHAPE), (0, 1.2, 1.2))
    channels = np.array([400, 300, 100])[:, None, None, None] * (tissue * (1 + 0.1 * grain / grain.std())) + 10
    if tracer:
        site = (5 * (z - SITE[0])) ** 2 + (y - SITE[1]) ** 2 + (x - SITE[2]) ** 2 < 20**2
        cells = np.zeros(SHAPE)
        cells[tuple(CELLS.T)] = 15000
        channels[1][BUNDLE] += 1000
        channels[1] += 5000 * site
        channels[2] += 1500 * site + ndimage.gaussian_filter(cells, (0, 0.7, 0.7))
    return rng.poisson(channels).astype(np.uint16)


def world(index):
    """Where (section index, row, column) lies in RAS mm, with orientation RIP and sections numbered from 1."""
    index = np.asarray(index, float)
    return np.stack([index[..., 2] * PIXEL, -(index[..., 0] + 1) * SPACING, -index[..., 1] * PIXEL], axis=-1) / 1000


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def _start(root, subject):
    write_json(root / "dataset_description.json", {"Name": "tiny", "BIDSVersion": "1.10.0"})
    (root / f"sub-{subject}" / "micr").mkdir(parents=True)
    return root / f"sub-{subject}" / "micr" / f"sub-{subject}_sample-brain"


def _keys(**more):
    return {"PixelSize": [PIXEL, PIXEL, SPACING], "PixelSizeUnits": "um", "AnatomicalOrientation": "RIP", **more}


def write_tiff(path, pixels):
    tifffile.imwrite(path, pixels, photometric="minisblack", metadata={"axes": "CYX"})


def write_sections(root, brain, subject="01", **keys):
    stem = _start(root, subject)
    write_json(stem.with_name(f"{stem.name}_2PE.json"), _keys(**keys))
    for number in range(1, brain.shape[1] + 1):
        write_tiff(f"{stem}_chunk-{number}_2PE.ome.tif", brain[:, number - 1])
    return root


def _places():
    """Serpentine, down the columns."""
    rows = range(0, SHAPE[1] - TILE[0] + 1, STEP[0])
    columns = range(0, SHAPE[2] - TILE[1] + 1, STEP[1])
    return [(row, column) for i, column in enumerate(columns) for row in rows[:: -1 if i % 2 else 1]]


def _tile(brain, section, row, column):
    return brain[:, section, row : row + TILE[0], column : column + TILE[1]]


def write_tiles(root, brain, subject="01", pixel=PIXEL, record=lambda tile, section, index: tile):
    """Chunks placed by a matrix in millimetres, with axes Z, Y, X. `record` makes a tile's pixels of its light."""
    stem, number = _start(root, subject), 0
    for section in range(brain.shape[1]):
        for index, (row, column) in enumerate(_places()):
            number += 1
            matrix = np.eye(4)
            matrix[:3, 3] = np.array([(section + 1) * SPACING, row * pixel, column * pixel]) / 1000
            keys = _keys(PixelSize=[pixel / 1000, pixel / 1000, SPACING / 1000], PixelSizeUnits="mm")
            keys |= {"ChunkTransformationMatrix": matrix.tolist(), "ChunkTransformationMatrixAxis": ["Z", "Y", "X"]}
            write_json(stem.with_name(f"{stem.name}_chunk-{number}_2PE.json"), keys)
            write_tiff(f"{stem}_chunk-{number}_2PE.ome.tif", record(_tile(brain, section, row, column), section, index))
    return root


def write_zarr(root, brain, version):
    stem = _start(root, "01")
    write_json(stem.with_name(f"{stem.name}_2PE.json"), _keys())
    new = version == "0.5"
    group = zarr.open_group(f"{stem}_2PE.ome.zarr", mode="w", zarr_format=3 if new else 2)
    group.create_array("s0", data=brain[None], chunks=(1, 1, 1, 128, 128))
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, SPACING, PIXEL, PIXEL]}]}
    image = {"multiscales": [{"axes": axes, "datasets": [level], **({} if new else {"version": version})}]}
    group.attrs.update({"ome": {**image, "version": version}} if new else image)
    return root


def write_tissuecyte(folder, brain, stage=lambda row, column: (-row, column), positions=True):
    """`stage` gives the stage's (X, Y) for a tile's place."""
    folder.mkdir(parents=True)
    keys = {"Sample ID": "b", "acqDate": "10/9/2015 10:10:49 AM", "mrows": 2, "mcolumns": 3, "layers": 3, "Zscan": 0}
    keys |= {"mrowres": STEP[0] * PIXEL, "mcolumnres": STEP[1] * PIXEL, "xres": PIXEL, "yres": PIXEL}
    header = [f"{key}:{value}" for key, value in {**keys, "sections": brain.shape[1], "sectionres": SPACING}.items()]
    (folder / "Mosaic_b.txt").write_text("\r\n".join(header))
    for section in range(brain.shape[1]):
        own, lines = folder / f"b-{section + 1:04}", list(header)
        own.mkdir()
        for number, (row, column) in enumerate(_places(), start=6 * section):
            x, y = stage(row, column)
            lines += [f"XPos-600:{round(x * PIXEL * 10)}", f"YPos0:{round(y * PIXEL * 10)}"] * positions
            for channel, pixels in enumerate(_tile(brain, section, row, column), start=1):
                tifffile.imwrite(own / f"10092015-1010-{number}_{channel:02}.tif", pixels)
        (own / f"Mosaic_{own.name}.txt").write_text("\r\n".join(lines))
    return folder


def write_in_place(root, brain, **options):
    write_json(root / "dataset_description.json", {"Name": "tiny", "BIDSVersion": "1.10.0"})
    write_json(root / "sourcedata/sub-01/tissuecyte.json", {"AnatomicalOrientation": "RIP"})
    write_tissuecyte(root / "sourcedata/sub-01/tissuecyte", brain, **options)
    return root
