"""The regressors of no interest: drift, censored volumes, confounds and fast frequencies, in one model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from nilearn.signal import create_cosine_drift

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.motion import PARAMETERS

FEWEST_FREEDOM = 10
"""Degrees of freedom that the removal of nuisance leaves, if the run has as many."""
CONFOUNDS = {
    "motion": PARAMETERS,
    "motion_derivatives": tuple(f"{name}_derivative1" for name in PARAMETERS),
    "white_matter": ("white_matter",),
    "global_signal": ("global_signal",),
}
"""The columns of the confounds table that each kind stands for."""


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Regressors by name.

    `confounds` are the kinds among them, and `unused` those that were asked for, but that the run is too short for.
    """

    columns: dict[str, Array]
    confounds: list[str]
    unused: list[str]

    @property
    def matrix(self) -> Array:
        return np.column_stack(list(self.columns.values()))

    @property
    def low_passed(self) -> bool:
        return any(name.startswith("fast") for name in self.columns)


def _cosines_above(frequency_hz: float, count: int, repetition_s: float) -> dict[str, Array]:
    """The part of the discrete cosine basis that a low-pass filter removes."""
    orders = [k for k in range(count) if frequency_hz < k / (2 * count * repetition_s)]
    return {f"fast{k:04}": np.cos(np.pi * k * (np.arange(count) + 0.5) / count) for k in orders}


def nuisance_model(
    confounds: Mapping[str, Array],
    kinds: Sequence[str],
    kept: Array,
    repetition_s: float,
    band_hz: tuple[float, float],
    reserved: int = 0,
) -> Nuisance:
    """Build the regressors for simultaneous band-pass filtering, censoring and confound regression.

    Removed one after the other, each would put back a part of what the others took out.

    Parameters
    ----------
    confounds : mapping of str to ndarray, shape (volumes,)
        Columns of the `CONFOUNDS`. Those that are not here are skipped.
    kinds : sequence of str
        Keys of `CONFOUNDS`, the most wanted first.
    kept : ndarray of bool, shape (volumes,)
        Each other volume gets a spike regressor.
    repetition_s : float
    band_hz : (float, float)
        The pass band. An upper edge of 0 keeps all fast frequencies.
    reserved : int
        The number of regressors of interest.

    Returns
    -------
    Nuisance
        With as many of the kinds, and then the low-pass filter, as leave `FEWEST_FREEDOM` degrees of freedom.
    """
    count = len(kept)
    high_pass_hz, low_pass_hz = band_hz
    volumes = np.arange(count)
    drift = create_cosine_drift(min(high_pass_hz, 0.25 / repetition_s), repetition_s * volumes)[:, :-1]
    columns = {"constant": np.ones(count), "trend": np.linspace(-1, 1, count)}
    columns |= {f"cosine{i:02}": column for i, column in enumerate(drift.T)}
    columns |= {f"outlier{t:04}": (volumes == t).astype(float) for t in np.flatnonzero(~kept)}

    centred = {name: column - column.mean() for name, column in confounds.items()}
    optional = {kind: {name: centred[name] for name in CONFOUNDS[kind] if name in centred} for kind in kinds}
    if low_pass_hz:
        optional["low_pass_hz"] = _cosines_above(low_pass_hz, count, repetition_s)
    unused = []
    for kind, regressors in optional.items():
        freedom = count - reserved - len(columns) - len(regressors)
        if regressors and freedom < FEWEST_FREEDOM:
            unused.append(kind)
        else:
            columns |= {name: column / np.abs(column).max() for name, column in regressors.items() if column.any()}
    used = [kind for kind in kinds if columns.keys() & CONFOUNDS[kind]]
    return Nuisance(columns, used, unused)
