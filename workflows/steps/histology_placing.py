"""Give every mounted section its place: on a plane of the two-photon volume, or in a reconstruction."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from bmcr_app.core.binning import average_onto, coarsen
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology import quality, volumes
from bmcr_app.histology.matching import Partner, match_sections
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.histology.planes import MountedSection, to_pixels
from bmcr_app.histology.reconstruction import Reconstruction, beside, reconstruct
from bmcr_app.histology.reference import ReferenceVolume, brain_of, bright_on_dark, is_halved_by, side_of
from bmcr_app.io.bids.section_edits import COLUMNS
from bmcr_app.io.images import nifti
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report.histology_warnings import _ADVICE
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.stpt.sums import NATIVE_MM, native_grid
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.records import Record, stamps
from bmcr_app.workflows.steps.histology_reading import load_mounted

_MOST_VOXELS = 2**30


@lru_cache(maxsize=1)
def _whole_brain(image_path: Path, mask_path: Path | None, _stamps: str) -> tuple[Volume, Volume]:
    image = bright_on_dark(nifti.read_volume(image_path))
    if mask_path is None:
        return brain_of(image), image
    drawn = nifti.read_mask(mask_path)
    return drawn if drawn.grid.matches(image.grid) else resample_labels(drawn, image.grid), image


def template_volumes(template: Template, hemisphere: str) -> tuple[Volume, Volume]:
    """The mask of what the sections show of a template, and its image, bright on dark."""
    paths = template.closest_image("BF"), template.mask_path()
    mask, image = _whole_brain(*paths, stamps(filter(None, paths)))
    whole = hemisphere == "both" or is_halved_by(mask, template.midline)
    return mask if whole else side_of(mask, template.midline, hemisphere), image


def _rivals(template: Template, hemisphere: str) -> dict[str, ReferenceVolume]:
    """The hemispheres that the sections are said not to show."""
    mask, image = template_volumes(template, "both")
    shares, image = (coarsen(one, float(image.grid.extent.max()) / 100) for one in (mask, image))
    mask, names = shares.with_data(shares.data > 0.5), {"L": "the left", "R": "the right", "both": "both"}
    sides = {side: side_of(mask, template.midline, side) for side in names if side != hemisphere}
    large = {side: own for side, own in sides.items() if own.data.sum() > 0.15 * mask.data.sum()}
    return {
        f"as {names[side]} hemisphere{'s' * (side == 'both')}": ReferenceVolume.of(own, image)
        for side, own in large.items()
    }


def template_ingredients(job: HistologyJob, template: Template) -> list[object]:
    return [template.closest_image("BF"), template.mask_path(), template.midline, job.hemisphere]


def aligned_numbers(job: HistologyJob, stain: str) -> list[int]:
    """The sections whose own pictures go into the volumes."""
    edits = {n: job.edit(stain, n) for n in job.record(f"masks-{stain}").facts["WithTissue"]}
    return [number for number, edit in edits.items() if not edit.exclude and edit.substitute is None]


def picture_map(job: HistologyJob, stain: str, number: int) -> SectionMap:
    """A stored map, but to mm from the middle of the image, as alignment has it."""
    where, section = job.placed(stain).maps[number], job.sections[stain][number]
    return replace(where, matrix=np.linalg.solve(to_pixels(section.shape, section.pixel_mm), where.matrix))


def stage_grid(job: HistologyJob) -> Grid:
    """The native grid, indexed (section, row, column)."""
    if job.tracer:
        return native_grid(job.tracer.canvas())
    return Grid.from_json(job.record(f"place-{job.lead}").facts["Grid"])


def _known_brain(job: HistologyJob, stain: str) -> ReferenceVolume:
    """The two-photon volume, or else the reconstruction of the leading stain."""
    grid = stage_grid(job)
    pixel = grid.extent[1:].max() / job.run.config.histology.pixels_across / 1.5
    small = grid.with_spacing(np.maximum(grid.spacing, [0, pixel, pixel]))

    def on_stage(volume: Volume) -> Volume:
        turned = Volume(volume.data, np.linalg.solve(grid.affine, volume.affine)).canonical()
        return average_onto(Volume(turned.data, grid.affine @ turned.affine), small)

    if not job.tracer:
        shares = on_stage(nifti.read_mask(job.path("mask", job.lead)))
        image = on_stage(nifti.read_volume(job.path("image", job.lead)))
        return ReferenceVolume.of(shares.with_data(shares.data > 0.5), image, sectioned=True)
    image = on_stage(nifti.read_volume(job.tracer.path("background")))
    shared = stain == "retrograde" and job.tracer.has("tracer") and "tracer" in job.roles(stain)
    tracer = on_stage(nifti.read_volume(job.tracer.path("tracer"))) if shared else None
    return ReferenceVolume.of(brain_of(image), image, tracer, sectioned=True)


def follows_backlit(job: HistologyJob, stain: str) -> bool:
    return stain == "nissl" and "backlit" in job.series and job.tracer is not None


def _align(job: HistologyJob, stain: str, sections: Sequence[MountedSection]) -> Reconstruction:
    settings = job.run.config.histology.alignment
    if not job.tracer and stain == job.lead:
        template = ReferenceVolume.of(*template_volumes(job.anchors[0], job.hemisphere)) if job.anchors else None
        rivals, half = _rivals(job.anchors[0], job.hemisphere) if job.anchors else {}, job.hemisphere != "both"
        return reconstruct(sections, job.orientation, settings, template, one_hemisphere=half, rivals=rivals)
    earlier = load_mounted(job, "backlit", aligned_numbers(job, "backlit")) if follows_backlit(job, stain) else []
    partners = {one.number: Partner(one.picture, picture_map(job, "backlit", one.number)) for one in earlier}
    grid = stage_grid(job)
    if not job.tracer:  # other series were cut between the planes of the leading one
        grid = grid.with_spacing(grid.spacing / [max(1, round(grid.spacing[0] / 0.1)), 1, 1])
    depths = volumes.stage_positions(grid, job.orientation)[0]
    return match_sections(sections, _known_brain(job, stain), job.orientation, depths, settings, partners)


def _with_stand_ins(
    job: HistologyJob, stain: str, sections: Sequence[MountedSection], maps: Sequence[SectionMap]
) -> tuple[dict[int, SectionMap], dict[int, int]]:
    """Every section's map, and whose picture it shows. A damaged one is only laid on its substitute, for its cells."""
    aligned = {one.number: (one, where) for one, where in zip(sections, maps, strict=True)}
    placed, shown = {n: where for n, (_, where) in aligned.items()}, {n: n for n in aligned}
    for number, edit in job.edits.get(stain, {}).items():
        if edit.substitute is None or edit.exclude:
            continue
        if edit.substitute not in aligned:
            raise DataError(
                f"{job.annotations.files[f'edits-{stain}']}: section {number} takes {edit.substitute}, on which "
                "no tissue was found. Choose another."
            )
        (own,), (other, where) = load_mounted(job, stain, [number]), aligned[edit.substitute]
        shown[number], where = edit.substitute, replace(where, depth_mm=where.depth_mm + own.depth_mm - other.depth_mm)
        lost = job.sections[stain][number].path == job.sections[stain][other.number].path
        placed[number] = where if lost or not own.picture.area_mm2 else beside(own, other, where)
    return placed, shown


