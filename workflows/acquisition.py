"""What planning finds out about one set of a subject's images, and from which its workflow is wired."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names, join_entities
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import Flow
from bmcr_app.workflows.run import Run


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
class Acquisition:
    """One acquisition of one subject. `notes` are warnings that planning has found. No step is given the whole."""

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
    def records(self) -> Path:
        return self.run.records_of(self.subject) / self.label

    @property
    def all_annotations(self) -> list[Annotations]:
        """With those of its channels."""
        return [self.annotations]

    @property
    def output_spaces(self) -> list[Space]:
        return [space for space in self.spaces if not space.tables_only]

    @property
    def anchors(self) -> list[Template]:
        return list({space.anchor.name: space.anchor for space in self.spaces}.values())

    def flow(self, kind: str) -> Flow:
        """An empty workflow, named as in `anat_wf` or `tracer_sample_brain_wf`."""
        entities = join_entities({**self.names.entities, "sub": None})
        return Flow("_".join(filter(None, (kind, entities, "wf"))), self.run, self.records, self.names.channel)
