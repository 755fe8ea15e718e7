"""A user's image or table of points through a transform."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io import streamlines
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import require_file
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import header_seconds, write_series
from bmcr_app.io.tables import tabular
from bmcr_app.spaces.apply_transform import resample_each
from bmcr_app.spaces.directions import MOST_PEAKS
from bmcr_app.spaces.reorient import resample_vectors
from bmcr_app.spaces.transforms import Transform

_FAR_MM = 500
_VECTORS = ("v1", "peaks")
_ORIENTED = ("fod", "tensor", "colour", "streamlineDirection")


def _kind(path: Path) -> str | None:
    if path.suffix.lower() == streamlines.EXTENSION:
        return "streamlines"
    return "image" if nifti.is_volume_file(path) else "points" if path.suffix.lower() in tabular.EXTENSIONS else None


def kind_of(source: Path, output: Path) -> str:
    """Whether the input holds an `image`, `points` or `streamlines`. The output's name must be of the same kind."""
    require_file(source)
    if nifti.is_volume_file(output) and not nifti.is_nifti(output):
        raise UsageError(f"Images are written as NIfTI. Name {output} with .nii.gz or .nii.")
    if (kind := _kind(source)) and kind == _kind(output):
        return kind
    raise UsageError(
        f"{source} and {output} must both be images (NIfTI; the input also NRRD or MetaImage), "
        "both be tables (.tsv, .csv) "
        "or both be streamlines (.tck)."
    )


def some_points(source: Path) -> Array:
    """Those of a table, or of the first streamlines of a `.tck` file."""
    if _kind(source) == "points":
        return tabular.read_table(source, ("x", "y", "z")).points()
    return next((batch.points for batch in streamlines.read_streamlines(source)), np.zeros((0, 3)))


def holds_vectors(source: Path) -> bool:
    """By the file's name. Other images whose volumes stand for directions cannot be turned, and are refused."""
    entities, suffix, _ = parse_name(source.name)
    what = entities.get("param", entities.get("desc"))
    if suffix == "dwi" or (suffix in ("dwimap", "density") and what in _ORIENTED):
        raise UsageError(
            f"The volumes of {source} stand for directions, which would no longer be true after the transform. "
            "Transform its v1 or peaks instead, or add the space to --output-spaces."
        )
    return (suffix == "dwimap" and what in _VECTORS) or suffix == Output.AXON_ORIENTATION.suffix


def is_named_like_labels(source: Path) -> bool:
    entities, suffix, _ = parse_name(source.name)
    return suffix in ("dseg", "mask") or (suffix == "flatmap" and "atlas" in entities)


def settle_labels(source: Path, labels: bool) -> tuple[bool, list[str]]:
    """Whether a file is taken for labels, with a warning if only its name says so."""
    if labels or not is_named_like_labels(source):
        return labels, []
    return True, [f"{source.name} is named like a label image, so it was not interpolated."]


def move_image(
    image: Volume, source: Path, grid: Grid, transform: Transform, *, labels: bool, directions: bool
) -> tuple[Volume, list[str]]:
    """An image on `grid`, volume by volume if it has several, and warnings. The name `source` may tell of vectors."""
    directions = holds_vectors(source) or directions
    if directions and (labels or image.data.ndim < 4 or image.data.shape[3] % 3):
        raise UsageError(f"{source} has shape {image.data.shape}. Directions need 3 volumes each, and no --labels.")
    if directions and image.data.shape[3] > 3 * MOST_PEAKS:
        raise UsageError(
            f"{source} has {image.data.shape[3]} volumes, too many for up to {MOST_PEAKS} vectors a voxel. "
            "If it is a fibre distribution, transform its peaks, from sh2peaks."
        )
    data = nifti.as_labels(image.data, source) if labels else image.data
    result = (
        resample_vectors(image, grid, transform).data
        if directions
        else resample_each(image.with_data(data), grid, transform, labels=labels)
    )
    lost = f"Nothing of {source} lands on the output's grid. Is the transform for the other direction?"
    return Volume(result, grid.affine), [lost] if data.any() and not result.any() else []


def transform_image(
    source: Path, output: Path, grid: Grid, transform: Transform, *, labels: bool, directions: bool = False
) -> list[str]:
    """Resample a file. Returns warnings."""
    labels, notes = settle_labels(source, labels)
    image = nifti.read_volume(source, components=True)
    moved, doubts = move_image(image, source, grid, transform, labels=labels, directions=directions)
    if moved.data.ndim == 4 and not labels and (seconds := header_seconds(source)):
        write_series(output, grid, moved.data.shape[3], np.moveaxis(moved.data, 3, 0), seconds=seconds)
    else:
        nifti.write_volume(output, moved)
    return notes + doubts


def read_points(source: Path) -> tuple[tabular.Table, Array]:
    """A table and its points, which are NaN where it says n/a."""
    table = tabular.read_table(source, ("x", "y", "z"))
    absent = [all(table.columns[axis][row] == tabular.MISSING for axis in "xyz") for row in range(len(table))]
    filled = {
        axis: ["0" if gap else cell for cell, gap in zip(table.columns[axis], absent, strict=True)] for axis in "xyz"
    }
    points = replace(table, columns=table.columns | filled).points()
    points[np.array(absent, bool)] = np.nan
    return table, points


def doubts_about_unit(points: Array, source: object) -> list[str]:
    if len(points) and (farthest := np.abs(points).max()) > _FAR_MM:
        return [f"{source} has a coordinate of {farthest:g} mm. If its coordinates are in µm, the result is wrong."]
    return []


def transform_table(source: Path, output: Path, point_transform: Transform) -> list[str]:
    """Move columns x, y and z, and keep the others as they are. Returns warnings."""
    table = tabular.read_table(source, ("x", "y", "z"))
    points = table.points()
    moved = dict(zip("xyz", point_transform.map_points(points).T, strict=True))
    columns = [moved.get(name, cells) for name, cells in table.columns.items()]
    header = [name if name in moved else word for name, word in zip(table.columns, table.header, strict=True)]
    tabular.write_table(output, header, zip(*columns, strict=True))
    return doubts_about_unit(points, source)
