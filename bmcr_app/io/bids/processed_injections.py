"""The injections that the participant level and `bmcr mbca import` have left to compare, and their files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import CELLS
from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection, Kind
from bmcr_app.io.bids.names import IMPORTED, Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import acquisition_of, files_of, short_label, sidecar_keys
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.tabular import as_written, read_table


@dataclass(frozen=True)
class KindNames:
    """A kind's region tables, and the `desc` of its flatmap stacks and of the stacks of what was examined."""

    table: Output
    stack: str
    coverage: str | None


KIND_NAMES: Mapping[Kind, KindNames] = {
    "anterograde": KindNames(Output.TRACER_REGIONS, "tracerDensity", "coverage"),
    "retrograde": KindNames(Output.RETROGRADE_REGIONS, "retrogradeDensity", "examined"),
    "streamline": KindNames(Output.STREAMLINE_REGIONS, "streamlineDensity", None),
}
_LABELLED = KindNames(Output.LABELLED_COUNTS, "labelledDensity", "labelledCoverage")


def _with_stain(names: Names, tracer: str) -> Names:
    return Names(names.root, {**names.entities, "stain": tracer_label(tracer)})


@dataclass(frozen=True, eq=False)
class ProcessedInjection:
    """`centres` is by space, and `hemisphere` is empty where it is unknown. `labelled` is a channel of cells."""

    id: str
    kind: Kind
    names: Names
    hemisphere: str
    centres: Mapping[str, Array] = field(default_factory=dict)
    tracer: str = ""
    stated_area: str = ""
    imported: bool = False
    origin: str = ""
    citations: tuple[str, ...] = ()
    labelled: bool = False

    @property
    def _kind_names(self) -> KindNames:
        return _LABELLED if self.labelled else KIND_NAMES[self.kind]

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    def in_space(self, space: str) -> Injection:
        centre = tuple(self.centres[space].tolist()) if space in self.centres else None
        stated = (self.tracer, self.stated_area, self.imported, self.origin, self.citations)
        return Injection(self.id, self.kind, self.subject, self.hemisphere, centre, *stated)

    def table(self, space: str, atlas: str) -> Path:
        """The region table; for an imported injection, the table of its cells."""
        if self.imported:
            return Output.RETROGRADE_CELLS.path(self.names, space=space)
        return self._kind_names.table.path(self.names, space=space, atlas=atlas)

    def image(self, output: Output, **entities: str) -> Path:
        """The images of a tracer bear its name only if the sample has several."""
        named = output.path(_with_stain(self.names, self.tracer), **entities)
        return named if named.exists() else output.path(self.names, **entities)

    def stack(self, space: str, hemi: str) -> Path:
        desc = "totalDensity" if self.imported else self._kind_names.stack
        return self.image(Output.FLATMAP, hemi=hemi, space=space, desc=desc)

    def coverage_stack(self, space: str, hemi: str) -> Path | None:
        """None where the whole cortex counts as examined."""
        desc = None if self.imported else self._kind_names.coverage
        return self.image(Output.FLATMAP, hemi=hemi, space=space, desc=desc) if desc else None


def _anterograde(root: Path, subject: str, spaces: Sequence[str]) -> Iterator[ProcessedInjection]:
    patterns = [Output.TRACER_DENSITY.pattern(space=space) for space in spaces]
    acquisitions = [acquisition_of(root, path) for pattern in patterns for path in files_of(root, subject, pattern)]
    for label, names in {short_label(names): names for names in acquisitions}.items():
        sidecars = {space: sidecar_of(Output.INJECTION_MASK.path(names, space=space)) for space in spaces}
        sites = {space: read_json(path) for space, path in sidecars.items() if path.is_file()}
        centres = {space: np.array(site["Centre"]) for space, site in sites.items() if site.get("Centre")}
        stated = sidecar_keys(Output.TRACER_DENSITY.path(names, space=IMPORTED))
        side = next((sites[space]["Hemisphere"] for space in centres), stated.get("Hemisphere", ""))
        origin, citations = stated.get("Imported", ""), tuple(stated.get("Citations", ()))
        tracer = names.channel
        yield ProcessedInjection(label, "anterograde", names, side, centres, tracer, origin=origin, citations=citations)


