"""Sections at about 50 µm with their tissue masks, from which alignment and the volumes start."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.masks import outline_of
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.planes import MountedSection, SectionLayers, for_comparing, tracer_for_comparing, turn
from bmcr_app.histology.series import ImageGeometry, MountedSeries

_OVERSAMPLING = 1.3  # against the plane of alignment, so that turning a section does not blur it


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """What `find_tissue` gives: the signal (channel, row, column), and the tissue mask."""

    signal: Array
    mask: Array

    def anatomy(self, roles: Sequence[str]) -> Array:
        """The channel that shows the tissue. Where none is set aside for it, the brightest autofluorescence."""
        if "background" in roles:
            return self.signal[roles.index("background")]
        typical = [float(np.percentile(channel, 75)) for channel in self.signal]
        return self.signal[int(np.argmax(typical))]


@dataclass(frozen=True, eq=False)
class UnalignedStack:
    """`anatomy` and `tissue` are indexed (section, row, column). The rest is by section number.

    `outlines` are in pixels of the full images. `lengths_mm` has only the sections that show tissue.
    """

    anatomy: Array
    tissue: Array
    masks: dict[int, Array]
    outlines: dict[int, Array]
    lengths_mm: dict[int, float]


def stack_unaligned(
    thumbnail: Callable[[int], Thumbnail],
    images: Mapping[int, ImageGeometry],
    roles: Sequence[str] = (),
    edited: Array | None = None,
) -> UnalignedStack:
    """Stack the sections as they were mounted, and outline their tissue.

    Parameters
    ----------
    thumbnail : callable
        Gives the thumbnail of a section number.
    images : mapping of int to ImageGeometry
        The sections, in the order of the stack.
    roles : sequence of str
        What the channels of fluorescent images show.
    edited : ndarray of bool, shape (sections, rows, columns), optional
        Masks that replace the thumbnails' own.

    Returns
    -------
    UnalignedStack
        Each section lies in the top left corner of its slice.
    """
    shape = (len(images), *np.max([image.thumbnail_shape for image in images.values()], axis=0))
    stack = UnalignedStack(np.zeros(shape, np.float32), np.zeros(shape, bool), {}, {}, {})
    for slot, (number, image) in enumerate(images.items()):
        rows, columns = image.thumbnail_shape
        corner = np.s_[slot, :rows, :columns]
        section = thumbnail(number)
        mask = section.mask if edited is None else edited[corner]
        stack.anatomy[corner] = section.anatomy(roles)
        stack.tissue[corner] = mask
        stack.masks[number] = mask
        outline = outline_of(stack.tissue[corner])
        stack.outlines[number] = (outline + 0.5) * image.shape / image.thumbnail_shape - 0.5
        if len(outline):
            stack.lengths_mm[number] = float((np.ptp(outline, axis=0) * image.thumbnail_pixel_mm).max())
    return stack


@dataclass(frozen=True, eq=False)
class MaskedSeries:
    """A series whose masks are settled. `thumbnail` gives one section at a time, so that no more are in memory.

    `length_mm` is the extent of the largest section's tissue.
    """

    series: MountedSeries
    thumbnail: Callable[[int], Thumbnail]
    with_tissue: Sequence[int]
    length_mm: float

    @property
    def aligned_numbers(self) -> list[int]:
        """The sections whose own images go into the volumes."""
        corrections = {number: self.series.correction(number) for number in self.with_tissue}
        return [number for number, one in corrections.items() if not one.exclude and one.substitute is None]

    def on_stage(
        self, numbers: Sequence[int], orientation: str, pixels_across: int, *, with_tracer: bool = False
    ) -> list[MountedSection]:
        """Those sections by rising depth on a stage of that orientation, no finer than alignment needs them."""
        series = self.series
        stage_to_own = stage_axes(series.orientation).T @ stage_axes(orientation)
        in_plane = np.eye(3)
        in_plane[:2, :2] = stage_to_own[1:, 1:]
        step_mm = self.length_mm / pixels_across / _OVERSAMPLING
        sections = []
        for number in numbers:
            thumbnail = self.thumbnail(number)
            layers = [thumbnail.mask, for_comparing(thumbnail.anatomy(series.roles), thumbnail.mask)]
            if with_tracer:
                layers.append(tracer_for_comparing(thumbnail.signal[series.roles.index("tracer")], thumbnail.mask))
            picture = SectionLayers(np.array(layers, np.float32), series.images[number].thumbnail_pixel_mm)
            correction = series.correction(number)
            upright = turn(correction.rotate, mirror=bool(correction.flip)) @ in_plane
            depth_mm = stage_to_own[0, 0] * series.depths_mm[number]
            may_mirror = correction.flip is None
            sections.append(MountedSection(number, depth_mm, picture.reduced(step_mm), upright, may_mirror))
        return sorted(sections, key=lambda section: section.depth_mm)
