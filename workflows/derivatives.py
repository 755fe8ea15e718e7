"""The files at the top of the output folder."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from bmcr_app import __version__
from bmcr_app.io.bids.for_tools import bidsignore, pybids_config
from bmcr_app.io.bids.last_run import remember_group_run, remember_run
from bmcr_app.io.bids.raw import BIDS_VERSION
from bmcr_app.io.files import FORMAT_VERSION, sweep, sweep_beside, write_json, write_text
from bmcr_app.io.locks import SubjectLock, lock_subject
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.config import Config, to_toml
from bmcr_app.workflows.engine import Inputs, Results
from bmcr_app.workflows.engine.step import Status, Step
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import remember_spaces


def _options(run: Run) -> list[str]:
    """The flags without which the next run would redo steps, or put its scratch files elsewhere."""
    options = ["--device", run.backend]
    if run.seed:
        options += ["--random-seed", str(run.seed)]
    if run.work_dir != run.output_dir / ".work":
        options += ["--work-dir", str(run.work_dir)]
    if not (run.bids_dir / "dataset_description.json").is_file():
        options += ["--skip-bids-validation"]
    return options


def _own_config(run: Run) -> str | None:
    return None if run.config == Config() else to_toml(run.config)


def describe_group_run(run: Run, flags: Mapping[str, Sequence[str] | None]) -> None:
    """Note its options, so that the Explorer can give the command that repeats it. `flags` are the group's own."""
    own = [word for flag, values in flags.items() if values for word in (flag, *values)]
    remember_group_run(run.output_dir, [*own, *_options(run)], _own_config(run))


def describe_run(run: Run, spaces: Mapping[str, Sequence[Template]]) -> None:
    """Describe the dataset, and note the config and each subject's output spaces and options."""
    description = {
        "Name": "bmcr-app outputs",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "bmcr-app", "Version": __version__}],
        "DatasetLinks": {"raw": run.bids_dir.as_uri()},
        "FormatVersion": FORMAT_VERSION,
    }
    write_json(run.output_dir / "dataset_description.json", description)
    write_text(run.output_dir / ".bidsignore", bidsignore())
    write_json(run.output_dir / "logs" / "pybids.json", pybids_config())
    write_text(run.output_dir / "logs" / "config.toml", to_toml(run.config))
    for subject, templates in spaces.items():
        remember_spaces(run, subject, templates)
        remember_run(run.bids_dir, run.output_dir, subject, _options(run), _own_config(run))


class DescribeRun(Step):
    """`describe_run` as a node, for a workflow that is run without the command."""

    input_spec = Inputs
    output_spec = Results

    def __init__(self, run: Run, spaces: Mapping[str, Sequence[Template]]) -> None:
        super().__init__()
        self._write = partial(describe_run, run, spaces)

    def status(self) -> Status:
        return Status("it is written at every run")

    def execute(self) -> dict[str, Any]:
        self._write()
        return {}


@contextmanager
def claimed(run: Run, label: str) -> Iterator[SubjectLock]:
    """Keep other processes off a subject, or off the group, and clear away what a killed one left."""
    # Another study, with the same labels, may have been given the same work folder.
    apart = not run.work_dir.is_relative_to(run.output_dir)
    scratch = lock_subject(run.work_dir, label, f"the work folder {run.work_dir}") if apart else nullcontext()
    with lock_subject(run.output_dir / "logs", label, run.output_dir) as own, scratch:
        sweep(run.output_dir / label)
        sweep_beside(run.output_dir / f"{label}.html")
        if label == "group":
            sweep(run.output_dir / "templateflow")
        yield own
