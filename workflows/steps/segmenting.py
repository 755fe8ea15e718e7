"""Tracer and cells in each section, and the maps made of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import SectionWriter
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.stpt import corrections, injection, scan
from bmcr_app.stpt.levels import Autofluorescence, TracerLevels
from bmcr_app.stpt.sums import SectionSums, per_imaged_area
from bmcr_app.workflows import detectors
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.records import Record, fingerprint
from bmcr_app.workflows.steps.stitching import stacked

CELL_COLUMNS = ("x", "y", "z", "section", "row", "column", "score", "source")


def _read(job: TracerJob, pixels: Any, slot: int, role: str, box: scan.Box) -> Array:
    return pixels[job.stack.roles.index(role), slot, *box]


def prepare_labels(job: TracerJob) -> None:
    job.store().tracer_labels.prepare()


def segment(job: TracerJob, numbers: Sequence[int]) -> None:
    store, facts, config = job.store(), job.record("calibrate").facts, job.run.config
    labels, pixels = store.tracer_labels, store.level(0)
    levels = TracerLevels(**{**facts["Levels"], "subtracted": Autofluorescence(**facts["Levels"]["subtracted"])})
    segmenter = cache(partial(detectors.tracer_segmenter, job, levels, facts["Tissue"]))
    shared = fingerprint(facts, config.tracer, detectors.model_for(config, "tracer", job.stack.pixel_mm))
    for number in numbers:
        record, slot = job.record("segment", number), job.slots[number]
        if record.is_current(shared, job.record("stitch", number).digest):
            continue
        labels.unseal()
        writer, sums = SectionWriter(labels, slot), SectionSums(store.grid, 2)
        for strip in scan.segment_section(partial(_read, job, pixels, slot), store.grid, segmenter(), levels, sums):
            writer.push(strip[None])
        record.write_arrays(density=sums.sums[0], intensity=sums.sums[1])
        record.save(bulk=labels.shards(slot))


def _searched(job: TracerJob) -> list[int]:
    """The sections in which cells are sought."""
    box = job.record("locate").facts["SearchBox"]
    if box is None or max(job.stack.pixel_mm) > detectors.COARSEST_CELLS_MM:
        return []
    return [number for number, slot in job.slots.items() if slot in range(*box[0])]


def detect(job: TracerJob, numbers: Sequence[int]) -> None:
    facts, config, store = job.record("locate").facts, job.run.config, job.store()
    model = detectors.model_for(config, "cells", job.stack.pixel_mm)
    detector = cache(partial(detectors.cell_detector, job, facts["CellThreshold"], facts["Tissue"]))
    for number in sorted(set(numbers) & set(_searched(job))):
        record, (_, rows, columns) = job.record("detect", number), facts["SearchBox"]
        method = (model, facts["CellThreshold"], facts["Tissue"], config.cells.scale_um)
        if not record.is_current(method, rows, columns, job.record("stitch", number).digest):
            read = partial(_read, job, store.level(0), job.slots[number])
            record.write_arrays(cells=scan.detect_in_box(read, store.grid, (slice(*rows), slice(*columns)), detector()))
            record.save()


def read_cells(job: TracerJob) -> Array | None:
    """The cells' native positions, or None if none were looked for."""
    return read_table(job.path("cells"), "xyz").points() if job.record("site").facts.get("Counted") else None


def _source(score: float) -> str:
    return "annotation" if np.isnan(score) else "detector"


