"""The sizes of StitchIt's stitched sections, from the BakingTray recipe beside their folder."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import list_folder, read_text

_STITCHED = re.compile(r"stitchedImages_(\d{1,3})", re.IGNORECASE)
_RECIPE = re.compile(r"recipe.*\.ya?ml", re.IGNORECASE)
_SECTION = re.compile(r"section_(\d+)_(\d+)\.tiff?", re.IGNORECASE)
_LEVELS_UP = 3


@dataclass(frozen=True)
class BakingTrayRecipe:
    """`pixel_um` is (x, y) of the stitched sections, and `planes` counts the optical planes of a cut."""

    path: Path = field(compare=False)
    pixel_um: tuple[float, float]
    spacing_um: float
    planes: int

    def section_number(self, file: Path) -> int | None:
        """From StitchIt's `section_CUT_PLANE.tif`; None for another name."""
        if not (match := _SECTION.fullmatch(file.name)):
            return None
        cut, plane = int(match[1]), int(match[2])
        if not 1 <= plane <= self.planes:
            raise DataError(
                f"{file} is optical plane {plane}, but {self.path} has numOpticalPlanes: {self.planes}. Planes that "
                "overlap the next cut would count twice: move them away."
            )
        return (cut - 1) * self.planes + plane


def _positive(content: Any, path: Path, *keys: str) -> float:
    value = content
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    if type(value) not in (int, float) or not 0 < value < 1e6:
        raise DataError(f"{path}: {'.'.join(keys)} is {value!r}, but must be a number above 0. Correct the recipe.")
    return float(value)


def _read_recipe(path: Path, shrunk: float) -> BakingTrayRecipe:
    try:
        content = yaml.safe_load(read_text(path, max_bytes=2**20))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise DataError(f"{path} is not valid YAML: {' '.join(str(error).split())[:200]}") from None
    # The tiles were placed by the measured size, and not by the nominal VoxelSize. The stage's X runs down the image.
    measured = isinstance(content, dict) and "StitchingParameters" in content
    keys = ("StitchingParameters", "VoxelSize") if measured else ("VoxelSize",)
    between_rows, between_columns = (_positive(content, path, *keys, axis) * shrunk for axis in "XY")
    planes = max(1, round(_positive(content, path, "mosaic", "numOpticalPlanes")))
    cut_um = 1000 * _positive(content, path, "mosaic", "sliceThickness")  # VoxelSize.Z is rounded to 0.1 µm
    return BakingTrayRecipe(
        path, (round(between_columns, 6), round(between_rows, 6)), round(cut_um / planes, 6), planes
    )


def recipe_for(source: Path) -> BakingTrayRecipe | None:
    """The recipe of images at or below a folder such as `stitchedImages_100`, whose number is their size in percent."""
    folders = [source.absolute(), *source.absolute().parents][:_LEVELS_UP]
    stitched = next((match for folder in folders if (match := _STITCHED.fullmatch(folder.name))), None)
    if stitched is None or not int(stitched[1]):
        return None
    top = next(folder.parent for folder in folders if folder.name == stitched[0])
    recipes = [_read_recipe(path, 100 / int(stitched[1])) for path in list_folder(top) if _RECIPE.fullmatch(path.name)]
    for other in (one for one in recipes if one != recipes[0]):  # each resumed acquisition leaves one
        raise DataError(f"{recipes[0].path} and {other.path} give different sizes. Move the wrong one away.")
    return recipes[0] if recipes else None
