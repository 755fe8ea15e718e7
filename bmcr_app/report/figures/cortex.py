"""Flat maps, depth profiles and injection sites."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.profiles import area_map, depth_profiles
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report.comparison import Backdrop, backdrop_of, flat_picture, maps_figure, sites_figure
from bmcr_app.report.figures.drawing import AtlasOptions, Drawing, about, coverage_of, label_of, shared_label, titles_of
from bmcr_app.report.figures.matrices import chosen
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import DEPTH, RegionProfile, by_strength, of_regions, profile_panels, read_profiles
from bmcr_app.statistics.matrices import pool

_MOST_MAPS = 4
_STRONGEST = 8


@dataclass(frozen=True, eq=False)
class _Stack:
    values: Volume
    coverage: Volume | None
    flatmap: Flatmap
    backdrop: Backdrop


def _read_stack(path: Path, anatomy: AtlasOptions, hemi: str | None) -> _Stack:
    values = nifti.read_volume(path)
    template = anatomy.template(path)
    if (side := parse_name(path.name)[0].get("hemi", hemi)) is None:
        raise UsageError(f"The name of {path} tells no hemisphere. Give it as --hemi.")
    store.find_flatmap(template, side)
    for files in (own[side] for own in store.stored_flatmaps(template).values() if side in own):
        if nifti.read_grid(files.forward).matches(values.grid):
            flatmap, coverage = files.load(), coverage_of(path)
            backdrop = backdrop_of(template, flatmap, anatomy.atlas_of(template), files.name)
            return _Stack(values, nifti.read_volume(coverage) if coverage else None, flatmap, backdrop)
    raise DataError(
        f"{path} lies on no flat map of {template.name}. Make a stack with `bmcr transform --to flatmap`, or run the "
        "participant level again if the flat map is new."
    )


def draw_flatmaps(
    paths: Sequence[Path],
    anatomy: AtlasOptions,
    style: Style,
    *,
    hemi: str | None,
    depths: Sequence[float],
    project: str,
) -> Drawing:
    if len(paths) > _MOST_MAPS:
        raise UsageError(f"{len(paths)} stacks are too many for one row. Give {_MOST_MAPS} at most.")
    maps, rows = {}, list[Any]()
    for path, title in zip(paths, titles_of(paths), strict=True):
        stack = _read_stack(path, anatomy, hemi)
        flatmap, backdrop = stack.flatmap, stack.backdrop
        if not (layers := (1 - flatmap.depths >= depths[0]) & (1 - flatmap.depths <= depths[1])).any():
            raise UsageError(
                f"No layer of {path} lies at --depth {depths[0]:g} {depths[1]:g}. The pia is 0, the end 1."
            )
        values = stack.values.data[flatmap.inside].astype(float)
        if stack.coverage:
            values[stack.coverage.data[flatmap.inside] == 0] = np.nan
        shown = pool(values.T[layers])[project]
        # A pool has both of its sides on one hemisphere's map.
        side = str(about(path).get("Side") or {"L": "left", "R": "right"}[flatmap.hemi]).title()
        title = " ".join([*(word for word in title.split() if not word.startswith("hemi-")), f"({side.lower()})"])
        maps[title := side if title.startswith("(") else title] = flat_picture(flatmap, shown), backdrop
        places = flatmap.grid.to_world(np.pad(flatmap.pixels, [(0, 0), (0, 1)]))[:, :2].tolist()
        areas = area_map(backdrop.atlas)[flatmap.inside].tolist() if backdrop.atlas else [0] * len(places)
        rows += [(title, *at, backdrop.names.get(i), v) for at, i, v in zip(places, areas, shown.tolist(), strict=True)]
    shared = style.label or shared_label(paths)
    how = f", {project} over depth"
    figure = maps_figure(maps, style.labelled(shared + how), [label_of(path) + how for path in paths if not shared])
    text = f"Each pixel's place in mm, and its {project} from depth {depths[0]:g} to {depths[1]:g}, where the pia is 0."
    return Drawing(figure, ("panel", "flat_x", "flat_y", "area", "value"), rows, text)


def _profiles_in(
    path: Path, title: str, anatomy: AtlasOptions, hemi: str | None, measure: str
) -> Iterator[RegionProfile]:
    if nifti.is_volume_file(path):
        stack = _read_stack(path, anatomy, hemi)
        if stack.backdrop.atlas is None:
            raise UsageError(f"Profiles of {path} need an atlas. Give one of its template's as --atlas.")
        found = depth_profiles({"": stack.values}, stack.backdrop.atlas, stack.flatmap, stack.coverage)
        for area, values in zip(found.areas.tolist(), found.means[""], strict=True):
            yield RegionProfile(
                stack.backdrop.names.get(area, str(area)), title or found.hemi, found.depth_from_pia, values
            )
    else:
        yield from read_profiles(path, measure, title)


def draw_profiles(
    paths: Sequence[Path],
    anatomy: AtlasOptions,
    style: Style,
    *,
    hemi: str | None,
    measure: str,
    regions: Sequence[str],
) -> Drawing:
    stacks = list(filter(nifti.is_volume_file, paths))
    if not (label := style.label or (shared_label(stacks) if stacks else measure)):
        kinds = " and ".join(dict.fromkeys(map(label_of, stacks)))
        raise UsageError(f"The stacks hold {kinds}, which cannot share an axis. Draw them apart, or give --label.")
    titled = zip(paths, titles_of(paths), strict=True)
    profiles = [one for path, title in titled for one in _profiles_in(path, title, anatomy, hemi, measure.casefold())]
    if not (names := list(by_strength(profiles))):
        raise DataError(f"{paths[0]} holds no profile.")
    names = [names[place] for place in chosen(names, regions, "--region")] if regions else names[:_STRONGEST]
    shown = of_regions(profiles, names)
    figure = profile_panels(shown, style.labelled(label))
    rows = [(one.region, one.line, *point) for one in shown for point in zip(one.depths, one.values, strict=True)]
    return Drawing(figure, ("region", "line", DEPTH, "value"), rows, "Means by region and depth, from 0 at the pia.")


def draw_sites(path: Path, anatomy: AtlasOptions, style: Style) -> Drawing:
    header = ("injection", "kind", "flat_x", "flat_y")
    table = read_table(path, header)
    template = anatomy.template(path)
    ids, kinds = ([as_written(cell) for cell in table.columns[name]] for name in header[:2])
    places = np.column_stack([measured(table, name) for name in header[2:]])
    flatmap = next(iter(store.hemispheres(template).values())).load()
    figure = sites_figure(ids, kinds, places, backdrop_of(template, flatmap, anatomy.atlas_of(template)), style)
    return Drawing(figure, header, zip(ids, kinds, *places.T, strict=True), "Each site on the flat map, in mm.")
