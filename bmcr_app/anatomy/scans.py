"""What the methods for structural MRI share. They work on a coarse copy of a scan."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume


def enlarge(values: Array, shape: tuple[int, ...]) -> Array:
    zoom = np.array(shape) / values.shape
    return ndimage.zoom(values.astype(np.float32), zoom, order=1, mode="nearest", grid_mode=True)


def require_volume(volume: Volume) -> None:
    if volume.data.ndim != 3 or min(volume.data.shape) < 4:
        raise DataError(f"The MRI has shape {volume.data.shape}. Give one volume of at least 4 slices.")


def length_of(tissue: Volume) -> float:
    """The longest side of a mask's bounding box, in mm."""
    return float((np.ptp(np.argwhere(tissue.data), axis=0) * tissue.grid.spacing).max())
