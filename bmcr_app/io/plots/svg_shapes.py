"""The shapes of an SVG drawing as points, in the units of its page, with y downward.

svgelements reads lengths, transforms, view boxes and paths. The tree is walked here, because `SVG.parse` follows `use`
without limit and drops a marker of no size (tests/io/plots/test_svg_shapes.py).
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import svgelements

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import require_file

MAX_BYTES = 256 * 2**20
MAX_SHAPES = 500_000
_MAX_NESTING = 100
_PX_AN_INCH = 96
_LABELS = ("{http://www.inkscape.org/namespaces/inkscape}label", "data-name", "id", "class")
_AUTOMATIC = re.compile(r"(g|layer|ebene|calque|group|svg|path|circle|ellipse|rect|use|st|cls)[\s_-]*[\d_-]*", re.I)
_STEPS = np.linspace(0, 1, 9)[1:]
_RING = np.exp(np.linspace(0, 2j * np.pi, 33))
_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])

Element = ElementTree.Element


@dataclass(frozen=True, eq=False)
class Shape:
    """`lines` are runs of points. `groups` are the names of the groups around it, the outermost first."""

    tag: str
    name: str
    groups: tuple[str, ...]
    lines: list[Array]
    hidden: bool


def _lengths(element: Element, *keys: str) -> Array:
    values = []
    for key in keys:
        text = element.get(key, "0").strip()
        value = svgelements.Length(text).value(ppi=_PX_AN_INCH)
        if not (svgelements.REGEX_LENGTH.fullmatch(text) and isinstance(value, float)):  # it takes a word for 0
            raise ValueError(f"{key} is {text!r}, which is not an absolute length")
        values.append(value)
    return np.array(values)


def _shift(x: float, y: float) -> Array:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def _matrix(transform: str) -> Array:
    parsed = svgelements.Matrix(transform, ppi=_PX_AN_INCH)
    return np.array([[parsed.a, parsed.c, parsed.e], [parsed.b, parsed.d, parsed.f], [0, 0, 1]], float)


def _transform(element: Element) -> Array:
    return _matrix(element.attrib["transform"]) if "transform" in element.attrib else np.eye(3)


def _viewport(inner: Element, outer: Element) -> Array:
    """Fits the viewBox of a symbol, or of a nested drawing, to the size that `outer` gives it."""
    if "viewBox" not in inner.attrib:
        return np.eye(3)
    sized = next((one for one in (outer, inner) if "width" in one.attrib and "height" in one.attrib), None)
    if sized is None:
        raise ValueError("it has a viewBox but no width and height")
    box, size = svgelements.Viewbox(inner.attrib["viewBox"]), _lengths(sized, "width", "height").tolist()
    fitting = inner.get("preserveAspectRatio")
    return _matrix(box.viewbox_transform(0, 0, *size, box.x, box.y, box.width, box.height, fitting))


def _runs(segments: Iterable[svgelements.PathSegment]) -> list[Array]:
    """The points of each subpath, with curves cut into short lines."""
    runs: list[list[tuple[float, float]]] = []
    for segment in segments:
        if isinstance(segment, svgelements.Move):
            runs.append([])
        curved = isinstance(segment, svgelements.Curve)
        runs[-1].extend(segment.npoint(_STEPS) if curved else [(segment.end.x, segment.end.y)])
    return [np.array(run, float) for run in runs]


def _lines(tag: str, element: Element) -> list[Array]:
    if tag in ("circle", "ellipse"):
        radii = _lengths(element, "r") if tag == "circle" else _lengths(element, "rx", "ry")
        return [_lengths(element, "cx", "cy") + radii * np.column_stack([_RING.real, _RING.imag])]
    if tag in ("rect", "image"):
        return [_lengths(element, "x", "y") + _lengths(element, "width", "height") * _UNIT_SQUARE]
    if tag == "line":
        return [_lengths(element, "x1", "y1", "x2", "y2").reshape(2, 2)]
    if tag in ("polygon", "polyline"):
        kind = svgelements.Polygon if tag == "polygon" else svgelements.Polyline
        return _runs(kind({"points": element.get("points", "")}).segments())
    return _runs(svgelements.Path(element.get("d", "")))


def _name(element: Element) -> str:
    """What the user called it. Names that drawing programs make up do not count."""
    name = next((element.attrib[key] for key in _LABELS if element.get(key)), "")
    name = re.sub(r"_x([0-9A-F]{2})_", lambda match: chr(int(match[1], 16)), name).strip()  # Illustrator's escapes
    return "" if _AUTOMATIC.fullmatch(name) else name


class _Walker:
    def __init__(self, root: Element) -> None:
        self.by_id = {element.get("id"): element for element in root.iter()}
        self.visited = 0

    def shapes(self, element: Element, matrix: Array, groups: tuple[str, ...], hidden: bool) -> Iterator[Shape]:
        self.visited += 1
        if self.visited > MAX_SHAPES or len(groups) > _MAX_NESTING:
            raise DataError(f"is past the limit of {MAX_SHAPES:,} shapes, nested {_MAX_NESTING} deep")
        tag, name = element.tag.rpartition("}")[2], _name(element)
        hidden |= element.get("display") == "none" or bool(re.search(r"display\s*:\s*none", element.get("style", "")))
        try:
            matrix = matrix @ _transform(element)
            if tag in ("g", "a", "switch", "svg"):
                if tag == "svg":
                    matrix = matrix @ _shift(*_lengths(element, "x", "y")) @ _viewport(element, element)
                for child in element:
                    yield from self.shapes(child, matrix, (*groups, name), hidden)
            elif tag == "use":
                target = self.by_id[next(v for k, v in element.attrib.items() if k.endswith("href")).lstrip("#")]
                matrix = matrix @ _shift(*_lengths(element, "x", "y"))
                symbol = target.tag.endswith("symbol")
                matrix, parts = (matrix @ _viewport(target, element), list(target)) if symbol else (matrix, [target])
                lines = [line for p in parts for s in self.shapes(p, matrix, (*groups, ""), hidden) for line in s.lines]
                yield Shape(tag, name, groups, lines, hidden)
            elif tag in ("circle", "ellipse", "rect", "image", "line", "polygon", "polyline", "path"):
                lines = [line @ matrix[:2, :2].T + matrix[:2, 2] for line in _lines(tag, element) if len(line)]
                if not all(np.isfinite(line).all() for line in lines):
                    raise ValueError("a coordinate is not finite")
                yield Shape(tag, name, groups, lines, hidden)
            elif tag == "text":
                yield Shape(tag, name, groups, [], hidden)
        except (ValueError, LookupError, TypeError, StopIteration, AttributeError, ZeroDivisionError) as error:
            cause = str(error) or "its numbers are incomplete"
            raise DataError(f"has a <{tag}> {element.get('id', '')!r} that cannot be read ({cause})") from None


def read_shapes(path: Path) -> list[Shape]:
    require_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is larger than {MAX_BYTES >> 20} MB. Link its image instead of embedding it.")
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise DataError(f"{path} cannot be read as SVG ({error}). Save it again, as plain SVG.") from None
    walker = _Walker(root)
    try:
        found = [shape for child in root for shape in walker.shapes(child, _transform(root), (), False)]
    except DataError as error:
        raise DataError(f"{path} {error}. Remove what is not needed, and save it again as plain SVG.") from None
    return [Shape(s.tag, s.name, tuple(filter(None, s.groups)), s.lines, s.hidden) for s in found]
