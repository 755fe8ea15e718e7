"""BMCR's unbiased, left-right symmetric population average, as steps that hold one subject at a time.

`build_template` shows the loop. Every round but the last works on reduced members and a template of their resolution,
so each brain passes through the full grid only once.

The template has RAS axes and is symmetric about x = `MIDLINE_MM`. Tissue is about 1 and the background 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.registration.fields import invert
from bmcr_app.registration.members import Member, reduce_member
from bmcr_app.registration.preparation import (
    TissueEstimate,
    covering,
    estimate_tissue,
    on_grid,
    shrink,
    working_spacing,
)
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.registration.symmetry import midplane_frame
from bmcr_app.spaces.resample import average_for, sample_slabs
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

MIDLINE_MM = 0.0
MAX_TEMPLATE_VOXELS = 2**30
_DEFAULTS = RegistrationSettings()
_MARGIN, _SHAPE_NODES, _FULL_WEIGHT = 0.07, 96, 255
_GAP = -50
"""Stands for a weight of 0 while weights are interpolated, so that a point with 2% of a gap in it has none."""
_SHARPENING = 1 / 3
"""The variance of the blur that is taken out, in voxels². Each of a round's two interpolations adds a sixth."""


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


def _resample_weighted(member: Member, grid: Grid, transform: Transform) -> tuple[Array, Array]:
    """A member's image, and its weight in bytes, on `grid`."""
    image = average_for(member.image, grid, transform)
    if member.weight is None:
        weight = image.with_data(np.broadcast_to(np.float32(1), image.data.shape))
    else:
        weight = member.weight.with_data(np.where(member.weight.data > 0, member.weight.data, np.float32(_GAP)))
    values, weights = np.empty(grid.shape, np.float32, order="F"), np.empty(grid.shape, np.uint8, order="F")
    for planes, (seen, shares) in sample_slabs([image, weight], grid, transform):
        weights[..., planes] = np.ceil(_FULL_WEIGHT * shares.clip(0, 1))
        values[..., planes] = np.where(weights[..., planes] > 0, seen, 0)
    return values, weights


def _add_mirror(values: Array) -> Array:
    """Add its mirror image to an array on the template's grid, in place."""
    for plane in values.T:
        plane += plane[:, ::-1].copy()
    return values


def _weighted_mean(images: Iterable[tuple[Array, Array]], shape: Sequence[int]) -> Array:
    """Of the images and their mirrors. A plane at a time, so that no third volume is needed."""
    sums, weights = np.zeros(shape, np.float32, order="F"), np.zeros(shape, np.float32, order="F")
    for image, weight in images:
        for plane in range(shape[2]):
            sums[..., plane] += image[..., plane] * weight[..., plane]
        weights += weight
        del image, weight
    return np.divide(_add_mirror(sums), _add_mirror(weights).clip(1e-3, out=weights), out=sums)


def _sharpen(values: Array) -> None:
    """Laplacian sharpening in place, as in ANTs. Without it, each round would blur the template further."""
    for axis in range(3):
        kernel = [-_SHARPENING / 2, 1 + _SHARPENING, -_SHARPENING / 2]
        ndimage.correlate1d(values.T, kernel, axis=axis, output=values.T, mode="nearest")


def template_grid(reach_mm: Array, spacing_mm: float) -> Grid:
    """An RAS grid that extends `reach_mm` to either side of a voxel centred on the origin."""
    half = np.ceil(reach_mm / spacing_mm - 1e-3)
    if np.prod(2 * half + 1) > MAX_TEMPLATE_VOXELS:
        raise DataError(
            f"A template at {1000 * spacing_mm:g} µm would have more than {MAX_TEMPLATE_VOXELS:,} voxels. "
            "Raise spacing_um under [template] in the config file."
        )
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = -half * spacing_mm
    return Grid(tuple(int(n) for n in 2 * half + 1), affine)


def final_grid(working: Grid, spacing_mm: float) -> Grid:
    """The box of the earlier rounds' template, at the spacing of the last."""
    return template_grid((working.extent - working.spacing) / 2, spacing_mm)


def _tissue_points(seen: TissueEstimate) -> Array:
    return seen.tissue.grid.to_world(np.argwhere(seen.tissue.data))


