"""Preprocessing of a BOLD run: motion correction, censoring and slice-timing correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.censoring import count_non_steady_state, volumes_to_keep
from bmcr_app.fmri.motion import always_imaged, realign
from bmcr_app.fmri.slice_timing import correct_slice_timing
from bmcr_app.io.bids.bold import Timing


@dataclass(frozen=True, eq=False)
class PreprocessedRun:
    """`parameters`, `displacement` and `still` are those of `Realigned`.

    `kept` marks the volumes that are analysed, and `mean` is theirs. `imaged` marks the voxels that stayed in view in
    all of them. `unsteady` counts the non-steady-state volumes at the start.
    """

    series: Volume
    mean: Volume
    parameters: Array
    displacement: Array
    kept: Array
    imaged: Array
    unsteady: int
    still: list[str]


def preprocess_run(raw: Volume, timing: Timing, max_displacement_mm: float) -> PreprocessedRun:
    """Correct a run for head motion and slice timing, and choose the volumes to censor.

    Parameters
    ----------
    raw : Volume
        Magnitude images, shape (i, j, k, volumes).
    timing : Timing
        Slices are shifted to the middle of the acquisition if their times are known.
    max_displacement_mm : float
        The framewise displacement above which a volume is censored.

    Returns
    -------
    PreprocessedRun
        On the grid of `raw`. Censored volumes stay in the series.
    """
    brightness = raw.data.mean(axis=(0, 1, 2), dtype=float)
    unsteady = count_non_steady_state(brightness)
    aligned = realign(raw)
    series = aligned.series
    kept = volumes_to_keep(aligned.displacement, unsteady, max_displacement_mm)
    if timing.slices_s:
        delays = (np.array(timing.slices_s) - timing.middle_s) / timing.repetition_s
        correct_slice_timing(series.data, timing.slice_axis, delays, kept)
    return PreprocessedRun(
        series=series,
        mean=series.with_data(series.data.mean(axis=3, where=kept, dtype=float)),
        parameters=aligned.parameters,
        displacement=aligned.displacement,
        kept=kept,
        imaged=always_imaged(series.grid, aligned.motions[kept]),
        unsteady=unsteady,
        still=aligned.still,
    )
