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
    """Estimate the response functions of white matter, grey matter and CSF, by Dhollander's unsupervised method.

    Parameters
    ----------
    workdir
        Where MRtrix3 runs.
    signal
        Shape (voxels, volumes).
    gradients
        b-values in s/mm², and directions in RAS.
    shells
        The shells to use. One shell separates only two tissues, so it gives no `gm`.

    Returns
    -------
    For `wm`, `gm` and `csf`, zonal harmonic coefficients with a row for the baseline and for each shell.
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
    """Estimate fibre orientation distributions by single-shell constrained spherical deconvolution.

    Parameters
    ----------
    workdir
        Where MRtrix3 runs.
    signal
        Shape (voxels, volumes).
    gradients
        b-values in s/mm², and directions in RAS.
    shell
        The shell to deconvolve.
    response
        The white-matter response's row for that shell.

    Returns
    -------
    Shape (voxels, 45): spherical harmonics up to order 8, in MRtrix3's basis.

    References
    ----------
    Tournier et al. (2007), NeuroImage 35: 1459–1472.
    """
    (name,) = put_responses(workdir, {"wm": response[None]})
    words = ("dwi2fod", "csd", "rows.nii", name, "wm.nii", *workdir.put_gradients(on_shells(gradients, [shell])))
    return workdir.each_row((*words, "-lmax", ORDER), ["wm.nii"], signal, volumes_of(gradients, [shell]))[0]


def deconvolve_tissues(
    workdir: MrtrixWorkdir, signal: Array, gradients: Gradients, shells: Sequence[Shell], responses: Mapping[str, Array]
) -> Array:
    """As `deconvolve`, by multi-shell multi-tissue deconvolution (Jeurissen et al. 2014)."""
    pairs = [word for name in put_responses(workdir, responses) for word in (name, name.replace(".txt", ".nii"))]
    words = ("dwi2fod", "msmt_csd", "rows.nii", *pairs, *workdir.put_gradients(on_shells(gradients, shells)))
    return workdir.each_row(words, ["wm.nii"], signal, volumes_of(gradients, shells))[0]


def find_peaks(workdir: MrtrixWorkdir, fod: Array) -> Array:
    """The three largest in each voxel, as RAS vectors as long as their amplitude."""
    words = ("sh2peaks", "rows.nii", "peaks.nii", "-num", 3, "-threshold", _LEAST_PEAK, "-fast")
    return workdir.each_row(words, ["peaks.nii"], fod)[0]
