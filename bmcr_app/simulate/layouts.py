"""Write simulated tiles as BIDS chunks, or as a TissueCyte's folder."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import tifffile

from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import write_json, write_text
from bmcr_app.simulate.microscope import STEP, TILE, EmbeddedBrain

Tiles = Iterable[tuple[tuple[int, int], Array]]


def _keys(roles: Sequence[str]) -> dict[str, object]:
    return {"AnatomicalOrientation": "RIP", "ChannelRoles": list(roles)}


def write_chunks(names: Names, block: EmbeddedBrain, section: int, tiles: Tiles, roles: Sequence[str]) -> None:
    pixel, spacing = round(block.pixel_mm * 1000, 6), round(block.spacing_mm * 1000, 6)
    sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel, "PhysicalSizeZ": spacing}
    names.folder("micr").mkdir(parents=True, exist_ok=True)
    for number, ((row, column), pixels) in enumerate(tiles, start=1 + section * block.tiles[0] * block.tiles[1]):
        chunk, matrix = f"{number:05}", np.eye(4)
        matrix[:3, 3] = column * pixel, row * pixel, (section + 1) * spacing
        metadata = {"axes": "CYX", **sizes, **{f"{key}Unit": "µm" for key in sizes}}
        tifffile.imwrite(names.micr("2PE.ome.tif", chunk=chunk), pixels, photometric="minisblack", metadata=metadata)
        placement = {"ChunkTransformationMatrix": matrix, "ChunkTransformationMatrixAxis": ["X", "Y", "Z"]}
        sidecar = {"PixelSize": [pixel, pixel, spacing], "PixelSizeUnits": "um", **_keys(roles), **placement}
        write_json(names.micr("2PE.json", chunk=chunk), sidecar)


def write_tissuecyte(names: Names, block: EmbeddedBrain, section: int, tiles: Tiles, roles: Sequence[str]) -> None:
    top, pixel = names.root / "sourcedata" / names.subject / "tissuecyte", block.pixel_mm * 1000
    keys = {
        **{"Sample ID": "sim", "rows": TILE, "columns": TILE, "mrows": block.tiles[0], "mcolumns": block.tiles[1]},
        **{"mrowres": STEP * pixel, "mcolumnres": STEP * pixel, "xres": pixel, "yres": pixel, "channels": len(roles)},
        **{"sections": block.sections, "sectionres": block.spacing_mm * 1000, "layers": 1, "Zscan": 0},
    }
    lines = [f"{key}:{value if isinstance(value, str) else format(value, 'g')}" for key, value in keys.items()]
    if section == 0:
        write_text(top / "Mosaic_sim.txt", "\n".join(lines) + "\n")
        write_json(top.with_suffix(".json"), _keys(roles))
    folder = top / f"sim-{section + 1:04}"
    folder.mkdir()
    for number, ((row, column), pixels) in enumerate(tiles, start=section * block.tiles[0] * block.tiles[1]):
        lines += [f"XPos0:{round(-row * pixel * 10)}", f"YPos0:{round(column * pixel * 10)}"]
        for channel, image in enumerate(pixels, start=1):
            tifffile.imwrite(folder / f"01012020-1200-{number}_{channel:02}.tif", image)
    write_text(folder / f"Mosaic_{folder.name}.txt", "\n".join(lines) + "\n")