def _own_grid(
    job: HistologyJob, sections: Sequence[MountedSection], maps: Sequence[SectionMap], depths: Sequence[float]
) -> Grid:
    series = job.series[job.lead]
    corners = [volumes.extent_on_plane(where, one.picture.tissue_mm) for one, where in zip(sections, maps, strict=True)]
    gaps = np.diff(np.sort(depths))
    step = float(np.percentile(gaps, 25, method="lower")) if len(gaps) else series.spacing_mm
    pixel = max(NATIVE_MM, min(next(iter(series.sections.values())).pixel_mm))
    grid = volumes.grid_around(np.array(depths), np.concatenate(corners), max(step, NATIVE_MM), pixel, job.orientation)
    if np.prod(grid.shape, dtype=float) > _MOST_VOXELS:
        raise DataError(f"The sections span {grid.extent.round().tolist()} mm. Check the pixel size and the spacing.")
    return grid


def _warnings(job: HistologyJob, stain: str, result: Reconstruction, flags: Mapping[int, Sequence[str]]) -> list[str]:
    warnings = []
    if result.doubt:
        warnings.append(
            f"The {stain} sections would fit clearly better {result.doubt}, so their places are probably WRONG. Check "
            f"the orientation ({job.series[stain].orientation}), the spacing and the hemisphere ({job.hemisphere})."
        )
    for flag, advice in _ADVICE.items():
        if numbers := sorted(number for number, own in flags.items() if flag in own):
            warnings.append(f"{stain.title()} section {number_ranges(numbers)}: {flag}. {advice}")
    if sum(quality.FLIPPED in own for own in flags.values()) > len(flags) / 2:
        warnings.append(
            f"Most {stain} sections were flipped: their orientation, or the volume's, swaps left and right."
        )
    return warnings


