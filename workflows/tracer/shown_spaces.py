"""What a subject's page shows of a tracer in the output spaces."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bmcr_app.report import injection, tracer
from bmcr_app.report.page import Part
from bmcr_app.report.patches import patches_methods, patches_part
from bmcr_app.report.tracer_flatmaps import flatmap_part
from bmcr_app.spaces.templates import Template, main_atlas


@dataclass(frozen=True)
class ShownSpace:
    """One output space. Tables are by atlas, and `stacks` by hemisphere and `desc`."""

    name: str
    site: Path | None
    tables: Mapping[str, Path]
    stacks: Mapping[str, Mapping[str, Path]]
    profiles: Mapping[str, Path]
    patches: Path | None
    layers: Mapping[str, Path]
    flatmap_files: Sequence[Path]
    template: Template = field(compare=False)

    @property
    def atlas(self) -> str:
        return main_atlas(self.template) or ""


def site_places(spaces: Sequence[ShownSpace]) -> dict[str, str]:
    """Facts for the summary: where the injection lies in each space."""
    facts: dict[str, str] = {}
    for space in spaces:
        if space.site:
            facts |= injection.place_facts(space.name, space.site, space.tables.get(space.atlas))
    return facts


def space_methods(spaces: Sequence[ShownSpace]) -> str:
    """Empty without patches."""
    return next((patches_methods(space.patches) for space in spaces if space.patches), "")


def space_parts(spaces: Sequence[ShownSpace]) -> Iterator[Part | None]:
    """The top targets, the flatmaps, and the patches and layers of each space."""
    for space in spaces:
        if table := space.tables.get(space.atlas):
            yield tracer.targets_part(space.name, space.atlas, table, space.layers.get(space.atlas))
        if any("tracerDensity" in stacks for stacks in space.stacks.values()):
            yield flatmap_part(space.template, space.stacks, space.patches)
        if space.patches:
            layers, profiles = space.layers.get(space.atlas), space.profiles.get(space.atlas)
            yield patches_part(space.name, space.atlas, space.patches, layers, profiles)
