"""BrainGlobe's atlases: a folder on disk, or one that brainglobe-atlasapi downloads."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import BusyError, DataError, MissingInputError, UsageError
from bmcr_app.core.geometry import ORIENTATIONS, Array, Grid
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import natural_key, read_json
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.io.tables.ontologies import ontology_of, read_ontology
from bmcr_app.spaces.install import check_brain_size

PREFIX = "brainglobe:"
_FILES = _METADATA, _STRUCTURES, _REFERENCE, _ANNOTATION = (
    "metadata.json",
    "structures.json",
    "reference.tiff",
    "annotation.tiff",
)
_API_FOLDER = "brainglobe-atlasapi"
_AWAY_FROM = str.maketrans("apsilr", "PAISRL")
_CITATION = (
    "Claudi F, et al. (2020). BrainGlobe Atlas API: a common interface for neuroanatomical atlases. Journal of Open "
    "Source Software 5(54): 2668."
)


@dataclass(frozen=True, eq=False)
class BrainGlobeAtlas:
    """Its images keep BrainGlobe's order of axes, so a voxel has the same indices in both programs."""

    reference: Volume
    annotation: Volume
    ontology: LabelTable
    metadata: Mapping[str, Any]

    @property
    def description(self) -> dict[str, Any]:
        """Keys of a template's description."""
        stated = self.metadata
        citation = stated.get("citation")
        description = {
            "Name": stated.get("name"),
            "Species": stated.get("species"),
            "Citations": [_CITATION] if citation in (None, "", "unpublished") else [citation, _CITATION],
            "ReferencesAndLinks": stated.get("atlas_link") and [stated["atlas_link"]],
            "BrainGlobeVersion": stated.get("version"),
        }
        description = {key: value for key, value in description.items() if value}
        if stated.get("symmetric") is True:
            description["Midline"] = round(float(self.annotation.grid.centre[0]), 6)
        return description


def _frame(metadata: Mapping[str, Any], where: object) -> HeaderOverride:
    """BrainGlobe names the side at which each axis begins: along `asr` they run backward, down and to the left."""
    origin, resolution = metadata.get("orientation"), metadata.get("resolution")
    orientation = str(origin).lower().translate(_AWAY_FROM)
    if orientation not in ORIENTATIONS:
        raise DataError(f"{where}: orientation is {origin!r}. Write the side at which each axis begins, as in asr.")
    sizes = resolution if isinstance(resolution, list | tuple) else ()
    if len(sizes) != 3 or not all(isinstance(size, int | float) and 0 < size < np.inf for size in sizes):
        raise DataError(f"{where}: resolution is {resolution!r}. Write the three voxel sizes in µm.")
    return HeaderOverride(orientation, voxel_size_um=tuple(sizes))


def _assemble(
    reference: Array, annotation: Array, ontology: LabelTable, metadata: Mapping[str, Any], where: object
) -> BrainGlobeAtlas:
    stated = metadata.get("shape") or list(annotation.shape)
    if not list(reference.shape) == list(annotation.shape) == stated:
        raise DataError(
            f"{where}: the reference has shape {reference.shape} and the annotation {annotation.shape}, where the "
            f"metadata says {stated}. Download the atlas again."
        )
    grid = _frame(metadata, where).place(Grid(annotation.shape, np.eye(4)))
    check_brain_size(grid, where)
    return BrainGlobeAtlas(Volume(reference, grid.affine), Volume(annotation, grid.affine), ontology, metadata)


def read_folder(folder: Path) -> BrainGlobeAtlas:
    """A folder such as `allen_mouse_25um_v1.2`, as brainglobe-atlasapi kept them before its version 3."""
    if missing := [name for name in _FILES if not (folder / name).is_file()]:
        raise MissingInputError(
            f"{folder} is not a BrainGlobe atlas: it lacks {', '.join(missing)}. Give a folder such as "
            f"~/.brainglobe/allen_mouse_25um_v1.2, or use `bmcr template fetch {PREFIX}NAME`."
        )
    metadata = read_json(folder / _METADATA)
    frame, ontology = _frame(metadata, folder / _METADATA), read_ontology(folder / _STRUCTURES)
    # The reader puts a stack's columns first, and BrainGlobe its planes. `_assemble` places the voxels.
    annotation = nifti.read_labels(folder / _ANNOTATION, override=frame).data.T
    reference = nifti.read_volume(folder / _REFERENCE, frame).data.T
    return _assemble(reference, annotation, ontology, metadata, folder)


def _download(name: str, folder: Path | None) -> BrainGlobeAtlas:
    try:
        import brainglobe_atlasapi
    except ImportError:
        raise UsageError(
            f"Fetching {PREFIX}{name} needs brainglobe-atlasapi. Install it with `pip install 'bmcr-app[brainglobe]'`, "
            "or give a copy of the atlas's folder with --source DIR."
        ) from None
    try:
        atlas = brainglobe_atlasapi.BrainGlobeAtlas(name, brainglobe_dir=folder, check_latest=False)
        reference, annotation = atlas.reference, atlas.annotation
    except (FileNotFoundError, ValueError) as error:
        raise UsageError(
            f"BrainGlobe could not provide {name} ({error}). `brainglobe list` shows its atlases."
        ) from None
    except OSError as error:
        raise BusyError(f"BrainGlobe could not deliver {name} ({error}). Check the connection.") from None
    metadata = {**atlas.metadata, "orientation": atlas.orientation}
    ontology = ontology_of(atlas.structures_list, name)
    return _assemble(reference, nifti.as_labels(annotation, name), ontology, metadata, name)


def fetch_atlas(name: str, source: Path | None) -> BrainGlobeAtlas:
    """`source` is the atlas's own folder, or one like `~/.brainglobe` that holds it. Without it, it is downloaded."""
    if source is None:
        return _download(name, None)
    if copies := sorted(source.glob(f"{name}_v*/{_METADATA}"), key=lambda path: natural_key(path.parent.name)):
        return read_folder(copies[-1].parent)
    if (source / _API_FOLDER / "atlases" / name).is_dir():
        return _download(name, source)
    atlas = read_folder(source)
    if not name.startswith(found := str(atlas.metadata.get("name", ""))) or not _has_resolution(atlas, name):
        size = f"{atlas.annotation.grid.spacing[0] * 1000:g}"
        raise UsageError(f"{source} holds {found} at {size} µm, not {name}. Give the folder of that atlas.")
    return atlas


def _has_resolution(atlas: BrainGlobeAtlas, name: str) -> bool:
    stated = re.search(r"_(\d+(?:\.\d+)?)um$", name)
    return not stated or bool(np.isclose(atlas.annotation.grid.spacing * 1000, float(stated[1]), rtol=0.05).any())


def template_name(name: str) -> str:
    """`allen_mouse_25um` is installed as `AllenMouse25um`, because BIDS labels are alphanumeric."""
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name, re.ASCII):
        raise UsageError(f"{name!r} is not the name of a BrainGlobe atlas. Write it as in {PREFIX}allen_mouse_25um.")
    return "".join(word[0].upper() + word[1:] for word in re.findall(r"[A-Za-z0-9]+", name))
