"""The checks of the two-photon branch, and what it will work on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import (
    BACKGROUND,
    CELLS,
    INJECTION,
    TRACER,
    anatomy_role,
    injection_role,
    kind_of,
    name_of,
    of_kind,
)
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.cortex.files.store import why_no_flatmaps
from bmcr_app.importers.pixel_size import settle_pixel_size
from bmcr_app.io.bids.annotations import OF_STROKES, Annotations, find_annotations
from bmcr_app.io.bids.channel_annotations import annotations_by_channel
from bmcr_app.io.bids.names import Names, join_entities, parse_name
from bmcr_app.io.bids.processed_tracer import other_series
from bmcr_app.io.files import sidecar_of
from bmcr_app.io.tiles.series import Section, Series, number_ranges
from bmcr_app.io.tiles.stack import SectionStack, inspect_series, spacing_notes
from bmcr_app.stpt.settings import InjectionSettings
from bmcr_app.stpt.sums import is_volume, native_grid
from bmcr_app.workflows.anat.acquisition import StructuralMri
from bmcr_app.workflows.branch import Planning, unused_annotations
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.archive import (
    HOW_TO_DROP,
    OWN_SPACE,
    EarlierCanvas,
    check_nothing_is_orphaned,
    stitched_series,
)
from bmcr_app.workflows.tracer.method_choice import check_detectors
from bmcr_app.workflows.tracer.raw import ArchivedSections, RawSection, StitchingPlan

MAX_NATIVE_VOXELS = 2**30
_DRAWN_SITE = "the injection site is the mask that you drew, and no infected cells are detected"
_SOUGHT_SITE = (
    "the site is sought in the tracer channel, and no infected cells are counted. A dense terminal field can pass for "
    "a site: check its outline in the report"
)
_CANVAS_GROWTH_MM = 0.5
"""How much larger than the stage positions say the sections may turn out, once their tiles are aligned."""


def _notes_on_channels(roles: Sequence[str], corrections: Mapping[str, Annotations]) -> list[str]:
    """`corrections` are by role. Those of `tracer` are also the brain's own, whether or not it has that channel."""
    drawn = {role for role, own in corrections.items() if "injection" in own.files}
    if not of_kind(roles, TRACER):  # no site is sought then, so strokes give all of it
        drawn |= {role for role, own in corrections.items() if "site" in own.files}
    notes = []
    if BACKGROUND not in roles:
        notes.append(
            f"There is no background channel, so the autofluorescence of the channel {anatomy_role(roles)} is "
            "registered. Autofluorescent specks cannot be told from label, and faint label may be lost."
        )
    if not of_kind(roles, TRACER, CELLS):
        notes.append("There is no tracer channel, so there are no tracer maps, and region tables hold only volumes.")
    if not of_kind(roles, INJECTION, TRACER, CELLS):
        outcome = _DRAWN_SITE if TRACER in drawn else "no injection site is found and no cells are counted"
        notes.append(f"There is no injection channel, so {outcome}.")
    for role in (role for role in of_kind(roles, TRACER) if not injection_role(roles, role)):
        whose, outcome = (
            f" for {name_of(role)}" if name_of(role) else "",
            _DRAWN_SITE if role in drawn else _SOUGHT_SITE,
        )
        notes.append(f"There is no injection channel{whose}, so {outcome}.")
    return notes


def _unused_counts(settings: InjectionSettings, roles: Sequence[str]) -> list[str]:
    names = settings.sites if isinstance(settings.sites, dict) else {}
    unknown = [name for name in names if name not in map(name_of, roles)]
    return [f"[injection] sites names {name}, but this brain has no such channel." for name in unknown]


def _nominal_canvas(stack: SectionStack, sections: Sequence[Section], source: Path) -> Grid:
    """The canvas by the stage positions alone, which is near enough to plan by."""
    size = np.ptp(np.concatenate([section.positions_mm for section in sections]), axis=0) / stack.pixel_mm
    shape = (stack.slots, *np.rint(size + stack.tile_shape))
    nominal = Grid.of_sections(shape, (stack.spacing_mm, *stack.pixel_mm), (0, 0, 0), stack.orientation)
    if np.prod(native_grid(nominal).shape, dtype=float) > MAX_NATIVE_VOXELS:
        raise DataError(
            f"{source} spans {' × '.join(f'{size:.0f}' for size in nominal.extent)} mm, which at 50 µm is past "
            f"the limit of {MAX_NATIVE_VOXELS:,} voxels. Check the pixel size and the section spacing."
        )
    return nominal


