"""Choose and build the detectors that a config asks for."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bmcr_app.core.errors import UsageError
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.nets.settings import too_coarse
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.classical import DoubleThreshold, HessianDetector
from bmcr_app.stpt.confirmation import ConfirmedCells, ConfirmedTracer
from bmcr_app.stpt.detectors import CellDetector, TracerSegmenter
from bmcr_app.stpt.levels import ChannelLevels, tracer_levels
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.workflows.config import Config

if TYPE_CHECKING:
    from bmcr_app.nets.inference import NetSegmenter

Task = Literal["tracer", "cells"]
COARSEST_CELLS_MM = 0.025

_LEAST_BRIGHTNESS_IN_NOISE = 3
_CLASSICAL_KEYS = {"tracer": ("low_threshold", "high_threshold"), "cells": ("threshold",)}


def model_for(config: Config, task: Task, pixel_mm: tuple[float, float]) -> Path | None:
    """The network's file, or None where the classical method applies. Setting its thresholds chooses that one."""
    settings = getattr(config, task)
    thresholds = [key for key in _CLASSICAL_KEYS[task] if getattr(settings, key) is not None]
    if settings.model and settings.method == "classical":
        raise UsageError(f'[{task}] names a model, but its method is "classical". Remove one of the two.')
    if thresholds and (settings.model or settings.method == "unet"):
        raise UsageError(f"[{task}] sets {thresholds[0]}, which a U-Net does not use. Remove it, or the U-Net.")
    if settings.model or settings.method == "unet":
        return settings.model or shipped_model(task)
    return shipped_model(task) if settings.method == "auto" and not too_coarse(pixel_mm) and not thresholds else None


def check_detectors(config: Config, roles: tuple[str, ...], pixel_mm: tuple[float, float]) -> list[str]:
    """Open the user's own models before the long work, and say where the pixels are too coarse."""
    notes, size = [], f"Pixels of {max(pixel_mm) * 1000:g} µm are too coarse"
    tasks: tuple[tuple[Task, str], ...] = (("tracer", "tracer"), ("cells", "injection"))
    for task, role in tasks:
        settings, model = getattr(config, task), model_for(config, task, pixel_mm)
        if settings.model and model:
            load_model(model, task)
        if role in roles and task == "cells" and max(pixel_mm) > COARSEST_CELLS_MM:
            notes.append(f"{size} to show single cells, so none are counted.")
        elif role in roles and not model and settings.method == "auto" and too_coarse(pixel_mm):
            notes.append(f"{size} for the U-Net, so the classical method finds the {task}.")
    return notes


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
