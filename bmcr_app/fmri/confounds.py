"""Confounds and quality measures of a realigned run. Signals have shape (volumes, voxels)."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.motion import PARAMETERS

_DESCRIPTIONS = {
    "trans": "Shift of the tissue's centre toward the right (x), front (y) or top (z), in mm.",
    "rot": "Right-handed rotation about that axis through the centre, in radians.",
    "derivative1": "Change since the volume before.",
    "framewise_displacement": "Mean distance that the tissue has moved since the volume before, in mm.",
    "dvars": "Root mean square change of the brain's voxels since the volume before, in % of their mean.",
    "global_signal": "Mean of the brain.",
    "white_matter": "Mean of the deep white matter.",
    "outlier": "1 for a volume that the analyses leave out.",
}
_CARPET_VOXELS = 400
_LEAST_VARIATION = 1e-5
"""A voxel whose standard deviation is under this share of its mean counts as constant."""


def measure_confounds(
    signals: Array, means: Array, parameters: Array, displacement: Array, kept: Array, white_matter: Array | None = None
) -> dict[str, Array]:
    """The confound time series of a run, under fMRIPrep's names.

    Parameters
    ----------
    signals : ndarray, shape (volumes, voxels)
        The brain's voxels.
    means : ndarray, shape (voxels,)
        Their means over the kept volumes.
    parameters : ndarray, shape (volumes, 6)
        Translations in mm and rotations in radians.
    displacement : ndarray, shape (volumes,)
        Framewise displacement in mm.
    kept : ndarray of bool, shape (volumes,)
        The volumes that are not censored.
    white_matter : ndarray of bool, shape (voxels,), optional
        The voxels of the deep white matter.

    Returns
    -------
    dict of ndarray, shape (volumes,)
        A change since the volume before is NaN in the first.
    """
    motion = dict(zip(PARAMETERS, parameters.T, strict=True))
    derivatives = {f"{name}_derivative1": np.diff(column, prepend=np.nan) for name, column in motion.items()}
    changes = np.sqrt((np.diff(signals, axis=0) ** 2).mean(axis=1))
    columns = {
        **motion,
        **derivatives,
        "framewise_displacement": displacement,
        "dvars": np.r_[np.nan, 100 * changes / means.mean()],
        "global_signal": signals.mean(axis=1, dtype=float),
    }
    if white_matter is not None:
        columns["white_matter"] = signals[:, white_matter].mean(axis=1, dtype=float)
    columns["outlier"] = (~kept).astype(int)
    return columns


def describe_confounds(names: Iterable[str]) -> dict[str, str]:
    """What each column means."""
    return {name: text for name in names for part, text in _DESCRIPTIONS.items() if part in name}


def temporal_snr(signals: Array, means: Array, kept: Array) -> Array:
    """Each voxel's mean over its standard deviation in the kept volumes; 0 for a constant one."""
    deviations = signals[kept].std(axis=0)
    return np.divide(means, deviations, out=np.zeros_like(means), where=deviations > _LEAST_VARIATION * means)


def carpet(signals: Array, means: Array, kept: Array) -> Array:
    """The z-scored signals of some hundred voxels, for a carpet plot."""
    some = slice(None, None, len(means) // _CARPET_VOXELS + 1)
    deviations = np.maximum(signals[kept].std(axis=0)[some], _LEAST_VARIATION * means[some])
    return ((signals[:, some] - means[some]) / deviations).astype(np.float32)
