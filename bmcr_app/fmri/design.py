"""The design of a task run: the haemodynamic response function, the regressors and the contrasts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.fmri.settings import FmriSettings

_STEP_S = 0.01
_IMPULSE_S = 0.1


def double_gamma_hrf(times: Array, settings: FmriSettings) -> Array:
    """The difference of two gamma densities, with an area of 1: a long block then rises to 1."""
    from scipy import stats  # planning imports this module, and a rerun should not wait for it

    scale = min(0.9, settings.response_peak_s / 3)
    peak, dip = (
        stats.gamma.pdf(times, 1 + mode / scale, scale=scale)
        for mode in (settings.response_peak_s, settings.undershoot_peak_s)
    )
    return (peak - settings.undershoot_ratio * dip) / (1 - settings.undershoot_ratio)


def task_regressors(events: Mapping[str, Array], times: Array, settings: FmriSettings) -> dict[str, Array]:
    """Convolve the events of each trial type with the haemodynamic response.

    Parameters
    ----------
    events : mapping of str to ndarray, shape (n, 2)
        Onsets and durations in seconds, by trial type.
    times : ndarray, shape (volumes,)
        When the volumes were taken, evenly spaced.
    settings : FmriSettings
        The shape of the response is used.

    Returns
    -------
    dict of ndarray, shape (volumes,)
        A long block rises to 1.
    """
    from nilearn.glm.first_level import compute_regressor

    def kernel(repetition_s: float, oversampling: int) -> Array:
        step = repetition_s / oversampling
        return step * double_gamma_hrf(np.arange(0, 3 * settings.undershoot_peak_s, step), settings)

    options = {"oversampling": int(np.ceil((times[1] - times[0]) / _STEP_S))}
    regressors = {}
    for name, rows in events.items():
        onsets, durations = rows.T
        brief = durations == 0  # which counts as much as one second of stimulation
        condition = (onsets, np.where(brief, _IMPULSE_S, durations), np.where(brief, 1 / _IMPULSE_S, 1))
        earliest = min(float(onsets.min() - times[0]), 0) - 1
        regressors[name] = compute_regressor(condition, kernel, times, min_onset=earliest, **options)[0][:, 0]
    return regressors


def covered_share(events: Mapping[str, Array], length_s: float) -> float:
    """How much of the run lies within some event."""
    rows = np.concatenate(list(events.values()))
    starts, ends = (np.sort(edges) for edges in (rows[:, 0], rows.sum(axis=1)))
    moments = np.linspace(0, length_s, 10_000, endpoint=False)
    return float((np.searchsorted(starts, moments, "right") > np.searchsorted(ends, moments, "right")).mean())


def distinct_shares(regressors: Mapping[str, Array], nuisance: Array) -> dict[str, float]:
    """The share of each regressor's variance that neither the others nor the nuisance can account for."""
    columns, shares = np.column_stack([*regressors.values(), nuisance]), {}
    for place, (name, own) in enumerate(regressors.items()):
        others = np.delete(columns, place, axis=1)
        left = own - others @ np.linalg.lstsq(others, own, rcond=1e-10)[0]
        shares[name] = float(left.var() / own.var()) if own.var() > 1e-12 else 0.0
    return shares


def labels_for(names: Iterable[str]) -> dict[str, str]:
    """Distinct BIDS labels for users' names: `left hand` becomes `leftHand`."""
    labels: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", name.replace(" - ", " vs ")).encode("ascii", "ignore").decode()
        first, *others = re.findall(r"[A-Za-z0-9]+", plain) or ["unnamed"]
        stem = "".join([first, *(word[0].upper() + word[1:] for word in others)])[:40]
        taken = {label.casefold() for label in labels.values()}
        numbered = (stem, *(f"{stem}n{n}" for n in range(2, len(labels) + 2)))
        labels[name] = next(label for label in numbered if label.casefold() not in taken)
    return labels


@dataclass(frozen=True)
class Contrast:
    """`label` stands in file names, and `weights` are by trial type."""

    text: str
    label: str
    weights: Mapping[str, float]


def weights_of(text: str) -> dict[str, float]:
    """`a + b - c` is the mean of a and b, less c. The signs need a space on each side, as names may hold them."""
    words = ["+", *re.split(r"\s+([-+])\s+", text.strip())]
    signs, names = words[::2], words[1::2]
    return {name: (1 if sign == "+" else -1) / signs.count(sign) for sign, name in zip(signs, names, strict=True)}


def contrasts_of(trial_types: Sequence[str], asked: Sequence[str]) -> list[Contrast]:
    """Each trial type against the baseline, and those of the comparisons asked for whose trial types are all there."""
    found = {text: weights for text in asked if (weights := weights_of(text)).keys() <= set(trial_types)}
    found = {**{name: {name: 1.0} for name in trial_types}, **found}
    return [Contrast(text, label, found[text]) for text, label in labels_for(found).items()]
