"""Figures of many injections: matrices, sites, pooled flat maps and scatter plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files.store import load_atlas_stack
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.report.flatmaps import flat_panels
from bmcr_app.report.panels import shortened
from bmcr_app.report.paper import Style, colour_bar, coloured
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.matrices import SIDES

_MARKERS: dict[str, tuple[Any, str, int]] = {"anterograde": ("o", "#d6336c", 75), "retrograde": ("^", "#1c7ed6", 32)}
_MOST_NAMED_SITES = 30
_BESIDE = [(side * across, up) for across, up in ((7, 0), (4, 8), (4, -8)) for side in (1, -1)]
_SMALLEST_POINTS = 4.0
_LETTER_INCHES = 0.0085  # for each point of size


@dataclass(frozen=True, eq=False)
class Backdrop:
    """A flat map's mask, and the atlas whose areas are outlined on it."""

    mask: Volume
    atlas: Volume | None
    names: Mapping[int, str]


def backdrop_of(template: Template, flatmap: Flatmap, atlas: str | None, name: str | None = None) -> Backdrop:
    if not atlas:
        return Backdrop(flatmap.mask, None, {})
    table = template.label_table(atlas)
    return Backdrop(
        flatmap.mask, load_atlas_stack(template, atlas, flatmap.hemi, name), table.names | table.abbreviations
    )


def flat_picture(flatmap: Flatmap, values: Array) -> Array:
    """A value for each column, on the pixels of the map."""
    picture = np.zeros(flatmap.inside.shape)
    picture[flatmap.inside] = values
    return picture


def row_label(injection: str, area: str | None) -> str:
    return f"{injection} · {area}" if area else injection


def _ticks(axis: Any, names: Sequence[str], step_inches: float, **style: Any) -> None:
    """Every name, or every few where they would be too small to read."""
    every = int(np.ceil(_SMALLEST_POINTS / (66 * step_inches)))
    size = min(8.0, 66 * step_inches * every)
    axis.set_ticks(range(0, len(names), every), map(shortened, names[::every]), size=size, parse_math=False, **style)
    axis.set_tick_params(length=0)


def _by_side(columns: Sequence[str], values: Array) -> dict[str, tuple[list[str], Array]]:
    """Ipsi- and contralateral columns apart, if that is what they are. A side with nothing examined is left out."""
    sides = {f"{s.title()}lateral": [i for i, name in enumerate(columns) if name.startswith(f"{s}_")] for s in SIDES}
    if sum(map(len, sides.values())) < len(columns) or np.isnan(values).all():
        return {"": (list(columns), values)}
    return {
        title: ([columns[i].partition("_")[2] for i in own], values[:, own])
        for title, own in sides.items()
        if np.isfinite(values[:, own]).any()
    }


def matrix_figure(rows: Sequence[str], columns: Sequence[str], values: Array, style: Style) -> Figure:
    """Grey is n/a."""
    parts, scale = _by_side(columns, values), style.scale(values)
    across = max(len(names) for names, _ in parts.values())
    beside, below = (8 * _LETTER_INCHES * max(len(shortened(name)) for name in names) for names in (rows, columns))
    room = max(style.width_inches - beside - 1.1, style.width_inches / 3)
    step_x = room / across
    step_y = float(np.clip(step_x, min(0.13, 9 / len(rows)), 0.26))
    shared = len({tuple(names) for names, _ in parts.values()}) == 1
    height = len(parts) * (len(rows) * step_y + 0.35) + below * min(1, 9 * step_x) * (1 if shared else len(parts))
    figure = Figure((style.width_inches, max(height, 1.8)), layout="constrained")
    panels = figure.subplots(len(parts), squeeze=False)[:, 0]
    for panel, (title, (names, own)) in zip(panels, parts.items(), strict=True):
        panel.imshow(coloured(scale, own), aspect="auto", interpolation="none")
        panel.set_title(title, size=9, loc="left")
        _ticks(panel.yaxis, rows, step_y)
        _ticks(panel.xaxis, names, step_x, rotation=90)
        panel.tick_params(labelbottom=not shared or panel is panels[-1])
        panel.spines[:].set_visible(False)
    colour_bar(figure, scale, style.label, min(1, 3.5 / height))
    return figure


def _panels(
    pictures: Mapping[str, Array], backdrops: Mapping[str, Backdrop], titles: Mapping[str, str], style: Style
) -> Figure:
    masks = {key: one.mask for key, one in backdrops.items()}
    atlases = {key: one.atlas for key, one in backdrops.items() if one.atlas}
    names = next(iter(backdrops.values())).names
    return flat_panels(pictures, masks, atlases, names, width_inches=style.width_inches, titles=titles)


