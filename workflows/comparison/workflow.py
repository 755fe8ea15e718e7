"""The workflow that compares brains and injections. What sidecars say is read here, and handed on as values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.bids.names import IMPORTED
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import ProcessedBrain, short_label, sidecar_keys
from bmcr_app.io.bids.processed_injections import ProcessedInjection
from bmcr_app.io.bids.processed_tracer import (
    TracerFiles,
    intensity_divisor,
    normalisation_of,
    recovery_figures,
    segmentation_method,
    segmenter_of,
)
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.statistics.quality import REGISTRATION
from bmcr_app.statistics.tracer_totals import TracerTotals, commonest_normalisation
from bmcr_app.workflows.comparison.area_connectome import FEWEST_INJECTIONS, FitAreaConnectome
from bmcr_app.workflows.comparison.cell_counts import TabulateCells
from bmcr_app.workflows.comparison.connectomes import CompareConnectomes, find_connectomes
from bmcr_app.workflows.comparison.measuring import CountRegions, MeasureVolumes, SumTracer
from bmcr_app.workflows.comparison.plan import ComparisonPlan, SpacePlan
from bmcr_app.workflows.comparison.pools import IntensityMap, PoolInjections
from bmcr_app.workflows.comparison.projections import CompareProjections
from bmcr_app.workflows.comparison.quality import CorrelateCovariates, MeasuredBrain, PlacedBrain, TabulateQuality
from bmcr_app.workflows.comparison.regions import InjectionTables, TabulateRegions
from bmcr_app.workflows.comparison.sites import ListSites
from bmcr_app.workflows.comparison.stacks import stacks_of
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.snapshots import anatomy_and_flatmaps_of, anatomy_of

_NO_INJECTIONS = "Matrices, similarity and reciprocity need injections that are registered to a template."


def group_records(run: Run) -> Path:
    """The records of the steps that write into OUT/group."""
    return run.output_dir / "group" / ".records"


def stated_settings(run: Run) -> dict[str, Any]:
    """The `ComparisonInputs`."""
    settings = run.config.group
    return {
        "settings": replace(settings, mbca=None),
        "mbca": settings.mbca and run.uri(settings.mbca),
        "seed": run.seed,
    }


def _volume_cost(voxels: int, copies: int = 1) -> Cost:
    return Cost(1 + copies * voxels * 2e-6, 0.5 + voxels * 3e-8)


def _stated_totals(run: Run, brain: ProcessedBrain) -> MeasuredBrain:
    """An imported map's sidecars hold them."""
    density, site = (kind.path(brain.names, space=IMPORTED) for kind in (Output.TRACER_DENSITY, Output.INJECTION_MASK))
    tracer, injection = sidecar_keys(density), sidecar_keys(site)
    totals = TracerTotals(
        injection_volume_mm3=injection.get("VolumeMm3"),
        injection_cells=injection.get("Cells") or None,
        tracer_volume_mm3=tracer["TracerVolumeMm3"],
        projection_volume_mm3=tracer["ProjectionVolumeMm3"],
    )
    return MeasuredBrain(brain.label, brain.subject, brain.modality, brain.label, totals, sources=[run.uri(density)])


def _add_tracer(flow: Flow, run: Run, brain: ProcessedBrain) -> MeasuredBrain:
    measured = MeasuredBrain(brain.label, brain.subject, brain.modality, short_label(brain.names.brain))
    files = TracerFiles.of(brain.names)
    if brain.modality != "2PE" or not files.paths:
        return measured
    divisor = intensity_divisor(files.intensity) if files.intensity else 1
    cost = _volume_cost(math.prod(read_grid(files.coverage).shape) if files.coverage else 0)
    totals = flow.add(SumTracer, f"{brain.names.label}_tracer", cost, files=files, divisor=divisor).totals
    recovery = Output.TRACER_RECOVERY.path(brain.names)
    tested = [recovery] if recovery.is_file() else []
    return replace(
        measured,
        totals=totals,
        method=segmentation_method(files.density) if files.density else None,
        model=segmenter_of(files.density) if files.density else None,
        normalisation=normalisation_of(files.intensity) if files.intensity else None,
        recovery=recovery_figures(recovery) if tested else {},
        recovery_table=recovery if tested else None,
        sources=[run.uri(path) for path in (*files.paths, *tested)],
    )


