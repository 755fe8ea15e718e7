"""The parts of a subject's page for a BOLD run and its registration, and the methods text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.bids.bold import Timing, read_confounds
from bmcr_app.io.images import nifti
from bmcr_app.report import time_courses, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import Template

CORRECTIONS = {
    "fdr": "a false discovery rate of",
    "bonferroni": "a Bonferroni-corrected p of",
    "none": "an uncorrected p of",
}
_CONFOUNDS = {
    "motion": "the motion parameters",
    "motion_derivatives": "their temporal derivatives",
    "white_matter": "the mean white matter signal",
    "global_signal": "the global signal",
}
_OUTLINED = "The mean BOLD image (top) after registration to {} (bottom). The outlines should fit both."


@dataclass(frozen=True)
class RunQuality:
    """A preprocessed run. `motion` and `confounds` are files of arrays."""

    name: str
    timing: Timing
    mean: Path
    mask: Path
    motion: Path
    confounds: Path
    unsteady: int
    mask_basis: str
    volume_mm3: float
    median_tsnr: float
    freedom: int


def upright(volume: Volume, *, labels: bool = False) -> Volume:
    """A run is often oblique, and the figures cut along R, A and S."""
    grid = upright_grid(volume.grid, float(volume.grid.spacing.min()) / 2)
    return (resample_labels if labels else resample)(volume, grid)


def run_part(run: RunQuality) -> Part:
    mean, mask = nifti.read_volume(run.mean), nifti.read_mask(run.mask)
    confounds, kept = read_confounds(run.confounds), read_arrays(run.motion)["kept"]
    displacement = confounds["framewise_displacement"][1:]
    shape = " × ".join(map(str, mean.grid.shape))
    spacing = " × ".join(f"{size:.3g}" for size in mean.grid.spacing)
    facts = {
        "Run": f"{run.name}: {run.timing.volumes} volumes of {run.timing.repetition_s:g} s",
        "Voxels": f"{shape} of {spacing} mm",
        "Framewise displacement": f"{displacement.mean():.3f} mm on average, {displacement.max():.3f} mm at most",
        "Censored volumes": f"{(~kept).sum()}, of which {run.unsteady} before steady state",
        "Analysis mask": f"{run.volume_mm3:,.0f} mm³, from the {run.mask_basis}",
        "Temporal signal-to-noise ratio": f"{run.median_tsnr:.0f} (median)",
        "Residual degrees of freedom": str(run.freedom),
    }
    middle = mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
    outlined = volumes.mask_figure(upright(mean), upright(mask, labels=True), middle)
    motion = time_courses.motion_figure(confounds, kept, read_arrays(run.confounds)["carpet"], run.timing.repetition_s)
    carpet = (
        "Head motion and framewise displacement (FD), above a carpet plot of the realigned signals. Vertical stripes "
        "are artefacts, and should coincide with the censored volumes (red)."
    )
    pictures = [
        Picture.of(outlined, "The mean BOLD image. Only voxels within the blue outline are analysed."),
        Picture.of(motion, carpet),
    ]
    return Part("BOLD run", facts, pictures)


def _within(outlines: Volume, moved: Volume) -> Volume:
    """So that the cuts go through what the run shows, which may be a thin slab."""
    shown = outlines.data * (moved.data != 0)
    return outlines.with_data(shown) if shown.any() else outlines


def on_anatomy_part(resampled: Path, anatomy: Path, mask: Path, quality: Mapping[str, Any]) -> Part:
    """`resampled` is the mean volume on the grid of the structural MRI."""
    moved = nifti.read_volume(resampled)
    outlines = _within(nifti.read_mask(mask), moved)
    figure = volumes.registration_figure(moved, nifti.read_volume(anatomy), outlines, ("BOLD", "MRI"))
    return Part("BOLD on MRI", quality_facts(quality), [Picture.of(figure, _OUTLINED.format("the structural MRI"))])


def on_template_part(resampled: Path, template: Template, contrast: str, quality: Mapping[str, Any] | None) -> Part:
    """A run that reached the template through the structural MRI has no `quality` of its own there."""
    moved, image = nifti.read_volume(resampled), nifti.read_volume(template.closest_image(contrast))
    outlines = _within(outlines_of(template, image), moved)
    figure = volumes.registration_figure(moved, image, outlines, ("BOLD", template.name))
    facts = quality_facts(quality) if quality else {"Registered": "through the structural MRI"}
    return Part(f"BOLD in {template.name}", facts, [Picture.of(figure, _OUTLINED.format("the template"))])


def realignment_sentences(timing: Timing, settings: FmriSettings) -> str:
    slice_timing = " and corrected for slice timing" if timing.slices_s else ""
    return (
        f"BOLD volumes were realigned rigidly{slice_timing}. "
        f"Volumes with a framewise displacement above {settings.max_displacement_mm:g} mm, and those before steady "
        "state, were censored."
    )


def nuisance_words(settings: FmriSettings, confounds: Sequence[str], low_passed: bool) -> str:
    """What was regressed out, as a list in words."""
    removed = [f"drift below {settings.high_pass_hz:g} Hz" if settings.high_pass_hz else "a linear trend"]
    if low_passed:
        removed.append(f"frequencies above {settings.low_pass_hz:g} Hz")
    return ", ".join([*removed, *(_CONFOUNDS[kind] for kind in confounds)])


def _smoothing_words(settings: FmriSettings) -> str:
    return f"smoothed by {settings.smoothing_mm:g} mm (FWHM)" if settings.smoothing_mm else "not smoothed"


def _threshold_sentence(settings: FmriSettings) -> str:
    return (
        f"Maps were thresholded two-sided at {CORRECTIONS[settings.correction]} {settings.alpha:g}, with clusters "
        f"of at least {settings.min_cluster_mm3:g} mm³."
    )


def task_sentences(settings: FmriSettings, nuisance: str) -> str:
    return (
        f"Data were {_smoothing_words(settings)} and fitted, with nilearn, by a general linear model with "
        "autoregressive noise. "
        f"Events were convolved with a double-gamma response (peak at {settings.response_peak_s:g} s, "
        f"undershoot at {settings.undershoot_peak_s:g} s). Nuisance regressors were: {nuisance}. "
        f"{_threshold_sentence(settings)}"
    )


def rest_sentences(settings: FmriSettings, nuisance: str, *, regions: bool, seeds: bool) -> str:
    sentences = [f"The following were removed from the resting-state data in one regression (nilearn): {nuisance}."]
    if regions:
        sentences.append("Pearson correlations between regional mean signals were computed in the run's own space.")
    if seeds:
        smoothed = _smoothing_words(settings)
        sentences.append(f"Seeds were correlated with every voxel ({smoothed}), allowing for autocorrelation.")
        sentences.append(_threshold_sentence(settings))
    return " ".join(sentences)


def combination_sentence(space: str, *, task: bool) -> str:
    weight = "the inverse of its variance" if task else "its degrees of freedom, after Fisher's transform"
    return f"Runs of a session were combined in {space} as fixed effects, each weighted by {weight}."
