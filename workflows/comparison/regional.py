"""Injection × region matrices of every atlas, from the subjects' region tables and the imported cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity import retrograde
from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.wording import listed
from bmcr_app.histology.retrograde.areas import CellLocator, find_area
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.files import natural_key
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.statistics.matrices import Matrix, barely_examined, mirrored_matrix
from bmcr_app.workflows.comparison.inventory import ANTEROGRADE, KINDS, RETROGRADE, STREAMLINE, Injection, Kind
from bmcr_app.workflows.comparison.outputs import Outputs
from bmcr_app.workflows.comparison.plan import Scene
from bmcr_app.workflows.steps.cells_tables import load_anatomy

_RULES = "Injections are mirrored to one side. What was not examined, or does not apply, is n/a."
_UNTOLD: dict[str, Any] = dict.fromkeys(("density", "coverage"), np.nan)
_UNLIKE_SHARES = (
    "An imported injection's share is of the ipsilateral cortex alone, so it is larger than that of your own, which "
    "is of the whole brain. Compare the two by FLNe."
)


@dataclass(frozen=True)
class _Table:
    """One injection's measures by region, and the id of the area that was injected, or 0."""

    values: Mapping[str, Mapping[Region, float]]
    area: int


@dataclass(frozen=True)
class Regional:
    """The matrices of one kind in one atlas, by measure. `areas` has the injected area of each injection, or 0."""

    kind: Kind
    space: str
    atlas: str
    injections: Sequence[Injection]
    areas: Mapping[str, int]
    names: Mapping[int, str]
    matrices: Mapping[str, Matrix]

    @property
    def sources(self) -> list[Path]:
        return [one.table(self.space, self.atlas) for one in self.injections]

    @property
    def drawn(self) -> str:
        return next(iter(self.matrices))

    def caveat(self, measure: str) -> str:
        return f" {_UNLIKE_SHARES}" * (measure == "share" and len({one.imported for one in self.injections}) > 1)

    def area_name(self, injection: str) -> str:
        return self.names.get(self.areas.get(injection, 0), "")

    def path(self, outputs: Outputs, measure: str, ending: str = "matrix.tsv") -> Path:
        stat = measure.replace("_f", "F")
        return outputs.path(ending, space=self.space, atlas=self.atlas, stat=stat, desc=self.kind.name)


def _own_table(injection: Injection, path: Path, least_coverage: float) -> _Table:
    """A sliver of a region would pass for the whole, with a share and a count near 0."""
    table = read_table(path, ("index", "hemisphere", *injection.kind.measures))
    regions = list(zip(table.integers("index").tolist(), table.columns["hemisphere"], strict=True))
    own, injected = np.ones(len(table), bool), np.zeros(len(table))
    if injection.kind is RETROGRADE:
        own = np.array([as_written(tracer) == injection.tracer for tracer in table.columns["tracer"]], bool)
        injected = own * np.equal(table.columns["injected"], "yes")
    elif injection.kind is ANTEROGRADE:
        injected = np.nan_to_num(measured(table, "injection_overlap"))
    values, slivers = {}, barely_examined(np.where(own, measured(table, "coverage"), np.nan), least_coverage)
    for measure in injection.kind.measures:
        column = np.where(slivers & (measure != "coverage"), np.nan, measured(table, measure)).tolist()
        values[measure] = {regions[row]: column[row] for row in np.flatnonzero(own)}
    return _Table(values, regions[injected.argmax()][0] if injected.any() else 0)


def _imported_tables(injection: Injection, space: str, anatomy: CellLocator) -> dict[str, _Table]:
    """By atlas. The Connectivity Atlas examined the cortex of the injected hemisphere, and tells no volumes."""
    cells = read_table(injection.table(space, ""), ("layer", *"xyz"))
    located, site = anatomy.locate(cells.points(), "L"), anatomy.locate(injection.centre(space), "L")
    tables = {}
    for name, atlas in anatomy.atlases.items():
        cortical = anatomy.cortical_areas[name].tolist()
        area = find_area(atlas, injection.stated_area) or int(site.areas[name][0])
        ids = located.areas[name] * (np.isin(located.areas[name], cortical) & (located.hemisphere == "L"))
        labelled = retrograde.LabelledCells("", ids, located.hemisphere, np.array(cells.columns["layer"]), (area, "L"))
        counted = retrograde.connectivity_rows(labelled, atlas, cortical, {(i, "L"): (1.0, 1.0) for i in cortical})
        rows = [dict(zip(retrograde.COLUMNS, row, strict=True)) | _UNTOLD for row in counted]
        values = {measure: {(row["index"], "L"): row[measure] for row in rows} for measure in RETROGRADE.measures}
        tables[name] = _Table(values, area)
    return tables


def gather_regions(scene: Scene, least_coverage: float, notes: list[str]) -> Iterator[Regional]:
    """Rows are in the order of their injected areas' ids, as the columns are."""
    template, space = scene.template, scene.template.name
    anatomy = cache(lambda: load_anatomy(template, RetrogradeSettings.reach_um / 1000, flat=False))
    imported = {
        one.id: _imported_tables(one, space, anatomy()) for one in scene.injections if one.imported and template.atlases
    }
    for atlas in template.atlases:
        known, areas = template.label_table(atlas).names, dict[str, int]()
        for kind in KINDS:
            members = {one.id: one for one in scene.injections if one.kind is kind}
            tables = {
                name: imported[name][atlas] if one.imported else _own_table(one, path, least_coverage)
                for name, one in members.items()
                if (path := one.table(space, atlas)).is_file()
            }
            if lacking := [name for name in members if name not in tables]:
                notes.append(
                    f"No {kind.name} table of the atlas {atlas} in {space} for {listed(lacking)}. "
                    "Run the participant level again."
                )
            if not tables:
                continue
            if kind is not STREAMLINE:
                areas |= {name: table.area for name, table in tables.items()}
            order = sorted(tables, key=lambda name: (areas.get(name, 0), natural_key(name)))
            sides = {name: members[name].hemisphere for name in order}
            matrices = {m: mirrored_matrix({i: tables[i].values[m] for i in order}, sides) for m in kind.measures}
            if blank := np.compress(np.isnan(next(iter(matrices.values())).values).all(axis=1), order).tolist():
                notes.append(
                    f"No region of {atlas} in {space} has {kind.name} data for {listed(blank)}. See their pages."
                )
            names = {index: known.get(index, str(index)) for one in matrices.values() for index, _ in one.columns}
            own = {name: areas.get(name, 0) for name in order}
            yield Regional(kind, space, atlas, [members[name] for name in order], own, names, matrices)


def write_matrix(outputs: Outputs, regional: Regional, measure: str, matrix: Matrix, ending: str, **more: Any) -> str:
    label, header = regional.kind.measures[measure], ["injection", *matrix.headings(regional.names)]
    keys = {
        "Label": label,
        "RegionIndices": [index for index, _ in matrix.columns],
        "InjectedAreas": {name: area for name in matrix.rows if (area := regional.area_name(name))},
        **more,
    }
    path = regional.path(outputs, measure, ending)
    text = f"{label}. {_RULES}{regional.caveat(measure)}"
    return outputs.matrix(path, header, matrix.rows, matrix.values, text, regional.sources, **keys)
