"""Retrospective flat-field (shading) correction, estimated from the tiles themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.channels import BACKGROUND, INJECTION, anatomy_role, kind_of
from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.stpt.ground import BinnedSection, find_ground

_BLOCKS = 48
_DEGREE = 6
_ORDERS = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1)).ravel()
_USED = (_ORDERS > 0) & (_ORDERS <= _DEGREE)
_TRUST_IN_SLOPES = 0.02  # with few tiles, anatomy shows in the slopes
_STIFFNESS = 0.003  # optics are nearly parabolic, so higher orders need evidence
_LEAST_TILES = 6
_LEAST_COUNTS = 0.5
_DEAD_LEVEL = 0.05  # of the usual brightness
_LARGE_OFFSET = 0.25  # of the tissue's brightness


@dataclass(frozen=True, eq=False)
class Shading:
    """A tile shows `field` × the truth + `dark` + `stray`.

    The field has a mean of 1. `dark` is the detector's own level, and `stray` any pattern of stray light around it.
    """

    field: Array
    dark: float = 0.0
    stray: Array | None = None

    @property
    def offset(self) -> Array:
        """What to add to a tile after dividing it by the field. The dark level stays, so no noise is cut off at 0."""
        return self.dark - (self.dark + (0 if self.stray is None else self.stray)) / self.field


def thumbnail(tile: Array) -> Array:
    """A tile in blocks, which is all that a smooth field needs."""
    size = (min(_BLOCKS, tile.shape[1]), min(_BLOCKS, tile.shape[0]))
    return cv2.resize(tile.astype(np.float32), size, interpolation=cv2.INTER_AREA)


def mean_field(tiles: Iterable[Array], limits: tuple[float, float]) -> Shading | None:
    """Estimate the flat field as the mean of many tiles, as the papers do.

    Parameters
    ----------
    tiles : iterable of ndarray, shape (rows, columns)
        One channel. It takes thousands for the anatomy to average out.
    limits : (float, float)
        Pixels outside this range of grey values are left out.

    Returns
    -------
    Shading or None
        The field, with a mean of 1. None if no pixel lies within the limits.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """
    total, count = np.zeros(()), np.zeros(())
    for tile in tiles:
        valid = (tile >= limits[0]) & (tile <= limits[1])
        total, count = total + tile * valid, count + valid
    if not count.any():
        return None
    field = np.where(count > 0, total / np.maximum(count, 1), total.sum() / count.sum())
    return Shading(np.maximum(field / field.mean(), 0.01).astype(np.float32))


def _basis(pixels: Array, shape: Sequence[int]) -> Array:
    """Polynomials, without the constant one, at rows `pixels[0]` and columns `pixels[1]` of a tile."""
    y, x = 2 * (pixels[0] + 0.5) / shape[0] - 1, 2 * (pixels[1] + 0.5) / shape[1] - 1
    return np.polynomial.legendre.legvander2d(y, x, (_DEGREE, _DEGREE))[..., _USED]


def pedestals(thumbnails: Array, roles: Sequence[str]) -> list[float]:
    """Each channel's level in the agar, where a detector offset is too large to start from 0. Else zeros.

    `thumbnails` is (tile, channel, row, column).
    """
    channels = {role: thumbnails[:, index].reshape(len(thumbnails), -1) for index, role in enumerate(roles)}
    channels[BACKGROUND] = channels[anatomy_role(roles)]
    live = np.ptp(channels[BACKGROUND], axis=1, keepdims=True) > np.zeros_like(channels[BACKGROUND])
    if ground := find_ground(BinnedSection(channels, live), live):
        rises = {role: np.median(blocks[ground.tissue]) - ground.dark[role] for role, blocks in channels.items()}
        if any(ground.dark[role] > _LARGE_OFFSET * rises[role] > 0 for role in roles if kind_of(role) != INJECTION):
            return [ground.dark[role] for role in roles]
    return [0.0] * len(roles)


def tissue_blocks(background: Array) -> Array:
    """Which blocks of the background channel's thumbnails lie wholly in tissue."""
    return ndimage.minimum_filter(background > tissue_threshold(background, contrast=2.5), size=(1, 3, 3))


def without_dead_tiles(thumbnails: Array, tissue: Array, pedestal: float) -> Array:
    """One channel's thumbnails, NaN for tiles that are constant, or lightless where the background shows tissue."""
    dead = np.ptp(thumbnails, axis=(1, 2)) == 0
    if (shown := np.flatnonzero(tissue.any(axis=(1, 2)) & ~dead)).size:
        light = np.array([np.median(thumbnails[tile][tissue[tile]]) for tile in shown]) - pedestal
        dead[shown] = light < _DEAD_LEVEL * np.median(light)
    return np.where(dead[:, None, None], np.nan, thumbnails)


def _slope_equations(thumbnails: Array, tissue: Array) -> tuple[Array, Array]:
    """Anatomy rises as often as it falls, so the typical ratio of neighbouring blocks is the field's."""
    shape = thumbnails.shape[1:]
    logs = np.where(tissue & (thumbnails > _LEAST_COUNTS), np.log(np.maximum(thumbnails, _LEAST_COUNTS)), np.nan)
    basis = _basis(np.indices(shape), shape)
    terms, slopes = [], []
    for axis in (0, 1):
        steps = np.diff(logs, axis=axis + 1)
        known = np.isfinite(steps).sum(axis=0) >= _LEAST_TILES
        terms.append(np.diff(basis, axis=axis)[known])
        slopes.append(np.nanmedian(steps[:, known], axis=0) if known.any() else np.zeros(0))
    return np.concatenate(terms), np.concatenate(slopes)


