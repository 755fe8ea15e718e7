"""Linear unmixing of labelled channels, with the bleed-through estimated from the brain's own label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import bounding_box
from bmcr_app.stpt.levels import Autofluorescence, centre_and_noise, low_threshold

MOST_BLEED = 0.7
OVEREXPOSURE = 20
"""How many times brighter than it reads a saturated pixel may be."""
_LEAST_BLEED = 0.002
_BRIGHT_IN_LOW = 4  # a pixel this far above the low threshold shows its label's ratio, not the noise's
_FEWEST_PIXELS = 200
_SCATTER = 0.3  # of the bleed, beyond what noise explains; fibres that hold both labels scatter more
_TOLERANCE, _TOLERANCE_IN_NOISE = 0.1, 2.5
_LABEL_IN_NOISE = 2


@dataclass(frozen=True)
class BleedEstimate:
    """The `share` of one channel's label that shows in another, NaN if too few of its `pixels` are bright.

    It `is_steady` if those pixels agree on it, as they do for bleed, but not for two labels in the same fibres.
    """

    share: float
    pixels: int
    is_steady: bool = False

    @property
    def removed(self) -> float:
        """Rounded, so that a few more sections do not have the whole brain segmented again."""
        return round(self.share, 3) if self.is_steady and _LEAST_BLEED <= self.share <= MOST_BLEED else 0.0


def label_pairs(source: Array, target: Array, clipped: Array, fit: Autofluorescence) -> Array:
    """Two channels' label where the first is bright and unsaturated: (2, n).

    Both are averaged over 3 × 3 pixels, because the colours of a thin fibre never lie exactly on one another.
    """
    pairs = np.stack([cv2.blur(label, (3, 3)) for label in (source, target)])
    is_whole = cv2.dilate(clipped.view(np.uint8), np.ones((3, 3), np.uint8)) == 0
    return pairs[:, is_whole & (pairs[0] > _BRIGHT_IN_LOW * low_threshold(fit))]


def estimate_bleed(pairs: Array, noise: float) -> BleedEstimate:
    """Estimate a bleed-through coefficient as the lower mode of the ratio of two channels in labelled pixels.

    The second channel's own label can only raise that ratio. Pixels in which the second channel is the brighter are
    left out, since they may show its bleed-through into the first.

    Parameters
    ----------
    pairs : ndarray, shape (2, n)
        The label in the source and the target channel, in grey values, from `label_pairs`.
    noise : float
        The standard deviation of the target channel in unlabelled tissue.

    Returns
    -------
    BleedEstimate
        The coefficient is NaN with fewer than 200 usable pixels.
    """
    source, target = pairs[:, pairs[1] < pairs[0]].astype(float)
    if source.size < _FEWEST_PIXELS:
        return BleedEstimate(np.nan, source.size)
    bright = source >= np.median(source)
    share, scatter = centre_and_noise(target[bright] / source[bright])
    is_steady = scatter <= _SCATTER * abs(share) + noise / np.median(source[bright])
    return BleedEstimate(max(share, 0.0), source.size, bool(is_steady))


def bleeding_cores(source: Array, target: Array, clipped: Array, share: float) -> Array:
    """The pieces of `clipped`, where a source saturates, in which the target holds only its bleed.

    A very bright core saturates both channels, and then nothing in it tells whose it is. Its rim does: there the
    target's part of the label is nearer to the `share` than to the whole. Images may have two or three dimensions.

    Parameters
    ----------
    source, target : array
        The label of both channels.
    clipped : array of bool
        Not empty.
    share : float
        The source's bleed into the target.
    """
    cores, box = np.zeros_like(clipped), bounding_box(clipped, 1)
    pieces, count = ndimage.label(clipped[box], np.ones((3,) * clipped.ndim))
    beside = ndimage.maximum_filter(pieces, 3)
    rim = (beside > 0) & (pieces == 0)
    light = np.maximum(source[box][rim], 0)
    votes = np.where(target[box][rim] < np.sqrt(share) * light, light, -light)
    cores[box] = (np.bincount(beside[rim], votes, count + 1) > 0)[pieces]
    return cores


@dataclass(frozen=True)
class Unmixing:
    """What is needed to take the bleed off one section. All are by the channel's place in the store.

    `bleed[target][source]` is the share of a source's label that shows in the target, and `ceilings` are the levels
    from which the channels that saturate do so.
    """

    bleed: Mapping[int, Mapping[int, float]]
    fits: Mapping[int, Autofluorescence]
    ceilings: Mapping[int, float]

    def sources(self, target: int) -> list[int]:
        """The channels that must be read to unmix this one."""
        if target not in self.fits or not any(source in self.fits for source in self.bleed.get(target, ())):
            return []
        return sorted({source for row in self.bleed.values() for source in row} & self.fits.keys() - {target})

    def bleed_in(self, target: int, labels: Mapping[int, Array]) -> Array:
        """The light in a channel that is the others'. `labels` has what it and its `sources` hold beyond tissue."""
        order = list(labels)
        mixing = np.eye(len(order)) + [[self.bleed.get(row, {}).get(column, 0) for column in order] for row in order]
        own = np.tensordot(np.linalg.inv(mixing).astype(np.float32), np.stack(list(labels.values())), axes=1)
        shares = [self.bleed[target].get(source, 0) for source in order]
        return np.tensordot(np.array(shares, np.float32), np.maximum(own, 0), axes=1)

    def __call__(self, target: int, channels: Mapping[int, Array], background: Array | None) -> Array:
        """Remove the bleed-through from one channel by linear unmixing.

        The remaining photon noise and the estimate's error are soft-thresholded, or they would be segmented as tracer.
        Where a source channel is saturated, it may be far brighter than it reads, and so may its bleed-through.

        Parameters
        ----------
        target : int
            The index of the channel to unmix.
        channels : mapping of int to ndarray, shape (rows, columns)
            By index, the grey values of that channel and of its `sources`.
        background : ndarray, shape (rows, columns), or None
            The autofluorescence channel.

        Returns
        -------
        ndarray, shape (rows, columns)
            The target's grey values, still including its autofluorescence.
        """
        pixels, fit = channels[target], self.fits[target]
        sources = [source for source in self.bleed[target] if source in self.fits]
        lit = np.logical_or.reduce([self._is_lit(one, channels[one], background) for one in sources])
        overrun = self._overrun(target, sources, channels, background)
        lit &= (pixels > 0) & ((pixels < self.ceilings.get(target, np.inf)) | overrun)
        if not lit.any():
            return pixels
        behind = None if background is None else background[lit]
        labels = {one: self.fits[one].excess(values[lit], behind) for one, values in channels.items()}
        bleed = self.bleed_in(target, labels)
        variance = bleed * fit.noise**2 / max(fit.brightness, fit.noise, 1)
        tolerance = _TOLERANCE * bleed + _TOLERANCE_IN_NOISE * (np.sqrt(fit.noise**2 + variance) - fit.noise)
        for source in sources:
            clipped = channels[source][lit] >= self.ceilings.get(source, np.inf)
            tolerance[clipped] += OVEREXPOSURE * self.bleed[target][source] * labels[source][clipped]
        own = labels[target] - bleed
        own = np.sign(own) * np.maximum(np.abs(own) - tolerance, 0)
        own[overrun[lit]] = 0
        unmixed = pixels.copy()
        unmixed[lit] = np.clip(np.rint(pixels[lit] - labels[target] + own), 1, np.iinfo(np.uint16).max)
        return unmixed

    def _overrun(
        self, target: int, sources: Sequence[int], channels: Mapping[int, Array], background: Array | None
    ) -> Array:
        """Where another channel's bleed alone saturates this one."""
        saturated = channels[target] >= self.ceilings.get(target, np.inf)
        overrun = np.zeros_like(saturated)
        for source in sources if saturated.any() else ():
            clipped = channels[source] >= self.ceilings.get(source, np.inf)
            if (clipped & saturated).any():
                theirs, own = (self.fits[one].excess(channels[one], background) for one in (source, target))
                overrun |= saturated & bleeding_cores(theirs, own, clipped, self.bleed[target][source])
        return overrun

    def _is_lit(self, source: int, pixels: Array, background: Array | None) -> Array:
        fit = self.fits[source]
        return fit.excess(pixels, background) > _LABEL_IN_NOISE * fit.noise


def bleed_matrix(estimates: Mapping[tuple[int, int], BleedEstimate]) -> dict[int, dict[int, float]]:
    """What is removed, by target and source, from the estimates by source and target."""
    matrix: dict[int, dict[int, float]] = {}
    for (source, target), estimate in estimates.items():
        if estimate.removed:
            matrix.setdefault(target, {})[source] = estimate.removed
    return matrix


def brightest_places(label: Array, least: float, count: int) -> Sequence[Array]:
    """Voxels in which a channel's label stands out, spread evenly over the brighter half of them."""
    voxels = np.argwhere(label > least)
    ranked = voxels[np.argsort(-label[tuple(voxels.T)], kind="stable")][: max(count, len(voxels) // 2)]
    return list(ranked[np.unique(np.linspace(0, len(ranked) - 1, min(count, len(ranked))).astype(int))])
