"""Flat maps on a white page: turned upright, at one magnification, with areas, sites, arrows and a scale bar."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.page_axes import page_axes
from bmcr_app.cortex.profiles import area_map
from bmcr_app.report.flat_names import NameRoom, name_areas, name_sites
from bmcr_app.report.outlines import border_lines

_TITLE_INCHES, _MARKS_INCHES, _KEY_INCHES, _MARGIN_INCHES = 0.24, 0.36, 0.56, 0.06
_TALLEST = 1.3
"""A panel's height over its width."""
_ARROW_INCHES = 0.17
_LETTERS_AN_INCH = 17
_BARS_MM = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)
_AREA_LINES, _RIM = "#7b828c", "#30343a"
_SITE_POINTS = 6


@dataclass(frozen=True, eq=False)
class Backdrop:
    """A flat map, the atlas whose areas are outlined on it, and the names of those that may be named."""

    flatmap: Flatmap
    atlas: Volume | None
    names: Mapping[int, str]

    @cached_property
    def areas(self) -> Array:
        """The id at each pixel, or 0."""
        inside = self.flatmap.inside
        return area_map(self.atlas) * inside if self.atlas else np.zeros(inside.shape, int)

    @cached_property
    def turn(self) -> Array:
        flatmap = self.flatmap
        return page_axes(flatmap.places, flatmap.middles, flatmap.midline_mm)

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the turned map."""
        shown, pixel = self.flatmap.places @ self.turn.T, self.flatmap.grid.spacing[0]
        return np.array([shown.min(axis=0) - pixel, shown.max(axis=0) + pixel])


@dataclass(frozen=True, eq=False)
class SiteMark:
    """An injection at a `place` in the flat map's mm. An empty name is not written."""

    name: str
    place: Array
    colour: Any = "#00c2d7"
    marker: str = "o"


class FlatPanel:
    """One map. Its methods take the stored pixels and millimetres, and its axes are in the turned millimetres."""

    def __init__(self, axes: Axes, backdrop: Backdrop) -> None:
        self.axes, self.backdrop = axes, backdrop
        self.sites: list[SiteMark] = []
        self._lightness = np.ones(backdrop.flatmap.inside.shape)
        matrix = np.eye(3)
        matrix[:2] = backdrop.turn @ backdrop.flatmap.grid.affine[:2][:, [0, 1, 3]]
        self._from_pixels = Affine2D(matrix) + axes.transData

    def paint(self, picture: Array) -> None:
        """RGBA for each pixel. Beyond the map it is left clear."""
        shown = np.dstack([picture[..., :3], self.backdrop.flatmap.inside])
        self._lightness = picture[..., :3] @ (0.3, 0.59, 0.11)
        self.axes.imshow(shown.transpose(1, 0, 2), origin="lower", interpolation="none", transform=self._from_pixels)

    def outline(self, labels: Array, colour: Any, width: float) -> None:
        lines = border_lines(np.pad(labels, 1)) - 1.5
        self.axes.plot(*lines.T, color=colour, linewidth=width, transform=self._from_pixels, solid_capstyle="round")

    def dots(self, places: Array, colour: Any, size: float) -> None:
        x, y = self.backdrop.turn @ places.T
        self.axes.scatter(x, y, s=size, color=colour, linewidths=0, alpha=0.8, zorder=2.5)

    def mark(self, sites: Sequence[SiteMark]) -> None:
        for site in (site for site in sites if np.isfinite(site.place).all()):
            x, y = self.backdrop.turn @ site.place
            for edge, width in (("white", 2.2), ("black", 0.6)):  # it must show on its own tracer
                self.axes.plot(
                    x, y, marker=site.marker, ms=_SITE_POINTS, mfc=site.colour, mec=edge, mew=width, zorder=4
                )
            self.sites.append(site)

    def room_for_names(self) -> NameRoom:
        return NameRoom(self.axes, self._from_pixels, self.backdrop.areas, self.backdrop.names, self._lightness)


