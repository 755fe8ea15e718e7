"""Mounted sections at 50 µm, their tissue masks, and the retrograde cells on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.masks import find_tissue, outline_of
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.planes import MountedSection, SectionLayers, for_comparing, tracer_for_comparing, turn
from bmcr_app.histology.volumes import with_margin
from bmcr_app.io.bids.histology import STAINS, SectionImage
from bmcr_app.io.images import nifti
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.stpt.sums import NATIVE_MM
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.records import fingerprint, stamps


def small_shape(section: SectionImage) -> tuple[int, ...]:
    sizes = zip(section.shape, section.pixel_mm, strict=True)
    return tuple(max(1, round(count * min(1, pixel / NATIVE_MM))) for count, pixel in sizes)


def small_pixel_mm(section: SectionImage) -> Array:
    return np.multiply(section.pixel_mm, section.shape) / small_shape(section)


def read_sections(job: HistologyJob, stain: str, numbers: Sequence[int]) -> None:
    fluorescent = stain == "retrograde"
    channels = len(job.roles(stain)) if fluorescent else 1
    for number in numbers:
        section, record = job.sections[stain][number], job.record(f"read-{stain}", number)
        if record.is_current(stamps([section.path]), section.pixel_mm):
            continue
        try:
            image, damage = read_reduced(section.path, small_shape(section)), None
        except UnreadableError as error:
            image, damage = np.zeros((channels, *small_shape(section))), str(error)
        if fluorescent and len(image) != channels:
            raise DataError(
                f"{section.path} has {len(image)} channel(s), but the series has {', '.join(job.roles(stain))}. "
                "Export it like the others, or correct ChannelRoles."
            )
        signal, mask = find_tissue(image, fluorescent=fluorescent)
        record.write_arrays(signal=signal, mask=mask)
        record.save(Damage=damage)


def unaligned_grid(job: HistologyJob, stain: str) -> Grid:
    """Of the stack that is exported for editing: a slice for each section, with its image in the top left corner."""
    series = job.series[stain]
    sections = list(series.sections.values())
    shape = (len(sections), *np.max([small_shape(section) for section in sections], axis=0))
    step = series.spacing_mm * (float(np.median(np.diff(list(series.sections)))) if len(sections) > 1 else 1)
    spacing = (step, *np.maximum(sections[0].pixel_mm, NATIVE_MM))
    return Grid.of_sections(shape, spacing, (0, 0, 0), series.orientation)


def edited_masks(job: HistologyJob, stain: str) -> Array | None:
    """The user's masks, as (section, row, column)."""
    if (path := job.annotations.files.get(f"mask-{stain}")) is None:
        return None
    drawn, grid = nifti.read_mask(path), unaligned_grid(job, stain)
    if not drawn.canonical().grid.matches(Volume(np.broadcast_to(0, grid.shape), grid.affine).canonical().grid):
        raise DataError(
            f"{path} has {drawn.data.shape} voxels, and does not lie on the stack of {grid.shape[0]} sections as it is "
            "now. Move it away, run again, and edit the mask that is then exported."
        )
    return resample_labels(drawn, grid).data


def _anatomy(job: HistologyJob, stain: str, signal: Array) -> Array:
    """The channel that shows the tissue. Where none is set aside for it, its glow in the others serves."""
    roles = job.roles(stain) if len(signal) > 1 else ()
    if "background" in roles:
        return signal[roles.index("background")]
    typical = [float(np.percentile(channel, 75)) for channel in signal]
    return signal[int(np.argmax(typical))]


def settle_masks(job: HistologyJob, stain: str) -> None:
    """Take the user's masks where there are any, and export the stack for editing."""
    record, sections = job.record(f"masks-{stain}"), job.sections[stain]
    reads, source = {n: job.record(f"read-{stain}", n) for n in sections}, job.annotations.files.get(f"mask-{stain}")
    grid = unaligned_grid(job, stain)
    signals = fingerprint({n: own.digest for n, own in reads.items()}, job.series[stain].roles)
    if record.is_current(signals, source, grid):
        return
    edited, arrays, lengths = edited_masks(job, stain), {}, {}
    images, masks = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, bool)
    for slot, (number, section) in enumerate(sections.items()):
        rows, columns = small_shape(section)
        box = np.s_[slot, :rows, :columns]
        images[box] = _anatomy(job, stain, reads[number].array("signal"))
        arrays[f"mask{number}"] = masks[box] = reads[number].array("mask") if edited is None else edited[box]
        outline = outline_of(masks[box])
        arrays[f"outline{number}"] = (outline + 0.5) * section.shape / small_shape(section) - 0.5
        if len(outline) and not reads[number].facts["Damage"]:
            lengths[number] = float((np.ptp(outline, axis=0) * small_pixel_mm(section)).max())
    first = next(iter(sections.values())).path
    if not lengths:
        raise DataError(f"No tissue was found on any {stain} section, such as {first}. Give images of whole sections.")
    record.write_arrays(**arrays)
    affine, text = grid.affine[:, [2, 1, 0, 3]], "The tissue of the sections as they were mounted, one a slice."
    about = job.about(text, [first.parent], Sections=list(sections))
    for suffix, stack in ((STAINS[stain][1], images), ("mask", masks)):
        record.write_volume(job.editable(f"{suffix}.nii.gz", stain, desc="unaligned"), Volume(stack.T, affine), about)
    damaged = {n: own.facts["Damage"] for n, own in reads.items() if own.facts["Damage"]}
    warnings = [f"The {stain} section {number} is left out: {why}" for number, why in damaged.items()]
    if blank := [n for n in sections if n not in (*lengths, *damaged) and not job.edit(stain, n).exclude]:
        warnings.append(f"No tissue was found on the {stain} section(s) {number_ranges(blank)}, which are left out.")
    # Later steps read every channel, though the stack above shows only one.
    record.save(WithTissue=list(lengths), LengthMm=max(lengths.values()), Signals=signals, Warnings=warnings)


