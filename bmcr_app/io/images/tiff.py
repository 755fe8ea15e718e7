"""TIFF files of every flavour that tifffile knows, with each series as a scene."""

from __future__ import annotations

import math
import operator
import struct
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images import ome_tiff
from bmcr_app.io.images.adjusted import Calibrated, Stacked, upright
from bmcr_app.io.images.scene import BEST_RATIO, DEFLATE_RATIO, ImageHeader, Scene, StoredPlane, check_claim, plane_axis
from bmcr_app.io.images.tiff_tags import imagej_calibration, with_tag_sizes

_ORIENTATION_TAG, _DATE_TAG = 274, 306
_CHANNEL_AXES = "CS"
_AXIS_NAMES = {"T": "time", "Z": "z", "Q": "unnamed", "I": "page"}
_RATIOS = {COMPRESSION.NONE: 1, COMPRESSION.ADOBE_DEFLATE: DEFLATE_RATIO, COMPRESSION.DEFLATE: DEFLATE_RATIO}
_INKS = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_SLIDE_KINDS = ("svs", "ndpi")
_PAGE_KINDS = ("shaped", "generic")


def _check_whole(tiff: Any, path: Path) -> None:
    """tifffile passes over what lies beyond a file's end, so one that is cut short can look like a smaller image."""
    handle, layout, last = tiff.filehandle, tiff.tiff, tiff.pages[-1]

    def number_at(offset: int, form: str) -> int:
        handle.seek(offset)
        return struct.unpack(form, handle.read(struct.calcsize(form)))[0]

    beyond = number_at(tiff.pages.next_page_offset, layout.offsetformat) >= handle.size - layout.tagnosize
    lost_tags = number_at(tiff.pages.first.offset, layout.tagnoformat) > len(tiff.pages.first.tags)
    if beyond or lost_tags or max(map(operator.add, last.dataoffsets, last.databytecounts)) > handle.size:
        raise UnreadableError(f"{path} is damaged or cut short (it ends after {handle.size:,} bytes).")


def _plain_header(series: Any, path: Path) -> ImageHeader:
    axes, page = series.axes, series.keyframe
    if page.photometric in _INKS:
        raise DataError(f"{path} holds CMYK or Lab colours. Save it as RGB or grey.")
    others: dict[str, int] = {}
    for axis, size in zip(axes, series.shape, strict=True):
        if axis not in _CHANNEL_AXES + "YX":
            name = _AXIS_NAMES.get(axis) or tifffile.TIFF.AXES_NAMES.get(axis, axis)
            others[f"another {name}" if name in others else name] = size
    along = plane_axis(others, path)
    channels = math.prod(size for axis, size in zip(axes, series.shape, strict=True) if axis in _CHANNEL_AXES)
    if channels == 2 and page.extrasamples in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,)):
        channels = 1
    return ImageHeader(
        (math.prod(others.values()), channels, series.shape[axes.index("Y")], series.shape[axes.index("X")]),
        np.dtype(series.dtype),
        rgb="S" in axes and "C" not in axes and channels in (3, 4),
        name=series.name or "",
        timed=along == "time",
        maybe_planes=series.kind == "shaped" and axes == "SYX" and channels in (3, 4),
        notes=() if along in (None, *_AXIS_NAMES.values()) else (f"the planes of its {along} axis count as sections",),
    )


