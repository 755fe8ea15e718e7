"""The nipype interface whose results outlive stops, copies and upgrades."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, is_dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from nipype.interfaces.base import traits, traits_extension

from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.resources import limit_threads
from bmcr_app.io.files import sidecar_of
from bmcr_app.workflows.engine import gpus, stored
from bmcr_app.workflows.engine.cluster import check_source, source_digest
from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.fingerprints import Fingerprint, paths_in
from bmcr_app.workflows.engine.records import ON_GPU, Record
from bmcr_app.workflows.engine.released import ReleasedRecord
from bmcr_app.workflows.engine.specs import Directory, File, Inputs, Results, inner_traits
from bmcr_app.workflows.engine.step import Status, Step
from bmcr_app.workflows.engine.workspace import Workspace


@dataclass(frozen=True)
class Archived:
    """Given in the place of a raw input that has been moved away. What was made from it is kept as it is.

    If other inputs change, it is kept with a warning; unless they are declared with `binding=True`, which is an error.
    """


@dataclass(frozen=True)
class _Unit:
    """What one record stands for: the step, or one of its sections."""

    record: Record
    inputs: SimpleNamespace
    fingerprints: dict[str, Fingerprint]

    @property
    def archived(self) -> list[str]:
        return [name for name, value in vars(self.inputs).items() if isinstance(value, Archived)]


@cache
def _declared(spec: type) -> dict[str, Any]:
    return dict(spec().items())


class ResumableInterface(Step):
    """A step that reads its inputs, calls a method and writes its outputs, unless its record shows that it has.

    A subclass declares `input_spec`, `output_spec`, `title` and `version`, and implements `make`. The fingerprint is
    that of the declared inputs and the version, so `make` must read nothing else.

    Parameters
    ----------
    workspace
        The run's folders and device.
    record
        The JSON file that holds the fingerprint and the results.
    cost
        For the scheduler and the estimates.
    **inputs
        Values of `input_spec`. None leaves one unset.
    """

    input_spec: Any = Inputs
    output_spec: Any = Results
    version = 1
    """Raised by hand when the step's results change."""
    adopting_version = 1
    """The version for which `from_release` vouches. A step that is raised beyond it redoes the work of 0.1.0."""
    reads_sidecars = False
    """Whether the sidecars of the input files count as inputs too."""
    amendable: tuple[str, ...] = ()
    """If no other inputs than these have changed, and the outputs are intact, `amend` is called in place of `make`."""

    def __init_subclass__(cls) -> None:
        for spec in (cls.input_spec, cls.output_spec):
            kinds = (kind for trait in spec.class_traits().values() for kind in inner_traits(trait))
            if any(isinstance(k, traits_extension.BasePath) and not isinstance(k, File | Directory) for k in kinds):
                raise TypeError(f"{cls.__name__} must use the engine's File and Directory, or a change goes unseen.")

    def __init__(self, workspace: Workspace, record: Path, cost: Cost = Cost(), /, **inputs: Any) -> None:
        if unknown := inputs.keys() - _declared(self.input_spec).keys():
            raise TypeError(f"{type(self).__name__} has no input {min(unknown)}.")
        super().__init__(**{name: value for name, value in inputs.items() if value is not None})
        self.workspace, self.record_path, self.cost = workspace.workspace, record, cost
        self.inputs.use_gpu = cost.gpu and workspace.backend == "cuda" and not self.submits_jobs
        if self.inputs.use_gpu:
            self.cost = gpus.cost_on_gpu(cost, workspace, by_section=isinstance(self, SectionInterface))
        self._source = source_digest() if workspace.cluster else None

    def make(self, inputs: Any, record: Record) -> Mapping[str, Any]:
        """Write the outputs through `record`, and return the values of `output_spec`."""
        raise NotImplementedError

    def amend(self, inputs: Any, record: Record) -> Mapping[str, Any]:
        """As `make`, but from the last results. It must give what `make` would."""
        return self.make(inputs, record)

    def from_release(self, inputs: Any, old: ReleasedRecord) -> Mapping[str, Any] | None:
        """The results in a record of 0.1.0, if it was made from these inputs."""
        return None

    @property
    def device(self) -> str:
        """Where to compute. On a cluster, only a job that has asked for a GPU has one."""
        if not self.inputs.use_gpu:
            return "cpu"
        return resolve_device("cuda") if self.workspace.cluster else gpus.own_device() or self.workspace.device

    def about(self, text: str, sources: Sequence[Path], reference: Path | None = None, **more: Any) -> dict[str, Any]:
        """The keys of a sidecar. Settings are given by their table, as in `Parameters={"tracer": settings}`."""
        keys = {"Description": text, "Sources": [self.workspace.uri(path) for path in sources], **more}
        if reference is not None:
            keys["SpatialReference"] = self.workspace.uri(reference)
        if "Parameters" in keys:
            tables: dict[str, Any] = keys["Parameters"]
            keys["Parameters"] = {name: asdict(one) if is_dataclass(one) else one for name, one in tables.items()}  # type: ignore[arg-type]
        return keys

    def status(self) -> Status:
        self._check_mandatory_inputs()
        return self._combine({key: self._status_of(unit) for key, unit in self._units()})

    def execute(self) -> dict[str, Any]:
        self._check_mandatory_inputs()
        if self._source:
            check_source(self._source)
        worker = copy.copy(self)  # so that what `make` caches, such as a network, does not stay with the graph
        return self._combine(worker._bring_all_up_to_date(self._units())).results

    def _bring_all_up_to_date(self, units: Iterator[tuple[int, _Unit]]) -> dict[int, Status]:
        limit_threads(self.cost.threads)
        return {key: self._bring_up_to_date(unit) for key, unit in units}

    def _fingerprints(self, values: Mapping[str, Any]) -> dict[str, Fingerprint]:
        """An input that is not set has none, so a step can gain an optional input without being redone."""
        declared = _declared(self.input_spec)
        counted = {name: value for name, value in values.items() if value is not None and not declared[name].nohash}
        for name, value in list(counted.items()) if self.reads_sidecars else ():
            if files := paths_in(value):
                counted[f"sidecars of {name}"] = [sidecar_of(path) for path in files]
        return {name: Fingerprint(value) for name, value in counted.items()}

    def _units(self) -> Iterator[tuple[int, _Unit]]:
        inputs = self.given()
        yield 0, _Unit(Record(self.record_path), inputs, self._fingerprints(vars(inputs)) | self._backend())

    def _backend(self) -> dict[str, Fingerprint]:
        """A network's results differ a little on a GPU, so that counts as an input of a step that takes a `model`."""
        return {ON_GPU: Fingerprint(True)} if self.inputs.use_gpu and "model" in _declared(self.input_spec) else {}

    def _combine(self, statuses: Mapping[int, Status]) -> Status:
        return statuses[0]

    def _decode(self, results: Mapping[str, Any], record: Record) -> dict[str, Any]:
        declared, decoded = _declared(self.output_spec), {"warnings": list[str]()}
        for name, value in results.items():
            if name not in declared:
                raise TypeError(f"{type(self).__name__} has no output {name}.")
            hints = [getattr(kind, "hint", getattr(kind, "klass", None)) for kind in inner_traits(declared[name])]
            decoded[name] = stored.decode(value, hints, record.path.parent)
        return decoded

    def _encode(self, results: Mapping[str, Any], record: Record) -> dict[str, Any]:
        return {name: stored.encode(value, record.path.parent) for name, value in results.items() if value is not None}

    def _status_of(self, unit: _Unit) -> Status:
        record, fingerprints = unit.record, unit.fingerprints
        if old := record.released:
            may_adopt = self.version == self.adopting_version or unit.archived
            adopted = self.from_release(unit.inputs, old) if may_adopt else None
            if adopted is None or not old.is_intact():
                return Status(record.why_outdated(self.version, fingerprints))
            results = self._encode(adopted, record)
            record.keep(*old.gained)
        elif unit.archived:
            return self._status_without_raw_data(unit)
        elif reason := record.why_outdated(self.version, fingerprints):
            return Status(reason)
        else:
            results = record.results
        try:
            status = Status(results=self._decode(results, record))
        except TypeError:
            return Status("its results are stored in an older form")
        if (old or record.has_old_times) and not unit.archived:
            status.renewals.append(partial(record.renew, self.version, fingerprints, results))
        return status

    def _status_without_raw_data(self, unit: _Unit) -> Status:
        binding = {name: unit.fingerprints[name] for name in self.inputs.traits(binding=True)}
        if reason := unit.record.why_damaged() or unit.record.why_changed(binding):
            return Status(reason)
        status = Status(results=self._decode(unit.record.results, unit.record))
        if reason := unit.record.why_outdated(self.version, unit.fingerprints, but=unit.archived):
            text = f"'{self.title}' is outdated, because {reason}, but the raw data is archived, so the result is kept."
            status.results["warnings"].append(f"{text} Bring the raw data back to redo it.")
        return status

    def _bring_up_to_date(self, unit: _Unit) -> Status:
        status = self._status_of(unit)
        if status.reason is None:
            for renew in status.renewals:
                renew()
            return status
        if unit.archived:
            raise MissingInputError(
                f"'{self.title}' must be done again for {self._subject_of(unit)}, because {status.reason}, but the raw "
                "data is no longer in the dataset. Bring it back, or restore the output from a backup."
            )
        for fingerprint in unit.fingerprints.values():
            _ = fingerprint.content  # now, or a file that changes while the step runs would pass for what it read
        amends = self.amendable and not unit.record.why_outdated(self.version, unit.fingerprints, but=self.amendable)
        encoded = self._encode((self.amend if amends else self.make)(unit.inputs, unit.record), unit.record)
        results = self._decode(encoded, unit.record)  # as a later run will find them
        self._check_results(results)
        unit.record.save(self.version, unit.fingerprints, encoded)
        return Status(results=results)

    def _subject_of(self, unit: _Unit) -> str:
        return self.record_path.parent.name

    def _check_results(self, results: Mapping[str, Any]) -> None:
        self.output_spec().trait_set(**results)


