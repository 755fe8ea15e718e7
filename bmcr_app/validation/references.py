"""A folder of references, which are named like the outputs that they judge."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.bids.processed import MODALITIES, ProcessedBrain, acquisition_of, find_acquisitions
from bmcr_app.io.files import list_folder
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY, TransformPair

MOST_FILES = 20_000
_FOLDERS = {"anat": ("T2w",), "dwi": ("dwi",)}
_FAR_MM = 500


class Score(NamedTuple):
    """`item` is the landmark, region or rater that is meant, if any."""

    check: str
    brain: str
    space: str
    item: str
    measure: str
    value: float


class NothingToScoreError(DataError):
    """The run has no result for a reference. The other references are still scored."""


@dataclass(frozen=True)
class ReferenceFile:
    path: Path

    @property
    def entities(self) -> Mapping[str, str]:
        return parse_name(self.path.name)[0]

    @property
    def suffix(self) -> str:
        return parse_name(self.path.name)[1].casefold()

    @property
    def extension(self) -> str:
        return parse_name(self.path.name)[2]

    @property
    def rater(self) -> str:
        return self.entities.get("rater", "")

    def check_units(self, points: Array) -> Array:
        if len(points) and (farthest := abs(points).max()) > _FAR_MM:
            raise DataError(f"{self.path} has a coordinate of {farthest:g}. Give RAS millimetres, not µm or pixels.")
        return points


def find_references(folder: Path) -> list[ReferenceFile]:
    def below(top: Path, depth: int) -> Iterator[Path]:
        for path in list_folder(top):
            yield from below(path, depth - 1) if path.is_dir() and depth else [path]

    found = []
    for path in [folder] if folder.is_file() else below(folder, 3):
        found.append(ReferenceFile(path))
        if len(found) > MOST_FILES:
            raise UsageError(f"{folder} holds more than {MOST_FILES:,} files. Give the folder of the references alone.")
    return found


@dataclass
class ScoredRun:
    """The run that is scored. `space` is the template to use where a reference names none."""

    root: Path
    library: TemplateLibrary
    space: str | None
    radius_mm: float
    notes: list[str] = field(default_factory=list)

    def brain(self, reference: ReferenceFile, modalities: Sequence[str] = ()) -> ProcessedBrain:
        """The name's space, or else its folder, tells which of a subject's acquisitions is meant."""
        named = acquisition_of(self.root, reference.path)
        given, stain = named.brain.entities, named.channel
        space = reference.entities.get("space")
        own = (
            [str(space)] if space in MODALITIES else modalities or _FOLDERS.get(reference.path.parent.name, MODALITIES)
        )
        brains = find_acquisitions(self.root, given.get("sub", ""))
        for modality in own:
            fitting = [
                brain
                for brain in brains
                if brain.modality == modality and all(brain.names.entities.get(k, v) == v for k, v in given.items())
            ]
            if len(fitting) > 1:
                raise DataError(f"{reference.path} fits {fitting[0].names.label} and more. Name it after one of them.")
            if fitting:
                return replace(fitting[0], names=fitting[0].names.of_channel(stain))
        raise NothingToScoreError("the run has no such brain")

    def template(self, reference: ReferenceFile, brain: ProcessedBrain) -> Template:
        """The one that the reference names, or else the one asked for, or else the brain's only one."""
        named = [reference.entities.get("to"), reference.entities.get("space"), self.space]
        reached = brain.spaces
        if (name := next((name for name in named if name and name not in MODALITIES), None)) is None:
            if len(reached) > 1:
                raise UsageError(f"{brain.label} is in {' and '.join(reached)}. Choose one with --space.")
            name = reached[0] if reached else "a template"
        if name not in reached:
            raise NothingToScoreError(f"{brain.label} is not registered to {name}")
        template = self.library.get(name)
        if brain.is_outdated(name, template.grid, template.image_digests):
            raise NothingToScoreError(f"{brain.label} was registered to an earlier form of {name}")
        return template

    def to_template(self, reference: ReferenceFile, brain: ProcessedBrain) -> TransformPair:
        """From the reference's space to that of its `template`."""
        name = self.template(reference, brain).name
        return IDENTITY if reference.entities.get("space") == name else follow([brain.xfms(name)])

    def to_brain(self, reference: ReferenceFile, brain: ProcessedBrain) -> TransformPair:
        """From the reference's space to the brain's own."""
        if reference.entities.get("space", brain.modality) == brain.modality:
            return IDENTITY
        return follow([brain.xfms(self.template(reference, brain).name)]).inverse()

    def existing(self, path: Path) -> Path:
        if not path.exists():
            raise NothingToScoreError(f"the run wrote no {path.name}")
        return path
