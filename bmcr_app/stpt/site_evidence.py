"""What tells an injection site from a terminal field at full resolution: cell bodies, and saturation without gaps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.intensity import saturation_level
from bmcr_app.stpt.levels import Autofluorescence

_WORKING_MM = 0.002  # finer pixels show no more of a cell body
_NARROWEST_BODY_MM, _WIDEST_BODY_MM = 0.008, 0.034
_BODY_OVER_TEXTURE = {75: 3.5, 90: 1.7}  # by percentile; the knots of real terminal fields stay below one or both
_BODY_OVER_NOISE = 8
_BODIES_A_MM2, _FEWEST_BODIES = 30, 5
_GLOW = 0.6  # the share of the light that lies between the fibres
_SOLID, _SATURATED_SHARE = 0.6, 0.02


@dataclass(frozen=True)
class SiteEvidence:
    """Of the area examined: its cell `bodies`, the `saturated` share, and the `floor` of its label over the ceiling."""

    area_mm2: float = 0.0
    bodies: int = 0
    saturated: float = 0.0
    floor: float = 0.0

    @classmethod
    def pooled(cls, parts: Iterable[SiteEvidence]) -> SiteEvidence:
        parts = [part for part in parts if part.area_mm2]
        areas = [part.area_mm2 for part in parts]
        if not parts:
            return cls()
        saturated, floor = np.average([(part.saturated, part.floor) for part in parts], axis=0, weights=areas).tolist()
        return cls(sum(areas), sum(part.bodies for part in parts), saturated, floor)

    @property
    def has_bodies(self) -> bool:
        return self.bodies >= max(_FEWEST_BODIES, _BODIES_A_MM2 * self.area_mm2)

    @property
    def is_saturated(self) -> bool:
        """Fibres that saturate leave darker gaps between them, which a site's neuropil does not."""
        return self.saturated >= _SATURATED_SHARE and self.floor >= _SOLID


def _opened(image: Array, footprint: Array) -> Array:
    """Grey opening, also with a footprint of even size."""
    last = (footprint.shape[1] - 1, footprint.shape[0] - 1)
    first = (last[0] // 2, last[1] // 2)
    eroded = cv2.erode(image, footprint, anchor=first)
    return cv2.dilate(eroded, footprint, anchor=(last[0] - first[0], last[1] - first[1]))


def _body_heights(label: Array, narrowest: int, widest: int) -> Array:
    """A top-hat that keeps what is wide in every direction and long in none."""
    wide = _opened(label, np.ones((narrowest, narrowest), np.uint8)) if narrowest > 1 else label
    diagonal, level = np.eye(widest, dtype=np.uint8), np.ones((1, widest), np.uint8)
    lines = (diagonal, diagonal[::-1].copy(), level, level.T.copy())
    return wide - np.max([_opened(wide, line) for line in lines], axis=0)


def _count_peaks(heights: Array, allowed: Array, apart: int) -> int:
    peaks = allowed & (heights == cv2.dilate(heights, np.ones((apart, apart), np.uint8)))
    return int(cv2.connectedComponents(peaks.view(np.uint8))[0]) - 1


def examine_window(
    pixels: Array, background: Array | None, fit: Autofluorescence, inside: Array, pixel_mm: Pixel
) -> SiteEvidence:
    """Count the cell bodies in a bright region of one section, and measure its saturation.

    A cell body is a spot of 8 to 34 µm that stands well out of the region's own texture. Where pixels are too coarse
    to tell it from a fibre that crosses the plane, spots count only in the even glow that a site's neuropil has.

    Parameters
    ----------
    pixels, background : array, (rows, columns)
        The labelled channel, and the background channel if there is one.
    fit : Autofluorescence
        Of the labelled channel in this section.
    inside : array of bool
        The region's pixels.
    pixel_mm : pair of float
        The height and width of a pixel.
    """
    if not inside.any():
        return SiteEvidence()
    area_mm2, ceiling = float(inside.sum() * pixel_mm[0] * pixel_mm[1]), saturation_level([pixels], fit)
    label, clipped = fit.excess(pixels, background), pixels >= ceiling
    saturated = float(clipped[inside].mean())
    size_mm = max(_WORKING_MM, *pixel_mm)
    shape = [max(1, round(n * pixel / size_mm)) for n, pixel in zip(pixels.shape, pixel_mm, strict=True)]
    label, clipped, inside = (
        cv2.resize(one.astype(np.float32), shape[::-1], interpolation=cv2.INTER_AREA)
        for one in (label, clipped, inside)
    )
    if not (inside := inside > 0.5).any():
        return SiteEvidence()

    narrowest, widest = round(_NARROWEST_BODY_MM / size_mm), max(5, int(_WIDEST_BODY_MM / size_mm) | 1)
    floor = _opened(label, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (widest, widest)))
    texture = np.percentile((label - floor)[inside], list(_BODY_OVER_TEXTURE)) * list(_BODY_OVER_TEXTURE.values())
    least = max(float(texture.max()), _BODY_OVER_NOISE * fit.noise, fit.brightness)
    heights = _body_heights(label, narrowest, widest)
    stands_out = heights * np.where(clipped > 0.5, 2, 1) > least  # saturation cuts off a body's top
    can_tell = narrowest > 1 or floor[inside].mean() >= _GLOW * label[inside].mean()
    bodies = _count_peaks(heights, inside & stands_out, max(3, widest // 2 | 1)) if can_tell else 0
    return SiteEvidence(area_mm2, bodies, saturated, float(floor[inside].mean() / (ceiling - fit.tissue)))
