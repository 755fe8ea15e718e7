"""What the participant level and `bmcr mbca import` have left to compare."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.bids.names import RESERVED, Names, join_entities, parse_name
from bmcr_app.io.files import is_stray, natural_key, read_json, sidecar_of
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import TransformPair

MODALITIES = ("2PE", "BF", "T2w", "dwi")
_COVERAGE = {"coverage": "Share of the region that was examined"}
_OWN_ENTITIES = ("sub", "ses", "sample", "acq", "stain", "run")


@dataclass(frozen=True)
class Kind:
    """A kind of data. `measures` are columns of its region tables, and the first is the one that is drawn."""

    name: str
    desc: str
    measures: Mapping[str, str]
    stack: str
    coverage: str | None


ANTEROGRADE = Kind(
    "anterograde",
    "tracer",
    {
        "density": "Tracer-positive share of the region",
        "share": "Share of all tracer outside the injection site",
        "intensity": "Mean normalised tracer intensity",
        **_COVERAGE,
    },
    "tracerDensity",
    "coverage",
)
RETROGRADE = Kind(
    "retrograde",
    "retrograde",
    {
        "share": "Share of the labelled cells outside the injected area",
        "flne": "Fraction of extrinsic labelled neurons (FLNe)",
        "cells": "Labelled cells",
        "density": "Labelled cells per mm³ examined",
        "supragranular_fraction": "Supragranular share of the labelled cells",
        **_COVERAGE,
    },
    "retrogradeDensity",
    "examined",
)
STREAMLINE = Kind(
    "streamline",
    "streamline",
    {
        "density": "Streamline density (1/mm²)",
        "share": "Share of all streamline length outside the injection site",
        "streamlines": "Streamlines that reach the region",
        **_COVERAGE,
    },
    "streamlineDensity",
    None,
)
KINDS = (ANTEROGRADE, RETROGRADE, STREAMLINE)


def acquisition_of(root: Path, path: Path) -> Names:
    """The names of the acquisition that a file belongs to."""
    return Names(root, {key: value for key, value in parse_name(path.name)[0].items() if key in _OWN_ENTITIES})


def short_label(names: Names) -> str:
    return join_entities({key: value for key, value in names.entities.items() if (key, value) != ("sample", "brain")})


def files_of(root: Path, subject: str, pattern: str) -> list[Path]:
    """A subject's files, in any session."""
    found = (path for top in ("", "ses-*/") for path in (root / f"sub-{subject}").glob(top + pattern))
    return sorted((path for path in found if not is_stray(path.name)), key=lambda path: natural_key(path.name))


def _with_stain(names: Names, tracer: str) -> Names:
    return Names(names.root, {**names.entities, "stain": tracer_label(tracer)})


@dataclass(frozen=True)
class Brain:
    """One acquisition. Its `modality` is the name of its own space."""

    names: Names
    modality: str

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    @property
    def label(self) -> str:
        return short_label(self.names)

    def xfms(self, space: str) -> tuple[Path, Path]:
        return self.names.xfm(self.modality, space), self.names.xfm(space, self.modality)

    def reaches(self, space: str) -> bool:
        return all(path.is_file() for path in self.xfms(space))

    @property
    def spaces(self) -> list[str]:
        """The templates that it is registered to."""
        pattern = self.names.xfm(self.modality, "*")
        found = (parse_name(path.name)[0]["to"] for path in sorted(pattern.parent.glob(pattern.name)))
        return [space for space in found if space not in RESERVED and self.reaches(space)]

    def transforms(self, space: str) -> TransformPair:
        return follow([self.xfms(space)])

    def registration(self, space: str) -> dict[str, Any]:
        """The sidecar of the transform to a space."""
        path = sidecar_of(self.xfms(space)[0])
        return read_json(path) if path.is_file() else {}

    def own_grid(self, space: str) -> Grid:
        return Grid.from_json(read_json(sidecar_of(self.xfms(space)[1]))["Reference"])

    def is_outdated(self, template: Template) -> bool:
        """Whether it was registered to an earlier form of the template. The other contrasts do not count."""
        about, now = self.registration(template.name), template.description.get("ImageDigests", {})
        then, target = about.get("ImageDigests", {}), parse_name(about.get("Sources", [""])[-1].rpartition("/")[2])[1]
        replaced = any(now.get(contrast) != then[contrast] for contrast in ([target] if target in then else then))
        return replaced or ("Reference" in about and not Grid.from_json(about["Reference"]).matches(template.grid))


def find_acquisitions(root: Path, subject: str) -> list[Brain]:
    """Two-photon series, and whatever else is registered to a template."""
    found = [(path, "2PE") for path in files_of(root, subject, "micr/*_space-2PE_desc-background_2PE.nii.gz")]
    for path in files_of(root, subject, "xfm/*_xfm.h5"):
        ends = parse_name(path.name)[0]
        if ends.get("from") in MODALITIES and ends.get("to") not in RESERVED:  # those to 2PE bear the sample's name
            found.append((path, ends["from"]))
    brains = (Brain(acquisition_of(root, path), own) for path, own in found)
    return list({(brain.label, brain.modality): brain for brain in brains}.values())


