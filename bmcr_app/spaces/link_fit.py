"""How well transforms that were made elsewhere fit two templates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.spaces.outline import brain_outline, thinned
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform, TransformPair

LEAST_DICE = {"cortex": 0.75, "brain": 0.85}
"""A whole brain is so compact that it overlaps well even when it is out of place."""
_CLOSE_DICE = 0.85
"""Of cortex masks. A marmoset's fall below it when they are about half a millimetre out of place."""
_ROUND_TRIP_SHARE = 0.01
"""Of the brain's length."""
_ROUND_TRIP_POINTS = 5000
_MIRRORED = (
    "The transforms SWAP LEFT AND RIGHT. That is wrong unless one template's header has them swapped too: they may be "
    "made for a copy with other axes. `bmcr template link` without --xfm registers the two itself."
)


@dataclass(frozen=True)
class LinkFit:
    """The lower of the two directions' Dice coefficients, and the median inverse consistency error.

    `masks` says what was compared: `cortex` or `brain`. Those of a symmetric brain also fit if the link `mirrors`.
    """

    masks: str
    dice: float
    round_trip_mm: float
    most_round_trip_mm: float
    mirrors: bool

    @property
    def overlaps(self) -> bool:
        return self.dice >= LEAST_DICE[self.masks]

    @property
    def returns(self) -> bool:
        return self.round_trip_mm <= self.most_round_trip_mm

    @property
    def fits(self) -> bool:
        return self.overlaps and self.returns

    @property
    def misfit(self) -> str:
        """Why it does not fit, as a clause."""
        if self.overlaps:
            return f"the two are not inverses: after both, points end {self.round_trip_mm:.2g} mm from their start"
        return f"the {self.masks} masks overlap with a Dice of {self.dice:.2f}, and {LEAST_DICE[self.masks]} is needed"

    @property
    def doubts(self) -> list[str]:
        """About transforms that fit."""
        mirrored = [_MIRRORED] * self.mirrors
        if self.masks != "cortex":
            return [*mirrored, "A template has no cortex mask, so only the outlines of the brains were checked."]
        text = (
            f"The cortex masks overlap with a Dice of only {self.dice:.2f}. They may be drawn differently, or the link "
            "is misplaced by part of the cortical thickness. Without --xfm, `bmcr template link` registers the two."
        )
        return mirrored + [text] * (self.dice < _CLOSE_DICE)

    def to_json(self) -> dict[str, float]:
        return {"CortexDice" if self.masks == "cortex" else "MaskDice": self.dice, "InverseErrorMm": self.round_trip_mm}


def _dice(mask: Volume, target: Volume, transform: Transform) -> float:
    carried = resample_labels(mask, target.grid, transform).data
    return float(2 * np.count_nonzero(carried & target.data) / max(carried.sum() + target.data.sum(), 1))


class LinkJudge:
    """Judges transforms by the templates' cortex masks, or by the outlines of their brains if one has none."""

    def __init__(self, moving: Template, fixed: Template) -> None:
        cortices = [mask for mask in (moving.mask("cortex"), fixed.mask("cortex")) if mask]
        self._kind = "cortex" if len(cortices) == 2 else "brain"
        self._moving, self._fixed = cortices if len(cortices) == 2 else map(brain_outline, (moving, fixed))

    def __call__(self, pair: TransformPair) -> LinkFit:
        moving, fixed = thinned(self._moving), thinned(self._fixed)
        dice = min(_dice(self._moving, fixed, pair.moving_to_fixed), _dice(self._fixed, moving, pair.fixed_to_moving))
        inside = np.argwhere(fixed.data)
        points = fixed.grid.to_world(inside[:: max(1, len(inside) // _ROUND_TRIP_POINTS)])
        carried = pair.moving_to_fixed.map_points(points)
        error = float(np.median(np.linalg.norm(pair.transform_points(carried) - points, axis=1)))
        mirrors = bool(np.linalg.det((points - points.mean(axis=0)).T @ carried) < 0)
        return LinkFit(self._kind, dice, error, _ROUND_TRIP_SHARE * np.ptp(points, axis=0).max(), mirrors)
