"""The bright regions of a channel at 50 µm, and which of them are injection sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.segmentation import flood, watershed

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.stpt.settings import MOST_SITES
from bmcr_app.stpt.site_evidence import SiteEvidence

_MOST_PEAKS = 200
_REACH_MM = 4.0  # from a site's peak to its farthest edge
_SADDLE = 2 / 3  # of a peak's height; with a higher saddle towards a brighter peak it is only a shoulder
_FAINTEST = 0.1  # of the brightest peak, for a region to be looked at
_ALIKE = 1 / 3  # of the brightest site's peak, for a region of an injection channel to need no other evidence

_Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class BrightRegion:
    """The voxels `mask` of a `box` that reach half of a `peak`. `light` is the sum over them."""

    box: _Box
    mask: Array
    peak: float
    light: float


def _around(voxel: Array, reach: Array, shape: Sequence[int]) -> tuple[_Box, tuple[int, ...]]:
    """A box, and the voxel's place in it."""
    low, high = np.maximum(voxel - reach, 0), np.minimum(voxel + reach + 1, shape)
    return tuple(map(slice, low.tolist(), high.tolist())), tuple((voxel - low).tolist())


def _local_maxima(smooth: Array, least: float, step: Array) -> Array:
    """Voxels near the local maxima above `least`, the highest first. A smooth image allows a coarse search."""
    coarse = smooth[:: step[0], :: step[1], :: step[2]]
    if not (high := coarse > least).any():
        return np.zeros((0, 3), int)
    box = bounding_box(high)  # nothing beyond it is higher than any of these
    found = np.argwhere(high[box] & (coarse[box] == ndimage.maximum_filter(coarse[box], 3)))
    found = (found + [part.start for part in box]) * step
    return found[np.argsort(-smooth[tuple(found.T)], kind="stable")]


def _peaks(smooth: Array, least: float, step: Array, reach: Array) -> list[Array]:
    """The maxima that a deep saddle parts from all higher ones."""
    claimed, peaks, tried = np.zeros(smooth.shape, bool), list[Array](), 0
    for voxel in _local_maxima(smooth, least, step):
        if claimed[tuple(voxel)]:
            continue
        box, seed = _around(voxel, reach, smooth.shape)
        top = flood(smooth[box] >= _SADDLE * smooth[box][seed], seed)
        if not claimed[box][top].any():
            highest = np.unravel_index(np.where(top, smooth[box], -np.inf).argmax(), top.shape)
            peaks.append(voxel - seed + highest)
        claimed[box] |= top
        if (tried := tried + 1) == _MOST_PEAKS or len(peaks) == 2 * MOST_SITES:
            break
    return peaks


def _region(smooth: Array, peak: Array, peaks: Sequence[Array], reach: Array) -> BrightRegion:
    """Where half of one peak's height reaches another peak, the watershed parts them."""
    box, seed = _around(peak, reach, smooth.shape)
    values, corner = smooth[box], peak - seed
    mask = flood(values >= values[seed] / 2, seed)
    markers = np.zeros(mask.shape, np.uint8)
    for place in (other - corner for other in peaks):
        if ((place >= 0) & (place < mask.shape)).all() and mask[tuple(place)]:
            markers[tuple(place)] = 2
    markers[seed] = 1
    if markers.max() > 1:
        mask = watershed(-values, markers, connectivity=3, mask=mask) == 1
    tight = bounding_box(mask)
    whole = tuple(slice(part.start + at, part.stop + at) for part, at in zip(tight, corner.tolist(), strict=True))
    return BrightRegion(whole, mask[tight], float(values[seed]), float(values[mask].sum(dtype=float)))


def bright_regions(smooth: Volume, least: float, smoothing_mm: float) -> list[BrightRegion]:
    """Outline each prominent peak of a smoothed channel at half maximum. A watershed separates regions that touch.

    Parameters
    ----------
    smooth : Volume
        The label above autofluorescence, in grey values.
    least : float
        A peak must exceed this, and reach a tenth of the highest peak.
    smoothing_mm : float
        The standard deviation with which `smooth` was smoothed.

    Returns
    -------
    list of BrightRegion
        In descending order of their summed fluorescence.
    """
    spacing = smooth.grid.spacing
    step, reach = np.maximum(smoothing_mm / 2 / spacing, 1).astype(int), np.ceil(_REACH_MM / spacing).astype(int)
    peaks = _peaks(smooth.data, max(least, _FAINTEST * float(smooth.data.max())), step, reach)
    return sorted((_region(smooth.data, peak, peaks, reach) for peak in peaks), key=lambda region: -region.light)


def _credible(evidence: Sequence[SiteEvidence]) -> list[bool]:
    """Saturation alone does not count where another region shows its cell bodies though it is about as saturated."""
    seen_through = max((one.saturated for one in evidence if one.has_bodies), default=0)
    return [one.has_bodies or (one.is_saturated and one.saturated > 2 * seen_through) for one in evidence]


def choose_sites(
    regions: Sequence[BrightRegion], evidence: Sequence[SiteEvidence], count: int | None, *, shows_axons: bool
) -> list[int]:
    """Which bright regions are injection sites.

    Parameters
    ----------
    regions, evidence
        Each region, in the order of `bright_regions`, and what it shows at full resolution.
    count : int or None
        How many sites there are, if that is known. Regions with cell bodies go first, then saturated ones.
    shows_axons : bool
        Whether they are a tracer channel's, where a site needs cell bodies or saturation. In an injection channel it
        is enough to reach a third of the main region's brightness.

    Returns
    -------
    list of int
        Places in `regions`, in their order.
    """
    credible = _credible(evidence)
    if not shows_axons:
        credible = [sure or one.peak >= _ALIKE * regions[0].peak for one, sure in zip(regions, credible, strict=True)]
    if count is None:
        return np.flatnonzero(credible).tolist()[:MOST_SITES]
    ranked = sorted(range(len(regions)), key=lambda i: (not credible[i], shows_axons and not evidence[i].has_bodies))
    return sorted(ranked[:count])


def numbered_pieces(mask: Volume, gap_mm: float) -> Array:
    """Number the sites of a drawn mask from 1, the largest first. Pieces less than `gap_mm` apart are one site."""
    numbers = np.zeros(mask.data.shape, np.uint8)
    if mask.data.any():
        box, sides = bounding_box(mask.data), np.floor(gap_mm / mask.grid.spacing).astype(int) + 1
        pieces = ndimage.label(ndimage.maximum_filter(mask.data[box], sides), np.ones((3, 3, 3)))[0] * mask.data[box]
        sizes = np.bincount(pieces.ravel())[1:]
        ranks = np.argsort(np.argsort(-sizes, kind="stable")) + 1
        numbers[box] = np.r_[0, np.minimum(ranks, MOST_SITES)][pieces]
    return numbers