def signal_and_mask(job: HistologyJob, stain: str, number: int) -> tuple[Array, Array]:
    return job.record(f"read-{stain}", number).array("signal"), job.tissue_mask(stain, number)


def load_mounted(job: HistologyJob, stain: str, numbers: Sequence[int]) -> list[MountedSection]:
    """Sections by rising depth on the job's stage, no finer than alignment needs them."""
    to_own = stage_axes(job.series[stain].orientation).T @ stage_axes(job.orientation)
    upright, found = np.eye(3), []
    upright[:2, :2] = to_own[1:, 1:]
    step = job.record(f"masks-{stain}").facts["LengthMm"] / job.run.config.histology.pixels_across / 1.3
    roles = job.roles(stain) if stain == "retrograde" else ()
    for number in numbers:
        section, edit = job.sections[stain][number], job.edit(stain, number)
        signal, mask = signal_and_mask(job, stain, number)
        layers = [mask, for_comparing(_anatomy(job, stain, signal), mask)]
        if "tracer" in roles and job.tracer and job.tracer.has("tracer"):
            layers.append(tracer_for_comparing(signal[roles.index("tracer")], mask))
        picture = SectionLayers(np.array(layers, np.float32), small_pixel_mm(section)).reduced(step)
        matrix = turn(edit.rotate, mirror=bool(edit.flip)) @ upright
        found.append(MountedSection(number, to_own[0, 0] * section.depth_mm, picture, matrix, edit.flip is None))
    return sorted(found, key=lambda section: section.depth_mm)


def detect_cells(job: HistologyJob, numbers: Sequence[int]) -> None:
    path, detector = job.run.config.histology.retrograde_model or shipped_model("retrograde"), None
    channel = job.roles("retrograde").index("retrograde")
    for number in numbers:
        section, record = job.sections["retrograde"][number], job.record("cells", number)
        if record.is_current(stamps([section.path]), section.pixel_mm, channel, path):
            continue
        from bmcr_app.nets.inference import NetDetector

        detector = detector or NetDetector(load_model(path, "retrograde"), device=job.run.device)
        try:
            cells = detector(read_reduced(section.path, section.shape)[channel], section.pixel_mm)
        except UnreadableError:
            cells = np.zeros((0, 3))  # the section is reported where it is first read
        record.write_arrays(cells=cells)
        record.save()


def gather_cells(job: HistologyJob) -> None:
    """All sections' cells, without the specks on the glass beside them."""
    record, sections = job.record("cells"), job.sections["retrograde"]
    if record.is_current({n: job.record("cells", n).digest for n in sections}, job.digests("masks-retrograde")):
        return
    kept, on_glass = [np.zeros((0, 4))], 0
    for number, section in sections.items():
        cells, mask = job.record("cells", number).array("cells"), job.tissue_mask("retrograde", number)
        pixels = np.clip(((cells[:, :2] + 0.5) * mask.shape / section.shape).astype(int), 0, np.array(mask.shape) - 1)
        inside = with_margin(mask, float(small_pixel_mm(section).mean()))[tuple(pixels.T)] > 0
        kept.append(np.insert(cells[inside], 0, number, axis=1))
        on_glass += int((~inside).sum())
    record.write_arrays(cells=np.concatenate(kept))
    count = sum(map(len, kept))
    text = (
        f"{on_glass:,} of {count + on_glass:,} detections lie beside the tissue of the retrograde sections, and are "
        "not counted. If they are cells, the masks miss tissue: edit them."
    )
    record.save(Count=count, OnGlass=on_glass, Warnings=[text] * (on_glass > 0.05 * (count + on_glass)))
