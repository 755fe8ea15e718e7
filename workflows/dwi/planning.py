"""Find a subject's diffusion series and what can be made of them, and check all that can be checked beforehand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from bmcr_app.core.errors import DataError
from bmcr_app.diffusion import shells
from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.diffusion.mrtrix import require_mrtrix
from bmcr_app.diffusion.preprocessing import is_crop
from bmcr_app.io.bids.annotations import Annotations, find_annotations
from bmcr_app.io.bids.dwi import DwiSeries, find_dwi
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.branch import Planning, unused_annotations
from bmcr_app.workflows.imported.planning import ImportedMap
from bmcr_app.workflows.tracer.acquisition import MappedBrain, TwoPhotonSeries

LOOKS_LIKE = "T2w"
"""The contrast of a template that a baseline is compared with."""


@dataclass(frozen=True)
class DwiAcquisition(Acquisition):
    """A diffusion series. `microscopy` are the two-photon series that are registered to it."""

    source: DwiSeries
    given_mask: Path | None
    microscopy: Sequence[TwoPhotonSeries]

    own: ClassVar[str] = "dwi"

    @property
    def has_tractogram(self) -> bool:
        return self.run.config.tractography.method != "none"


@dataclass(frozen=True)
class DwiConnectomes(Acquisition):
    """`spaces` are those of `dwi` that have an atlas."""

    dwi: DwiAcquisition

    own: ClassVar[str] = DwiAcquisition.own

    @property
    def label(self) -> str:
        return f"{self.names.label}_connectome"


@dataclass(frozen=True)
class TemplateTractogram:
    """That of the template `space`, with the mask in which it was tracked."""

    space: str
    file: Path
    mask: Path


@dataclass(frozen=True)
class InjectionStreamlines(Acquisition):
    """The streamlines of one injection: from the subject's own diffusion series, or else from a template."""

    brain: MappedBrain
    tracer: MappedBrain
    source: DwiAcquisition | TemplateTractogram

    own: ClassVar[str] = "2PE"

    @staticmethod
    def label_of(tracer: MappedBrain) -> str:
        return f"{tracer.names.label}_streamlines"

    @property
    def label(self) -> str:
        return self.label_of(self.tracer)


def _why_unusable(series: DwiSeries) -> str | None:
    name = ", ".join(path.name for path in series.files)
    if not shells.tensor_shells(series.gradients):
        return f"{name} has too few directions for a tensor, which needs 6 that are well spread at b above 100."
    if not series.gradients.baselines.any():
        return f"{name} has no baseline: its least b-value is {series.gradients.bvals.min():g}. Add a volume at b = 0."
    return None


def _given_mask(annotations: Annotations, series: DwiSeries) -> Path | None:
    for path in annotations.unused:
        entities, suffix, extension = parse_name(path.name)
        if (entities.get("desc"), suffix) != ("brain", "mask") or extension not in nifti.SELF_CONTAINED:
            continue
        in_own_space = entities.get("space", DwiAcquisition.own) == DwiAcquisition.own
        if not (in_own_space and resample_labels(nifti.read_mask(path), series.grid).data.any()):
            raise DataError(f"{path} does not lie on {series.files[0].name}. Draw it on that scan.")
        return path
    return None


def _plan_series(planning: Planning, series: DwiSeries, microscopy: Sequence[TwoPhotonSeries]) -> DwiAcquisition:
    run, path, notes = planning.run, series.files[0], list(series.doubts)
    check_brain_size(series.grid, path)
    deconvolved = "csd" in run.config.diffusion.models and shells.hardi_shells(series.gradients)
    if run.config.tractography.method == "global" and not deconvolved:
        raise DataError(
            f"Global tractography of {path} needs the csd model, and so a shell of 28 directions. "
            'Set method = "probabilistic" under [tractography].'
        )
    if is_crop(series.grid):
        notes.append(f"{path.name} is too small to show a brain, so it is only denoised, and is not registered.")
        spaces = []
    else:
        spaces = planning.spaces_for(LOOKS_LIKE, series.grid, path)
    annotations = find_annotations(run.bids_dir, series.entities, "dwi", DwiAcquisition.own)
    annotations.check(set())
    mask = _given_mask(annotations, series)
    others = tuple(unused for unused in annotations.unused if unused != mask)
    notes += unused_annotations(replace(annotations, unused=others), spaces)
    names = Names(run.output_dir, series.entities)
    return DwiAcquisition(run, names, annotations, spaces, notes, series, mask, microscopy)


