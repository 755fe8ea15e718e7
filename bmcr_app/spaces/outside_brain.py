"""Detect points outside the brain, and suggest the error of unit or axis that would explain them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.spaces.lookup import values_at
from bmcr_app.spaces.templates import Template

_FLIPS = {
    "x and y flipped (ITK, ANTs and AFNI count in LPS)": (-1, -1, 1),
    "x flipped": (-1, 1, 1),
    "y flipped": (1, -1, 1),
    "z flipped": (1, 1, -1),
    "y and z flipped": (1, -1, -1),
}
_MICROMETRES = "as µm"
_MOST = 0.9


def brain_of(template: Template) -> Volume:
    """The brain mask; or else where the image is not 0, or the box around all labels."""
    if mask := template.mask():
        return mask
    from bmcr_app.io.images import nifti

    if template.images:
        image = nifti.read_volume(template.reference)
        return image.with_data(image.data != 0)
    box = np.zeros(template.grid.shape, bool)
    grid = template.grid
    labels = [nifti.read_volume(path) for path, _ in template.atlases.values()]
    box[bounding_box(np.logical_or.reduce([one.data != 0 for one in labels if one.grid.matches(grid)]))] = True
    return Volume(box, grid.affine)


def as_text(point: Array) -> str:
    return f"({', '.join(f'{value + 0.0:.6g}' for value in point.round(3))})"


def _readings(given: Array, brain: Volume, to_world: Array) -> Iterator[tuple[str, Array]]:
    """What the points may have been meant as. Any small number of µm is in the brain, so only large ones are tried."""
    tiny = np.abs(given).max() > 3 * np.abs(brain.grid.corners).max()
    for unit, points in (("", given), *[(_MICROMETRES, given / 1000)] * bool(tiny)):
        if unit:
            yield unit, points
        for text, signs in _FLIPS.items():
            yield f"{unit} with {text}".strip(), points * signs
    if (given == np.rint(given)).all():
        yield "as voxel indices", apply_affine(np.linalg.inv(to_world) @ brain.affine, given)


def outside_notice(template: Template, brain: Volume, given: Array, to_world: Array, labelled: Array) -> str:
    """What to say of points (n, 3) outside the brain, or nothing. A `labelled` point lies in a region, so is inside."""

    def holds(points: Array) -> Array:
        return values_at(brain, apply_affine(to_world, points))

    inside = holds(given) | labelled
    if inside.all():
        return ""
    first = int(inside.argmin())
    text = f"{as_text(given[first])} mm is outside the brain of {template.name}."
    if len(given) > 1:
        text = (
            f"{np.count_nonzero(~inside):,} of {len(given):,} points lie outside the brain. Point {first + 1} at {text}"
        )
    fitting: dict[str, str] = {}
    for reading, points in _readings(given, brain, to_world):
        if holds(points).mean() >= _MOST > inside.mean():
            fitting.setdefault(as_text(points[first]), f"{reading}, {as_text(points[first])}")
            if reading == _MICROMETRES:
                break
    if fitting:
        return f"{text} {'It' if len(given) == 1 else 'They'} would fit {'; or '.join(list(fitting.values())[:3])}."
    corners = apply_affine(np.linalg.inv(to_world), brain.grid.crop(bounding_box(brain.data)).corners)
    return f"{text} The brain reaches from {as_text(corners.min(0).round(1))} to {as_text(corners.max(0).round(1))}."
