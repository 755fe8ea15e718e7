"""Flat maps: side by side, or several injections in colours on the same maps."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files import store
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report import flatmaps
from bmcr_app.report.figures.drawing import AtlasOptions, Drawing, about, label_of, shared_label, titles_of
from bmcr_app.report.figures.matrices import chosen
from bmcr_app.report.figures.stacks import Stack, StackReader
from bmcr_app.report.flat_sites import centres_of, places_on, read_centres
from bmcr_app.report.flatmaps import INKS, SIDE_TITLES, Backdrop, SiteMark
from bmcr_app.report.paper import Style
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.matrices import pool

_MOST_MAPS = 4
_HEADER = ("panel", "flat_x", "flat_y", "area", "value")


@dataclass(frozen=True)
class Naming:
    """`kind` is short, full or none. With `regions`, only those are named."""

    kind: str = "short"
    regions: Sequence[str] = ()

    def applied(self, backdrop: Backdrop, template: Template, atlas: str | None) -> Backdrop:
        if atlas is None or self.kind == "none":
            return replace(backdrop, names={})
        full = template.label_table(atlas).names
        names = full if self.kind == "full" else backdrop.names
        if self.regions:
            ids = [*backdrop.names, *full]
            wanted = {ids[i] for i in chosen([*backdrop.names.values(), *full.values()], self.regions, "--region")}
            names = {index: name for index, name in names.items() if index in wanted}
        return replace(backdrop, names=names)


@dataclass(frozen=True)
class FlatOptions:
    """`sites` is a table of centres, `none`, or None for each stack's own."""

    hemi: str | None
    depths: Sequence[float]
    project: str
    naming: Naming
    merge: bool
    sites: str | None


@dataclass(frozen=True, eq=False)
class _Map:
    """One stack, projected over depth. `case` tells it from the other stacks, apart from its `side`."""

    case: str
    side: str
    label: str
    values: Array
    backdrop: Backdrop
    area_names: Sequence[str | None]
    sites: Array
    area_colours: dict[int, str] | None

    @property
    def title(self) -> str:
        return f"{self.case} ({self.side.lower()})" if self.case else self.side

    @property
    def picture(self) -> Array:
        return flatmaps.flat_picture(self.backdrop.flatmap, self.values)

    def rows(self) -> Iterator[tuple[Any, ...]]:
        columns = (*self.backdrop.flatmap.places.T.tolist(), self.area_names, self.values.tolist())
        return ((self.title, *row) for row in zip(*columns, strict=True))


def _projected(path: Path, stack: Stack, options: FlatOptions) -> Array:
    flatmap, (top, bottom) = stack.backdrop.flatmap, options.depths
    if stack.holds_areas:
        return stack.backdrop.areas[flatmap.inside]
    values = stack.values.data[flatmap.inside].astype(float)
    if values.shape[1] == 1:
        return values[:, 0]
    if not (layers := (1 - flatmap.depths >= top) & (1 - flatmap.depths <= bottom)).any():
        raise UsageError(f"No layer of {path} lies at --depth {top:g} {bottom:g}. The pia is 0, the end 1.")
    if stack.coverage:
        values[stack.coverage.data[flatmap.inside] == 0] = np.nan
    return pool(values.T[layers])[options.project]


def _centres(path: Path, sites: str | None) -> Array:
    if sites is None:
        return centres_of(path)
    return np.empty((0, 3)) if sites == "none" else read_centres(Path(sites))


def _read_map(path: Path, title: str, label: str, reader: StackReader, options: FlatOptions) -> _Map:
    stack = reader.read(path)
    backdrop, flatmap = stack.backdrop, stack.backdrop.flatmap
    # A pool has both of its sides on one hemisphere's map.
    side = str(about(path).get("Side") or SIDE_TITLES[flatmap.hemi]).title()
    case = " ".join(re.sub("(Ipsi|Contra)$", "", word) for word in title.split() if not word.startswith("hemi-"))
    top, bottom = options.depths
    over = "depth" if (top, bottom) == (0, 1) else f"depths {top:g} to {bottom:g}"
    return _Map(
        case,
        side,
        label + f", {options.project} over {over}" * (stack.values.grid.shape[2] > 1),
        _projected(path, stack, options),
        options.naming.applied(backdrop, stack.template, stack.atlas),
        [backdrop.names.get(index) for index in backdrop.areas[flatmap.inside].tolist()],
        places_on(flatmap, _centres(path, options.sites)),
        stack.template.label_table(stack.atlas).colours if stack.atlas and stack.holds_areas else None,
    )


