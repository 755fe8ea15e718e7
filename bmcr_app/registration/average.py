"""BMCR's unbiased, left-right symmetric population average, as steps that hold one subject at a time.

    template = starting_template(members, spacing_mm)
    repeat:  template = update_template(template, (register_member(template, m) for m in members)).template

The template has RAS axes and is symmetric about x = `MIDLINE_MM`. Tissue is about 1 and the background 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import linalg, ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.registration.fields import invert
from bmcr_app.registration.preparation import TissueEstimate, covering, estimate_tissue, on_grid, shrink
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.registration.symmetry import midplane_frame, mirror
from bmcr_app.spaces.resample import average_for, sample_linear
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

MIDLINE_MM = 0.0
MAX_TEMPLATE_VOXELS = 2**30
_DEFAULTS = RegistrationSettings()
_MARGIN, _SHAPE_NODES, _FULL_WEIGHT = 0.07, 96, 255


@dataclass(frozen=True, eq=False)
class Member:
    """One subject's image, and how far each voxel counts: from 0, where tissue is missing, to 1."""

    image: Volume
    weight: Volume | None = None

    def valid(self) -> Volume | None:
        """Where the image is fit to be matched."""
        return self.weight and on_grid(self.weight.with_data(self.weight.data > 0.3), self.image.grid)


@dataclass(frozen=True, eq=False)
class Contribution:
    """A member in the template's space. Each part survives `write_volume` and `read_volume`."""

    image: Volume
    weight: Volume
    """Bytes, with 255 for full weight."""
    shape: Volume
    """Where the member has each template point, less its pose, as shifts in RAS mm along a fourth axis."""


@dataclass(frozen=True, eq=False)
class Update:
    """The next template, and how far it is from the last. Both figures fall towards 0 as the loop converges."""

    template: Volume
    shape_change_mm: float
    """Root mean square of the members' mean displacement, over the tissue."""
    intensity_change: float
    """Root mean square change over the tissue, as a share of its brightness."""


def member_weight(coverage: Volume, tracer: Volume | None = None, *, half_weight_at: float = 0.05) -> Volume:
    """Zero where less of a voxel was imaged than at best, and falling inversely with a tracer map from 0 to 1."""
    weight = ((coverage.data > 0) & (coverage.data >= 0.9 * min(coverage.data.max(), 1))).astype(np.float32)
    if tracer is not None:
        weight /= 1 + on_grid(tracer, coverage.grid).data.clip(0) / half_weight_at
    return coverage.with_data(weight)


def _resample_weighted(image: Volume, weight: Volume | None, grid: Grid, transform: Transform) -> tuple[Array, Array]:
    """An image and its weight on `grid`. Cubic splines, because linear interpolation would blur every round anew."""
    image = average_for(image, grid, transform)
    splines = ndimage.spline_filter(np.nan_to_num(image.data, posinf=0, neginf=0), output=np.float32, mode="mirror")
    gaps = weight and weight.with_data(weight.data == 0)
    values, weights = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.uint8)
    for rows, slab in grid.slabs():
        points = transform.map_points(slab.points())
        indices = image.grid.to_index(points)
        seen = ((indices >= -0.5) & (indices <= np.array(splines.shape) - 0.5)).all(axis=-1)
        values[rows][seen] = ndimage.map_coordinates(splines, indices[seen].T, prefilter=False, mode="mirror")
        share = 1.0
        if weight is not None and gaps is not None:
            share = sample_linear(weight, points[seen]).clip(0, 1) * (sample_linear(gaps, points[seen]) < 0.02)
        weights[rows][seen] = np.ceil(_FULL_WEIGHT * share)
    return values, weights


