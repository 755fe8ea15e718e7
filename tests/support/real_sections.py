"""TissueCyte sections of any size with real texture: cellfinder's two-photon planes, mirrored, in 40% of the area."""

import time
from dataclasses import dataclass

import cv2
import numcodecs
import numpy as np
import tifffile

from support import public_data
from support.brains import write_json

TILE, STEP, PIXEL_UM = 720, 544, 1.385
_TISSUE, _AGAR = np.s_[110:, 150:], np.s_[:60, :130]
_CHUNK = 512


def _mirrored(image, top, left):
    folded = ((start + np.arange(TILE)) % (2 * size) for start, size in zip((top, left), image.shape, strict=True))
    rows, columns = (np.minimum(at, 2 * size - 1 - at) for at, size in zip(folded, image.shape, strict=True))
    return image[rows][:, columns]


def _planes():
    """The background, the tracer with its labelled neurons, and a dim injection channel."""
    folder = public_data("stpt-cellfinder") / "detection/crop_planes"
    signal, background = (sorted((folder / name).glob("*.tif")) for name in ("ch0", "ch1"))
    planes = [tifffile.imread(path).astype("f4") for path in (background[0], signal[0], background[5])]
    return planes[0], planes[1], planes[2] / 4


@dataclass(frozen=True)
class Mosaic:
    """So many rows and columns of tiles. The default is a marmoset's: 15,952 × 19,216 pixels."""

    grid: tuple[int, int] = (29, 35)

    @property
    def shape(self):
        return tuple((count - 1) * STEP + TILE for count in self.grid)

    @property
    def places(self):
        rows, columns = map(range, self.grid)
        return [(row * STEP, column * STEP) for column in columns for row in rows[:: -1 if column % 2 else 1]]

    def _drawn(self, rng, site):
        """Axons all over the middle, and the infected cells."""
        axons, cells = np.zeros(self.shape, "u1"), np.zeros(self.shape, "u1")
        for start in rng.normal(0.5, 0.12, (len(self.places) * 3 // 2, 2)) * self.shape[::-1]:
            path = start + np.cumsum(rng.normal(rng.normal(0, 20, 2), 12, (30, 2)), axis=0)
            cv2.polylines(axons, [path.astype("i4")], False, 1, 2)
        for row, column in rng.normal(site, 250, (900, 2)).astype(int).tolist():
            cv2.circle(cells, (column, row), 5, 1, -1)
        return axons, cells

    def write_tiles(self, folder):
        rng, planes, shape = np.random.default_rng(0), _planes(), self.shape
        rows, columns = (along.astype("f4") for along in np.ogrid[:TILE, :TILE])
        field = 1.1 - 0.6 * ((rows / TILE - 0.5) ** 2 + (columns / TILE - 0.5) ** 2)
        centre = 0.31 * shape[0], 0.47 * shape[1]
        axons, cells = self._drawn(rng, centre)
        # The planes show little agar, and mirroring so small a patch would let it compress too well.
        agars = [rng.choice(plane[_AGAR].ravel(), (2 * TILE, 2 * TILE)) for plane in planes]
        for number, (top, left) in enumerate(self.places):
            y, x, box = rows + top, columns + left, np.s_[top : top + TILE, left : left + TILE]
            tissue = (2 * y / shape[0] - 1) ** 2 + (2 * x / shape[1] - 1) ** 2 < 0.51
            glow = 2000 * np.exp(-(((y - centre[0]) / 300) ** 2) / 2) * np.exp(-(((x - centre[1]) / 300) ** 2) / 2)
            site = glow + np.float32(4000) * cells[box]
            for channel, label in enumerate((0, np.float32(1500) * axons[box] + site, site)):
                agar = _mirrored(agars[channel], *rng.integers(TILE, size=2))
                light = np.where(tissue, _mirrored(planes[channel][_TISSUE], top, left) + label, agar) * field
                tifffile.imwrite(folder / f"day-time-{number}_{channel + 1:02}.tif", light.clip(0).astype("u2"))

    def dataset(self, root, tiles, sections):
        """Every section is a link to the same tiles."""
        folder = root / "sourcedata/sub-01/tissuecyte"
        write_json(folder.with_suffix(".json"), {"AnatomicalOrientation": "RIP", "StageAxes": ["+Y", "+X"]})
        write_json(root / "dataset_description.json", {"Name": "mosaic", "BIDSVersion": "1.10.0"})
        folder.mkdir()
        keys = {"mrows": self.grid[0], "mcolumns": self.grid[1], "xres": PIXEL_UM, "yres": PIXEL_UM, "sectionres": 50}
        keys |= {"mrowres": STEP * PIXEL_UM, "mcolumnres": STEP * PIXEL_UM}
        (folder / "Mosaic_b.txt").write_text("\n".join(f"{key}:{value}" for key, value in keys.items()))
        for number in range(1, sections + 1):
            (folder / f"b-{number:04}").symlink_to(tiles)
        return root

    def read_and_compress(self, tiles, path):
        """The baseline, in CPU seconds: paste the tiles over one another, and write one level through Blosc."""
        start, codec = time.process_time(), numcodecs.Blosc("zstd", 1, numcodecs.Blosc.BITSHUFFLE)
        numcodecs.blosc.use_threads = False
        section = np.zeros(self.shape, "u2")
        with path.open("wb") as stream:
            for channel in range(3):
                for number, (top, left) in enumerate(self.places):
                    tile = tifffile.imread(tiles / f"day-time-{number}_{channel + 1:02}.tif")
                    section[top : top + TILE, left : left + TILE] = tile
                for top in range(0, self.shape[0], _CHUNK):
                    for left in range(0, self.shape[1], _CHUNK):
                        stream.write(codec.encode(section[top : top + _CHUNK, left : left + _CHUNK].copy()))
        return time.process_time() - start
