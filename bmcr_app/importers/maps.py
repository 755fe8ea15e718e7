"""Import a tracer map that was made elsewhere, and already lies in a template's space."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.importers.options import ImportTarget, announce
from bmcr_app.importers.staging import previous_two_photon, source_folder
from bmcr_app.io.bids import imported_maps
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import check_target, register_subject
from bmcr_app.io.files import FORMAT_VERSION, atomic, read_json, write_json
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import AS_STATED, HeaderOverride
from bmcr_app.io.streamlines import read_streamlines, write_streamlines
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.placement import BrainOfTemplate, is_same_size
from bmcr_app.spaces.resample import resample_mask
from bmcr_app.spaces.templates import Template, TemplateLibrary

OVERSHOOT = 0.05
"""How far beyond 0 and 1 interpolation may have carried a fraction."""
_NO_DATA = -1
"""As the Allen Institute marks voxels that were not imaged."""
_SCALES = ((100, "percentages"), (255, "8-bit values"), (65535, "16-bit values"))
_MOST_SITE_LABELS = 16
_LEAST_SITE_INSIDE = 0.5
_LARGEST_SITE = 0.25
"""As a share of the brain."""
_SITE_CHANGE = 0.2
"""The share of its volume that a site may gain or lose on the density's grid without a warning."""
_AROUND_SITE_MM = 0.5
_ONE_SIDED = 2 / 3
_SIDES = {"L": "left", "R": "right"}


@dataclass(frozen=True, eq=False)
class MapContents:
    """What an import stores. `density` holds fractions, and `coverage` and `site` are masks on its grid."""

    density: Volume
    coverage: Volume | None = None
    site: Volume | None = None
    cells: Array | None = None
    streamlines: Path | None = None
    description: Mapping[str, Any] = field(default_factory=dict)


def _cropped(volume: Volume, margin: int, override: HeaderOverride, where: Path) -> Volume:
    if 2 * margin >= min(volume.grid.shape):
        raise UsageError(f"--crop {margin} leaves nothing of {where}, which has {volume.grid.shape} voxels.")
    inner = volume.crop(tuple(slice(margin, size - margin) for size in volume.grid.shape))
    return Volume(inner.data, override.place(inner.grid).affine)


def _read(path: Path, override: HeaderOverride, margin: int) -> Volume:
    check_brain_size(nifti.read_grid(path, override), path, override)
    return _cropped(nifti.read_volume(path, override), margin, override, path)


def _imaged(path: Path, values: Volume, override: HeaderOverride, margin: int) -> Volume:
    """The reader gives NaN as 0, which here would pass for tissue without tracer."""
    imaged = values.data != _NO_DATA
    if values.data.dtype.kind == "f":
        image, grid = nifti.open_image(path, override)
        finite = np.isfinite(np.asarray(image.dataobj)).reshape(grid.shape, order="F")
        imaged &= _cropped(Volume(finite, grid.affine), margin, override, path).data
    return values.with_data(imaged)


def as_fractions(values: Volume, scale: float, where: object) -> Volume:
    """`scale` is the value of a voxel that is all tracer."""
    low, high = float(values.data.min()), float(values.data.max())
    found = f"{where} holds values from {low:.4g} to {high:.4g}, but a density is a fraction from 0 to 1."
    if low < -OVERSHOOT * scale:
        raise DataError(f"{found} Its scale may be logarithmic, or it is a difference. Give the map it was made from.")
    if high <= 0:
        raise DataError(f"{where} holds no tracer: no voxel is above 0. Give the map of the segmented tracer.")
    if high > (1 + OVERSHOOT) * scale:
        guess = next((f"If they are {kind}, give --scale {top}. " for top, kind in _SCALES if high <= top + 0.5), "")
        raise DataError(
            f"{found} {guess}--scale is the value of a voxel that is all tracer. An image of brightness has none, "
            "and must be segmented first."
        )
    fractions = np.divide(values.data, scale, dtype=np.float32)
    return values.with_data(fractions.clip(0, 1, out=fractions))


