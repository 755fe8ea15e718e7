"""What can be checked of mounted sections before the long work. Nothing is written here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bmcr_app.core.errors import DataError
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.reference import has_side, is_halved_by
from bmcr_app.histology.sectors import shared_labels
from bmcr_app.io.bids.histology import STAINS, Sample, index_histology
from bmcr_app.io.bids.histology_annotations import (
    find_histology_annotations,
    read_edit_tables,
    read_edited_masks,
    read_sectors,
)
from bmcr_app.io.bids.histology_outputs import RECONSTRUCTED
from bmcr_app.io.bids.names import Names, join_entities
from bmcr_app.io.bids.section_edits import apply_edits
from bmcr_app.nets.model import load_model
from bmcr_app.spaces.templates import Template
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.histology.acquisition import HistologyAcquisition, Stain
from bmcr_app.workflows.histology.archive import SeriesInventory, read_inventories, with_archived
from bmcr_app.workflows.histology.files import TemplateFiles
from bmcr_app.workflows.histology.released import released_inventory
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries

_FEWEST_TO_REGISTER = 6
_LONGEST_MM = 250


def _inventories(planning: Planning, sample: Sample) -> dict[str, SeriesInventory]:
    """Each stain's sections, present or archived, in the order of `STAINS`."""
    bids_dir = planning.run.bids_dir
    records = planning.run.records_of(planning.subject.label) / f"{join_entities(sample.entities)}_{RECONSTRUCTED}"
    earlier = {inventory.stain: inventory for inventory in read_inventories(records)}
    found = {}
    for stain in STAINS:
        series = sample.series.get(stain)
        inventory = SeriesInventory.of(series, sample.entities, bids_dir) if series else None
        if before := earlier.get(stain) or (inventory and released_inventory(inventory, records)):
            if series and series.imported:
                before = before.only(series.imported)
            inventory = with_archived(inventory, before, bids_dir, records, sample.notes)
        if inventory:
            found[stain] = inventory
    return found


def _archived_samples(planning: Planning, present: list[Sample]) -> Iterator[Sample]:
    """Those of earlier runs of which the dataset has no section left."""
    for records in sorted(planning.run.records_of(planning.subject.label).glob(f"*_{RECONSTRUCTED}")):
        inventory = next(read_inventories(records), None)
        if inventory and all(sample.entities != inventory.entities for sample in present):
            yield Sample(inventory.entities)


def _hemisphere(planning: Planning, sample: Sample) -> str:
    stated = {series.hemisphere for series in sample.series.values() if series.hemisphere}
    if (asked := planning.run.config.histology.hemisphere) != "auto":
        if stated - {asked}:
            sample.notes.append(f"The hemisphere is taken as {asked}, though the import said {min(stated - {asked})}.")
        return asked
    if len(stated) > 1:
        raise DataError(
            f"The series of sub-{planning.subject.label} state the hemispheres {sorted(stated)}. Give --hemisphere."
        )
    return stated.pop() if stated else "both"


def _two_photon_series(planning: Planning, sample: Sample) -> TwoPhotonSeries | None:
    """The volume of the same sample, if possible from the same session."""
    volumes = [one for one in planning.acquisitions if isinstance(one, TwoPhotonSeries) and is_volume(one.nominal)]
    own = [one for one in volumes if one.names.entities.get("sample") == sample.entities.get("sample")]
    return min(own, key=lambda one: one.names.entities.get("ses") != sample.entities.get("ses"), default=None)


def _check_extent(stain: Stain) -> None:
    extent = stain.series.nominal_grid().extent
    if extent.max() > _LONGEST_MM:
        raise DataError(
            f"The sections like {stain.example} span {' × '.join(f'{side:.0f}' for side in extent)} mm, past "
            f"the limit of {_LONGEST_MM}. Check the pixel size, and that the spacing is one step in their numbers."
        )


def _check_sides(template: Template, hemisphere: str) -> list[str]:
    """A template of one hemisphere, as Majka's is, cannot take the other."""
    mask = template.mask() or TemplateFiles.of(template).read().mask
    if is_halved_by(mask, template.midline):
        return [
            f"{template.name} is not symmetric about its midline, x = {template.midline:g} mm, so all of it is "
            "taken for what the sections show. Left and right in its tables depend on that line: correct it with "
            f"`bmcr template import {template.name} --midline X`."
        ]
    for side, other in (("L", "R"), ("R", "L")):
        if hemisphere in (side, "both") and not has_side(mask, template.midline, side):
            raise DataError(
                f"{template.folder} has no hemisphere {side}, but the sections show {hemisphere}. Choose a template "
                f"that has it, or give --hemisphere {other} if that is all they show."
            )
    return []


