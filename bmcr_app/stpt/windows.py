"""Windows of a section at full resolution, chosen from its 50 µm means, on which it is calibrated."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.stpt.ground import dilated
from bmcr_app.stpt.levels import TissuePixels

Box = tuple[slice, slice]
Read = Callable[[str, Box], Array]
"""The pixels of a channel, by its role, in some rows and columns of one section."""

_SIDE = 256  # half a chunk of the store, so that a window lies in one
_IN_TISSUE, _AT_SURFACE = 12, 6
_SAMPLE = 40_000
_TEXTURE_PIXELS = 5


@dataclass(frozen=True, eq=False)
class Bins:
    """The bin of each row and of each column of a section's pixels."""

    rows: Array
    columns: Array

    @classmethod
    def centred(cls, pixels: Sequence[int], bins: Sequence[int], pixels_a_bin: Sequence[float]) -> Bins:
        """For bins that share their centre with the section, as the native grid does."""
        rows, columns = (
            np.clip(np.floor((np.arange(n) + 0.5 - n / 2) / size + count / 2), 0, count - 1).astype(int)
            for n, count, size in zip(pixels, bins, pixels_a_bin, strict=True)
        )
        return cls(rows, columns)

    def enlarge(self, mask: Array, box: Box) -> Array:
        """A mask of bins, for the pixels of a box."""
        return mask[self.rows[box[0]]][:, self.columns[box[1]]]


@dataclass(frozen=True, eq=False)
class Window:
    """Each channel's pixels by role, and which lie well inside `tissue`, and which are `live`."""

    channels: Mapping[str, Array]
    tissue: Array
    live: Array


def squares(shape: tuple[int, ...], within: Sequence[slice], side: int, halo: int) -> list[tuple[Box, Box]]:
    """Squares that tile a box: each with its halo, cut to `shape`, and its own place in that."""
    spans = []
    for span, size in zip(within, shape, strict=True):
        starts = range(span.start, span.stop, side)
        outer = [slice(max(start - halo, 0), min(start + side + halo, size)) for start in starts]
        inner = [slice(a - o.start, min(a + side, span.stop) - o.start) for a, o in zip(starts, outer, strict=True)]
        spans.append(list(zip(outer, inner, strict=True)))
    return [((rows[0], columns[0]), (rows[1], columns[1])) for rows, columns in itertools.product(*spans)]


def _evenly(items: Array, count: int) -> list[int]:
    return items[np.unique(((np.arange(count) + 0.5) * len(items) / count).astype(int))].tolist() if len(items) else []


def _boxes(bins: Bins, tissue: Array, inner: Array) -> list[Box]:
    """All of a small section; of a large one, windows from all over its tissue and along its surface."""
    height, width = len(bins.rows), len(bins.columns)
    if height * width <= _IN_TISSUE * _SIDE**2:
        return [(slice(0, height), slice(0, width))]
    boxes = [
        np.s_[top : top + _SIDE, left : left + _SIDE]
        for top in range(0, height, _SIDE)
        for left in range(0, width, _SIDE)
    ]
    probes = 8
    step = _SIDE // probes
    rows, columns = (np.minimum(np.arange(step // 2, -(-n // _SIDE) * _SIDE, step), n - 1) for n in (height, width))

    def shares(mask: Array) -> Array:
        probed = mask[bins.rows[rows]][:, bins.columns[columns]]
        return probed.reshape(-1, probes, len(columns) // probes, probes).mean(axis=(1, 3)).ravel()

    deep, filled = shares(inner), shares(tissue)
    chosen = _evenly(np.flatnonzero(deep >= deep.max() / 2), _IN_TISSUE)
    chosen += _evenly(np.flatnonzero((filled > 0.25) & (filled < 0.75)), _AT_SURFACE)
    return [boxes[index] for index in sorted(set(chosen))]


def read_windows(read: Read, roles: Sequence[str], bins: Bins, tissue: Array, live: Array) -> list[Window]:
    """`tissue` and `live` are masks of bins. Bins at the tissue's edge are partly agar, and count only if they must."""
    inner = ~dilated(~(tissue & live))
    if 4 * inner.sum() < (tissue & live).sum():
        inner = tissue & live
    return [
        Window({role: read(role, box) for role in roles}, bins.enlarge(inner, box), bins.enlarge(live, box))
        for box in _boxes(bins, tissue, inner)
    ]


def tissue_pixels(windows: Sequence[Window], role: str) -> TissuePixels:
    """The same sample of the windows' tissue for every role."""
    step = max(1, sum(int(window.tissue.sum()) for window in windows) // _SAMPLE) | 1
    values, smooth = [], []
    for window in windows:
        image = window.channels[role].astype(np.float64)
        values.append(image[window.tissue][::step])
        smooth.append(cv2.blur(image, (_TEXTURE_PIXELS, _TEXTURE_PIXELS))[window.tissue][::step])
    return TissuePixels(np.concatenate(values), np.concatenate(smooth))