def _site_mask(values: Volume, where: Path) -> Volume:
    """All the labels of a label image; of fractions on any scale, the voxels that reach half of the greatest."""
    positive = values.data[values.data > 0]
    if not positive.size:
        raise DataError(f"{where} is empty, so it shows no injection. Give a mask of the site, or leave it out.")
    is_labels = positive.max() <= _MOST_SITE_LABELS and not (positive % 1).any()
    return values.with_data(values.data >= (1 if is_labels else positive.max() / 2))


def site_on(site: Volume, density: Volume, brain: BrainOfTemplate, where: object) -> Volume:
    """A site's mask on the density's grid, unless it cannot belong to that map."""
    inside, size = brain.share_inside(site), site.data.sum() * site.grid.voxel_volume
    if size > _LARGEST_SITE * brain.volume_mm3:
        raise DataError(f"{where} marks {size:.3g} mm³, which is too much of the brain for an injection site.")
    if not site.grid.matches(density.grid):
        site = resample_mask(site, density.grid)
    if inside < _LEAST_SITE_INSIDE or not site.data.any():
        raise DataError(
            f"The injection site of {where} lies outside the brain, or outside the density map. Its axes and its unit "
            "must be the density's."
        )
    return Volume(site.data, density.affine)


def doubts_about_site(site: Volume, density: Volume) -> list[str]:
    """Some maps have the site itself blanked, so its surroundings count too."""
    around = bounding_box(site.data, np.ceil(_AROUND_SITE_MM / site.grid.spacing).astype(int))
    if density.data[around].mean() > density.data.mean():
        return []
    return ["There is no more tracer around the injection site than elsewhere. Check the axes of both files."]


def _doubts_about_grids(given: Volume, site: Volume, where: Path, *, has_origin: bool) -> list[str]:
    """`given` is the site on its file's grid, and `site` the same on the density's."""
    doubts = []
    if not (has_origin or is_same_size(given.grid, site.grid)):
        doubts.append(
            f"{where.name} covers a different field of view from the density map, and its header is overruled, so its "
            "place is a guess. Check the site in the report, or give both files on one grid."
        )
    own, kept = (mask.data.sum() * mask.grid.voxel_volume for mask in (given, site))
    if abs(kept - own) > _SITE_CHANGE * own:
        doubts.append(
            f"The site of {where.name} has {own:.3g} mm³, but {kept:.3g} mm³ on the density's grid, which is too "
            "coarse for it or cuts it off. Strengths are divided by the second volume."
        )
    return doubts


def share_on_left(volume: Volume, midline: float) -> float:
    total = 0.0
    for rows, slab in volume.grid.slabs():
        indices = np.argwhere(volume.data[rows])
        total += volume.data[rows][tuple(indices.T)][slab.to_world(indices)[:, 0] < midline].sum(dtype=float)
    return float(total / volume.data.sum(dtype=float))


def _injected_side(contents: MapContents, template: Template, stated: str | None, notes: list[str]) -> str:
    """L or R; or nothing, if it cannot be told."""
    left = share_on_left(contents.site or contents.density, template.midline)
    side, share = ("L", left) if left > 0.5 else ("R", 1 - left)
    if contents.site and stated not in (None, side):
        raise DataError(
            f"The injection site lies on the {_SIDES[side]}, but --hemisphere is {stated}. Left and right of the map "
            "may be swapped: exchange L and R in --orientation."
        )
    if contents.site or stated:
        return stated or side
    if share < _ONE_SIDED:
        notes.append("The injected side is unknown, so `group` cannot compare it. Give --injection or --hemisphere.")
        return ""
    notes.append(
        f"No injection was given, so the {_SIDES[side]} side, with {share:.0%} of the tracer, is taken as injected. "
        "If that is wrong, give --hemisphere."
    )
    return side


def check_room(names: Names, *, overwrite: bool) -> Path:
    """The folder for a sample's map, if nothing stands in its way."""
    description = names.root / "dataset_description.json"
    if description.is_file() and read_json(description).get("DatasetType") == "derivative":
        raise UsageError(
            f"{names.root} holds results, not raw data. Give the raw dataset, or a new folder, and then run bmcr-app."
        )
    if previous_two_photon(names, overwrite=True):
        raise UsageError(f"{names.label} has two-photon sections of its own. Give another --subject or --sample.")
    folder = source_folder(names, imported_maps.KIND)
    if folder.exists() and not overwrite:
        raise UsageError(f"{folder} exists. Give another --subject or --sample, or --overwrite to replace it.")
    return folder


