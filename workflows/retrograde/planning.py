"""What can be checked of retrogradely labelled cells before the long work. Nothing is written here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from bmcr_app.core.errors import UsageError
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.plots import injections, plotted
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.cell_atlases import what_is_lacking
from bmcr_app.workflows.histology.acquisition import HistologyAcquisition


@dataclass(frozen=True)
class RetrogradeAcquisition(Acquisition):
    """The cells of one sample. `tracers` tells each tracer's origin, plotted or detected.

    The plots and the injections refer to the images of the stain `plotted_on`.
    """

    histology: HistologyAcquisition
    files: plotted.PlotFiles
    plotted_on: str
    tracers: Mapping[str, str]

    own: ClassVar[str] = "cells"

    @property
    def stains(self) -> dict[str, str]:
        """By origin, the series on which those cells lie."""
        detected = {"detected": "retrograde"} if "detected" in self.tracers.values() else {}
        return {"plotted": self.plotted_on, **detected}


def _plan_sample(planning: Planning, histology: HistologyAcquisition) -> RetrogradeAcquisition:
    run, settings, notes = planning.run, planning.run.config.retrograde, list[str]()
    files = plotted.find_plots(Names(run.bids_dir, histology.names.entities))
    marks = plotted.read_marks(files.cells) if files.cells else None
    stain = settings.plotted_on or histology.lead
    if stain not in histology.stains:
        known = ", ".join(histology.stains)
        raise UsageError(f"plotted_on is {stain!r}, but {histology.names.label} has only {known}.")
    tracers = dict.fromkeys(sorted(set(marks.of_kind("cell").tracer.tolist())) if marks else (), "plotted")
    if histology.detects_cells and settings.detected_tracer.casefold() in map(str.casefold, tracers):
        notes.append(f"The plotted cells of {settings.detected_tracer} are used in place of the detected ones.")
    elif histology.detects_cells:
        tracers[settings.detected_tracer] = "detected"
        plotted.settle_tracers(list(tracers), files.cells)
    if files.injections:
        sites = injections.read_injections(files.injections)
        injections.check_against(sites, marks, list(tracers), files.injections, notes)
    for space in histology.output_spaces if tracers else ():
        notes += what_is_lacking(space.template)
    shared = run, histology.names, Annotations(), histology.spaces, notes
    return RetrogradeAcquisition(*shared, histology, files, stain, tracers)


def _unused_files(planning: Planning, samples: Sequence[RetrogradeAcquisition]) -> Iterator[str]:
    used = {path for one in samples if one.tracers for path in (one.files.cells, one.files.injections)}
    top = planning.run.bids_dir / "derivatives" / "annotations" / f"sub-{planning.subject.label}"
    for path in plotted.plot_files(top):
        if path not in used:
            yield f"The annotation {path.name} is NOT used: it belongs to no sample with sections and cells."


def plan_retrograde(planning: Planning) -> Iterator[RetrogradeAcquisition]:
    """The cells of each sample that has mounted sections. Results of cells that are no longer given are removed."""
    samples = [_plan_sample(planning, one) for one in planning.acquisitions if isinstance(one, HistologyAcquisition)]
    plotted.refuse_sharing([sample.files for sample in samples])
    planning.notes.extend(_unused_files(planning, samples))
    for sample in samples:
        if sample.tracers:
            yield sample
        else:
            planning.obsolete.append(sample.records)
