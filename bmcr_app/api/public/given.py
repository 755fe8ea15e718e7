"""Images and points as a caller may have them: in a file, as nibabel's or pandas's objects, or as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bmcr_app.api import transform_files
from bmcr_app.api.public.frames import frame_of
from bmcr_app.api.public.manners import PathLike, T, as_path, is_path, warn
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import IMPORTED, RESERVED, parse_name
from bmcr_app.io.files import require_file
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular

ImageLike: TypeAlias = PathLike | nib.spatialimages.SpatialImage | tuple[ArrayLike, ArrayLike]
PointsLike: TypeAlias = PathLike | pd.DataFrame | ArrayLike

FLAT = "flatmap"
FOLDERS = "template_folders"
"""The note of where a result's study keeps its templates, since one installed elsewhere may bear the same name."""

UNLESS_MOVED = "If it does lie there, give points as a plain array, or an image as (array, affine)."
_NOTED = {"subject": "sub", "session": "ses", "sample": "sample", "space": "space", "atlas": "atlas"}
_OF_ONE_PLACE = ("kind", "path", "template")
_MOST_LABELS = 5000
_LIKE_NEIGHBOURS = 0.6
"""The share of voxels that equal the next one, above which an image of whole numbers looks like an atlas."""


def is_array_with_affine(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and np.shape(np.asarray(given[1], object)) == (4, 4)


def as_array(given: Any, name: str) -> Array:
    try:
        return np.asarray(given)
    except ValueError:
        raise DataError(f"The rows or sections of `{name}` differ in size. Give one array.") from None


def is_image(given: Any) -> bool:
    """Whether it is an image that knows where it lies."""
    if is_path(given):
        return nifti.is_volume_file(Path(given))
    return isinstance(given, nib.spatialimages.SpatialImage) or is_array_with_affine(given)


def as_nibabel(given: Any, name: str) -> Any:
    """Without reading any voxels."""
    if is_path(given):
        return nifti.open_image(as_path(given, name))[0]
    if isinstance(given, nib.spatialimages.SpatialImage):
        return given
    if not is_array_with_affine(given):
        raise UsageError(
            f"`{name}` is a {type(given).__name__}, which does not say where its voxels lie. Give a NIfTI file, a "
            "nibabel image, or the pair (array, affine) with the 4 × 4 matrix from voxel indices to RAS mm."
        )
    data = as_array(given[0], name)
    if data.dtype.kind not in "biuf":
        raise DataError(f"`{name}` holds values of type {data.dtype}. Give one real number a voxel.")
    return nib.spatialimages.SpatialImage(data, np.array(given[1], float))


def file_of(given: Any) -> Path | None:
    name = given if is_path(given) else given.get_filename() if hasattr(given, "get_filename") else None
    return Path(name).expanduser() if name else None


def notes_of(given: Any) -> dict[str, Any]:
    """What an image or a table says of its subject, space and atlas: by the notes that we gave it, or by its name."""
    notes = given.attrs if isinstance(given, pd.DataFrame | pd.Series) else getattr(given, "extra", {})
    if "space" in notes or not (file := file_of(given)):
        return dict(notes)
    entities, suffix, _ = parse_name(file.name)
    entities |= {"space": entities["tpl"]} if "tpl" in entities else {}
    if suffix == FLAT:
        notes = {"space": FLAT, "template": entities.get("space"), **notes}
    return {keyword: entities[entity] for keyword, entity in _NOTED.items() if entity in entities} | notes


def with_notes(result: T, notes: Mapping[str, Any]) -> T:
    """A table or an image that we have just made, with more that it knows of itself. An array can keep none."""
    own = result.attrs if isinstance(result, pd.DataFrame) else getattr(result, "extra", {})
    own.update({key: value for key, value in notes.items() if value})
    return result


def origin_of(given: Any) -> dict[str, Any]:
    """The notes that hold for anything that is found in it."""
    return {key: value for key, value in notes_of(given).items() if key in (*_NOTED, FOLDERS) and key != "atlas"}


def space_of(given: Any) -> str | None:
    return notes_of(given).get("space")


def check_subject(given: Any, label: str | None, name: str) -> None:
    """Every subject's own space has the same name."""
    notes = notes_of(given)
    if label and notes.get("space") in RESERVED and notes.get("subject", label) != label:
        raise UsageError(f"`{name}` lies in the own space of sub-{notes['subject']}, and not in that of sub-{label}.")


def check_space(given: Any, expected: str | None, name: str) -> None:
    """Coordinates of one space look like those of any other, so a mix-up would pass unseen."""
    own = space_of(given)
    if own is None or expected is None or own == expected or IMPORTED in (own, expected):
        return
    text = f"`{name}` lies in the space {own}, but is taken to lie in {expected}."
    if own in RESERVED or expected in RESERVED:
        raise UsageError(f"{text} Take it there first. {UNLESS_MOVED}")
    warn(f"{text} Unless these have the same coordinates, the result is wrong.")


@dataclass(frozen=True, eq=False)
class GivenImage:
    """`source` is its file, or else only what messages call it."""

    volume: Volume
    source: Path
    header: Any

    @classmethod
    def of(cls, given: Any, name: str, *, components: bool = False) -> GivenImage:
        image, source = as_nibabel(given, name), file_of(given) or Path(f"`{name}`")
        if is_path(given):
            return cls(nifti.read_volume(source, components=components), source, image.header)
        return cls(nifti.volume_of(image, str(source), components=components), source, image.header)

    def holds_labels(self, stated: bool | None) -> bool:
        """As the caller says; or else as the file's name or the header does."""
        if stated is not None:
            return stated
        data = self.volume.data
        is_marked = isinstance(self.header, nib.Nifti1Header) and self.header.get_intent()[0] == "label"
        if transform_files.is_named_like_labels(self.source) or (is_marked and data.dtype.kind in "iu"):
            return True
        if _looks_like_labels(data):
            warn(
                f"{self.source} looks like a label image or a mask, but is interpolated, which mixes its values. "
                "Give labels=True to keep them, or labels=False to interpolate without this warning."
            )
        return False


def _looks_like_labels(data: Array) -> bool:
    sample = data[:, ::2, ::2]
    inside = sample[:-1] != 0
    values = sample[:-1][inside]
    if not len(values) or (values != np.rint(values)).any():
        return False
    return bool((values == sample[1:][inside]).mean() > _LIKE_NEIGHBOURS) and len(np.unique(values)) <= _MOST_LABELS


def grid_of(given: Any, name: str) -> Grid:
    return nifti.read_grid(as_path(given, name)) if is_path(given) else nifti.grid_of(as_nibabel(given, name), name)


def as_result(volume: Volume, *, labels: bool = False, space: str | None = None) -> nib.Nifti1Image:
    """With the values that the commands write. Labels are marked as such, so that a later call keeps them too."""
    data = volume.data
    image = nifti.as_image(volume.with_data(data.astype(np.float32, copy=False)) if data.dtype.kind == "f" else volume)
    if labels:
        image.header.set_intent("label")
    if space:
        image.extra["space"] = space
    return image


@dataclass(frozen=True, eq=False)
class GivenPoints:
    """`values` has the shape (n, axes), and NaN in the whole of a row that lacks any. A table keeps its `frame`."""

    values: Array
    source: object
    frame: pd.DataFrame | None = None
    columns: tuple[Any, ...] = ()
    is_single: bool = False

    @classmethod
    def of(cls, given: Any, name: str, axes: tuple[str, ...] = ("x", "y", "z")) -> GivenPoints:
        if is_path(given):
            return cls._of_file(as_path(given, name))
        if isinstance(given, pd.DataFrame):
            columns = _columns(given, axes, name)
            return cls(_numbers(given[list(columns)], name), f"`{name}`", given, columns)
        if isinstance(given, pd.Series) and set(axes) <= set(given.index):  # a row of a table
            given = given[list(axes)]
        values = _numbers(given, name)
        if values.ndim not in (1, 2) or values.shape[-1] != len(axes):
            raise UsageError(
                f"`{name}` has the shape {values.shape}. Points have a row each, with {', '.join(axes)}. An image "
                "needs its place: give a nibabel image, or the pair (array, affine)."
            )
        return cls(np.atleast_2d(values), f"`{name}`", is_single=values.ndim == 1)

    @classmethod
    def _of_file(cls, path: Path) -> GivenPoints:
        require_file(path)
        if path.suffix.lower() not in (*tabular.EXTENSIONS, ".xlsx"):
            raise UsageError(f"{path} is neither an image (NIfTI, NRRD, MetaImage) nor a table (.tsv, .csv, .xlsx).")
        table, values = transform_files.read_points(path)
        headings = dict(zip(table.columns, table.header, strict=True))
        return cls(values, path, frame_of(table).rename(columns={headings[axis]: axis for axis in "xyz"}), (*"xyz",))

    @property
    def known(self) -> Array:
        return np.isfinite(self.values[:, 0])

    def text(self, column: str) -> list[str] | None:
        """A further column of a table, whatever the case of its heading."""
        for heading in () if self.frame is None else self.frame.columns:
            if self.frame is not None and str(heading).casefold() == column:
                return ["" if pd.isna(cell) else str(cell) for cell in self.frame[heading]]
        return None

    def as_frame(self, values: Array, space: str | None) -> pd.DataFrame:
        """A new table with these coordinates, and all other columns as they were."""
        frame = pd.DataFrame(index=range(len(values))) if self.frame is None else self.frame.copy()
        for heading, column in zip(self.columns or "xyz", values.T, strict=True):
            frame[heading] = column
        frame.attrs = {key: value for key, value in frame.attrs.items() if key not in (*_NOTED, *_OF_ONE_PLACE)}
        frame.attrs |= {"space": space} if space else {}
        return frame

    def like_given(self, values: Array, space: str | None) -> Any:
        if self.frame is not None:
            return self.as_frame(values, space)
        return values[0] if self.is_single else values


def _columns(frame: pd.DataFrame, axes: tuple[str, ...], name: str) -> tuple[Any, ...]:
    found = [[heading for heading in frame.columns if str(heading).casefold() == axis] for axis in axes]
    if any(len(headings) != 1 for headings in found):
        has = ", ".join(map(str, frame.columns)) or "none"
        raise DataError(f"`{name}` needs the columns {', '.join(axes)}, each once. It has: {has}.")
    return tuple(headings[0] for headings in found)


def _numbers(given: Any, name: str) -> Array:
    try:
        is_pandas = isinstance(given, pd.DataFrame | pd.Series)
        values = np.array(given.astype(float) if is_pandas else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"`{name}` must hold numbers: {error}.") from None
    if values.ndim in (1, 2):
        values[~np.isfinite(values).all(axis=-1)] = np.nan
    return values
