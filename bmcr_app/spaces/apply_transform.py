"""Apply a transform to a 4D image or to streamlines."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io import streamlines
from bmcr_app.spaces.resample import average_for, resample_labels, sample_onto
from bmcr_app.spaces.transforms import Transform


def resample_each(image: Volume, grid: Grid, transform: Transform, *, labels: bool) -> Array:
    """The voxels of a 3D or 4D image on `grid`, volume by volume."""
    parts = [image.with_data(part) for part in np.moveaxis(image.data.reshape(*image.grid.shape, -1), 3, 0)]
    if labels:
        moved = [resample_labels(part, grid, transform) for part in parts]
    else:
        moved = sample_onto([average_for(part, grid, transform) for part in parts], grid, transform)
    return moved[0].data if image.data.ndim == 3 else np.stack([part.data for part in moved], axis=3)


def transform_streamlines(source: Path, output: Path, point_transform: Transform) -> None:
    batches = streamlines.read_streamlines(source)
    streamlines.write_streamlines(output, (one.with_points(point_transform.map_points(one.points)) for one in batches))
