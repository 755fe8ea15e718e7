"""Two-photon series that differ only in their `stain` entity. With one channel each, they are one brain."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import CELLS, KINDS, TRACER, role_of
from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.names import file_name
from bmcr_app.io.tiles.roles import parse_roles, spelt
from bmcr_app.io.tiles.series import Section, Series, number_ranges
from bmcr_app.io.tiles.stack import common_header

_HEADERS_CHECKED = 5
_SAME_PLACE_MM = 1e-6


@dataclass(frozen=True)
class StainedSeries:
    """A series whose ChannelRoles, from the sidecar `where`, are not checked yet: they may be one of several."""

    series: Series
    roles: object
    where: Path

    @property
    def stain(self) -> str:
        return self.series.entities.get("stain", "")

    @property
    def listed_roles(self) -> list[str]:
        return [spelt(role) for role in self.roles] if isinstance(self.roles, list) else []

    def alone(self) -> Series:
        roles = None if self.roles is None else parse_roles(self.roles, self.where)
        return replace(self.series, acquisition=replace(self.series.acquisition, roles=roles))

    def has_one_channel(self) -> bool:
        files = [section.files[0][0] for section in self.series.sections[:_HEADERS_CHECKED]]
        if not any(Path(file).exists() for file in files):  # archived
            return len(self.listed_roles) == 1
        header = common_header(files, self.series.source)
        return header.shape[1] == 1 or (header.rgb and len(self.listed_roles) == 1)


def _named_if_repeated(roles: Sequence[str], stains: Sequence[StainedSeries]) -> list[str]:
    """Several tracers, or several channels of cells, that have no names take those of their stains."""
    return [
        role_of(role, one.stain) if role in (TRACER, CELLS) and roles.count(role) > 1 else role
        for role, one in zip(roles, stains, strict=True)
    ]


def _roles_of(stains: Sequence[StainedSeries], notes: list[str]) -> tuple[str, ...]:
    first = stains[0]
    if len(first.listed_roles) == len(stains) and all(one.roles == first.roles for one in stains):
        pairs = ", ".join(f"stain-{one.stain} as {role}" for one, role in zip(stains, first.listed_roles, strict=True))
        notes.append(f"ChannelRoles is matched to the stains in alphabetical order, which takes {pairs}.")
        return parse_roles(_named_if_repeated(first.listed_roles, stains), first.where)
    roles = [one.listed_roles or [role for role in KINDS if role == one.stain.lower()] for one in stains]
    if any(len(own) != 1 for own in roles):
        names = " and ".join(file_name(one.series.entities, "2PE.json") for one in stains)
        raise DataError(
            f"{first.where.parent}: the stains {', '.join(one.stain for one in stains)} are the channels of one "
            f'sample, but their roles are not stated. Give each its own ChannelRoles, such as ["background"] or '
            f'["tracer"], in {names}.'
        )
    stated = _named_if_repeated([own[0] for own in roles], stains)
    return parse_roles(stated, f"{first.where} and the sidecars of the other stains")


def _joined_section(own: Sequence[Section]) -> Section:
    first = own[0]
    for other in own[1:]:
        alike = len(other.names) == len(first.names)
        if not alike or not np.allclose(other.positions_mm, first.positions_mm, rtol=0, atol=_SAME_PLACE_MM):
            raise DataError(
                f"The chunks of {other.names[0]} do not lie where those of {first.names[0]} do. The stains of one "
                "sample need the same chunks in the same places."
            )
    files = [[file for tile in tiles for file in tile] for tiles in zip(*(one.files for one in own), strict=True)]
    parts = [part for one in own for part in one.sources] if any(one.parts for one in own) else ()
    return replace(first, files=files, parts=parts)


def _joined(stains: Sequence[StainedSeries]) -> Series:
    first = stains[0].series
    notes = list(dict.fromkeys(note for one in stains for note in one.series.notes))
    for other in stains[1:]:
        for key, field in (("PixelSize", "pixel_mm"), ("PixelSize", "spacing_mm"), ("the orientation", "orientation")):
            if getattr(other.series.acquisition, field) != getattr(first.acquisition, field):
                raise DataError(f"{stains[0].where} and {other.where.name} differ in {key}. Their stains must agree.")
    turned = next(filter(None, (one.series.acquisition.turned_stacks for one in stains)), None)
    acquisition = replace(first.acquisition, roles=_roles_of(stains, notes), turned_stacks=turned)
    by_depth = defaultdict(list)
    for one in stains:
        for section in one.series.sections:
            by_depth[round(section.z_mm / _SAME_PLACE_MM)].append(section)
    sections = [_joined_section(own) for _, own in sorted(by_depth.items()) if len(own) == len(stains)]
    if not sections:
        raise DataError(f"The stains in {first.source} share no section. Number and place their chunks alike.")
    if lacking := sorted({own[0].number for own in by_depth.values() if len(own) < len(stains)}):
        notes.append(f"Section {number_ranges(lacking)} is left out, since not every stain has it.")
    entities = {key: value for key, value in first.entities.items() if key != "stain"}
    return Series(entities, first.source, acquisition, sections, notes)


def _are_channels(stains: Sequence[StainedSeries]) -> bool:
    """Stains that each have a background of their own are brains of their own."""
    if len({one.stain for one in stains}) < max(2, len(stains)):
        return False
    if all(one.listed_roles == ["background"] for one in stains):
        return False
    return all(one.has_one_channel() for one in stains)


def join_stains(found: Sequence[StainedSeries]) -> list[Series]:
    """The series of one folder, with the single-channel stains of each sample as one."""
    samples = defaultdict(list)
    for one in found:
        others = tuple(item for item in one.series.entities.items() if item[0] != "stain")
        samples[bool(one.stain), others].append(one)
    series = []
    for stains in samples.values():
        if _are_channels(stains):
            series.append(_joined(sorted(stains, key=lambda one: one.stain.casefold())))
        else:
            series.extend(one.alone() for one in stains)
    return series
