"""A user's image or table of points to a flatmap stack, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import fields, store
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.cortex.stacks import label_stack, make_stacks, unstack
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular
from bmcr_app.spaces import routes
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY, TransformPair

HEMISPHERE_COLUMN = "flat_hemisphere"


@dataclass(frozen=True, eq=False)
class FlatmapRoute:
    """Hemispheres of a flat map, and the way from the user's space (moving) to the template that holds them."""

    sides: Mapping[str, store.FlatmapFiles]
    grid: Grid
    pair: TransformPair = IDENTITY

    @property
    def first(self) -> store.FlatmapFiles:
        return next(iter(self.sides.values()))


def find_flatmap_route(
    library: TemplateLibrary, space: str, hemi: str | None, name: str | None, reference: Path | None, feedback: Feedback
) -> FlatmapRoute:
    """Use the space's own flat map, or else that of the nearest linked template."""

    def has_it(template: Template) -> bool:
        stored = store.stored_flatmaps(template)
        return name in stored if name else bool(stored)

    start = library.get(space)
    nearest_first = (stops[-1] for stops in routes.reachable(library, start).values())
    holder = next(filter(has_it, nearest_first), start)
    if holder != start:
        feedback.warn(f"{start.name} has no such flat map of its own, so that of {holder.name} is used.")
    sides = {hemi: store.find_flatmap(holder, hemi, name)} if hemi else store.hemispheres(holder, name)
    grid = nifti.read_grid(reference) if reference else start.grid
    return FlatmapRoute(sides, grid, routes.route(library, start.name, holder.name))


def _read_parts(source: Path, labels: bool) -> tuple[list[Volume], bool, list[str]]:
    """The volumes of a file, whether they hold labels, and warnings."""
    image = nifti.read_volume(source, components=True)
    notes = []
    entities, suffix, _ = parse_name(source.name)
    if not labels and (suffix in ("dseg", "mask") or (suffix == "flatmap" and "atlas" in entities)):
        labels = True
        notes.append(f"{source.name} is named like a label image, so it was not interpolated.")
    data = nifti.as_labels(image.data, source) if labels else image.data
    return [image.with_data(part) for part in np.moveaxis(data.reshape(*image.grid.shape, -1), 3, 0)], labels, notes


def _write_parts(output: Path, parts: list[Volume]) -> None:
    data = parts[0].data if len(parts) == 1 else np.stack([part.data for part in parts], axis=3)
    nifti.write_volume(output, parts[0].with_data(data))


def image_to_stack(source: Path, output: Path, route: FlatmapRoute, *, labels: bool) -> list[str]:
    """Returns warnings, as do the functions below."""
    parts, labels, notes = _read_parts(source, labels)
    flatmap = route.first.load()
    if labels:
        stacks = [label_stack(part, flatmap, route.pair) for part in parts]
    else:
        stacks = list(make_stacks({str(i): part for i, part in enumerate(parts)}, flatmap, route.pair).values.values())
    _write_parts(output, stacks)
    if any(part.data.any() for part in parts) and not any(stack.data.any() for stack in stacks):
        notes.append(f"Nothing of {source} lies in the cortex of hemisphere {flatmap.hemi}. Check --from and --hemi.")
    return notes


def stack_to_image(source: Path, output: Path, route: FlatmapRoute, *, labels: bool) -> list[str]:
    """A picture of one layer fills the whole depth."""
    files = route.first
    parts, labels, notes = _read_parts(source, labels)
    wanted = Grid.from_json(files.record["Reference"])
    given = parts[0].grid
    same_plane = given.shape[:2] == wanted.shape[:2] and np.allclose(given.affine[:2], wanted.affine[:2], atol=1e-3)
    if not same_plane or given.shape[2] not in (1, wanted.shape[2]):
        raise DataError(
            f"{source} is not a stack of this flat map and hemisphere: it has {given.shape} voxels from "
            f"{given.affine[:2, 3].round(2).tolist()}, not {wanted.shape} from "
            f"{wanted.affine[:2, 3].round(2).tolist()}. Check --hemi and --flatmap."
        )
    flatmap = files.load()
    inverse = fields.read_inverse(files.inverse)
    cortex = store.load_cortex(files.template)
    stacks = [Volume(np.broadcast_to(part.data, wanted.shape), wanted.affine) for part in parts]
    images = [unstack(stack, flatmap, inverse, cortex, labels=labels) for stack in stacks]
    if route.pair is not IDENTITY or not route.grid.matches(cortex.grid):
        onto = resample_labels if labels else resample
        images = [onto(image, route.grid, route.pair.fixed_to_moving) for image in images]
    _write_parts(output, images)
    return notes


