"""The parts of a page, and the methods text, for diffusion MRI. What was done is read from the outputs' sidecars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.diffusion.models import SCALARS
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.report import diffusion as figures
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts

_CORRECTIONS = {
    "denoise": "denoised (Marchenko-Pastur PCA)",
    "unring": "cleared of Gibbs ringing",
    "align": "aligned for motion and eddy currents with their gradients rotated",
    "bias": "corrected for intensity bias (N4)",
}
_MODELS = {
    "tensor": "the tensor",
    "kurtosis": "the kurtosis tensor",
    "noddi": "NODDI",
    "csd": "constrained spherical deconvolution",
}
_COLOURS = "Red runs left to right, green front to back, and blue up and down."
FIBRES = f"FA, coloured by direction. {_COLOURS} Below, each stroke is a fibre: strokes should follow the bundles."


@dataclass(frozen=True)
class DwiResults:
    """A diffusion series in its own space. `shells` is in words, and `maps` are by model and parameter."""

    shells: str
    corrections: Sequence[str]
    snr: float | None
    baseline: Path
    mask: Path
    motion: Path | None
    maps: Mapping[str, Mapping[str, Path]]
    tractogram: Path | None

    def models(self) -> dict[str, Any]:
        """How each was fitted."""
        first_maps = {model: next(iter(files.values())) for model, files in self.maps.items()}
        return {model: read_json(sidecar_of(path))["Model"] for model, path in first_maps.items()}


def _shells_by_model(models: Mapping[str, Any]) -> str:
    shells = {name: ", ".join(map(str, model["Shells"])) for name, model in models.items()}
    return "; ".join(f"{_MODELS[name]} (b = {bvals})" for name, bvals in shells.items())


def tractogram_facts(keys: Mapping[str, Any]) -> dict[str, str]:
    """From a tractogram's sidecar."""
    return {"Tractogram": f"{keys['Count']:,} streamlines by {keys['Algorithm']}, {keys['MeanLengthMm']:.1f} mm long"}


def dwi_part(dwi: DwiResults) -> Part:
    baseline, mask, models = nifti.read_volume(dwi.baseline), nifti.read_mask(dwi.mask), dwi.models()
    scalars = {"Baseline": baseline}
    for files in dwi.maps.values():
        scalars |= {name.upper(): nifti.read_volume(path) for name, path in files.items() if name in SCALARS}
    axis = nifti.read_volume(dwi.maps["tensor"]["v1"], components=True)
    median_md = float(np.median(scalars["MD"].data[mask.data]))
    facts = {
        "Volumes": dwi.shells,
        "Voxels": " × ".join(f"{size:.3g}" for size in mask.grid.spacing) + " mm",
        "Corrections": ", ".join(dwi.corrections) or "none",
        "Signal to noise of a baseline": f"{dwi.snr:.0f}" if dwi.snr else "not measured",
        "Brain volume": f"{mask.data.sum() * mask.grid.voxel_volume:,.0f} mm³",
        "Tissue": f"{models['tensor']['Tissue']}; median MD {1000 * median_md:.2f} µm²/ms",
        "Models": _shells_by_model(models),
    }
    pictures = [
        Picture.of(figures.fibre_figure(scalars["FA"], axis), FIBRES),
        Picture.of(figures.maps_figure(scalars, mask), "Every scalar map, with its range. Diffusivities are in mm²/s."),
    ]
    if dwi.motion:
        table = read_table(dwi.motion, ("b", "shift_mm"))
        figure = figures.motion_figure(table.numbers("shift_mm"), table.numbers("b"), mask.grid.spacing.min())
        pictures.append(Picture.of(figure, "How far each volume was moved.", photo=False))
    if dwi.tractogram:
        facts |= tractogram_facts(read_json(sidecar_of(dwi.tractogram)))
        figure = figures.streamlines_figure(next(read_streamlines(dwi.tractogram)), baseline)
        pictures.append(Picture.of(figure, f"Some of the streamlines. {_COLOURS}"))
    return Part("Diffusion MRI", facts, pictures)


def microscopy_on_dwi_part(dwi: DwiResults, resampled: Path, quality: Mapping[str, Any]) -> Part:
    """`resampled` is the background channel on the grid of the diffusion MRI."""
    moved, baseline = nifti.read_volume(resampled), nifti.read_volume(dwi.baseline)
    figure = volumes.registration_figure(moved, baseline, nifti.read_mask(dwi.mask), ("Microscopy", "Baseline"))
    picture = Picture.of(figure, "The background channel registered to the diffusion MRI, under its brain mask.")
    return Part("Microscopy on diffusion MRI", quality_facts(quality), [picture])


def dwi_methods(dwi: DwiResults, registration: str | None) -> str:
    """`registration` is the sentence on that."""
    models, sentences = dwi.models(), []
    if dwi.corrections:
        sentences.append(f"Diffusion volumes were {', '.join(_CORRECTIONS[name] for name in dwi.corrections)}.")
    sentences.append(f"With MRtrix3 and bmcr-app, these models were fitted: {_shells_by_model(models)}.")
    if models.get("csd", {}).get("MultiTissue"):
        sentences.append("The deconvolution was multi-tissue.")
    if noddi := models.get("noddi"):
        sentences.append(
            f"NODDI took diffusivities of {1000 * noddi['NeuriteDiffusivity']:g} µm²/ms along neurites and "
            f"{1000 * noddi['FreeDiffusivity']:g} µm²/ms in free water ({noddi['Tissue']})."
        )
    if dwi.tractogram:
        keys = read_json(sidecar_of(dwi.tractogram))
        least, most = keys["LengthLimitsMm"]
        sentences.append(f"{keys['Algorithm']} gave {keys['Count']:,} streamlines of {least:g} to {most:g} mm.")
    if registration:
        sentences.append(f"{registration} Directions followed the local Jacobian.")
    return " ".join(sentences)
