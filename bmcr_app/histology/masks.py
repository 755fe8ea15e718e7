"""Segment the tissue of a section from the glass. Images are (channel, row, column), at about 50 µm."""

from __future__ import annotations

import cv2
import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.measure import find_contours

from bmcr_app.core.geometry import Array

_DUST = 0.02  # of the largest piece
_STRANGER = 0.3  # pieces smaller than this that the frame cuts belong to the next section, or to the slide
_FAINTEST = 0.018  # of the light: less is a blank slide


def _rim(image: Array) -> Array:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def _touching_frame(mask: Array) -> Array:
    pieces = ndimage.label(mask)[0]
    return mask & np.isin(pieces, _rim(pieces))


def filled(mask: Array) -> Array:
    """A plane's mask without its holes."""
    outside = np.ascontiguousarray(np.pad(mask != 0, 1), np.uint8)
    cv2.floodFill(outside, None, (0, 0), 2)
    return outside[1:-1, 1:-1] != 2


def _grown(mask: Array, pixels: float) -> Array:
    return cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 3) <= pixels


def _split(values: Array) -> float:
    return float(threshold_otsu(values)) if values.size and np.ptp(values) > 0 else np.inf


def _sample(values: Array) -> Array:
    return values[:: max(1, len(values) // 3000) | 1]


def _spread(values: Array) -> float:
    values = _sample(values)
    return 1.48 * float(np.median(np.abs(values - np.median(values))))


def _glass(image: Array, rough: Array, usable: Array) -> tuple[Array, Array]:
    """A quadratic model of the empty slide's illumination, and the pixels that show bare glass.

    The glass next to the tissue sets the level, since scanners fill what they skipped with pure white or black.
    """
    reach = max(3.0, 0.02 * max(rough.shape))
    bare = usable & ~_grown(rough, reach)
    if bare.sum() < 30:
        bare = usable & ~rough
    near = bare & _grown(rough, 3 * reach)
    near = near if near.sum() >= 30 else bare
    y, x = np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in rough.shape), indexing="ij")
    basis = np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).reshape(6, -1)
    grey = image.mean(axis=0)
    grain = cv2.blur(np.abs(grey - cv2.blur(grey, (3, 3))), (5, 5))
    smooth = grain <= 2 * np.percentile(_sample(grain[near]), 30)
    bare, near = bare & smooth, near & smooth
    level = np.full(rough.shape, np.median(_sample(grey[near])))
    for _ in range(2):
        kept = bare & (np.abs(grey - level) <= 3 * _spread((grey - level)[near]) + 0.005 * np.abs(level))
        some = _sample(np.flatnonzero(kept))
        terms, values = basis[:, some].T.astype(float), image.reshape(len(image), -1)[:, some].T
        ridge = np.diag([1e-9, *[1e-3 * len(terms)] * 5]) + 1e-9 * np.eye(6)
        factors = np.linalg.solve(terms.T @ terms + ridge, terms.T @ values).astype(np.float32)
        glass = (factors.T @ basis).reshape(image.shape)
        level = glass.mean(axis=0)
    return glass, kept


def _tidy(mask: Array, seeds: Array) -> Array:
    mask = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    mask = filled(mask)
    pieces, count = ndimage.label(ndimage.binary_opening(mask))
    if not count:
        return np.zeros_like(mask)
    sizes = np.bincount(pieces.ravel()) * (np.bincount(pieces[seeds], minlength=count + 1) > 0)
    sizes[0] = 0
    least = np.where(np.isin(np.arange(count + 1), _rim(pieces)), _STRANGER, _DUST) * sizes.max()
    return (sizes >= np.maximum(least, 9))[pieces]


def _above_noise(evidence: Array, bare: Array) -> Array:
    """Hysteresis thresholding, with both thresholds set by the noise of the bare glass."""
    noise = _spread(evidence[bare]) if bare.any() else 0.0
    seeds = evidence > max(6 * noise, 2 * _FAINTEST)
    typical = float(np.median(_sample(evidence[seeds]))) if seeds.any() else np.inf
    faint = evidence > max(3 * noise, _FAINTEST, 0.08 * typical)
    # Blur spreads dark tissue beyond its edge, which lies where half of its stain is reached.
    edge = faint & _grown(~faint, 2) & (evidence < 0.35 * cv2.dilate(evidence, np.ones((5, 5), np.uint8)))
    return _tidy(faint & ~edge, seeds & (evidence >= 0.4 * typical))


def _on_bright_glass(grey: Array) -> bool:
    return bool(np.mean(_rim(grey) > 0.75 * np.percentile(grey, 95)) > 0.3)


def find_tissue(image: Array, *, fluorescent: bool = False) -> tuple[Array, Array]:
    """Segment a section from its slide, by hysteresis thresholding against a quadratic model of the bare glass.

    Parameters
    ----------
    image : ndarray, shape (channels, rows, columns)
        At about 50 µm a pixel.
    fluorescent : bool
        Whether the channels are separate signals on a dark ground.

    Returns
    -------
    signal : ndarray of float32, shape (1 or channels, rows, columns)
        0 on bare glass. On bright glass it is the fraction of the light that the stain absorbs. On a dark ground it is
        the brightness above that ground, which a fluorescent image keeps for each of its channels.
    mask : ndarray of bool, shape (rows, columns)
        Empty for a blank slide.
    """
    image = image.astype(np.float32)
    grey = image.mean(axis=0)
    bright = not fluorescent and _on_bright_glass(grey)
    usable = np.ones(grey.shape, bool)
    if bright:
        usable = ~_grown(_touching_frame(grey < 0.05 * np.percentile(grey, 95)), 1.5)
        first = -image.min(axis=0)
    else:
        # Labelled cells and the injection are far brighter than tissue, and must not become a class of their own.
        floor, ceiling = np.percentile(image, (1, 90), axis=(1, 2))[..., None, None]
        scale = np.maximum(ceiling - floor, 1e-6)
        first = np.sqrt(np.clip((image - floor) / scale, 0, 3).mean(axis=0))
    first = cv2.medianBlur(first.astype(np.float32), 3)
    rough = usable & (first > _split(first[usable]))
    if not rough.any() or not (usable & ~rough).any():
        return np.zeros((len(image) if fluorescent else 1, *grey.shape), np.float32), np.zeros_like(usable)
    mask = rough
    for _ in range(3):  # pale tissue is first taken for glass, and emerges as the mask grows
        glass, bare = _glass(image, mask, usable)
        if bright:
            taken = (1 - image / np.maximum(glass, 1e-6)) * usable
            signal, evidence = taken.mean(axis=0, keepdims=True), taken.max(axis=0)
        else:
            signal = image - glass if fluorescent else (image - glass).mean(axis=0, keepdims=True)
            evidence = np.clip((image - glass) / scale, -1, 3).mean(axis=0)
        mask = _above_noise(cv2.medianBlur(evidence.astype(np.float32), 3), bare)
        if not mask.any() or not (usable & ~mask).any():
            break
    return np.maximum(signal, 0).astype(np.float32), mask


def outline_of(mask: Array) -> Array:
    """(row, column) points on the outer edge of each piece, the longest edge first."""
    edges = find_contours(np.pad(filled(mask), 1).astype(np.float32), 0.5)
    return np.concatenate([np.zeros((0, 2)), *sorted(edges, key=len, reverse=True)]) - 1
