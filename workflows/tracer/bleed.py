"""The bleed between a brain's labelled channels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND, INJECTION, TRACER
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.store import Pyramid
from bmcr_app.stpt import injection
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.intensity import saturation_level
from bmcr_app.stpt.levels import Autofluorescence
from bmcr_app.stpt.unmixing import (
    MOST_BLEED,
    BleedEstimate,
    Unmixing,
    bleed_matrix,
    brightest_places,
    estimate_bleed,
    label_pairs,
)
from bmcr_app.workflows.engine import Directory, File, Flow, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.calibration import LevelledChannels
from bmcr_app.workflows.tracer.costs import volume_cost

_COLUMNS = {
    "source": "The channel whose label bleeds.",
    "target": "The channel in which it shows.",
    "bleed": "The source's label in the target, as a share of its brightness in its own channel, less any part "
    "that the background channel shows too. It is n/a where the source has too little label to tell.",
    "removed": "The share that was taken off the target. It is 0 where the pixels do not agree on one.",
    "pixels": "How many of the source's labelled pixels the estimate rests on.",
}
_WINDOWS, _WINDOW_PIXELS = 60, 96
_NOTABLE = 0.05


@dataclass(frozen=True)
class LabelledChannel:
    """A tracer's or a cells channel's calibration. Its `channels.layers` tell its role, and its injection channel's."""

    channels: LevelledChannels
    levels: Mapping[int, SectionLevels]

    @property
    def role(self) -> str:
        return self.channels.layers[TRACER]

    def fits(self, number: int) -> dict[str, Autofluorescence]:
        """By role."""
        levels, layers = self.levels.get(number), self.channels.layers
        own = {TRACER: levels.tracer, INJECTION: levels.injection} if levels else {}
        return {layers[part]: fit for part, fit in own.items() if fit}


@dataclass(frozen=True, eq=False)
class _Window:
    """Each channel's pixels and fit, by role."""

    pixels: Mapping[str, Array]
    fits: Mapping[str, Autofluorescence]

    def label(self, role: str) -> Array:
        return self.fits[role].excess(self.pixels[role], self.pixels.get(BACKGROUND))


def _fits(inputs: Any, number: int) -> dict[str, Autofluorescence]:
    return {role: fit for one in inputs.labelled for role, fit in one.fits(number).items()}


