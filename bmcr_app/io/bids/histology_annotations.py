"""What a user has corrected of mounted sections, in `derivatives/annotations`: tables, masks and sectors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.annotations import Annotations, annotations_folder
from bmcr_app.io.bids.histology import STAINS, Sample, StainSeries, stain_of
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.section_edits import Edit, read_edits
from bmcr_app.io.files import list_folder, write_text
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular

MAX_SECTORS = 64


def _kind_of_drawing(entities: Mapping[str, str], suffix: str, stain: str) -> str | None:
    if suffix == "sectors":
        return f"sectors-{entities.get('space')}"
    return f"mask-{stain}" if entities.get("desc") == "unaligned" else None


def _files_of(bids_dir: Path, sample: Mapping[str, str]) -> list[Path]:
    """Those whose names do not say that they are another sample's, without sidecars."""
    folder, found = Names(annotations_folder(bids_dir), sample).folder("micr"), []
    for path in list_folder(folder) if folder.is_dir() else ():
        entities, _, extension = parse_name(path.name)
        if extension != ".json" and all(entities.get(key, value) == value for key, value in sample.items()):
            found.append(path)
    return found


def is_edit_table(path: Path) -> bool:
    _, suffix, extension = parse_name(path.name)
    return suffix.casefold() == "bfsections" and extension in tabular.EXTENSIONS


def find_edit_tables(bids_dir: Path, sample: Mapping[str, str]) -> list[Path]:
    """The tables of corrections of the sample with these entities."""
    return list(filter(is_edit_table, _files_of(bids_dir, sample)))


def default_stain(table: Path, stains: Iterable[str]) -> str:
    """What a table's rows without a stain are about: the one in its name, or else the sample's first."""
    entities = parse_name(table.name)[0]
    named = [entities.get(key, "").casefold().replace("cre", "retrograde") for key in ("desc", "stain", "acq")]
    return next((stain for stain in named if stain in STAINS), next(iter(stains)))


def find_histology_annotations(bids_dir: Path, sample: Sample) -> tuple[list[Path], Annotations]:
    """A sample's tables of corrections, and its drawings by kind: mask-STAIN and sectors-SPACE."""
    tables, files, unused = list[Path](), dict[str, Path](), list[Path]()
    for path in _files_of(bids_dir, sample.entities):
        entities, suffix, _ = parse_name(path.name)
        if suffix.casefold() == "bfsections":
            (tables if is_edit_table(path) else unused).append(path)
            continue
        if not (
            entities.keys() & {"stain", "acq"}
            and suffix in ("mask", "sectors")
            and path.name.lower().endswith(nifti.SELF_CONTAINED)
        ):
            continue
        if (stain := stain_of(entities, "FLUO" if entities.get("stain") == "cre" else "BF")) is None:
            continue
        kind = _kind_of_drawing(entities, suffix, stain)
        if kind is None or stain not in sample.series:
            unused.append(path)
        elif (other := files.setdefault(kind, path)) != path:
            raise DataError(f"{path} and {other.name} correct the same thing. Keep one.")
    return tables, Annotations(files, tuple(unused))


def read_edit_tables(
    tables: Sequence[Path], series: Mapping[str, StainSeries]
) -> dict[str, tuple[Path, dict[int, Edit]]]:
    """Each stain's corrections, with the table that holds them."""
    found: dict[str, tuple[Path, dict[int, Edit]]] = {}
    for path in tables:
        for stain, edits in read_edits(path, series, default_stain(path, series)).items():
            if edits and (other := found.setdefault(stain, (path, edits))[0]) != path:
                raise DataError(f"{path} and {other.name} both correct the {stain} sections. Keep one.")
    return found


def read_edited_masks(path: Path, unaligned: Grid) -> Array:
    """The masks of the unaligned stack, indexed (section, row, column), in whatever order an editor saved its axes."""
    drawn = nifti.read_mask(path)
    exported = Volume(np.broadcast_to(0, unaligned.shape), unaligned.affine)
    if not drawn.canonical().grid.matches(exported.canonical().grid):
        raise DataError(
            f"{path} has {drawn.data.shape} voxels, and does not lie on the stack of {unaligned.shape[0]} sections as "
            "it is now. Move it away, run again, and edit the mask that is then exported."
        )
    return np.ascontiguousarray(drawn.like(unaligned).data)


def read_sectors(path: Path) -> Volume:
    drawn = nifti.read_labels(path)
    if len(np.unique(drawn.data)) > MAX_SECTORS:
        raise DataError(f"{path} holds more than {MAX_SECTORS} labels. Draw only a few landmark sectors.")
    return drawn


def write_sector_labels(path: Path, names: Sequence[str]) -> None:
    """ITK-SNAP's description of the labels from 1 on."""
    lines = ['0 0 0 0 0 0 0 "Clear Label"']
    for label, name in enumerate(names, 1):
        red, green, blue = (label * step % 200 + 55 for step in (97, 57, 151))
        lines.append(f'{label} {red} {green} {blue} 1 1 1 "{name}"')
    write_text(path, "\n".join(lines) + "\n")