class SectionInputs(Inputs):
    sections = traits.List(traits.Int, nohash=True, desc="the numbers of the sections in this batch")


class SectionInterface(ResumableInterface):
    """A costly step that is done for a batch of sections, and keeps a record for each.

    `make` is called for one section, whose number is `inputs.section`. It sees that section's entry of each
    `PerSection` input, and returns that section's entry of each output, all of which are `PerSection`. What the
    sections share and is slow to load belongs in a `cached_property`, which can read `self.shared`. On a
    GPU, several threads call `make` at once, so that the cores read and write while it computes.
    """

    input_spec: Any = SectionInputs

    def skips(self, inputs: Any) -> bool:
        """Whether there is nothing to do for a section, which then has no record and no results."""
        return False

    @cached_property
    def shared(self) -> Any:
        """The inputs that are the same for every section."""
        declared = _declared(self.input_spec)
        return SimpleNamespace(**{name: v for name, v in vars(self.given()).items() if not declared[name].per_section})

    def _units(self) -> Iterator[tuple[int, _Unit]]:
        shared = vars(self.given())
        tables = {
            name: shared.pop(name) or {} for name, trait in _declared(self.input_spec).items() if trait.per_section
        }
        fingerprints = self._fingerprints(shared) | self._backend()
        for number in shared["sections"]:
            own = {name: table.get(number) for name, table in tables.items()}
            inputs = SimpleNamespace(**shared, **own, section=number)
            if not self.skips(inputs):
                record = Record(self.record_path.with_suffix("") / f"{number:05}.json")
                yield number, _Unit(record, inputs, fingerprints | self._fingerprints(own))

    def _bring_all_up_to_date(self, units: Iterator[tuple[int, _Unit]]) -> dict[int, Status]:
        if not self.inputs.use_gpu:
            return super()._bring_all_up_to_date(units)
        limit_threads(1)
        threads = ThreadPoolExecutor(self.cost.threads)
        try:
            begun = {number: threads.submit(self._bring_up_to_date, unit) for number, unit in units}
            return {number: status.result() for number, status in begun.items()}
        finally:
            threads.shutdown(cancel_futures=True)

    def _combine(self, statuses: Mapping[int, Status]) -> Status:
        whole = Status(renewals=[renew for status in statuses.values() for renew in status.renewals])
        if reasons := Counter(status.reason for status in statuses.values() if status.reason):
            whole.reason, whole.share = reasons.most_common(1)[0][0], reasons.total() / len(self.inputs.sections)
            whole.sections = [number for number, status in statuses.items() if status.reason]
            return whole
        for name in _declared(self.output_spec).keys() - {"warnings"}:
            whole.results[name] = {n: status.results[name] for n, status in statuses.items() if name in status.results}
        whole.results["warnings"] = list(dict.fromkeys(t for one in statuses.values() for t in one.results["warnings"]))
        return whole

    def _subject_of(self, unit: _Unit) -> str:
        return f"section {unit.inputs.section}"

    def _check_results(self, results: Mapping[str, Any]) -> None:
        self.output_spec().trait_set(**{name: v if name == "warnings" else {0: v} for name, v in results.items()})
