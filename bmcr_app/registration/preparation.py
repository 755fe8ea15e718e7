"""Prepare volumes for registration: crop, downsample, normalise the intensity and centre each on its own origin.

Axis order, handedness, obliquity and the difference between 2D and 3D are handled here, and not in the engines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, ndimage

from bmcr_app.core.binning import apply_along, area_weights
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.registration.pyramid import Image, fill_in
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample

_MARGIN = 0.06
_LONGEST_AXIS = 1024
_PREVIEW_AXIS = 64
_SLAB_VOXELS = 2_000_000


@dataclass(frozen=True, eq=False)
class PreparedImage:
    """One of the two images. `frame` maps its coordinates rigidly to RAS; a 2D image lies at z = 0."""

    image: Image
    frame: Array
    region: Image | None
    """The mask of the brain, if one was given."""
    tissue: Image
    """A coarse mask of the brain, or else of all that differs from the background."""

    @property
    def length(self) -> float:
        """The longest side of the box around the tissue."""
        box = bounding_box(self.tissue.channels[0].cpu().numpy() > 0.5)
        return float(max((part.stop - part.start) * step for part, step in zip(box, self.tissue.spacing, strict=True)))

    @property
    def bulk(self) -> float:
        """The volume of the tissue, or in 2D its area."""
        return float(self.tissue.channels.mean()) * float(np.prod(self.tissue.extent))

    def to_local(self, points: Array) -> Array:
        return apply_affine(np.linalg.inv(self.frame), points)[:, : len(self.image.shape)]


def covering(grid: Grid, spacing_mm: float) -> Grid:
    """The grid with the same outer faces at about that spacing, or at its own where that is coarser."""
    counts = np.clip(np.rint(grid.extent / max(spacing_mm, 1e-9)), np.minimum(grid.shape, 2), grid.shape)
    return grid.with_spacing(grid.extent / counts)


def shrink(volume: Volume, grid: Grid, weight: Array | None = None) -> Array:
    """Area averages of the volume times a weight, a slab at a time so that no full-size copy is made."""
    # Slabs are cut across the axis that is slowest in memory, which is the last in an image from a NIfTI file.
    order = np.argsort(-np.abs(volume.data.strides), kind="stable")
    data, matrices = volume.data.transpose(order), [area_weights(volume.grid, grid, axis) for axis in order]
    result = np.zeros([grid.shape[axis] for axis in order], np.float32)
    step = max(1, _SLAB_VOXELS * len(result) // data.size)
    for start in range(0, len(result), step):
        shares = matrices[0][start : start + step]
        if not shares.nnz:
            continue
        rows = slice(shares.indices.min(), shares.indices.max() + 1)
        part = data[rows].astype(np.float32)
        if not np.isfinite([part.min(), part.max()]).all():
            np.nan_to_num(part, copy=False, posinf=0, neginf=0)
        if weight is not None:
            part *= weight.transpose(order)[rows]
        for axis, matrix in enumerate([shares[:, rows], *matrices[1:]]):
            part = apply_along(matrix, part, axis)
        result[start : start + step] = part
    return np.ascontiguousarray(result.transpose(np.argsort(order)))


def on_grid(volume: Volume, grid: Grid) -> Volume:
    """The volume on `grid`, without interpolation where only the axis order differs."""
    turned = _with_axes(volume, grid.affine[:3, :3])
    if turned.grid.matches(grid):
        return turned
    found = resample(volume, grid)
    return found.with_data(found.data > 0.5) if volume.data.dtype == bool else found


def _with_axes(volume: Volume, axes: Array) -> Volume:
    """The same voxels, transposed and flipped to run as nearly as they can along the columns of `axes`."""
    basis = np.eye(4)
    basis[:3, :3] = axes / np.linalg.norm(axes, axis=0)
    turned = Volume(volume.data, np.linalg.inv(basis) @ volume.affine).canonical()
    return Volume(turned.data, basis @ turned.affine)


def upright(volume: Volume, normal: Array | None = None) -> Volume:
    """The volume with right-handed axes at right angles. A plane's flat axis comes last, and points along `normal`."""
    volume = volume.canonical()
    if 1 in volume.data.shape:
        order = np.roll(range(3), 2 - volume.data.shape.index(1))
        volume = Volume(volume.data.transpose(order), volume.affine[:, [*order, 3]])
        if normal is not None and normal @ volume.affine[:3, 2] < 0:
            volume = volume.crop((slice(None), slice(None), slice(None, None, -1)))
    if np.linalg.det(volume.affine) < 0:
        volume = volume.crop((slice(None, None, -1), slice(None), slice(None)))
    grid = volume.grid
    axes = linalg.polar(grid.affine[:3, :3] / grid.spacing)[0]
    if np.allclose(axes, grid.affine[:3, :3] / grid.spacing, atol=1e-4):
        return volume
    counts = np.where(np.array(grid.shape) > 1, np.ceil(np.ptp(grid.corners @ axes, axis=0) / grid.spacing), 1)
    affine = np.eye(4)
    affine[:3, :3] = axes * grid.spacing
    affine[:3, 3] = grid.centre - affine[:3, :3] @ (counts - 1) / 2
    return on_grid(volume, Grid(tuple(int(n) for n in counts), affine))