class _Series(Scene):
    """Decodes only the pages that are asked for, and of a band only the strips or tiles that it touches."""

    def __init__(self, path: Path, header: ImageHeader, series: Any) -> None:
        super().__init__(path, header)
        self._series, page = series, series.keyframe
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and header.shape[1] == 1:
            self.palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        ratio = _RATIOS.get(page.compression, BEST_RATIO) if all(page.databytecounts) else BEST_RATIO
        bits = page.bitspersample
        packing = math.ceil(8 * header.dtype.itemsize / (min(bits) if isinstance(bits, tuple) else bits))
        check_claim(header, page.parent.filehandle.size, ratio * packing, path)

    @cached_property
    def _chunked(self) -> Any:
        import zarr

        series = self._series
        if series.shape[-len(series.keyframe.shape) :] != series.keyframe.shape:  # its pages cut across its axes
            return series.asarray(maxworkers=1)
        return zarr.open(series.aszarr(level=0), mode="r")

    def _read_page(self, number: int, rows: slice) -> Array | None:
        """Those rows of a page, with its own axes. None if that would take decoding more than them."""
        series, page = self._series, self._series.keyframe
        if series.dataoffset is not None and page.axes[0] == "Y":  # also ImageJ's large stacks, which list one page
            handle, row_bytes = page.parent.filehandle, page.nbytes // page.shape[0]
            handle.seek(series.dataoffset + number * page.nbytes + rows.start * row_bytes)
            shape = (rows.stop - rows.start, *page.shape[1:])
            return handle.read_array(page.parent.byteorder + page.dtype.char, math.prod(shape)).reshape(shape)
        if series.is_truncated:
            return None
        if (own := series[number]) is None:
            raise UnreadableError(f"{self.path} lacks page {number + 1} of those that its header lists.")
        return own.asarray(maxworkers=1) if rows.stop - rows.start == page.imagelength else None

    def _by_pages(self, places: list[dict[int, int]], rows: slice) -> list[Array] | None:
        series, page = self._series, self._series.keyframe
        outer = len(series.shape) - len(page.shape)
        same_axes = series.axes[outer:].replace("C", "S") == page.axes and series.shape[outer:] == page.shape
        if outer < 0 or not same_axes or series.transform is not None:
            return None
        pages: dict[int, Array | None] = {}
        planes = []
        for at in places:
            number = 0
            for axis in range(outer):
                number = number * series.shape[axis] + at[axis]
            if number not in pages:
                pages[number] = self._read_page(number, rows)
            if (pixels := pages[number]) is None:
                return None
            planes.append(pixels[tuple(at.get(axis, slice(None)) for axis in range(outer, len(series.shape)))])
        return planes

    def _place(self, plane: int, channel: int) -> dict[int, int]:
        """The index along each axis but the rows and columns."""
        at = {}
        for axis, name in reversed(list(enumerate(self._series.axes))):
            if name in _CHANNEL_AXES:
                channel, at[axis] = divmod(channel, self._series.shape[axis])
            elif name not in "YX":
                plane, at[axis] = divmod(plane, self._series.shape[axis])
        return at

    def _by_chunks(self, places: list[dict[int, int]], rows: slice) -> list[Array]:
        axes = self._series.axes
        spans = {axis: [at[axis] for at in places] for axis in places[0]}
        box = {axis: slice(min(span), max(span) + 1) for axis, span in spans.items()} | {axes.index("Y"): rows}
        band = self._chunked[tuple(box.get(axis, slice(None)) for axis in range(len(axes)))]
        planes = [
            band[tuple(at[axis] - box[axis].start if axis in at else slice(None) for axis in range(len(axes)))]
            for at in places
        ]
        return planes if axes.index("Y") < axes.index("X") else [plane.T for plane in planes]

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        series, shape = self._series, self.header.shape
        is_all = shape[:3] == (1, len(channels), rows.stop - rows.start) and channels == list(range(shape[1]))
        if is_all and series.axes in ("YX", "CYX", "SYX") and series.dataoffset is not None:
            return series.asarray().reshape(-1, *shape[2:])[: shape[1]]  # a tile, in one read and without a copy
        places = [self._place(plane, channel) for channel in channels]
        planes = self._by_pages(places, rows) or self._by_chunks(places, rows)
        return planes[0][None] if len(planes) == 1 else np.stack(planes)

    @property
    def stored_plane(self) -> StoredPlane | None:
        series, page = self._series, self._series.keyframe
        if series.axes != "YX" or series.dataoffset is None or series.transform is not None or page.parent.is_ome:
            return None
        pixels, tag = range(series.dataoffset, series.dataoffset + page.nbytes), page.tags.get(_DATE_TAG)
        date = range(tag.valueoffset, tag.valueoffset + tag.count) if tag else range(0)
        return StoredPlane(series.shape, page.dtype.newbyteorder(page.parent.byteorder), pixels, date)

    def level_for(self, columns: int) -> Scene:
        fine_enough = [level for level in self._series.levels[1:] if level.shape[level.axes.index("X")] >= columns]
        return _Series(self.path, _plain_header(fine_enough[-1], self.path), fine_enough[-1]) if fine_enough else self


