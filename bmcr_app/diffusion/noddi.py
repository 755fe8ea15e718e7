"""NODDI (Zhang 2012): dispersed neurites, the hindered water around them, and free water.

Fixed tissue gets a fourth, immobile compartment. The neurites' axis is the tensor's, which leaves two parameters that
are not linear. Every pair on a grid is tried, and the answer is their mean, weighted by likelihood.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import legendre

from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import Gradients
from bmcr_app.diffusion.shells import find_shells

_ORDERS = np.arange(0, 16, 2)
_DENSITIES = np.linspace(0.02, 0.98, 33)
_DISPERSIONS = np.r_[np.arange(0.02, 0.4, 0.02), np.arange(0.4, 0.99, 0.05)]
_ROWS = 24


def _even_legendre(cosines: Array) -> Array:
    return legendre.legvander(cosines, _ORDERS[-1])[..., ::2]


def _tissue_signals(bvals: Array, diffusivity: float) -> Array:
    """Legendre coefficients, in the cosine between gradient and axis, by shell, order, density and dispersion."""
    nodes, weights = legendre.leggauss(96)
    integrals = weights[:, None] * _even_legendre(nodes)
    to_series = integrals * (_ORDERS + 0.5)
    watson = np.exp((nodes**2 - 1) / np.tan(np.pi / 2 * _DISPERSIONS)[:, None])
    watson /= (watson @ weights)[:, None]
    exponent, density = bvals[:, None] * diffusivity, _DENSITIES[:, None]
    # Dispersing a stick multiplies each of its coefficients by the same moment of Watson's distribution.
    neurites = (np.exp(-exponent * nodes**2) @ to_series)[:, None, None] * (watson @ integrals)
    alignment = (watson @ (weights * nodes**2))[:, None]
    squared_cosine = alignment * nodes**2 + (1 - alignment) / 2 * (1 - nodes**2)
    hindered = np.exp(-exponent[..., None, None] * (1 - density[..., None] * (1 - squared_cosine))) @ to_series
    return np.moveaxis(density[..., None] * neurites + (1 - density[..., None]) * hindered, 3, 1)


def _best_mixture(signal: Array, isotropic: Array, dots: Array, squares: Array, cross: Array) -> tuple[Array, Array]:
    """For each voxel and tissue signal, the least squared error with amounts that are not negative, and the amounts.

    `dots`, `squares` and `cross` are the tissue signals' products with the signal, themselves and `isotropic`.
    """
    count, total = isotropic.shape[1], (signal**2).sum(axis=1, keepdims=True)
    amounts = np.zeros((1 + count, *dots.shape))
    amounts[0] = np.maximum(dots, 0) / squares
    errors = total - amounts[0] * dots
    for present in (list(some) for n in range(count) for some in itertools.combinations(range(count), n + 1)):
        inverse, alone = np.linalg.inv(isotropic[:, present].T @ isotropic[:, present]), signal @ isotropic[:, present]
        plain, leaning = alone @ inverse, np.tensordot(inverse, cross[present], 1)
        left = dots - (leaning * alone.T[..., None]).sum(axis=0)
        tissue = np.maximum(left, 0) / np.maximum(squares - (leaning * cross[present]).sum(axis=0), 1e-9)
        others = plain.T[..., None] - tissue * leaning
        error = total - (plain * alone).sum(axis=1, keepdims=True) - tissue * left
        better = (error < errors) & (others >= 0).all(axis=0)
        np.copyto(errors, error, where=better)
        np.copyto(amounts[0], tissue, where=better)
        for kind in range(count):
            np.copyto(amounts[1 + kind], others[present.index(kind)] if kind in present else 0, where=better)
    return errors, amounts


def noddi_maps(
    signal: Array, gradients: Gradients, axes: Array, *, neurite: float, free: float, immobile: bool
) -> dict[str, Array]:
    """Fit neurite orientation dispersion and density imaging (NODDI) about a known axis.

    Parameters
    ----------
    signal : ndarray, shape (voxels, volumes)
    gradients : Gradients
    axes : ndarray, shape (voxels, 3)
        The neurites' mean direction, as unit vectors in RAS.
    neurite, free : float
        Diffusivities along neurites and in free water, in mm²/s.
    immobile : bool
        Whether there is a compartment of immobile water, as in fixed tissue.

    Returns
    -------
    dict of ndarray, shape (voxels,)
        ndi (neurite density), odi (orientation dispersion), fwf (free water) and, with `immobile`, irf.
    """
    shells = find_shells(gradients)
    groups, bvals = [np.flatnonzero(gradients.baselines)], np.zeros(len(gradients))
    for shell in shells:
        groups.append(shell.volumes)
        bvals[shell.volumes] = shell.b
    series = _tissue_signals(np.array([0, *(shell.b for shell in shells)]), neurite)
    series = series.reshape(len(groups), len(_ORDERS), -1)
    linear = series.reshape(-1, series.shape[2])
    quadratic = (series[:, :, None] * series[:, None]).reshape(-1, series.shape[2])
    isotropic = np.column_stack([np.exp(-bvals * free), np.ones(len(bvals))][: 1 + immobile])
    density, dispersion = (values.ravel() for values in np.meshgrid(_DENSITIES, _DISPERSIONS, indexing="ij"))
    maps = np.zeros((3 + immobile, len(signal)), np.float32)
    for rows in (slice(start, start + _ROWS) for start in range(0, len(signal), _ROWS)):
        values = signal[rows] / np.maximum(signal[rows][:, groups[0]].mean(axis=1, keepdims=True, dtype=float), 1e-9)
        basis = _even_legendre(axes[rows] @ gradients.directions.T)
        weighted = np.concatenate([values[:, None], np.broadcast_to(isotropic.T, (len(values), *isotropic.T.shape))], 1)
        products = np.concatenate([weighted[..., group] @ basis[:, group] for group in groups], axis=2)
        grams = np.stack([basis[:, group].transpose(0, 2, 1) @ basis[:, group] for group in groups], axis=1)
        dots = products.transpose(1, 0, 2) @ linear
        errors, amounts = _best_mixture(
            values, isotropic, dots[0], grams.reshape(len(values), -1) @ quadratic, dots[1:]
        )
        least = errors.min(axis=1, keepdims=True)
        likelihood = np.exp(np.maximum((least - errors) / (2 * np.maximum(least, 1e-9) / len(bvals)), -50))
        likelihood /= likelihood.sum(axis=1, keepdims=True)
        shares = (amounts * likelihood).sum(axis=2)
        maps[:, rows] = [likelihood @ density, likelihood @ dispersion, *(shares[1:] / shares.sum(axis=0).clip(1e-9))]
    return dict(zip(("ndi", "odi", "fwf", "irf"), maps, strict=False))