def _add_volumes(flow: Flow, run: Run, space: SpacePlan) -> list[PlacedBrain]:
    """A template that brains are registered to is never built again, so its files are known here."""
    template, voxels, placed = space.template, math.prod(space.template.grid.shape), []
    cost = _volume_cost(voxels, copies=1 + len(template.atlases))
    counted = flow.add(CountRegions, f"space-{space.name}_regions", cost, template=anatomy_of(template))
    for brain in space.warped_brains:
        registration, transforms = brain.registration(space.name), brain.xfms(space.name)
        coverage = TracerFiles.of(brain.names).coverage if brain.modality == "2PE" else None
        volumes = flow.add(
            MeasureVolumes,
            f"{brain.names.label}_{brain.modality}_space-{space.name}_volumes",
            _volume_cost(voxels),
            weights=counted.weights,
            grid=template.grid,
            midline=template.midline,
            transforms=transforms,
            coverage=coverage,
            own_grid=None if coverage else brain.own_grid(space.name),
            hemisphere=registration.get("Hemisphere"),
        ).volumes
        quality = registration.get("Quality", {})
        figures = {name: quality.get(name.title().replace("_", ""), np.nan) for name in REGISTRATION}
        source = run.uri(transforms[0])
        placed.append(PlacedBrain(brain.label, brain.subject, brain.modality, space.name, figures, volumes, source))
    return placed


def init_brains_wf(run: Run, plan: ComparisonPlan) -> Workflow:
    """Measure each brain. The `outputnode` has `brains` (their tracer), `placed` (their volumes) and `warnings`.

    These records stay when a run leaves a subject out, so that it need not be measured again.
    """
    flow = Flow("brains_wf", run, group_records(run) / "brains")
    tracers = [one for brain in plan.brains for one in brain.tracers]
    brains = [_stated_totals(run, one) if one.is_imported else _add_tracer(flow, run, one) for one in tracers]
    placed = [one for space in plan.spaces if space.warped_brains for one in _add_volumes(flow, run, space)]
    return flow.finish(brains=brains, placed=placed)


def _tables(one: ProcessedInjection, space: SpacePlan) -> InjectionTables:
    injection = one.in_space(space.name)
    if one.imported:
        return InjectionTables(injection, cells=one.table(space.name, ""))
    tables = {atlas: path for atlas in space.template.atlases if (path := one.table(space.name, atlas)).is_file()}
    with_intensity = tables if one.kind == "anterograde" and not one.origin else {}
    return InjectionTables(injection, tables, {atlas: normalisation_of(path) for atlas, path in with_intensity.items()})


def _intensity(one: ProcessedInjection, space: str) -> IntensityMap:
    intensity, coverage = (kind.path(one.names, space=space) for kind in (Output.TRACER_INTENSITY, Output.COVERAGE))
    units = sidecar_keys(intensity).get("Units")
    return IntensityMap(one.in_space(space), intensity, coverage, normalisation_of(intensity), units)


def init_space_wf(run: Run, plan: ComparisonPlan, space: SpacePlan, template: Any, normalisation: str) -> Workflow:
    """Compare the injections in one space. The `outputnode` has `matrices`, `reportlets` and `warnings`.

    `template` is that of the space, or the output of the step that finishes it.
    """
    name, injections = space.name, space.injections
    flow, title = Flow(f"space_{name}_wf", run, group_records(run)), f"Comparing in {name}"
    shared = {"template": flow.gather("template", call(anatomy_and_flatmaps_of, template)), **stated_settings(run)}
    stacks = [] if space.tables_only else [stacks_of(one, name) for one in space.processed]
    first_stack = next((path for one in stacks for path in one.values.values()), None)
    stack = math.prod(read_grid(first_stack).shape) if first_stack else 0
    voxels = math.prod(space.template.grid.shape)
    cost = Cost(3 + len(injections) * (0.5 + stack * 5e-8), 0.5 + voxels * 3e-8 + stack * 2e-8)

    imaged = [other.template for other in plan.spaces if space.tables_only and not other.tables_only]
    elsewhere, tables = (
        [atlas for other in imaged for atlas in other.atlases],
        [_tables(one, space) for one in space.processed],
    )
    tabulated = flow.add(
        TabulateRegions,
        f"space-{name}_matrices",
        cost,
        title=title,
        tables=tables,
        normalisation=normalisation,
        shown_elsewhere=elsewhere,
        **shared,
    )
    drawn = [tabulated]
    if len(traced := [one for one in tables if one.injection.kind == "anterograde"]) >= FEWEST_INJECTIONS:
        fits = Cost(2 + 0.2 * len(traced) * len(space.template.atlases))
        given = {"tables": traced, "shown_elsewhere": elsewhere, **shared}
        drawn.append(flow.add(FitAreaConnectome, f"space-{name}_areas", fits, **given))
    shared |= {"matrices": tabulated.matrices, "title": title}
    if run.config.group.pools:
        anterograde = [one for one in space.processed if one.kind == "anterograde" and not space.tables_only]
        pooled = flow.add(
            PoolInjections,
            f"space-{name}_pools",
            cost,
            injections=injections,
            stacks=stacks,
            intensities=[_intensity(one, name) for one in anterograde if not one.origin],
            normalisation=normalisation,
            **shared,
        )
        drawn.append(pooled)
    if not space.tables_only:
        drawn.insert(0, flow.add(ListSites, f"space-{name}_sites", cost, injections=injections, **shared))
        drawn.append(flow.add(CompareProjections, f"space-{name}_projections", cost, stacks=stacks, **shared))
    return flow.finish(matrices=tabulated.matrices, reportlets=[step.reportlet for step in drawn])


