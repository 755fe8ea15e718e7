"""What the sidecars of a brain's tracer maps say about how they were made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.last_run import records_folder
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import files_of, sidecar_keys
from bmcr_app.io.files import read_json
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import read_frame, read_table

_RECOVERY_KEYS = {"axons_found": "ShareFound", "faintest_axon": "FaintestFound", "false_area": "FalseArea"}


@dataclass(frozen=True)
class TracerFiles:
    """Those of a two-photon brain's outputs in its own space that exist."""

    coverage: Path | None
    density: Path | None
    intensity: Path | None
    site: Path | None
    cells: Path | None

    @classmethod
    def of(cls, names: Names) -> TracerFiles:
        maps = (Output.COVERAGE, Output.TRACER_DENSITY, Output.TRACER_INTENSITY)
        paths = (kind.path(names, space="2PE") for kind in (*maps, Output.INJECTION_MASK, Output.INJECTION_CELLS))
        return cls(*(path if path.is_file() else None for path in paths))

    @property
    def paths(self) -> list[Path]:
        return [path for path in vars(self).values() if path]


def normalisation_of(path: Path) -> str:
    """What the intensities in a file were divided by. bmcr-app 0.1.0 took the maximum, and did not say so."""
    return sidecar_keys(path).get("Normalisation", "maximum")


def intensity_divisor(path: Path) -> float:
    """In the microscope's units."""
    return sidecar_keys(path).get("StrongestSignal") or 1


def section_spacing_mm(names: Names) -> float | None:
    """None for an imported map, and for a brain whose axons were not measured."""
    return sidecar_keys(Output.AXON_LENGTH.path(names, space="2PE")).get("SectionSpacingMm")


def other_series(names: Names) -> list[Mapping[str, str]]:
    """The entities of the subject's other stitched series."""
    stores = files_of(names.root, names.entities["sub"], Output.STITCHED_SECTIONS.pattern(space="2PE"))
    found = ({k: v for k, v in parse_name(path.name)[0].items() if k not in ("space", "desc")} for path in stores)
    return [entities for entities in found if entities != names.entities]


def section_slots(names: Names, planes: int) -> dict[int, int]:
    """Each section's plane in the stitched store, which has so many `planes`, by its number."""
    record = records_folder(names.root, names.entities["sub"]) / f"{names.label}_2PE" / "canvas.json"
    if slots := read_json(record).get("Results", {}).get("slots") if record.is_file() else None:
        return dict(slots["$items"])
    numbers = np.unique(read_frame(Output.TILE_POSITIONS.path(names), usecols=["section"])["section"])
    places = np.interp(numbers, numbers[[0, -1]], (0, planes - 1))  # as bmcr-app 0.1.0 laid them out
    return dict(zip(numbers.tolist(), np.rint(places).astype(int).tolist(), strict=True))


def segmentation_method(density: Path) -> str | None:
    """`unet` or `classical`."""
    return sidecar_keys(density).get("Calibration", {}).get("Method")


def segmenter_of(density: Path) -> str:
    """Which form of its method made a map. bmcr-app 0.1.0 named no model."""
    keys = sidecar_keys(density)
    if "Model" not in keys:
        return "that of bmcr-app 0.1.0"
    return keys["Model"] or "the shipped one"


def recovery_figures(table: Path) -> dict[str, float]:
    """Those that the test gave, under the names of the quality table's columns."""
    keys = sidecar_keys(table)
    return {column: keys[key] for column, key in _RECOVERY_KEYS.items() if keys.get(key) is not None}


def read_recovery_curve(path: Path) -> Array:
    """The planted axons' brightness, and the share of their length that was found: (2, n)."""
    table = read_table(path, ("brightness", "share_found"))
    return np.array([measured(table, "brightness"), measured(table, "share_found")])
