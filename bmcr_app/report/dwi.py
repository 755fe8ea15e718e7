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
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts

_CORRECTIONS = {
    "denoise": "denoised (Marchenko-Pastur PCA)",
    "unring": "corrected for Gibbs ringing",
    "align": "corrected for motion and eddy currents (with rotation of the gradient directions)",
    "bias": "corrected for intensity inhomogeneity (N4)",
}
_STEPS = {"denoise": "denoising", "unring": "Gibbs ringing", "align": "motion", "bias": "inhomogeneity"}
_MODELS = {
    "tensor": "the diffusion tensor",
    "kurtosis": "the kurtosis tensor",
    "noddi": "NODDI",
    "csd": "constrained spherical deconvolution",
}
_COLOURS = "Red is left–right, green anterior–posterior and blue dorsal–ventral."
FIBRES = (
    f"Top: fractional anisotropy (FA), coloured by the principal diffusion direction. {_COLOURS} Bottom: that "
    "direction in single voxels. The lines should run along the tracts; if they cross them, check the gradient table."
)
STREAMLINES = f"A sample of the whole-brain tractogram. {_COLOURS}"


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
    return {
        "Tractogram": f"{keys['Count']:,} streamlines from {keys['Algorithm']}",
        "Mean streamline length": f"{keys['MeanLengthMm']:.1f} mm",
    }


def dwi_part(dwi: DwiResults) -> Part:
    baseline, mask, models = nifti.read_volume(dwi.baseline), nifti.read_mask(dwi.mask), dwi.models()
    scalars = {"b = 0": baseline}
    for files in dwi.maps.values():
        scalars |= {name.upper(): nifti.read_volume(path) for name, path in files.items() if name in SCALARS}
    axis = nifti.read_volume(dwi.maps["tensor"]["v1"], components=True)
    median_md = float(np.median(scalars["MD"].data[mask.data]))
    facts = {
        "Volumes": dwi.shells,
        "Voxels": " × ".join(f"{size:.3g}" for size in mask.grid.spacing) + " mm",
        "Preprocessing": ", ".join(_STEPS[name] for name in dwi.corrections) or "none",
        "Signal-to-noise ratio at b = 0": f"{dwi.snr:.0f}" if dwi.snr else "not measured",
        "Brain volume": f"{mask.data.sum() * mask.grid.voxel_volume:,.0f} mm³",
        "Tissue": f"{models['tensor']['Tissue']}; median MD {1000 * median_md:.2f} µm²/ms",
        "Models": _shells_by_model(models),
    }
    maps_text = "One horizontal plane of each parameter map, with its displayed range. Diffusivities are in mm²/s."
    pictures = [
        Picture.of(figures.fibre_figure(scalars["FA"], axis), FIBRES).leading_to(View("dwi", anatomy="fibres")),
        Picture.of(figures.maps_figure(scalars, mask), maps_text),
    ]
    if dwi.motion:
        table = read_table(dwi.motion, ("b", "shift_mm"))
        figure = figures.motion_figure(table.numbers("shift_mm"), table.numbers("b"), mask.grid.spacing.min())
        pictures.append(Picture.of(figure, "The displacement of each volume by motion correction.", photo=False))
    if dwi.tractogram:
        facts |= tractogram_facts(read_json(sidecar_of(dwi.tractogram)))
        figure = figures.streamlines_figure(next(read_streamlines(dwi.tractogram)), baseline)
        pictures.append(Picture.of(figure, STREAMLINES))
    return Part("Diffusion MRI", facts, pictures, view=View("dwi"))


def microscopy_on_dwi_part(dwi: DwiResults, resampled: Path, quality: Mapping[str, Any]) -> Part:
    """`resampled` is the background channel on the grid of the diffusion MRI."""
    moved, baseline = nifti.read_volume(resampled), nifti.read_volume(dwi.baseline)
    figure = volumes.registration_figure(moved, baseline, nifti.read_mask(dwi.mask), ("Microscopy", "b = 0"))
    text = (
        "The background channel (top) after registration to this animal's diffusion MRI (bottom). The outline is the "
        "MRI's brain mask, and should fit both."
    )
    view = View("dwi", anatomy="background")
    return Part("Microscopy on diffusion MRI", quality_facts(quality), [Picture.of(figure, text)], view=view)


def dwi_methods(dwi: DwiResults, registration: str | None) -> str:
    """`registration` is the sentence on that."""
    models, sentences = dwi.models(), []
    if dwi.corrections:
        *others, last = (_CORRECTIONS[name] for name in dwi.corrections)
        sentences.append(f"Diffusion volumes were {', '.join(others)}{' and ' * bool(others)}{last}.")
    sentences.append(f"The following models were fitted with MRtrix3 and bmcr-app: {_shells_by_model(models)}.")
    if models.get("csd", {}).get("MultiTissue"):
        sentences.append("Spherical deconvolution used several tissue types.")
    if noddi := models.get("noddi"):
        sentences.append(
            f"NODDI assumed diffusivities of {1000 * noddi['NeuriteDiffusivity']:g} µm²/ms along neurites and "
            f"{1000 * noddi['FreeDiffusivity']:g} µm²/ms in free water ({noddi['Tissue']})."
        )
    if dwi.tractogram:
        keys = read_json(sidecar_of(dwi.tractogram))
        least, most = keys["LengthLimitsMm"]
        sentences.append(
            f"Tractography with {keys['Algorithm']} gave {keys['Count']:,} streamlines of {least:g} to {most:g} mm."
        )
    if registration:
        sentences.append(f"{registration} Directions were reoriented with the local Jacobian matrix.")
    return " ".join(sentences)
