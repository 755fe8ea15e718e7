"""Index a raw BIDS dataset. pybids lists the MRI, but is too slow for microscopy, with its million files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bmcr_app.core.channels import name_of
from bmcr_app.core.errors import DataError, InvalidDatasetError, MissingInputError, NoMatchError
from bmcr_app.io.bids.chunks import example_of, find_chunks, read_chunks, why_stacks_are_turned
from bmcr_app.io.bids.inheritance import inherited_keys
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.bids.scans import Scan, sort_scans
from bmcr_app.io.bids.stains import StainedSeries, join_stains
from bmcr_app.io.files import is_stray, list_folder, natural_key, read_json, read_text, sidecar_of
from bmcr_app.io.images import nifti, raster
from bmcr_app.io.images.ome_zarr import ZarrScene
from bmcr_app.io.tiles.series import Section, Series, parse_acquisition
from bmcr_app.io.tiles.tile_table import read_imported_tiles
from bmcr_app.io.tiles.tissuecyte import read_tissuecyte

DEFAULT_SAMPLE = "brain"
_SERIES_ENTITIES = {"sub", "ses", "sample", "acq", "stain", "run"}
_SUFFIXES = ("2PE", "SPIM")
"""Light-sheet stacks of cleared brains are taken as two-photon ones are."""


@dataclass(frozen=True)
class Subject:
    label: str
    series: Sequence[Series]
    scans: Sequence[Scan]
    recordings: Sequence[Scan]
    notes: Sequence[str]


def check_dataset(root: Path, *, validate: bool) -> None:
    if not root.is_dir():
        raise MissingInputError(f"There is no dataset at {root}. Give a BIDS folder, or make one with `bmcr import`.")
    path = root / "dataset_description.json"
    if validate and not path.is_file():
        raise InvalidDatasetError(
            f"{root} is not a BIDS dataset: it has no dataset_description.json. Give the folder above sub-*, "
            "or make a dataset with `bmcr import`."
        )
    for key in ("Name", "BIDSVersion") if validate else ():
        if key not in read_json(path):
            raise InvalidDatasetError(f"{path} lacks {key}. Add it, or pass --skip-bids-validation.")


def _labels_in(word: str) -> list[str]:
    """The word itself, or the labels in the file that it names."""
    if word.removeprefix("sub-").isalnum() or not Path(word).is_file():
        return [word]
    if not (labels := re.findall(r"[^\s,;\"']+", read_text(Path(word), max_bytes=2**20))):
        raise NoMatchError(f"{word} lists no subject. Write one label on each line.")
    return labels


def raw_subjects(root: Path) -> set[str]:
    """Labels without `sub-`."""
    folders = [*root.glob("sub-*"), *root.glob("sourcedata/sub-*")]
    return {folder.name[4:] for folder in folders if folder.is_dir() and re.fullmatch("sub-[A-Za-z0-9]+", folder.name)}


def select_subjects(root: Path, wanted: Sequence[str] | None, also: Sequence[str] = ()) -> list[str]:
    """Labels without `sub-`: the wanted ones, or all. Those in `also` count as the dataset's."""
    labels = {*raw_subjects(root), *also}
    present = sorted(labels, key=natural_key)
    if not present:
        raise NoMatchError(f"{root} has no subject: no folder is named like sub-01. Add one with `bmcr import`.")
    given = [label for word in wanted or present for label in _labels_in(word)]
    chosen = list(dict.fromkeys(label.removeprefix("sub-") for label in given))
    for label in chosen:
        if label not in labels:
            raise NoMatchError(f"{root} has no subject {label!r}. Choose from: {', '.join(present)}.")
    return chosen


def _entities(path: Path, label: str) -> dict[str, str]:
    entities = parse_name(path.name)[0]
    entities.pop("chunk", None)
    plain = all(re.fullmatch("[A-Za-z0-9]+", value) for value in entities.values())
    if entities.get("sub") != label or entities.keys() - _SERIES_ENTITIES or not plain:
        raise InvalidDatasetError(
            f"{path} is not a BIDS name. Name it like sub-{label}_sample-brain_chunk-1_2PE.ome.tif."
        )
    return entities


