"""Whether a config asks for a network or for the classical method."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.nets.settings import too_coarse
from bmcr_app.stpt.classical import RESOLVED_CELLS_MM
from bmcr_app.workflows.config import Config

Task = Literal["tracer", "cells"]
COARSEST_CELLS_MM = 0.025

_CLASSICAL_KEYS = {"tracer": ("low_threshold", "high_threshold"), "cells": ("threshold",)}


def model_for(config: Config, task: Task, pixel_mm: tuple[float, float]) -> Path | None:
    """The network's file, or None where the classical method applies. Setting its thresholds chooses that one."""
    settings = getattr(config, task)
    thresholds = [key for key in _CLASSICAL_KEYS[task] if getattr(settings, key) is not None]
    if settings.model and settings.method == "classical":
        raise UsageError(f'[{task}] names a model, but its method is "classical". Remove one of the two.')
    if thresholds and (settings.model or settings.method == "unet"):
        raise UsageError(
            f"[{task}] sets {thresholds[0]}, which a U-Net does not use. Remove either that threshold, or the model "
            "or method that asks for the U-Net."
        )
    if settings.model or settings.method == "unet":
        return settings.model or shipped_model(task)
    return shipped_model(task) if settings.method == "auto" and not too_coarse(pixel_mm) and not thresholds else None


def whole_brain_model(config: Config, pixel_mm: tuple[float, float]) -> Path | None:
    """For a channel of cells. Where they have no shape, the Hessian filter finds more of them, in far less time."""
    model, settings = model_for(config, "cells", pixel_mm), config.cells
    return None if settings.method == "auto" and not settings.model and max(pixel_mm) > RESOLVED_CELLS_MM else model


def check_detectors(config: Config, roles: tuple[str, ...], pixel_mm: tuple[float, float]) -> list[str]:
    """Open the user's own models before the long work, and say where the pixels are too coarse."""
    notes, size = [], f"Pixels of {max(pixel_mm) * 1000:g} µm are too coarse"
    if "cells" in roles and max(pixel_mm) > COARSEST_CELLS_MM:
        raise DataError(
            f"{size} to show single cells: the limit is {COARSEST_CELLS_MM * 1000:g} µm. Check the pixel size, or "
            "give the channel of cells the role tracer, which measures the labelled fraction of the tissue."
        )
    tasks: tuple[tuple[Task, str], ...] = (
        ("tracer", "tracer"),
        ("cells", "cells" if "cells" in roles else "injection"),
    )
    for task, role in tasks:
        settings, model = getattr(config, task), model_for(config, task, pixel_mm)
        if settings.model and model:
            load_model(model, task)
        if role in roles and task == "cells" and max(pixel_mm) > COARSEST_CELLS_MM:
            notes.append(f"{size} to show single cells, so none are counted.")
        elif role in roles and not model and settings.method == "auto" and too_coarse(pixel_mm):
            notes.append(f"{size} for the U-Net, so the classical method finds the {task}.")
    return notes
