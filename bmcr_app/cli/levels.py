"""Check a run's options, start its level, and tell the user how it went."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from bmcr_app.cli.common import warn
from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import BmcrError, BusyError
from bmcr_app.core.resources import available_cores
from bmcr_app.io.bids.dataset import check_dataset, select_subjects
from bmcr_app.io.bids.names import RESERVED, report_path
from bmcr_app.io.locks import SubjectLock
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.attempts import Failure
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.derivatives import claimed, describe_dataset
from bmcr_app.workflows.estimates import describe_needs, shortages
from bmcr_app.workflows.execution import execute, still_to_do
from bmcr_app.workflows.graph import Graph
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.leftovers import known_leftovers, tell_leftovers
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.planning import SubjectPlan, check_folders, plan_subject
from bmcr_app.workflows.plugins import Plugin, check_slurm, choose_plugin
from bmcr_app.workflows.records import code_version
from bmcr_app.workflows.spaces import remember_spaces
from bmcr_app.workflows.steps import reporting

_WARNINGS_SHOWN = 12
_CORES_A_JOB = 4


def _options(arguments: argparse.Namespace, plugin: Plugin) -> Run:
    config, output_dir = load_config(arguments.config), arguments.output_dir.resolve()
    if arguments.engine:
        config = replace(config, registration=replace(config.registration, engine=arguments.engine))
    if arguments.hemisphere:
        config = replace(config, histology=replace(config.histology, hemisphere=arguments.hemisphere))
    if arguments.no_template:
        config = replace(config, group=replace(config.group, template=False))
    mem_gb = arguments.mem_gb or (arguments.mem_mb and arguments.mem_mb / 1024)
    # On a cluster the options are those of the jobs. This process may have one core, and no GPU.
    cluster = plugin.cluster and replace(plugin.cluster, gpus=arguments.device == "cuda", max_mem_gb=mem_gb)
    return Run(
        bids_dir=arguments.bids_dir.resolve(),
        output_dir=output_dir,
        work_dir=arguments.work_dir.resolve() if arguments.work_dir else output_dir / ".work",
        config=config,
        code=code_version(),
        nprocs=arguments.nprocs or (min(_CORES_A_JOB, os.cpu_count() or 1) if cluster else available_cores()),
        mem_gb=mem_gb,
        device="cpu" if cluster else resolve_device(arguments.device),
        seed=arguments.random_seed,
        cluster=cluster,
    )


def _show_plan(plans: Sequence[SubjectPlan], graph: Graph, run: Run) -> None:
    for plan in plans:
        print(plan.label)
        for job in plan.jobs:
            print(f"  {branch_of(job).describe(job)}")
        titles = dict.fromkeys(node.title for node in graph.nodes if node.subject == plan.subject)
        print(f"  Steps: {'; '.join(titles)}")
        for note in (*plan.notes, *(note for job in plan.jobs for note in job.notes)):
            print(f"  Warning: {note}")
    print(f"{describe_needs(graph.nodes, run)}\nNothing was written.")
    for text in shortages(graph.nodes, run):
        warn(text)


def _tell(subject: str, failures: Sequence[Failure]) -> None:
    for failure in failures:
        print(f"Error in sub-{subject}: {failure.message}", file=sys.stderr)


def _tell_outcome(plan: SubjectPlan, failures: Sequence[Failure]) -> None:
    warnings = [*tell_leftovers(known_leftovers(plan.run, plan.subject)), *reporting.warnings_of(plan)]
    for text in warnings[:_WARNINGS_SHOWN]:
        warn(f"{plan.label}: {text}")
    if len(warnings) > _WARNINGS_SHOWN:
        warn(f"{plan.label}: {len(warnings) - _WARNINGS_SHOWN} more are in the report.")
    _tell(plan.subject, failures)
    print(f"{plan.label} {'FAILED' if failures else 'is done'}: {report_path(plan.run.output_dir, plan.subject)}")


def _run_plans(
    plans: Sequence[SubjectPlan], graph: Graph, run: Run, plugin: Plugin, claims: Mapping[str, SubjectLock]
) -> dict[str, list[Failure]]:
    describe_dataset(run)
    for plan in plans:
        remember_spaces(run, plan.subject, plan.templates)
    nodes = still_to_do(graph.nodes)
    for text in shortages(nodes, run) if nodes else ():
        warn(text)
    for subject in {node.subject for node in nodes}:
        reporting.write_unfinished(run, subject)
    failed = execute(nodes, run, plugin, claims)
    for plan in plans:
        _tell_outcome(plan, failed.get(plan.subject, []))
    for subject, failures in failed.items():  # last, since a full disk may be what went wrong
        reporting.write_failure(run, subject, failures)
    return failed


def _participant(
    run: Run,
    library: TemplateLibrary,
    labels: Sequence[str],
    spaces: Sequence[str] | None,
    plugin: Plugin,
    *,
    dry: bool,
) -> int:
    plans, claims, failed = [], dict[str, SubjectLock](), dict[str, list[Failure]]()
    graph = Graph(run.nprocs, run.cluster.job_minutes * 60 if run.cluster else None)
    with ExitStack() as held:
        for label in labels:
            try:
                plan, preparations = plan_subject(run, library, label, spaces)
                if not dry:
                    claims[label] = held.enter_context(claimed(run, plan.label))
                    for prepare in preparations:
                        prepare()
            except (BmcrError, OSError) as error:
                failed[label] = [Failure.of(error, "that plans", run.work_dir)]
                _tell(label, failed[label])
                if not dry and not isinstance(error, BusyError) and report_path(run.output_dir, label).exists():
                    reporting.write_failure(run, label, failed[label])  # the old page would pass for this run's
                continue
            plans.append(plan)
            init_subject_wf(graph, plan)
        if plans and dry:
            _show_plan(plans, graph, run)
        elif plans:
            failed |= _run_plans(plans, graph, run, plugin, claims)
    return next((failures[0].exit_code for failures in failed.values()), 0)


def run_level(level: str, arguments: argparse.Namespace) -> int:
    check_dataset(arguments.bids_dir, validate=not arguments.skip_bids_validation)
    labels = select_subjects(arguments.bids_dir, arguments.participant_label)
    plugin = choose_plugin(arguments.plugin, arguments.use_plugin)
    check_folders(run := _options(arguments, plugin))
    if run.cluster and not arguments.dry_run:
        check_slurm()
    library, spaces = TemplateLibrary.of(arguments.templates_dir, run.bids_dir, run.output_dir), arguments.output_spaces
    if level == "participant" and arguments.template_name:
        spaces = [arguments.template_name, *(spaces or ())]
    for name in set(spaces or ()) - set(RESERVED):
        library.get(name)
    if level == "participant":
        return _participant(run, library, labels, spaces, plugin, dry=arguments.dry_run)
    from bmcr_app.cli.group import run_group

    with ExitStack() as held:  # a subject that is being rewritten must not be averaged
        for label in () if arguments.dry_run else labels:
            if (run.output_dir / f"sub-{label}").is_dir():
                held.enter_context(claimed(run, f"sub-{label}"))
        return run_group(run, library, labels, spaces, arguments.template_name or "Study", dry=arguments.dry_run)