def _retrograde(root: Path, subject: str, spaces: Sequence[str]) -> Iterator[ProcessedInjection]:
    """The region tables name every tracer, and the table of injections those that have a centre."""
    found: dict[str, ProcessedInjection] = {}

    def add(path: Path, tracer: str, side: str, centres: Mapping[str, Array]) -> None:
        names = acquisition_of(root, path)
        label = short_label(_with_stain(names, tracer))
        known = found.get(label) or ProcessedInjection(label, "retrograde", names, "", tracer=tracer)
        found[label] = replace(known, hemisphere=known.hemisphere or side, centres={**known.centres, **centres})

    for space in spaces:
        for path in files_of(root, subject, Output.RETROGRADE_INJECTIONS.pattern(space=space)):
            table = read_table(path, ("tracer", "hemisphere", *"xyz"))
            for row, centre in enumerate(table.points()):
                add(path, as_written(table.columns["tracer"][row]), table.columns["hemisphere"][row], {space: centre})
        for path in files_of(root, subject, Output.RETROGRADE_REGIONS.pattern(space=space, atlas="*")):
            columns = read_table(path, ("tracer", "hemisphere", "injected")).columns
            rows = zip(columns["tracer"], columns["hemisphere"], columns["injected"], strict=True)
            for tracer, side, injected in dict.fromkeys(rows):
                add(path, as_written(tracer), side if injected == "yes" else "", {})
    yield from found.values()


def _labelled(root: Path, subject: str, spaces: Sequence[str]) -> Iterator[ProcessedInjection]:
    """A channel of cells stands as a retrograde injection. One without a site, such as Fos, has no side."""
    patterns = [Output.LABELLED_CELLS.pattern(space=space) for space in spaces]
    acquisitions = [acquisition_of(root, path) for pattern in patterns for path in files_of(root, subject, pattern)]
    for names in {short_label(names): names for names in acquisitions}.values():
        keys = {space: sidecar_keys(Output.LABELLED_CELLS.path(names, space=space)) for space in spaces}
        centres = {space: np.array(own["InjectionCentre"]) for space, own in keys.items() if "InjectionCentre" in own}
        side, channel = next((keys[space]["Hemisphere"] for space in centres), ""), names.channel or CELLS
        label = short_label(names if names.channel else _with_stain(names, channel))
        yield ProcessedInjection(label, "retrograde", names, side, centres, channel, labelled=True)


def find_injections(root: Path, subject: str, spaces: Sequence[str]) -> list[ProcessedInjection]:
    """A subject's anterograde and retrograde injections, and then the streamlines of those that have some."""
    traced = [*_anterograde(root, subject, spaces), *_retrograde(root, subject, spaces)]
    tracked = {acquisition_of(root, path).label for path in files_of(root, subject, "micr/*_desc-streamline*")}
    streamlines = []
    for one in traced:
        choices = [one.names] if one.names.is_channel else [_with_stain(one.names, one.tracer), one.names]
        if names := next((names for names in choices if names.label in tracked), None):
            tracked.remove(names.label)
            streamlines.append(replace(one, kind="streamline", names=names))
    return [*traced, *_labelled(root, subject, spaces), *streamlines]


def imported_injections(root: Path, spaces: Sequence[str]) -> list[ProcessedInjection]:
    """The Connectivity Atlas's injections whose cells were imported. It gives them all as left."""
    found: dict[str, ProcessedInjection] = {}
    for space in spaces:
        path = root / f"space-{space}_injections.tsv"
        if not path.is_file():
            continue
        table = read_table(path, ("case", "tracer", "mbca_area", *"xyz"))
        for row, centre in enumerate(table.points()):
            case, tracer, area = (as_written(table.columns[name][row]) for name in ("case", "tracer", "mbca_area"))
            names = _with_stain(Names(root, {"sub": case, "sample": "brain"}), tracer)
            label = f"mbca-{case}-{tracer_label(tracer)}"
            one = found.get(label) or ProcessedInjection(label, "retrograde", names, "L", {}, tracer, area, True)
            if one.table(space, "").is_file():
                found[label] = replace(one, centres={**one.centres, space: centre})
    return list(found.values())