def _partner_of(tracer: TwoPhotonSeries, candidates: Sequence[DwiSeries]) -> DwiSeries | None:
    """The series of a whole brain with the most volumes, of the microscopy's own session if there is one."""
    session = tracer.names.entities.get("ses")
    whole = [series for series in candidates if not is_crop(series.grid)]
    return max(whole, key=lambda one: (one.entities.get("ses") == session, len(one.gradients)), default=None)


def plan_dwi(planning: Planning) -> Iterator[DwiAcquisition]:
    """Each series to which a tensor can be fitted."""
    found = find_dwi(planning.run.bids_dir, planning.subject.recordings)
    usable = [series for series in found if not _why_unusable(series)]
    if found and not usable:
        raise DataError(f"In {found[0].files[0].parent}, {_why_unusable(found[0])}")
    planning.notes.extend(f"NOT used: {_why_unusable(series)}" for series in found if series not in usable)
    if usable:
        require_mrtrix()
    tracers = [one for one in planning.acquisitions if isinstance(one, TwoPhotonSeries) and is_volume(one.nominal)]
    for series in usable:
        yield _plan_series(planning, series, [tracer for tracer in tracers if _partner_of(tracer, usable) is series])


def plan_connectomes(planning: Planning) -> Iterator[DwiConnectomes]:
    """For each series that is tracked, and has a space with an atlas."""
    for dwi in (one for one in planning.acquisitions if isinstance(one, DwiAcquisition)):
        spaces = [space for space in dwi.spaces if space.template.atlases]
        connectomes = DwiConnectomes(planning.run, dwi.names, Annotations(), spaces, [], dwi)
        if not dwi.has_tractogram:
            planning.obsolete.append(connectomes.records)
        elif spaces:
            yield connectomes


def _tractogram_for(planning: Planning, tracer: MappedBrain) -> DwiAcquisition | TemplateTractogram | None:
    for one in planning.acquisitions:
        if isinstance(one, DwiAcquisition) and any(one is tracer for one in one.microscopy):
            return one
    if isinstance(tracer, ImportedMap) and tracer.streamlines:
        require_mrtrix()
        return TemplateTractogram(tracer.home.name, tracer.streamlines, HardiFiles(tracer.home).tracked_mask)
    for space in tracer.spaces:
        files = HardiFiles(space.template)
        if tractogram := files.any_tractogram(planning.run.config.tractography.method):
            require_mrtrix()
            return TemplateTractogram(space.name, tractogram, files.tracked_mask)
    return None


def plan_streamlines(planning: Planning) -> Iterator[InjectionStreamlines]:
    """For each injection that has a tractogram to select from.

    Earlier results stay where only the tractogram is gone, because the scan may have been moved to an archive.
    """
    run = planning.run
    for brain in (one for one in planning.acquisitions if isinstance(one, MappedBrain)):
        for tracer in {one.label: one for one in (brain, *brain.tracers)}.values():
            if run.config.tractography.method == "none" or not tracer.has_site:
                planning.obsolete.append(run.records_of(tracer.subject) / InjectionStreamlines.label_of(tracer))
            elif source := _tractogram_for(planning, brain):
                yield InjectionStreamlines(run, tracer.names, Annotations(), tracer.spaces, [], brain, tracer, source)
