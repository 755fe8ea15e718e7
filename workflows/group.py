"""The group workflow: a population template, the comparison of brains and injections, and their page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike

from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.corrections import has_pending_corrections
from bmcr_app.io.bids.dataset import select_subjects
from bmcr_app.io.bids.processed import files_of, processed_subjects
from bmcr_app.io.bids.reviews import Verdict, read_verdict
from bmcr_app.report.corrections import group_warnings
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.comparison.contrasts.earlier import contrast_label
from bmcr_app.workflows.comparison.contrasts.plan import ContrastPlan, plan_contrasts
from bmcr_app.workflows.comparison.contrasts.workflow import init_contrasts_wf
from bmcr_app.workflows.comparison.plan import ComparisonPlan, plan_comparison
from bmcr_app.workflows.comparison.reviews import ListReviews
from bmcr_app.workflows.comparison.workflow import group_records, init_comparison_wf, stated_settings
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.credit import credit_for
from bmcr_app.workflows.engine import Flow, Record, Workflow, call
from bmcr_app.workflows.group_page import WriteGroupPage
from bmcr_app.workflows.leftovers import known_leftovers, tell_leftovers
from bmcr_app.workflows.planning import in_work_dir, open_run
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.template.plan import TemplatePlan, assembly_record, plan_template
from bmcr_app.workflows.template.workflow import init_template_wf

DEFAULT_TEMPLATE_NAME = "Study"


@dataclass(frozen=True)
class GroupPlan:
    """`notes` are the warnings that are neither the comparison's nor the template's.

    `held_contrasts` are the labels of earlier runs' contrasts that cannot be made again. Their files stay. `verdicts`
    has that of each subject that was asked for, or None. The rejected ones are in none of the plans.
    """

    run: Run
    comparison: ComparisonPlan
    template: TemplatePlan | None
    notes: Sequence[str]
    contrasts: Sequence[ContrastPlan] = ()
    held_contrasts: Sequence[str] = ()
    verdicts: Mapping[str, Verdict | None] = field(default_factory=dict)

    @property
    def all_notes(self) -> list[str]:
        return [*self.notes, *(self.template.notes if self.template else ()), *self.comparison.notes]

    @property
    def redone_since_release(self) -> list[str]:
        """What bmcr-app 0.1.0 made and this run replaces. Its steps were others, so today's cannot tell."""
        lines = []
        if self.template and not self.template.stays:
            name = self.template.template.name
            if Record(assembly_record(self.run.output_dir, name)).released:
                lines.append(
                    f"To redo: {name}, because its images, spaces, settings or files changed since it was built."
                )
        if Record(group_records(self.run) / "comparison.json").released:
            lines.append("To redo: the tables, because their method changed with an upgrade.")
        return lines

    @property
    def restores_template(self) -> bool:
        """Whether subjects have outputs in a template that is missing, and that this run builds again."""
        if self.template is None or self.template.template.exists:
            return False
        pattern = f"*/*_space-{self.template.template.name}_*"
        return any(files_of(self.run.output_dir, label, pattern) for label in self.comparison.subjects)


def _still_holding(rejected: Sequence[str], template: TemplatePlan | None, held: Sequence[str]) -> list[str]:
    """Warnings of what an earlier run made with subjects that are now rejected, and that cannot be made again."""
    warnings = []
    if template and template.kept_because:
        built_from = template.template.description["BuiltFrom"].values()
        averaged = {member.partition("_")[0] for members in built_from for member in members}
        if inside := [name for label in rejected if (name := f"sub-{label}") in averaged]:
            warnings.append(
                f"The template {template.template.name} still holds {listed(inside)} in its average, because "
                f"{template.kept_because}. For one without the rejected, give another --template-name."
            )
    if rejected and held:
        warnings.append(
            f"The files of the earlier contrast {listed(held)} may still hold subjects that are now rejected."
        )
    return warnings


def plan_group(
    run: Run, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None, name: str
) -> GroupPlan:
    """If there is anything to compare, a template that cannot be built is no more than a warning."""
    verdicts = {label: read_verdict(run.bids_dir, run.output_dir, label) for label in labels}
    rejected = [label for label, verdict in verdicts.items() if verdict and not verdict.accepts]
    labels = [label for label in labels if label not in rejected]
    if rejected and not labels:
        raise MissingInputError(
            f"{run.output_dir} has nothing to compare, because every subject was rejected in its review. Accept one "
            "in the Explorer, or process more."
        )
    comparison = plan_comparison(run, library, labels, spaces, rejected)
    if not comparison.subjects:
        failed = comparison.failed
        state = f"The last run of sub-{failed[0]} failed or was stopped" if failed else "It has no subjects"
        raise MissingInputError(f"{run.output_dir} has nothing to compare. {state}. Run the participant level first.")
    contrasts, held, notes = plan_contrasts(run, comparison)
    template = None
    imaged = {brain.subject for brain in comparison.brains if not brain.is_imported}
    maps_only = {brain.subject for brain in comparison.brains} - imaged
    # Failed subjects are partly new and partly old, and imported maps have no anatomy to average.
    finished = [label for label in labels if label not in {*comparison.failed, *maps_only}]
    if run.config.group.template and finished:
        try:
            template = plan_template(run, library, finished, spaces, name)
        except MissingInputError as error:
            notes.append(f"No template was built. {error}")
    for label in comparison.subjects:
        notes += [f"sub-{label}: {text}" for text in tell_leftovers(known_leftovers(run, label))]
    if pending := [
        f"sub-{one}" for one in comparison.subjects if has_pending_corrections(run.bids_dir, run.output_dir, one)
    ]:
        notes.append(
            f"The corrections of {listed(pending)} have changed since the last participant run, so these results lack "
            "those changes. Run the participant level first."
        )
    notes = [*group_warnings(verdicts), *_still_holding(rejected, template, held), *notes]
    return GroupPlan(run, comparison, template, notes, contrasts, held, verdicts)


