"""Tell tissue from the dark around it."""

from __future__ import annotations

import numpy as np
from skimage.filters import threshold_otsu

from bmcr_app.core.geometry import Array


def tissue_threshold(values: Array, *, contrast: float = 1.5) -> float:
    """The brightness above which a pixel shows tissue, from any sample of pixels.

    Otsu's split is taken on square roots with the brightest values clipped, so that white matter or a saturated spot
    does not become a class of its own. Where the two classes differ less than `contrast` times, everything is tissue.
    """
    sample = values.ravel()[:: max(1, values.size // 1_000_000) | 1].astype(np.float32)
    sample = sample[np.isfinite(sample)]
    if not sample.size or sample.max() <= 0:
        return 0.0
    roots = np.sqrt(np.clip(sample, 0, np.percentile(sample[sample > 0], 98)))
    if np.ptp(roots) < 1e-3 * roots.max():
        return 0.0
    split = float(threshold_otsu(roots)) ** 2
    dark, bright = np.median(sample[sample <= split]), np.median(sample[sample > split])
    return float(max(split, dark + 0.1 * (bright - dark))) if bright > contrast * dark else 0.0
