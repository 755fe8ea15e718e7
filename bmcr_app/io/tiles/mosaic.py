"""A TissueCyte's Mosaic file. The format is inferred from others' readers; no real one has been tried."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import list_folder, read_text

MOSAIC_NAME = re.compile(r"mosaic.*\.txt", re.IGNORECASE)
_KEY = re.compile(r"\n(?![xy]pos)([^:\n]*):(.*)")
_POSITIONS = [re.compile(rf"{axis}pos[-+0-9 \t]*+:[ \t]*+([-+]?[0-9]++)(?![.,])") for axis in "xy"]
_MM_PER_STAGE_UNIT = 1e-4


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Its keys and values in lower case, and the (X, Y) in mm that the stage reported for each tile."""

    path: Path
    keys: dict[str, str]
    stage_mm: Array

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.keys and default is not None:
            return default
        with suppress(KeyError, ValueError):
            if math.isfinite(value := float(self.keys[key].replace(",", "."))):
                return value
        raise DataError(f"{self.path}: {key} is {self.keys.get(key, 'missing')!r}. Write {key}:NUMBER.")

    @property
    def layers(self) -> int:
        return max(1, int(self.number("layers", 1))) if self.number("zscan", 0) else 1

    @property
    def tiles(self) -> int:
        """Of one layer."""
        return int(self.number("mrows") * self.number("mcolumns"))

    @property
    def started(self) -> datetime | None:
        with suppress(KeyError, ValueError):
            return datetime.strptime(self.keys["acqdate"], "%m/%d/%Y %I:%M:%S %p")
        return None

    def serpentine_mm(self) -> Array:
        """The (X, Y) that the stage was asked for."""
        along = int(self.number("mrows"))
        line, place = np.divmod(np.arange(self.tiles), along)
        place = np.where(line % 2, along - 1 - place, place)
        return np.column_stack([place * self.number("mrowres"), line * self.number("mcolumnres")]) / 1000


def mosaic_file(folder: Path) -> Path | None:
    return next((path for path in list_folder(folder) if MOSAIC_NAME.fullmatch(path.name)), None)


def read_mosaic(path: Path) -> Mosaic:
    text = "\n" + read_text(path, max_bytes=2**24).lower()
    keys = {key.strip(): value.strip() for key, value in _KEY.findall(text)}
    x, y = (np.fromstring(" ".join(axis.findall(text)), sep=" ") for axis in _POSITIONS)
    return Mosaic(path, keys, np.column_stack([x[: len(y)], y[: len(x)]]) * _MM_PER_STAGE_UNIT)