@dataclass(frozen=True, eq=False)
class TissueEstimate:
    """A coarse tissue mask with its intensity range. Tissue is above `background` if `brightness` is positive."""

    tissue: Volume
    background: float
    brightness: float


def estimate_tissue(
    volume: Volume, name: str, *, region: Volume | None = None, valid: Volume | None = None
) -> TissueEstimate:
    """Find the tissue and the range of its values, on a coarse copy. Both masks lie on the volume's grid."""
    for mask, what in ((region, "brain mask"), (valid, "mask of valid voxels")):
        if mask is not None and not mask.data.any():
            raise DataError(f"The {name} image's {what} is empty within the image. Give a mask that covers its tissue.")
    grid = covering(volume.grid, float(volume.grid.extent.max()) / _PREVIEW_AXIS)
    share = np.ones(grid.shape, np.float32) if valid is None else shrink(valid, grid)
    values = shrink(volume, grid, None if valid is None else valid.data) / np.maximum(share, 1e-6)
    known = share > 0.3 * share.max()
    if np.ptp(values[known]) <= 1e-4 * np.abs(values[known]).max():
        raise DataError(f"The {name} image is blank: it is {values[known][0]:g} throughout. Give one with tissue.")
    # A box's edges show the background even where tissue fills its faces.
    on_faces = sum((index == 0) | (index == n - 1) for index, n in zip(np.indices(grid.shape), grid.shape, strict=True))
    rim = values[known & (on_faces >= 2)]
    sign = -1.0 if rim.size and np.median(rim) > values[known].mean() + 0.2 * values[known].std() else 1.0
    floor = float(np.percentile(sign * values[known], 1))
    values = sign * values - floor
    if region is None:
        tissue = known & (values > tissue_threshold(values[known]))
        pieces, _ = ndimage.label(tissue)
        sizes = np.bincount(pieces[tissue])
        tissue &= (sizes >= 0.02 * sizes.max())[pieces]
    else:
        share = shrink(region, grid)
        tissue = share >= 0.5 * share.max()
    top = float(np.percentile(values[tissue], 95))
    if top <= 0:
        raise DataError(f"The {name} image is blank inside its brain mask. Give the mask that belongs to it.")
    return TissueEstimate(Volume(tissue, grid.affine), sign * floor, sign * top)


def tissue_box(grid: Grid, tissue: Volume) -> tuple[slice, ...]:
    """The part of a grid that holds the tissue, with a margin."""
    box = tissue.grid.crop(bounding_box(tissue.data))
    corners = grid.to_index(box.corners) + 0.5
    margin = np.maximum(_MARGIN * box.extent.max() / grid.spacing, 2)
    low = np.rint(corners.min(axis=0) - margin)
    high = np.rint(corners.max(axis=0) + margin)
    return tuple(slice(max(int(start), 0), int(stop)) for start, stop in zip(low, high, strict=True))


