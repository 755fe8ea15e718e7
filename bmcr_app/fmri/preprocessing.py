"""Preprocessing of a BOLD run: motion correction, censoring and slice-timing correction."""

from __future__ import annotations

from dataclasses import dataclass

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.censoring import count_non_steady_state, volumes_to_keep
from bmcr_app.fmri.motion import always_imaged, realign
from bmcr_app.fmri.slice_timing import correct_slice_timing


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


def preprocess_run(
    raw: Volume, max_displacement_mm: float, slice_delays: Array | None = None, slice_axis: int = 2
) -> PreprocessedRun:
    """Correct a run for head motion and slice timing, and choose the volumes to censor.

    Parameters
    ----------
    raw : Volume
        Magnitude images, shape (i, j, k, volumes).
    max_displacement_mm : float
        The framewise displacement above which a volume is censored.
    slice_delays : ndarray, shape (slices,), optional
        How long after the middle of the acquisition each slice was taken, in repetitions.
    slice_axis : int
        The axis across the slices.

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
    if slice_delays is not None:
        correct_slice_timing(series.data, slice_axis, slice_delays, kept)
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