def _write_cells(job: TracerJob, record: Record, warnings: list[str]) -> Array:
    """The detected cells with the user's edits. Returns their positions."""
    canvas, excluded = job.canvas(), job.annotations.excluded_sections()
    found = [np.zeros((0, 4))] + [
        np.insert(job.record("detect", number).array("cells"), 0, job.slots[number], axis=1)
        for number in _searched(job)
        if number not in excluded
    ]
    cells = np.concatenate(found)
    cells = cells[sample_nearest(nifti.read_volume(job.path("coverage")), canvas.to_world(cells[:, :3])) > 0]
    added, deleted = job.annotations.cell_edits()
    edits = job.annotations.files.get("cells")
    corrections.check_inside(canvas, np.concatenate([added, deleted]), edits)
    keep, missed = corrections.cells_to_keep(canvas.to_world(cells[:, :3]), deleted)
    if missed:
        warnings.append(f"{missed} of the cells to delete have no detected cell within 50 µm, so nothing was deleted.")
    cells = np.concatenate([cells[keep], np.column_stack([canvas.to_index(added), np.full(len(added), np.nan)])])
    points, number_at = canvas.to_world(cells[:, :3]), {slot: number for number, slot in job.slots.items()}
    rows = (
        (*point, number_at.get(round(slot)), round(row, 2), round(column, 2), score, _source(score))
        for point, (slot, row, column, score) in zip(points.tolist(), cells.tolist(), strict=True)
    )
    text = "Infected cells near the injection site: x, y, z in RAS mm; row and column in the stitched section."
    sources = [job.path("store"), *filter(None, [edits])]
    about = job.about(text, sources, job.path("background"), Units="mm", Parameters=("cells", "injection"))
    record.write_table(job.path("cells"), CELL_COLUMNS, rows, about)
    return points


def settle_site(job: TracerJob) -> None:
    """The cell cloud and the final injection mask."""
    record, files, settings = job.record("site"), job.annotations.files, job.run.config.injection
    sections = [job.record("detect", number).digest for number in _searched(job)]
    corrected = files.get("cells"), "injection" in files
    if record.is_current(job.digests("locate", "coverage", "canvas"), sections, corrected, job.stack.roles, settings):
        return
    warnings: list[str] = []
    site, basis = nifti.read_mask(job.record("locate").own_file(".nii.gz"), allow_empty=True), "brightness"
    cells = _write_cells(job, record, warnings) if job.has("injection") or "cells" in files else np.zeros((0, 3))
    if "injection" in files:
        basis = "annotation"
    elif settings.from_cells and (
        refined := injection.site_from_cells(cells, site, smoothing_mm=settings.smoothing_um / 1000)
    ):
        site, basis = refined, "cell density"
    sources = [files.get("injection") or job.path("injection")]
    about = job.about("The injection site.", sources, job.path("background"), Basis=basis, Parameters=("injection",))
    centre = injection.centre_of(site) if site.data.any() else None
    record.write_volume(job.path("site"), site, {**about, "Type": "ROI", "Centre": centre})
    record.save(
        Basis=basis,
        Centre=centre,
        VolumeMm3=float(site.data.sum() * site.grid.voxel_volume),
        Counted=len(cells) > 0 or (job.has("injection") and max(job.stack.pixel_mm) <= detectors.COARSEST_CELLS_MM),
        Cells=len(cells),
        Warnings=warnings,
    )


def read_site(job: TracerJob) -> Volume | None:
    return nifti.read_mask(job.path("site"), allow_empty=True) if job.has_site else None


def make_maps(job: TracerJob) -> None:
    """Tracer density and normalised intensity."""
    record, sections = job.record("maps"), [job.record("segment", number).digest for number in job.slots]
    job.store().tracer_labels.seal()
    if record.is_current(job.digests("coverage", "site"), sections):
        return
    coverage, excluded = nifti.read_volume(job.path("coverage")), job.annotations.excluded_sections()
    levels = job.record("calibrate").facts
    about = partial(job.about, sources=[job.path("store")], reference=job.path("background"), Parameters=("tracer",))

    density = per_imaged_area(stacked(job, "segment", "density", excluded), coverage)
    np.minimum(density.data, 1, out=density.data)
    text = "The share of imaged pixels that are tracer-positive."
    record.write_volume(job.path("density"), density, about(text, Units="fraction", Calibration=levels))
    volume = float(np.einsum("ijk,ijk->i", density.data, coverage.data).sum(dtype=float) * density.grid.voxel_volume)
    del density

    intensity, site = per_imaged_area(stacked(job, "segment", "intensity", excluded), coverage), read_site(job)
    strongest = injection.normalise_intensity(intensity, site.data if site else None, coverage)
    text = "Tracer brightness, as a share of the strongest outside the injection site, and capped at 1."
    record.write_volume(job.path("intensity"), intensity, about(text, Units="fraction", StrongestSignal=strongest))
    record.save(TracerVolumeMm3=volume, Warnings=[] if volume else ["No tracer was found: its maps are all zero."])
