"""Figures of flat maps, for the pages and for `bmcr figure`. Each panel is keyed by its title, and NaN is grey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgba, to_rgba_array
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files.store import load_atlas_stack
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.report.flat_panels import Backdrop, FlatPage, SiteMark
from bmcr_app.report.panels import dot_scale
from bmcr_app.report.paper import NOT_EXAMINED, Style, coloured
from bmcr_app.spaces.templates import Template

__all__ = ["Backdrop", "SiteMark"]

SIDE_TITLES = {"L": "Left", "R": "Right"}
INKS = ("#d81b7a", "#009e73", "#2e8fe0", "#e69f00", "#7a3fc4", "#8c510a")
"""For several injections on one map. Where they overlap they darken each other, as inks do."""
_FROM_WHITE = LinearSegmentedColormap.from_list(
    "tracer", ["white", "#fed976", "#fd8d3c", "#d7263d", "#7a0177", "#1b0c41"]
)
_DEPTH_COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.08, 0.95, 256)))
_AREA_COLOURS = [tuple(rgba) for rgba in colormaps["tab20"](range(20)) if np.ptp(rgba[:3]) > 0]  # no greys
_SITE_KINDS = {"anterograde": ("o", "#d6336c"), "retrograde": ("^", "#1c7ed6")}
_MOST_NAMED_SITES = 30
_WHITE = to_rgba("white")

Sites = Mapping[str, Sequence[SiteMark]]


def backdrop_of(template: Template, flatmap: Flatmap, atlas: str | None, name: str | None = None) -> Backdrop:
    """With the short names of the atlas. `name` is that of a further flat map."""
    if not atlas:
        return Backdrop(flatmap, None, {})
    table = template.label_table(atlas)
    return Backdrop(flatmap, load_atlas_stack(template, atlas, flatmap.hemi, name), table.names | table.abbreviations)


def flat_picture(flatmap: Flatmap, values: Array) -> Array:
    """A value for each column, on the pixels of the map."""
    picture = np.zeros(flatmap.inside.shape)
    picture[flatmap.inside] = values
    return picture


def _scale(style: Style, values: Array) -> ScalarMappable:
    """Zero is white, unless the style has colours of its own."""
    scale = style.scale(values)
    if style.colours:
        return scale
    if scale.get_clim()[0] < 0:
        most = float(np.nanmax(np.abs(values), initial=0))
        return replace(style, colours="RdBu_r", limits=style.limits or (-most, most)).scale(values)
    return ScalarMappable(scale.norm, _FROM_WHITE.with_extremes(bad=NOT_EXAMINED))


def _scales(style: Style, values: Sequence[Array], *, shared: bool) -> list[ScalarMappable]:
    return [_scale(style, np.concatenate(values))] * len(values) if shared else [_scale(style, own) for own in values]


def _finish(page: FlatPage, titles: Sequence[str], sites: Sites | None) -> Figure:
    for panel, title in zip(page.panels, titles, strict=True):
        panel.mark((sites or {}).get(title, ()))
    return page.finish()


def maps_figure(
    maps: Mapping[str, tuple[Array, Backdrop]],
    style: Style,
    labels: Sequence[str] = (),
    *,
    sites: Sites | None = None,
    contours: Mapping[str, Array] | None = None,
) -> Figure:
    """Values on the pixels of flat maps, under their titles.

    Parameters
    ----------
    maps
        By title: a value for each pixel, with NaN where nothing was examined, and the flatmap that they lie on.
    style
        The colours, their limits and the figure's width.
    labels
        What each map holds. Maps with the same label share a scale, and without labels all do.
    sites, contours
        By title: injections to mark, and a mask on the map's pixels to outline.
    """
    labels = list(labels) or [style.label] * len(maps)
    inside = [values[one.flatmap.inside] for values, one in maps.values()]
    scales = {
        label: _scale(style, np.concatenate([own for own, its in zip(inside, labels, strict=True) if its == label]))
        for label in dict.fromkeys(labels)
    }
    page = FlatPage({title: backdrop for title, (_, backdrop) in maps.items()}, style.width_inches)
    for panel, (title, (values, _)), label in zip(page.panels, maps.items(), labels, strict=True):
        panel.paint(coloured(scales[label], values))
        if contours and title in contours:
            panel.outline(contours[title], "black", 0.6)
    for place, (label, scale) in enumerate(scales.items()):
        page.colour_bar(scale, label, place, len(scales))
    return _finish(page, list(maps), sites)


def _strength(scale: ScalarMappable, values: Array) -> Array:
    """From 0 to 1 along a scale, with 0 for NaN."""
    known = np.nan_to_num(values, nan=scale.get_clim()[0]).clip(*scale.get_clim())
    return np.asarray(scale.norm(known.ravel())).reshape(*values.shape, 1)


def inks_figure(
    injections: Mapping[str, Mapping[str, Array]],
    backdrops: Mapping[str, Backdrop],
    style: Style,
    *,
    shared: bool,
    sites: Sites | None = None,
) -> Figure:
    """Several injections on the same maps, each in one of the `INKS`. The ground is grey where any was not examined.

    `injections` has each one's pictures by panel, under the label of its colour bar. With `shared` they have one scale.
    """
    inside = [
        np.concatenate([values[backdrops[title].flatmap.inside] for title, values in own.items()])
        for own in injections.values()
    ]
    scales, per_row = _scales(style, inside, shared=shared), min(3, len(injections))
    rows = -(-len(injections) // per_row)
    page = FlatPage(backdrops, style.width_inches, rows)
    for panel, (title, backdrop) in zip(page.panels, backdrops.items(), strict=True):
        picture, unseen = np.ones((*backdrop.areas.shape, 4)), np.zeros(backdrop.areas.shape, bool)
        for own, scale, ink in zip(injections.values(), scales, INKS, strict=False):
            if title in own:
                picture *= 1 - _strength(scale, own[title]) * (1 - np.array(to_rgba(ink)))
                unseen |= np.isnan(own[title])
        picture[unseen] *= to_rgba(NOT_EXAMINED)
        panel.paint(picture)
    for place, (label, scale, ink) in enumerate(zip(injections, scales, INKS, strict=False)):
        ramp = ScalarMappable(scale.norm, LinearSegmentedColormap.from_list("ink", ["white", ink]))
        page.colour_bar(ramp, label, place % per_row, per_row, rows - 1 - place // per_row)
    return _finish(page, list(backdrops), sites)


def depth_figure(
    maps: Mapping[str, tuple[Array, Backdrop]], depths: Mapping[str, Array], style: Style, sites: Sites | None = None
) -> Figure:
    """Hue is the signal's mean depth from the pia, which `depths` has by title. Weak signal fades to white."""
    strength = _scale(style, np.concatenate([values[one.flatmap.inside] for values, one in maps.values()]))
    hue = ScalarMappable(Normalize(0, 1), _DEPTH_COLOURS)
    page = FlatPage({title: backdrop for title, (_, backdrop) in maps.items()}, style.width_inches)
    for panel, (title, (values, _)) in zip(page.panels, maps.items(), strict=True):
        picture = 1 - _strength(strength, values) * (1 - hue.to_rgba(np.nan_to_num(depths[title])))
        picture[np.isnan(values)] = to_rgba(NOT_EXAMINED)
        panel.paint(picture)
    page.colour_bar(hue, "Mean depth, from the pia (0) to the white matter (1)")
    return _finish(page, list(maps), sites)


