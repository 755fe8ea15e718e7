"""Make a template's depth and flatmaps, and store them in its folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError, OutputError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex import validation
from bmcr_app.cortex.borders import SIDES, find_borders
from bmcr_app.cortex.depth import DepthMaps, join_hemispheres, measure_depth
from bmcr_app.cortex.files import fields, published, store
from bmcr_app.cortex.files.surfaces import write_flat_surface
from bmcr_app.cortex.flatmap import Flatmap, Raster, make_flatmap
from bmcr_app.cortex.flatten import flatten
from bmcr_app.cortex.inverse import inverse_field
from bmcr_app.cortex.masks import Tissues, prepare_tissues
from bmcr_app.cortex.mesh import FlatSurface
from bmcr_app.cortex.midsurface import mid_surface
from bmcr_app.cortex.paths import LaplaceField, solve_flow
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.cortex.surface_fit import share_in_cortex
from bmcr_app.io.files import remove, sidecar_of, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Template

_SYMMETRIC = 0.95
"""The share of the cortex that must mirror onto cortex, for one flattening to serve both hemispheres."""
_UNITS = {
    "depth": "share of the path's length: 0 at the white matter, 1 at the pia",
    "equivolume": "share of the column's volume: 0 at the white matter, 1 at the pia",
    "thickness": "mm",
}


@dataclass(frozen=True, eq=False)
class PublishedFlatmap:
    """Someone else's flat map, by hemisphere, already in the template's space. `shift` is what the user added."""

    surfaces: Mapping[str, FlatSurface]
    source: str
    shift: Array = field(default_factory=lambda: np.zeros(3))
    mirror: bool = True


@dataclass(frozen=True)
class FlatmapSummary:
    """Figures of quality for each hemisphere that was stored, and warnings."""

    quality: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _read_tissues(template: Template, settings: FlatmapSettings) -> Tissues:
    cortex, white = template.mask("cortex"), template.mask("WM")
    if cortex is None or white is None:
        raise MissingInputError(store.missing_masks(template))
    try:
        return prepare_tissues(cortex, white, settings.spacing_mm)
    except DataError as error:
        raise DataError(f"{template.mask_path('cortex')} and {template.mask_path('WM')}: {error}") from None


def with_best_shift(given: PublishedFlatmap, template: Template, settings: FlatmapSettings) -> PublishedFlatmap:
    """The surface of one hemisphere, moved to where it lies farthest inside that hemisphere's cortex."""
    ((hemi, surface),) = given.surfaces.items()
    vertices = surface.mesh.vertices
    shift = published.best_shift(vertices, _read_tissues(template, settings), template.midline, hemi, given.source)
    return replace(given, surfaces={hemi: surface.moved(vertices + shift)}, shift=shift)


def _symmetry(tissues: Tissues, midline: float) -> tuple[list[str], float]:
    """The hemispheres that have cortex, and the share of it whose mirror image is cortex."""
    points = tissues.grid.to_world(np.argwhere(tissues.cortex))
    present = [hemi for hemi, sign in SIDES.items() if (sign * (points[:, 0] - midline) > 0).mean() > 0.1]
    points[:, 0] = 2 * midline - points[:, 0]
    return present, float(sample_nearest(Volume(tissues.cortex, tissues.grid.affine), points).mean())


def _checked(given: PublishedFlatmap, tissues: Tissues, midline: float, notes: list[str]) -> dict[str, FlatSurface]:
    surfaces = dict(given.surfaces)
    for hemi, surface in given.surfaces.items():
        notes += published.check_surface(surface.mesh.vertices, tissues, midline, hemi, given.source, given.shift)
        other = "R" if hemi == "L" else "L"
        mirrored = surface.mirrored(midline)
        if given.mirror and other not in surfaces:
            if (share := share_in_cortex(mirrored.mesh.vertices, tissues, midline, other)) >= published.LEAST_FIT:
                surfaces[other] = mirrored
            else:
                notes.append(
                    f"The template is not symmetric about x = {midline:g}: only {share:.0%} of the mirrored surface "
                    f"lies in the cortex. For hemisphere {other}, give its own surface with --hemi {other} --no-mirror."
                )
    return surfaces


def _own_surface(flow: LaplaceField, maps: DepthMaps, midline: float, max_cuts: int, notes: list[str]) -> FlatSurface:
    mesh, holes = mid_surface(flow, maps)
    if len(holes):
        x, y, z = holes[0]
        notes.append(
            f"Holes closed in the mid-thickness surface: {len(holes)}, the largest at ({x:.1f}, {y:.1f}, {z:.1f})"
        )
    return flatten(mesh, midline, max_cuts=max_cuts)


def _quality(flatmap: Flatmap, raster: Raster, surface: FlatSurface, flow: LaplaceField) -> dict[str, Any]:
    cortex_mm3 = np.count_nonzero(flow.borders.cortex) * flow.borders.grid.voxel_volume
    roundness = [validation.isotropy(flatmap, depth) for depth in validation.ISOTROPY_DEPTHS]
    return {
        "FlippedTriangles": surface.flipped,
        "ArealDistortion": surface.mean_distortion,
        "OverlappingShare": float(raster.overlapped[flatmap.inside].mean()),
        "FoldedVoxelShare": float((flatmap.voxel_volumes < 0).mean()),
        "CortexShare": float(flatmap.voxel_volumes.sum() / cortex_mm3),
        "MedianIsotropy": [float(np.median(ratios)) if len(ratios) else None for ratios in roundness],
    }


