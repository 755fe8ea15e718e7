"""The quality table: each brain's registration, extent, tracer and recovery test, and which brains stand apart."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bmcr_app.statistics.outliers import robust_scores

_ABOVE, _BELOW = (1,), (-1,)
_SMALLEST_LOGGED = 1e-12


@dataclass(frozen=True)
class QualityColumn:
    """It is an outlier on the sides that `signs` names, as ratios if `log`. `least_spread` is for `robust_scores`."""

    title: str
    meaning: str
    least_spread: float = 0.2
    signs: tuple[int, ...] = (-1, 1)
    log: bool = True


REGISTRATION = {
    "similarity": QualityColumn(
        "Similarity", "The squared local correlation with the template, from 0 to 1.", 0.02, _BELOW, log=False
    ),
    "mask_dice": QualityColumn(
        "Dice", "The overlap of the brain's tissue with the template's.", 0.005, _BELOW, log=False
    ),
    "jacobian_min": QualityColumn("Lowest Jacobian", "The warp's strongest compression.", 0.05, _BELOW, log=False),
    "jacobian_max": QualityColumn("Highest Jacobian", "The warp's strongest expansion.", 0.1, _ABOVE),
}
EXTENT = {
    "imaged": QualityColumn(
        "Fraction imaged", "The fraction of the template's brain that was imaged.", 0.01, _BELOW, log=False
    ),
    "brain_volume_mm3": QualityColumn("Brain (mm³)", "The volume of the template's brain mask in this subject.", 0.03),
}
TRACER = {
    "injection_volume_mm3": QualityColumn("Injection (mm³)", "Volume of the injection site."),
    "injection_cells": QualityColumn("Cells", "Infected cells; n/a if none were found or sought."),
    "tracer_volume_mm3": QualityColumn("Tracer (mm³)", "Tracer-positive volume."),
    "projection_volume_mm3": QualityColumn("Outside site (mm³)", "Tracer-positive volume outside the injection site."),
    "intensity_sum": QualityColumn("Summed intensity", "Tracer brightness times volume outside the site, in mm³."),
    "intensity_median": QualityColumn("Median intensity", "The median grey value of the tracer outside the site."),
}
RECOVERY = {
    "axons_found": QualityColumn(
        "Axons found",
        "The lowest fraction of synthetic axons that is detected at twice the autofluorescence or more; n/a without "
        "a recovery test.",
        0.02,
        _BELOW,
        log=False,
    ),
    "faintest_axon": QualityColumn(
        "Faintest axon",
        "The brightness, in multiples of the autofluorescence, at which half of the synthetic axons' length is "
        "detected; n/a if it never is.",
        0.2,
        _ABOVE,
    ),
    "false_area": QualityColumn(
        "False area", "The fraction of tracer-free tissue that is segmented as tracer.", 0.0005, _ABOVE, log=False
    ),
}
QUALITY_COLUMNS = REGISTRATION | EXTENT | TRACER | RECOVERY
INTENSITIES = ("intensity_sum", "intensity_median")


@dataclass(frozen=True)
class BrainQuality:
    """One acquisition in one space, or in none. `values` has those of the `QUALITY_COLUMNS` that are known.

    `outliers` has the robust z-score of each that stands apart.
    """

    brain: str
    subject: str
    modality: str
    space: str | None
    values: Mapping[str, float]
    outliers: Mapping[str, float] = field(default_factory=dict)

    def value(self, column: str) -> float:
        return self.values.get(column, np.nan)


def comparable_groups(rows: Sequence[BrainQuality]) -> list[list[int]]:
    """The places of the rows of each modality in each space."""
    groups = defaultdict(list)
    for place, row in enumerate(rows):
        groups[row.modality, row.space].append(place)
    return list(groups.values())


def mark_outliers(rows: Sequence[BrainQuality], limit: float) -> list[BrainQuality]:
    """Find outliers by their robust z-scores, from the median and the median absolute deviation.

    Parameters
    ----------
    rows : sequence of BrainQuality
        Each is set against those of its modality and space, if there are at least five.
    limit : float
        In robust standard deviations.

    Returns
    -------
    list of BrainQuality
        The same rows, with their `outliers`.

    References
    ----------
    Iglewicz B, Hoaglin DC (1993). How to Detect and Handle Outliers. ASQC Quality Press.
    """
    outliers: list[dict[str, float]] = [{} for _ in rows]
    for places in comparable_groups(rows):
        for name, column in QUALITY_COLUMNS.items():
            values = np.array([rows[place].value(name) for place in places], float)
            if column.log:
                values = np.log(np.maximum(values, _SMALLEST_LOGGED))
            for place, score in zip(places, robust_scores(values, column.least_spread).tolist(), strict=True):
                if abs(score) > limit and np.sign(score) in column.signs:
                    outliers[place][name] = score
    return [replace(row, outliers=own) for row, own in zip(rows, outliers, strict=True)]


def less_sensitive(faintest: Mapping[str, float]) -> list[str]:
    """The brains whose faintest axon found, infinite if there is none, is over twice as bright as is typical.

    Of an even number of brains the more sensitive of the middle two is typical, so that one of two can stand out.
    """
    typical = sorted(faintest.values())[(len(faintest) - 1) // 2] if faintest else np.inf
    return [brain for brain, brightness in faintest.items() if brightness > 2 * typical]