def areas_figure(maps: Mapping[str, tuple[Array, Backdrop]], colours: Mapping[int, str], width_inches: float) -> Figure:
    """Pictures of region ids, in tints of the atlas's colours. An id without one takes a colour by its rank."""
    ids = np.unique(np.concatenate([values.ravel() for values, _ in maps.values()]))
    tints = to_rgba_array(
        [colours.get(int(i)) or _AREA_COLOURS[7 * rank % len(_AREA_COLOURS)] for rank, i in enumerate(ids)]
    )
    tints = np.where(ids[:, None] == 0, 1, (1 + tints) / 2)
    page = FlatPage({title: backdrop for title, (_, backdrop) in maps.items()}, width_inches, 0)
    for panel, (values, _) in zip(page.panels, maps.values(), strict=True):
        panel.paint(tints[np.searchsorted(ids, values)])
    return page.finish()


def sites_figure(ids: Sequence[str], kinds: Sequence[str], places: Array, backdrop: Backdrop, style: Style) -> Figure:
    """`places` (n, 2) are in the flat map's mm. Up to thirty are named."""
    page, sites = FlatPage({"": backdrop}, style.width_inches), []
    marks = {kind: _SITE_KINDS.get(kind, ("s", "grey")) for kind in sorted(set(kinds))}
    for name, kind, place in zip(ids, kinds, places, strict=True):
        sites.append(SiteMark(name * (len(ids) <= _MOST_NAMED_SITES), place, marks[kind][1], marks[kind][0]))
    page.legend({kind: {"marker": mark, "color": colour, "mec": "black"} for kind, (mark, colour) in marks.items()})
    return _finish(page, [""], {"": sites})


@dataclass(frozen=True, eq=False)
class FlatCells:
    """One tracer on one map: its cells (n, 2) and its injection in the map's mm, and the pixels that were examined."""

    places: Array
    site: Array | None = None
    examined: Array | None = None


def cells_figure(maps: Mapping[str, tuple[Mapping[str, FlatCells], Backdrop]], width_inches: float) -> Figure:
    """A dot for each cell, in its tracer's colour. All maps thin their cells alike, and have dots of one size."""
    tracers = list(dict.fromkeys(name for own, _ in maps.values() for name in own))
    inks = {name: INKS[number % len(INKS)] for number, name in enumerate(tracers)}
    every, size = dot_scale(len(cells.places) for own, _ in maps.values() for cells in own.values())
    page = FlatPage({title: backdrop for title, (_, backdrop) in maps.items()}, width_inches)
    for panel, (own, backdrop) in zip(page.panels, maps.values(), strict=True):
        picture = np.full((*backdrop.areas.shape, 4), _WHITE)
        for name, cells in own.items():
            if cells.examined is not None:
                picture[~cells.examined] = to_rgba(NOT_EXAMINED)
            panel.dots(cells.places[::every], inks[name], size)
            panel.mark([SiteMark("", cells.site, inks[name], "^")] if cells.site is not None else [])
        panel.paint(picture)
    thinned = f" (1 cell in {every})" * (every > 1)
    page.legend({name + thinned: {"marker": "o", "color": ink, "ms": 4} for name, ink in inks.items()})
    return page.finish()
