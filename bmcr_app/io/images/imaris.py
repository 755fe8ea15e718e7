"""Imaris files (`.ims`), which are HDF5."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import BEST_RATIO, CONVERTERS, ImageHeader, Scene, as_pixel, check_claim, time_error
from bmcr_app.io.units import mm_per


def _text(group: Any, key: str) -> str:
    """Imaris writes each attribute as an array of single characters."""
    value = group.attrs.get(key, "") if group is not None else ""
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


class _ImarisScene(Scene):
    """The arrays are padded to whole chunks, so their true size is read from the attributes."""

    def __init__(self, path: Path, file: Any) -> None:
        finest, about = file["DataSet/ResolutionLevel 0"], file.get("DataSetInfo/Image")
        if len(finest) > 1:
            raise time_error(len(finest), path)
        (moment,) = finest.values()
        channels = [moment[f"Channel {number}"] for number in range(len(moment))]
        self._arrays = [channel["Data"] for channel in channels]
        counts = {axis: int(_text(channels[0], f"ImageSize{axis}") or _text(about, axis)) for axis in "XYZ"}
        if any(np.less(array.shape, [counts[axis] for axis in "ZYX"]).any() for array in self._arrays):
            raise DataError(f"{path} claims {counts['X']} × {counts['Y']} × {counts['Z']} voxels, but holds fewer.")
        unit = _text(about, "Unit").replace("\ufffd", "u") or "um"

        def size_mm(axis: str) -> float | None:
            low, high = (float(_text(about, f"Ext{end}{'XYZ'.index(axis)}") or 0) for end in ("Min", "Max"))
            if high < low:
                raise DataError(f"{path} runs backwards along {axis}, from {low:g} to {high:g}. {CONVERTERS}")
            return (high - low) / counts[axis] * mm_per(unit, path) or None

        header = ImageHeader(
            (counts["Z"], len(channels), counts["Y"], counts["X"]),
            np.result_type(*(array.dtype for array in self._arrays)),
            pixel_mm=as_pixel(size_mm("Y"), size_mm("X")),
            spacing_mm=size_mm("Z"),
            channel_names=tuple(_text(file.get(f"DataSetInfo/Channel {n}"), "Name") for n in range(len(channels))),
        )
        super().__init__(path, header)
        check_claim(header, path.stat().st_size, BEST_RATIO, path)

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        return np.stack([self._arrays[channel][plane, rows, : self.header.shape[3]] for channel in channels])


def open_imaris(path: Path, closing: ExitStack) -> list[Scene]:
    import h5py

    file = closing.enter_context(h5py.File(path, "r", locking=False))
    scene = _ImarisScene(path, file)
    pipeline = next(iter(file["DataSet/ResolutionLevel 0"].values()))["Channel 0/Data"].id.get_create_plist()
    if not all(h5py.h5z.filter_avail(pipeline.get_filter(i)[0]) for i in range(pipeline.get_nfilters())):
        raise DataError(f"{path} is packed with LZ4 or another HDF5 plugin. Save it from Imaris with GZIP compression.")
    return [scene]
