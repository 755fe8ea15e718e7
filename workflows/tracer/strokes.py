"""The user's strokes in the graph: checked against the sections, drawn as exclusions, and traced into each space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bmcr_app.core.channels import TRACER
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.geojson import StrokeFile
from bmcr_app.stpt.corrections import draw_strokes
from bmcr_app.stpt.sums import volume_grid
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import Cost, File, Flow, Inputs, Record, Results, ResumableInterface, Value, call
from bmcr_app.workflows.engine.fingerprints import Fingerprint, digest
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.stores import PLANES_AT_ONCE
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.calibration import read_drawn_mask
from bmcr_app.workflows.tracer.costs import volume_cost

_LATTICE_MM = 0.1
"""A stroke is followed into a template at points so far apart, and is taken to reach as far beyond them."""


def _checked(strokes: StrokeFile, sections: Sequence[int], canvas: Grid) -> tuple[Stroke, ...]:
    strokes.check(sections, canvas.shape[1:])
    return tuple(strokes.strokes)


def checked_strokes(series: TwoPhotonSeries, kind: str, canvas: Any) -> Any:
    """The strokes of one of the annotations, once the `canvas` shows that they fit; or None if there are none."""
    strokes = series.annotations.strokes(kind)
    return strokes and call(partial(_checked, strokes, list(series.slots)), canvas)


def by_section(strokes: Sequence[Stroke], sections: Sequence[int]) -> dict[int, tuple[Stroke, ...]]:
    found = {number: tuple(stroke for stroke in strokes if stroke.is_in(number)) for number in sections}
    return {number: own for number, own in found.items() if own}


class DrawExclusions(ResumableInterface):
    """The mask of what is left out: the user's strokes, on top of any mask that they have drawn."""

    version = 1
    title = "Mapping what was imaged"

    class input_spec(Inputs):
        strokes = Value(tuple[Stroke, ...])
        drawn = File(mandatory=False)
        canvas = Value(Grid)
        slots = Value(dict[int, int])

    class output_spec(Results):
        mask = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        grid = volume_grid(inputs.canvas)
        empty = Volume(np.broadcast_to(False, grid.shape), grid.affine)
        mask = read_drawn_mask(inputs.drawn, inputs.canvas) if inputs.drawn else empty
        drawn = draw_strokes(mask, inputs.strokes, inputs.canvas, inputs.slots, generous=True)
        return {"mask": record.write_volume(record.own_file(".nii.gz"), drawn)}


def add_exclusions(flow: Flow, series: TwoPhotonSeries, canvas: Any) -> Any:
    """Returns the mask of what the user leaves out, or None."""
    drawn, strokes = series.annotations.files.get("exclude"), checked_strokes(series, "regions", canvas)
    if strokes is None:
        flow.drop("exclusions")
        return drawn
    cost, slots = volume_cost(series.nominal, 10, 1, 0), dict(series.slots)
    return flow.add(DrawExclusions, "exclusions", cost, strokes=strokes, drawn=drawn, canvas=canvas, slots=slots).mask


def _lattice(stroke: Stroke, canvas: Grid, slots: Mapping[int, int]) -> Array:
    """Points throughout the box of the canvas that a stroke lies in."""
    first, last = sorted(slots[number] for number in (stroke.section, stroke.last_section))
    low, high = np.clip(stroke.bounds[:, ::-1], 0, canvas.shape[1:])
    ends = zip((first, *low), (last + 1, *high), canvas.spacing, strict=True)
    axes = [np.linspace(start, stop, 2 + int((stop - start) * step / _LATTICE_MM)) - 0.5 for start, stop, step in ends]
    return canvas.to_world(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3))


class FindCorrectedPlanes(ResumableInterface):
    """Which planes of a space's sections the strokes reach, so that a new stroke has only those cut again."""

    version = 1

    class input_spec(Inputs):
        strokes = Value(dict[str, tuple[Stroke, ...]], desc="by the role of their tracer")
        canvas = Value(Grid)
        slots = Value(dict[int, int])
        route = Value(Route)
        grid = Value(Grid, desc="of the sections in the space")

    class output_spec(Results):
        digests = Value(dict[int, str], desc="of the strokes that reach each run of planes, by its first plane")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        reaching = defaultdict(list)
        for first, name in self._reached(inputs):
            reaching[first].append(name)
        return {"digests": {first: digest(names) for first, names in reaching.items()}}

    def _reached(self, inputs: Any) -> Iterator[tuple[int, list[str]]]:
        pair, grid = inputs.route.pair(), inputs.grid
        for role, strokes in inputs.strokes.items():
            for stroke in strokes:
                there = pair.transform_points(points := _lattice(stroke, inputs.canvas, inputs.slots))
                # The planes are cut with the other transform, which is only nearly the inverse.
                error_mm = np.linalg.norm(pair.moving_to_fixed.map_points(there) - points, axis=1).max()
                planes, margin = grid.to_index(there)[:, 0], (_LATTICE_MM + 3 * error_mm) / grid.spacing[0]
                lowest, highest = int(max(planes.min() - margin, 0)), int(min(planes.max() + margin + 1, grid.shape[0]))
                name = [role, Fingerprint(stroke).content]
                yield from ((first, name) for first in range(lowest - lowest % PLANES_AT_ONCE, highest, PLANES_AT_ONCE))


def add_corrected_planes(flow: Flow, series: TwoPhotonSeries, space: Space, canvas: Any, grid: Grid, route: Any) -> Any:
    """Returns the digests of the strokes in each run of a space's planes, or None if no tracer has any."""
    found = {one.channels[TRACER]: checked_strokes(one, "tracer", canvas) for one in series.tracers if one.has_tracer}
    strokes = {role: own for role, own in found.items() if own is not None}
    name, title = f"corrected-{space.name}", f"Warping the full-resolution sections to {space.name}"
    if not strokes:
        flow.drop(name)
        return None
    given = {"strokes": strokes, "canvas": canvas, "slots": dict(series.slots), "route": route, "grid": grid}
    return flow.add(FindCorrectedPlanes, name, Cost(5, 2), title=title, **given).digests
