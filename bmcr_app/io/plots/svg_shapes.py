"""The shapes of an SVG drawing as points, in the units of its page, with y downward."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from fontTools.pens.basePen import BasePen
from fontTools.svgLib.path import parse_path

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import require_file

MAX_BYTES = 256 * 2**20
MAX_SHAPES = 500_000
_MAX_NESTING = 100
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_PX_PER = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "mm": 96 / 25.4, "cm": 96 / 2.54, "in": 96}
_LABELS = ("{http://www.inkscape.org/namespaces/inkscape}label", "data-name", "id", "class")
_AUTOMATIC = re.compile(r"(g|layer|ebene|calque|group|svg|path|circle|ellipse|rect|use|st|cls)[\s_-]*[\d_-]*", re.I)
_STEPS = np.linspace(0, 1, 9)[1:, None]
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


class _Tracer(BasePen):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[list[tuple[float, float]]] = []

    def _moveTo(self, point: tuple[float, float]) -> None:
        self.lines.append([point])

    def _lineTo(self, point: tuple[float, float]) -> None:
        self.lines[-1].append(point)

    def _curveToOne(self, *controls: tuple[float, float]) -> None:
        a, b, c, d = np.array([self.lines[-1][-1], *controls])
        t, s = _STEPS, 1 - _STEPS
        self.lines[-1].extend(s**3 * a + 3 * s**2 * t * b + 3 * s * t**2 * c + t**3 * d)

    def _closePath(self) -> None:
        self.lines[-1].append(self.lines[-1][0])


def _numbers(text: str) -> list[float]:
    return [float(number) for number in _NUMBER.findall(text)]


def _lengths(element: Element, *keys: str) -> Array:
    values = []
    for key in keys:
        text = element.get(key, "0").strip()
        number = _NUMBER.match(text)
        if not number or text[number.end() :] not in _PX_PER:
            raise ValueError(f"{key} is {text!r}, which is no absolute length")
        values.append(float(number[0]) * _PX_PER[text[number.end() :]])
    return np.array(values)


def _shift(x: float, y: float = 0.0) -> Array:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def _step(kind: str, values: list[float]) -> Array:
    if kind == "matrix":
        return np.vstack([np.reshape(values, (3, 2)).T, [0, 0, 1]])
    if kind == "translate":
        return _shift(*values)
    if kind == "scale":
        return np.diag([values[0], values[-1], 1])
    angle, about = np.radians(values[0]), _shift(*values[1:] or [0])
    cos, sin, tan = np.cos(angle), np.sin(angle), np.tan(angle)
    linear = {"rotate": [cos, sin, -sin, cos], "skewX": [1, 0, tan, 1], "skewY": [1, tan, 0, 1]}[kind]
    return about @ _step("matrix", [*linear, 0, 0]) @ np.linalg.inv(about)


def _transform(element: Element) -> Array:
    matrix = np.eye(3)
    for kind, values in re.findall(r"(\w+)\s*\(([^)]*)\)", element.get("transform", "")):
        matrix = matrix @ _step(kind, _numbers(values))
    return matrix


def _viewport(inner: Element, outer: Element) -> Array:
    """Fits the viewBox of a symbol, or of a nested drawing, to the size that `outer` gives it."""
    if "viewBox" not in inner.attrib:
        return np.eye(3)
    sized = next((one for one in (outer, inner) if "width" in one.attrib and "height" in one.attrib), None)
    if sized is None:
        raise ValueError("it has a viewBox but no width and height")
    corner, box = np.reshape(_numbers(inner.attrib["viewBox"]), (2, 2))
    size = _lengths(sized, "width", "height")
    scale = size / box if inner.get("preserveAspectRatio") == "none" else np.full(2, (size / box).min())
    return _shift(*(size - scale * box) / 2) @ np.diag([*scale, 1]) @ _shift(*-corner)


def _lines(tag: str, element: Element) -> list[Array]:
    if tag in ("circle", "ellipse"):
        radii = _lengths(element, "r") if tag == "circle" else _lengths(element, "rx", "ry")
        return [_lengths(element, "cx", "cy") + radii * np.column_stack([_RING.real, _RING.imag])]
    if tag in ("rect", "image"):
        return [_lengths(element, "x", "y") + _lengths(element, "width", "height") * _UNIT_SQUARE]
    if tag == "line":
        return [_lengths(element, "x1", "y1", "x2", "y2").reshape(2, 2)]
    if tag in ("polygon", "polyline"):
        points = np.reshape(_numbers(element.get("points", "")), (-1, 2))
        return [np.vstack([points, points[:1]]) if tag == "polygon" else points]
    pen = _Tracer()
    parse_path(element.get("d", ""), pen)
    return [np.array(line) for line in pen.lines]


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
        except (ValueError, LookupError, TypeError, StopIteration, AttributeError) as error:
            raise DataError(f"has a <{tag}> {element.get('id', '')!r} that cannot be read ({error})") from None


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
