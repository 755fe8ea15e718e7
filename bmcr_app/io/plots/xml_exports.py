"""Cells in XML: Fiji's Cell Counter, cellfinder, and MBF's Neurolucida and Stereo Investigator."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks
from bmcr_app.io.files import require_file
from bmcr_app.io.plots.exports import ExportedPlot
from bmcr_app.io.plots.plotted import OUTLINE_NAME, PlotDefaults
from bmcr_app.io.tables.tabular import as_written

MAX_BYTES = 512 * 2**20
_ROOTS = re.compile(rb"<(CellCounter_Marker_File|mbf)[\s>]")
CELLFINDER_IMAGE, CELLFINDER_CELL = "placeholder.tif", "2"
_LARGEST_NUMBER = 1e9


def is_xml_plot(path: Path) -> bool:
    """A folder of plots may also hold a microscope's XML files."""
    with path.open("rb") as stream:
        return bool(_ROOTS.search(stream.read(4096).replace(b"\0", b"")))


def _number(text: str | None, what: str, path: Path) -> float:
    try:
        if abs(value := float(text or "")) < _LARGEST_NUMBER:
            return value
    except ValueError:
        pass
    raise DataError(f"{path}: {what} is {text!r}, which is not a coordinate. Save the file again.")


def _check_unit(path: Path, defaults: PlotDefaults, unit: str) -> None:
    if defaults.unit not in (None, unit):
        raise DataError(f"{path} is in {unit}, as all files of its kind are, but --units says {defaults.unit}.")


def _read_cell_counter(root: Element, path: Path, defaults: PlotDefaults) -> ExportedPlot:
    """x and y are indices of pixels. Fiji counts the planes from 1, and cellfinder, which has its format, from 0."""
    _check_unit(path, defaults, "px")
    image = (root.findtext("Image_Properties/Image_Filename") or "").strip()
    by_cellfinder, rejected = image == CELLFINDER_IMAGE, 0
    places, names = list[list[float]](), list[str]()
    for group in root.iterfind("Marker_Data/Marker_Type"):
        kind, markers = (group.findtext("Type") or "").strip(), group.findall("Marker")
        if by_cellfinder and kind != CELLFINDER_CELL:
            rejected += len(markers)
            continue
        for marker in markers:
            places.append([_number(marker.findtext(tag), tag, path) for tag in ("MarkerX", "MarkerY", "MarkerZ")])
        names += [
            "Cell" if by_cellfinder else as_written(group.findtext("Name") or "").strip() or f"Type {kind}"
        ] * len(markers)
    if rejected and not places:
        raise DataError(f"{path} holds only candidates, and no cell of type 2. Give cellfinder's classified cells.")
    xyz = np.reshape(places, (-1, 3))
    planes = np.rint(xyz[:, 2]).astype(np.int64) + by_cellfinder
    marks = Marks.of(xyz[:, :2], section=planes, tracer=np.array(names, str), unit="px", mirrored=defaults.mirrored)
    notes = [f"{path.name}: {rejected:,} candidates that cellfinder rejected were not read as cells."] * bool(rejected)
    images = np.full(len(marks), image) if image and not by_cellfinder else None
    return ExportedPlot(marks, "plane", images, classified=True, notes=notes)


@dataclass(frozen=True)
class _TracedImage:
    """An image that MBF's tracing lies on. `corner` is its top left, and `depths` are its lowest and highest z."""

    name: str
    corner: tuple[float, float]
    depths: tuple[float, float]

    def distance_to(self, z: float) -> float:
        return max(self.depths[0] - z, z - self.depths[1], 0)


def _attributes(element: Element, names: str, path: Path) -> list[float]:
    return [
        _number(element.get(name, "0" if name == "z" else None), f"{name} of a {element.tag}", path) for name in names
    ]


def _traced_images(root: Element, path: Path) -> list[_TracedImage]:
    images = []
    for image in root.iterfind("images/image[coord]"):
        x, y, top = _attributes(image.findall("coord")[0], "xyz", path)
        depth = sum(
            _attributes(stack, "z", path)[0] * (_number(stack.get("slices", "1"), "slices", path) - 1)
            for stack in image.iterfind("zspacing")
        )
        name = PureWindowsPath(image.findtext("filename") or "").name
        images.append(_TracedImage(name, (x, y), (min(top, top + depth), max(top, top + depth))))
    return images


def _section_numbers(root: Element, path: Path) -> dict[str | None, int]:
    """By their ids. The number is the one in the section's name, which the user has set."""
    sections = {section.get("sid"): section.get("name", "") for section in root.iterfind("filefacts/section")}
    digits = {sid: re.findall("[0-9]{1,9}", name) for sid, name in sections.items()}
    numbers = {sid: int(found[-1]) for sid, found in digits.items() if found}
    if len(set(numbers.values())) < len(sections):
        names = ", ".join(map(repr, list(sections.values())[:4]))
        raise DataError(f"{path} has sections such as {names}. End the name of each with its own number.")
    return numbers


