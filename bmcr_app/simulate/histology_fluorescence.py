"""Mounted sections under a fluorescence microscope."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.simulate.histology import Microtome

_CELL_MM = 0.005  # the standard deviation of a cell's glow


def fluoresce(microtome: Microtome, number: int, glow: Volume, tracer: Volume, cells: Array) -> Array:
    """The retrograde and the tracer channel, in counts. `cells` are (row, column) pixels."""
    tissue, (own, traced) = microtome.cut(number, [glow, tracer])
    light = np.array([150 * own * tissue, 200 * traced * tissue])
    sigma = max(_CELL_MM / microtome.cutting.pixel_mm, 0.5)
    rows, columns = map(np.arange, tissue.shape)
    down, across = (
        np.exp(-0.5 * ((along[:, None] - at) / sigma) ** 2) for along, at in zip((rows, columns), cells.T, strict=True)
    )
    light[0] += 900 * down @ across.T
    return np.random.default_rng(number).poisson(20 + light).astype(np.uint16)