def _write_table(job: HistologyJob, stain: str, record: Record, found: Mapping[int, Sequence[object]]) -> None:
    """Each section's result, beside the columns in which it can be corrected."""
    rows = []
    for number in job.sections[stain]:
        edit = job.edit(stain, number)
        flip, exclude = {None: None, True: "yes", False: "no"}[edit.flip], "yes" if edit.exclude else None
        image = edit.image and os.path.relpath(edit.image, job.annotations.files[f"edits-{stain}"].parent)
        asked = (flip, edit.rotate or None, edit.position, exclude, edit.substitute, image)
        rows.append((number, stain, *asked, *found.get(number, (None, None, None, "left out"))))
    columns = {
        "depth": {"Description": f"The plane along the cutting axis, toward {job.orientation[2]}.", "Units": "mm"},
        "turned": {"Description": "The clockwise turn that was found, beyond `rotate`.", "Units": "degrees"},
        "score": {"Description": "The share of local variation that the section has in common with its target."},
        "flags": {"Description": "Reasons to look at the section."},
    }
    about = job.about("How each section was placed.", [], None, Parameters=("histology",), **columns)
    header = ("section", "stain", *COLUMNS, *columns)
    record.write_table(job.names.micr("BFsections.tsv", desc=stain), header, rows, about)


def place(job: HistologyJob, stain: str) -> None:
    record, series, settings = job.record(f"place-{stain}"), job.series[stain], job.run.config.histology
    if job.tracer:
        target: object = [
            job.tracer.digests("canvas", "assemble"),
            follows_backlit(job, stain) and job.digests("place-backlit"),
        ]
    elif stain == job.lead:
        target = [job.hemisphere, [template_ingredients(job, template) for template in job.anchors[:1]]]
    else:
        target = job.digests(f"volumes-{job.lead}")
    edits = {n: replace(edit, image=None) for n, edit in job.edits.get(stain, {}).items()}
    geometry = [(one.number, one.depth_mm, one.shape, one.pixel_mm) for one in series.sections.values()]
    used = replace(settings, retrograde_model=None, hemisphere="auto")
    if record.is_current(job.digests(f"masks-{stain}"), target, edits, geometry, series.orientation, used):
        return
    if not (sections := load_mounted(job, stain, aligned_numbers(job, stain))):
        raise DataError(f"{job.annotations.files[f'edits-{stain}']} leaves no {stain} section with tissue. Keep some.")
    result = _align(job, stain, sections)
    placed, shown = _with_stand_ins(job, stain, sections, result.maps)
    in_pixels = {
        n: replace(where, matrix=to_pixels(series.sections[n].shape, series.sections[n].pixel_mm) @ where.matrix)
        for n, where in placed.items()
    }
    record.write_arrays(**Placement(job.orientation, in_pixels).to_arrays())
    verdicts = {one.number: verdict for one, verdict in zip(sections, result.qualities, strict=True)}
    found: dict[int, Sequence[object]] = {n: (where.depth_mm, None, None, "substituted") for n, where in placed.items()}
    found |= {
        n: (placed[n].depth_mm, round(v.degrees, 1), round(v.score, 3), ", ".join(v.flags)) for n, v in verdicts.items()
    }
    _write_table(job, stain, record, found)
    depths = [where.depth_mm for where in placed.values()]
    record.save(
        Grid=_own_grid(job, sections, result.maps, depths).to_json() if stain == job.lead and not job.tracer else None,
        ToTemplate=result.to_world,
        Shown=sorted(shown.items(), key=lambda pair: placed[pair[0]].depth_mm),
        Verdicts=[(n, verdict.score, verdict.flags) for n, verdict in sorted(verdicts.items())],
        Warnings=_warnings(job, stain, result, {n: verdict.flags for n, verdict in verdicts.items()}),
    )
