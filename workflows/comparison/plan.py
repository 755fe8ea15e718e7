"""Which brains and injections are compared, and in which spaces. Mistakes show here, before any long work."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.injections import Injection
from bmcr_app.core.wording import listed
from bmcr_app.histology.retrograde.areas import find_area
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.participants import read_covariates
from bmcr_app.io.bids.processed import ProcessedBrain, find_acquisitions
from bmcr_app.io.bids.processed_injections import ProcessedInjection, find_injections, imported_injections
from bmcr_app.io.bids.processed_tracer import section_spacing_mm
from bmcr_app.report.page import warnings_on
from bmcr_app.spaces.routes import reachable
from bmcr_app.spaces.templates import Template, TemplateLibrary, main_atlas
from bmcr_app.statistics.pools import is_named
from bmcr_app.statistics.settings import GroupSettings
from bmcr_app.workflows.comparison.contrasts.earlier import earlier_contrasts
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import choose_templates

MOST_INJECTIONS = 2000
_UNLIKE_SPACING = 1.05


@dataclass(frozen=True)
class SpacePlan:
    """What is compared in one space. One that is only linked to an output space has no more than region tables.

    The `sideless` injections, whose injected side is unknown, take part in contrasts only.
    """

    template: Template
    brains: Sequence[ProcessedBrain]
    processed: Sequence[ProcessedInjection]
    tables_only: bool
    sideless: Sequence[ProcessedInjection] = ()

    @property
    def name(self) -> str:
        return self.template.name

    @property
    def warped_brains(self) -> list[ProcessedBrain]:
        """Those whose warps tell their own volumes."""
        return [brain for brain in self.brains if not brain.is_imported]

    @property
    def injections(self) -> list[Injection]:
        return [one.in_space(self.name) for one in self.processed]

    @property
    def injection_count(self) -> int:
        """An injection and its streamlines are one."""
        return len({one.id for one in self.processed})


@dataclass(frozen=True)
class ComparisonPlan:
    """`page_warnings` counts those on each finished subject's page. `covariates` is by name and subject."""

    page_warnings: Mapping[str, int]
    failed: Sequence[str]
    brains: Sequence[ProcessedBrain]
    spaces: Sequence[SpacePlan]
    covariates: Mapping[str, Mapping[str, float]]
    notes: Sequence[str]

    @property
    def subjects(self) -> list[str]:
        return list(self.page_warnings)


def _subjects(labels: Iterable[str]) -> str:
    return listed([f"sub-{label}" for label in labels])


def _page_warnings(run: Run, label: str) -> int | None:
    """None if the subject's last run failed or was stopped."""
    page = report_path(run.output_dir, label)
    return warnings_on(page.read_text("utf-8")) if page.is_file() else 0


def _imported(run: Run, spaces: Sequence[str], notes: list[str]) -> list[ProcessedInjection]:
    given = run.config.group.mbca
    if given and not given.is_dir():
        raise MissingInputError(
            f"[group] mbca is {given}, which is not a folder. Give the one from `bmcr mbca import`."
        )
    usual = (run.output_dir / "mbca", run.bids_dir / "derivatives" / "mbca")
    root = given or next((folder for folder in usual if folder.is_dir()), None)
    if root is None or not spaces:
        return []
    found = imported_injections(root, spaces)
    if not found:
        notes.append(f"{root} has no cells in {spaces[0]}. Run `bmcr mbca import` with --output-spaces {spaces[0]}.")
    return found


def _has_data_in(one: ProcessedInjection, template: Template) -> bool:
    if template.name in one.centres and one.kind != "streamline":
        return True
    files = (one.stack(template.name, "L"), *(one.table(template.name, atlas) for atlas in template.atlases))
    return any(path.is_file() for path in files)


def _plan_space(
    template: Template,
    brains: Sequence[ProcessedBrain],
    injections: Sequence[ProcessedInjection],
    notes: list[str],
    *,
    tables_only: bool,
) -> SpacePlan:
    name = template.name
    present = [one for one in injections if _has_data_in(one, template)]
    if tables_only:  # a space that was linked after some subjects had run
        tabled = {one.subject for one in present if not one.imported}
        registered, absent = [], {one.subject for one in injections if tabled and not one.imported} - tabled
    else:
        registered = [brain for brain in brains if brain.reaches(name)]
        absent = {brain.subject for brain in brains} - {brain.subject for brain in registered}
    outdated = {one.subject for one in registered if one.is_outdated(name, template.grid, template.image_digests)}
    remedy = "again" if tables_only else f"with --output-spaces {name}"
    for subjects, why in ((outdated, "they were registered to an earlier form of it"), (absent, "they are not in it")):
        if subjects:
            notes.append(
                f"Not compared in {name}, because {why}: {_subjects(sorted(subjects))}. "
                f"Run the participant level {remedy}."
            )
    current = [brain for brain in registered if brain.subject not in outdated]
    present = [one for one in present if one.imported or one.subject not in outdated]
    sided, sideless = [one for one in present if one.hemisphere], [one for one in present if not one.hemisphere]
    return SpacePlan(template, current, sided, tables_only, sideless)