def _side_by_side(maps: Sequence[_Map], style: Style) -> Figure:
    pictures = {one.title: (one.picture, one.backdrop) for one in maps}
    if of_areas := [one.area_colours for one in maps if one.area_colours is not None]:
        if len(of_areas) < len(maps):
            raise UsageError("An atlas's stack holds ids, and no values. Draw it alone, or outline it with --atlas.")
        return flatmaps.areas_figure(pictures, of_areas[0], style.width_inches)
    sites = {one.title: [SiteMark("", place) for place in one.sites] for one in maps}
    return flatmaps.maps_figure(pictures, style, [style.label or one.label for one in maps], sites=sites)


def _merged(maps: Sequence[_Map], style: Style, *, shared: bool) -> Figure:
    inks = dict(zip(cases := dict.fromkeys(one.case for one in maps), INKS, strict=False))
    if len(cases) > len(INKS):
        raise UsageError(f"{len(cases)} injections are too many to tell apart by colour. Give {len(INKS)} at most.")
    injections, backdrops = dict[str, dict[str, Array]](), dict[str, Backdrop]()
    sites, labels = dict[str, list[SiteMark]](), dict[str, str]()
    for one in maps:
        if one.area_colours is not None or (one.values < 0).any():
            raise UsageError(f"--merge shows amounts of label, which {one.title} does not hold. Draw it alone.")
        if backdrops.setdefault(one.side, one.backdrop).flatmap is not one.backdrop.flatmap:
            raise UsageError(f"{one.title} lies on another flat map than the stacks before it. Leave out --merge.")
        brief = " ".join(word for word in one.case.split() if shared or not word.startswith("desc-"))
        label = ": ".join(filter(None, [brief, style.label or one.label]))
        label = labels.setdefault(one.case, f"{one.case}: {one.label}" if label in labels.values() else label)
        injections.setdefault(label, {})[one.side] = one.picture
        sites.setdefault(one.side, []).extend(SiteMark("", place, inks[one.case]) for place in one.sites)
    return flatmaps.inks_figure(injections, backdrops, style, shared=shared, sites=sites)


def draw_flatmaps(paths: Sequence[Path], anatomy: AtlasOptions, style: Style, options: FlatOptions) -> Drawing:
    if len(paths) > _MOST_MAPS and not options.merge:
        raise UsageError(f"{len(paths)} stacks are too many for one figure. Give {_MOST_MAPS} at most, or --merge.")
    if options.merge and style.colours:
        raise UsageError("With --merge each injection has a colour of its own. Leave out --colours.")
    reader, shared = StackReader(anatomy, options.hemi), style.label or shared_label(paths)
    titled = zip(paths, titles_of(paths), strict=True)
    maps = [_read_map(path, title, shared or label_of(path), reader, options) for path, title in titled]
    figure = _merged(maps, style, shared=bool(shared)) if options.merge else _side_by_side(maps, style)
    top, bottom = options.depths
    text = f"Each pixel's stored place in mm, and its {options.project} from depth {top:g} to {bottom:g} (pia 0)."
    return Drawing(figure, _HEADER, (row for one in maps for row in one.rows()), text)


def draw_sites(path: Path, anatomy: AtlasOptions, style: Style, naming: Naming) -> Drawing:
    header = ("injection", "kind", "flat_x", "flat_y")
    table = read_table(path, header)
    template = anatomy.template(path)
    ids, kinds = ([as_written(cell) for cell in table.columns[name]] for name in header[:2])
    places = np.column_stack([measured(table, name) for name in header[2:]])
    flatmap, atlas = next(iter(store.hemispheres(template).values())).load(), anatomy.atlas_of(template)
    backdrop = naming.applied(flatmaps.backdrop_of(template, flatmap, atlas), template, atlas)
    figure = flatmaps.sites_figure(ids, kinds, places, backdrop, style)
    return Drawing(figure, header, zip(ids, kinds, *places.T, strict=True), "Each site on the flat map, in mm.")