def _check_sectors(histology: HistologyAcquisition, template: Template) -> None:
    paths = histology.sector_files(template)
    own, theirs = (read_sectors(path) if path else None for path in paths)
    if own and own.data.any() and not (theirs and shared_labels(own, theirs)):
        name = histology.names_of(histology.lead).sectors(template.name).name
        raise DataError(f"{paths[0]} has no sector that {template.name} has too. Draw the same numbers in {name}.")


def _check(histology: HistologyAcquisition) -> Iterator[str]:
    """Raises what must be mended, and yields warnings."""
    files, tracer = histology.annotations.files, histology.tracer
    for name, stain in histology.stains.items():
        orientation = stain.files.orientation
        if not stage_axes(orientation)[:, 0] @ stage_axes(histology.orientation)[:, 0]:
            raise DataError(
                f"The {name} sections of {histology.names.label} have the orientation {orientation}, and so are not "
                f"cut in the plane of the others ({histology.orientation}). Correct AnatomicalOrientation."
            )
        if masks := files.get(f"mask-{name}"):
            read_edited_masks(masks, stain.series.unaligned_grid())
    if model := histology.run.config.histology.retrograde_model:
        load_model(model, "retrograde")
    registered_to = [] if tracer else histology.anchors
    for template in registered_to:
        yield from _check_sides(template, histology.hemisphere)
        _check_sectors(histology, template)
    used = {f"sectors-{space}" for template in registered_to for space in (histology.own, template.name)}
    idle = [path for kind, path in files.items() if kind.startswith("sectors-") and kind not in used]
    for path in (*histology.annotations.unused, *idle):
        yield f"The annotation {path.name} is NOT used: nothing here matches its name."
    if tracer and histology.hemisphere != "both":
        yield "The hemisphere is not used: sections are matched to whole planes of the two-photon volume."
    if "retrograde" in histology.stains and not histology.detects_cells:
        yield "The pixels of the retrograde sections are too coarse to show single cells, so none are detected."


def _plan_sample(
    planning: Planning, sample: Sample, inventories: Mapping[str, SeriesInventory]
) -> HistologyAcquisition:
    run, notes = planning.run, sample.notes
    sample = replace(sample, series={name: one.series(run.bids_dir) for name, one in inventories.items()})
    tables, annotations = find_histology_annotations(run.bids_dir, sample)
    stains = {name: Stain(series, {}, inventories[name]) for name, series in sample.series.items()}
    for name, (table, edits) in read_edit_tables(tables, sample.series).items():
        stains[name] = Stain(apply_edits(sample.series[name], edits, table), edits, inventories[name])
        repaired = {f"image-{name}-{number}": edit.image for number, edit in edits.items() if edit.image}
        annotations = replace(annotations, files={**annotations.files, f"edits-{name}": table, **repaired})
    for stain in stains.values():
        _check_extent(stain)

    tracer, lead = _two_photon_series(planning, sample), next(iter(stains.values()))
    spaces, count = tracer.spaces if tracer else [], len(lead.files.sections)
    if not tracer and count >= _FEWEST_TO_REGISTER:
        spaces = planning.spaces_for("BF", lead.series.nominal_grid(), lead.example.parent)
    elif not tracer and planning.templates:
        notes.append(f"{count} section(s) are too few to register, so only native outputs are written.")
    names, hemisphere = Names(run.output_dir, sample.entities), _hemisphere(planning, sample)
    histology = HistologyAcquisition(run, names, annotations, spaces, notes, stains, hemisphere, tracer)
    notes += _check(histology)
    return histology


def plan_histology(planning: Planning) -> Iterator[HistologyAcquisition]:
    """The mounted sections of each sample."""
    samples, unused = index_histology(planning.run.bids_dir, planning.subject.label)
    samples += list(_archived_samples(planning, samples))
    if unused and not samples and not planning.acquisitions:
        raise DataError(f"sub-{planning.subject.label} has no images that bmcr-app can use. {unused[0]}")
    for sample in samples:
        sample.notes.extend(unused)
        if inventories := _inventories(planning, sample):
            yield _plan_sample(planning, sample, inventories)