def starting_template(
    members: Iterable[Member], spacing_mm: float, settings: RegistrationSettings = _DEFAULTS, *, seed: int = 0
) -> Volume:
    """The initial template: the most complete brain, aligned to its midsagittal plane and made symmetric.

    Later rounds remove the bias towards this brain's shape. The voxel size is `spacing_mm`, or the registration's
    working resolution if that is coarser.
    """
    surveys = ((member, estimate_tissue(member.image, "subject's", valid=member.valid())) for member in members)
    best = max(surveys, key=lambda pair: pair[1].tissue.data.sum() * pair[1].tissue.grid.voxel_volume, default=None)
    if best is None:
        raise DataError("A template needs at least one subject, and none was given.")
    member, seen = best
    points = _tissue_points(seen)
    frame = midplane_frame(member.image, (points.min(axis=0) + points.max(axis=0)) / 2, seed=seed)
    reach = np.abs((points - frame[:3, 3]) @ frame[:3, :3]).max(axis=0)
    reach += 2 * _MARGIN * reach.max()
    finest = template_grid(reach, spacing_mm)
    working_mm = working_spacing(finest, settings.working_spacing_mm, settings.max_working_voxels)
    grid = template_grid(reach, max(working_mm, spacing_mm))
    values, weights = _resample_weighted(member, grid, Transform((Linear(frame),)))
    values -= seen.background
    values /= seen.brightness
    return Volume(_weighted_mean([(values, weights)], grid.shape).clip(0), grid.affine)


def _shape_grid(template: Volume) -> Grid:
    return covering(template.grid, max(template.grid.extent.max() / _SHAPE_NODES, 2 * template.grid.spacing.min()))


def _tissue_on(template: Volume, grid: Grid) -> Array:
    return on_grid(estimate_tissue(template, "template").tissue, grid).data


def register_member(
    template: Volume,
    member: Member,
    settings: RegistrationSettings = _DEFAULTS,
    *,
    pose: Array | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> Transform:
    """The transform from the template's points to a member's. `pose` is `pose_of` the last round's.

    Its mirror image needs no registration, because the template is symmetric.
    """
    pair = register(template, member.image, settings, moving_valid=member.valid(), start=pose, seed=seed, device=device)
    return pair.moving_to_fixed


def pose_of(transform: Transform) -> Array:
    """The affine part of a registration, as a 4 × 4 matrix."""
    return next(step.matrix for step in transform.steps if isinstance(step, Linear))


def resample_member(template: Volume, member: Member, to_member: Transform, grid: Grid) -> Contribution:
    """Warp a member to the template and normalise its intensity, on the next template's `grid`."""
    background = estimate_tissue(member.image, "subject's", valid=member.valid()).background
    values, weights = _resample_weighted(member, grid, to_member)
    np.subtract(values, background, out=values, where=weights > 0)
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
    """The weighted average of the contributions and their mirrors, moved to their mean shape and sharpened."""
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
    moved = np.empty(grid.shape, np.float32, order="F")
    to_mean_shape = Transform((Displacement(coarse, back.movedim(0, -1).numpy()),))
    for planes, (values,) in sample_slabs([average], grid, to_mean_shape):
        moved[..., planes] = values / 2  # its mirror image is added below
    del average
    _sharpen(moved)
    result = Volume(_add_mirror(moved).clip(0, out=moved), grid.affine)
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
    """Build an unbiased, left-right symmetric population template, with the whole loop in one process.

    Each round registers every member to the template, averages the members and their mirror images, and warps the
    average to their mean shape. It is then sharpened, as in ANTs' template construction.

    Parameters
    ----------
    members
        The brains, each with optional voxel weights from 0 to 1.
    spacing_mm
        The template's voxel size.
    settings
        How each member is registered.
    rounds
        The number of rounds of registering and averaging.
    seed
        Seeds the sampling of patches in the linear stage.
    device
        The PyTorch device.

    Returns
    -------
    The update of each round. The last holds the template.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    reduced = [reduce_member(member, spacing_mm, settings) for member in members]
    template = starting_template(reduced, spacing_mm, settings, seed=seed)
    poses: list[Array | None] = [None] * len(members)
    updates = []
    for number in range(1, rounds + 1):
        is_last = number == rounds
        now = settings if is_last else settings.for_early_round(template.grid)
        fits = [
            register_member(template, member, now, pose=pose, seed=seed, device=device)
            for member, pose in zip(reduced, poses, strict=True)
        ]
        poses = [pose_of(fit) for fit in fits]
        averaged, grid = (members, final_grid(template.grid, spacing_mm)) if is_last else (reduced, template.grid)
        parts = (resample_member(template, one, fit, grid) for one, fit in zip(averaged, fits, strict=True))
        updates.append(update_template(template, parts))
        template = updates[-1].template
    return updates
