"""A volume that sections are aligned to, and virtual cuts through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from bmcr_app.core.binning import average_onto, coarsen
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.histology.masks import filled
from bmcr_app.histology.planes import Plane, for_comparing, tracer_for_comparing
from bmcr_app.spaces.resample import resample_labels, sample_nearest

_SYMMETRIC = 0.88  # the share of a brain that lies on its mirror image
_SMALLEST_SIDE = 0.15  # of a brain: less is no hemisphere
_SIDE_NAMES = {"L": "the left hemisphere", "R": "the right hemisphere", "both": "both hemispheres"}


def bright_on_dark(image: Volume) -> Volume:
    """A template of stained sections shows dark tissue on white. Others are returned as they are."""
    data = image.data.astype(np.float32)
    ground = float(np.median([np.median(np.moveaxis(data, axis, 2)[[0, -1]][:, [0, -1]]) for axis in range(3)]))
    return image.with_data(np.maximum(ground - data, 0) if ground > data.mean() else data)


def brain_of(image: Volume) -> Volume:
    """The mask of an image that shows a bare brain on a dark ground."""
    smooth = ndimage.gaussian_filter(image.data.astype(np.float32), 0.05 / image.grid.spacing)
    rough = smooth > tissue_threshold(smooth)
    if rough.any() and not rough.all():
        ground = np.median(smooth[~rough])
        rough = smooth > ground + 0.3 * (np.median(smooth[rough]) - ground)
    pieces = ndimage.label(rough)[0]
    sizes = np.bincount(pieces[rough], minlength=1)
    mask = rough & (sizes >= 0.02 * sizes.max())[pieces]
    # Ventricles and dark tracts open to the outside somewhere, but are holes in most planes.
    votes = np.zeros(mask.shape, np.uint8)
    for axis in range(3):
        for plane, own in zip(np.moveaxis(mask, axis, 0), np.moveaxis(votes, axis, 0), strict=True):
            own += filled(plane)
    return image.with_data(votes >= 2)


def side_of(mask: Volume, midline_mm: float, hemisphere: str) -> Volume:
    """The part of a mask in the hemisphere L or R, or `both`."""
    if hemisphere == "both":
        return mask
    x = sum(np.ix_(*(step * np.arange(n) for step, n in zip(mask.affine[0], mask.data.shape, strict=False))))
    return mask.with_data(mask.data & ((x + mask.affine[0, 3] < midline_mm) == (hemisphere == "L")))


def is_halved_by(mask: Volume, midline_mm: float) -> bool:
    """Whether a midline runs through a single hemisphere, as one that was guessed does. The parts are then unlike."""
    some = mask.crop(tuple(slice(None, None, max(1, n // 64)) for n in mask.data.shape))
    points = some.grid.to_world(np.argwhere(some.data))
    if not _SMALLEST_SIDE < np.mean(points[:, 0] < midline_mm) < 1 - _SMALLEST_SIDE:
        return False
    points[:, 0] = 2 * midline_mm - points[:, 0]
    return bool(sample_nearest(mask, points).mean() < _SYMMETRIC)


@dataclass(frozen=True, eq=False)
class ReferenceVolume:
    """Layers like those of a section's picture: the mask, the anatomy and perhaps a tracer.

    If it is `sectioned`, its first axis runs through real planes, which are never averaged together.
    """

    layers: Sequence[Volume]
    sectioned: bool = False
    _reduced: dict[tuple[int, float], Volume] = field(default_factory=dict)

    @classmethod
    def of(
        cls, mask: Volume, image: Volume, tracer: Volume | None = None, *, sectioned: bool = False
    ) -> ReferenceVolume:
        """From volumes on one grid."""
        box = bounding_box(mask.data, 3)
        inside = mask.crop(box).with_data(mask.data[box].astype(np.float32))
        layers = [inside.data, for_comparing(image.data[box], inside.data)]
        layers += [tracer_for_comparing(tracer.data[box], inside.data)] if tracer else []
        return cls([inside.with_data(layer) for layer in layers], sectioned)

    @property
    def has_tracer(self) -> bool:
        return len(self.layers) > 2

    def box(self, axes: Array) -> tuple[Array, Array]:
        """The middle and the extent, along the stage's axes."""
        corners = self.layers[0].grid.corners @ axes
        return (corners.min(axis=0) + corners.max(axis=0)) / 2, np.ptp(corners, axis=0)

    def sample(self, to_world: Array, points: Array, plane: Plane, layer: int = 1) -> Array:
        """A layer, as coarse as the plane, at stage points (3, rows, columns). `to_world` takes those to its RAS."""
        if (key := (layer, plane.step_mm)) not in self._reduced:
            grid, wanted = self.layers[layer].grid, 0.75 * plane.step_mm * np.array([not self.sectioned, 1, 1])
            coarse = average_onto(self.layers[layer], grid.with_spacing(np.maximum(grid.spacing, wanted)))
            affine = coarse.affine.copy()
            affine[:3, 3] = coarse.grid.to_world([-1, -1, -1])  # a rim of zeros, or the outermost voxels would be lost
            self._reduced[key] = Volume(np.pad(coarse.data, 1), affine)
        volume = self._reduced[key]
        matrix = np.linalg.solve(volume.affine, to_world)
        indices = matrix[:3, :3] @ points.reshape(3, -1) + matrix[:3, 3:]
        return ndimage.map_coordinates(volume.data, indices, order=1).reshape(plane.shape)

    def cut(self, to_world: Array, depth_mm: float, plane: Plane, layer: int = 1) -> Array:
        """A layer on the plane at some depth."""
        return self.sample(to_world, np.concatenate([np.full((1, *plane.shape), depth_mm), plane.points]), plane, layer)


