"""Normalised tracer intensity, and BMCR's map of the tracer that is connected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import largest_piece, marked_pixels
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.settings import Drift, Normalisation

_ROUNDING = 4  # what whole numbers can add to the Laplacian of a smooth image
_SOLID = 0.9
_TIED_PIXELS = 25
_SHADING = 0.8  # of its median, the least that shading correction leaves of the ceiling
_SLIVER = 0.5
_ANATOMY_RANGE = 2.0  # between the 10th and 90th percentile of sections; a real mouse brain has 1.6
_TREND_SECTIONS = 7


def has_drifted(gains: Mapping[int, float]) -> bool:
    """Whether the sections' autofluorescence differs by more than anatomy explains."""
    low, high = np.percentile(list(gains.values()), [10, 90])
    return bool(high > _ANATOMY_RANGE * low)


def drift_factors(gains: Mapping[int, float], drift: Drift = "auto") -> dict[int, float]:
    """Estimate the drift of laser power between sections from their autofluorescence.

    Parameters
    ----------
    gains : mapping of int to float
        By section number, in the order of cutting, the autofluorescence relative to that of the typical section.
    drift : {"auto", "always", "never"}
        Autofluorescence also changes slowly with anatomy. Unless the series `has_drifted`, "auto" therefore corrects
        only a section's difference from the running median of its neighbours.

    Returns
    -------
    dict of int to float
        The factor by which to divide each section's intensity.
    """
    if drift == "never":
        return dict.fromkeys(gains, 1.0)
    if drift == "always" or has_drifted(gains):
        return dict(gains)
    values = np.array(list(gains.values()))
    around = sliding_window_view(np.pad(values, _TREND_SECTIONS // 2, mode="symmetric"), _TREND_SECTIONS)
    return dict(zip(gains, (values / np.median(around, axis=1)).tolist(), strict=True))


def _bright_level(levels: ChannelLevels) -> float:
    return levels.tissue + 3 * max(levels.brightness, 10 * levels.noise)


def saturated(tracer: Array, levels: ChannelLevels) -> Array:
    """The pixels of saturated patches: bright, yet without the noise that light has.

    The detector's ceiling is no guide, because shading correction has divided it by the field.
    """
    bright = tracer > np.float32(_bright_level(levels))
    rows, columns = marked_pixels(bright)
    above, below, left, right = (
        np.clip(along + step, 0, size - 1)
        for along, size in zip((rows, columns), tracer.shape, strict=True)
        for step in (-1, 1)
    )
    centre = tracer[rows, columns].astype(np.float32)
    laplacian = -4 * centre + tracer[above, columns] + tracer[below, columns] + tracer[rows, left] + tracer[rows, right]
    flat = np.abs(laplacian) <= max(_ROUNDING, levels.noise / 2)
    level = np.zeros(tracer.shape, np.uint8)
    level[rows[flat], columns[flat]] = 1
    inner = cv2.erode(level, np.ones((3, 3), np.uint8)).view(bool)
    return bright & cv2.dilate(inner.view(np.uint8), np.ones((5, 5), np.uint8)).view(bool) if inner.any() else inner


def saturation_level(images: Sequence[Array], levels: ChannelLevels) -> float:
    """The level from which pixels may be saturated, or infinity if none of these are.

    Saturation shows as flat patches, or without shading correction also as many pixels that have the highest value.
    """
    flat = np.concatenate([cv2.medianBlur(image, 3)[saturated(image, levels)] for image in images])
    top = max(image.max() for image in images)
    is_tied = sum(int((image == top).sum()) for image in images) >= _TIED_PIXELS and top > _bright_level(levels)
    if flat.size >= _TIED_PIXELS and np.median(flat) < top:
        return _SHADING * float(np.median(flat))
    return float(top) if is_tied else np.inf


def saturated_core(density: Array, clipped: Array) -> Array:
    """The voxels with `clipped` pixels, the solid label around them, and the rim of that."""
    core = np.zeros(density.shape, bool)
    if clipped.any():
        solid = clipped | (density > _SOLID)
        box = bounding_box(solid, 1)
        pieces = ndimage.label(solid[box])[0]
        touched = np.isin(pieces, np.unique(pieces[clipped[box]]))
        core[box] = ndimage.binary_dilation(touched, np.ones((3, 3, 3), bool))
    return core


def reference_intensity(
    intensity: Array, coverage: Array, site: Array | None, core: Array, normalisation: Normalisation
) -> float:
    """Find the reference value by which a brain's tracer intensity is normalised.

    Parameters
    ----------
    intensity, coverage : ndarray
        Each voxel's mean tracer brightness in grey values, and the fraction of it that was imaged.
    site, core : ndarray of bool
        The injection site (or None) and the saturated core, with the same shape. They are left out, unless no other
        voxel holds tracer.
    normalisation : {"percentile99", "maximum"}
        The statistic over the voxels with tracer. BMCR's code uses the percentile, and its paper the maximum.

    Returns
    -------
    float
        A grey value, which is 0 if there is no tracer.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    positive = intensity > 0
    outside = positive & (coverage >= _SLIVER * coverage.max())  # a sliver of a voxel is no fair average
    if site is not None:
        outside &= ~site
    for voxels in (outside & ~core, outside, positive):
        if voxels.any():
            return float(np.percentile(intensity[voxels], 99 if normalisation == "percentile99" else 100))
    return 0.0


def connected_tracer(density: Volume, dilation_mm: float) -> Array:
    """Keep the tracer that belongs to the largest 3D connected component after dilation, as BMCR's code does.

    Parameters
    ----------
    density : Volume
        The tracer-positive fraction of each voxel.
    dilation_mm : float
        The dilation, which bridges gaps of up to twice this width.

    Returns
    -------
    ndarray of bool
        The voxels with tracer that are kept, with the shape of `density`.
    """
    positive = density.data > 0
    if not positive.any():
        return positive
    sides = 2 * np.maximum(np.rint(dilation_mm / density.grid.spacing).astype(int), dilation_mm > 0) + 1
    return largest_piece(ndimage.maximum_filter(positive, sides), corners=True)[0] & positive