def _in_space(placed: list[PlacedBrain], space: str | None) -> list[PlacedBrain]:
    return [one for one in placed if one.space == space]


def _joined(lists: list[list[Path]]) -> list[Path]:
    return [path for paths in lists for path in paths]


def _add_brains(flow: Flow, run: Run, plan: ComparisonPlan, normalisation: str) -> tuple[Any, Any]:
    """Returns the outputs of the quality table and of the covariates. Those take the volumes of the first space."""
    measured = flow.nest(init_brains_wf(run, plan))
    templates = [space.template for space in plan.spaces if space.warped_brains]
    names = {one.name: {atlas: one.label_table(atlas).names for atlas in one.atlases} for one in templates}
    quality = flow.add(
        TabulateQuality,
        "quality",
        brains=measured.brains,
        placed=measured.placed,
        region_names=names,
        page_warnings=dict(plan.page_warnings),
        normalisation=normalisation,
        **stated_settings(run),
    )
    space, atlas = (templates[0].name, main_atlas(templates[0])) if templates else (None, None)
    region_names = names[space][atlas] if space and atlas else {}
    tests = len(plan.covariates) * 2 * len(region_names)
    covariates = flow.add(
        CorrelateCovariates,
        "covariates",
        Cost(2 + tests * run.config.group.permutations * 1e-6),
        subjects=plan.subjects,
        covariates=[(name, [own.get(s, np.nan) for s in plan.subjects]) for name, own in plan.covariates.items()],
        rows=quality.rows,
        space=space,
        atlas=atlas,
        placed=call(_in_space, measured.placed, space),
        region_names=region_names,
        **stated_settings(run),
    )
    return quality, covariates


def _add_cells(flow: Flow, run: Run, space: SpacePlan) -> list[Any]:
    """Returns the reportlet of the channels of cells, if there are any."""
    template, channels = space.template, [one for one in (*space.processed, *space.sideless) if one.labelled]
    atlases = dict.fromkeys(filter(None, [main_atlas(template), *template.atlases]))
    tables = {atlas: {one.id: one.table(space.name, atlas) for one in channels} for atlas in atlases}
    counts = {atlas: {name: path for name, path in own.items() if path.is_file()} for atlas, own in tables.items()}
    if not (counts := {atlas: own for atlas, own in counts.items() if own}):
        return []
    names = {atlas: template.label_table(atlas).names for atlas in counts}
    given = {"space": space.name, "counts": counts, "region_names": names, **stated_settings(run)}
    return [flow.add(TabulateCells, f"space-{space.name}_cells", Cost(3 + 0.1 * len(channels)), **given).reportlet]


def init_comparison_wf(run: Run, plan: ComparisonPlan, built: Mapping[str, Any]) -> Workflow:
    """Measure the brains, compare the injections in each space, and test covariates and connectomes.

    `built` has, by name, the output that gives a template which this run works on too. The `outputnode` has
    `quality` (its rows), `reportlets`, `needs` and `warnings`.
    """
    flow, reportlets, needs, rows = Flow("comparison_wf", run, group_records(run)), [], [], []
    if plan.brains:
        intensities = [
            TracerFiles.of(one.names).intensity
            for brain in plan.brains
            for one in brain.tracers
            if one.modality == "2PE"
        ]
        normalisation = commonest_normalisation(normalisation_of(path) for path in intensities if path)
        quality, covariates = _add_brains(flow, run, plan, normalisation)
        spaces = [
            flow.nest(init_space_wf(run, plan, space, built.get(space.name, space.template), normalisation))
            for space in plan.spaces
            if space.processed
        ]
        reportlets += [[quality.reportlet], *(space.reportlets for space in spaces)]
        reportlets += [*(_add_cells(flow, run, space) for space in plan.spaces), [covariates.reportlet]]
        needs, rows = [] if spaces else [_NO_INJECTIONS], quality.rows
    for (space, atlas), connectomes in find_connectomes(run.output_dir, plan.subjects).items():
        name, cost = f"space-{space}_atlas-{atlas}_connectomes", Cost(2 + 0.01 * len(connectomes) ** 2)
        compared = flow.add(CompareConnectomes, name, cost, space=space, atlas=atlas, connectomes=connectomes)
        reportlets.append([compared.reportlet])
    return flow.finish(quality=rows, reportlets=call(_joined, reportlets), needs=needs)