def has_side(mask: Volume, midline_mm: float, hemisphere: str) -> bool:
    """Whether a brain has the hemisphere L or R. Majka's template, for one, has only the left."""
    return bool(side_of(mask, midline_mm, hemisphere).data.sum() >= _SMALLEST_SIDE * mask.data.sum())


@dataclass(frozen=True, eq=False)
class TemplateBrain:
    """A template's image, bright on dark, and its brain mask on the same grid."""

    image: Volume
    mask: Volume
    midline_mm: float

    @classmethod
    def of(cls, image: Volume, mask: Volume | None, midline_mm: float) -> TemplateBrain:
        """From an image of any contrast. Without a mask, it must show a bare brain."""
        image = bright_on_dark(image)
        if mask is None:
            mask = brain_of(image)
        elif not mask.grid.matches(image.grid):
            mask = resample_labels(mask, image.grid)
        return cls(image, mask, midline_mm)

    def mask_of(self, hemisphere: str) -> Volume:
        """What sections of the hemisphere L or R, or of `both`, show of it."""
        if hemisphere == "both" or is_halved_by(self.mask, self.midline_mm):
            return self.mask
        return side_of(self.mask, self.midline_mm, hemisphere)

    def other_hemispheres(self, hemisphere: str) -> dict[str, ReferenceVolume]:
        """Coarse references of what the sections are said not to show, under names for the user."""
        spacing_mm = float(self.image.grid.extent.max()) / 100
        shares, image = coarsen(self.mask, spacing_mm), coarsen(self.image, spacing_mm)
        mask = shares.with_data(shares.data > 0.5)
        return {
            f"as {name}": ReferenceVolume.of(side_of(mask, self.midline_mm, side), image)
            for side, name in _SIDE_NAMES.items()
            if side != hemisphere and has_side(mask, self.midline_mm, side)
        }


def sectioned_reference(
    image: Volume, grid: Grid, pixels_across: int, *, mask: Volume | None = None, tracer: Volume | None = None
) -> ReferenceVolume:
    """A volume of the very brain that sections were cut from, reduced in its planes for matching.

    Parameters
    ----------
    image : Volume
        Two-photon autofluorescence, or the reconstruction of another stain.
    grid : Grid
        Its grid, with the axes in the order (section, row, column).
    pixels_across : int
        The resolution of alignment.
    mask : Volume, optional
        The tissue. By default it is found in the image.
    tracer : Volume, optional
        The tracer channel, if the sections have one too.

    Returns
    -------
    ReferenceVolume
    """
    pixel_mm = grid.extent[1:].max() / pixels_across / 1.5
    reduced = grid.with_spacing(np.maximum(grid.spacing, [0, pixel_mm, pixel_mm]))

    def on_stage(volume: Volume) -> Volume:
        turned = Volume(volume.data, np.linalg.solve(grid.affine, volume.affine)).canonical()
        return average_onto(Volume(turned.data, grid.affine @ turned.affine), reduced)

    image = on_stage(image)
    tissue = image.with_data(on_stage(mask).data > 0.5) if mask else brain_of(image)
    return ReferenceVolume.of(tissue, image, on_stage(tracer) if tracer else None, sectioned=True)
