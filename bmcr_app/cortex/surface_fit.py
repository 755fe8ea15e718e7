"""How well a surface lies in the cortex, and the shift by which it would lie best."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.borders import SIDES, world_x
from bmcr_app.cortex.masks import Tissues
from bmcr_app.spaces.resample import sample_linear, sample_nearest

_SAMPLE = 4000


def hemisphere_cortex(tissues: Tissues, midline_mm: float, hemi: str) -> Volume:
    return Volume(tissues.cortex & (SIDES[hemi] * (world_x(tissues.grid) - midline_mm) > -1e-4), tissues.grid.affine)


def share_in_cortex(vertices: Array, tissues: Tissues, midline_mm: float, hemi: str) -> float:
    """The share of vertices in that hemisphere's cortex."""
    return float(sample_nearest(hemisphere_cortex(tissues, midline_mm, hemi), vertices).mean())


def likely_shift(vertices: Array, cortex: Volume) -> Array:
    """The move that puts the vertices farthest inside the mask: every move is tried coarsely, the best refined."""
    from scipy import optimize, signal  # slow to import, and of no use to our own flattening

    sample = vertices[:: max(1, len(vertices) // _SAMPLE)]
    inside = cortex.with_data(ndimage.distance_transform_edt(np.pad(cortex.data, 1))[1:-1, 1:-1, 1:-1])
    coarse = coarsen(inside, float(cortex.grid.extent.max()) / 100)
    indices = np.rint(coarse.grid.to_index(sample)).astype(int)
    first = indices.min(axis=0)
    counts = np.zeros(indices.max(axis=0) - first + 1, np.float32)
    np.add.at(counts, tuple((indices - first).T), 1)
    scores = signal.correlate(coarse.data, counts, method="fft")
    move = np.array(np.unravel_index(scores.argmax(), scores.shape)) - (np.array(counts.shape) - 1) - first
    start = coarse.affine[:3, :3] @ move
    options = {"initial_simplex": start + np.vstack([np.zeros(3), np.diag(coarse.grid.spacing)]), "xatol": 0.01}

    def cost(shift: Array) -> float:
        return -float(sample_linear(inside, sample + shift).mean())

    return optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
