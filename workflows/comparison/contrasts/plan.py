"""Which injections each contrast takes, in each space, and which of their measures."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, count

import numpy as np

from bmcr_app.core.errors import BmcrError, MissingInputError, UsageError
from bmcr_app.core.injections import Kind
from bmcr_app.core.ratios import ratio
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.bids.processed_injections import ProcessedInjection
from bmcr_app.io.bids.processed_tracer import normalisation_of, recovery_figures
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.io.tables.region_tables import read_region_rows
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.statistics.contrasts.cautions import cautions
from bmcr_app.statistics.contrasts.comparisons import Animal, Question, comparisons
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.regional import MEASURES, stat_label
from bmcr_app.statistics.settings import ContrastSettings
from bmcr_app.statistics.tracer_totals import commonest_normalisation
from bmcr_app.workflows.comparison.contrasts.earlier import earlier_contrasts
from bmcr_app.workflows.comparison.contrasts.questions import read_question
from bmcr_app.workflows.comparison.plan import ComparisonPlan, SpacePlan
from bmcr_app.workflows.run import Run

_DEFAULTS: Mapping[Kind, str] = {"anterograde": "strength", "retrograde": "flne"}
"""What is tested where there is a site."""
_AMOUNTS: Mapping[Kind, str] = {"anterograde": "projection_volume_mm3", "retrograde": "cells"}
_PROPORTIONAL = ("strength", "strength_per_cell", "share", "flne")
_CLEARLY_MORE = 1.5
_NEEDS = "it needs animals of two groups whose tracer is registered to one template."


@dataclass(frozen=True)
class ContrastMember:
    """An injection in one space. Its density times one of its `scales` stands for that measure within the cortex."""

    processed: ProcessedInjection
    animal: Animal
    scales: Mapping[str, float]
    side_known: bool


@dataclass(frozen=True)
class ContrastPlan:
    """One column, measure and kind of data in one space. `entities` name its files."""

    space: SpacePlan
    question: Question
    settings: ContrastSettings
    kind: Kind
    measure: str
    members: Sequence[ContrastMember]
    animals: Sequence[Animal]
    entities: Mapping[str, str]


def _member(one: ProcessedInjection, template: Template) -> ContrastMember:
    """Where the injected side is unknown, it is the one with clearly more label, and else the left."""
    site = sidecar_keys(Output.INJECTION_MASK.path(one.names, space=template.name))
    volume, side, scales = site.get("VolumeMm3") if one.kind != "retrograde" else None, one.hemisphere, {}
    table = one.table(template.name, main_atlas(template) or "")
    if one.kind in _AMOUNTS and table.is_file():
        rows = read_region_rows(table, one.in_space(""), (_AMOUNTS[one.kind], *_PROPORTIONAL))
        amounts, right = rows.columns[_AMOUNTS[one.kind]], np.array([side == "R" for _, side in rows.regions])
        for measure in _PROPORTIONAL:
            known = np.isfinite(rows.columns[measure] + amounts)
            scales[measure] = float(ratio(rows.columns[measure][known].sum(), amounts[known].sum()))
        label = np.nan_to_num(rows.columns["share"] if np.isnan(amounts).all() else amounts)  # as in earlier tables
        side = side or "LR"[int(label[right].sum() > _CLEARLY_MORE * label[~right].sum())]
        if volume and np.nansum(amounts) == 0 and np.isfinite(rows.columns["strength"]).any():
            scales["strength"] = 1 / volume  # the loss of every projection is a result, and no missing value
        volume = 1 / scales["strength"] if scales["strength"] > 0 else volume
    elif volume:
        scales["strength"] = 1 / volume
    scales = {measure: scale for measure, scale in scales.items() if scale > 0}

    recovery = Output.TRACER_RECOVERY.path(one.names)
    figures = recovery_figures(recovery) if one.kind == "anterograde" else {}
    centre = tuple(one.in_space(template.name).mirrored_position(template.midline).tolist())
    animal = Animal(one.subject, side or "L", volume, centre if template.name in one.centres else None, figures)
    return ContrastMember(
        replace(one, hemisphere=animal.side), animal, {**scales, "density": 1.0}, bool(one.hemisphere)
    )


def _animals(members: Sequence[ContrastMember]) -> list[Animal]:
    """One for each subject, with the mean volume and centre of its injections."""
    by_subject = defaultdict(list)
    for one in members:
        by_subject[one.animal.subject].append(one.animal)
    found = []
    for own in by_subject.values():
        volumes, sites = [one.volume_mm3 for one in own if one.volume_mm3], [one.site for one in own if one.site]
        volume = float(np.mean(volumes)) if volumes else None
        found.append(replace(own[0], volume_mm3=volume, site=tuple(np.mean(sites, axis=0).tolist()) if sites else None))
    return found


def _by_tracer(members: Sequence[ContrastMember]) -> Mapping[str, Sequence[ContrastMember]]:
    """Two tracers in one animal are two experiments. Where each animal has one, its name does not matter."""
    by_name = defaultdict(list)
    for one in members:
        by_name[tracer_label(one.processed.tracer) if one.processed.tracer else ""].append(one)
    named = sum(len({one.animal.subject for one in own}) for own in by_name.values())
    return by_name if named > len({one.animal.subject for one in members}) else {"": members}


def _ids(members: Sequence[ContrastMember]) -> str:
    return ", ".join(one.processed.id for one in members)


def _having(measure: str, members: Sequence[ContrastMember], space: SpacePlan) -> tuple[list[ContrastMember], str]:
    """The members that have a measure, and why the others have none."""
    if measure == "intensity":
        paths = [one.processed.table(space.name, main_atlas(space.template) or "") for one in members]
        usual = commonest_normalisation(map(normalisation_of, paths))
        alike = [one for one, path in zip(members, paths, strict=True) if normalisation_of(path) == usual]
        return alike, "their intensity was normalised differently"
    if measure in ("strength", "strength_per_cell", "flne"):
        why = "they have no site, no infected cells or no label, or their tables are of an earlier version"
        return [one for one in members if measure in one.scales], why
    return list(members), ""


def _notes_on(members: Sequence[ContrastMember], what: str) -> Iterator[str]:
    subjects = [one.animal.subject for one in members]
    if repeated := [one for one in members if subjects.count(one.animal.subject) > 1]:
        yield f"In {what}, each animal counts once, so its injections are averaged: {_ids(repeated)}."
    if sideless := [one for one in members if not one.side_known]:
        sides = ", ".join(f"{one.processed.id} ({one.animal.side})" for one in sideless)
        yield f"Without a site, the side with clearly more label counts as ipsilateral, or else the left: {sides}."
    tracers = sorted({one.processed.tracer or "unnamed" for one in members})
    if len(tracers) > 1:
        yield f"In {what}, the animals have different tracers ({', '.join(tracers)}), which may label differently."


def _measures(
    kind: Kind, members: Sequence[ContrastMember], further: Sequence[str], notes: list[str]
) -> dict[str, str]:
    """With their labels in file names. The default has none."""
    default = {}
    if kind in _DEFAULTS:
        usual, otherwise = _DEFAULTS[kind], "density"
        default = {usual if 2 * sum(usual in one.scales for one in members) > len(members) else otherwise: ""}
        if otherwise in default and any(one.processed.centres for one in members):
            notes.append(
                f"The {kind} contrast is of {otherwise}, because half of the injections or more have no {usual}. If "
                "they have sites, run the participant level again."
            )
    wanted = (measure for measure in further if measure in MEASURES[kind])
    return default | {measure: stat_label(measure) for measure in wanted if measure not in default}


def _in_space(
    run: Run,
    space: SpacePlan,
    members: Sequence[ContrastMember],
    question: Question,
    settings: ContrastSettings,
    label: str,
    notes: list[str],
) -> Iterator[ContrastPlan]:
    what, permuter = f"the contrast of {question.tested.title}", Permuter(run.config.group.permutations, run.seed)
    for kind in MEASURES:
        included = [one for one in members if one.processed.kind == kind and question.includes(one.animal.subject)]
        for stain, own in _by_tracer(included).items() if included else ():
            data = " ".join(filter(None, [stain, kind * (kind != "anterograde")]))
            for measure, stat in _measures(kind, own, settings.measures, notes).items():
                having, why = _having(measure, own, space)
                if lacking := [one for one in own if one not in having]:
                    notes.append(f"Left out of {what} in {measure}, because {why}: {_ids(lacking)}.")
                animals = _animals(having)
                if not (found := comparisons(question, animals)):
                    notes.append(f"Too few animals have {data or kind} data with {measure} for {what}.")
                    continue
                said = [*_notes_on(having, what), *cautions(found, animals, permuter)]
                notes.extend(f"{text} This is in the {data} data." if data else text for text in said)
                entities = {"stain": stain, "space": space.name, "contrast": label, "stat": stat}
                entities["desc"] = "" if kind == "anterograde" else kind
                yield ContrastPlan(space, question, settings, kind, measure, having, animals, entities)


def _check_measures(measures: Sequence[str]) -> None:
    known = dict.fromkeys(measure for own in MEASURES.values() for measure in own if measure != "coverage")
    for measure in (measure for measure in measures if measure not in known):
        raise UsageError(f"[contrast] measures has {measure!r}. Choose from: {', '.join(known)}.")


def _free_label(name: str, number: int, taken: Collection[str]) -> str:
    label = re.sub("[^A-Za-z0-9]", "", name)[:64]
    return next(one for one in chain([label], (f"{label}{n}" for n in count(number))) if one and one not in taken)


class _Planner:
    """Reads the injections' tables once, for all columns."""

    def __init__(self, run: Run, plan: ComparisonPlan) -> None:
        self._run, self._plan = run, plan

    @cached_property
    def _members(self) -> list[list[ContrastMember]]:
        return [
            [_member(one, space.template) for one in (*space.processed, *space.sideless) if not one.imported]
            for space in self._plan.spaces
        ]

    def plan(self, column: str, label: str, settings: ContrastSettings) -> tuple[list[ContrastPlan], list[str]]:
        """One column in every space, and the warnings on it."""
        _check_measures(settings.measures)
        run, found = self._run, list[ContrastPlan]()
        question, notes = read_question(run.bids_dir / "participants.tsv", self._plan.subjects, column, settings)
        for space, members in zip(self._plan.spaces, self._members, strict=True):
            found += _in_space(run, space, members, question, settings, label, notes)
        return found, notes


