"""Which of a subject's files a call means. Where several fit, none is guessed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bmcr_app.api.public.corrections import doubts_from_annotations
from bmcr_app.api.public.manners import WARNING
from bmcr_app.api.public.result_files import IMAGE, TABLE, Candidates, ResultFile, distinct, entity_of, subject_files
from bmcr_app.api.public.run_state import RunState
from bmcr_app.core.errors import NoMatchError, UsageError
from bmcr_app.io.bids.names import RESERVED
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.tabular import as_written, read_frame

WITH_TRACER_COLUMN = (
    Output.RETROGRADE_CELLS,
    Output.UNPLACED_CELLS,
    Output.RETROGRADE_INJECTIONS,
    Output.RETROGRADE_REGIONS,
)
_OF_A_CHANNEL = (Output.TRACER_DENSITY, Output.TRACER_REGIONS, Output.LABELLED_CELLS)
_OF_THE_BRAIN = (
    *(Output.STITCHED_SECTIONS, Output.TILE_POSITIONS, Output.BACKGROUND_CHANNEL, Output.COVERAGE, Output.BLEED),
    *(Output.OWN_ATLAS, Output.OWN_ATLAS_LABELS, Output.REGION_VOLUMES, None),
)
"""What all tracers of a brain share, unless the file names one. None stands for the transforms."""

_RETROGRADE = ("retrograde", "supragranular", "infragranular", "examined")


def _tracers_in(file: ResultFile) -> set[str]:
    table = read_frame(file.path, dtype=str, usecols=lambda name: name == "tracer")
    return set(map(as_written, table["tracer"].dropna().unique())) if "tracer" in table else set()


@dataclass(frozen=True)
class SubjectFiles:
    """`scope` holds the session and the sample, if they were chosen. The folder is listed anew for each call."""

    root: Path
    label: str
    scope: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    @property
    def state(self) -> RunState:
        return RunState(self.root / self.name)

    def all(self) -> Candidates:
        """MRI belongs to no sample, so a file that does not bear an entity of the scope stays."""
        files = subject_files(self.root, self.label)
        fitting = (one for one in files if all(one.entities.get(key, own) == own for key, own in self.scope.items()))
        return Candidates(list(fitting), self.name)

    def transforms(self) -> Candidates:
        return Candidates([one for one in self.all().files if one.output is None], self.name, "transform")

    def within(self, **chosen: object) -> SubjectFiles:
        """By `session` and `sample`."""
        files, scope = self.all(), dict(self.scope)
        for keyword, wanted in chosen.items():
            if wanted:
                files = replace(files, what="result").where(keyword, wanted)
                (scope[entity_of(keyword)],) = files.values(entity_of(keyword))
        return replace(self, scope=scope)

    def _retrograde_tracers(self, sample: str | None = None) -> set[str]:
        tables = (one for one in self.all().files if one.output is Output.RETROGRADE_CELLS)
        own = [one for one in tables if sample in (None, one.entities.get("sample"))]
        return set().union(*map(_tracers_in, [one for one in own if one.space in RESERVED] or own))

    def tracers(self) -> list[str]:
        named = (one.entities.get("stain") for one in self.all().files if one.output in _OF_A_CHANNEL)
        return distinct([*named, *self._retrograde_tracers()])

    def _shows(self, file: ResultFile, tracer: str) -> bool:
        """Whether a file whose name tells no tracer is about this one."""
        if file.output in WITH_TRACER_COLUMN:
            return tracer in _tracers_in(file) | self._retrograde_tracers(file.entities.get("sample"))
        if file.entities.get("desc", "").startswith(_RETROGRADE):
            return self._retrograde_tracers(file.entities.get("sample")) == {tracer}
        return file.output in _OF_THE_BRAIN and tracer in self.tracers()

    def of_tracer(self, files: Candidates, tracer: str | None) -> Candidates:
        """An empty name asks for the tracer that has none."""
        if tracer is None:  # the brain's own coverage goes before that of each tracer
            return files.preferring(lambda one: one.output is Output.COVERAGE and "stain" not in one.entities)
        tracer = str(tracer).removeprefix("stain-")
        named = [one for one in files.files if one.entities.get("stain", "") == tracer_label(tracer)]
        shared = (one for one in files.files if "stain" not in one.entities and self._shows(one, tracer))
        if not (fitting := named or list(shared)):
            unnamed = [one for one in files.files if "stain" not in one.entities]
            served = [name for name in self.tracers() if any(self._shows(one, name) for one in unnamed)]
            raise files.refusal("tracer", tracer, distinct([*files.values("stain"), *served]))
        return files.keeping(fitting)

    def _in_usual_space(self, files: Candidates) -> Candidates:
        if own := files.in_own_space():
            return own
        if any(one.form == IMAGE and one.space and one.output is not Output.FLATMAP for one in files.files):
            choices = ", ".join(files.values("space"))
            raise UsageError(f"{self.name} has no {files.what} in its own space. Give `space`, one of: {choices}.")
        asked_for = self.state.output_spaces  # the others are only linked to these
        return files.preferring(lambda one: one.space in asked_for)

    def narrowed(self, files: Candidates, space: object, entities: Mapping[str, object]) -> Candidates:
        files = files.where("space", space)
        for keyword, wanted in entities.items():
            files = files.where(keyword, wanted)
        return self._in_usual_space(files) if space is None else files

    def chosen(self, files: Candidates) -> ResultFile:
        """The only one, with a warning if it may be outdated or misplaced."""
        file = files.only()
        WARNING.warn_all([*self.state.doubts_about(file.path), *self._doubts_about_registration(file)])
        WARNING.warn_all(doubts_from_annotations(self.root, self.label, knows_applied=self.state.lists_corrections))
        return file

    def _doubts_about_registration(self, file: ResultFile) -> list[str]:
        ends = {file.space, file.entities.get("from"), file.entities.get("to")} - {None, *RESERVED}
        if not ends:
            return []
        fits = [one for one in self.transforms().files if one.entities.get("to") not in RESERVED]
        own = [one for one in fits if all(one.entities.get(key) == file.entities.get(key) for key in ("ses", "sample"))]
        return [
            f"{self.name}, from {one.entities.get('from')} to {one.entities.get('to')}: {text}"
            for one in [one for one in own if one.entities.get("to") in ends] or own
            for text in sidecar_keys(one.path).get("Quality", {}).get("Warnings", ())
        ]

    def find(
        self, kind: str, form: str | None, space: object, tracer: str | None, entities: Mapping[str, object]
    ) -> ResultFile:
        return self.chosen(self.narrowed(self.of_tracer(self.all().of_kind(kind, form), tracer), space, entities))

    def tables_among(self, kinds: Mapping[str, Output], what: str, kind: str | None, tracer: str | None) -> Candidates:
        """The tables of all `kinds`, or of the named one, that are about a tracer."""
        tables = [one for one in self.all().files if one.form == TABLE and one.output in kinds.values()]
        if not tables:
            others = ", ".join(distinct(one.kind for one in self.all().files if one.form == TABLE)) or "none"
            raise NoMatchError(f"{self.name} has no {what}. The tables that it has are: {others}.")
        files = Candidates(tables, self.name, what)
        if kind is not None:
            if not (named := [one for one in tables if one.output is kinds.get(kind) or one.is_called(kind)]):
                raise files.refusal("kind", kind, kinds_of(files, kinds))
            files = files.keeping(named)
        return self.of_tracer(files, tracer)


def kinds_of(files: Candidates, kinds: Mapping[str, Output]) -> Sequence[str]:
    """In the order of `kinds`."""
    return [name for name, output in kinds.items() if any(one.output is output for one in files.files)]
