"""Shares and means, which are unknown where there is nothing to divide by."""

from __future__ import annotations

from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array


def ratio(part: Array | float, whole: Array | float) -> Any:
    """An array or a number, as `part` is. NaN unless `whole` is positive."""
    return np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=np.asarray(whole) > 0)[()]
