"""A labelled channel with its label cut off stands in for a background channel."""

from __future__ import annotations

import numpy as np
from skimage.filters import threshold_otsu

from bmcr_app.core.geometry import Array

_CEILING = 2.0  # of the tissue's median brightness; white matter and the pia stay below it
_LEAST_TISSUE = 0.1  # of the block; label must fill less
_SAMPLE = 200_000


def autofluorescence_ceiling(means: Array) -> float:
    """Estimate the level above which a labelled channel shows label rather than autofluorescence.

    It is twice the median brightness of the tissue, which Otsu's threshold separates from the agar. Capped at this
    level, a tracer channel can stand in for a missing background channel.

    Parameters
    ----------
    means : ndarray, shape (n,)
        Grey values averaged over 50 µm, from all through the imaged block. The darkest are taken to be agar.

    Returns
    -------
    float
        A grey value, including the detector's offset. It is infinite if the image is constant.
    """
    means = means[:: max(1, means.size // _SAMPLE) | 1]
    if not means.size or np.ptp(means) == 0:
        return np.inf
    dark = float(np.percentile(means, 0.5))
    heights = np.maximum(means - dark, 0)
    top = float(np.percentile(heights, 100 * (1 - _LEAST_TISSUE)))
    roots = np.sqrt(np.minimum(heights, top))
    tissue = heights[roots > threshold_otsu(roots)]
    return dark + _CEILING * float(np.median(tissue)) if tissue.size else np.inf
