"""A realigned series made ready for analysis: slice timing, masks, smoothing, and the signals of no interest.

Signals are arrays of shape (volumes, voxels).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img
from nilearn.signal import create_cosine_drift
from scipy import fft, ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.fmri.motion import PARAMETERS

FEWEST_FREEDOM = 10
"""Degrees of freedom that the removal of nuisance leaves, if the run has as many."""
CONFOUNDS = {
    "motion": PARAMETERS,
    "motion_derivatives": tuple(f"{name}_derivative1" for name in PARAMETERS),
    "white_matter": ("white_matter",),
    "global_signal": ("global_signal",),
}
"""The columns of the confounds table that each setting stands for."""
FEWEST_WHITE_VOXELS = 20
_DROPOUT = 0.2
_BATCH = 64


def unsteady_volumes(brightness: Array) -> int:
    """How many volumes at the start are brighter than the rest, because the magnetisation has not yet settled."""
    early = brightness[:50]
    level = np.median(early)
    bright = early > level + max(5 * np.median(np.abs(early - level)), 0.01 * level)
    return int(np.argmin(bright))


def volumes_to_keep(displacement: Array, unsteady: int, limit_mm: float) -> Array:
    """All but the unsteady ones and those that moved too far. At least half are kept, however they moved."""
    badness = np.where(np.arange(len(displacement)) < unsteady, np.inf, np.nan_to_num(displacement))
    return badness <= max(limit_mm, np.sort(badness)[len(badness) // 2])


def shift_slices(data: Array, axis: int, delays: Array, kept: Array) -> None:
    """Interpolate, in place, slices that were taken `delays` volumes late to the time of the others.

    Volumes that are not `kept` stay as they are, and lend nothing to their neighbours.
    """
    count, good = data.shape[3], np.flatnonzero(kept)
    bridges = np.array([np.interp(np.flatnonzero(~kept), good, good == t) for t in good], data.dtype)
    for plane, delay in zip(np.moveaxis(data, axis, 0), delays, strict=True):
        bridged = plane.copy()
        bridged[..., ~kept] = plane[..., good] @ bridges
        spectrum = fft.rfft(np.concatenate([bridged, bridged[..., ::-1]], axis=-1))
        plane[..., good] = fft.irfft(spectrum * np.exp(-2j * np.pi * fft.rfftfreq(2 * count) * delay))[..., good]


def bright_tissue(mean: Volume) -> Array:
    """The largest bright body. It stands in for the brain where no anatomy tells the two apart."""
    return ndimage.binary_fill_holes(largest_piece(mean.data > tissue_threshold(mean.data))[0])


def with_signal(mean: Volume, brain: Array) -> Array:
    """The brain, less where the signal has dropped out."""
    return brain & (mean.data > _DROPOUT * max(float(np.median(mean.data[brain])), 0))


def deep_white_matter(share: Volume, brain: Array) -> Array:
    """Voxels that are white matter throughout, as are their neighbours if that leaves enough."""
    pure = brain & (share.data > 0.9)
    inner = ndimage.binary_erosion(pure, border_value=1)
    return inner if inner.sum() >= FEWEST_WHITE_VOXELS else pure


def smooth_within(signals: Array, mask: Volume, fwhm_mm: float) -> Array:
    """The signals of a mask's voxels, each a Gaussian average over the mask alone."""
    if not fwhm_mm:
        return signals
    mask = mask.crop(bounding_box(mask.data, 1))

    def smoothed(rows: Array) -> Array:
        data = np.zeros((*mask.data.shape, len(rows)), np.float32)
        data[mask.data] = rows.T
        return np.asarray(smooth_img(nib.Nifti1Image(data, mask.affine), fwhm_mm).dataobj)[mask.data].T

    shares = smoothed(np.ones((1, signals.shape[1])))
    return np.concatenate([smoothed(signals[t : t + _BATCH]) / shares for t in range(0, len(signals), _BATCH)])


def percent_change(signals: Array, kept: Array) -> Array:
    return 100 * (signals / signals[kept].mean(axis=0, dtype=float).astype(np.float32) - 1)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Regressors by name. `unused` are the kinds that were asked for, but that the run is too short to afford."""

    columns: dict[str, Array]
    unused: list[str]

    @property
    def matrix(self) -> Array:
        return np.column_stack(list(self.columns.values()))


def nuisance_of(
    confounds: Mapping[str, Array],
    kinds: Sequence[str],
    kept: Array,
    repetition_s: float,
    band_hz: tuple[float, float],
    reserved: int = 0,
) -> Nuisance:
    """One model for drift, left-out volumes, confounds and the frequencies above the band.

    Removed one after the other, each would put back a part of what the others took out. Columns that
    `confounds` lacks are skipped. `reserved` is the number of regressors of interest.
    """
    count, (low, high) = len(kept), band_hz
    times = repetition_s * np.arange(count)
    drift = create_cosine_drift(min(low, 0.25 / repetition_s), times)[:, :-1]
    columns = {"constant": np.ones(count), "trend": np.linspace(-1, 1, count)}
    columns |= {f"cosine{i:02}": column for i, column in enumerate(drift.T)}
    columns |= {f"outlier{t:04}": (np.arange(count) == t).astype(float) for t in np.flatnonzero(~kept)}
    centred = {name: column - column.mean() for name, column in confounds.items()}
    optional = {kind: {name: centred[name] for name in CONFOUNDS[kind] if name in centred} for kind in kinds}
    fast = [k for k in range(count) if 0 < high < k / (2 * count * repetition_s)]
    if fast:
        optional["low_pass_hz"] = {f"fast{k:04}": np.cos(np.pi * k * (np.arange(count) + 0.5) / count) for k in fast}
    unused = []
    for kind, own in optional.items():
        if own and count - reserved - len(columns) - len(own) < FEWEST_FREEDOM:
            unused.append(kind)
        else:
            columns |= {name: column / np.abs(column).max() for name, column in own.items() if column.any()}
    return Nuisance(columns, unused)
