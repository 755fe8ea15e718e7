"""How much fine texture a section's tissue shows, which a lost focus takes away."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.stpt.windows import Window

_OUTLIERS_PERCENTILE = 95
_SAMPLE = 100_000


def fine_texture(windows: Sequence[Window]) -> float:
    """Measure focus as the square root of the variogram's rise from a lag of one pixel to two.

    Noise adds the same amount at both lags, and so cancels.

    Parameters
    ----------
    windows : sequence of Window
        Full-resolution windows of one section.

    Returns
    -------
    float
        In the background channel's grey values. It is NaN if the rise is within chance, as in tissue without texture.
    """
    near, far = [], []
    for window in windows:
        pixels = window.channels[BACKGROUND].astype(np.float32)
        for image, tissue in ((pixels, window.tissue), (pixels.T, window.tissue.T)):
            inside = tissue[:, 2:] & tissue[:, :-2]
            near.append((image[:, 1:-1] - image[:, :-2])[inside])
            far.append((image[:, 2:] - image[:, :-2])[inside])
    step = max(1, sum(map(len, near)) // _SAMPLE) | 1
    squares = np.stack([np.concatenate(near)[::step], np.concatenate(far)[::step]]) ** 2
    if not squares.size:
        return np.nan
    rises = np.diff(np.minimum(squares, np.percentile(squares[1], _OUTLIERS_PERCENTILE)), axis=0)
    chance = 4 * rises.std() / np.sqrt(rises.size)
    return float(np.sqrt(rises.mean() / 2)) if rises.mean() > chance else np.nan
