"""Put images, masks and atlases into a TemplateFlow folder, whole or not at all."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.label_arrays import region_ids
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import FORMAT_VERSION, atomic, write_json, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.io.tables.label_tables import write_label_table
from bmcr_app.io.tables.ontologies import write_ontology
from bmcr_app.spaces.levels import overlaps
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.templates import DESCRIPTION, MASKS, Atlas, Template, check_space_name

SIZE_RANGE_MM = (2.0, 500.0)
_SYMMETRIC = 0.75


@dataclass(frozen=True)
class TemplateContents:
    """What to install: images by contrast, masks by kind, atlases by name, keys of the description, and
    diffusion maps by kind. `ontologies` are by the name of their atlas.
    """

    images: Mapping[str, Volume] = field(default_factory=dict)
    masks: Mapping[str, Volume] = field(default_factory=dict)
    atlases: Mapping[str, Atlas] = field(default_factory=dict)
    description: Mapping[str, Any] = field(default_factory=dict)
    maps: Mapping[str, Volume] = field(default_factory=dict)
    ontologies: Mapping[str, LabelTable] = field(default_factory=dict)


def check_brain_size(grid: Grid, where: object, override: HeaderOverride | None = None) -> None:
    """Refuse an image whose header must be in the wrong unit. A command that has `--units` passes its `override`."""
    low, high = SIZE_RANGE_MM
    size = float(grid.extent.max())
    if low <= size <= high:
        return
    fix = (
        "Correct the voxel size in its header, or the unit: xyzt_units in NIfTI, space units in NRRD, "
        "DistanceUnits in MetaImage."
    )
    if override is not None and override.voxel_size_um:
        fix = "Give --voxel-size in µm."
    elif override is not None and low <= size / 1000 <= high:
        fix = "Its header seems to be in µm: give --units um. The Allen Institute's files also need --orientation PIR."
    elif override is not None and low <= size * 1000 <= high:
        fix = "Its header seems to be in mm: give --units mm, in a command of its own if other files are in µm."
    raise DataError(
        f"{where} is {size:g} mm across, with voxels of {grid.spacing.min():g} mm, "
        f"which is not the size of a brain. {fix}"
    )


@contextmanager
def editing(template: Template) -> Iterator[Template]:
    """A copy of the template that takes its place if the block succeeds."""
    with atomic(template.folder) as staging:
        if template.folder.exists():
            shutil.copytree(template.folder, staging, symlinks=True)
        else:
            staging.mkdir()
        yield Template(template.name, staging)


def _labels_on(volume: Volume, grid: Grid, what: str) -> Volume:
    if volume.grid.matches(grid):
        return Volume(volume.data, grid.affine)
    moved = resample_labels(volume, grid)
    kept = np.count_nonzero(moved.data) * grid.voxel_volume
    if kept < 0.5 * np.count_nonzero(volume.data) * volume.grid.voxel_volume:
        raise DataError(
            f"The {what} lies mostly outside the template's image: its centre is at "
            f"{volume.grid.centre.round(1).tolist()} mm, the image's at {grid.centre.round(1).tolist()}. "
            "Give files that belong to one space, or import it as a template of its own and link the two."
        )
    return moved


def _image_on(image: Volume, grid: Grid, what: str) -> Volume:
    on_grid = image if image.grid.matches(grid) else resample(image, grid)
    if np.ptp(on_grid.data) == 0:
        raise DataError(f"The {what} image is blank, or lies outside the template's first image. Try --align.")
    return on_grid


def _write_map(staged: Template, kind: str, values: Volume, grid: Grid) -> None:
    """A map of directions keeps its own grid, since interpolation would blur them."""
    directed = values.data.ndim == 4
    if directed and not resample_labels(values.with_data(np.abs(values.data).max(axis=3)), grid).data.any():
        raise DataError(f"The {kind} map is blank, or lies outside the template's first image. Try --align.")
    path = staged.path("dwimap.nii.gz", res=None if directed else "1", desc=kind)
    nifti.write_volume(path, values if directed else _image_on(values, grid, kind))
    write_sidecar(path, {"Description": f"The diffusion map {kind}{', with directions in RAS' * directed}."})


def _write_atlas(staged: Template, name: str, atlas: Atlas, grid: Grid) -> Iterator[str]:
    labels = _labels_on(atlas.labels, grid, f"atlas {name}")
    present = region_ids(labels.data)
    if not present:
        raise DataError(f"The atlas {name} holds no region: every voxel is 0.")
    nifti.write_volume(staged.path("dseg.nii.gz", res="1", atlas=name), labels)
    names = {index: atlas.name_of(index) for index in {*present, *atlas.names}}
    write_label_table(staged.path("dseg.tsv", atlas=name), replace(atlas.table, names=names))
    if unnamed := [index for index in present if index not in atlas.names]:
        yield f"{len(unnamed)} ids of atlas {name}, such as {unnamed[0]}, are not in its table and are named by number."
    if labels.data is not atlas.labels.data and (lost := sorted({*region_ids(atlas.labels.data)} - {*present})):
        yield (
            f"{len(lost)} region(s) of atlas {name}, such as {atlas.name_of(lost[0])}, have no voxel on the "
            "template's grid. To keep them, import the atlas as a template of its own, and link the two."
        )


def _labels_of(staged: Template, name: str, changed: Mapping[str, Atlas]) -> Volume:
    """Those in memory serve if they were written as they are: a second copy at 25 µm is 300 MB."""
    if name in changed and changed[name].labels.grid.matches(staged.grid):
        return changed[name].labels
    return staged.atlas(name).labels


def _check_levels(staged: Template, changed: Mapping[str, Atlas]) -> Iterator[str]:
    """Detach an atlas from its parent level unless the images are nested, since tables would be summed wrongly."""
    for name in staged.atlases:
        table = staged.label_table(name)
        if not table.parent or not {name, table.parent} & set(changed):
            continue
        cause = f"there is no atlas {table.parent}"
        if table.parent in staged.atlases and table.parent != name:
            found = overlaps(_labels_of(staged, name, changed), _labels_of(staged, table.parent, changed))
            astray = [index for index, (parent, _) in found.items() if table.parents.get(index, parent) != parent]
            if not astray:
                continue
            cause = f"{len(astray)} regions, such as {table.names[astray[0]]}, lie mostly outside their parents there"
        write_label_table(staged.path("dseg.tsv", atlas=name), replace(table, parent=""))
        yield f"The atlas {name} is not kept as a level below {table.parent}: {cause}."


def _digest(volume: Volume) -> str:
    digest = hashlib.sha256(volume.affine.round(4).tobytes())
    for plane in volume.data:
        digest.update(plane.astype(np.float32).tobytes())
    return digest.hexdigest()[:16]


def _describe(staged: Template, contents: TemplateContents, grid: Grid) -> list[str]:
    notes = []
    description = {
        "Name": staged.name,
        "Species": "unknown",
        "License": "unknown",
        "Authors": [],
        **staged.description,
        **contents.description,
        "Identifier": staged.name,
        "res": {"1": {"origin": grid.affine[:3, 3], "shape": grid.shape, "zooms": grid.spacing.round(6)}},
        "FormatVersion": FORMAT_VERSION,
    }
    kept = {
        name: own for name, own in staged.description.get("AtlasCitations", {}).items() if name not in contents.atlases
    }
    description.pop("AtlasCitations", None)
    if cited := kept | contents.description.get("AtlasCitations", {}):
        description["AtlasCitations"] = cited
    if "Midline" not in description:
        description["Midline"], symmetry = staged.measure_midline()
        if not staged.images and abs(description["Midline"]) > grid.spacing.max():
            notes.append(
                f"The labels are most symmetric about x = {description['Midline']:g} mm, which is taken as the "
                "midline. If they cover only one hemisphere, that is wrong: give --midline X."
            )
        elif symmetry < _SYMMETRIC:
            notes.append(
                f"The image is not left-right symmetric (r = {symmetry:.2f}), so its midline at x = "
                f"{description['Midline']:g} mm is a guess. Left and right depend on it: give --midline X."
            )
    # A link records the digests of the images that it was fitted to, and so notices when one is replaced.
    digests = {contrast: _digest(image) for contrast, image in contents.images.items()}
    description["ImageDigests"] = {**description.get("ImageDigests", {}), **digests}
    write_json(staged.folder / DESCRIPTION, description)
    return notes


def _check_midline(midline: float, grid: Grid) -> None:
    """One hemisphere may be cropped short of its midline, but not by its own width."""
    low = grid.corners[:, 0].min()
    high = grid.corners[:, 0].max()
    if not 2 * low - high <= midline <= 2 * high - low:
        raise UsageError(
            f"The midline, x = {midline:g}, is far from the template, which reaches from x = {low:g} to {high:g} mm. "
            "Give it in mm, not in µm or voxels."
        )


def _drop_flatmaps(staged: Template, masks: Mapping[str, Volume]) -> list[str]:
    """Depth and flatmaps are derived from the cortex and white-matter masks."""
    before = {kind: staged.mask(kind) for kind in masks.keys() & {"cortex", "WM"}}
    if all(old is None or np.array_equal(old.data, masks[kind].data) for kind, old in before.items()):
        return []
    stale = {*staged.folder.glob("*flatmap*"), *staged.folder.glob("*_cortex.*")}
    for path in stale:
        path.unlink()
    return [f"The cortex changed, so its flatmaps were removed. Run `bmcr template flatmap {staged.name}`."] * bool(
        stale
    )


def install(root: Path, name: str, contents: TemplateContents, *, aligned: bool = False) -> tuple[Template, list[str]]:
    """Create a template or add files to one, atomically. The first image, or else the first atlas, sets the grid.

    Parameters
    ----------
    root
        The folder that holds the `tpl-NAME` folders.
    name
        The template's name.
    contents
        The images, masks, atlases and diffusion maps, each with an affine in RAS mm.
    aligned
        Whether the images were registered to the template. Only then may one on another grid replace an image.

    Returns
    -------
    The template, and warnings.
    """
    template = Template(check_space_name(name), root.absolute() / f"tpl-{name}")
    first = next(iter(contents.images.values()), None)
    if template.exists:
        grid = template.grid
        fits = aligned or (first is not None and first.grid.matches(grid))
        if first and contents.images.keys() & template.images.keys() and not fits:
            raise UsageError(
                f"{template.folder} exists, on another grid ({grid.shape} voxels, not {first.grid.shape}). "
                "Choose another name, or delete that folder first."
            )
    elif first := first or next((atlas.labels for atlas in contents.atlases.values()), None):
        grid = first.grid
    else:
        raise UsageError(f"There is no template {name!r} in {root} yet. Give --image T2w=FILE or --atlas NAME=FILE.")
    if (midline := contents.description.get("Midline")) is not None:
        _check_midline(midline, grid)
    masks = {kind: _labels_on(mask, grid, f"{kind} mask") for kind, mask in contents.masks.items()}
    with editing(template) as staged:
        notes = _drop_flatmaps(staged, masks)
        for contrast, image in contents.images.items():
            nifti.write_volume(staged.path(f"{contrast}.nii.gz", res="1"), _image_on(image, grid, contrast))
        for kind, values in contents.maps.items():
            _write_map(staged, kind, values, grid)
        for kind, mask in masks.items():
            nifti.write_volume(staged.path("mask.nii.gz", res="1", **MASKS[kind]), mask)
        for atlas_name, atlas in contents.atlases.items():
            notes += _write_atlas(staged, atlas_name, atlas, grid)
            staged.ontology_file(atlas_name).unlink(missing_ok=True)
        for atlas_name, ontology in contents.ontologies.items():
            write_ontology(staged.ontology_file(atlas_name), ontology)
        notes += _check_levels(staged, contents.atlases)
        notes += _describe(staged, contents, grid)
    return Template(name, template.folder), notes
