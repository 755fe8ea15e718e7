"""Antipodally symmetric functions on the sphere, such as the diffusion signal."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import optimize

from bmcr_app.core.geometry import Array

ORDER = 8
MIRROR = np.array([-1.0, 1.0, 1.0])


def _kernel(one: Array, other: Array, roughness: float) -> Array:
    """The covariance for which kernel regression is a fit of spherical harmonics with a Laplace-Beltrami penalty."""
    orders = np.arange(ORDER + 1)
    variances = (orders % 2 == 0) / (roughness * (orders * (orders + 1)) ** 2 + 1e-6)
    return legendre.legval(one @ other.T, variances * (2 * orders + 1) / (4 * np.pi))


def interpolator(directions: Array, targets: Array, *, roughness: float = 5e-4) -> Array:
    """The matrix from a signal in `directions` to its smooth estimate in `targets`."""
    covariance = _kernel(directions, directions, roughness) + np.eye(len(directions))
    return np.linalg.solve(covariance, _kernel(directions, targets, roughness)).T


def leave_one_out(directions: Array, *, roughness: float = 6e-3) -> Array:
    """The matrix that predicts the signal in each direction from all the others."""
    precision = np.linalg.inv(_kernel(directions, directions, roughness) + np.eye(len(directions)))
    return np.eye(len(directions)) - precision / np.diag(precision)[:, None]


def monomials(directions: Array) -> Array:
    """The 45 products x^i y^j z^k of degree 8, on a new first axis. They span the even harmonics, at less cost."""
    powers = np.ones((3, ORDER + 1, *directions.shape[:-1]), directions.dtype)
    for degree in range(ORDER):
        powers[:, degree + 1] = powers[:, degree] * np.moveaxis(directions, -1, 0)
    x, y, z = powers
    return np.concatenate([x[i] * y[: ORDER + 1 - i] * z[ORDER - i :: -1] for i in range(ORDER + 1)])


def spiral(count: int) -> Array:
    """Directions spread evenly over the half sphere with x > 0."""
    x, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack([x, np.sqrt(1 - x**2) * np.cos(angle), np.sqrt(1 - x**2) * np.sin(angle)])


def to_monomials(directions: Array) -> Array:
    """The matrix from a signal in `directions` to the weights of `monomials` that interpolate it."""
    dense = spiral(300)
    return np.linalg.pinv(monomials(dense).T) @ interpolator(directions, dense)


def _repulsion(flat: Array) -> tuple[float, Array]:
    """The energy of charges at some directions, their mirror images and the opposites of both, and its slope."""
    lengths = np.linalg.norm(flat.reshape(-1, 3), axis=1, keepdims=True)
    free = flat.reshape(-1, 3) / lengths
    gaps = free[:, None] - np.concatenate([free, -free, free * MIRROR, -free * MIRROR])
    distances = np.linalg.norm(gaps, axis=2)
    np.fill_diagonal(distances, np.inf)
    slope = -2 * (gaps / distances[..., None] ** 3).sum(axis=1)
    slope -= free * (slope * free).sum(axis=1, keepdims=True)
    return float((1 / distances).sum()), (slope / lengths).ravel()


@cache
def symmetric_directions(count: int = 64) -> Array:
    """Gradient directions by electrostatic repulsion on the sphere, constrained to be left-right symmetric.

    Parameters
    ----------
    count
        An even number of directions.

    Returns
    -------
    Unit vectors (count, 3). The second half are the mirror images of the first, in the same order.

    References
    ----------
    Jones et al. (1999), Magnetic Resonance in Medicine 42: 515–525.
    """
    start = spiral(count)
    start = start[np.argsort(-start[:, 2])[: count // 2]]
    free = optimize.minimize(_repulsion, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 3)
    free /= np.linalg.norm(free, axis=1, keepdims=True)
    return np.concatenate([free, free * MIRROR])
