"""What a step is told: the run's options, the acquisition that it works on, and where its files lie."""

from __future__ import annotations

import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images.store import Pyramid
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.cluster import Cluster
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.records import Record

MAPS = {
    "background": ("2PE.nii.gz", "background"),
    "tracer": ("2PE.nii.gz", "tracer"),
    "injection": ("2PE.nii.gz", "injection"),
    "coverage": ("probseg.nii.gz", "coverage"),
    "density": ("density.nii.gz", "tracer"),
    "intensity": ("intensity.nii.gz", "tracer"),
    "site": ("mask.nii.gz", "injection"),
    "cells": ("cells.tsv", "injection"),
    "store": ("2PE.ome.zarr", "stitched"),
}
"""Suffix and `desc` of each output that exists in every space."""


@dataclass(frozen=True)
class Run:
    """The options of one call. Paths are absolute, and `code` is the release series."""

    bids_dir: Path
    output_dir: Path
    work_dir: Path
    config: Config
    code: str
    nprocs: int = 1
    mem_gb: float | None = None
    device: str = "cpu"
    seed: int = 0
    cluster: Cluster | None = None

    def records_of(self, subject: str) -> Path:
        """Records lie with the outputs, so the work folder can be thrown away."""
        return self.output_dir / f"sub-{subject}" / ".records"

    def forget(self, subject: str, label: str) -> None:
        """Remove the outputs of a job whose inputs are gone, so that they cannot pass for results."""
        for path in (self.records_of(subject) / label).glob("*.json"):
            Record(path, self.code).discard()

    def is_simulated(self, subject: str) -> bool:
        """The simulator leaves the truth about each of its subjects in the dataset."""
        return (self.bids_dir / "derivatives" / "truth" / f"sub-{subject}").is_dir()

    def uri(self, path: Path) -> str:
        """A file's name as a BIDS URI, which stays true when folders move."""
        for dataset, root in (("", self.output_dir), ("raw", self.bids_dir)):
            if path.is_relative_to(root):
                return f"bids:{dataset}:{path.relative_to(root).as_posix()}"
        return os.path.join(*path.parts[-2:])  # noqa: PTH118


@dataclass(frozen=True)
class Space:
    """An output space. The subject is registered to `anchor`, and `legs` are the links from there.

    A space that was not asked for, but is linked to one that was, gets region tables only.
    """

    template: Template
    anchor: Template
    legs: Sequence[tuple[Path, Path]] = ()
    tables_only: bool = False

    @property
    def name(self) -> str:
        return self.template.name


@dataclass(frozen=True)
class Job:
    """One acquisition of one subject."""

    run: Run
    names: Names
    annotations: Annotations
    spaces: Sequence[Space]
    notes: Sequence[str]

    own: ClassVar[str]
    """The name of the acquisition's own space."""

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    @property
    def label(self) -> str:
        return f"{self.names.label}_{self.own}"

    @property
    def output_spaces(self) -> list[Space]:
        return [space for space in self.spaces if not space.tables_only]

    @property
    def anchors(self) -> list[Template]:
        return list({space.anchor.name: space.anchor for space in self.spaces}.values())

    def record(self, step: str, section: int | None = None) -> Record:
        name = step if section is None else f"{step}/{section:05}"
        return Record(self.run.records_of(self.subject) / self.label / f"{name}.json", self.run.code)

    def digests(self, *steps: str) -> list[str | None]:
        return [self.record(step).digest for step in steps]

    def transforms(self, space: Space) -> TransformPair:
        """Between this acquisition, as the moving space, and a template."""
        first = (self.names.xfm(self.own, space.anchor.name), self.names.xfm(space.anchor.name, self.own))
        return follow([first, *space.legs])

    def journey(self, space: Space) -> list[Any]:
        """What `transforms` depends on, for a fingerprint."""
        return [*self.digests(f"register-{space.anchor.name}"), space.legs, space.template.grid]

    def about(self, text: str, sources: Sequence[Path], reference: Path | None = None, **more: Any) -> dict[str, Any]:
        """The keys of a sidecar. Settings are given as `Parameters`."""
        keys = {"Description": text, "Sources": [self.run.uri(path) for path in sources], **more}
        if reference is not None:
            keys["SpatialReference"] = self.run.uri(reference)
        if isinstance(tables := keys.get("Parameters"), tuple):
            keys["Parameters"] = {name: asdict(getattr(self.run.config, name)) for name in tables}
        return keys


@dataclass(frozen=True)
class MriJob(Job):
    """The structural scans of one session. The first defines the space, which is called T2w whatever its contrast."""

    scans: Sequence[Scan]

    own: ClassVar[str] = "T2w"

    def image(self, scan: Scan, space: str = "T2w") -> Path:
        names = Names(self.names.root, scan.entities)
        return names.path("anat", f"{scan.contrast}.nii.gz", space=space, desc="preproc")

    @property
    def mask(self) -> Path:
        return self.names.path("anat", "mask.nii.gz", space=self.own, desc="brain")


@dataclass(frozen=True)
class TracerJob(Job):
    """A two-photon series. `slots` gives each section's place in the stack, by its number."""

    source: Path
    stack: SectionStack
    slots: Mapping[int, int]
    tiles: int
    nominal: Grid
    mri: MriJob | None = None

    own: ClassVar[str] = "2PE"

    def _section_file(self, number: int) -> Path:
        return self.run.work_dir / self.label / "sections" / f"{number:05}.pickle"

    def share_sections(self, sections: Sequence[Section]) -> None:
        """Leave each section's tile list in the work folder, so that a worker loads only its own."""
        self._section_file(0).parent.mkdir(parents=True, exist_ok=True)
        for section in sections:
            self._section_file(section.number).write_bytes(pickle.dumps(section))

    def section(self, number: int) -> Section:
        return pickle.loads(self._section_file(number).read_bytes())

    def has(self, role: str) -> bool:
        return role in self.stack.roles

    @property
    def has_site(self) -> bool:
        return self.has("injection") or "injection" in self.annotations.files

    def path(self, what: str, space: str = "2PE") -> Path:
        """One of the `MAPS`."""
        ending, desc = MAPS[what]
        return self.names.micr(ending, space=space, desc=desc)

    def region_table(self, space: str, atlas: str) -> Path:
        return self.names.micr("connectivity.tsv", space=space, atlas=atlas, desc="tracer")

    def canvas(self) -> Grid:
        return Grid.from_json(self.record("canvas").facts["Canvas"])

    def store(self) -> Pyramid:
        return Pyramid(self.path("store"), self.canvas(), self.stack.roles)
