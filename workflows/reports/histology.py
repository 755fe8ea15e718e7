"""The parts of a subject's page for mounted sections, and their methods text."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.histology.extent import spread_over
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.volumes import stage_positions
from bmcr_app.io.bids.histology import STAINS
from bmcr_app.io.images import nifti
from bmcr_app.report import histology, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.steps.histology_placing import follows_backlit, picture_map, stage_grid, template_volumes
from bmcr_app.workflows.steps.histology_reading import load_mounted
from bmcr_app.workflows.steps.histology_volumes import usual_gap

MAJKA = (
    "Majka P, et al. (2016). Towards a comprehensive atlas of cortical connections in a primate brain: mapping tracer "
    "injection studies of the common marmoset into a reference digital template. Journal of Comparative Neurology. "
    "doi:10.1002/cne.24023."
)
_STRIP, _SUSPECTS, _STRIP_PIXELS = 8, 8, 260


def describe_sections(job: HistologyJob) -> str:
    counts = ", ".join(f"{len(series.sections)} {stain}" for stain, series in job.series.items())
    return f"Mounted sections: {counts}; {'placed in the two-photon volume' if job.tracer else 'reconstructed'}"


def _regions(job: HistologyJob) -> tuple[Volume, Space | None]:
    """What is outlined on the sections: an atlas, or else the brain that they were aligned to."""
    if job.output_spaces:
        template = job.output_spaces[0].template
        return outlines_of(template, template_volumes(template, "both")[1]), job.output_spaces[0]
    if job.tracer:
        image = nifti.read_volume(job.tracer.path("background"))
        return image.with_data((image.data > tissue_threshold(image.data)).view(np.uint8)), None
    return nifti.read_labels(job.path("mask", job.lead)), None


def _strip(job: HistologyJob, stain: str, titles: dict[int, str], regions: Volume, space: Space | None) -> Figure:
    """Pictures are turned so that the brain's left, or its back, is on the left, and its top or front is up."""
    grid, axes = stage_grid(job), stage_axes(job.orientation)
    step = max(grid.extent[1:].max() / _STRIP_PIXELS, grid.spacing[1:].min())
    rows, columns = (
        np.arange(along[0], along[-1] + step / 2, step) for along in stage_positions(grid, job.orientation)[1:]
    )
    across, up = (axis for axis in range(3) if not axes[axis, 0])
    swap, pair, tiles = bool(axes[across, 1]), job.transforms(space) if space else None, []
    for section in load_mounted(job, stain, list(titles)):
        where = picture_map(job, stain, section.number)
        points = np.stack(np.broadcast_arrays(where.depth_mm, rows[:, None], columns), axis=-1) @ axes.T
        planes = (
            section.picture.sampled(where, rows, columns, step, slice(1, 2))[0],
            sample_nearest(regions, pair.transform_points(points) if pair else points),
        )
        shown = ((one.T if swap else one)[:: -int(axes[up].sum()), :: int(axes[across].sum())] for one in planes)
        tiles.append(histology.Tile(titles[section.number], *shown))
    return histology.strip_figure(tiles, np.array(tiles[0].image.shape) * step, "RAS"[across])


def _before_and_after(job: HistologyJob, stain: str) -> Picture:
    before = nifti.read_volume(job.editable(f"{STAINS[stain][1]}.nii.gz", stain, desc="unaligned"))
    stacks = {"As mounted": before, "Aligned": nifti.read_volume(job.path("image", stain))}
    figure = histology.across_figure(stacks, int(np.abs(stage_axes(job.orientation)[:, 0]).argmax()))
    return Picture.of(
        figure, "The stack cut across. Once it is aligned, layers and tracts should run on without steps."
    )


