"""The pia, whose autofluorescence has another colour than the tissue's, so that subtraction leaves a bright rim."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.geometry import Array
from bmcr_app.stpt.detectors import Pixel
from bmcr_app.stpt.levels import Autofluorescence, ChannelLevels, low_threshold
from bmcr_app.stpt.windows import Window, squares

_THICKEST_MM = 0.12  # a brighter layer than this is thick is labelled cortex
_NARROWEST_GROUND_MM = 0.04  # vessels and nuclei are narrower
_SURFACE_MM = 0.01
_SURFACE_LEVEL = 0.4
_PERIMETER_PERCENTILE = 75
_ALLOWANCE = 1.5
_FEW_PIXELS = 50
_SQUARE = 384
_SHORTEST_STEP = 0.955  # what OpenCV's distances count for one pixel


def _ground(background: Array, levels: ChannelLevels, pixel_mm: Pixel) -> Array:
    dark = cv2.blur(background.astype(np.float32), (3, 3)) < levels.dark + _SURFACE_LEVEL * levels.brightness
    square = np.ones((max(3, round(_NARROWEST_GROUND_MM / max(pixel_mm)) | 1),) * 2, np.uint8)
    return cv2.morphologyEx(dark.view(np.uint8), cv2.MORPH_OPEN, square).view(bool)


def _depths(ground: Array) -> Array | None:
    """How many pixels below the tissue's surface each pixel lies, from 1; 0 and less above it. None without one."""
    if ground.all() or not ground.any():
        return None
    below, above = (cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, 3) for mask in (~ground, ground))
    return np.rint(np.where(ground, 1 - above, below)).astype(np.int32)


@dataclass(frozen=True)
class Pia:
    """Between two depths in pixels, the tracer channel may be `excess` brighter than the background predicts."""

    top: int
    bottom: int
    excess: float

    def mask(self, background: Array, levels: ChannelLevels, pixel_mm: Pixel) -> Array:
        """Distances are costly, so they are measured in squares, and only in those that lie near the surface."""
        ground, layer = _ground(background, levels, pixel_mm), np.zeros(background.shape, bool)
        halo = math.ceil((max(abs(self.top), abs(self.bottom)) + 2) / _SHORTEST_STEP)
        for outer, inner in squares(ground.shape, tuple(slice(0, size) for size in ground.shape), _SQUARE, halo):
            if (depths := _depths(ground[outer])) is not None:
                layer[outer][inner] = (depths[inner] >= self.top) & (depths[inner] <= self.bottom)
        return layer


def measure_pia(
    windows: Sequence[Window], tracer: Autofluorescence, background: ChannelLevels, pixel_mm: Pixel
) -> Pia | None:
    """Measure the bright rim that the pia leaves in the tracer channel after background subtraction.

    Parameters
    ----------
    windows : sequence of Window
        Full-resolution windows of a section, some of which cross its surface.
    tracer : Autofluorescence
        That of the tracer channel.
    background : ChannelLevels
        Those of the background channel, by which the surface is found.
    pixel_mm : (float, float)
        A pixel's height and width.

    Returns
    -------
    Pia or None
        None unless a layer up to 120 µm thick is bright along a quarter of the sampled surface.
    """
    reach, pairs = int(np.ceil(_THICKEST_MM / max(pixel_mm))) + 1, []
    for window in windows:
        if (depths := _depths(_ground(window.channels[BACKGROUND], background, pixel_mm))) is not None:
            near = (np.abs(depths) <= reach) & window.live
            excess = tracer.excess(window.channels["tracer"][near], window.channels[BACKGROUND][near])
            pairs.append((depths[near], excess))
    if not pairs:
        return None
    depths, excess = (np.concatenate(part) for part in zip(*pairs, strict=True))
    order = np.argsort(depths, kind="stable")
    shells = np.split(excess[order], np.searchsorted(depths[order], np.arange(-reach, reach) + 1))
    profile = np.array([np.percentile(one, _PERIMETER_PERCENTILE) if one.size > _FEW_PIXELS else 0 for one in shells])
    bright = profile > low_threshold(tracer)
    # Shell `reach` is the surface. The layer is the run of bright shells that touches it.
    runs, touch = np.cumsum(~bright), 2 + round(_SURFACE_MM / max(pixel_mm))
    surface = np.abs(np.arange(-reach, reach + 1)) <= touch
    layer = np.flatnonzero(bright & np.isin(runs, runs[bright & surface]))
    if not layer.size or (bright[-1] and layer[-1] == 2 * reach):
        return None
    spare = 1 + len(layer) // 2  # the pia is not everywhere equally thick
    return Pia(int(layer[0]) - reach - spare, int(layer[-1]) - reach + spare, _ALLOWANCE * float(profile[layer].max()))