class FlatPage:
    """Panels under their titles: three in a row at most, and four as two pairs. `key_rows` are left free below."""

    def __init__(self, backdrops: Mapping[str, Backdrop], width_inches: float, key_rows: int = 1) -> None:
        columns = len(backdrops) if len(backdrops) <= 3 else 2
        rows = -(-len(backdrops) // columns)
        span = np.max([np.ptp(one.bounds, axis=0) for one in backdrops.values()], axis=0)
        self._cell = width_inches / columns
        self._inches_per_mm = (self._cell - 2 * _MARGIN_INCHES) / max(span[0], span[1] / _TALLEST)
        titles = [textwrap.fill(title, int(_LETTERS_AN_INCH * 0.8 * self._cell)) for title in backdrops]
        above = _TITLE_INCHES + 0.14 * max(title.count("\n") for title in titles)
        size = span * self._inches_per_mm
        row_inches = above + size[1] + _MARKS_INCHES
        self.figure = Figure((width_inches, rows * row_inches + key_rows * _KEY_INCHES))
        self.panels: list[FlatPanel] = []
        self._limits = []
        for place, (title, backdrop) in enumerate(zip(titles, backdrops.values(), strict=True)):
            left = (place % columns + 0.5) * self._cell - size[0] / 2
            bottom = self.figure.get_figheight() - (place // columns + 1) * row_inches + _MARKS_INCHES
            axes = self._add_axes(left, bottom, *size)
            axes.set_title(title, size=9, pad=4, parse_math=False)
            axes.set_axis_off()
            self.panels.append(FlatPanel(axes, backdrop))
            self._limits.append(backdrop.bounds.mean(axis=0)[:, None] + span[:, None] * (-0.5, 0.5))
            self._arrows(axes, backdrop.flatmap.hemi, (left, left + size[0]), bottom - _MARKS_INCHES + 0.08)
        self._scale_bar(self.panels[0], max((bar for bar in _BARS_MM if bar < span[0] / 4), default=_BARS_MM[0]))

    def _add_axes(self, *inches: float) -> Axes:
        return self.figure.add_axes(tuple(np.divide(inches, np.tile(self.figure.get_size_inches(), 2))))

    def _arrows(self, axes: Axes, hemi: str, ends: tuple[float, float], y: float) -> None:
        """Anterior and dorsal, under the front of the map."""
        forward, inches = -1 if hemi == "L" else 1, self.figure.dpi_scale_trans
        x = ends[hemi == "R"] - forward * (_ARROW_INCHES + 0.14)
        for letter, (right, up) in {"A": (forward, 0), "D": (0, 1)}.items():
            tip = np.array([x, y]) + _ARROW_INCHES * np.array([right, up])
            arrow = {"arrowstyle": "-|>", "color": "black", "lw": 0.7, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 6}
            axes.annotate("", tuple(tip), (x, y), xycoords=inches, arrowprops=arrow, annotation_clip=False)
            across, above = tip + 0.06 * np.array([right, up])
            axes.text(across, above, letter, size=7, ha="center", va="center_baseline", transform=inches)

    def _scale_bar(self, panel: FlatPanel, length_mm: float) -> None:
        """Under the back of the map."""
        inches, length = self.figure.dpi_scale_trans, length_mm * self._inches_per_mm
        box = panel.axes.bbox.transformed(inches.inverted())
        start = box.x1 - length - 0.1 if panel.backdrop.flatmap.hemi == "L" else box.x0 + 0.1
        y = box.y0 - _MARKS_INCHES + 0.08
        line: dict[str, Any] = {"color": "black", "linewidth": 1.5, "solid_capstyle": "butt", "clip_on": False}
        panel.axes.plot([start, start + length], [y, y], transform=inches, **line)
        panel.axes.text(start + length / 2, y + 0.04, f"{length_mm:g} mm", size=7, ha="center", transform=inches)

    def colour_bar(self, scale: ScalarMappable, label: str, place: int = 0, count: int = 1, row: int = 0) -> None:
        """The one at `place` of `count` in a row of the key, whose rows count from the bottom."""
        room = self.figure.get_figwidth() / count
        width = min(2.2, 0.72 * room)
        axes = self._add_axes((place + 0.5) * room - width / 2, row * _KEY_INCHES + 0.2, width, 0.07)
        bar = self.figure.colorbar(scale, cax=axes, orientation="horizontal")
        bar.ax.tick_params(which="both", labelsize=7, pad=1.5, width=0.5, length=2)
        bar.ax.spines[:].set_linewidth(0.5)
        if bar.ax.get_xscale() != "log":
            bar.ax.locator_params(nbins=4)
        axes.set_title(textwrap.fill(label, int(_LETTERS_AN_INCH * room)), size=7, pad=3, parse_math=False)

    def legend(self, entries: Mapping[str, Mapping[str, Any]]) -> None:
        """Markers by their labels, in the top row of the key."""
        handles = [Line2D([], [], linestyle="", markeredgewidth=0.6, **style) for style in entries.values()]
        top = min(panel.axes.get_position().y0 for panel in self.panels) - _MARKS_INCHES / self.figure.get_figheight()
        columns = max(1, int(self.figure.get_figwidth() / (0.5 + max(map(len, entries)) / _LETTERS_AN_INCH)))
        options = {"frameon": False, "fontsize": 7, "handletextpad": 0.1, "columnspacing": 1, "borderaxespad": 0}
        key = self.figure.legend(
            handles, entries, loc="upper center", bbox_to_anchor=(0.5, top), ncols=columns, **options
        )
        for text in key.get_texts():
            text.set_parse_math(False)

    def finish(self) -> Figure:
        """Outlines and names go on last, over what was painted and around the sites."""
        rooms = []
        for panel, (across, up) in zip(self.panels, self._limits, strict=True):
            panel.outline(panel.backdrop.areas, _AREA_LINES, 0.3)
            panel.outline(panel.backdrop.flatmap.inside, _RIM, 0.5)
            panel.axes.set(xlim=across, ylim=up, aspect="auto")
            rooms.append(panel.room_for_names())
            places = [panel.backdrop.turn @ site.place for site in panel.sites]
            name_sites(rooms[-1], [site.name for site in panel.sites], places, _SITE_POINTS)
        name_areas(rooms, self._cell)
        return self.figure
