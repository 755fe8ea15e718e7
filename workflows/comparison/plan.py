"""Which brains and injections are compared, and in which spaces. Mistakes show here, before any long work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.wording import listed
from bmcr_app.histology.retrograde.areas import find_area
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.bids.participants import read_covariates
from bmcr_app.report.page import warnings_on
from bmcr_app.spaces.routes import reachable
from bmcr_app.spaces.templates import Template, TemplateLibrary, main_atlas
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.settings import GroupSettings
from bmcr_app.workflows.comparison.inventory import (
    STREAMLINE,
    Brain,
    Injection,
    find_acquisitions,
    find_injections,
    imported_injections,
)
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.spaces import choose_templates

MOST_INJECTIONS = 2000


@dataclass(frozen=True)
class Scene:
    """What is compared in one space. One that is only linked to an output space has no more than region tables."""

    template: Template
    brains: Sequence[Brain]
    injections: Sequence[Injection]
    tables_only: bool


@dataclass(frozen=True)
class ComparisonPlan:
    """`warnings` counts those on each subject's page. `covariates` is by name and subject."""

    run: Run
    warnings: Mapping[str, int]
    brains: Sequence[Brain]
    scenes: Sequence[Scene]
    covariates: Mapping[str, Mapping[str, float]]
    notes: Sequence[str]

    @property
    def subjects(self) -> list[str]:
        return list(self.warnings)

    @property
    def settings(self) -> GroupSettings:
        return self.run.config.group

    @property
    def shuffler(self) -> Permuter:
        return Permuter(self.settings.permutations, self.run.seed)

    @property
    def folder(self) -> Path:
        return self.run.output_dir / "group"


def is_named(injection: Injection, word: str) -> bool:
    """Whether a pool's member is this injection's id or subject."""
    return injection.id in (word, f"sub-{word}") or injection.subject == word.removeprefix("sub-")


def _finished(run: Run, labels: Sequence[str], notes: list[str]) -> dict[str, int]:
    pages = {label: report_path(run.output_dir, label) for label in labels}
    counts = {label: warnings_on(path.read_text("utf-8")) if path.is_file() else 0 for label, path in pages.items()}
    if failed := [f"sub-{label}" for label, count in counts.items() if count is None]:
        notes.append(f"Not compared, because their last run failed: {listed(failed)}.")
    return {label: n for label, n in counts.items() if n is not None and (run.output_dir / f"sub-{label}").is_dir()}


def _imported(run: Run, spaces: Sequence[str], notes: list[str]) -> list[Injection]:
    usual, given = (run.output_dir / "mbca", run.bids_dir / "derivatives" / "mbca"), run.config.group.mbca
    if given and not given.is_dir():
        raise MissingInputError(f"[group] mbca is {given}, which is no folder. Give that of `bmcr mbca import`.")
    if (root := given or next(filter(Path.is_dir, usual), None)) is None or not spaces:
        return []
    if not (found := imported_injections(root, spaces)):
        notes.append(f"{root} has no cells in {spaces[0]}. Run `bmcr mbca import` with --output-spaces {spaces[0]}.")
    return found


def _scene(
    template: Template, brains: Sequence[Brain], injections: Sequence[Injection], tables_only: bool, notes: list[str]
) -> Scene:
    name = template.name
    own = [] if tables_only else [brain for brain in brains if brain.reaches(name)]
    outdated = {brain.subject for brain in own if brain.is_outdated(template)}
    present = [
        one
        for one in injections
        if (name in one.centres and one.kind is not STREAMLINE)
        or any(path.is_file() for path in (one.stack(name, "L"), *(one.table(name, a) for a in template.atlases)))
    ]
    absent = {brain.subject for brain in brains} - {brain.subject for brain in own}
    if tables_only:  # a space that was linked after some subjects had run
        tabled = {one.subject for one in present if not one.imported}
        absent = {one.subject for one in injections if tabled and not one.imported} - tabled
    for subjects, why in ((outdated, "they were registered to an earlier form of it"), (absent, "they are not in it")):
        if subjects:
            notes.append(
                f"Not compared in {name}, because {why}: {listed([f'sub-{label}' for label in sorted(subjects)])}. "
                f"Run the participant level {'again' if tables_only else f'with --output-spaces {name}'}."
            )
    own = [brain for brain in own if brain.subject not in outdated]
    return Scene(template, own, [one for one in present if one.imported or one.subject not in outdated], tables_only)


