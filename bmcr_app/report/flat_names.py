"""Names on flat maps. They are plain text, which a drawing program can edit, and none covers another."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox, Transform
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import shortened

_LINE_LETTERS = 16
_SMALLEST_POINTS, _LARGEST_POINTS = 5, 8
_FEW_AREAS = 30
_SITE_NAME_POINTS = 7
_BESIDE = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]
_PLACES_TRIED = 12
_OVERHANG_POINTS = 3
_DARK = 0.42


class NameRoom:
    """What is still free on one panel. Boxes are in the figure's dots, and the arrays in the map's pixels."""

    def __init__(
        self, axes: Axes, from_pixels: Transform, areas: Array, names: Mapping[int, str], lightness: Array
    ) -> None:
        self.axes, self.areas, self.names = axes, areas, names
        self._from_pixels, self._lightness = from_pixels, lightness
        self.dots_per_point = axes.figure.dpi / 72
        self.taken: list[Bbox] = []

    @cached_property
    def _inset(self) -> Array:
        """How far each pixel lies inside its area."""
        padded = np.pad(self.areas, 1)
        inner = ndimage.maximum_filter(padded, 3) == ndimage.minimum_filter(padded, 3)
        return 1 + ndimage.distance_transform_edt(inner)[1:-1, 1:-1]

    def half_size(self, text: str, points: float, weight: str = "normal") -> Array:
        font, lines = FontProperties(size=points, weight=weight), text.split("\n")
        width = max(text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in lines)
        return np.array([width + 1.5, 1.05 * points * len(lines)]) * self.dots_per_point / 2

    def free_box(self, area: int, half: Array) -> Bbox | None:
        """Around the area's innermost pixel, or another that lies well inside."""
        pixels = np.argwhere(self.areas == area)
        inset = self._inset[tuple(pixels.T)]
        order = np.argsort(-inset, kind="stable")[: np.count_nonzero(inset >= inset.max() / 2)]
        inset_x = half[0] - _OVERHANG_POINTS * self.dots_per_point
        for at in self._from_pixels.transform(pixels[order[:: -(-len(order) // _PLACES_TRIED)]]):
            at[0] = np.clip(at[0], self.axes.bbox.x0 + inset_x, self.axes.bbox.x1 - inset_x)
            box = Bbox([at - half, at + half])
            if not box.count_overlaps(self.taken) and self.areas[self._pixel_at(at)] == area:
                return box
        return None

    def _pixel_at(self, dots: Array) -> tuple[int, ...]:
        pixel = np.rint(self._from_pixels.inverted().transform(dots)).astype(int)
        return tuple(pixel.clip(0, np.array(self.areas.shape) - 1))

    def _on_the_page(self, box: Bbox) -> bool:
        return box.x0 >= 0 and box.x1 <= self.axes.figure.bbox.x1

    def beside(self, at: Array, half: Array, gap: float) -> Bbox:
        centres = at + np.array(_BESIDE) * (half + gap)
        boxes = [Bbox([centre - half, centre + half]) for centre in centres]
        return min(boxes, key=lambda box: (not self._on_the_page(box), box.count_overlaps(self.taken)))

    def write(self, text: str, box: Bbox, points: float, weight: str = "normal") -> None:
        """In black, or in white on a dark ground. A halo would turn the letters into shapes."""
        along = np.linspace((box.x0, box.y0 + box.height / 2), (box.x1, box.y0 + box.height / 2), 9)
        pixels = self._from_pixels.inverted().transform(along)
        dark = ndimage.map_coordinates(self._lightness, pixels.T, order=0, cval=1).mean() < _DARK
        x, y = self.axes.transData.inverted().transform(along[4])
        style: dict[str, Any] = {"ha": "center", "va": "center", "linespacing": 1.0, "parse_math": False, "zorder": 5}
        self.axes.text(x, y, text, size=points, weight=weight, color="white" if dark else "#16181c", **style)
        self.taken.append(box)


def name_sites(room: NameRoom, names: Sequence[str], places: Sequence[Array], marker_points: float) -> None:
    """Each name goes beside its site, where it covers least. `places` are in the axes' units."""
    radius = marker_points * room.dots_per_point / 2
    spots = [room.axes.transData.transform(place) for place in places]
    room.taken += [Bbox([at - radius, at + radius]) for at in spots]
    for name, at in zip(map(shortened, names), spots, strict=True):
        if name:
            box = room.beside(at, room.half_size(name, _SITE_NAME_POINTS, "bold"), 1.1 * radius)
            room.write(name, box, _SITE_NAME_POINTS, "bold")


def name_areas(rooms: Sequence[NameRoom], panel_inches: float) -> None:
    """Largest first. An area is named on every panel that has it, or on none."""
    sizes = Counter[tuple[int, str]]()
    for room in rooms:
        ids, counts = np.unique(room.areas[room.areas != 0], return_counts=True)
        sizes.update({(i, room.names[i]): n for i, n in zip(ids.tolist(), counts, strict=True) if room.names.get(i)})
    points = float(np.clip(panel_inches * (2 if len(sizes) <= _FEW_AREAS else 1), _SMALLEST_POINTS, _LARGEST_POINTS))
    for (area, name), _ in sizes.most_common():
        text = textwrap.fill(shortened(name, 3 * _LINE_LETTERS), _LINE_LETTERS)
        showing = [room for room in rooms if room.names.get(area) == name and (room.areas == area).any()]
        boxes = [box for room in showing if (box := room.free_box(area, room.half_size(text, points))) is not None]
        if len(boxes) == len(showing):
            for room, box in zip(showing, boxes, strict=True):
                room.write(text, box, points)