def _chunked_series(root: Path, folder: Path, label: str, suffix: str) -> Iterator[StainedSeries]:
    for chunks in find_chunks(folder, re.compile(rf"(.*)_chunk-([0-9]+)_({suffix})(\..+)")):
        entities, notes = _entities(example_of(chunks), label), list[str]()
        keys, where = inherited_keys(root, folder, entities, suffix)
        acquisition, sections = read_chunks(chunks, keys, where, notes, with_roles=False)
        if own := chunks[min(chunks)].sidecar:
            own_keys = read_json(Path(own))
            keys, where = {**keys, **own_keys}, Path(own) if "ChannelRoles" in own_keys else where
        yield StainedSeries(Series(entities, folder, acquisition, sections, notes), keys.get("ChannelRoles"), where)


def _zarr_sections(path: Path, stated_mm: float | None, where: Path) -> tuple[float | None, list[Section]]:
    """The spacing, and a section for each plane."""
    with raster.open_image(path) as image:
        if not isinstance(image, ZarrScene):
            raise DataError(f"{path} holds {image.header.shape[0]} images. Import them with `bmcr import sections`.")
        parts_by_plane = image.files_by_plane()
    spacing = stated_mm or (image.header.spacing_mm if len(parts_by_plane) > 1 else None)
    if spacing is None and len(parts_by_plane) > 1:
        raise DataError(f"{where}: PixelSize has no third value. Add the distance between sections to it.")
    return spacing, [
        Section.whole(plane + 1, (plane + 1) * (spacing or 0), path, plane=plane, parts=parts)
        for plane, parts in enumerate(parts_by_plane)
    ]


def _single_file_series(root: Path, path: Path, label: str) -> StainedSeries:
    entities, notes = _entities(path, label), list[str]()
    sidecar, where = inherited_keys(root, path.parent, entities, parse_name(path.name)[1])
    roles = sidecar.pop("ChannelRoles", None)
    acquisition = parse_acquisition(sidecar, where, notes)
    spacing, sections = acquisition.spacing_mm, [Section.whole(1, acquisition.spacing_mm or 0, path)]
    if path.suffix.lower() == ".zarr":
        spacing, sections = _zarr_sections(path, spacing, where)
    acquisition = replace(acquisition, spacing_mm=spacing, turned_stacks=why_stacks_are_turned(sidecar, where))
    return StainedSeries(Series(entities, path, acquisition, sections, notes), roles, where)


def _is_emptied(source: Path) -> bool:
    """Whether a folder of tiles, or the link to one, no longer leads to any."""
    names = (name.lower() for _, _, names in os.walk(source, followlinks=True) for name in names)
    return not any(name == "tiles.tsv" or name.endswith(raster.EXTENSIONS) for name in names)


def source_folders(root: Path, label: str) -> Iterator[tuple[dict[str, str], str, Path]]:
    """Entities, kind and path of a subject's folders in `sourcedata`, whose names are like `sample-left_tiles`."""
    top = root / "sourcedata" / f"sub-{label}"
    for folder in [top, *sorted(top.glob("ses-*"))] if top.is_dir() else ():
        session = {"ses": folder.name[4:]} if folder != top else {}
        for source in (path for path in list_folder(folder) if not path.is_file()):
            own, kind, _ = parse_name(source.name)
            yield {"sub": label, **session, "sample": DEFAULT_SAMPLE, **own}, kind.lower(), source


def _source_series(root: Path, label: str, stitched: Sequence[Mapping[str, str]]) -> Iterator[Series]:
    """A TissueCyte folder, or imported tiles."""
    for entities, kind, source in source_folders(root, label):
        if kind not in ("tissuecyte", "tiles"):
            continue
        if entities in stitched and _is_emptied(source):
            continue
        if not source.is_dir():
            raise MissingInputError(f"{source} leads to {source.readlink()}, which is not there. Mount or bind it.")
        where = sidecar_of(source)
        sidecar = read_json(where) if where.is_file() else {}
        if kind == "tissuecyte":
            yield read_tissuecyte(entities, source, sidecar, where)
        elif (source / "tiles.tsv").is_file():
            yield read_imported_tiles(entities, source, sidecar, where)
        elif "StageAxesKnown" in sidecar:  # an import's
            raise MissingInputError(f"{source} has lost its tiles.tsv. Import the tiles again, with --overwrite.")


