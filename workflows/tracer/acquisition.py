"""What planning knows of a two-photon series, and of each of its labelled channels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from bmcr_app.core.channels import (
    BACKGROUND,
    CELLS,
    INJECTION,
    TRACER,
    UNUSED,
    anatomy_role,
    injection_role,
    kind_of,
    name_of,
    of_kind,
)
from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.images.nifti import MAX_VOXELS
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.stpt.settings import InjectionSettings
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.anat.acquisition import StructuralMri
from bmcr_app.workflows.engine import Flow, call
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.tracer.raw import StitchingPlan


@dataclass(frozen=True)
class MappedBrain(Acquisition):
    """An acquisition that may have tracer maps. `nominal` is near enough their grid to plan by."""

    nominal: Grid

    def maps_grid(self, space: Space) -> Grid:
        """That of its maps in a space: the template's, or one of the chosen voxel size that covers it."""
        grid, voxel_um = space.template.grid, self.run.config.maps.voxel_um
        if voxel_um is None:
            return grid
        grid = grid.with_spacing(voxel_um / 1000)
        if math.prod(grid.shape) > MAX_VOXELS:
            raise UsageError(
                f"Maps of {voxel_um:g} µm would have {math.prod(grid.shape):,} voxels in {space.name}, past the limit "
                f"of {MAX_VOXELS:,}. Raise voxel_um under [maps]; the stitched sections hold the finer detail."
            )
        return grid

    def maps_route(self, space: Space, route: Any) -> Any:
        """The `route` to a space, which may be a step's output, as it ends on that grid."""
        return route if self.run.config.maps.voxel_um is None else call(Route.onto, route, self.maps_grid(space))

    @property
    def has_tracer(self) -> bool:
        raise NotImplementedError

    @property
    def has_site(self) -> bool:
        """Whether an injection site is sought. None may be found."""
        raise NotImplementedError

    @property
    def tracers(self) -> Sequence[MappedBrain]:
        """Each tracer or injection, as an acquisition of its own."""
        return [self]

    def outputs_in(self, outputs: Any) -> Any:
        """One of the `tracers`' share of the brain's `outputnode`."""
        return outputs


class _ChannelOutputs:
    """The fields of an `outputnode` that end in a channel's name, without it; and those that the channels share."""

    def __init__(self, outputs: Any, name: str) -> None:
        ending, fields = f"_{name}", vars(outputs)
        own = {key.removesuffix(ending): port for key, port in fields.items() if key.endswith(ending)}
        vars(self).update(fields | own)


@dataclass(frozen=True)
class TwoPhotonSeries(MappedBrain):
    """`slots` gives each section's place in the stack, by its number. `nominal` is the canvas as the stage gives it.

    The methods know one background, one tracer and one injection channel. So each further channel is seen through a
    copy of the series, in which `channel` is its role, and which has file names and records of its own. The series
    itself stands for the brain and for its unnamed tracer.
    """

    source: Path
    stack: SectionStack
    slots: Mapping[int, int]
    tiles: int
    mri: StructuralMri | None
    stitching: StitchingPlan
    channel: str | None = None
    channel_annotations: Mapping[str, Annotations] = field(default_factory=dict)
    """By role."""

    own: ClassVar[str] = "2PE"

    @property
    def channels(self) -> dict[str, str]:
        """The roles that serve as `background`, `tracer` and `injection` here. A cells channel serves as `tracer`."""
        roles = self.stack.roles
        labelled = self.channel or (TRACER if TRACER in roles else None)
        injection = injection_role(roles, labelled) if labelled else None
        if INJECTION in roles and not of_kind(roles, TRACER, CELLS):
            injection = INJECTION
        background = BACKGROUND if BACKGROUND in roles else labelled or anatomy_role(roles)
        served = {BACKGROUND: background, TRACER: labelled, INJECTION: injection}
        return {part: role for part, role in served.items() if role}

    @property
    def roles(self) -> tuple[str, ...]:
        """What each of the store's channels serves as. A tracer that is its own background is only `tracer`."""
        parts = {role: part for part, role in self.channels.items()}
        return tuple(parts.get(role, UNUSED) for role in self.stack.roles)

    def has(self, part: str) -> bool:
        return part in self.channels

    @property
    def stain(self) -> str:
        """The name of `channel`, if it has one."""
        return name_of(self.channel or "")

    @property
    def counts_cells(self) -> bool:
        return kind_of(self.channel or "") == CELLS

    @property
    def has_tracer(self) -> bool:
        return self.has(TRACER) and not self.counts_cells

    @property
    def has_drawn_site(self) -> bool:
        return bool(self.annotations.files.keys() & {"injection", "site"})

    @property
    def has_site(self) -> bool:
        return self.has_tracer or self.has(INJECTION) or self.has_drawn_site

    @property
    def may_have_infected_cells(self) -> bool:
        return self.has(INJECTION) or (self.has_site and "cells" in self.annotations.files)

    @property
    def injection_settings(self) -> InjectionSettings:
        return self.run.config.injection.of_tracer(self.stain)

    def _through(self, role: str) -> TwoPhotonSeries:
        annotations = self.channel_annotations.get(role, self.annotations)
        return replace(self, channel=role, names=self.names.of_channel(name_of(role)), annotations=annotations)

    @property
    def named_tracers(self) -> list[TwoPhotonSeries]:
        return [self._through(role) for role in of_kind(self.stack.roles, TRACER) if name_of(role)]

    @property
    def tracers(self) -> list[TwoPhotonSeries]:
        return [self, *self.named_tracers] if self.has_site else self.named_tracers

    @property
    def cell_channels(self) -> list[TwoPhotonSeries]:
        return [self._through(role) for role in of_kind(self.stack.roles, CELLS)]

    @property
    def all_annotations(self) -> list[Annotations]:
        return [self.annotations, *self.channel_annotations.values()]

    @property
    def label(self) -> str:
        return f"{self.names.label}_{CELLS}" if self.counts_cells else super().label

    def flow(self, kind: str) -> Flow:
        return super().flow(f"{CELLS}_{kind}" if self.counts_cells else kind)

    def outputs_in(self, outputs: Any) -> Any:
        return _ChannelOutputs(outputs, self.stain) if self.stain else outputs