def _points(element: Element, sections: dict[str | None, int], path: Path) -> tuple[Array, Array]:
    """x, y and z of an element's own points, and their sections."""
    points = element.findall("point")
    if sections and (stray := next((point for point in points if point.get("sid") not in sections), None)) is not None:
        raise DataError(
            f"{path}: a point of {element.get('name')!r}, at x = {stray.get('x')}, lies in no section. "
            "Assign it to one, or delete it."
        )
    xyz = np.reshape([_attributes(point, "xyz", path) for point in points], (-1, 3))
    return xyz, np.array([sections.get(point.get("sid"), 0) for point in points], np.int64)


def _onto_images(cells: Marks, z: Array, rows: Array, images: list[_TracedImage], notes: list[str]) -> Array:
    """µm from the top left corner of the image at each section's depth, for those `rows`. MBF's y runs upward."""
    xy, doubtful = cells.xy.copy(), dict[tuple[str, str], float]()
    for number in np.unique(cells.section[rows]):
        own = rows & (cells.section == number)
        distances = [image.distance_to(float(np.median(z[own]))) for image in images]
        first, *others = (image for image, far in zip(images, distances, strict=True) if far == min(distances))
        xy[own] = (cells.xy[own] - first.corner) * [1, -1]
        doubtful |= {(first.name, one.name): math.dist(first.corner, one.corner) for one in others}
    notes += [
        f"The cells are taken to lie on {first}, but there is also {other}, whose corner is {apart:.0f} µm away. "
        "If that is the image that you imported, they are MISPLACED by as much: save the tracing with it alone."
        for (first, other), apart in doubtful.items()
        if apart > 1
    ]
    return xy


def _read_mbf(root: Element, path: Path, defaults: PlotDefaults, has_guides: bool) -> ExportedPlot:
    """Cells on a section with an outline stay in the tracing's frame. The others are measured on its image."""
    _check_unit(path, defaults, "um")
    sections, notes, unread = _section_numbers(root, path), list[str](), Counter[str]()
    frame: dict[str, Any] = {"unit": "um", "mirrored": True}
    parts, depths = [Marks.of([], section=0, **frame)], [np.zeros(0)]
    for marker in root.iter("marker"):
        xyz, numbers = _points(marker, sections, path)
        if marker.get("varicosity") == "true":
            unread["varicosities"] += len(xyz)
        else:
            parts.append(
                Marks.of(xyz[:, :2], section=numbers, tracer=as_written(marker.get("name") or "Marker"), **frame)
            )
            depths.append(xyz[:, 2])
    cells, outlines = Marks.join(parts), []
    for number, contour in enumerate(root.iter("contour")):
        if OUTLINE_NAME.fullmatch(contour.get("name", "")):
            xyz, numbers = _points(contour, sections, path)
            outlines.append(Marks.of(xyz[:, :2], kind="outline", section=numbers, part=str(number), **frame))
        else:
            unread["contours that are not named outline"] += 1
    notes += [f"{path.name}: {count:,} {what} were not read." for what, count in unread.items()]
    if root.find(".//property[@name='Stereology']") is not None:
        notes.append(
            f"{path.name} holds a stereological sample. Only the markers in its counting frames are counted, and they "
            "are NOT scaled up: densities are too low, and FLNe holds only if all areas were sampled alike."
        )
    outlined = [number for outline in outlines for number in outline.section]
    loose = ~np.isin(cells.section, outlined) & (not has_guides)
    # Without an image the origin is the user's reference point, unless they say that it is the image's corner.
    images = _traced_images(root, path) or ([_TracedImage("", (0, 0), (0, 0))] if defaults.unit else [])
    if images:
        xy = _onto_images(cells, np.concatenate(depths), loose, images, notes)
        cells = replace(cells, xy=xy, mirrored=~loose)
    elif loose.any():
        raise DataError(
            f"{path} has no image, and no contour named outline on each section, so nothing says where its cells lie. "
            "Trace or rename those, or give --outlines or --fiducials; or --units um if 0, 0 is the image's top left."
        )
    return ExportedPlot(Marks.join([cells, *outlines]), "section" if sections else None, classified=True, notes=notes)


def read_xml_plot(path: Path, defaults: PlotDefaults, *, has_guides: bool = False) -> ExportedPlot:
    """The markers of one file. `has_guides` says that outlines or fiducials in its frame are given apart."""
    require_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is larger than {MAX_BYTES >> 20} MB. Save its markers alone, or split it.")
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise DataError(f"{path} cannot be read as XML ({error}). Save it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag == "CellCounter_Marker_File":
        return _read_cell_counter(root, path, defaults)
    if root.tag == "mbf":
        return _read_mbf(root, path, defaults, has_guides)
    raise DataError(
        f"{path} is XML of the kind {root.tag!r}. That of Cell Counter, cellfinder, Neurolucida and "
        "Stereo Investigator is read; save others as a table."
    )