def _check_pools(
    settings: GroupSettings, templates: Iterable[Template], injections: Sequence[Injection], rejected: Sequence[str]
) -> None:
    """A pool goes on without those of its members that were rejected."""
    if not settings.pools:
        return
    atlases = [template.atlas(name) for template in templates if (name := main_atlas(template))]
    for pool, words in settings.pools.items():
        for word in (word for word in words if re.split("[_ ]", word.removeprefix("sub-"))[0] not in rejected):
            named = any(is_named(one, word) for one in injections)
            areas = [atlas.name_of(index) for atlas in atlases if (index := find_area(atlas, word))]
            if named and areas and word not in areas:
                raise UsageError(
                    f"[group] pools: {word!r} in {pool} may be a subject or an area. Write sub-{word} or {areas[0]}."
                )
            if not (named or areas):
                raise UsageError(
                    f"[group] pools: {word!r} in {pool} is not an injection, subject or area. The injections are: "
                    f"{listed(list(dict.fromkeys(one.id for one in injections))) or 'none'}."
                )


def _output_spaces(
    run: Run, library: TemplateLibrary, brains: Sequence[ProcessedBrain], wanted: Sequence[str], notes: list[str]
) -> tuple[TemplateLibrary, dict[str, Template]]:
    """Those asked for, or else those that the subjects were last written in; and only those that some brain is in."""
    recorded = dict[str, None]()
    for subject in dict.fromkeys(brain.subject for brain in brains):
        library = choose_templates(run, library, subject, ())[0]
        try:
            recorded |= dict.fromkeys(one.name for one in choose_templates(run, library, subject, None)[1])
        except UsageError:  # it has no record and there are several, or one of its own is gone
            recorded |= dict.fromkeys(library.templates())
    for brain in (brain for brain in brains if brain.is_imported):  # it stays in its own, if no link leads away
        recorded |= dict.fromkeys(
            name for name in brain.spaces if Output.COVERAGE.path(brain.names, space=name).exists()
        )
    known, reached = library.templates(), {space for brain in brains for space in brain.spaces}
    for name in sorted(reached - known.keys()):
        notes.append(f"Nothing is compared in {name}, because that template was not found. Give --templates-dir.")
    names = [name for word in wanted if (name := word.removeprefix("tpl-")) in reached & known.keys()]
    return library, {name: known[name] for name in names or recorded if name in reached}


def _unlike_spacings(injections: Iterable[ProcessedInjection]) -> list[str]:
    """A warning if the tracers' sections are not equally far apart."""
    by_spacing = defaultdict(list)
    for one in injections:
        if one.kind == "anterograde" and (spacing := section_spacing_mm(one.names)):
            by_spacing[round(1000 * spacing, 1)].append(one.id)
    if not by_spacing or max(by_spacing) <= _UNLIKE_SPACING * min(by_spacing):
        return []
    spacings = "; ".join(f"{um:g} µm: {listed(ids)}" for um, ids in sorted(by_spacing.items()))
    return [
        f"The sections of these brains are not equally far apart ({spacings}). Sections that lie farther apart hold "
        "fewer infected cells and less axon, so strength_per_cell, length_mm and the count of infected cells differ "
        "for that alone, in matrices, pools and contrasts. Compare strength, density or share."
    ]


def _injections(run: Run, subjects: Sequence[str], spaces: Sequence[str], notes: list[str]) -> list[ProcessedInjection]:
    own = [one for label in subjects for one in find_injections(run.output_dir, label, spaces)]
    if sideless := [one.id for one in own if not one.hemisphere and one.kind != "streamline" and not one.labelled]:
        has_contrasts = run.config.contrast.columns or earlier_contrasts(run.output_dir)
        left_out = "Compared in contrasts only" if has_contrasts else "Not compared"
        notes.append(
            f"{left_out}, because the injected side is unknown: {listed(sideless)}. Draw an injection mask, or give "
            "the injections to `bmcr import cells`, and run the participant level again."
        )
    origins = {one.id: one.origin for one in own if one.kind == "anterograde"}
    if any(origins.values()) and not all(origins.values()):
        notes.append(
            f"These maps were segmented elsewhere: {listed([name for name, origin in origins.items() if origin])}. "
            "Their patterns can be compared with the other brains', but their densities, volumes and strengths also "
            "differ by the method."
        )
    notes += _unlike_spacings(own)
    found = own + _imported(run, spaces, notes)
    if len(found) > MOST_INJECTIONS:
        raise DataError(f"{len(found):,} injections are past the limit of {MOST_INJECTIONS:,}. Choose subjects.")
    return found


def plan_comparison(
    run: Run, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None, rejected: Sequence[str]
) -> ComparisonPlan:
    """Plan from the participant level's outputs, and `participants.tsv` if there is one. No label is `rejected`."""
    counts = {label: _page_warnings(run, label) for label in labels}
    failed = [label for label, count in counts.items() if count is None]
    notes = [f"Not compared, because their last run failed: {_subjects(failed)}."] if failed else []
    finished = {label: n for label, n in counts.items() if n is not None and (run.output_dir / f"sub-{label}").is_dir()}

    brains = [brain for label in finished for brain in find_acquisitions(run.output_dir, label)]
    library, chosen = _output_spaces(run, library, brains, spaces or (), notes)
    linked = {name: stops[-1] for template in chosen.values() for name, stops in reachable(library, template).items()}
    injections = _injections(run, list(finished), list(chosen), notes)
    if chosen:  # or else a template that was not found would be blamed on the pools
        sided = [one.in_space("") for one in injections if one.hemisphere]
        _check_pools(run.config.group, (chosen | linked).values(), sided, rejected)
    plans = [
        _plan_space(template, brains, injections, notes, tables_only=name not in chosen)
        for name, template in (chosen | linked).items()
    ]
    covariates = read_covariates(run.bids_dir / "participants.tsv", list(finished), run.config.group.covariates)
    filled = [plan for plan in plans if plan.brains or plan.processed or plan.sideless]
    return ComparisonPlan(finished, failed, brains, filled, covariates.values, [*notes, *covariates.notes])
