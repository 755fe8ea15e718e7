"""Check that a published surface lies in the template's cortex, and suggest a translation if it does not."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.masks import Tissues
from bmcr_app.cortex.surface_fit import hemisphere_cortex, likely_shift, share_in_cortex
from bmcr_app.spaces.resample import sample_nearest

LEAST_FIT = 0.85
"""The share of a mid-thickness surface that must lie in the cortex."""


def in_words(shift: Array) -> str:
    """As `--shift` takes it."""
    return " ".join(f"{value:zg}" for value in shift)


def _check_units(vertices: Array, tissues: Tissues, fault: str) -> None:
    size = np.ptp(vertices, axis=0).max()
    wanted = tissues.grid.extent.max()
    if not 0.02 < size / wanted < 2:
        raise DataError(f"{fault} It is {size:.3g} across, and the brain {wanted:.3g} mm. Save it in millimetres.")


def best_shift(vertices: Array, tissues: Tissues, midline_mm: float, hemi: str, where: object) -> Array:
    """To a hundredth of a millimetre."""
    _check_units(vertices, tissues, f"{where} cannot lie in the cortex.")
    return likely_shift(vertices, hemisphere_cortex(tissues, midline_mm, hemi)).round(2)


def check_surface(
    vertices: Array, tissues: Tissues, midline_mm: float, hemi: str, where: object, shift: Array | None = None
) -> list[str]:
    """Refuse a surface that does not lie in the cortex, after the `shift` that it was given. Returns warnings."""
    cortex = hemisphere_cortex(tissues, midline_mm, hemi)
    other = "R" if hemi == "L" else "L"
    share = float(sample_nearest(cortex, vertices).mean())
    fault = f"{where} does not lie in the cortex of hemisphere {hemi}: {share:.0%} of its vertices do."
    _check_units(vertices, tissues, fault)
    if share < LEAST_FIT <= share_in_cortex(vertices, tissues, midline_mm, other):
        raise DataError(
            f"{fault} It lies in hemisphere {other}. Give --hemi {other}, or check that x grows rightwards."
        )
    move = likely_shift(vertices, cortex)
    moved = float(sample_nearest(cortex, vertices + move).mean())
    total = np.round(move if shift is None else move + shift, 1)
    advice = f"With --shift {in_words(total)} (mm), {moved:.0%} do."
    if share >= LEAST_FIT:
        slipped = moved > share + 0.02 and np.linalg.norm(move) > 1.5 * tissues.grid.spacing[0]
        return [f"Of the vertices of {where}, {share:.0%} lie in the cortex. {advice}"] if slipped else []
    if moved >= LEAST_FIT:
        raise DataError(f"{fault} It seems to be offset. {advice} --fit-shift applies that shift.")
    raise DataError(
        f"{fault} No shift brings more than {moved:.0%} there. Give the mid-thickness surface of this hemisphere "
        "and template, not the pial, white or inflated one."
    )