def _windows(inputs: Any, source: LabelledChannel) -> Iterator[_Window]:
    """At full resolution, around places from all over the source's label."""
    counted, (channel, alive) = source.channels.counted, source.channels.read(TRACER)
    label, least = injection.label_of(channel, source.channels.read(BACKGROUND)[0], alive)
    store, numbers = Pyramid(inputs.store, counted.canvas, inputs.roles).array(), list(counted.slots)
    for voxel in brightest_places(label, least / 4, _WINDOWS):
        slot, *middle = counted.canvas.to_index(channel.grid.to_world(voxel))
        number = min(numbers, key=lambda number: abs(counted.slots[number] - slot))
        rows, columns = (
            slice(max(round(at) - _WINDOW_PIXELS // 2, 0), round(at) + _WINDOW_PIXELS // 2) for at in middle
        )
        if source.role in (fits := _fits(inputs, number)):
            pixels = {role: store.read(i, counted.slots[number], rows, columns) for i, role in enumerate(inputs.roles)}
            yield _Window(pixels, fits)


def _estimate(windows: list[_Window], source: str, target: str, ceilings: Mapping[str, float]) -> BleedEstimate:
    shared, pairs = [window for window in windows if target in window.fits], [np.zeros((2, 0))]
    for window in shared:
        clipped = window.pixels[source] >= ceilings[source]
        pairs.append(label_pairs(window.label(source), window.label(target), clipped, window.fits[source]))
    return estimate_bleed(np.hstack(pairs), max((window.fits[target].noise for window in shared), default=0))


def _ceiling(windows: list[_Window], role: str) -> float:
    return saturation_level([window.pixels[role] for window in windows], windows[0].fits[role]) if windows else np.inf


def _warnings(estimates: Mapping[tuple[str, str], BleedEstimate]) -> list[str]:
    return [
        f"The channel {target} shows {one.share:.0%} of the label of {source}, but "
        f"{'too much' if one.share > MOST_BLEED else 'too unevenly'} for bleed-through, so nothing was subtracted. "
        "The same neurons may hold both labels."
        for (source, target), one in estimates.items()
        if one.share > _NOTABLE and not one.removed
    ]


class EstimateBleed(ResumableInterface):
    """Measure how much of each labelled channel shows in the others, and in the other tracers' injection channels."""

    version = 1
    title = "Estimating bleed-through between channels"

    class input_spec(Inputs):
        store = Directory(nohash=True)
        digests = Value(dict[int, str], desc="of each section's pixels in the store")
        roles = Value(tuple[str, ...], desc="of the store's channels")
        labelled = Value(list[LabelledChannel])
        names = Value(Names)

    class output_spec(Results):
        table = File()
        unmixing = Value(dict[int, Unmixing], desc="by section; empty if there is no bleed")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        windows = {one.role: list(_windows(inputs, one)) for one in inputs.labelled}
        ceilings = {role: _ceiling(own, role) for role, own in windows.items()}
        estimates = {
            (source.role, target): _estimate(windows[source.role], source.role, target, ceilings)
            for source in inputs.labelled
            for other in inputs.labelled
            for part, target in other.channels.layers.items()
            if other is not source and part != BACKGROUND
        }
        rows = ((*pair, one.share, one.removed, one.pixels) for pair, one in estimates.items())
        columns: dict[str, Any] = {name: {"Description": text} for name, text in _COLUMNS.items()}
        about = self.about("The bleed between the labelled channels.", [inputs.store], **columns)
        return {
            "table": record.write_table(Output.BLEED.path(inputs.names), list(_COLUMNS), rows, about),
            "unmixing": self._unmixing(inputs, estimates, ceilings),
            "warnings": _warnings(estimates),
        }

    def _unmixing(
        self, inputs: Any, estimates: Mapping[tuple[str, str], BleedEstimate], ceilings: Mapping[str, float]
    ) -> dict[int, Unmixing]:
        place = inputs.roles.index
        matrix = bleed_matrix({(place(source), place(target)): one for (source, target), one in estimates.items()})
        saturating = {place(role): level for role, level in ceilings.items() if np.isfinite(level)}
        return {
            number: Unmixing(matrix, {place(role): fit for role, fit in _fits(inputs, number).items()}, saturating)
            for number in (inputs.digests if matrix else ())
        }


@dataclass(frozen=True)
class Bleed:
    """The outputs of `EstimateBleed`, and the labelled `channels` at 50 µm by their places in the store."""

    table: Any = None
    unmixing: Any = None
    channels: Any = None


def add_bleed(flow: Flow, series: TwoPhotonSeries, stitched: Any, calibrated: Mapping[str, Any]) -> Bleed:
    """Estimate the bleed, if there are several labelled channels. `calibrated` is by their labels."""
    views = [one for one in (*series.tracers, *series.cell_channels) if one.has(TRACER)]
    if len(views) < 2 or not series.run.config.tracer.unmix:
        flow.drop("bleed")
        return Bleed()
    roles, cost = series.stack.roles, volume_cost(series.nominal, 200 * len(views), 4, 0)
    estimated = flow.add(
        EstimateBleed,
        "bleed",
        replace(cost, seconds=cost.seconds + len(views)),
        store=stitched.store,
        digests=stitched.digests,
        roles=roles,
        labelled=[LabelledChannel(calibrated[one.label].channels, calibrated[one.label].levels) for one in views],
        names=series.names,
    )
    channels = {roles.index(one.channels[TRACER]): calibrated[one.label].channels for one in views}
    return Bleed(estimated.table, estimated.unmixing, flow.gather("labelled", channels))
