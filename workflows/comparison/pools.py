"""The maximum and the mean of chosen injections: by region, on the flat map and in the template."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.areas import find_area
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import sample_onto
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.statistics.matrices import POOLINGS, SIDES, Matrix, pool
from bmcr_app.workflows.comparison.inventory import ANTEROGRADE, KINDS, RETROGRADE, Injection, Kind
from bmcr_app.workflows.comparison.outputs import Outputs
from bmcr_app.workflows.comparison.patterns import MirroredCortex, where_examined
from bmcr_app.workflows.comparison.plan import Scene, is_named
from bmcr_app.workflows.comparison.regional import Regional, write_matrix


@dataclass(frozen=True)
class Pool:
    """The members of one kind. `stacks` has their mean for each side, with NaN for what none examined."""

    name: str
    kind: Kind
    members: Sequence[Injection]
    stacks: dict[str, Array] = field(default_factory=dict)

    def desc(self, how: str, what: str = "") -> str:
        return f"{self.name}{self.kind.name.title()}{how.title()}{what.title()}"


def find_pools(outputs: Outputs, scene: Scene, main: Sequence[Regional]) -> list[Pool]:
    """An area stands for the injections into it, by the main atlas."""
    pools, settings = [], outputs.plan.settings
    atlas = scene.template.atlas(main[0].atlas) if main and settings.pools else None
    injected = {name: area for regional in main for name, area in regional.areas.items()}
    for name, words in settings.pools.items():
        areas = {find_area(atlas, word) for word in words if atlas} - {None}
        others = [word for word in words if not (atlas and find_area(atlas, word))]
        members = [i for i in scene.injections if injected.get(i.id) in areas or any(is_named(i, w) for w in others)]
        if not members:
            outputs.notes.append(f"The pool {name} has no injection in {scene.template.name}.")
        pools += [Pool(name, kind, own) for kind in KINDS if (own := [one for one in members if one.kind is kind])]
        if len({one.imported for one in members if one.kind is RETROGRADE}) > 1:
            outputs.notes.append(
                f"The pool {name} mixes imported and own cells, whose counts, shares and densities are on different "
                "scales. Trust only its FLNe and supragranular fraction."
            )
    return pools


def pool_matrices(outputs: Outputs, regional: Regional, pools: Sequence[Pool]) -> Iterator[str]:
    members = {one.name: [member.id for member in one.members] for one in pools if one.kind is regional.kind}
    for measure, matrix in regional.matrices.items():
        rows = {
            f"{name}_{how}": values
            for name, ids in members.items()
            if (own := np.isin(matrix.rows, ids)).any()
            for how, values in pool(matrix.values[own]).items()
            if how in POOLINGS
        }
        if rows:
            pooled = Matrix(list(rows), matrix.columns, np.array(list(rows.values())))
            yield write_matrix(outputs, regional, measure, pooled, "pools.tsv", Members=members)


def _write_images(
    outputs: Outputs,
    images: Mapping[str, Volume],
    path: Callable[[str], Path],
    what: str,
    sources: Sequence[Path],
    reference: Path,
    **more: str,
) -> Iterator[str]:
    """The count tells what none examined, which is 0 in the other two."""
    keys = {"SpatialReference": outputs.plan.run.uri(reference), **more}
    yield outputs.volume(path("count"), images["count"], "How many members examined each voxel.", sources, **keys)
    keys["Coverage"] = path("count").name
    if (sidecar := sidecar_of(sources[0])).is_file() and (units := read_json(sidecar).get("Units")):
        keys["Units"] = units
    for how in POOLINGS:
        yield outputs.volume(path(how), images[how], f"The {how} of the members' {what}.", sources, **keys)


def _pool_stacks(outputs: Outputs, cortex: MirroredCortex, one: Pool, side: str) -> Iterator[str]:
    space, hemi = cortex.template.name, cortex.flatmap.hemi
    if not (pooled := pool(cortex.values(member, side) for member in one.members))["count"].any():
        return
    one.stacks[side] = pooled["mean"]
    yield from _write_images(
        outputs,
        {how: cortex.flatmap.fill(np.nan_to_num(values)) for how, values in pooled.items()},
        lambda how: outputs.path("flatmap.nii.gz", hemi=hemi, space=space, desc=one.desc(how, side)),
        f"{side}lateral {one.kind.stack} stacks, laid on the flat map of {hemi}",
        [path for member in one.members for own in "LR" if (path := member.stack(space, own)).is_file()],
        cortex.files[hemi].forward,
        Side=f"{side}lateral",
    )


def _left_intensity(injection: Injection, template: Template) -> Array:
    paths = (("intensity.nii.gz", "tracer"), ("probseg.nii.gz", "coverage"))
    maps = [nifti.read_volume(injection.image(*path, template.name)) for path in paths]
    if injection.hemisphere == "R":
        mirror = np.diag([-1.0, 1, 1, 1])
        mirror[0, 3] = 2 * template.midline
        maps = sample_onto(maps, template.grid, Transform((Linear(mirror),)))
    return where_examined(maps[0].data, maps[1].data)


def _pool_volumes(outputs: Outputs, template: Template, one: Pool) -> Iterator[str]:
    """Normalised intensity, as BMCR pools it."""
    pooled = pool(_left_intensity(member, template) for member in one.members)
    yield from _write_images(
        outputs,
        {how: Volume(np.nan_to_num(values, copy=False), template.grid.affine) for how, values in pooled.items()},
        lambda how: outputs.path("intensity.nii.gz", space=template.name, desc=one.desc(how)),
        "normalised tracer intensity, with each injection on the left",
        [member.image("intensity.nii.gz", "tracer", template.name) for member in one.members],
        template.reference,
    )


def pool_images(outputs: Outputs, template: Template, cortex: MirroredCortex | None, one: Pool) -> Iterator[str]:
    for side in SIDES:
        yield from _pool_stacks(outputs, cortex, one, side) if cortex else ()
    if one.kind is ANTEROGRADE:
        yield from _pool_volumes(outputs, template, one)