def _read_points(source: Path) -> tuple[tabular.Table, Array]:
    """A table and its points, which are NaN where it says n/a."""
    table = tabular.read_table(source, ("x", "y", "z"))
    absent = [all(table.columns[axis][row] == tabular.MISSING for axis in "xyz") for row in range(len(table))]
    filled = {
        axis: ["0" if gap else cell for cell, gap in zip(table.columns[axis], absent, strict=True)] for axis in "xyz"
    }
    points = replace(table, columns=filled).points()
    points[np.array(absent, bool)] = np.nan
    return table, points


def _write_points(output: Path, table: tabular.Table, points: Array, sides: Array | None) -> None:
    changed = dict(zip("xyz", points.T, strict=True)) | ({} if sides is None else {HEMISPHERE_COLUMN: sides})
    header = dict(zip(table.columns, table.header, strict=True)) | {name: name for name in changed}
    tabular.write_table(output, list(header.values()), zip(*{**table.columns, **changed}.values(), strict=True))


def _lost(source: Path, before: Array, after: Array, where: str, hint: str) -> list[str]:
    given, kept = (int(np.isfinite(points[:, 0]).sum()) for points in (before, after))
    note = f"{given - kept} of the {given} points of {source} lie outside {where}, and are n/a."
    return [] if kept == given else [note if kept else f"{note} {hint}"]


def table_to_flat(source: Path, output: Path, route: FlatmapRoute) -> list[str]:
    """Columns x, y and z become flat x, flat y and depth, and a new column names the hemisphere."""
    table, points = _read_points(source)
    known = np.isfinite(points[:, 0])
    points[known] = route.pair.transform_points(points[known])
    flat, sides = np.full(points.shape, np.nan), np.full(len(points), "", "U1")
    cortex = store.load_cortex(route.first.template)
    for hemi, files in route.sides.items():
        found = to_flat(files.load(), points, cortex)
        new = np.isfinite(found[:, 0]) & (sides == "")
        flat[new], sides[new] = found[new], hemi
    _write_points(output, table, flat, sides)
    where = f"the flattened cortex of hemisphere {' and '.join(route.sides)}"
    return _lost(source, points, flat, where, "Are they in RAS mm, and in this space?")


def table_from_flat(source: Path, output: Path, route: FlatmapRoute) -> list[str]:
    table, flat = _read_points(source)
    known = np.isfinite(flat[:, 0])
    if HEMISPHERE_COLUMN in table.columns:
        sides = np.array([cell.upper() for cell in table.columns[HEMISPHERE_COLUMN]], str)
        for row in np.flatnonzero(known & ~np.isin(sides, list(route.sides)))[:1]:
            raise table.complain(int(row), HEMISPHERE_COLUMN, f"{' or '.join(route.sides)}, or check --hemi")
    elif len(route.sides) > 1:
        raise UsageError(f"{source} has no column {HEMISPHERE_COLUMN}. Give --hemi L or --hemi R.")
    else:
        sides = np.full(len(flat), route.first.hemi)
    points = np.full(flat.shape, np.nan)
    for hemi, files in route.sides.items():
        if (rows := known & (sides == hemi)).any():
            points[rows] = files.load().to_template(flat[rows])
    found = np.isfinite(points[:, 0])
    points[found] = route.pair.inverse().transform_points(points[found])
    _write_points(output, table, points, None)
    return _lost(source, flat, points, "the stack", "x and y are in mm on the flat map, and z is depth from 0 to 1.")