def _unchunked_series(root: Path, folder: Path, label: str, wanted: str) -> Iterator[StainedSeries]:
    for name in sorted(name for name in os.listdir(folder) if "_chunk-" not in name):  # noqa: PTH208
        _, suffix, extension = parse_name(name)
        if not is_stray(name) and suffix == wanted and extension.removeprefix(".ome") in (*raster.EXTENSIONS, ".zarr"):
            yield _single_file_series(root, folder / name, label)


def _series_in(root: Path, folder: Path, label: str, suffix: str) -> list[Series]:
    return join_stains([*_chunked_series(root, folder, label, suffix), *_unchunked_series(root, folder, label, suffix)])


def _is_two_photon(micr: Path, series: Sequence[Series]) -> bool:
    """Whether a folder's session has a two-photon series, whose outputs would have a light-sheet one's names."""
    session = micr.parent.name.removeprefix("ses-") if micr.parent.name.startswith("ses-") else None
    return any(one.entities.get("ses") == session for one in series)


def _unread_images(folder: Path) -> list[str]:
    """A note for each two-photon or light-sheet image in a format that BIDS does not have."""
    foreign = {*raster.READABLE, *raster.VENDORS} - {*raster.EXTENSIONS, ".zarr"}
    names = (name for name in os.listdir(folder) if "_chunk-" not in name and not is_stray(name))  # noqa: PTH208
    return [
        f"{name} is NOT used: BIDS does not have its format. Convert it with `bmcr import sections`."
        for name in sorted(names)
        if parse_name(name)[1] in _SUFFIXES and parse_name(name)[2] in foreign
    ]


def _volumes(root: Path, label: str) -> list[Path]:
    """The subject's NIfTI files. pybids takes a second to load, so it is called only if there is more than micr."""
    top = root / f"sub-{label}"
    folders = {path.name for path in (*top.glob("*/"), *top.glob("ses-*/*/")) if not path.name.startswith("ses-")}
    if folders <= {"micr"}:
        return []
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    ignore = [re.compile(pattern) for pattern in (r"/micr(/|$)", r"/\.", rf"^/(?!sub-{label}(/|$))")]
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    layout = BIDSLayout(root, validate=False, indexer=indexer, config="bids")
    return sorted(filter(nifti.is_nifti, map(Path, layout.get(subject=label, return_type="filename"))))


def _without_stain(series: Series) -> Series:
    """Named channels bring a `stain` each, which takes the place of the series' own."""
    if not any(map(name_of, series.acquisition.roles or ())):
        return series
    return replace(series, entities={key: value for key, value in series.entities.items() if key != "stain"})


def index_subject(root: Path, label: str, stitched: Sequence[Mapping[str, str]] = ()) -> Subject:
    """Everything of one subject that the app can use. No tile is opened.

    `stitched` are the entities of the series whose tiles may have been archived, so that their absence is no error.
    """
    folder, series = root / f"sub-{label}", list(_source_series(root, label, stitched))
    volumes, unread = _volumes(root, label), list[str]()
    for micr in filter(Path.is_dir, [folder / "micr", *sorted(folder.glob("ses-*/micr"))]):
        series += _series_in(root, micr, label, "2PE")
        unread += _unread_images(micr)
        volumes += sorted(path for path in micr.glob("*.nii*") if not is_stray(path.name))
        if not _is_two_photon(micr, series):
            series += _series_in(root, micr, label, "SPIM")
        elif light_sheet := next(micr.glob("*_SPIM.*"), None):
            unread.append(f"{light_sheet.name} is NOT used: give light-sheet images a session or subject of their own.")
    series = [_without_stain(one) for one in series]
    for i, one in enumerate(series):
        if twin := next((other for other in series[:i] if other.entities == one.entities), None):
            raise DataError(f"{twin.source} and {one.source} both hold the same sample. Move one of them away.")
    scans = sort_scans(volumes)
    notes = [f"Not used by this version: {', '.join(scans.unused)}."] if scans.unused else []
    return Subject(label, series, scans.structural, scans.recordings, notes + unread)
