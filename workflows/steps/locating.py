"""What the 50 µm channels tell before segmentation: usable voxels, thresholds and the rough injection site."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import remove
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import LABELS
from bmcr_app.stpt import corrections, injection
from bmcr_app.stpt.classical import cell_threshold
from bmcr_app.stpt.levels import fit_autofluorescence, tracer_levels
from bmcr_app.workflows import detectors
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.steps.stitching import pixel_sample, stacked

_WELL_IMAGED = 0.5


def drawn_mask(job: TracerJob, kind: str) -> Volume | None:
    """The user's mask of that kind, on the native grid."""
    if (path := job.annotations.files.get(kind)) is None:
        return None
    return corrections.mask_on(nifti.read_grid(job.path("background")), nifti.read_mask(path, allow_empty=True), path)


def mark_usable(job: TracerJob) -> None:
    """The coverage map: what was imaged, less what the user excludes."""
    record, excluded = job.record("coverage"), job.annotations.excluded_sections()
    used = [job.annotations.files[kind] for kind in ("exclude", "sections") if kind in job.annotations.files]
    if record.is_current(job.digests("assemble"), excluded, job.annotations.files.get("exclude")):
        return
    coverage = stacked(job, "stitch", "coverage", excluded)
    np.minimum(coverage.data, 1, out=coverage.data)
    if artefacts := drawn_mask(job, "exclude"):
        coverage.data[artefacts.data] = 0
    if not coverage.data.any():
        raise DataError(f"{' and '.join(map(str, used))} exclude everything. A mask marks what is to be left out.")
    text = "The share of each voxel that was imaged and is not excluded. Where it is 0, the other maps mean nothing."
    about = job.about(text, [job.source, *used], job.path("background"), Units="fraction", ExcludedSections=excluded)
    record.write_volume(job.path("coverage"), coverage, about)
    record.save(ExcludedSections=excluded)


def well_imaged(job: TracerJob) -> Volume:
    coverage = nifti.read_volume(job.path("coverage"))
    return coverage.with_data(coverage.data >= _WELL_IMAGED * coverage.data.max())


def mark_registrable(job: TracerJob) -> None:
    """The voxels that registration may trust: imaged, and without tracer that bleeds into the background channel."""
    record = job.record("registrable")
    if record.is_current(job.digests("assemble", "coverage")):
        return
    imaged, background = well_imaged(job), nifti.read_volume(job.path("background"))
    valid = imaged.data.copy()
    for role in filter(job.has, ("tracer", "injection")):
        valid &= ~injection.tracer_bright(nifti.read_volume(job.path(role)), background, imaged.data)
    record.write_volume(record.own_file(".nii.gz"), imaged.with_data(valid))
    record.save()


def calibrate(job: TracerJob) -> None:
    """The levels by which tracer is told from autofluorescence, one set for the whole brain."""
    record, config = job.record("calibrate"), job.run.config
    model = detectors.model_for(config, "tracer", job.stack.pixel_mm)
    if record.is_current(job.digests("assemble"), config.tracer, model):
        return
    sample = pixel_sample(job)
    record.save(
        Method="unet" if model else "classical",
        Levels=asdict(tracer_levels(sample["tracer"], sample["background"], config.tracer)),
        Tissue=detectors.network_levels(sample["tracer"], sample["background"]) if model else None,
    )


def _rough_site(job: TracerJob, warnings: list[str]) -> Volume:
    if drawn := drawn_mask(job, "injection"):
        return drawn
    settings = job.run.config.injection
    site = injection.locate_injection(
        nifti.read_volume(job.path("injection")),
        nifti.read_volume(job.path("background")),
        well_imaged(job).data,
        smoothing_mm=settings.smoothing_um / 1000,
        threshold=settings.threshold,
    )
    if not site.mask.data.any():
        warnings.append("No injection site stands out in the injection channel, so its mask is empty.")
    if site.rivals:
        warnings.append(f"{site.rivals} more bright region(s) come near the injection site's size. Check the site.")
    return site.mask


def locate(job: TracerJob) -> None:
    """The rough injection site, and where and how keenly to look for its cells."""
    record, config, drawn = job.record("locate"), job.run.config, job.annotations.files.get("injection")
    if record.is_current(job.digests("assemble", "coverage"), config.injection, config.cells, drawn):
        return
    warnings: list[str] = []
    site, box, threshold, tissue = _rough_site(job, warnings), None, config.cells.threshold, None
    record.write_volume(record.own_file(".nii.gz"), site)
    if job.has("injection") and site.data.any():
        search = injection.search_box(site, job.canvas(), config.injection.margin_um / 1000)
        box = [(part.start, part.stop) for part in search]
        sample = pixel_sample(job)
        fit = fit_autofluorescence(sample["injection"], sample["background"])
        tissue = fit.typical
        if threshold is None:
            brightness = float(nifti.read_volume(job.path("injection")).data[site.data].mean()) - tissue
            scale = config.cells.scale_um / 1000 / max(job.stack.pixel_mm)
            threshold = cell_threshold(fit.noise, fit.level, brightness, scale)
    record.save(SearchBox=box, CellThreshold=threshold, Tissue=tissue, Warnings=warnings)


def drop_leftovers(job: TracerJob) -> None:
    """Results of a channel that is gone must not pass for this run's."""
    gone = ["site"] * (not job.has_site) + ["maps"] * (not job.has("tracer"))
    if not job.has("tracer"):
        gone += [f"{step}-{space.name}" for space in job.spaces for step in ("regions", "flatmaps")]
        for space in (job.own, *(space.name for space in job.output_spaces)):
            remove((job.path("store", space) / LABELS).parent)
    for step in gone:
        job.record(step).discard()