def _stain_part(job: HistologyJob, stain: str, regions: Volume, space: Space | None) -> Part:
    verdicts, total = job.record(f"place-{stain}").facts["Verdicts"], len(job.sections[stain])
    numbers, scores = np.array([verdict[0] for verdict in verdicts]), np.array([verdict[1] for verdict in verdicts])
    suspects = {number: (score, ", ".join(flags)) for number, score, flags in verdicts if flags}
    facts = {
        "Sections": f"{len(verdicts)} of {total} aligned, usually {usual_gap(job, stain) * 1000:g} µm apart",
        "Tissue": f"{job.record(f'volumes-{stain}').facts['VolumeMm3']:,.0f} mm³",
        "Median score": f"{np.median(scores):.2f}",
        "Corrected by the user": f"{len(job.edits.get(stain, ()))} section(s)",
        "Annotations used": ", ".join(path.name for path in job.annotations.files.values()) or "none",
    }
    if not job.tracer:
        facts["Hemisphere"] = job.hemisphere
    if stain == "retrograde" and job.detects_cells:
        cells = job.record("cells").facts
        facts["Cells detected"] = f"{cells['Count']:,}, without {cells['OnGlass']:,} specks on the glass"
    under = f"the outlines of {space.name}" if space else "the outline of the brain"
    even = {int(numbers[i]): f"Section {numbers[i]}" for i in spread_over(len(numbers), _STRIP + 2)[1:-1] or [0]}
    pictures = [
        _before_and_after(job, stain),
        Picture.of(
            _strip(job, stain, even, regions, space),
            f"Aligned sections under {under}, which should follow their edges.",
        ),
        Picture.of(
            histology.scores_figure(numbers, scores, np.isin(numbers, list(suspects))),
            "How like its target each section is. Scores change slowly along a brain; suspect sections are red.",
            photo=False,
        ),
    ]
    if not suspects:
        return Part(f"{stain.title()} sections", facts, pictures)
    worst = {n: f"{n}: {suspects[n][1]}"[:44] for n in sorted(suspects, key=suspects.__getitem__)[:_SUSPECTS]}
    pictures.append(
        Picture.of(_strip(job, stain, worst, regions, space), "The suspect sections with the lowest scores.")
    )
    table = [
        ("Section", "Score", "Why to look"),
        *((str(n), f"{score:.2f}", why) for n, (score, why) in suspects.items()),
    ]
    how = (
        f"To correct sections, copy {job.names.micr('BFsections.tsv', desc=stain).name} to "
        f"derivatives/annotations/{job.names.folder('micr').relative_to(job.names.root).as_posix()}, fill in its "
        "columns and run again."
    )
    return Part(f"{stain.title()} sections", facts, pictures, table, [how])


def _registration_part(job: HistologyJob, space: Space) -> Part:
    image, facts = template_volumes(space.template, "both")[1], job.record(f"register-{space.anchor.name}").facts
    moved = nifti.read_volume(job.path("image", job.lead, space.name))
    figure = volumes.registration_figure(moved, image, outlines_of(space.template, image), ("Sections", space.name))
    text = "The reconstruction (top) and the template (bottom) under the template's outlines."
    shown = {**quality_facts(facts["Quality"]), "Landmark sectors": ", ".join(map(str, facts["Sectors"])) or "none"}
    return Part(f"Reconstruction in {space.name}", shown, [Picture.of(figure, text)])


def histology_parts(job: HistologyJob) -> Iterator[Part]:
    regions, space = _regions(job)
    yield from (_stain_part(job, stain, regions, space) for stain in job.series)
    yield from (_registration_part(job, space) for space in job.output_spaces if not job.tracer)


def _reconstruction(job: HistologyJob) -> str:
    rounds = job.run.config.histology.smoothing_rounds
    text = f"The {job.lead} sections were masked and aligned rigidly to their neighbours. "
    if not job.anchors:
        return (
            text + f"The slow part of that alignment was undone, and they were smoothed by bending ({rounds} rounds)."
        )
    name, engine = job.anchors[0].name, " with ANTs" * (job.run.config.registration.engine == "ants")
    sectors = len(job.record(f"register-{name}").facts["Sectors"])
    return text + (
        f"Following Majka et al. (2016), a 3D affine fit of {name} alternated with 2D rigid fits of the sections to "
        f"its cuts. Sections were then bent towards their neighbours and those cuts ({rounds} rounds), and the stack "
        f"was registered deformably{engine}{f', guided by {sectors} landmark sectors' * bool(sectors)}."
    )


def histology_methods(job: HistologyJob) -> str:
    sentences = [] if job.tracer else [_reconstruction(job)]
    for stain in list(job.series)[0 if job.tracer else 1 :]:
        target = "the two-photon volume" if job.tracer else f"the {job.lead} reconstruction"
        partner = " and to the backlit image of the same section" * follows_backlit(job, stain)
        sentences.append(
            f"Each {stain} section was fitted, rigidly and then deformably, to its plane of {target}{partner}."
        )
    sentences.append("Sections were compared by their squared local correlation, which ignores contrast.")
    if job.detects_cells:
        model = job.run.config.histology.retrograde_model
        sentences.append(
            f"Retrograde cells were detected with a U-Net ({model.name if model else 'the shipped weights'})."
        )
    return " ".join(sentences).replace("nissl", "Nissl")
