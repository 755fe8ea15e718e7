"""Series of mounted sections in a raw dataset: Nissl, backlit and retrograde. Each chunk is one section."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, InvalidDatasetError, UnreadableError
from bmcr_app.io.bids.chunks import Chunk, example_of, find_chunks, read_chunks
from bmcr_app.io.bids.inheritance import inherited_keys
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import read_json
from bmcr_app.io.images import raster
from bmcr_app.io.images.scene import ImageHeader, notes_on
from bmcr_app.io.tiles.series import sizes_in_sidecar

STAINS: dict[str, tuple[dict[str, str], str]] = {
    "nissl": ({"stain": "nissl"}, "BF"),
    "backlit": ({"acq": "backlit"}, "BF"),
    "retrograde": ({"stain": "cre"}, "FLUO"),
}
"""The entities and suffix that an import gives each stain's files."""

FLUORESCENT_ROLES = ("retrograde", "tracer", "background", "other")
MAX_SECTIONS = 5000
_NAME = re.compile(r"(?=.*_(?:BF|FLUO)\.)(.*?)(?:_chunk-([0-9]+))?_(BF|FLUO)(\..+)")
_SAMPLE_ENTITIES = ("sub", "ses", "sample", "run")


@dataclass(frozen=True)
class SectionImage:
    """One section's file. `shape` and `pixel_mm` are (row, column); `depth_mm` is its place along the cutting axis."""

    number: int
    path: Path
    shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    depth_mm: float


@dataclass(frozen=True)
class StainSeries:
    """`roles` names the channels of fluorescent images, where the sidecar does. `spacing_mm` is one step of numbers."""

    stain: str
    sections: Mapping[int, SectionImage]
    orientation: str
    spacing_mm: float
    hemisphere: str | None = None
    roles: tuple[str, ...] | None = None
    imported: Sequence[int] | None = None
    """The sections that the last import wrote, if the sidecar says."""


@dataclass(frozen=True)
class Sample:
    """The series cut from one brain, by stain."""

    entities: Mapping[str, str]
    series: dict[str, StainSeries] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def parse_hemisphere(value: object, where: object) -> str:
    words = {"l": "L", "left": "L", "r": "R", "right": "R", "both": "both"}
    if (found := words.get(str(value).strip().casefold())) is None:
        raise DataError(f"{where}: the hemisphere is {value!r}. Write L, R or both.")
    return found


def parse_fluorescent_roles(value: object, where: object) -> tuple[str, ...]:
    roles = tuple(str(role).strip().lower() for role in value) if isinstance(value, list | tuple) else ()
    repeated = any(roles.count(role) > 1 for role in FLUORESCENT_ROLES[:-1])
    if set(roles) - set(FLUORESCENT_ROLES) or "retrograde" not in roles or repeated:
        raise DataError(
            f"{where}: the channel roles are {value!r}. List one for each channel, from "
            f"{', '.join(FLUORESCENT_ROLES)}. Only retrograde is required, and only other may be repeated."
        )
    return roles


def default_roles(channels: int) -> tuple[str, ...]:
    """What fluorescent channels show, as in the BMCR, where nothing else is said."""
    return ("retrograde", "tracer", *["other"] * channels)[:channels]


def channel_names(series: StainSeries) -> tuple[str, ...]:
    """The roles of fluorescent images, the three colours, or else the stain's own name."""
    if series.roles:
        return series.roles
    header = raster.read_header(next(iter(series.sections.values())).path, photograph=True)
    if series.stain == "retrograde":
        return default_roles(header.shape[1])
    return ("red", "green", "blue") if header.rgb else (series.stain,)


def _section_header(path: Path) -> ImageHeader:
    header = raster.read_header(path, photograph=True)
    if header.shape[0] > 1:
        raise DataError(f"{path} holds {header.shape[0]} planes. Save one file for each section.")
    return header


def section_shape(path: Path) -> tuple[int, int]:
    rows, columns = _section_header(path).shape[2:]
    return rows, columns