def _check_strokes(annotations: Annotations, sections: Sequence[int], nominal: Grid) -> None:
    for strokes in filter(None, map(annotations.strokes, OF_STROKES)):
        strokes.check(sections, nominal.shape[1:], margin=_CANVAS_GROWTH_MM / nominal.spacing[1:].min())


def _as_stitched(series: Series | None, earlier: EarlierCanvas | None) -> Series | None:
    """A brain whose optical layers were stitched as if they divided each cut evenly keeps them so."""
    evenly = series and series.evenly_layered
    if not (evenly and earlier and np.isclose(earlier.grid.spacing[0], evenly.acquisition.spacing_mm or 0)):
        return series
    text = (
        "The optical layers stay where they were when this brain was stitched, though they truly lie 2 × zres apart. "
        "To correct that, delete the subject's folder of outputs and run again. Its sections then get other numbers."
    )
    return replace(evenly, notes=[*evenly.notes, text])


def _inspect(
    series: Series | None, earlier: EarlierCanvas | None, records: Path, dropped: Sequence[int]
) -> tuple[SectionStack | None, list[Section], list[int], list[str]]:
    """The stack, the sections that are in the dataset, the numbers of those that are archived, and warnings."""
    if earlier and not dropped and not any(map(earlier.is_stitched, earlier.slots)):
        earlier = None  # nothing is left that depends on its numbers
    stack, sections, notes = None, list[Section](), list[str]()
    if series and (there := [one for one in series.sections if not (earlier and earlier.has_lost_its_images(one))]):
        stack, sections, notes = inspect_series(replace(series, sections=there))
        stitched_mm = earlier.pixel_mm if earlier and any(map(earlier.is_stitched, earlier.slots)) else None
        sidecar = sidecar_of(series.source).name
        stack, of_pixels = settle_pixel_size(stack, sections, series.acquisition.pixel_source, sidecar, stitched_mm)
        notes += of_pixels
    of_those_present = spacing_notes(series, stack, sections) if stack else []
    if earlier:
        absent = earlier.slots.keys() - {*dropped, *map(earlier.number_of, sections)}
        sections = earlier.renumbered(sections)
        archived = sorted(filter(earlier.is_stitched, absent))
    else:
        check_nothing_is_orphaned(records, {*dropped, *(section.number for section in sections)})
        archived = []
    sections = [section for section in sections if section.number not in dropped]
    if earlier and archived:
        stack = earlier.continued(stack if sections else None, sections, archived)
        whole = sorted([*sections, *map(earlier.stand_in, archived)], key=lambda section: section.z_mm)
        spanned = replace(stack, first_z_mm=whole[0].z_mm, slots=stack.slots - stack.slot(whole[0]))
        notes = [text for text in notes if text not in of_those_present] + spacing_notes(series, spanned, whole)
        notes.append(
            f"The raw images of section {number_ranges(archived)} are no longer in the dataset. Their stitched images "
            f"are kept, and the later steps continue from them. {HOW_TO_DROP}"
        )
    if dropped:
        notes.append(f"Section {number_ranges(dropped)} is dropped, as the annotations say.")
    return stack, sections, archived, list(dict.fromkeys(notes))