def _check_pools(settings: GroupSettings, templates: Sequence[Template], injections: Sequence[Injection]) -> None:
    atlases = [t.atlas(name) for t in templates if settings.pools and (name := main_atlas(t))]
    for pool, words in settings.pools.items():
        for word in words:
            named = any(is_named(one, word) for one in injections)
            areas = [atlas.name_of(index) for atlas in atlases if (index := find_area(atlas, word))]
            if named and areas and word not in areas:
                raise UsageError(
                    f"[group] pools: {word!r} in {pool} may be a subject or an area. Write sub-{word} or {areas[0]}."
                )
            if not (named or areas):
                raise UsageError(
                    f"[group] pools: {word!r} in {pool} is no injection, subject or area. The injections are: "
                    f"{listed(list(dict.fromkeys(one.id for one in injections))) or 'none'}."
                )


def _spaces(
    run: Run, library: TemplateLibrary, brains: Sequence[Brain], wanted: Sequence[str], notes: list[str]
) -> tuple[TemplateLibrary, dict[str, Template]]:
    """Those asked for, or else those that the subjects were last written in; and only those that some brain is in."""
    recorded = dict[str, None]()
    for subject in dict.fromkeys(brain.subject for brain in brains):
        library = choose_templates(run, library, subject, ())[0]
        try:
            recorded |= dict.fromkeys(one.name for one in choose_templates(run, library, subject, None)[1])
        except UsageError:  # it has no record and there are several, or one of its own is gone
            recorded |= dict.fromkeys(library.templates())
    known, reached = library.templates(), {space for brain in brains for space in brain.spaces}
    for name in sorted(reached - known.keys()):
        notes.append(f"Nothing is compared in {name}, because that template was not found. Give --templates-dir.")
    names = [name for word in wanted if (name := word.removeprefix("tpl-")) in reached & known.keys()]
    return library, {name: known[name] for name in names or recorded if name in reached}


def plan_comparison(
    run: Run, library: TemplateLibrary, labels: Sequence[str], spaces: Sequence[str] | None
) -> ComparisonPlan:
    notes: list[str] = []
    warnings = _finished(run, labels, notes)
    brains = [brain for label in warnings for brain in find_acquisitions(run.output_dir, label)]
    library, templates = _spaces(run, library, brains, spaces or (), notes)
    linked = {name: stops[-1] for own in templates.values() for name, stops in reachable(library, own).items()}
    injections = [one for label in warnings for one in find_injections(run.output_dir, label, list(templates))]
    if sideless := [one.id for one in injections if not one.hemisphere and one.kind is not STREAMLINE]:
        notes.append(
            f"Not compared, because the injected side is unknown: {listed(sideless)}. Draw an injection mask, or give "
            "the injections to `bmcr import cells`, and run the participant level again."
        )
    injections = [one for one in injections if one.hemisphere] + _imported(run, list(templates), notes)
    if len(injections) > MOST_INJECTIONS:
        raise DataError(f"{len(injections):,} injections are past the limit of {MOST_INJECTIONS:,}. Choose subjects.")
    _check_pools(run.config.group, list((templates | linked).values()), injections)
    scenes = [
        _scene(one, brains, injections, name not in templates, notes) for name, one in (templates | linked).items()
    ]
    covariates = read_covariates(run.bids_dir / "participants.tsv", list(warnings), run.config.group.covariates)
    scenes = [scene for scene in scenes if scene.brains or scene.injections]
    return ComparisonPlan(run, warnings, brains, scenes, covariates.values, [*notes, *covariates.notes])