def working_spacing(grid: Grid, wanted_mm: float, max_voxels: int) -> float:
    """The spacing at which a grid has no more than so many voxels. 0 if its own is near enough."""
    spacing = max(wanted_mm, float(grid.extent.max()) / _LONGEST_AXIS, float(grid.spacing.min()))
    while np.prod(covering(grid, spacing).shape) > max_voxels:
        spacing *= 1.02
    return spacing if spacing > 1.15 * grid.spacing.min() or np.prod(grid.shape) > max_voxels else 0.0


def prepare(
    volume: Volume,
    name: str,
    settings: RegistrationSettings,
    *,
    other: Grid,
    region: Volume | None = None,
    valid: Volume | None = None,
    extra: Sequence[Volume] = (),
    normal: Array | None = None,
    device: str = "cpu",
) -> PreparedImage:
    """Crop, downsample and normalise one image, to no finer a resolution than the `other` image's grid warrants."""
    volume = upright(volume, normal)
    region, valid = (None if mask is None else on_grid(_as_mask(mask), volume.grid) for mask in (region, valid))
    seen = estimate_tissue(volume, name, region=region, valid=valid)
    box = tissue_box(volume.grid, seen.tissue)
    cropped = volume.grid.crop(box)
    # The other's voxels count only up to a point, because a wrong unit may be what makes them look coarse.
    wanted = min(float(other.spacing[np.array(other.shape) > 1].min()), float(cropped.extent.max()) / 64)
    spacing = working_spacing(cropped, max(wanted, settings.working_spacing_mm), settings.max_working_voxels)
    grid = covering(cropped, spacing)
    dimensions = 2 if 1 in grid.shape and 1 in other.shape else 3

    def tensor(data: Array) -> torch.Tensor:
        if data.shape[2] == 1:  # against a volume, a lone section is a slab
            data = data[..., 0] if dimensions == 2 else data.repeat(2, axis=2)
        return torch.from_numpy(np.ascontiguousarray(data, np.float32)).to(device)

    values = tensor(shrink(volume.crop(box), grid, None if valid is None else valid.data[box]))
    weight = None if valid is None else tensor(shrink(valid.crop(box), grid))
    if weight is not None:
        values = fill_in((values / weight.clamp(min=1e-6))[None], (4 * weight).clamp(max=1))[0]
    channels = [((values - seen.background) / seen.brightness).clamp(-0.5, 2)]
    for number, channel in enumerate(extra, start=1):
        data = shrink(on_grid(channel, volume.grid).crop(box), grid)
        if not data.any():
            raise DataError(f"Extra channel {number} is empty on the {name} image. Give one that lies on that image.")
        channels.append(tensor(data / np.abs(data).max()))
    frame, extent = np.eye(4), grid.extent[:dimensions]
    frame[:3, :3], frame[:3, 3] = linalg.polar(grid.affine[:3, :3] / grid.spacing)[0], grid.centre
    tissue = resample(seen.tissue, covering(grid, float(grid.extent.max()) / _PREVIEW_AXIS)).data
    return PreparedImage(
        Image(torch.stack(channels), weight, extent),
        frame,
        None if region is None else Image(tensor(shrink(region.crop(box), grid))[None], None, extent),
        Image(tensor(tissue >= 0.5 * tissue.max())[None], None, extent),
    )


def _as_mask(mask: Volume) -> Volume:
    return mask if mask.data.dtype == bool else mask.with_data(mask.data >= 0.5)


def header_turn(source: PreparedImage, target: PreparedImage) -> Array:
    """The rotation between two sides' coordinates, if their headers are right."""
    dimensions = len(source.image.shape)
    turn = linalg.polar((target.frame[:3, :3].T @ source.frame[:3, :3])[:dimensions, :dimensions])[0]
    return turn if np.linalg.det(turn) > 0 else np.eye(dimensions)


def is_part_of(side: PreparedImage, other: PreparedImage) -> bool:
    """Whether one image holds under 60% of the other's tissue, as a slab or a hemisphere does."""
    return side.bulk < 0.6 * other.bulk
