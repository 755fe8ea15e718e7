"""OME-XML: what it says of each image, and datasets whose planes lie in several TIFF files."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import (
    BEST_RATIO,
    ImageHeader,
    Scene,
    as_pixel,
    check_claim,
    check_plane_count,
    plane_axis,
    reading,
)
from bmcr_app.io.units import mm_per

Element = ElementTree.Element
_Page = tuple[Path, int]
_NO_LENGTHS = ("pixel", "reference frame")
_TYPES = {"float": "float32", "double": "float64", "bit": "bool"}


@dataclass(frozen=True)
class Scope:
    """How much of a dataset of several files is read through one of them. By default it is all.

    `among` keeps the channels and the span of planes that those files hold. `own_planes` and `own_channels` keep the
    opened file's.
    """

    among: frozenset[Path] | None = None
    own_planes: bool = False
    own_channels: bool = False


def read_ome_xml(tiff: Any, path: Path) -> Element:
    """The file's own description, or that of the companion file that it points to, under the file's own UUID."""
    root = ElementTree.fromstring(tiff.ome_metadata)
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None and (companion := path.parent / pointer.attrib["MetadataFile"]).is_file():
        own_uuid = root.get("UUID", "")
        with reading(companion):
            is_tiff = companion.suffix.lower() not in (".ome", ".xml")
            root = ElementTree.fromstring(tifffile.tiffcomment(companion) or "" if is_tiff else companion.read_bytes())
        root.attrib.update(UUID=own_uuid, Companion=companion.name)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):  # tifffile would list them all, there or not
        check_plane_count(math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT"), path)
    return root


def images_with_pixels(root: Element) -> list[Element]:
    return [image for image in root.iterfind("{*}Image") if image.find("{*}Pixels") is not None]


def spans_files(root: Element) -> bool:
    names = {uuid.get("FileName") for uuid in root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")}
    return len(names) > 1 or "Companion" in root.attrib


def _pixels_of(image: Element) -> Element:
    return next(image.iterfind("{*}Pixels"))


def with_ome_facts(header: ImageHeader, image: Element, path: Path) -> ImageHeader:
    """The header with the sizes and names of an `Image` element."""
    pixels = _pixels_of(image)

    def size_mm(axis: str) -> float | None:
        size, unit = pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")
        return float(size) * mm_per(unit, path) or None if size and unit not in _NO_LENGTHS else None

    return replace(
        header,
        pixel_mm=as_pixel(size_mm("Y"), size_mm("X")),
        spacing_mm=size_mm("Z"),
        name=image.get("Name", ""),
        channel_names=tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")),
    )


class _DatasetScene(Scene):
    """`pages` has each channel's file and page for each plane. tifffile would put zeros in place of a lost file."""

    banded = False

    def __init__(self, path: Path, header: ImageHeader, pages: list[list[_Page | None]], closing: ExitStack) -> None:
        super().__init__(path, header)
        self._pages, self._samples = pages, header.shape[1] // len(pages[0])
        self._open: dict[Path, Any] = {}
        closing.callback(self._close_files)

    def _close_files(self, but: frozenset[Path] = frozenset()) -> None:
        for file in self._open.keys() - but:
            self._open.pop(file).close()

    def _read_page(self, plane: int, channel: int) -> Array:
        if (place := self._pages[plane][channel]) is None:
            raise UnreadableError(f"plane {plane + 1} of the OME dataset of {self.path} is in none of the files.")
        file, number = place
        with reading(file):
            if file not in self._open:
                self._open[file] = tifffile.TiffFile(file)
            page = self._open[file].pages[number]
            if (page.imagelength, page.imagewidth) != self.header.shape[2:]:
                raise ValueError("its size is not that of its OME dataset")
            pixels = page.asarray(maxworkers=1)
        planar = np.moveaxis(pixels, 2, 0) if page.axes == "YXS" else pixels
        return planar.reshape(self._samples, *self.header.shape[2:])

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        self._close_files(but=frozenset(place[0] for place in self._pages[plane] if place))
        pages = {page: self._read_page(plane, page) for page in {channel // self._samples for channel in channels}}
        return np.stack([pages[channel // self._samples][channel % self._samples, rows] for channel in channels])


def _page_count(data: Element, file: Path) -> int:
    if "PlaneCount" in data.attrib or "IFD" in data.attrib or not file.exists():
        return int(data.get("PlaneCount", 1))
    with reading(file), tifffile.TiffFile(file) as tiff:
        return len(tiff.pages)


def _list_pages(pixels: Element, sizes: dict[str, int], path: Path, uuid: str) -> Iterator[tuple[int, int, _Page]]:
    """The plane, the channel and the place of each page. The opened file is known by its UUID, even if renamed."""
    order = pixels.attrib["DimensionOrder"][:1:-1]
    shape = [sizes[axis] for axis in order]
    for data in pixels.iterfind("{*}TiffData"):
        link = data.find("{*}UUID")
        file = path if link is None or link.text == uuid else path.parent / link.attrib["FileName"]
        first = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in order], shape))
        for step in range(min(_page_count(data, file), math.prod(shape) - first)):
            at = dict(zip(order, map(int, np.unravel_index(first + step, shape)), strict=True))
            yield at["Z"] + at["T"], at["C"], (file, int(data.get("IFD", 0)) + step)


def _select(pages: dict[tuple[int, int], _Page], count: int, path: Path, scope: Scope) -> tuple[list[int], list[int]]:
    """The planes and channels in scope."""
    own = [key for key, (file, _) in pages.items() if file == path]
    chosen = [key for key, (file, _) in pages.items() if scope.among is None or file in scope.among]
    channels = sorted({channel for _, channel in (own if scope.own_channels else chosen)})
    if scope.own_planes:
        return sorted({plane for plane, _ in own}), channels
    if scope.among is None or not chosen:
        return list(range(count)), channels
    lost = [key for key, (file, _) in pages.items() if key[1] in channels and not file.exists()]
    planes = [plane for plane, _ in chosen + lost]
    return list(range(min(planes), max(planes) + 1)), channels


def _dataset_scene(image: Element, uuid: str, path: Path, scope: Scope, closing: ExitStack) -> Scene | None:
    pixels = _pixels_of(image)
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "XYZCT"}
    samples = max((int(one.get("SamplesPerPixel", 1)) for one in pixels.iterfind("{*}Channel")), default=1)
    sizes["C"] //= samples
    axis = plane_axis({"time": sizes["T"], "z": sizes["Z"]}, path)
    pages = {(plane, channel): page for plane, channel, page in _list_pages(pixels, sizes, path, uuid)}
    count = sizes["Z"] * sizes["T"]
    planes, channels = _select(pages, count, path, scope)
    if not planes or not channels:
        return None
    dtype = np.dtype(_TYPES.get(pixels.attrib["Type"], pixels.attrib["Type"]))
    check_claim(ImageHeader((1, samples, sizes["Y"], sizes["X"]), dtype), path.stat().st_size, BEST_RATIO, path)
    shape = (len(planes), len(channels) * samples, sizes["Y"], sizes["X"])
    header = with_ome_facts(ImageHeader(shape, dtype, rgb=samples == shape[1] == 3), image, path)
    header = replace(
        header,
        timed=axis == "time",
        channel_names=tuple(name for channel, name in enumerate(header.channel_names) if channel in channels),
        members=tuple(dict.fromkeys(file for file, _ in pages.values())),
    )
    if scope.among is not None:
        pages = {key: page for key, page in pages.items() if page[0] in scope.among or not page[0].exists()}
    places = [[pages.get((plane, channel)) for channel in channels] for plane in planes]
    return _DatasetScene(path, header, places, closing)


def open_dataset(root: Element, path: Path, scope: Scope, closing: ExitStack) -> list[Scene]:
    """The scenes of a dataset of several files, as far as they are in scope."""
    uuid = root.get("UUID", "")
    links = list(root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID"))
    if any(link.text == uuid and link.get("FileName") != path.name for link in links):
        scope = Scope(own_planes=True, own_channels=True)  # renamed, so the names of the others lead nowhere
    scenes = (_dataset_scene(image, uuid, path, scope, closing) for image in images_with_pixels(root))
    return [scene for scene in scenes if scene]