def _not_remade(label: str, column: str, why: str) -> str:
    return (
        f"The files of the contrast of {column} (group/*_contrast-{label}_*) are those of an earlier run, and may be "
        f"out of date. Delete them if they are not needed. They could not be made again: {why}"
    )


def plan_contrasts(run: Run, plan: ComparisonPlan) -> tuple[list[ContrastPlan], list[str], list[str]]:
    """The contrasts that are asked for, and those of earlier runs, each with the settings that it was made with.

    Also returns the labels of earlier ones that cannot be made again, whose files must stay, and the warnings.
    """
    # Without the columns, a further one changes nothing in the others' steps.
    settings, planner = replace(run.config.contrast, columns=()), _Planner(run, plan)
    asked = {name.strip().casefold(): name for name in run.config.contrast.columns}
    earlier = earlier_contrasts(run.output_dir)
    unasked = {label: one for label, one in earlier.items() if one.column.casefold() not in asked}
    found, held, notes, taken = list[ContrastPlan](), list[str](), list[str](), set(unasked)

    for number, name in enumerate(asked.values(), 1):
        taken.add(label := _free_label(name, number, taken))
        plans, said = planner.plan(name, label, settings)
        found, notes = found + plans, notes + said
    if asked and not found:
        raise MissingInputError(f"No contrast can be made: {_NEEDS} " + " ".join(dict.fromkeys([*plan.notes, *notes])))

    for label, one in earlier.items():
        why = _NEEDS
        if label in unasked:
            try:
                plans, said = planner.plan(one.column, label, one.settings)
            except BmcrError as error:
                plans, said, why = [], [], str(error)
            found, notes = found + plans, notes + said
            if plans and settings not in (one.settings, ContrastSettings()):
                notes.append(
                    f"The contrast of {one.column} keeps the settings under [contrast] that it was made with. To use "
                    f"this run's, give --contrast {one.column}."
                )
        if all(made.question.tested.title.casefold() != one.column.casefold() for made in found):
            held.append(label)
            notes.append(_not_remade(label, one.column, why))
    return found, held, list(dict.fromkeys(notes))
