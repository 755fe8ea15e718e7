"""An image or points of a caller's through a pair of transforms."""

from __future__ import annotations

from typing import Any

import nibabel as nib
import numpy as np

from bmcr_app.api import transform_files
from bmcr_app.api.public.given import GivenImage, GivenPoints, as_result
from bmcr_app.api.public.manners import WARNING, warn
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.spaces.transforms import Transform


def _looks_like_vectors(image: GivenImage) -> bool:
    data = image.volume.data
    return data.shape[3:] == (3,) and data.dtype.kind == "f" and not transform_files.holds_vectors(image.source)


def move_image(
    image: GivenImage,
    grid: Grid,
    transform: Transform,
    *,
    labels: bool | None,
    directions: bool | None,
    space: str | None,
) -> nib.Nifti1Image:
    """`transform` maps the points of `grid`, which lies in `space`, to those of the image."""
    labels = not directions and image.holds_labels(None) if labels is None else labels
    if directions is None and _looks_like_vectors(image):
        warn(
            f"{image.source} may hold vectors, but is interpolated without turning them. If it does, call "
            "apply_transform with directions=True."
        )
    moved, notes = transform_files.move_image(
        image.volume, image.source, grid, transform, labels=labels, directions=bool(directions)
    )
    WARNING.warn_all(notes)
    is_plane = len(image.header.get_data_shape()) == 2 and grid.shape[2] == 1
    result = as_result(moved.with_data(moved.data[..., 0]) if is_plane else moved, labels=labels, space=space)
    if result.ndim == 4 and isinstance(image.header, nib.Nifti1Header):  # the repetition time
        result.header["pixdim"][4] = image.header["pixdim"][4]
        result.header.set_xyzt_units("mm", image.header.get_xyzt_units()[1])
    return result


def _doubt_place(points: GivenPoints, known: Array, start: Grid | None) -> None:
    notes = transform_files.doubts_about_unit(known, points.source)
    WARNING.warn_all(notes)
    if notes or start is None or not len(known):
        return
    indices = start.to_index(known) + 0.5
    if (outside := ((indices < 0) | (indices > start.shape)).any(axis=1).mean()) > 0.5:
        warn(
            f"{outside:.0%} of {points.source} lie outside the image from which the transform starts. "
            "Are they in RAS mm, and in that space?"
        )


def move_points(points: GivenPoints, transform: Transform, start: Grid | None, space: str | None) -> Any:
    """`transform` maps points near the grid `start` to `space`. They come back in the form in which they were given."""
    known = points.values[points.known]
    _doubt_place(points, known, start)
    moved = np.full(points.values.shape, np.nan)
    moved[points.known] = transform.map_points(known)
    return points.like_given(moved, space)
