"""The part of the group's page for the HARDI template."""

from __future__ import annotations

from collections.abc import Iterator

from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.report import diffusion as figures
from bmcr_app.report.dwi import FIBRES, tractogram_facts
from bmcr_app.report.page import Part, Picture
from bmcr_app.workflows.hardi import HardiPlan


def hardi_parts(plan: HardiPlan | None) -> Iterator[Part]:
    if plan is None:
        return
    series, tracked, files = plan.record("series").facts, plan.record("tractogram").facts, plan.files
    axis, colour = (nifti.read_volume(files.map(name), components=True) for name in ("v1", "colour"))
    fa = colour.with_data((colour.data**2).sum(axis=3) ** 0.5)
    facts = {
        "Brains, with their mean weight": ", ".join(f"{label} ({w:.2f})" for label, w in series["Weights"].items()),
        "Shells, each in 64 directions": ", ".join(f"{b:g}" for b in series["Shells"]),
        "Voxels": f"{fa.grid.spacing[0] * 1000:g} µm",
    }
    pictures = [Picture.of(figures.fibre_figure(fa, axis), FIBRES)]
    if "Count" in tracked:
        facts |= tractogram_facts(tracked)
        some = next(read_streamlines(files.tractogram(plan.run.config.tractography.method)))
        figure = figures.streamlines_figure(some, nifti.read_mask(files.mask))
        pictures.append(Picture.of(figure, "Some of the streamlines."))
    yield Part(f"{plan.template.name}: diffusion", facts, pictures)
