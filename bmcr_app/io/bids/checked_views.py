"""Views that a reviewer has found right: a table `…_desc-checked_views.tsv`, and a picture of each mask."""

from __future__ import annotations

import hashlib
import io
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.strokes import Stroke
from bmcr_app.io.bids.annotations import annotations_folder
from bmcr_app.io.bids.corrections import UserCorrection
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import require_file
from bmcr_app.io.tables import tabular

PLACE = ("section", "row", "column", "height", "width")
COLUMNS = (*PLACE, "mask", "pixels", "strokes")
SMALLEST_SIDE, LARGEST_SIDE = 64, 2048
_ENDING = "desc-checked_views.tsv"


def views_path(bids_dir: Path, entities: Mapping[str, str]) -> Path:
    """The table of the tracer that has these entities. Its masks lie in a folder of the same name."""
    return Names(annotations_folder(bids_dir), entities).micr(_ENDING)


def find_view_tables(bids_dir: Path) -> list[Path]:
    top = annotations_folder(bids_dir)
    return sorted(path for levels in ("sub-*", "sub-*/ses-*") for path in top.glob(f"{levels}/micr/sub-*_{_ENDING}"))


def read_views(path: Path) -> list[UserCorrection]:
    """Every row, with the `COLUMNS` as its values."""
    table = tabular.read_table(path, COLUMNS)
    cells = {name: table.integers(name).tolist() if name in PLACE else table.columns[name] for name in COLUMNS}
    for row, name in enumerate(table.columns["mask"]):
        if Path(name).name != name or not name.endswith(".png"):
            raise table.complain(row, "mask", f"the name of a PNG file in the folder {path.stem}")
    return [
        UserCorrection("view", {name: cells[name][row] for name in COLUMNS}, n) for row, n in enumerate(table.lines)
    ]


def box_of(view: Mapping[str, Any]) -> tuple[slice, slice]:
    return slice(view["row"], view["row"] + view["height"]), slice(view["column"], view["column"] + view["width"])


def mask_path(table: Path, view: Mapping[str, Any]) -> Path:
    return table.with_suffix("") / str(view["mask"])


def encode_mask(mask: Array) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(mask.astype(np.uint8) * 255).save(stream, "png")
    return stream.getvalue()


def read_mask(table: Path, view: Mapping[str, Any]) -> Array:
    require_file(path := mask_path(table, view))
    try:
        with Image.open(path) as picture:
            if picture.size == (view["width"], view["height"]):
                return np.asarray(picture.convert("L")) > 0
    except (OSError, Image.DecompressionBombError):
        pass
    raise DataError(f"{path} is damaged, or has not the size that {table.name} gives. Check that view again.")


def pixels_digest(pixels: Array) -> str:
    """Tells whether a view's section has been stitched anew, so that its mask may no longer fit."""
    return f"p{zlib.crc32(pixels.tobytes()):08x}"


def strokes_digest(view: Mapping[str, Any], strokes: Iterable[Stroke]) -> str:
    """Of those that reach into a view. It tells whether the view has been corrected since it was checked."""
    found = hashlib.sha256()
    for stroke in (one for one in strokes if one.is_in(view["section"]) and one.reaches(*box_of(view))):
        found.update(repr((stroke.adds, stroke.width)).encode())
        for points in (*(ring for rings in stroke.polygons for ring in rings), *stroke.lines):
            found.update(points.tobytes())
    return f"s{found.hexdigest()[:8]}"