def write_map(names: Names, contents: MapContents) -> None:
    """Whole or not at all."""
    images = {
        imported_maps.DENSITY: contents.density,
        imported_maps.COVERAGE: contents.coverage,
        imported_maps.SITE: contents.site,
    }
    with atomic(source_folder(names, imported_maps.KIND)) as folder:
        folder.mkdir()
        for name, volume in images.items():
            if volume:
                nifti.write_volume(folder / name, volume)
        if contents.cells is not None:
            write_table(folder / imported_maps.CELLS, list("xyz"), contents.cells.tolist())
        if contents.streamlines:
            write_streamlines(folder / imported_maps.STREAMLINES, read_streamlines(contents.streamlines))
        files = sorted(path.name for path in folder.iterdir())
        keys = {**contents.description, "Files": files, "FormatVersion": FORMAT_VERSION}
        write_json(folder / imported_maps.DESCRIPTION, keys)
    register_subject(names.root, names.entities)


def import_map(
    target: ImportTarget,
    space: str,
    density: Path,
    injection: Path | None = None,
    *,
    override: HeaderOverride = AS_STATED,
    scale: float = 1,
    crop: int = 0,
    hemisphere: str | None = None,
    origin: str | None = None,
    citation: str | None = None,
    check_placement: bool = True,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Import a projection density map that is already in a template's space, with its injection site if there is one.

    Parameters
    ----------
    target : ImportTarget
        The dataset, and the subject that the map becomes.
    space : str
        The name of the template in which both files lie.
    density : Path
        A volume with the tracer-positive fraction of each voxel. NaN and -1 mark what was not imaged.
    injection : Path, optional
        A volume with the site, as a mask, labels or fractions.
    override : HeaderOverride
        Axes, units and voxel size that overrule the headers of both files.
    scale : float
        The value of a voxel that is entirely tracer.
    crop : int
        The voxels of padding to remove from each face.
    hemisphere : {"L", "R"}, optional
        The injected side.
    origin, citation : str, optional
        The map's source in a few words, and its reference for the methods text.
    check_placement : bool
        Whether a map that does not seem to lie on the brain is refused. If not, it gives a warning.
    templates_dir : Path, optional
        A TemplateFlow folder to search first.
    feedback : Feedback
        Receives messages and warnings.
    """
    names = target.names()
    check_target(names.root, [])
    check_room(names, overwrite=target.overwrite)
    template = TemplateLibrary.of(templates_dir, names.root).get(space)
    override = replace(override, space=template.grid)

    values = _read(density, override, crop)
    imaged = _imaged(density, values, override, crop)
    fractions = as_fractions(values.with_data(values.data * imaged.data), scale, density)
    brain = BrainOfTemplate(template)
    placement = brain.place(fractions, has_origin=not override)
    if placement.fault and check_placement:
        raise DataError(f"{density} does not lie on the brain. {placement.fault}")
    notes = [f"{density.name}: {text}" for text in (placement.fault, placement.doubt) if text]

    site = None
    if injection:
        given = _site_mask(_read(injection, override, crop), injection)
        site = site_on(given, fractions, brain, injection)
        notes += _doubts_about_grids(given, site, injection, has_origin=not override)
        notes += doubts_about_site(site, fractions)
    contents = MapContents(fractions, None if imaged.data.all() else imaged, site)
    side = _injected_side(contents, template, hemisphere, notes)
    description = {
        "Space": template.name,
        "SpaceGrid": template.grid.to_json(),
        "Origin": origin or density.name,
        "Citations": [citation] if citation else [],
        "Sources": [path.name for path in (density, injection) if path],
        "Hemisphere": side,
        "Scale": scale,
        "ShareInBrain": placement.inside,
        "Warnings": notes,
    }
    write_map(names, replace(contents, description=description))
    if site:
        feedback.say(f"The injection is on the {_SIDES[side]}. If it was not, the map's left and right are swapped.")
    announce(
        f"a map in {template.name}, with {placement.inside:.0%} of its tracer in the brain,", names, notes, feedback
    )
