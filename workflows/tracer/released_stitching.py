"""What the stitching steps of bmcr-app 0.1.0 gave as their inputs. This is frozen, like `engine/released.py`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bmcr_app.io.tiles.pixel_scale import UNSCALED
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.stpt.shading import Shading
from bmcr_app.workflows.engine import ReleasedRecord, released

_STACK = "pixel_mm spacing_mm first_z_mm slots orientation roles channels tile_shape tiled stage_known"


def _stack(stack: SectionStack) -> dict[str, Any] | None:
    """That release scaled no pixels."""
    return {name: getattr(stack, name) for name in _STACK.split()} if stack.scale == UNSCALED else None


def surveyed(old: ReleasedRecord, inputs: Any) -> bool:
    sample = inputs.images
    patches = [{"section": one.section, "tiles": one.tiles, "positions_mm": one.positions_mm} for one in sample.patches]
    shading, stitching = released.settings(inputs.shading), released.settings(replace(inputs.stitching, crop_um=0))
    written_out = shading | {"mean_range": [float(limit) for limit in shading["mean_range"]]}  # as a config gave it
    layout = _stack(sample.layout)
    return any(old.made_from(sample.files, patches, layout, own, stitching) for own in (shading, written_out))


def aligned(old: ReleasedRecord, inputs: Any, stage: Any, reach: Any) -> bool:
    return old.made_from(inputs.images.files, stage, reach, _stack(inputs.images.layout))


def laid_out(old: ReleasedRecord, stack: SectionStack, positions: Any, names: Sequence[Sequence[str]]) -> bool:
    return old.made_from(_stack(stack), list(positions.items()), [released.fingerprint(own) for own in names])


def stitched(old: ReleasedRecord, inputs: Any, shading: Sequence[Shading | None]) -> bool:
    raw, fields = inputs.images, [one and {"field": one.field, "dark": one.dark, "stray": one.stray} for one in shading]
    shared = released.fingerprint(_stack(raw.layout), inputs.shape, inputs.crop_um, fields)
    return old.made_from(shared, [raw.files, raw.plane, inputs.slot, inputs.places])
