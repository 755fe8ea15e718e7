"""Sizes that a header and the user both state must agree."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.io.images.scene import ImageHeader


def in_micrometres(pixel_mm: tuple[float, float]) -> str:
    return f"{pixel_mm[1] * 1000:.5g} × {pixel_mm[0] * 1000:.5g} µm"


@dataclass(frozen=True)
class StatedSizes:
    """What a flag or a sidecar says. The names and `how_to_overrule` are for messages."""

    pixel_mm: tuple[float, float] | None
    spacing_mm: float | None
    pixel_name: str
    spacing_name: str
    how_to_overrule: str
    overrules: bool = False
    tolerance: float = 0.01

    def _settle(self, conflict: str, *, is_sure: bool) -> str:
        if is_sure and not self.overrules:
            raise DataError(f"{conflict}. Correct whichever is wrong, or {self.how_to_overrule}.")
        return f"{conflict}. The header is overruled."

    def check(self, header: ImageHeader, path: Path | str) -> list[str]:
        """Refuse a header that disagrees. Where it is overruled or weak evidence, return a warning instead."""
        notes = []
        ours, own = self.pixel_mm, header.pixel_mm
        if ours and own and not np.allclose(own, ours, rtol=self.tolerance, atol=0):
            own_size = f"{own[1] * 1000:.5g} µm" if own[0] == own[1] else in_micrometres(own)
            conflict = (
                f"{self.pixel_name} says {in_micrometres(ours)}, but by its header {path} was scanned at {own_size} "
                "per pixel"
            )
            notes.append(self._settle(conflict, is_sure=header.size_is_sure))
        step, own_step = self.spacing_mm, header.spacing_mm
        if step and own_step and abs(own_step / step - 1) > self.tolerance:
            conflict = (
                f"{self.spacing_name} puts sections {step * 1000:g} µm apart, but the header of {path} says "
                f"{own_step * 1000:.5g} µm"
            )
            # A lone plane has no neighbour to be apart from: its z size is often its optical thickness.
            notes.append(self._settle(conflict, is_sure=header.shape[0] > 1))
        return notes
