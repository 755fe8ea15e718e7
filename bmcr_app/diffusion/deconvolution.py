"""Fibre orientation distributions, by MRtrix3's constrained spherical deconvolution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.shells import Shell, on_shells, volumes_of
from bmcr_app.diffusion.sphere import ORDER

_LEAST_PEAK = 0.02


def estimate_responses(
    workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shells: Sequence[Shell]
) -> dict[str, Array]:
    """The signals of a single fibre (wm), of grey matter (gm) and of water (csf), by Dhollander's method.

    Each has a row for the baseline and for each shell. One shell can part only two tissues, so it gets no gm.
    """
    workdir.put_rows(signal[:, volumes_of(gradients, shells)])
    options = ("-mask", "mask.nii", "-erode", 0, *workdir.put_gradients(on_shells(gradients, shells)))
    workdir.run("dwi2response", "dhollander", "rows.nii", "wm.txt", "gm.txt", "csf.txt", *options)
    tissues = ("wm", "gm", "csf") if len(shells) > 1 else ("wm", "csf")
    return {tissue: np.loadtxt(workdir.folder / f"{tissue}.txt", ndmin=2) for tissue in tissues}


def responses_of(models: Mapping[str, Any]) -> dict[str, Array]:
    """The response functions in the description of a series' fitted models. Empty if it was not deconvolved."""
    responses = models.get("csd", {}).get("Responses", {})
    return {tissue: np.array(values) for tissue, values in responses.items()}


def put_responses(workdir: MrtrixWorkdir, responses: Mapping[str, Array]) -> list[str]:
    """Returns the files' names, the fibre's first."""
    for tissue, response in responses.items():
        np.savetxt(workdir.folder / f"{tissue}.txt", response)
    return [f"{tissue}.txt" for tissue in responses]


def deconvolve(workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shell: Shell, response: Array) -> Array:
    """45 coefficients in MRtrix3's basis for each voxel, from one shell and a fibre's row for that shell."""
    (name,) = put_responses(workdir, {"wm": response[None]})
    words = ("dwi2fod", "csd", "rows.nii", name, "wm.nii", *workdir.put_gradients(on_shells(gradients, [shell])))
    return workdir.each_row((*words, "-lmax", ORDER), ["wm.nii"], signal, volumes_of(gradients, [shell]))[0]


def deconvolve_tissues(
    workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shells: Sequence[Shell], responses: Mapping[str, Array]
) -> Array:
    """As `deconvolve`, but from all shells, and without the signal of grey matter and water."""
    pairs = [word for name in put_responses(workdir, responses) for word in (name, name.replace(".txt", ".nii"))]
    words = ("dwi2fod", "msmt_csd", "rows.nii", *pairs, *workdir.put_gradients(on_shells(gradients, shells)))
    return workdir.each_row(words, ["wm.nii"], signal, volumes_of(gradients, shells))[0]


def find_peaks(workdir: MrtrixWorkdir, fod: Array) -> Array:
    """The three largest in each voxel, as RAS vectors as long as their amplitude."""
    words = ("sh2peaks", "rows.nii", "peaks.nii", "-num", 3, "-threshold", _LEAST_PEAK, "-fast")
    return workdir.each_row(words, ["peaks.nii"], fod)[0]