def _list_series(tiff: Any) -> list[Any]:
    """The series that are images in their own right, in the order of their pages."""
    series = tiff.series
    if series[0].kind in _SLIDE_KINDS:  # the rest are the label and overviews
        return series[:1]
    series = [one for one in series if not one.keyframe.is_reduced and not one.keyframe.is_mask] or series[:1]
    if len(series) > 1 and series[0].kind == "generic":  # tifffile groups pages by their size, whatever their order
        pages = sorted((page for one in series for page in one.pages), key=lambda page: page.treeindex)
        return [tifffile.TiffPageSeries([page], page.shape, page.dtype, page.axes, kind="generic") for page in pages]
    return series


def _as_imagej_means(header: ImageHeader, tiff: Any, series: Any, path: Path) -> ImageHeader:
    keys, planes = tiff.imagej_metadata, header.shape[0]
    if series.kind not in ("imagej", "ome") and keys.get("images", 1) > len(tiff.pages):
        if tiff.filehandle.size > header.nbytes + series.keyframe.nbytes + len(tiff.pages) * 2**14:
            raise UnreadableError(f"{path} is damaged or cut short (it lacks some of its {keys['images']} images).")
        note = f"its ImageJ header speaks of {keys['images']} images, but it holds {len(tiff.pages)}"
        return replace(header, notes=(*header.notes, note))
    if header.timed and not keys.get("finterval"):  # ImageJ's users often leave a stack's planes as frames
        note = f"the {planes} frames of its time axis have no interval, and count as sections"
        return replace(header, timed=False, notes=(*header.notes, note))
    return header


def open_tiff(path: Path, scope: ome_tiff.Scope, closing: ExitStack) -> list[Scene]:
    tiff = closing.enter_context(tifffile.TiffFile(path))
    _check_whole(tiff, path)
    root = ome_tiff.read_ome_xml(tiff, path) if tiff.is_ome else None
    if root is not None and ome_tiff.spans_files(root):
        return ome_tiff.open_dataset(root, path, scope, closing)
    images = [] if root is None else ome_tiff.images_with_pixels(root)
    all_series = _list_series(tiff)
    scenes: list[Scene] = []
    for series in all_series:
        header = _plain_header(series, path)
        if images:
            own = tiff.series.index(series) if series.kind == "ome" and len(images) == len(tiff.series) else 0
            header = ome_tiff.with_ome_facts(header, images[own], path)
        if not header.pixel_mm and (tiff.is_imagej or not images):
            header = with_tag_sizes(header, tiff, series.keyframe)
        if tiff.is_imagej and not images:
            header = _as_imagej_means(header, tiff, series, path)
        if series.kind == "generic" and not all(level.keyframe.is_reduced for level in series.levels[1:]):
            header = replace(header, notes=(*header.notes, "its smaller pages are left out, as reduced copies"))
        scene: Scene = _Series(path, header, series)
        if header.dtype in (np.uint8, np.uint16) and not header.rgb and (polynomial := imagej_calibration(tiff, path)):
            scene = Calibrated(scene, polynomial)
        scenes.append(upright(scene, series.keyframe.tags.valueof(_ORIENTATION_TAG)))
    alike = len({(scene.header.shape[1:], scene.header.dtype) for scene in scenes}) == 1
    return [Stacked(scenes)] if len(scenes) > 1 and alike and all_series[0].kind in _PAGE_KINDS else scenes