def stain_of(entities: Mapping[str, str], suffix: str) -> str | None:
    if suffix == "FLUO":
        return "retrograde"
    if entities.get("acq", "").casefold() == "backlit":
        return "backlit"
    return "nissl" if entities.get("stain", "nissl").casefold() in ("nissl", "cv", "cresyl", "thionin") else None


def _read_series(
    stain: str, chunks: Mapping[int, Chunk], keys: Mapping[str, Any], where: Path, notes: list[str]
) -> StainSeries:
    if len(chunks) > MAX_SECTIONS:
        raise DataError(f"{where.parent} has {len(chunks):,} {stain} sections, past the limit of {MAX_SECTIONS:,}.")
    acquisition, sections = read_chunks(chunks, keys, where, notes, with_roles=False)  # these channels have others
    if own := chunks[min(chunks)].sidecar:
        keys, where = {**keys, **read_json(Path(own))}, Path(own)
    found, headers, conflicts = {}, {}, list[str]()
    sizes = replace(sizes_in_sidecar(acquisition), spacing_mm=None)  # a section's own z size is its thickness
    for section in sections:
        if len(section.names) > 1:
            raise DataError(f"{section.names[0]} and {section.names[1]} lie in one plane. Stitch them into one image.")
        path = Path(section.files[0][0])
        try:
            header = _section_header(path)
        except UnreadableError as error:
            notes.append(f"The {stain} section {section.number} is left out: {error}")
            continue
        headers[path], conflicts = [header], conflicts or sizes.check(header, path)
        shape = (header.shape[2], header.shape[3])
        found[section.number] = SectionImage(section.number, path, shape, acquisition.pixel_mm, section.z_mm)
    if not found:
        raise DataError(f"No {stain} section in {where.parent} can be read. {notes[-1]}")
    notes += notes_on(headers) + conflicts
    steps = np.diff([one.z_mm for one in sections]) / np.diff([one.number for one in sections])
    return StainSeries(
        stain,
        found,
        acquisition.orientation,
        round(float(np.median(steps)), 9) if len(steps) else acquisition.spacing_mm or 0.05,
        parse_hemisphere(keys["Hemisphere"], where) if "Hemisphere" in keys else None,
        parse_fluorescent_roles(keys["ChannelRoles"], where)
        if stain == "retrograde" and "ChannelRoles" in keys
        else None,
        imported if isinstance(imported := keys.get("ImportedSections"), list) else None,
    )


def index_histology(root: Path, label: str) -> tuple[list[Sample], list[str]]:
    """A subject's samples, and notes on the series that are not used. Only headers are read."""
    top, samples, unused = root / f"sub-{label}", dict[str, Sample](), []
    for folder in filter(Path.is_dir, [top / "micr", *sorted(top.glob("ses-*/micr"))]):
        for chunks in find_chunks(folder, _NAME):
            entities, suffix, _ = parse_name((example := example_of(chunks)).name)
            entities.pop("chunk", None)
            plain = all(re.fullmatch("[A-Za-z0-9]+", value) for value in entities.values())
            if entities.get("sub") != label or entities.keys() - {*_SAMPLE_ENTITIES, "stain", "acq"} or not plain:
                raise InvalidDatasetError(
                    f"{example} is not a BIDS name. Name it like sub-{label}_sample-brain_stain-nissl_chunk-1_BF.png."
                )
            if (stain := stain_of(entities, suffix)) is None:
                unused.append(f"The series of {example.name} is NOT used: it is neither stain-nissl nor acq-backlit.")
                continue
            own = {key: entities[key] for key in _SAMPLE_ENTITIES if key in entities}
            sample = samples.setdefault(str(own), Sample(own))
            if stain in sample.series:
                other = next(iter(sample.series[stain].sections.values())).path
                raise DataError(f"{other} and {example.name} are two {stain} series of one sample. Move one away.")
            keys, where = inherited_keys(root, folder, entities, suffix)
            sample.series[stain] = _read_series(stain, chunks, keys, where, sample.notes)
    return list(samples.values()), unused