def _write_pictures(files: store.FlatmapFiles, flatmap: Flatmap, raster: Raster, surface: FlatSurface) -> None:
    """The stack's mask, which is also the reference image for ANTs, and the map of areal distortion."""
    nifti.write_volume(files.path("flatmap.nii.gz", desc="mask"), flatmap.mask)
    one_layer = flatmap.grid.affine.copy()
    one_layer[2, 2:] = 1, 0.5
    path = files.path("flatmap.nii.gz", desc="distortion")
    nifti.write_volume(path, Volume((surface.distortion[raster.triangle] * flatmap.inside)[:, :, None], one_layer))
    write_sidecar(path, {"Units": "log2 of flat over mid-thickness area, each as a share of its total"})


def _store_hemisphere(
    files: store.FlatmapFiles,
    flow: LaplaceField,
    surface: FlatSurface,
    cortex: Volume,
    settings: FlatmapSettings,
    source: str,
) -> dict[str, Any]:
    template = files.template
    flatmap, raster = make_flatmap(flow, surface, files.hemi, template.midline, settings)
    if not flatmap.inside.any():
        raise DataError(
            f"In hemisphere {files.hemi}, no cortical column joins the white matter to the pia. "
            f"Check the masks in {template.folder}."
        )
    remove(sidecar_of(files.forward))
    fields.write_forward(files.forward, flatmap)
    fields.write_inverse(files.inverse, inverse_field(flatmap, flow.borders))
    write_flat_surface(*files.surfaces, surface, files.hemi)
    _write_pictures(files, flatmap, raster, surface)
    for atlas in template.atlases:
        nifti.write_volume(files.atlas(atlas), store.stack_atlas(template, atlas, cortex, flatmap))
    quality = _quality(flatmap, raster, surface, flow)
    record = {
        "Source": source,
        "Parameters": asdict(settings),
        "Reference": flatmap.grid.to_json(),
        "MadeFrom": store.made_from(template),
        "Atlases": {atlas: store.digest(paths[0]) for atlas, paths in template.atlases.items()},
        "Quality": quality,
    }
    write_sidecar(files.forward, record)
    return quality


def _store_depth(template: Template, maps: Mapping[str, DepthMaps], tissues: Tissues, layering: str) -> None:
    measures = ["depth", "thickness", *["equivolume"] * (layering == "equivolume")]
    for measure in measures:
        path = store.cortex_path(template, measure)
        sides = {hemi: getattr(side, measure) for hemi, side in maps.items()}
        highest = np.inf if measure == "thickness" else 1
        nifti.write_volume(path, join_hemispheres(sides, tissues.source, template.midline, highest=highest))
        write_sidecar(path, {"Units": _UNITS[measure], "SolvedAt": tissues.grid.spacing[0], "Repairs": tissues.repairs})


def _warnings(hemi: str, quality: Mapping[str, Any]) -> list[str]:
    notes = []
    if (share := quality["CortexShare"]) < 0.85:
        notes.append(f"The flatmap of hemisphere {hemi} holds only {share:.0%} of its cortex.")
    if (share := quality["OverlappingShare"]) > 0.002:
        notes.append(
            f"The flat map of hemisphere {hemi} overlaps itself in {share:.1%} of its pixels, hiding one part."
        )
    return notes


def build_flatmaps(
    template: Template,
    settings: FlatmapSettings | None = None,
    *,
    given: PublishedFlatmap | None = None,
    name: str | None = None,
    progress: Callable[[str], object] = str,
) -> FlatmapSummary:
    """Compute a template's cortical depth and a flatmap of each hemisphere, and store them in its folder.

    Parameters
    ----------
    template
        It needs a cortex mask and a white-matter mask.
    settings
        The size of the stack, the layering and the resolution at which depth is solved.
    given
        A published flat map to follow. Without it, the mid-thickness surface is extracted and flattened.
    name
        The name of a further flat map. Without it, the unnamed one is replaced.
    progress
        Called with the title of each stage.

    Returns
    -------
    Each hemisphere's quality measures, and warnings.
    """
    settings = settings or FlatmapSettings()
    if not os.access(template.folder, os.W_OK):
        raise OutputError(f"{template.folder} is not writable. Copy it to a --templates-dir of your own.")
    tissues = _read_tissues(template, settings)
    midline = template.midline
    outcome = FlatmapSummary(notes=list(tissues.repairs))
    present, symmetry = _symmetry(tissues, midline)
    surfaces = _checked(given, tissues, midline, outcome.notes) if given else {}
    outcome.notes.extend(
        f"The cortex mask has no hemisphere {hemi}, given a midline at x = {midline:g} mm."
        for hemi in SIDES.keys() - present
    )
    flows, maps = {}, {}
    for hemi in present:
        progress(f"Computing cortical depth in hemisphere {hemi}")
        flows[hemi] = solve_flow(find_borders(tissues, midline, hemi))
        maps[hemi] = measure_depth(flows[hemi])
        if given is None and surfaces and symmetry >= _SYMMETRIC:
            surfaces[hemi] = surfaces["L"].mirrored(midline)
        elif given is None:
            progress(f"Flattening hemisphere {hemi}")
            surfaces[hemi] = _own_surface(flows[hemi], maps[hemi], midline, settings.max_cuts, outcome.notes)
    _store_depth(template, maps, tissues, settings.layering)
    for hemi in (hemi for hemi in present if hemi in surfaces):
        progress(f"Saving the flatmap stack of hemisphere {hemi}")
        files = store.FlatmapFiles(template, hemi, name)
        source = given.source if given else "own flattening"
        if given and given.shift.any():
            source += f", moved by {published.in_words(given.shift)} mm"
        outcome.quality[hemi] = _store_hemisphere(
            files, flows.pop(hemi), surfaces[hemi], tissues.source, settings, source
        )
        outcome.notes.extend(_warnings(hemi, outcome.quality[hemi]))
    return outcome
