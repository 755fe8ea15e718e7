"""Check a run's options, start its level, and tell the user how it went."""

from __future__ import annotations

import argparse
import math
import shutil
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from rich.console import Console

from bmcr_app.cli.common import warn
from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import BmcrError, BusyError
from bmcr_app.core.resources import available_cores
from bmcr_app.io.dataset import check_dataset, select_subjects
from bmcr_app.io.files import remove
from bmcr_app.io.names import report_path
from bmcr_app.spaces.templates import RESERVED, Library
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.derivatives import claimed, describe_dataset
from bmcr_app.workflows.execution import Plugin, choose_plugin, execute
from bmcr_app.workflows.graph import Failure, Graph, forget_failures
from bmcr_app.workflows.jobs import Run, TracerJob
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.planning import SubjectPlan, check_folders, plan_subject
from bmcr_app.workflows.records import code_version, fingerprint
from bmcr_app.workflows.spaces import remember_spaces
from bmcr_app.workflows.steps import reporting

_WARNINGS_SHOWN = 12
_BYTES_A_PIXEL = 1.3  # compressed, with the pyramid


def _options(arguments: argparse.Namespace) -> Run:
    config, output_dir = load_config(arguments.config), arguments.output_dir.resolve()
    if arguments.engine:
        config = replace(config, registration=replace(config.registration, engine=arguments.engine))
    if arguments.hemisphere:
        config = replace(config, histology=replace(config.histology, hemisphere=arguments.hemisphere))
    return Run(
        bids_dir=arguments.bids_dir.resolve(),
        output_dir=output_dir,
        work_dir=arguments.work_dir.resolve() if arguments.work_dir else output_dir / ".work",
        config=config,
        code=code_version(),
        nprocs=arguments.nprocs or available_cores(),
        mem_gb=arguments.mem_gb or (arguments.mem_mb and arguments.mem_mb / 1024),
        device=resolve_device(arguments.device),
        seed=arguments.random_seed,
    )


def _disk_gb(plans: Sequence[SubjectPlan]) -> float:
    """The stitched stores, and half as much again for each copy in an output space."""
    copies = 0.5 * plans[0].run.config.full_resolution.enabled
    return 1e-9 * sum(
        math.prod(job.nominal.shape) * len(job.stack.roles) * _BYTES_A_PIXEL * (1 + copies * len(job.output_spaces))
        for plan in plans
        for job in plan.jobs
        if isinstance(job, TracerJob) and not job.path("store").exists()
    )


def _show_plan(plans: Sequence[SubjectPlan], graph: Graph, run: Run) -> None:
    for plan in plans:
        print(plan.label)
        for job in plan.jobs:
            print(f"  {branch_of(job).describe(job)}")
        titles = dict.fromkeys(title for subject, title, _ in graph.stages.values() if subject == plan.subject)
        print(f"  Steps: {'; '.join(titles)}")
        for note in (*plan.notes, *(note for job in plan.jobs for note in job.notes)):
            print(f"  Warning: {note}")
    costs = [cost for *_, cost in graph.stages.values()]
    minutes = sum(cost.seconds for cost in costs) / 60 / run.nprocs
    print(
        f"From scratch, roughly {f'{minutes / 60:.1f} h' if minutes > 90 else f'{max(minutes, 1):.0f} min'} on "
        f"{run.nprocs} core(s), {max(cost.mem_gb for cost in costs):.1f} GB of memory a worker and "
        f"{max(_disk_gb(plans), 0.1):.1f} GB of disk. Nothing was written."
    )


def _warn_of_limits(plans: Sequence[SubjectPlan], graph: Graph, run: Run) -> None:
    free = shutil.disk_usage(next(path for path in (run.output_dir, *run.output_dir.parents) if path.exists())).free
    if (needed := _disk_gb(plans)) > free * 1e-9:
        warn(f"The outputs take about {needed:.0f} GB, but {free * 1e-9:.0f} GB are free at {run.output_dir}.")
    if run.mem_gb and (most := max(cost.mem_gb for *_, cost in graph.stages.values())) > run.mem_gb:
        warn(f"The largest step takes about {most:.1f} GB, more than --mem-gb {run.mem_gb:g}. It will run alone.")


def _tell(subject: str, failures: Sequence[Failure]) -> None:
    for failure in failures:
        print(f"Error in sub-{subject}: {failure.message}", file=sys.stderr)


def _tell_outcome(plan: SubjectPlan, failures: Sequence[Failure]) -> None:
    warnings = reporting.warnings_of(plan)
    for text in warnings[:_WARNINGS_SHOWN]:
        warn(f"{plan.label}: {text}")
    if len(warnings) > _WARNINGS_SHOWN:
        warn(f"{plan.label}: {len(warnings) - _WARNINGS_SHOWN} more are in the report.")
    _tell(plan.subject, failures)
    print(f"{plan.label} {'FAILED' if failures else 'is done'}: {report_path(plan.run.output_dir, plan.subject)}")


def _participant(
    run: Run, library: Library, labels: Sequence[str], spaces: Sequence[str] | None, plugin: Plugin, *, dry: bool
) -> int:
    plans, failed = [], dict[str, list[Failure]]()
    graph = Graph(f"participant_{fingerprint(labels)[:8]}", run.work_dir, run.nprocs)
    with ExitStack() as claims:
        for label in labels:
            try:
                plan, preparations = plan_subject(run, library, label, spaces)
                if not dry:
                    claims.enter_context(claimed(run, plan.label))
                    for prepare in preparations:
                        prepare()
            except BmcrError as error:
                failed[label] = [Failure(str(error), error.exit_code)]
                _tell(label, failed[label])
                if not dry and not isinstance(error, BusyError) and report_path(run.output_dir, label).exists():
                    reporting.write_failure(run, label, failed[label])  # the old page would pass for this run's
                continue
            plans.append(plan)
            init_subject_wf(graph, plan)
        if plans:
            _warn_of_limits(plans, graph, run)
        if plans and dry:
            _show_plan(plans, graph, run)
        elif plans:
            describe_dataset(run)
            for plan in plans:
                forget_failures(run.work_dir, plan.subject)
                remember_spaces(run, plan.subject, plan.templates)
            outcomes = execute(graph, run, plugin, Console(stderr=True))
            remove(run.work_dir / graph.workflow.name)
            for plan in plans:
                if failures := outcomes[plan.subject]:
                    failed[plan.subject] = failures
                    reporting.write_failure(run, plan.subject, failures)
                _tell_outcome(plan, failures)
    return next((failures[0].exit_code for failures in failed.values()), 0)


def run_level(level: str, arguments: argparse.Namespace) -> int:
    check_dataset(arguments.bids_dir, validate=not arguments.skip_bids_validation)
    labels = select_subjects(arguments.bids_dir, arguments.participant_label)
    plugin, run = choose_plugin(arguments.plugin, arguments.use_plugin), _options(arguments)
    check_folders(run)
    library, spaces = Library.of(arguments.templates_dir, run.bids_dir, run.output_dir), arguments.output_spaces
    if level == "participant" and arguments.template_name:
        spaces = [arguments.template_name, *(spaces or ())]
    for name in set(spaces or ()) - set(RESERVED):
        library.get(name)
    if level == "participant":
        return _participant(run, library, labels, spaces, plugin, dry=arguments.dry_run)
    from bmcr_app.cli.group import run_group

    return run_group(run, library, labels, spaces, arguments.template_name or "Study", dry=arguments.dry_run)
