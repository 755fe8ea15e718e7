"""Build the segmenter and the cell detector of a section from its levels."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.core.geometry import Array
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import load_model
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.cell_profiles import LEAST_CONTRAST, LabelledProfiles, MeasuredProfiles, WithBrightSpots
from bmcr_app.stpt.classical import DoubleThreshold, HessianDetector
from bmcr_app.stpt.confirmation import ConfirmedCells, ConfirmedTracer
from bmcr_app.stpt.detectors import CellDetector, TracerSegmenter
from bmcr_app.stpt.levels import Autofluorescence, ChannelLevels, tracer_levels
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.stpt.windows import Box

if TYPE_CHECKING:
    from bmcr_app.nets.inference import NetDetector, NetSegmenter

_LEAST_BRIGHTNESS_IN_NOISE = 3


def network_levels(section: SectionLevels) -> Levels:
    """A channel without autofluorescence counts as a little brighter than its noise, and than one count."""
    assert section.tracer
    tracer, background = (
        one.dark + max(one.brightness, _LEAST_BRIGHTNESS_IN_NOISE * one.noise, 1.0)
        for one in (section.tracer, section.background)
    )
    return Levels(tracer, background, section.tracer.dark, section.background.dark)


@dataclass(frozen=True)
class TracerMethod:
    """The U-Net in the file `model`, or without one the double threshold."""

    settings: TracerSettings
    model: Path | None
    device: str = "cpu"

    @cached_property
    def _network(self) -> NetSegmenter:
        from bmcr_app.nets.inference import NetSegmenter

        assert self.model
        return NetSegmenter(load_model(self.model, "tracer"), device=self.device)

    def for_section(self, section: SectionLevels) -> TracerSegmenter:
        """The segmenter of a section's pixels as they are stored. Its tracer channel must be alive."""
        assert section.tracer
        thresholds = tracer_levels(section.tracer, self.settings)
        if self.model is None:
            return DoubleThreshold(thresholds, section, self.settings.closing_um / 1000)
        network = copy.copy(self._network)
        network.levels = network_levels(section)
        return ConfirmedTracer(network, thresholds, section)


@dataclass(frozen=True)
class CellMethod:
    """The U-Net in the file `model`, or without one the Hessian filter. `adds_spots` joins both."""

    scale_um: float
    model: Path | None
    device: str = "cpu"
    integers: bool = False
    adds_spots: bool = False

    @cached_property
    def _network(self) -> NetDetector:
        from bmcr_app.nets.inference import NetDetector

        assert self.model
        return NetDetector(load_model(self.model, "cells"), device=self.device, integers=self.integers)

    def for_section(self, levels: ChannelLevels, threshold: float) -> CellDetector:
        """Near an injection site, where a cell must be `threshold` brighter than its surroundings."""
        if self.model is None:
            return MeasuredProfiles(HessianDetector(threshold, self.scale_um / 1000), levels.dark)
        return MeasuredProfiles(ConfirmedCells(self._network, levels, threshold), levels.dark)

    def for_whole_section(
        self, fit: Autofluorescence, threshold: float, background: Callable[[Box], Array] | None
    ) -> CellDetector:
        """For a `cells` channel, in which most tissue has no label. The `threshold` is the Hessian filter's."""
        if self.model is None:
            return LabelledProfiles(HessianDetector(threshold, self.scale_um / 1000), fit, background)
        network = copy.copy(self._network)
        network.faintest = LEAST_CONTRAST * fit.brightness
        spots = HessianDetector(max(threshold, fit.brightness), self.scale_um / 1000)
        return LabelledProfiles(WithBrightSpots(network, spots) if self.adds_spots else network, fit, background)
