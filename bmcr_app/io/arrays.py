"""Named arrays that one step keeps for later ones."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array


def read_arrays(path: Path) -> dict[str, Array]:
    """All those of a `.npz` file."""
    with np.load(path) as arrays:
        return dict(arrays)
