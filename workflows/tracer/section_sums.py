"""Read what stitching and segmenting left for each section, and stack it into native volumes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import BACKGROUND, anatomy_role
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images.store import Pyramid
from bmcr_app.stpt.sums import stack_sections
from bmcr_app.stpt.unmixing import Unmixing
from bmcr_app.stpt.windows import Box, Read

OWN_SPACE = "2PE"


def space_of(native: Path) -> str:
    """The space that a map's name gives."""
    return parse_name(native.name)[0]["space"]


def gap_name(number: int, role: str) -> str:
    """What a channel's dead bins in a section are called in the file of gaps, if it has any."""
    return f"{number}_{role}"


def dead_bins(gaps: Mapping[str, Array], number: int, *roles: str) -> Array | None:
    """Where the background channel or one of these is dead, if anywhere."""
    masks = [gaps[name] for role in (BACKGROUND, *roles) if (name := gap_name(number, role)) in gaps]
    return np.logical_or.reduce(masks) if masks else None


def section_reader(
    store: Path, canvas: Grid, roles: Sequence[str], slot: int, unmixing: Unmixing | None = None
) -> Read:
    """Channels come without their bleed. Without a background channel, the tracer channel is read in its place."""
    pixels = Pyramid(store, canvas, roles).array()
    channels = {role: index for index, role in enumerate(roles)}
    channels[BACKGROUND] = channels[anatomy_role(roles)]

    def read(role: str, box: Box) -> Array:
        target = channels[role]
        if not (unmixing and (sources := unmixing.sources(target))):
            return pixels.read(target, slot, *box)
        background = pixels.read(channels[BACKGROUND], slot, *box) if BACKGROUND in roles else None
        return unmixing(target, {one: pixels.read(one, slot, *box) for one in (target, *sources)}, background)

    return read


@dataclass(frozen=True)
class CountedSections:
    """The sections that count in the maps, with their slots on the canvas, and the file of their dead bins."""

    canvas: Grid
    slots: Mapping[int, int]
    gaps: Path
    darks: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    gains: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    def stack(self, layers: Iterable[tuple[int, Array]], *roles: str) -> Volume:
        """A volume from sums by section number, without the bins in which one of these channels is dead."""
        with np.load(self.gaps) as gaps:
            masked = (
                (self.slots[number], sums if (dead := dead_bins(gaps, number, *roles)) is None else sums * ~dead)
                for number, sums in layers
            )
            return stack_sections(self.canvas, masked)

    def stack_layer(self, files: Mapping[int, Path], layer: str, *roles: str) -> Volume:
        return self.stack(((n, read_layers(files[n], layer)[0]) for n in self.among(files)), *roles)

    def among(self, numbers: Collection[int]) -> list[int]:
        return [number for number in self.slots if number in numbers]
