"""The magnetisation transfer ratio, from images with and without the saturating pulse."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume

_LEAST_PERCENT = 0.5


def _bright(image: Volume) -> Array:
    return image.data > tissue_threshold(image.data)


def check_pair(off: Volume, on: Volume, off_name: object, on_name: object) -> None:
    """Saturation darkens tissue. The two need not be aligned yet."""
    before, after = (float(np.median(image.data[_bright(image)])) if image.data.max() > 0 else 0 for image in (off, on))
    if not 0 < after < before * (1 - _LEAST_PERCENT / 100):
        raise DataError(
            f"Tissue has the intensity {after:.4g} in {on_name} and {before:.4g} in {off_name}, but saturation should "
            "darken it. Check that mt-on and mt-off are not swapped, and that both have one scale."
        )


def magnetisation_transfer_ratio(off: Volume, on: Volume) -> Volume:
    """The magnetisation transfer ratio, 100 (off − on) / off.

    Parameters
    ----------
    off, on
        The images without and with the saturating pulse, on one grid.

    Returns
    -------
    Percent, from 0 to 100. It is 0 around the tissue, where both are noise.
    """
    signal = ndimage.binary_opening(off.data > tissue_threshold(off.data) / 2)  # half, to keep tissue far from the coil
    tissue = ndimage.binary_fill_holes(signal) & (off.data > 0) & (on.data > 0)
    share = np.divide(on.data, off.data, out=np.ones(off.data.shape, np.float32), where=tissue)
    return off.with_data((100 * (1 - share)).clip(0, 100))