def _symmetric(values: Array) -> Array:
    """Add its mirror image to an array on the template's grid, in place."""
    for row in range((len(values) + 1) // 2):
        values[row] = values[-1 - row] = values[row] + values[-1 - row]
    return values


def _weighted_mean(images: Iterable[tuple[Array, Array]], shape: Sequence[int]) -> Array:
    """Of the images and their mirrors. A plane at a time, so that no third volume is needed."""
    sums, weights = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for image, weight in images:
        for row in range(len(sums)):
            sums[row] += image[row] * weight[row]
            weights[row] += weight[row]
        del image, weight
    return np.divide(_symmetric(sums), _symmetric(weights).clip(1e-3, out=weights), out=sums)


def _tissue_points(seen: TissueEstimate) -> Array:
    return seen.tissue.grid.to_world(np.argwhere(seen.tissue.data))


def starting_template(members: Iterable[Member], spacing_mm: float, *, seed: int = 0, device: str = "cpu") -> Volume:
    """The most complete brain, set straight and averaged with its mirror. The updates remove its own shape."""
    surveys = ((member, estimate_tissue(member.image, "subject's", valid=member.valid())) for member in members)
    best = max(surveys, key=lambda pair: pair[1].tissue.data.sum() * pair[1].tissue.grid.voxel_volume, default=None)
    if best is None:
        raise DataError("A template needs at least one subject, and none was given.")
    member, seen = best
    points = _tissue_points(seen)
    frame = midplane_frame(member.image, (points.min(axis=0) + points.max(axis=0)) / 2, seed=seed, device=device)
    reach = np.abs((points - frame[:3, 3]) @ frame[:3, :3]).max(axis=0)
    half = np.ceil((reach + 2 * _MARGIN * reach.max()) / spacing_mm)
    if np.prod(2 * half + 1) > MAX_TEMPLATE_VOXELS:
        raise DataError(f"A template at {1000 * spacing_mm:g} µm passes {MAX_TEMPLATE_VOXELS:,} voxels. Go coarser.")
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = -half * spacing_mm
    grid = Grid(tuple(int(n) for n in 2 * half + 1), affine)
    values, weights = _resample_weighted(member.image, member.weight, grid, Transform((Linear(frame),)))
    values -= seen.background
    values /= seen.brightness
    return Volume(_weighted_mean([(values, weights)], grid.shape).clip(0), affine)


def _shape_grid(template: Volume) -> Grid:
    return covering(template.grid, max(template.grid.extent.max() / _SHAPE_NODES, 2 * template.grid.spacing.min()))


def _tissue_on(template: Volume, grid: Grid) -> Array:
    return on_grid(estimate_tissue(template, "template").tissue, grid).data


def register_member(
    template: Volume,
    member: Member,
    settings: RegistrationSettings = _DEFAULTS,
    *,
    mirrored: bool = False,
    spacing_mm: float | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> Contribution:
    """Bring a member, or its mirror image, to the template's shape and brightness.

    `update_template` adds each contribution's mirror itself, so `mirrored` runs only average out the engine's noise.
    `spacing_mm` sets the next template's spacing, so that only the last round need be fine.
    """
    if mirrored:
        member = Member(mirror(member.image), member.weight and mirror(member.weight))
    valid = member.valid()
    to_member = register(template, member.image, settings, moving_valid=valid, seed=seed, device=device).moving_to_fixed
    grid = template.grid.with_spacing(spacing_mm) if spacing_mm else template.grid
    values, weights = _resample_weighted(member.image, member.weight, grid, to_member)
    values -= estimate_tissue(member.image, "subject's", valid=valid).background
    image = Volume(values, grid.affine)
    weight = Volume(weights, grid.affine)
    coarse = _shape_grid(template)
    shares = shrink(weight, coarse)
    used = _tissue_on(template, coarse) & (shares > 0.5 * shares.max())
    if not used.any():
        raise DataError("A subject could not be placed on the template. Check its orientation and its pixel size.")
    values *= np.median(shrink(template, coarse)[used]) / np.median(shrink(image, coarse, weights)[used] / shares[used])

    starts = coarse.points()
    ends = to_member.map_points(starts)
    ends -= ends[used].mean(axis=0)
    middle = starts[used].mean(axis=0)
    turn = linalg.orthogonal_procrustes(ends[used], starts[used] - middle)[0]
    return Contribution(image, weight, Volume((ends @ turn + middle - starts).astype(np.float32), coarse.affine))


def update_template(template: Volume, contributions: Iterable[Contribution]) -> Update:
    """The weighted average of the contributions and their mirrors, moved to the members' mean shape."""
    coarse, stream = _shape_grid(template), iter(contributions)
    shifts, votes = np.zeros((*coarse.shape, 3)), np.zeros((*coarse.shape, 1))
    waiting = [next(stream, None)]
    if waiting[0] is None:
        raise DataError("A template needs at least one subject, and none was given.")
    grid = waiting[0].image.grid

    def images() -> Iterator[tuple[Array, Array]]:
        one = waiting.pop()
        while one is not None:
            # A member's shape counts only near where it has tissue; elsewhere it is a guess.
            vote = ndimage.gaussian_filter(shrink(one.weight, coarse) / _FULL_WEIGHT, 0.05 * max(coarse.shape))
            vote = np.minimum(2 * vote, 1)[..., None] + 0.01
            shifts[:] += vote * one.shape.data
            votes[:] += vote
            yield one.image.data, one.weight.data
            del one
            one = next(stream, None)

    average = Volume(_weighted_mean(images(), grid.shape), grid.affine)
    mean = (shifts + shifts[::-1] * [-1, 1, 1]) / (votes + votes[::-1])
    back = invert(torch.from_numpy(np.moveaxis(mean, -1, 0).astype(np.float32, order="C")), coarse.extent)
    moved = _resample_weighted(average, None, grid, Transform((Displacement(coarse, back.movedim(0, -1).numpy()),)))[0]
    moved *= 0.5
    result = Volume(_symmetric(moved).clip(0, out=moved), grid.affine)
    tissue = _tissue_on(template, coarse)
    before, after = (shrink(volume, coarse)[tissue] for volume in (template, result))
    return Update(
        result,
        shape_change_mm=float(np.sqrt((mean[tissue] ** 2).sum(axis=1).mean())),
        intensity_change=float(np.sqrt(((after - before) ** 2).mean()) / before.mean()),
    )


def build_template(
    members: Sequence[Member],
    spacing_mm: float,
    settings: RegistrationSettings = _DEFAULTS,
    *,
    rounds: int = 3,
    seed: int = 0,
    device: str = "cpu",
) -> list[Update]:
    """Build an unbiased, left-right symmetric population average, with the whole loop in one process.

    Each round registers every member to the template, averages them with their mirror images, and moves the average to
    the members' mean shape, as BMCR does.

    Parameters
    ----------
    spacing_mm
        The template's voxel size.

    Returns
    -------
    The update of each round. The last holds the template.
    """
    template = starting_template(members, spacing_mm, seed=seed, device=device)
    updates = []
    for number in range(rounds):
        # Rounds before the last need only settle the shape, which half the resolution does.
        coarse = max(settings.working_spacing_mm, min(2 * spacing_mm, float(template.grid.extent.max()) / 64))
        now = settings if number == rounds - 1 else replace(settings, working_spacing_mm=coarse)
        contributions = (register_member(template, one, now, seed=seed, device=device) for one in members)
        updates.append(update_template(template, contributions))
        template = updates[-1].template
    return updates
