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

_WORKING_MM = 0.003  # the narrowest cell body is three of these wide
_COARSEST_MM = 0.0055  # of the pixels that show the width of a spot
_WIDEST_BODY_MM = 0.034
_BODY_OVER_TEXTURE = {75: 3.5, 90: 1.7}  # by percentile; the knots of real terminal fields stay below one or both
_BODY_OVER_NOISE, _BODY_OVER_LABEL = 8, 0.7
_SPOT_OVER_LABEL = 1.5  # in pixels too coarse to show its width, where only its light tells it from a bouton
_FIBRE_PERCENTILE = 99
_BODIES_A_MM2, _FEWEST_BODIES = 30, 5
_GLOW = 0.6  # the share of the light that lies between the fibres
_SOLID, _SATURATED_SHARE = 0.55, 0.15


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


def _resampled(image: Array, pixel_mm: Pixel, size_mm: float) -> Array:
    rows, columns = (max(1, round(n * pixel / size_mm)) for n, pixel in zip(image.shape, pixel_mm, strict=True))
    method = cv2.INTER_AREA if max(pixel_mm) <= size_mm else cv2.INTER_LINEAR
    return cv2.resize(image.astype(np.float32), (columns, rows), interpolation=method)


def _opened(image: Array, footprint: Array) -> Array:
    return cv2.morphologyEx(image, cv2.MORPH_OPEN, footprint)


def _fibres_and_spots(label: Array, widest: int, *, sees_width: bool) -> tuple[Array, Array]:
    """What is long in some direction; and as a top-hat, what is wide in every direction but long in none."""
    diagonal, level = np.eye(widest, dtype=np.uint8), np.ones((1, widest), np.uint8)

    def fibres_of(image: Array) -> Array:
        return np.max([_opened(image, line) for line in (diagonal, diagonal[::-1].copy(), level, level.T.copy())], 0)

    fibres = fibres_of(label)
    if not sees_width:
        return fibres, label - fibres
    wide = _opened(label, np.ones((3, 3), np.uint8))
    return fibres, wide - fibres_of(wide)


def _count_peaks(heights: Array, allowed: Array, apart: int) -> int:
    peaks = allowed & (heights == cv2.dilate(heights, np.ones((apart, apart), np.uint8)))
    return int(cv2.connectedComponents(peaks.view(np.uint8))[0]) - 1


def examine_window(
    pixels: Array, background: Array | None, fit: Autofluorescence, inside: Array, pixel_mm: Pixel
) -> SiteEvidence:
    """Count the cell bodies in a candidate injection site in one section, and measure its saturation.

    A cell body is a spot 9 to 34 µm wide that stands out in a morphological top-hat. In pixels too coarse to tell it
    from a fibre that crosses the plane, spots count only within the diffuse fluorescence of a site's neuropil.

    Parameters
    ----------
    pixels, background : ndarray, shape (rows, columns)
        The labelled channel, and the background channel or None, in grey values.
    fit : Autofluorescence
        That of the labelled channel in this section.
    inside : ndarray of bool, shape (rows, columns)
        The candidate's pixels.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    SiteEvidence
    """
    if not inside.any():
        return SiteEvidence()
    area_mm2, ceiling = float(inside.sum() * pixel_mm[0] * pixel_mm[1]), saturation_level([pixels], fit)
    label, clipped = fit.excess(pixels, background), pixels >= ceiling
    saturated = float(clipped[inside].mean())
    sees_width = max(pixel_mm) <= _COARSEST_MM
    size_mm = _WORKING_MM if sees_width else max(pixel_mm)
    label, clipped, inside = (_resampled(one, pixel_mm, size_mm) for one in (label, clipped, inside))
    if not (inside := inside > 0.5).any():
        return SiteEvidence()

    widest = max(5, int(_WIDEST_BODY_MM / size_mm) | 1)
    floor = _opened(label, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (widest, widest)))
    texture = np.percentile((label - floor)[inside], list(_BODY_OVER_TEXTURE)) * list(_BODY_OVER_TEXTURE.values())
    fibres, heights = _fibres_and_spots(label, widest, sees_width=sees_width)
    mean = float(label[inside].mean())
    glows = floor[inside].mean() >= _GLOW * mean
    least = max(
        *texture,
        float(np.percentile((fibres - floor)[inside], _FIBRE_PERCENTILE)),
        mean * (_BODY_OVER_LABEL if sees_width else _SPOT_OVER_LABEL),
        _BODY_OVER_NOISE * fit.noise,
        fit.brightness,
    )
    stands_out = heights * np.where(glows & (clipped > 0.5), 2, 1) > least  # saturation cuts off a body's top
    is_wide = heights >= (label - fibres) / 2  # a bouton loses most of its height to the opening
    bodies = _count_peaks(heights, inside & stands_out & is_wide, max(3, widest // 2 | 1)) if sees_width or glows else 0
    return SiteEvidence(area_mm2, bodies, saturated, float(floor[inside].mean() / (ceiling - fit.tissue)))