def _plan_series(planning: Planning, entities: Mapping[str, str], series: Series | None) -> TwoPhotonSeries | None:
    """`series` is None if all its raw images are gone."""
    run, names = planning.run, Names(planning.run.output_dir, entities)
    records = run.records_of(entities["sub"]) / f"{names.label}_{OWN_SPACE}"
    others = [*(one.entities for one in planning.subject.series if one.entities != entities), *other_series(names)]
    annotations, earlier = find_annotations(run.bids_dir, entities, others=others), EarlierCanvas.read(names, records)
    series = _as_stitched(series, earlier)
    stack, sections, archived, notes = _inspect(series, earlier, records, annotations.dropped_sections())
    if series and not sections and not archived:
        raise DataError(
            f"{annotations.files.get('sections')} drops every section of {series.source}. Keep at least one."
        )
    if stack is None:
        return None
    source = series.source if series else earlier.source(run.bids_dir)  # type: ignore[union-attr]
    kept = [earlier.stand_in(number) for number in archived] if earlier else []
    whole = sorted([*sections, *kept], key=lambda section: section.z_mm)
    nominal = _nominal_canvas(stack, sections or kept, source)
    plan = StitchingPlan({section.number: RawSection.of(section, stack) for section in sections})
    if earlier and archived:
        tiles = {number: (earlier.tiles[number][0], earlier.places(number)) for number in archived}
        plan = replace(plan, archived=ArchivedSections(earlier.origin, earlier.grid.shape[1:], tiles))
        nominal = replace(nominal, shape=(stack.slots, *earlier.grid.shape[1:]))

    spaces, scans = [], []
    if is_volume(nominal):
        spaces = planning.spaces_for(OWN_SPACE, nominal, source)
        scans = [one for one in planning.acquisitions if isinstance(one, StructuralMri)]
    elif planning.templates:
        notes.append(
            f"{stack.slots} section(s) are too few to register, so outputs are written only in the brain's own space."
        )
    mri = min(scans, key=lambda one: one.names.entities.get("ses") != entities.get("ses"), default=None)
    annotations.check({section.number for section in whole})
    kinds = tuple(map(kind_of, stack.roles))
    notes += _unused_counts(run.config.injection, stack.roles)
    notes += check_detectors(run.config, kinds, stack.pixel_mm) + unused_annotations(annotations, spaces)
    annotations, by_channel = annotations_by_channel(run.bids_dir, entities, annotations, stack.roles, others)
    notes += _notes_on_channels(stack.roles, {TRACER: annotations, **by_channel})
    for own in (annotations, *by_channel.values()):
        _check_strokes(own, [section.number for section in whole], nominal)
    for own in by_channel.values():
        own.check({section.number for section in whole})
        notes += unused_annotations(own, spaces)
    if "cells" in annotations.files and not {TRACER, INJECTION, "site"} & {*kinds, *annotations.files}:
        notes.append(f"The annotation {annotations.files['cells'].name} is NOT used: there is no injection site.")
    if set(kinds) - {BACKGROUND}:
        notes += filter(None, (why_no_flatmaps(space.template) for space in spaces if not space.tables_only))
    slots = {section.number: stack.slot(section) for section in whole}
    tile_count = sum(len(section.names) for section in whole)
    planned = TwoPhotonSeries(
        run, names, annotations, spaces, notes, nominal, source, stack, slots, tile_count, mri, plan, None, by_channel
    )
    planning.obsolete.extend(_former_channels(planned, planning.subject.series))
    return planned


def _former_channels(series: TwoPhotonSeries, in_dataset: Sequence[Series]) -> list[Path]:
    """The records of channels that the series has no more, whose results the group level would take for its own.

    A `stain` that is a series of the dataset, or was stitched by itself, is a brain of its own.
    """
    top, brains = series.records.parent, {join_entities(one.entities) for one in in_dataset}
    stains = {parse_name(folder.name)[0]["stain"] for folder in top.glob(f"{series.names.of_channel('*').label}_*")}
    labels = (series.names.of_channel(stain).label for stain in sorted(stains) if "stain" not in series.names.entities)
    named = [one for one in labels if one not in brains and not (top / f"{one}_{OWN_SPACE}" / "stitch").exists()]
    tracers = {one.names.label for one in series.named_tracers}
    of_tracers = [top / f"{one}_{kind}" for one in named if one not in tracers for kind in (OWN_SPACE, "streamlines")]
    of_cells = [top / f"{one}_{CELLS}" for one in (series.names.label, *named)]
    counted = {one.records for one in series.cell_channels}
    return [folder for folder in (*of_tracers, *of_cells) if folder not in counted and folder.exists()]


def plan_tracer(planning: Planning) -> Iterator[TwoPhotonSeries]:
    """Each series in the dataset, and each that was stitched before its raw images were taken out."""
    found: list[tuple[Mapping[str, str], Series | None]] = [(one.entities, one) for one in planning.subject.series]
    for entities in stitched_series(planning.run.records_of(planning.subject.label)):
        if all(entities != known for known, _ in found):
            found.append((entities, None))
    return filter(None, (_plan_series(planning, entities, series) for entities, series in found))


def describe_series(series: TwoPhotonSeries) -> str:
    stack = series.stack
    tiles = f" of {series.tiles:,} tiles in all" if stack.tiled else ""
    pixels = f"pixels of {stack.pixel_mm[1] * 1000:g} × {stack.pixel_mm[0] * 1000:g} µm"
    return (
        f"{len(series.slots)} sections{tiles}; {pixels}, {stack.spacing_mm * 1000:g} µm apart; "
        f"orientation {stack.orientation}; channels {', '.join(stack.roles)}"
    )
