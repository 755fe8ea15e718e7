"""Fit every model that the shells allow."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import deconvolution, shells
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.noddi import noddi_maps
from bmcr_app.diffusion.settings import DiffusionSettings
from bmcr_app.diffusion.tensor import fit_tensor, kurtosis_maps, tensor_maps
from bmcr_app.io.bids.dwi import stored_gradients
from bmcr_app.io.images.volume_series import read_rows

PARAMETERS = {
    "fa": ("Fractional anisotropy.", "fraction"),
    "md": ("Mean diffusivity.", "mm^2/s"),
    "ad": ("Axial diffusivity.", "mm^2/s"),
    "rd": ("Radial diffusivity.", "mm^2/s"),
    "v1": ("The tensor's main axis, as a unit vector in RAS.", "arbitrary"),
    "colour": ("FA times the size of the main axis along R, A and S: red, green and blue.", "fraction"),
    "tensor": ("The tensor in RAS: xx, yy, zz, xy, xz, yz.", "mm^2/s"),
    "mk": ("Mean kurtosis.", "arbitrary"),
    "ak": ("Axial kurtosis.", "arbitrary"),
    "rk": ("Radial kurtosis.", "arbitrary"),
    "ndi": ("Neurite density: the neurites' share of the tissue's mobile water.", "fraction"),
    "odi": ("Orientation dispersion index.", "fraction"),
    "fwf": ("The share of free water.", "fraction"),
    "irf": ("The share of immobile water.", "fraction"),
    "fod": ("Fibre orientation distribution, as spherical harmonics in RAS and in MRtrix3's basis.", "arbitrary"),
    "peaks": ("The distribution's three largest peaks, as RAS vectors as long as their amplitude.", "arbitrary"),
}
"""Description and unit of each map."""
SCALARS = tuple(name for name in PARAMETERS if name not in ("v1", "colour", "tensor", "fod", "peaks"))

_SAMPLE = 50_000
_NEEDS = {
    "kurtosis": "two shells and 15 directions",
    "noddi": "two shells and 15 directions",
    "csd": "a shell of 28 directions",
}


@dataclass
class ModelFits:
    """`maps` has a row for each voxel of the mask, by model and parameter. `about` says how each model was fitted."""

    tissue: shells.TissueDiffusivity
    maps: dict[str, dict[str, Array]] = field(default_factory=dict)
    about: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, model: str, maps: dict[str, Array], used: list[shells.Shell], **more: Any) -> None:
        self.maps[model] = maps
        self.about[model] = {"Shells": [round(shell.b) for shell in used], "Tissue": self.tissue.name, **more}


def fill(mask: Volume, rows: Array) -> Volume:
    """Rows put back in their voxels."""
    data = np.zeros((*mask.data.shape, *rows.shape[1:]), np.float32, order="F")
    data[mask.data] = rows
    return mask.with_data(data)


def colour(fa: Array, axis: Array) -> Array:
    return fa[..., None] * np.abs(axis)


def _sample(rows: Array) -> Array:
    return rows[:: -(-len(rows) // _SAMPLE)]


def _choose_tissue(
    workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, settings: DiffusionSettings
) -> shells.TissueDiffusivity:
    name = str(settings.tissue)
    if name == "auto":
        sample = fit_tensor(workdir, _sample(signal), gradients, shells.tensor_shells(gradients))
        name = shells.detect_tissue(tensor_maps(sample)["md"])
    tissue = shells.TISSUES[name]
    neurite, free = settings.neurite_diffusivity * 1e-3, settings.free_diffusivity * 1e-3
    return replace(tissue, neurite=neurite or tissue.neurite, free=free or tissue.free)


def _interior(mask: Volume) -> Array:
    """Which rows lie away from the mask's rim, where tissue mixes with the dark."""
    inner = ndimage.binary_erosion(mask.data, iterations=2, border_value=1)[mask.data]
    return inner if inner.mean() > 0.3 else np.ones(len(inner), bool)


def fit_models(
    workdir: MrtrixWorkdir, signal: Array, mask: Volume, gradients: Gradients, settings: DiffusionSettings
) -> ModelFits:
    """Fit the diffusion tensor, and kurtosis, NODDI and constrained spherical deconvolution where the shells allow.

    Parameters
    ----------
    workdir : MrtrixWorkdir
    signal : ndarray, shape (voxels, volumes)
        Of the voxels of `mask`.
    mask : Volume of bool
    gradients : Gradients
        b-values in s/mm², and directions in RAS.
    settings : DiffusionSettings

    Returns
    -------
    ModelFits
        The maps are named and described in `PARAMETERS`. `fill` puts one back on the mask's grid.
    """
    tissue = _choose_tissue(workdir, signal, gradients, settings)
    fits = ModelFits(tissue)
    used = shells.tensor_shells(gradients, tissue.tensor_b)
    tensors = fit_tensor(workdir, signal, gradients, used)
    maps = tensor_maps(tensors)
    fits.add("tensor", {**maps, "colour": colour(maps["fa"], maps["v1"]), "tensor": tensors}, used)
    if "kurtosis" in settings.models and (used := shells.multiple_shells(gradients, tissue.kurtosis_b)):
        fits.add("kurtosis", kurtosis_maps(workdir, signal, gradients, used), used)
    if "noddi" in settings.models and (used := shells.multiple_shells(gradients)):
        fixed = tissue.name == shells.TISSUES["exvivo"].name
        found = noddi_maps(signal, gradients, maps["v1"], neurite=tissue.neurite, free=tissue.free, immobile=fixed)
        fits.add("noddi", found, used, NeuriteDiffusivity=tissue.neurite, FreeDiffusivity=tissue.free)
    if "csd" in settings.models and (used := shells.hardi_shells(gradients)):
        interior = _sample(np.flatnonzero(_interior(mask)))
        responses = deconvolution.estimate_responses(workdir, signal[interior], gradients, used)
        if settings.multi_tissue:
            fod = deconvolution.deconvolve_tissues(workdir, signal, gradients, used, responses)
        else:
            outer = max(number for number, shell in enumerate(used) if shell.is_dense)
            fod = deconvolution.deconvolve(workdir, signal, gradients, used[outer], responses["wm"][1 + outer])
            used = [used[outer]]
        found = {"fod": fod, "peaks": deconvolution.find_peaks(workdir, fod)}
        fits.add("csd", found, used, MultiTissue=settings.multi_tissue, Responses=responses)
    left_out = [model for model in settings.models if model not in fits.maps]
    fits.notes += [f"The {model} model is not fitted: it needs {_NEEDS[model]}." for model in left_out]
    return fits


def fit_series(workdir: MrtrixWorkdir, series: Path, mask: Volume, settings: DiffusionSettings) -> ModelFits:
    """`fit_models` for a NIfTI series with its gradient table beside it."""
    return fit_models(workdir, read_rows(series, mask.data), mask, stored_gradients(series), settings)
