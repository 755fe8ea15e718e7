"""What a step is told: the run's options, the acquisition that it works on, and where its files lie."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.engine import stored
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.tracer.raw import StitchingPlan

__all__ = ["MAPS", "Job", "MriJob", "Run", "Space", "TracerJob"]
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
class Job(Acquisition):
    """An acquisition whose steps are plain functions, which find their records and transforms through it."""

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
    stitching: StitchingPlan = field(default_factory=lambda: StitchingPlan({}))

    own: ClassVar[str] = "2PE"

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
        return stored.decode(self.record("canvas").results["canvas"], Grid, self.records)
