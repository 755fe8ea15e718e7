"""A section's plot as an SVG drawing. The names of its groups say what the shapes in them are."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks
from bmcr_app.io.plots.plotted import OUTLINE_NAME, PlotDefaults, split_layer
from bmcr_app.io.plots.svg_shapes import Shape, read_shapes

_LARGEST_CELL = 0.04
"""Of the drawing's width. Anything larger is a contour."""

_FIDUCIALS = re.compile(r"fiducials?|landmarks?", re.I)
_NO_CELLS = re.compile(r"injection|legend|scale", re.I)
_NEUTRAL = re.compile(r"cells?|neurons?|markers?|plot|drawing", re.I)


def _centre(lines: Sequence[Array]) -> Array:
    """The centre of a marker's line, which unlike that of its box is also a triangle's and a star's."""
    steps = np.concatenate([np.linalg.norm(np.diff(line, axis=0), axis=1) for line in lines])
    middles = np.concatenate([(line[1:] + line[:-1]) / 2 for line in lines])
    return steps @ middles / steps.sum() if steps.sum() else lines[0][0]


def _meaning(shape: Shape, tracer: str | None) -> tuple[str, str]:
    """A cell's tracer, from the innermost group that names one, and its layer."""
    layer = ""
    for name, own_layer in map(split_layer, reversed(shape.groups)):
        layer = layer or own_layer
        if name and not _NEUTRAL.fullmatch(name):
            return name, layer
    return tracer or "", layer


def _markers(shapes: Sequence[Shape], largest: float) -> tuple[Array, int]:
    """The centres of small shapes, and the number of large ones. The strokes of a cross make one marker."""
    pieces, large = [], 0
    for shape in shapes:
        # Drawing programs merge many markers into one path.
        for number, lines in enumerate([[line] for line in shape.lines] if shape.tag == "path" else [shape.lines]):
            size = float(np.ptp(np.concatenate(lines), axis=0).max())
            large += size > largest
            if size <= largest:
                pieces.append((*_centre(lines), size, number > 0 or (len(lines) == 1 and len(lines[0]) == 2)))
    if not pieces:
        return np.zeros((0, 2)), large
    found = np.array(pieces)
    centres, keep = found[:, :2], np.ones(len(found), bool)
    for first, second in KDTree(centres).query_pairs(0.05 * np.median(found[:, 2])):
        keep[second] &= not (found[second, 3] and second - first < 4)
    return centres[keep], large


def _onto_image(marks: Marks, image: Shape) -> Marks:
    origin, right, _, down, _ = image.lines[0]
    shares = np.linalg.solve(np.column_stack([right - origin, down - origin]), (marks.xy - origin).T).T
    return replace(marks, xy=shares, unit=np.full(len(marks), "image"))


def read_svg_plot(path: Path, defaults: PlotDefaults, ignore: Sequence[str], skipped: Counter[str]) -> Marks:
    """The marks of one section. What is not read is counted in `skipped`, by the reason.

    A plot that is drawn over an image, and has no fiducials, is taken as aligned to it.
    """
    shapes = read_shapes(path)
    points = [line for shape in shapes for line in shape.lines]
    width = float(np.ptp(np.concatenate(points), axis=0).max()) if points else 0.0
    images = [shape for shape in shapes if shape.tag == "image" and np.ptp(shape.lines[0], axis=0).all()]
    if len(images) > 1:
        raise DataError(f"{path} holds {len(images)} images. Keep only that of the section, or none.")
    common: dict[str, Any] = {
        "section": defaults.section,
        "plot": path.name,
        "unit": defaults.unit or "",
        "mirrored": defaults.mirrored,
    }
    parts, groups = [Marks.of([], **common)], defaultdict(list)
    unwanted = {name.casefold() for name in ignore}
    for number, shape in enumerate(one for one in shapes if one.tag != "image"):
        names, (tracer, layer) = (*shape.groups, shape.name), _meaning(shape, defaults.tracer)
        if unwanted & {name.casefold() for name in (*names, tracer)}:
            continue
        if not shape.lines:
            skipped["texts or empty shapes"] += 1
        elif any(map(OUTLINE_NAME.fullmatch, names)):
            parts += [
                Marks.of(line, kind="outline", part=f"{number}-{i}", **common) for i, line in enumerate(shape.lines)
            ]
        elif any(map(_FIDUCIALS.fullmatch, shape.groups)):
            parts.append(Marks.of(_centre(shape.lines), kind="fiducial", part=shape.name, **common))
        elif shape.hidden:
            skipped["hidden shapes"] += 1
        elif other := next(filter(_NO_CELLS.search, shape.groups), None):
            skipped[f"shapes in the group {other!r}"] += 1
        elif not tracer:
            skipped["shapes in no tracer's group (name their group, or give --tracer)"] += 1
        else:
            groups[tracer, layer].append(shape)
    # A few markers alone make a drawing hardly larger than they are.
    largest = _LARGEST_CELL * width
    for (tracer, layer), members in groups.items():
        round_ones = [np.ptp(s.lines[0], axis=0).max() for s in members if s.tag in ("circle", "use")]
        centres, large = _markers(members, max(largest, 1.5 * np.median(round_ones)) if round_ones else largest)
        skipped[f"shapes in the group {tracer!r} that are too large for cells"] += large
        parts.append(Marks.of(centres, tracer=tracer, layer=layer, **common))
    marks = Marks.join(parts)
    if images and not (marks.kind == "fiducial").any():
        return _onto_image(marks.of_kind("cell"), images[0])
    # SVG measures from a pixel's corner, and tables from its centre.
    return replace(marks, xy=marks.xy - 0.5) if defaults.unit == "px" and (marks.kind == "cell").all() else marks
