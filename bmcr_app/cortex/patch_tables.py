"""The rows of the table of patches, and of the table of each area's layers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.laminar import half_densities, laminar_index, passing_label
from bmcr_app.cortex.patches import ColumnarPatch, PatchSplit
from bmcr_app.cortex.profiles import area_map, depth_profiles

_TENTHS = np.arange(0.05, 1, 0.1)
_PROFILE_COLUMNS = {
    f"depth_{100 * depth:02.0f}": f"The density that it adds in the tenth around depth {depth:.2f}; the pia is 0."
    for depth in _TENTHS
}
PATCH_COLUMNS = {
    "hemisphere": "L or R.",
    "index": "The id of its area in the atlas that the sidecar names; n/a outside all areas.",
    "area": "The area that holds most of it.",
    **dict.fromkeys("xyz", "Its centre at mid-thickness, in the template's RAS mm."),
    **dict.fromkeys(("flat_x", "flat_y"), "Its centre on the flat map, in mm."),
    "width_mm": "The diameter of a disc as large as its surface.",
    "surface_mm2": "The mid-thickness surface over which it is above half its height, in the folded template.",
    "density": "The tracer density that it adds to the diffuse ground there, as a mean over depth.",
    "diffuse_density": "The tracer density of the ground around it.",
    "tracer_volume_mm3": "Its tracer-positive volume above the ground, flanks included, in the template.",
    "strength": "That volume over the injection's volume in the template; n/a without a site.",
    "laminar_index": "(superficial - deep) / (superficial + deep), of what it adds in each half of the depth.",
    "truncated": "Whether it reaches the edge of the flat map or of what was imaged, so that it may be larger.",
    **_PROFILE_COLUMNS,
}
LAYER_COLUMNS = {
    "index": "The area's id in the atlas.",
    "name": "The area's name.",
    "hemisphere": "L or R.",
    "laminar_index": "(superficial - deep) / (superficial + deep): from -1, all deep, to 1; n/a without label.",
    "superficial_density": "Tracer density in the upper half of the depth, outside the injection site.",
    "deep_density": "The same in the lower half, less the passing label.",
    "target_volume_mm3": "Tracer-positive volume outside the site, less the passing label, in the template.",
    "passing_volume_mm3": "Tracer that rises from the white matter into the deepest layers only.",
    "patch_volume_mm3": "The part of the target volume that is in columnar patches.",
    "diffuse_volume_mm3": "The rest of the target volume.",
    "patches": "The patches that lie mostly in the area.",
    "volume_mm3": "The area's volume in the template, as far as it was imaged and is outside the site.",
    "coverage": "That volume's share of the area.",
}


def main_area(patch: ColumnarPatch, areas: Array) -> int:
    """`areas` are by column."""
    ids, counts = np.unique(areas[patch.core], return_counts=True)
    return int(ids[counts.argmax()])


def _in_tenths(profile: Array, depths: Array) -> list[float]:
    """Each layer counts by its overlap with a tenth."""
    half = 0.5 / len(depths)
    overlap = np.minimum(depths + half, _TENTHS[:, None] + 0.05) - np.maximum(depths - half, _TENTHS[:, None] - 0.05)
    weights = overlap.round(9).clip(0) * np.isfinite(profile)
    return ratio(weights @ np.nan_to_num(profile), weights.sum(axis=1)).tolist()


def patch_rows(
    split: PatchSplit, flatmap: Flatmap, atlas_stack: Volume | None, names: Mapping[int, str], injection_mm3: float
) -> Iterator[dict[str, Any]]:
    """Under `PATCH_COLUMNS`. `injection_mm3` is 0 without a site."""
    areas = area_map(atlas_stack)[flatmap.inside] if atlas_stack else np.zeros(len(flatmap.pixels), int)
    for patch in split.patches:
        area, from_pia = main_area(patch, areas), patch.profile[::-1]
        yield {
            "hemisphere": flatmap.hemi,
            "index": area or None,
            "area": names.get(area, str(area)) if area else None,
            **dict(zip("xyz", flatmap.middles[patch.centre].tolist(), strict=True)),
            **dict(zip(("flat_x", "flat_y"), flatmap.places[patch.centre].tolist(), strict=True)),
            "width_mm": patch.width_mm,
            "surface_mm2": patch.surface_mm2,
            "density": float(np.nanmean(patch.profile)),
            "diffuse_density": float(patch.ground.mean()),
            "tracer_volume_mm3": patch.volume_mm3,
            "strength": float(ratio(patch.volume_mm3, injection_mm3)),
            "laminar_index": float(laminar_index(from_pia, flatmap.depths)),
            "truncated": "yes" if patch.truncated else "no",
            **dict(zip(_PROFILE_COLUMNS, _in_tenths(from_pia, flatmap.depths), strict=True)),
        }


def layer_rows(
    split: PatchSplit,
    flatmap: Flatmap,
    atlas_stack: Volume,
    names: Mapping[int, str],
    examined: Volume,
    passing_depth: float,
) -> Iterator[dict[str, Any]]:
    """Under `LAYER_COLUMNS`. `examined` is the imaged share of each voxel, and 0 in the injection site."""
    found = depth_profiles({"columnar": split.columnar, "diffuse": split.diffuse}, atlas_stack, flatmap, examined)
    depths, columnar, diffuse = found.depth_from_pia, found.means["columnar"], found.means["diffuse"]
    passing = passing_label(diffuse, depths, passing_depth)
    ending, imaged = columnar + diffuse - passing, found.coverage * found.volumes_mm3

    def volume(profiles: Array) -> Array:
        return np.where(imaged.any(axis=1), np.nansum(profiles * imaged, axis=1), np.nan)

    areas = area_map(atlas_stack)[flatmap.inside]
    homes = [main_area(patch, areas) for patch in split.patches]
    superficial, deep = half_densities(ending, depths)
    columns = {
        "laminar_index": laminar_index(ending, depths),
        "superficial_density": superficial,
        "deep_density": deep,
        "target_volume_mm3": volume(ending),
        "passing_volume_mm3": volume(passing),
        "patch_volume_mm3": volume(columnar),
        "diffuse_volume_mm3": volume(diffuse - passing),
        "volume_mm3": imaged.sum(axis=1),
        "coverage": ratio(imaged.sum(axis=1), found.volumes_mm3.sum(axis=1)),
    }
    for row, area in enumerate(found.areas.tolist()):
        named = {"index": area, "name": names.get(area, str(area)), "hemisphere": flatmap.hemi}
        count = homes.count(area) if imaged[row].any() else None
        yield {**named, "patches": count, **{name: float(values[row]) for name, values in columns.items()}}
