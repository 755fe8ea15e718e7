"""A subject's retrogradely labelled cells in a template: tables, FLNe, densities and flatmaps."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmcr_app.connectivity.retrograde import Examined, LabelledCells, Region, connectivity_rows, examined_regions
from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.cells import cell_density_stack
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator, find_area
from bmcr_app.histology.retrograde.density import density_map
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.stereotaxic import stereotaxic_columns, stereotaxic_keys
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps import cells_tables as tables
from bmcr_app.workflows.steps.cells_job import CellsJob
from bmcr_app.workflows.steps.cells_placing import read_placed, slab_of

_VOLUME_SPACING_MM = 0.1
_LEAST_SMOOTHING_MM = 0.1
_ASTRAY = 0.1


@dataclass(frozen=True, eq=False)
class _Site:
    """An injection in a template. `areas` are those that FLNe leaves out: the expert's, where an atlas has it."""

    stated: Mapping[str, Any]
    centre: Array
    located: CellLocations | None
    hemisphere: str
    areas: Mapping[str, int]

    def region(self, atlas: str) -> Region | None:
        return (self.areas[atlas], self.hemisphere) if atlas in self.areas else None


class _Mapper:
    def __init__(self, job: CellsJob, space: Space, record: Record) -> None:
        self.job, self.space, self.record, self.template = job, space, record, space.template
        self.anatomy: CellLocator = tables.load_anatomy(
            self.template, job.settings.reach_um / 1000, flat=not space.tables_only
        )
        self.main = next(iter(self.anatomy.atlases), None)
        self.pair, self.native = job.transforms(space), read_placed(job)
        self.cells = tables.Cells(self.pair.transform_points(self.native.points), self.native.columns)
        self.located = self.anatomy.locate(self.cells.points, job.histology.hemisphere)
        self.sites = {name: self._site(stated) for name, stated in job.record("place").facts["Injections"].items()}
        self.first_of = {origin: tracer for tracer, origin in job.tracers.items()}

    def about(self, text: str, **more: Any) -> dict[str, Any]:
        settings = {"retrograde": vars(self.job.settings)}
        return self.job.about(text, [self.job.table("cells")], self.template.reference, Parameters=settings, **more)

    def _site(self, stated: Mapping[str, Any]) -> _Site:
        experts = {name: find_area(atlas, stated["Area"]) for name, atlas in self.anatomy.atlases.items()}
        areas = {name: index for name, index in experts.items() if stated["Area"] and index is not None}
        if stated["Centre"] is None:
            return _Site(stated, np.full(3, np.nan), None, stated["Hemisphere"], areas)
        centre = self.pair.transform_points(stated["Centre"])
        located = self.anatomy.locate(centre, stated["Hemisphere"] or self.job.histology.hemisphere)
        mapped = {name: int(ids[0]) for name, ids in located.areas.items()}
        return _Site(stated, centre, located, str(located.hemisphere[0]), mapped | areas)

    def _area_name(self, index: int | None) -> str:
        return self.anatomy.atlases[self.main].name_of(index) if self.main and index else ""

    def warnings(self) -> Iterator[str]:
        name, atlases = self.space.name, self.anatomy.atlases
        for tracer, site in self.sites.items():
            side, expert = site.stated["Hemisphere"], site.stated["Area"]
            if side not in ("", site.hemisphere):
                yield (
                    f"The injection of {tracer} is stated as {side}, but lands in {site.hemisphere} of {name}: "
                    "LEFT AND RIGHT may be swapped in every output. Check --orientation, the plots and the table."
                )
            known = {atlas: find_area(atlases[atlas], expert) for atlas in atlases if expert}
            if known and not any(known.values()):
                close = difflib.get_close_matches(expert, [n for a in atlases.values() for n in a.names.values()], 1)
                yield (
                    f"No atlas of {name} has the area {expert!r}, which is given for {tracer}, so FLNe leaves out the "
                    f"area in which its centre lands.{f' Is {close[0]!r} meant?' if close else ''}"
                )
            if not (self.main and site.located):
                continue
            if not site.areas[self.main]:
                yield f"The injection of {tracer} lands in no area of {self.main}, so its FLNe leaves none out."
            elif site.areas[self.main] != (mapped := int(site.located.areas[self.main][0])):
                yield (
                    f"The injection of {tracer} lands in {self._area_name(mapped) or 'no area'} of {self.main}, but "
                    f"is given as {expert}. FLNe leaves out {self._area_name(site.areas[self.main])}."
                )
        if self.main and (astray := int((self.located.areas[self.main] == 0).sum())) > _ASTRAY * len(self.cells):
            yield (
                f"{astray:,} of {len(self.cells):,} cells lie in no area of {self.main} in {name}, nor within "
                f"{self.job.settings.reach_um:g} µm of one. Unless they are subcortical, check the registration."
            )

    def _examined(self, tracer: str) -> dict[str, Examined]:
        coverage = coarsen(nifti.read_volume(self.job.image("examined", tracer)), _VOLUME_SPACING_MM)
        found = examined_regions(coverage, self.anatomy.atlases, self.pair, self.anatomy.midline)
        # The margin around one hemisphere's tissue reaches across the midline, but shows nothing there.
        uncut = {"L": "R", "R": "L"}.get(self.job.histology.hemisphere)
        return {
            name: {region: (np.nan, 0.0) if region[1] == uncut else value for region, value in regions.items()}
            for name, regions in found.items()
        }

    def write_regions(self) -> None:
        examined = {origin: self._examined(tracer) for origin, tracer in self.first_of.items() if self.main}
        for name, atlas in self.anatomy.atlases.items():
            rows = []
            for tracer, origin in self.job.tracers.items():
                own = self.cells.columns["tracer"] == tracer
                injected = self.sites[tracer].region(name) if tracer in self.sites else None
                where = self.located.areas[name][own], self.located.hemisphere[own]
                cells = LabelledCells(tracer, *where, self.cells.columns["layer"][own], injected)
                rows += connectivity_rows(
                    cells, atlas, self.anatomy.cortical_areas[name].tolist(), examined[origin][name]
                )
            about = self.about("Labelled cells by tracer and region. What was not examined is n/a.")
            tables.write_regions(self.record, self.job.table("connectivity", self.space.name, name), rows, about)

    def write_tables(self) -> None:
        columns = self.cells.table(tables.located_columns(self.located, self.anatomy))
        about = self.about("Retrogradely labelled cells.", Atlas=self.main)
        tables.write_columns(self.record, self.job.table("cells", self.space.name), columns, about)
        rows = []
        for tracer, site in self.sites.items():
            if site.located:
                own = {
                    "tracer": tracer,
                    "stated_hemisphere": site.stated["Hemisphere"],
                    "expert_area": site.stated["Area"],
                }
                own["injected_area"] = self._area_name(site.areas.get(self.main or ""))
                columns = {name: np.array([value]) for name, value in own.items()}
                columns |= stereotaxic_columns(self.template, site.centre[None])
                rows.append(
                    tables.Cells(site.centre[None], tables.located_columns(site.located, self.anatomy) | columns)
                )
        if rows:
            about = self.about("Each injection's centre. FLNe leaves out the injected_area.", Atlas=self.main)
            path = self.job.table("injections", self.space.name)
            tables.write_columns(self.record, path, tables.Cells.join(rows).table(), about)

    def write_maps(self, origin: str) -> None:
        job, grid, name = self.job, self.template.grid, self.space.name
        native = nifti.read_volume(job.image("examined", self.first_of[origin]))
        examined = resample(native, grid, self.pair.moving_to_fixed)
        flatmaps = self.anatomy.layout.flatmaps if self.anatomy.layout else ()
        stacks = [
            (flatmap, make_stacks({"examined": native}, flatmap, self.pair).values["examined"])
            for flatmap in flatmaps
            if job.histology.hemisphere in ("both", flatmap.hemi)
        ]
        for tracer in (tracer for tracer in job.tracers if job.tracers[tracer] == origin):
            own, slab = self.native.columns["tracer"] == tracer, slab_of(job, tracer)
            cells, located = self.native.take(own), self.located.take(own)
            # Half the distance between sections hides their stripes.
            smoothing = max(_LEAST_SMOOTHING_MM, float(np.linalg.norm(slab)) / 2)
            shown = self.about(f"The share of each voxel that was examined for {tracer}.")
            self.record.write_volume(job.image("examined", tracer, name), examined, shown)
            for flatmap, stack in stacks:
                path = job.names_of(tracer).micr("flatmap.nii.gz", hemi=flatmap.hemi, space=name, desc="examined")
                self.record.write_volume(path, stack, shown)
            for what, rows in cells.layer_rows("retrograde").items():
                keys = {"Units": "1/mm^3", "Tracer": tracer}
                density = density_map(cells.points[rows], grid, slab, self.pair.fixed_to_moving)
                about = self.about(tables.DENSITY, Cells=int(rows.sum()), **keys)
                self.record.write_volume(job.image(what, tracer, name), density, about)
                for flatmap, stack in stacks:
                    flat = cell_density_stack(
                        located.take(rows).cortical, flatmap, coverage=stack, smoothing_mm=smoothing
                    )
                    path = job.names_of(tracer).micr(
                        "flatmap.nii.gz", hemi=flatmap.hemi, space=name, desc=f"{what}Density"
                    )
                    about = self.about("Counted cells per mm³ of examined cortex.", SmoothingMm=smoothing, **keys)
                    self.record.write_volume(path, flat, about)

    def summary(self) -> dict[str, Any]:
        """What the report shows. It reads the cells' places from the record's arrays."""
        flat = self.located.cortical.flat[:, :2]
        self.record.write_arrays(points=self.cells.points, flat=flat, hemisphere=self.located.hemisphere)
        sites = {
            tracer: {
                "Centre": np.nan_to_num(site.centre) if site.located else None,
                "Flat": site.located.cortical.flat[0, :2]
                if site.located and site.located.cortical.hemisphere[0]
                else None,
                "Hemisphere": site.hemisphere,
                "Area": self._area_name(site.areas.get(self.main or "")),
                **(stereotaxic_keys(self.template, site.centre) if site.located else {}),
            }
            for tracer, site in self.sites.items()
        }
        assigned = self.located.areas[self.main] != 0 if self.main else np.zeros(len(self.cells), bool)
        moved = assigned & (self.located.distance_mm > 0) & (self.located.distance_mm <= self.anatomy.reach_mm)
        return {"Injections": sites, "Atlas": self.main, "Moved": int(moved.sum()), "Astray": int((~assigned).sum())}


def record_name(space: Space) -> str:
    return f"{'regions' if space.tables_only else 'carry'}-{space.name}"


def map_cells(job: CellsJob, space: Space) -> None:
    record, other = job.record(record_name(space)), "carry" if space.tables_only else "regions"
    cells = job.digests("place"), job.tracers, job.histology.hemisphere
    if record.is_current(cells, job.journey(space), tables.anatomy_ingredients(space.template), job.settings):
        return
    job.record(f"{other}-{space.name}").discard()  # both would claim the region tables
    mapper = _Mapper(job, space, record)
    mapper.write_regions()
    if space.tables_only:
        record.save()
        return
    mapper.write_tables()
    for origin in mapper.first_of:
        mapper.write_maps(origin)
    record.save(**mapper.summary(), Warnings=[*mapper.warnings(), *tables.what_is_lacking(space.template)])
