"""The participant workflow: for each subject, every branch for which it has data, and then its report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.corrections import add_corrections
from bmcr_app.workflows.credit import credit_for
from bmcr_app.workflows.derivatives import DescribeRun
from bmcr_app.workflows.engine import Flow, Workflow, call
from bmcr_app.workflows.leftovers import find_leftovers
from bmcr_app.workflows.planning import SubjectPlan, in_work_dir, open_run, plan_subject, select_participants
from bmcr_app.workflows.reporting import Chapter, WriteReport


def _ending(plan: SubjectPlan, acquisition: Acquisition) -> str:
    """Says which acquisition is meant, if the subject has several of its kind."""
    alike = [other.names.brain.label for other in plan.acquisitions if type(other) is type(acquisition)]
    if acquisition.names.is_channel and len(set(alike)) == 1:
        return f" ({acquisition.names.channel})"
    return f" ({acquisition.label})" if len(alike) > 1 else ""


def _all_warnings(notes: Sequence[str], found: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys([*notes, *(text for texts in found for text in texts)]))


def _ended(ending: str, of_steps: Sequence[str], of_planning: Sequence[str]) -> list[str]:
    return [text + ending for text in (*of_steps, *of_planning)]


def _chapter(plan: SubjectPlan, acquisition: Acquisition, outputs: Any) -> Chapter:
    names, ending = acquisition.names, _ending(plan, acquisition)
    return Chapter(
        reportlet=outputs.reportlet,
        channel_reportlets=getattr(outputs, "channel_reportlets", []),
        warnings=call(_ended, ending, outputs.warnings, acquisition.notes),
        brain=names.brain_name,
        channel=names.channel,
        ending=ending,
    )


def _leftovers(output_dir: Path, records: Path, in_use: Sequence[Path], _once_all_is_done: Any) -> list[str]:
    return find_leftovers(output_dir, records, in_use)


def init_subject_wf(plan: SubjectPlan) -> Workflow:
    """A workflow for each acquisition of a subject, and the report. The `outputnode` has `report` and `warnings`."""
    run, records = plan.run, plan.run.records_of(plan.subject)
    flow, outputs = Flow(f"{plan.label}_wf", run, records), dict[str, Any]()
    for acquisition in plan.acquisitions:
        outputs[acquisition.label] = flow.nest(branch_of(acquisition).wire(acquisition, outputs))
    flow.drop(*plan.obsolete)

    shown = sorted(plan.acquisitions, key=lambda acquisition: branch_of(acquisition).prominence)
    chapters = [_chapter(plan, one, outputs[one.label]) for one in shown]
    review = add_corrections(flow, run, plan.subject, plan.acquisitions)
    warned = [*([review] if review else []), *chapters]
    warnings = flow.gather("all_warnings", call(_all_warnings, plan.notes, [one.warnings for one in warned]))
    templates = [space.template for one in shown for space in one.spaces]
    report = flow.add(
        WriteReport,
        "report",
        subject=plan.subject,
        chapters=chapters,
        review=review and review.reportlet,
        credit=credit_for(run.output_dir, [plan.subject], templates, flow.warnings()),
        warnings=warnings,
        leftovers=call(_leftovers, run.output_dir, records, flow.records(), flow.warnings()),
    )
    return flow.finish(report=report.report, warnings=report.warnings)


def init_participant_wf(
    bids: str | PathLike[str],
    out: str | PathLike[str],
    *,
    participant_label: Sequence[str] | None = None,
    output_spaces: Sequence[str] | None = None,
    templates_dir: str | PathLike[str] | None = None,
    config: Config | str | PathLike[str] | None = None,
    work_dir: str | PathLike[str] | None = None,
    nprocs: int = 1,
    device: str = "auto",
    random_seed: int = 0,
) -> Workflow:
    """The participant level as a nipype workflow, which gives the results of ``bmcr-app BIDS OUT participant``.

    The inputs are checked here, so a mistake is raised before anything runs. Unlike the command, the workflow does not
    lock its subjects against other runs.

    Parameters
    ----------
    bids
        The raw dataset, which is only read.
    out
        The folder for the results.
    participant_label, output_spaces, templates_dir, config, work_dir, device, random_seed
        As the command's flags of those names.
    nprocs
        The most threads that one step may take. The plugin must be given at least as many processors.

    Returns
    -------
    nipype.Workflow
        It holds a workflow for each subject, such as ``sub_01_wf``, and in that one for each acquisition, such as
        ``anat_wf``. Each has an ``outputnode``. Its own gives the ``reports``.

    Examples
    --------
    >>> init_participant_wf("bids", "out").run("MultiProc")  # doctest: +SKIP
    """
    run, library = open_run(bids, out, templates_dir, config, work_dir, nprocs, device, random_seed)
    flow, reports, spaces = Flow("participant_wf", run, run.output_dir / "logs"), [], {}
    for label in select_participants(run.bids_dir, run.output_dir, participant_label):
        plan = plan_subject(run, library, label, output_spaces)
        reports.append(flow.nest(init_subject_wf(plan)).report)
        spaces[label] = plan.templates
    flow.add_step(DescribeRun(run, spaces), "describe_run")
    return in_work_dir(flow.finish(reports=reports), run)
