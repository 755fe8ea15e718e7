"""Check that someone else's surface lies in our cortex, and if not, say how to move it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.binning import coarsen
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.borders import SIDES, world_x
from bmcr_app.cortex.masks import Tissues
from bmcr_app.spaces.resample import sample_linear, sample_nearest

LEAST_FIT = 0.85
"""The share of a mid-thickness surface that must lie in the cortex."""

_SAMPLE = 4000


def _cortex_of(tissues: Tissues, midline_mm: float, hemi: str) -> Volume:
    return Volume(tissues.cortex & (SIDES[hemi] * (world_x(tissues.grid) - midline_mm) > -1e-4), tissues.grid.affine)


def fit(vertices: Array, tissues: Tissues, midline_mm: float, hemi: str) -> float:
    """The share of vertices in that hemisphere's cortex."""
    return float(sample_nearest(_cortex_of(tissues, midline_mm, hemi), vertices).mean())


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


def check_surface(
    vertices: Array, tissues: Tissues, midline_mm: float, hemi: str, where: object, shift: Array | None = None
) -> list[str]:
    """Refuse a surface that does not lie in the cortex, after the `shift` that it was given. Returns warnings."""
    cortex, other = _cortex_of(tissues, midline_mm, hemi), "R" if hemi == "L" else "L"
    share = float(sample_nearest(cortex, vertices).mean())
    fault = f"{where} does not lie in the cortex of hemisphere {hemi}: {share:.0%} of its vertices do."
    size, wanted = np.ptp(vertices, axis=0).max(), tissues.grid.extent.max()
    if not 0.02 < size / wanted < 2:
        raise DataError(f"{fault} It is {size:.3g} across, and the brain {wanted:.3g} mm. Save it in millimetres.")
    if share < LEAST_FIT <= fit(vertices, tissues, midline_mm, other):
        raise DataError(
            f"{fault} It lies in hemisphere {other}. Give --hemi {other}, or check that x grows rightwards."
        )
    move = likely_shift(vertices, cortex)
    moved = float(sample_nearest(cortex, vertices + move).mean())
    total = np.round(move if shift is None else move + shift, 1) + 0.0
    advice = f"With --shift {' '.join(f'{value:g}' for value in total)} (mm), {moved:.0%} do."
    if share >= LEAST_FIT:
        slipped = moved > share + 0.02 and np.linalg.norm(move) > 1.5 * tissues.grid.spacing[0]
        return [f"Of the vertices of {where}, {share:.0%} lie in the cortex. {advice}"] if slipped else []
    if moved >= LEAST_FIT:
        raise DataError(f"{fault} It seems to be offset. {advice}")
    raise DataError(
        f"{fault} No shift brings more than {moved:.0%} there. Give the mid-thickness surface of this hemisphere "
        "and template, not the pial, white or inflated one."
    )