def _joined(*lists: Sequence[object] | None) -> list[object]:
    return [item for items in lists for item in items or ()]


def init_planned_wf(plan: GroupPlan) -> Workflow:
    """The workflow of `init_group_wf`, once it is planned."""
    run, records = plan.run, group_records(plan.run)
    flow, built, reportlets, notes = Flow("group_wf", run, records), {}, [], []
    template_folder = None
    if plan.template:
        template = flow.nest(init_template_wf(run, plan.template))
        built[plan.template.template.name], template_folder = template.template, template.folder
        reportlets, notes = [template.reportlet], template.notes
    compared, stated = flow.nest(init_comparison_wf(run, plan.comparison, built)), stated_settings(run)
    contrasts = flow.nest(init_contrasts_wf(run, plan.contrasts, built)).reportlets if plan.contrasts else []
    templates = [space.template for space in plan.comparison.spaces]
    templates += plan.template.spaces if plan.template else []
    is_reviewed = any(plan.verdicts.values())
    reviews = [flow.add(ListReviews, "reviews", verdicts=dict(plan.verdicts)).reportlet] if is_reviewed else []
    page = flow.add(
        WriteGroupPage,
        "report",
        reportlets=call(_joined, reviews, contrasts, compared.reportlets, reportlets),
        subjects=plan.comparison.subjects,
        injections=[one for space in plan.comparison.spaces for one in space.injections],
        spaces=[space.name for space in plan.comparison.spaces],
        settings=stated["settings"],
        seed=run.seed,
        credit=credit_for(run.output_dir, plan.comparison.subjects, templates, after=None),
        warnings=call(_joined, plan.notes, notes, plan.comparison.notes, flow.warnings()),
        needs=compared.needs,
    )
    # The tables of a space or a pool that is no longer compared must not pass for this run's.
    obsolete = set(records.glob("*.json")) - set(flow.records())
    flow.drop(*sorted(path for path in obsolete if contrast_label(path) not in plan.held_contrasts))
    return flow.finish(report=page.report, template=template_folder, quality=compared.quality, warnings=page.warnings)


def page_results(run: Run) -> tuple[list[str], list[str]]:
    """The warnings on the page that was last written, and what it says needs more data."""
    results = Record(group_records(run) / "report.json").results
    return results["warnings"], results["needs"]


def init_group_wf(
    bids: str | PathLike[str],
    out: str | PathLike[str],
    *,
    participant_label: Sequence[str] | None = None,
    output_spaces: Sequence[str] | None = None,
    templates_dir: str | PathLike[str] | None = None,
    template_name: str = DEFAULT_TEMPLATE_NAME,
    config: Config | str | PathLike[str] | None = None,
    work_dir: str | PathLike[str] | None = None,
    nprocs: int = 1,
    device: str = "auto",
    random_seed: int = 0,
) -> Workflow:
    """The group level as a nipype workflow, which gives the results of ``bmcr-app BIDS OUT group``.

    It is planned from what `out` holds now, so run the participant level first. Unlike the command, the workflow does
    not lock the subjects against other runs.

    Parameters
    ----------
    bids
        The raw dataset. Only its description, `participants.tsv` and its templates are read.
    out
        The folder with the participant level's results.
    participant_label, output_spaces, templates_dir, template_name, config, work_dir, device, random_seed
        As the command's flags of those names.
    nprocs
        The most cores that one step may take. The plugin must be given at least as many processors.

    Returns
    -------
    nipype.Workflow
        It holds ``template_wf`` and ``comparison_wf``, each with an ``outputnode``. Its own gives the `report`, the
        `template`'s folder, the rows of the `quality` table, and the `warnings`.

    Examples
    --------
    >>> init_group_wf("bids", "out").run("MultiProc")  # doctest: +SKIP
    """
    run, library = open_run(bids, out, templates_dir, config, work_dir, nprocs, device, random_seed)
    labels = select_subjects(run.bids_dir, participant_label, also=processed_subjects(run.output_dir))
    return in_work_dir(init_planned_wf(plan_group(run, library, labels, output_spaces, template_name)), run)
