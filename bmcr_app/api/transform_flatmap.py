"""A user's image or table of points to a flatmap stack, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.api.transform_files import read_points
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import fields, store
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.cortex.stacks import label_stack, make_stacks, unstack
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
    library: TemplateLibrary, space: str, hemi: str | None, name: str | None, grid: Grid | None, feedback: Feedback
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
    return FlatmapRoute(sides, grid or start.grid, routes.route(library, start.name, holder.name))


def _parts(image: Volume, source: Path, labels: bool) -> list[Volume]:
    data = nifti.as_labels(image.data, source) if labels else image.data
    return [image.with_data(part) for part in np.moveaxis(data.reshape(*image.grid.shape, -1), 3, 0)]


def _joined(parts: list[Volume]) -> Volume:
    return parts[0].with_data(parts[0].data if len(parts) == 1 else np.stack([part.data for part in parts], axis=3))


def image_to_stack(image: Volume, source: Path, route: FlatmapRoute, *, labels: bool) -> tuple[Volume, list[str]]:
    """The stack and warnings, in which the image is called `source`."""
    parts, notes = _parts(image, source, labels), []
    flatmap = route.first.load()
    if labels:
        stacks = [label_stack(part, flatmap, route.pair) for part in parts]
    else:
        stacks = list(make_stacks({str(i): part for i, part in enumerate(parts)}, flatmap, route.pair).values.values())
    if any(part.data.any() for part in parts) and not any(stack.data.any() for stack in stacks):
        notes.append(f"Nothing of {source} lies in the cortex of hemisphere {flatmap.hemi}. Check --from and --hemi.")
    return _joined(stacks), notes


def stack_to_image(stack: Volume, source: Path, route: FlatmapRoute, *, labels: bool) -> tuple[Volume, list[str]]:
    """A picture of one layer fills the whole depth."""
    files = route.first
    parts = _parts(stack, source, labels)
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
    images = [unstack(one, flatmap, inverse, cortex, labels=labels) for one in stacks]
    if route.pair is not IDENTITY or not route.grid.matches(cortex.grid):
        onto = resample_labels if labels else resample
        images = [onto(image, route.grid, route.pair.fixed_to_moving) for image in images]
    return _joined(images), []


def _write_points(output: Path, table: tabular.Table, points: Array, sides: Array | None) -> None:
    changed = dict(zip("xyz", points.T, strict=True)) | ({} if sides is None else {HEMISPHERE_COLUMN: sides})
    header = dict(zip(table.columns, table.header, strict=True)) | {name: name for name in changed}
    tabular.write_table(output, list(header.values()), zip(*{**table.columns, **changed}.values(), strict=True))


def _lost(source: object, before: Array, after: Array, where: str, hint: str) -> list[str]:
    given, kept = (int(np.isfinite(points[:, 0]).sum()) for points in (before, after))
    note = f"{given - kept} of the {given} points of {source} lie outside {where}, and are n/a."
    return [] if kept == given else [note if kept else f"{note} {hint}"]


def points_to_flat(given: Array, source: object, route: FlatmapRoute) -> tuple[Array, Array, list[str]]:
    """Flat x, flat y and depth of points (n, 3), or NaN; the hemisphere of each, or nothing; and warnings."""
    points, known = given.copy(), np.isfinite(given[:, 0])
    points[known] = route.pair.transform_points(points[known])
    flat, sides = np.full(points.shape, np.nan), np.full(len(points), "", "U1")
    cortex = store.load_cortex(route.first.template)
    for hemi, files in route.sides.items():
        found = to_flat(files.load(), points, cortex)
        new = np.isfinite(found[:, 0]) & (sides == "")
        flat[new], sides[new] = found[new], hemi
    where = f"the flattened cortex of hemisphere {' and '.join(route.sides)}"
    return flat, sides, _lost(source, points, flat, where, "Are they in RAS mm, and in this space?")


def sides_of(flat: Array, stated: Sequence[str] | None, source: object, route: FlatmapRoute) -> tuple[Array, Array]:
    """Each flat point's hemisphere, from a table's column if it has one; and the rows that name none of the route's."""
    if stated is None and len(route.sides) > 1:
        raise UsageError(f"{source} has no column {HEMISPHERE_COLUMN}. Give --hemi L or --hemi R.")
    sides = np.full(len(flat), route.first.hemi) if stated is None else np.array([one.upper() for one in stated], str)
    return sides, np.flatnonzero(np.isfinite(flat[:, 0]) & ~np.isin(sides, list(route.sides)))


def points_from_flat(flat: Array, sides: Array, source: object, route: FlatmapRoute) -> tuple[Array, list[str]]:
    """Points in RAS mm, or NaN, and warnings."""
    points = np.full(flat.shape, np.nan)
    for hemi, files in route.sides.items():
        if (rows := np.isfinite(flat[:, 0]) & (sides == hemi)).any():
            points[rows] = files.load().to_template(flat[rows])
    found = np.isfinite(points[:, 0])
    points[found] = route.pair.inverse().transform_points(points[found])
    hint = "x and y are in mm on the flat map, and z is depth from 0 to 1."
    return points, _lost(source, flat, points, "the stack", hint)


def table_to_flat(source: Path, output: Path, route: FlatmapRoute) -> list[str]:
    """Columns x, y and z become flat x, flat y and depth, and a new column names the hemisphere. Returns warnings."""
    table, points = read_points(source)
    flat, sides, notes = points_to_flat(points, source, route)
    _write_points(output, table, flat, sides)
    return notes


def table_from_flat(source: Path, output: Path, route: FlatmapRoute) -> list[str]:
    table, flat = read_points(source)
    sides, wrong = sides_of(flat, table.columns.get(HEMISPHERE_COLUMN), source, route)
    if len(wrong):
        raise table.complain(int(wrong[0]), HEMISPHERE_COLUMN, f"{' or '.join(route.sides)}, or check --hemi")
    points, notes = points_from_flat(flat, sides, source, route)
    _write_points(output, table, points, None)
    return notes
