"""What a page says of retrogradely labelled cells in a template, beyond their tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from bmcr_app.core.geometry import Array
from bmcr_app.histology.retrograde.mapping import MappedCells


@dataclass(frozen=True)
class InjectionSummary:
    """`centre` is in the template's RAS mm and `flat` on its flat map, if it has a place there."""

    hemisphere: str
    area: str
    centre: Array | None
    flat: Array | None


@dataclass(frozen=True)
class MappingSummary:
    """Of all cells, so many were `moved` into the cortex, and so many are `astray`, in no area of the `atlas`."""

    atlas: str | None
    moved: int
    astray: int
    injections: Mapping[str, InjectionSummary]

    @classmethod
    def of(cls, mapped: MappedCells) -> MappingSummary:
        injections = {}
        for tracer, one in mapped.injections.items():
            place = one.location.cortical if one.location else None
            flat = place.flat[0, :2] if place and place.hemisphere[0] else None
            injections[tracer] = InjectionSummary(one.hemisphere, mapped.injected_area(tracer), one.centre, flat)
        moved, assigned = mapped.locator.moved(mapped.locations), mapped.locator.assigned(mapped.locations)
        return cls(mapped.locator.main, int(moved.sum()), int((~assigned).sum()), injections)