def overlap_ratios(
    first: Array, second: Array, offset: Array, tissue: tuple[Array, Array], shape: Sequence[int]
) -> Array:
    """Where two thumbnails show the same tissue: row and column in each tile, and the log of their ratio.

    `offset` is the second tile's place in the first, in pixels of the full tiles, which have that `shape`.
    """
    block = np.divide(shape, first.shape)
    here = np.argwhere(tissue[0] & (first > _LEAST_COUNTS))
    there = here - offset / block
    inside = ((there >= 0) & (there <= np.array(first.shape) - 1)).all(axis=1)
    here, there = here[inside], there[inside]
    values = ndimage.map_coordinates(second, there.T, order=1)
    valid = tissue[1][tuple(np.rint(there).astype(int).T)] & (values > _LEAST_COUNTS)
    here, there = here[valid], there[valid]
    ratios = np.log(first[tuple(here.T)] / values[valid])
    return np.column_stack([(here + 0.5) * block - 0.5, (there + 0.5) * block - 0.5, ratios])


def _fit_field(thumbnails: Array, tissue: Array, ratios: Array, shape: Sequence[int]) -> Array | None:
    """A smooth field with a mean of 1, or None if there is too little light in the tissue.

    It fits both the typical slopes within tiles and the `overlap_ratios`, which are free of anatomy.
    """
    terms, slopes = _slope_equations(thumbnails, tissue)
    if len(slopes) < thumbnails[0].size:
        return None
    ratios = ratios[:: max(1, len(ratios) // 30_000)]
    pairs = _basis(ratios.T[:2], shape) - _basis(ratios.T[2:4], shape)
    # Slopes are per block; per tile they weigh as the ratios do. Each kind counts as a whole, however many it has.
    blocks = max(thumbnails.shape[1:])
    kinds = [(terms * blocks, slopes * blocks, _TRUST_IN_SLOPES), (pairs, ratios[:, 4], 1.0)]
    weights = [np.ones(len(values)) for _, values, _ in kinds]
    for _ in range(8):
        normal, target = np.diag(1e-6 + _STIFFNESS * np.maximum(_ORDERS[_USED] - 2, 0) ** 2), np.zeros(terms.shape[1])
        for (matrix, values, trust), weight in zip(kinds, weights, strict=True):
            weighted = matrix.T * (trust * weight / max(len(values), 2000))
            normal, target = normal + weighted @ matrix, target + weighted @ values
        coefficients = np.linalg.solve(normal, target)
        misfits = [np.abs(matrix @ coefficients - values) for matrix, values, _ in kinds]
        weights = [1 / (1 + (m / (3 * np.median(m) + 1e-4)) ** 2) if len(m) else m for m in misfits]
    field = np.exp(_surface(coefficients, shape))
    return field / field.mean()


def _surface(coefficients: Array, shape: Sequence[int]) -> Array:
    size = [min(n, 192) for n in shape]
    coarse = (_basis(np.indices(size), size) @ coefficients).astype(np.float32)
    return cv2.resize(coarse, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)


def _with_dark(field: Array, thumbnails: Array, tissue: Array, pedestal: float) -> Shading:
    """Around the tissue, the part of the signal that does not follow the field is the detector's, or stray light."""
    outside = ~ndimage.maximum_filter(tissue, size=(1, 9, 9)) & np.isfinite(thumbnails)
    known = outside.sum(axis=0) >= _LEAST_TILES
    if known.mean() < 0.5 or np.ptp(field) < 0.05:
        return Shading(field, pedestal)
    typical, gain = np.nanmedian(np.where(outside, thumbnails, np.nan)[:, known], axis=0), thumbnail(field)[known]
    dark = float(np.clip(np.polyfit(gain, typical, 1)[1], 0, np.median(typical)))
    rest = typical - dark - gain * (typical.mean() - dark) / gain.mean()
    if not known.all() or rest.std() < 1:
        return Shading(field, dark)
    return Shading(
        field,
        dark,
        _surface(np.linalg.lstsq(_basis(np.indices(known.shape), known.shape)[known], rest)[0], field.shape),
    )


def robust_field(
    thumbnails: Array, tissue: Array, ratios: Callable[[Array], Array], shape: Sequence[int], pedestal: float = 0.0
) -> Shading | None:
    """Estimate the flat field and the dark field from tile overlaps, by iteratively reweighted least squares.

    The logarithm of the flat field is a polynomial of degree 6. It is fitted to the brightness ratios in the overlaps,
    where two tiles show the same tissue, and to the median gradients within tiles. The two fields are fitted in turn.

    Parameters
    ----------
    thumbnails : ndarray, shape (tiles, block rows, block columns)
        One channel's tiles, each reduced by `thumbnail`. A tile without signal is NaN.
    tissue : ndarray of bool
        The blocks that lie wholly in tissue, with the same shape.
    ratios : callable
        Given such thumbnails, returns the `overlap_ratios` of all neighbouring tiles.
    shape : (int, int)
        The rows and columns of a full tile.
    pedestal : float
        A first estimate of the detector's offset, in grey values.

    Returns
    -------
    Shading or None
        With the shape of a full tile. None if too few tiles have signal in tissue.
    """
    shading = None
    removed: Array = np.full(thumbnails.shape[1:], pedestal, np.float32)
    for _ in range(4):
        lit = thumbnails - removed
        if (field := _fit_field(lit, tissue, ratios(lit), shape)) is None:
            break
        shading, before = _with_dark(field, thumbnails, tissue, pedestal), removed
        removed = shading.dark + (0 * before if shading.stray is None else thumbnail(shading.stray))
        if np.abs(removed - before).max() < 0.003 * (np.nanmedian(thumbnails[tissue]) - pedestal):
            break
    return shading
