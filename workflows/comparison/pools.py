"""The maximum and the mean of chosen injections: by region, on the flat map and in the template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Injection
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.processed_injections import KIND_NAMES
from bmcr_app.io.images import nifti
from bmcr_app.report.flatmaps import backdrop_of
from bmcr_app.report.group.injections import pool_picture, pools_part
from bmcr_app.spaces.resample import average_for, sample_onto
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.spaces.transforms import Transform, mirroring
from bmcr_app.statistics.matrices import POOLINGS, SIDES, pool
from bmcr_app.statistics.pools import InjectionPool, choose_pool, pooled_matrix
from bmcr_app.statistics.similarity import where_examined
from bmcr_app.workflows.comparison.regions import SpaceMatrices, matrix_path, write_matrix
from bmcr_app.workflows.comparison.stacks import InjectionStacks, MirroredCortex
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter, unlike_intensities
from bmcr_app.workflows.engine import File, Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

_UNLIKE_SCALES = (
    "mixes imported and own cells, whose counts, shares and densities are on different scales. Trust only its FLNe "
    "and supragranular fraction."
)


@dataclass(frozen=True)
class IntensityMap:
    """An anterograde injection's normalised intensity in the template, and what was imaged."""

    injection: Injection
    intensity: Path
    coverage: Path
    normalisation: str
    units: str | None

    def on_the_left(self, template: Template) -> Array:
        """With NaN for what was not examined."""
        maps = [nifti.read_volume(self.intensity), nifti.read_volume(self.coverage)]
        to_own_side = mirroring(template.midline) if self.injection.hemisphere == "R" else Transform()
        if to_own_side.steps or not maps[0].grid.matches(template.grid):  # maps may have a resolution of their own
            maps = sample_onto([average_for(one, template.grid) for one in maps], template.grid, to_own_side)
        return where_examined(maps[0].data, maps[1].data)


def _desc(one: InjectionPool, how: str, side: str = "") -> str:
    return f"{one.name}{one.kind.title()}{how.title()}{side.title()}"


def _write_images(
    writer: GroupWriter,
    images: Mapping[Path, Volume],
    what: str,
    sources: Sequence[Path],
    units: str | None,
    **keys: str,
) -> list[str]:
    """`images` are the `POOLINGS`, and then the count. That tells what none examined, which is 0 in the others."""
    *pooled, count = images
    links = [writer.volume(count, images[count], "How many members examined each voxel.", sources, **keys)]
    keys |= {"Coverage": count.name, **({"Units": units} if units else {})}
    for how, path in zip(POOLINGS, pooled, strict=True):
        links.append(writer.volume(path, images[path], f"The {how} of the members' {what}.", sources, **keys))
    return links


def _pool_tables(writer: GroupWriter, space: str, matrices: SpaceMatrices, pools: Sequence[InjectionPool]) -> list[str]:
    links = []
    for regional in matrices.regional:
        own = [one for one in pools if one.kind == regional.kind]
        members, sources = {one.name: one.ids for one in own}, matrices.sources_of(regional)
        for measure, matrix in regional.matrices.items():
            if pooled := pooled_matrix(matrix, own):
                path = matrix_path(writer, space, regional, measure, "pools.tsv")
                links.append(write_matrix(writer, path, regional, measure, pooled, sources, Members=members))
    return links


def _pool_stacks(
    writer: GroupWriter, space: str, cortex: MirroredCortex, one: InjectionPool, stacks: Sequence[InjectionStacks]
) -> tuple[list[str], dict[str, Array]]:
    """Returns the links, and the mean of each side that any member examined."""
    members = [own for own in stacks if own.injection in one.members]
    sources = [path for member in members for path in member.values.values()]
    units, hemi = next((member.units for member in members if member.values), None), cortex.flatmap.hemi
    reference = writer.workspace.uri(cortex.files[hemi].forward)
    links, means = [], {}
    for side in SIDES:
        pooled = pool(cortex.values(member, side) for member in members)
        if not pooled["count"].any():
            continue
        means[side], images = pooled["mean"], {}
        for how, values in pooled.items():
            path = writer.path("flatmap.nii.gz", hemi=hemi, space=space, desc=_desc(one, how, side))
            images[path] = cortex.flatmap.fill(np.nan_to_num(values))
        what = f"{side}lateral {KIND_NAMES[one.kind].stack} stacks, laid on the flat map of {hemi}"
        links += _write_images(writer, images, what, sources, units, SpatialReference=reference, Side=f"{side}lateral")
    return links, means


