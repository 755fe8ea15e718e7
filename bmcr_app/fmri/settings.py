"""Parameters of the fMRI analyses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bmcr_app.core.limits import check_ranges

Confound = Literal["motion", "motion_derivatives", "white_matter", "global_signal"]


@dataclass(frozen=True)
class FmriSettings:
    to_anatomy: Literal["rigid", "affine", "deformable"] = "rigid"
    """How a run is registered to the subject's structural MRI. The last two can correct some distortion."""
    max_displacement_mm: float = 0.2
    """The framewise displacement above which a volume is censored."""
    smoothing_mm: float = 1.0
    """Full width at half maximum of the smoothing. Regions' signals are not smoothed."""
    high_pass_hz: float = 0.01
    """Slower changes are removed as drift. 0 removes only a straight line."""
    low_pass_hz: float = 0.1
    """Faster changes are removed from resting runs. 0 keeps them."""
    rest_confounds: tuple[Confound, ...] = ("motion", "white_matter")
    """Regressed out of resting runs: motion, motion_derivatives, white_matter, global_signal."""
    task_confounds: tuple[Confound, ...] = ("motion",)
    """The confounds of task runs, from the same list."""
    seeds: tuple[str, ...] = ()
    """Regions for seed maps, as "V1", "V1:L" or "Paxinos:V1:L". By default PGMa, PGM or else the largest region."""
    seed_points: tuple[tuple[float, float, float], ...] = ()
    """Centres of spherical seeds, in mm of the first output space, or of the run's own if there is none."""
    seed_radius_mm: float = 1.0
    """Radius of those seeds."""
    response_peak_s: float = 3.1
    """The time to peak of the haemodynamic response. It is about 5 s in humans."""
    undershoot_peak_s: float = 10.0
    """The time to the trough of its undershoot. It is about 15 s in humans."""
    undershoot_ratio: float = 0.167
    """Area of the undershoot over that of the peak."""
    baseline: tuple[str, ...] = ("rest", "baseline")
    """Trial types that are the baseline, and get no regressor."""
    contrasts: tuple[str, ...] = ()
    """Comparisons such as "faces + bodies - objects". Every trial type is also compared with the baseline."""
    correction: Literal["fdr", "bonferroni", "none"] = "fdr"
    """The correction of a map's threshold for multiple comparisons."""
    alpha: float = 0.05
    """The two-sided error rate of that threshold."""
    min_cluster_mm3: float = 1.0
    """Smaller clusters are not listed."""

    def __post_init__(self) -> None:
        check_ranges(
            self,
            max_displacement_mm=(0.001, 100),
            smoothing_mm=(0, 20),
            high_pass_hz=(0, 0.1),
            low_pass_hz=(0, 10),
            seed_radius_mm=(0.05, 20),
            response_peak_s=(0.5, 15),
            undershoot_peak_s=(self.response_peak_s + 1, 40),
            undershoot_ratio=(0, 0.8),
            alpha=(1e-12, 0.5),
            min_cluster_mm3=(0, 100_000),
        )
        if 0 < self.low_pass_hz <= self.high_pass_hz:
            raise ValueError(f"low_pass_hz is {self.low_pass_hz!r}, but must be above high_pass_hz, or 0")
