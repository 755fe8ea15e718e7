"""Build the segmenter and the cell detector of a section from its levels."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import load_model
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.classical import DoubleThreshold, HessianDetector
from bmcr_app.stpt.confirmation import ConfirmedCells, ConfirmedTracer
from bmcr_app.stpt.detectors import CellDetector, TracerSegmenter
from bmcr_app.stpt.levels import ChannelLevels, tracer_levels
from bmcr_app.stpt.settings import TracerSettings

if TYPE_CHECKING:
    from bmcr_app.nets.inference import NetSegmenter

_LEAST_BRIGHTNESS_IN_NOISE = 3


def _network_levels(section: SectionLevels) -> Levels:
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
        network.levels = _network_levels(section)
        return ConfirmedTracer(network, thresholds, section)


@dataclass(frozen=True)
class CellMethod:
    """The U-Net in the file `model`, or without one the Hessian filter."""

    scale_um: float
    model: Path | None
    device: str = "cpu"

    @cached_property
    def _network(self) -> CellDetector:
        from bmcr_app.nets.inference import NetDetector

        assert self.model
        return NetDetector(load_model(self.model, "cells"), device=self.device)

    def for_section(self, levels: ChannelLevels, threshold: float) -> CellDetector:
        """A cell must be `threshold` brighter than its surroundings."""
        if self.model is None:
            return HessianDetector(threshold, self.scale_um / 1000)
        return ConfirmedCells(self._network, levels, threshold)