def _pool_intensity(
    writer: GroupWriter, template: Template, one: InjectionPool, members: Sequence[IntensityMap]
) -> list[str]:
    """Normalised intensity, as BMCR pools it."""
    images = {}
    for how, values in pool(member.on_the_left(template) for member in members).items():
        path = writer.path("intensity.nii.gz", space=template.name, desc=_desc(one, how))
        images[path] = Volume(np.nan_to_num(values, copy=False), template.grid.affine)
    what, sources = "normalised tracer intensity, with each injection on the left", [m.intensity for m in members]
    keys = {"SpatialReference": writer.workspace.uri(template.reference), "Normalisation": members[0].normalisation}
    return _write_images(writer, images, what, sources, members[0].units, **keys)


def _choose_pools(inputs: Any, template: Template, matrices: SpaceMatrices) -> tuple[list[InjectionPool], list[str]]:
    """And the warnings."""
    name = main_atlas(template)
    main = matrices.of_atlas(name).values()
    atlas = template.atlas(name) if name and main else None
    areas = {injection: area for regional in main for injection, area in regional.areas.items()}
    pools, warnings = [], []
    for pool_name, words in inputs.settings.pools.items():
        own = choose_pool(pool_name, words, inputs.injections, areas, atlas)
        if not own:
            warnings.append(f"The pool {pool_name} has no injection in {template.name}.")
        if any(len({member.imported for member in one.members}) > 1 for one in own):
            warnings.append(f"The pool {pool_name} {_UNLIKE_SCALES}")
        pools += own
    return pools, warnings


class PoolInjections(ResumableInterface):
    """Write each pool's tables and, where the injections have images, its stacks and its intensity."""

    version = 3
    title = "Comparing"

    class input_spec(ComparisonInputs):
        template = Value(TemplateSnapshot)
        injections = Value(list[Injection])
        matrices = File()
        stacks = Value(list[InjectionStacks], desc="of every injection, or none in a space that has tables only")
        intensities = Value(list[IntensityMap])
        normalisation = traits.Str(mandatory=True, desc="of the intensities that are pooled")

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, template = GroupWriter(self.workspace, record, inputs), inputs.template.open()
        matrices = SpaceMatrices.load(inputs.matrices, inputs.injections)
        pools, warnings = _choose_pools(inputs, template, matrices)
        links, pictures = _pool_tables(writer, template.name, matrices, pools), []
        cortex = MirroredCortex.of(template) if inputs.stacks else None
        for one in pools:
            if cortex:
                written, means = _pool_stacks(writer, template.name, cortex, one, inputs.stacks)
                links += written
                if means:
                    backdrop = backdrop_of(template, cortex.flatmap, main_atlas(template))
                    pictures.append(pool_picture(one, means, cortex.flatmap, backdrop))
            maps = [own for own in inputs.intensities if own.injection in one.members]
            if alike := [own for own in maps if own.normalisation == inputs.normalisation]:
                links += _pool_intensity(writer, template, one, alike)
                if any(member.origin for member in one.members):
                    warnings.append(f"Imported maps have no intensity, so that of the pool {one.name} is without them.")
            unlike = [own.injection.id for own in maps if own not in alike]
            warnings += unlike_intensities(unlike, inputs.normalisation)
        parts = [pools_part(template.name, pools, pictures, links)] if pools else []
        return {"reportlet": write_reportlet(record, parts), "warnings": warnings}