@dataclass(frozen=True, eq=False)
class Injection:
    """`centres` is by space. The streamlines of an injection share its id."""

    id: str
    kind: Kind
    names: Names
    hemisphere: str
    centres: Mapping[str, Array] = field(default_factory=dict)
    tracer: str = ""
    stated_area: str = ""
    imported: bool = False

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    def centre(self, space: str) -> Array:
        return self.centres.get(space, np.full(3, np.nan))

    def mirrored_centre(self, template: Template) -> Array:
        """In the left hemisphere."""
        x, y, z = self.centre(template.name)
        return np.array([template.midline - abs(x - template.midline), y, z])

    def table(self, space: str, atlas: str) -> Path:
        """The region table; for an imported injection, the table of its cells."""
        if self.imported:
            return self.names.micr("cells.tsv", space=space, desc="retrograde")
        return self.names.micr("connectivity.tsv", space=space, atlas=atlas, desc=self.kind.desc)

    def image(self, ending: str, desc: str, space: str, hemi: str | None = None) -> Path:
        """The images of a tracer bear its name only if the sample has several."""
        named = _with_stain(self.names, self.tracer).micr(ending, hemi=hemi, space=space, desc=desc)
        return named if named.exists() else self.names.micr(ending, hemi=hemi, space=space, desc=desc)

    def stack(self, space: str, hemi: str) -> Path:
        return self.image("flatmap.nii.gz", "totalDensity" if self.imported else self.kind.stack, space, hemi)


def _anterograde(root: Path, subject: str, spaces: Sequence[str]) -> Iterator[Injection]:
    maps = [p for space in spaces for p in files_of(root, subject, f"micr/*_space-{space}_desc-tracer_density.nii.gz")]
    for label, names in {short_label(names): names for names in (acquisition_of(root, p) for p in maps)}.items():
        sidecars = {space: names.micr("mask.json", space=space, desc="injection") for space in spaces}
        sites = {space: read_json(path) for space, path in sidecars.items() if path.is_file()}
        centres = {space: np.array(site["Centre"]) for space, site in sites.items() if "Centre" in site}
        side = next((sites[space]["Hemisphere"] for space in centres), "")
        yield Injection(label, ANTEROGRADE, names, side, centres)


def _retrograde(root: Path, subject: str, spaces: Sequence[str]) -> Iterator[Injection]:
    """The region tables name every tracer, and the table of injections those that have a centre."""
    found: dict[str, Injection] = {}

    def add(path: Path, tracer: str, side: str, centres: Mapping[str, Array]) -> None:
        names = acquisition_of(root, path)
        label = short_label(_with_stain(names, tracer))
        known = found.get(label) or Injection(label, RETROGRADE, names, "", tracer=tracer)
        found[label] = replace(known, hemisphere=known.hemisphere or side, centres={**known.centres, **centres})

    for space in spaces:
        for path in files_of(root, subject, f"micr/*_space-{space}_desc-retrograde_injections.tsv"):
            table = read_table(path, ("tracer", "hemisphere", *"xyz"))
            for row, centre in enumerate(table.points()):
                add(path, as_written(table.columns["tracer"][row]), table.columns["hemisphere"][row], {space: centre})
        for path in files_of(root, subject, f"micr/*_space-{space}_atlas-*_desc-retrograde_connectivity.tsv"):
            columns = read_table(path, ("tracer", "hemisphere", "injected")).columns
            for tracer, side, injected in dict.fromkeys(
                zip(columns["tracer"], columns["hemisphere"], columns["injected"], strict=True)
            ):
                add(path, as_written(tracer), side * (injected == "yes"), {})
    yield from found.values()


def find_injections(root: Path, subject: str, spaces: Sequence[str]) -> list[Injection]:
    """A subject's injections, with an empty hemisphere where that is unknown."""
    anterograde, retrograde = list(_anterograde(root, subject, spaces)), list(_retrograde(root, subject, spaces))
    tracked = {acquisition_of(root, path).label for path in files_of(root, subject, "micr/*_desc-streamline*")}
    streamlines = []
    for one in (*anterograde, *retrograde):
        choices = [_with_stain(one.names, one.tracer), one.names]
        if names := next((names for names in choices if names.label in tracked), None):
            tracked.remove(names.label)
            streamlines.append(replace(one, kind=STREAMLINE, names=names))
    return [*anterograde, *retrograde, *streamlines]


def imported_injections(root: Path, spaces: Sequence[str]) -> list[Injection]:
    """The Connectivity Atlas's injections whose cells were imported. It gives them all as left."""
    found: dict[str, Injection] = {}
    for space in spaces:
        if not (path := root / f"space-{space}_injections.tsv").is_file():
            continue
        table = read_table(path, ("case", "tracer", "mbca_area", *"xyz"))
        for row, centre in enumerate(table.points()):
            case, tracer, area = (as_written(table.columns[name][row]) for name in ("case", "tracer", "mbca_area"))
            names = _with_stain(Names(root, {"sub": case, "sample": "brain"}), tracer)
            label = f"mbca-{case}-{tracer_label(tracer)}"
            one = found.get(label) or Injection(label, RETROGRADE, names, "L", {}, tracer, area, imported=True)
            if one.table(space, "").is_file():
                found[label] = replace(one, centres={**one.centres, space: centre})
    return list(found.values())
