"""How much tracer a brain holds, and which brains' intensities can be compared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

_PREFERRED_NORMALISATION = "percentile99"


@dataclass(frozen=True)
class TracerTotals:
    """Of one brain. What could not be measured is None. `statistics.quality.TRACER` explains the fields."""

    injection_volume_mm3: float | None = None
    injection_cells: int | None = None
    tracer_volume_mm3: float | None = None
    projection_volume_mm3: float | None = None
    intensity_sum: float | None = None
    intensity_median: float | None = None


@dataclass(frozen=True, eq=False)
class PositiveVoxels:
    """The voxels that hold tracer: its `density`, the imaged volume in mm³, and its brightness before normalising."""

    density: Array
    imaged_mm3: Array
    brightness: Array
    outside_site: Array


def tracer_totals(site: Volume | None, cells: int, voxels: PositiveVoxels | None) -> TracerTotals:
    """Sum a brain's tracer, in all and outside the injection site.

    Parameters
    ----------
    site : Volume or None
        The mask of the injection site.
    cells : int
        How many infected cells were found.
    voxels : PositiveVoxels or None
        None if the brain has no tracer maps.

    Returns
    -------
    TracerTotals
    """
    site_mm3 = float(site.data.sum() * site.grid.voxel_volume) if site else 0
    if voxels is None:
        return TracerTotals(site_mm3 or None, cells or None)
    tracer_mm3, outside = voxels.density * voxels.imaged_mm3, voxels.outside_site
    of_axons = (voxels.brightness / voxels.density)[outside]
    return TracerTotals(
        injection_volume_mm3=site_mm3 or None,
        injection_cells=cells or None,
        tracer_volume_mm3=float(tracer_mm3.sum()),
        projection_volume_mm3=float(tracer_mm3[outside].sum()),
        intensity_sum=float((voxels.brightness * voxels.imaged_mm3)[outside].sum()),
        intensity_median=float(np.median(of_axons)) if len(of_axons) else None,
    )


def commonest_normalisation(normalisations: Iterable[str]) -> str:
    """The one whose intensities are compared, given that of each brain. A tie goes to the 99th percentile."""
    counts = Counter(normalisations)
    ranked = sorted(counts, key=lambda name: (-counts[name], name != _PREFERRED_NORMALISATION, name))
    return ranked[0] if ranked else _PREFERRED_NORMALISATION