def maps_figure(maps: Mapping[str, tuple[Array, Backdrop]], style: Style, labels: Sequence[str] = ()) -> Figure:
    """Values on the pixels of flat maps, side by side under their titles. Grey is n/a.

    They share one scale, unless each has one of the `labels`.
    """
    inside = [values[one.mask.data.any(axis=2)] for values, one in maps.values()]
    scales = [style.scale(own) for own in inside] if labels else [style.scale(np.concatenate(inside))] * len(inside)
    titles = {f"{place:03}": title for place, title in enumerate(maps)}
    pictures = {key: coloured(scale, maps[titles[key]][0]) for key, scale in zip(titles, scales, strict=True)}
    figure = _panels(pictures, {key: maps[title][1] for key, title in titles.items()}, titles, style)
    for panel, scale, label in zip(figure.axes, scales, labels or [style.label], strict=False):
        colour_bar(figure, scale, label, 0.6, panel if labels else None)
    for panel in figure.axes:
        panel.title.set_fontsize(9)
    return figure


def _name_sites(panel: Any, names: Sequence[str], colours: Sequence[str], places: Array) -> None:
    """Each name goes beside its site, where it covers least. An area's name gives way to it."""
    panel.figure.draw_without_rendering()
    areas, dots = [text for text in panel.texts if text.get_ha() == "center"], panel.figure.dpi / 72
    known = np.isfinite(places.sum(axis=1))
    taken = [Bbox([at - 4 * dots, at + 4 * dots]) for at in panel.transData.transform(places[known])]
    for name, colour, place in compress(zip(names, colours, places, strict=True), known):
        style = {"size": 7, "va": "center", "color": colour, "weight": "bold", "parse_math": False}
        label, boxes = panel.annotate(shortened(name), place, (0, 0), textcoords="offset points", **style), {}
        for offset in _BESIDE:
            label.set(position=offset, ha="left" if offset[0] > 0 else "right")
            boxes[offset] = label.get_window_extent()
        names_there = [box for text in areas if not (box := text.get_window_extent()).count_overlaps(taken)]
        best = min(boxes, key=lambda at: (boxes[at].count_overlaps(taken), boxes[at].count_overlaps(names_there)))
        label.set(position=best, ha="left" if best[0] > 0 else "right", in_layout=False)
        taken.append(boxes[best])
    for text in areas:
        text.set_visible(not text.get_window_extent().count_overlaps(taken))


def sites_figure(ids: Sequence[str], kinds: Sequence[str], places: Array, backdrop: Backdrop, style: Style) -> Figure:
    """`places` (n, 2) are in the flat map's mm. Up to thirty are named."""
    grid = backdrop.mask.grid
    figure = _panels({"L": np.full((*grid.shape[:2], 4), (0.93, 0.94, 0.95, 1))}, {"L": backdrop}, {"L": ""}, style)
    panel, pixels = figure.axes[0], grid.to_index(np.pad(places, [(0, 0), (0, 1)]))[:, :2]
    for text in (text for text in panel.texts if text.get_path_effects()):
        text.set(color="0.35", path_effects=[])
    for kind, (marker, colour, size) in _MARKERS.items():
        if (own := np.equal(kinds, kind)).any():
            x, y = pixels[own].T
            panel.scatter(x, y, size, colour, marker=marker, edgecolors="white", lw=0.5, label=kind, zorder=3)
    if len(ids) <= _MOST_NAMED_SITES:
        _name_sites(panel, ids, [_MARKERS.get(kind, ("", "black"))[1] for kind in kinds], pixels)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure


@dataclass(frozen=True, eq=False)
class Scatter:
    """`points` is (2, n)."""

    points: Array
    x: str
    y: str
    title: str = ""
    log: bool = False


def scatter_figure(plots: Sequence[Scatter], width_inches: float = Style.width_inches) -> Figure:
    """Three in a row. On logarithmic axes, zeros lie along the edges."""
    rows = -(-len(plots) // 3)
    figure = Figure((width_inches, rows * width_inches / 3.6), layout="constrained")
    for place, plot in enumerate(plots, 1):
        panel = figure.add_subplot(rows, 3, place)
        x, y = plot.points
        panel.scatter(x, y, s=np.clip(1500 / len(x), 3, 24), color="#2f6fd0", alpha=0.7, lw=0)
        if plot.log and (plot.points > 0).any():
            least = 10 ** np.floor(np.log10(plot.points[plot.points > 0].min()))
            for set_scale, set_limits in ((panel.set_xscale, panel.set_xlim), (panel.set_yscale, panel.set_ylim)):
                set_scale("symlog", linthresh=least, linscale=0.5)
                set_limits(-least / 2, 1.5 * np.nanmax(plot.points))
        if set(x[np.isfinite(x)]) == {0, 1}:
            panel.set(xticks=(0, 1), xlim=(-0.5, 1.5))
        panel.set_xlabel(shortened(plot.x), size=8, parse_math=False)
        panel.set_ylabel(shortened(plot.y), size=8, parse_math=False)
        panel.set_title(plot.title, size=8.5, parse_math=False)
        panel.tick_params(labelsize=7)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
