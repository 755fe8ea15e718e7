"""A TIFF stack as a volume, as BrainGlobe and Fiji write them. A user must give its orientation."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.io.images.stored_volume import StoredVolume


def open_tiff_volume(path: Path, override: HeaderOverride) -> StoredVolume:
    """Its axes are the column, the row and the plane."""
    import tifffile

    if not (override.orientation and override.voxel_size_um):
        raise DataError(
            f"{path} is a TIFF file, which does not say how the brain lies in it. Convert it to NIfTI. `bmcr template "
            "import` and `bmcr import map` also take it as it is, with --orientation and --voxel-size."
        )
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        shape, dtype, axes = series.shape, series.dtype, series.axes
    if len(shape) != 3 or not axes.endswith("YX"):
        raise DataError(f"{path} has the axes {axes} and shape {shape}. Save it as one grey-level stack of planes.")

    def read() -> Array:
        try:
            return tifffile.imread(path).T
        except RuntimeError as error:  # what the codecs raise
            raise ValueError(error) from None

    return StoredVolume(shape[::-1], np.dtype(dtype), np.eye(4), (1.0, 1.0, 1.0), path, None, read)
