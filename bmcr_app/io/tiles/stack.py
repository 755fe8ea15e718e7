"""Check a series against its files' headers, and give each section its place in an evenly spaced stack."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import BACKGROUND, KINDS, UNUSED, kind_of
from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io import units
from bmcr_app.io.images.colours import holds_one_channel, is_one_channel_in_disguise
from bmcr_app.io.images.ome_tiff import Scope
from bmcr_app.io.images.raster import OWN_FILE, OWN_PLANES, open_image, read_header
from bmcr_app.io.images.scene import ImageHeader, notes_on
from bmcr_app.io.tiles.pixel_scale import UNSCALED, PixelScale, choose_scale, fits_counts
from bmcr_app.io.tiles.roles import DEFAULT_ROLES
from bmcr_app.io.tiles.series import Section, Series, number_ranges, sizes_in_sidecar

MAX_SLOTS = 20_000
MAX_SECTION_MM = 300.0
MAX_SECTION_PIXELS = 120_000
HEADERS_CHECKED = 3000
_LONE_SECTION_MM = 0.05
_FEWEST_PERIODS, _LONGEST_PERIOD, _MOSTLY = 3, 200, 0.8
_SCALE_PIXELS, _SCALE_IMAGES, _SCALE_SAMPLE = 30_000_000, (8, 400), 500_000
_SCALE_BANDS, _BAND_ROWS = 4, 64


@dataclass(frozen=True)
class SectionStack:
    """A checked series, without its tiles. `channels` gives the channel in the files for each of `roles`."""

    pixel_mm: tuple[float, float]
    spacing_mm: float
    first_z_mm: float
    slots: int
    orientation: str
    roles: tuple[str, ...]
    channels: tuple[int, ...]
    tile_shape: tuple[int, ...]
    tiled: bool
    stage_known: bool
    scale: PixelScale = UNSCALED

    def slot(self, section: Section) -> int:
        return round((section.z_mm - self.first_z_mm) / self.spacing_mm)


def scope_of(files: Sequence[str]) -> Scope:
    """A tile's one file may keep its channels in other files of an OME dataset. Of several, each stands for itself."""
    return OWN_PLANES if len(files) == 1 else OWN_FILE


def common_header(files: Iterable[str], source: Path) -> ImageHeader:
    """The header that the files share."""
    return next(iter(_alike_headers(files, source, OWN_FILE).values()))


def _alike_headers(files: Iterable[str], source: Path, scope: Scope) -> dict[Path, ImageHeader]:
    """Of many files a spread sample is opened; damaged ones are passed over."""
    files = list(dict.fromkeys(files))
    headers = {}
    for path in map(Path, files[:: max(1, len(files) // HEADERS_CHECKED) | 1]):
        with suppress(UnreadableError):
            headers[path] = read_header(path, scope)
    if not headers:
        raise DataError(f"No image of {source} can be read: {files[0]} and the rest are damaged. Copy them again.")
    usual = Counter((header.shape, header.dtype) for header in headers.values()).most_common(1)[0][0]
    for file, header in headers.items():
        if (header.shape, header.dtype) != usual:
            raise DataError(
                f"{file} has {_in_words(header.shape)} of {header.dtype}, but the others have {_in_words(usual[0])} "
                f"of {usual[1]}. Images of one series must be alike: export it again, or take it out."
            )
    return headers


def _spread_files(sections: Sequence[Section]) -> list[str]:
    """The files of tiles from all through the series, about as many as are checked."""
    step = max(1, sum(len(section.files) for section in sections) * len(sections[0].files[0]) // HEADERS_CHECKED) | 1
    files, first = list[str](), 0
    for section in sections:
        files += [file for tile in range(first, len(section.files), step) for file in section.files[tile]]
        first = (first - len(section.files)) % step
    return files


def _in_words(shape: tuple[int, ...]) -> str:
    extras = [f"{n} {word}" for n, word in zip(shape, ("planes", "channels"), strict=False) if n > 1]
    return " and ".join([*extras, f"{shape[3]} × {shape[2]} pixels"])


def _roles(series: Series, channels: int, notes: list[str]) -> tuple[str, ...]:
    roles = series.acquisition.roles
    if roles is None:
        roles = (*DEFAULT_ROLES, *[UNUSED] * channels)[:channels]
        if channels > len(DEFAULT_ROLES):
            notes.append(f"Of {channels} channels only the first three are used. Set ChannelRoles to choose.")
    if len(roles) != channels:
        raise DataError(
            f"{series.source}: ChannelRoles lists {len(roles)} channels, {list(roles)}, but the images have "
            f"{channels}. Give one role for each channel."
        )
    return roles


def _brightest_colour(series: Series, header: ImageHeader) -> int | None:
    """Of RGB images that show one channel, the colour that holds it. None if the colours are channels."""
    tiles = [(section.plane, section.files[len(section.files) // 2]) for section in series.sections]
    roles, is_one_of_several = series.acquisition.roles, len(tiles[0][1]) > 1
    if not header.rgb or header.maybe_planes or (roles and len(roles) > 1 and not is_one_of_several):
        return None
    is_one_channel = holds_one_channel if roles or is_one_of_several else is_one_channel_in_disguise
    brightness = np.zeros(3)
    for plane, files in tiles[:: max(1, len(tiles) // _SCALE_IMAGES[0])]:
        for file in files:
            with suppress(UnreadableError):
                pixels = _some_rows(file, plane, scope_of(files))[:3]
                if pixels.any() and not is_one_channel(pixels, Path(file)):
                    return None
                brightness += pixels.mean(axis=(1, 2))
    return int(brightness.argmax()) if brightness.any() else None


def _channel_roles(series: Series, header: ImageHeader, notes: list[str]) -> tuple[str, ...]:
    """The role of each channel of a tile's file, or of each of its files."""
    files, colour = series.sections[0].files[0], _brightest_colour(series, header)
    if len(files) > 1:
        if header.shape[1] > 1 and colour is None:
            raise DataError(
                f"{files[0]} is one of {len(files)} channels, but holds {header.shape[1]}. Save it as grey."
            )
        return _roles(series, len(files), notes)
    if colour is None:
        return _roles(series, header.shape[1], notes)
    role = (series.acquisition.roles or [BACKGROUND])[0]
    notes.append(f"The images are RGB, but show a single channel, which is taken as the {role}.")
    return (*[UNUSED] * colour, role)


def _check_headers(series: Series, headers: Mapping[Path, ImageHeader]) -> list[str]:
    """Refuse headers that contradict the sidecar, and give what they have to tell."""
    first = next(iter(headers.values()))
    if first.shape[0] > 1 and series.acquisition.turned_stacks:
        raise DataError(series.acquisition.turned_stacks)
    notes = notes_on({path: [header] for path, header in headers.items()})
    if len(headers) == 1 and len(first.members) > first.shape[1]:
        notes.append(f"{series.source} is one of {len(first.members)} files of an OME dataset: only its planes count.")
    by_size = {(header.pixel_mm, header.spacing_mm): path for path, header in reversed(list(headers.items()))}
    sizes = sizes_in_sidecar(series.acquisition)
    conflicts = [sizes.check(headers[path], path) for path in by_size.values()]
    return notes + next(filter(None, conflicts), [])


def _split_planes(series: Series, planes: int) -> list[Section]:
    """A file with several planes holds that many sections."""
    step = series.acquisition.spacing_mm
    if planes == 1 or series.source.suffix.lower() == ".zarr":
        return list(series.sections)
    if step is None:
        raise DataError(f"{series.source}: images have {planes} planes, but PixelSize has no third value. Add it.")
    split = [replace(one, z_mm=one.z_mm + k * step, plane=k) for one in series.sections for k in range(planes)]
    return [replace(one, number=1 + round((one.z_mm - split[0].z_mm) / step)) for one in split]


def lattice_step(z_mm: Sequence[float], stated_mm: float | None, source: object) -> float:
    """The spacing on which all sections lie: the stated one, or a multiple if only every n-th section is there."""
    z = np.sort(z_mm)
    gaps = np.diff(z)
    if not len(gaps):
        return stated_mm or _LONE_SECTION_MM
    if gaps.min() < 1e-5:
        raise DataError(
            f"{source}: two sections lie at z = {z[gaps.argmin()] * 1000:g} µm. If each file holds several planes, "
            "place the files with ChunkTransformationMatrix; else remove one."
        )
    smallest = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    for step in filter(None, (stated_mm, float(np.ptp(z) / np.rint(gaps / smallest).sum()))):
        slots = (z - z[0]) / step
        if np.abs(slots - np.rint(slots)).max() < 0.25 and np.diff(np.rint(slots)).min() > 0:
            every = math.gcd(*np.rint(slots).astype(int).tolist())
            return step * (1 if every == 2 and len(z) < 4 else every)  # of three sections, one may just be missing
    raise DataError(
        f"{source}: sections are unevenly spaced, from {gaps.min() * 1000:g} to {gaps.max() * 1000:g} µm apart. "
        "Set the third value of PixelSize to a step of which every distance is a multiple."
    )


def _imaged_in_turn(filled: set[int], slots: int) -> tuple[int, set[int]]:
    """A period in which the same planes are always empty, as below a cut's optical layers, and the other planes."""
    for period in range(2, min(slots // _FEWEST_PERIODS, _LONGEST_PERIOD) + 1):
        imaged = {slot % period for slot in filled}
        if len(imaged) < period and len(filled) > _MOSTLY * slots * len(imaged) / period:
            return period, imaged
    return 1, {0}


def spacing_notes(series: Series | None, stack: SectionStack, sections: Sequence[Section]) -> list[str]:
    """Warnings of thick, missing and incomplete sections."""
    notes, stated, step_um = [], series and series.acquisition.spacing_mm, stack.spacing_mm * 1000
    if stated and stack.spacing_mm > 1.5 * stated:
        notes.append(f"Sections lie {step_um:g} µm apart, so each stands for that thickness of tissue.")
    if series and stated is None and len(sections) == 1:
        notes.append(f"No section spacing is stated, so volumes take the section as {step_um:g} µm thick.")
    filled = {stack.slot(section) for section in sections}
    period, imaged = _imaged_in_turn(filled, stack.slots)
    if period > 1:
        notes.append(f"Of every {period} planes {len(imaged)} were imaged. Densities and volumes leave the others out.")
    if empty := [slot for slot in range(stack.slots) if slot not in filled and slot % period in imaged]:
        every = round((sections[-1].number - sections[0].number) / (stack.slots - 1))
        numbers = number_ranges([sections[0].number + every * slot for slot in empty], every)
        notes.append(f"Section {numbers} is missing and leaves a gap, which densities leave out.")
    usual, how_many = Counter(len(section.names) for section in sections).most_common(1)[0]
    if how_many > len(sections) / 2 and (short := [s.number for s in sections if len(s.names) < usual]):
        notes.append(f"Section {number_ranges(short)} has fewer tiles than the usual {usual}: some may be missing.")
    return notes


def _check_extent(series: Series, stack: SectionStack) -> None:
    if stack.slots > MAX_SLOTS:
        raise DataError(f"{series.source} spans {stack.slots:,} sections, past the limit of {MAX_SLOTS:,}.")
    positions = np.concatenate([section.positions_mm for section in series.sections])
    tile_mm = np.multiply(stack.tile_shape, stack.pixel_mm)
    size = np.ptp(positions, axis=0) + tile_mm
    if size.max() > MAX_SECTION_MM or (size / stack.pixel_mm).max() > MAX_SECTION_PIXELS:
        raise DataError(
            f"{series.source}: sections would be {size[1]:g} × {size[0]:g} mm, past the limit of {MAX_SECTION_MM:g} mm "
            f"or {MAX_SECTION_PIXELS:,} pixels a side. Check the unit of the pixel size and of the tile positions."
        )
    fullest = max(series.sections, key=lambda section: len(section.names))
    covered = np.prod(np.ptp(fullest.positions_mm, axis=0) / tile_mm + 1)
    if len(fullest.names) > 1 and covered < 1.05 + len(fullest.names) / 20:
        raise DataError(
            f"{series.source}: the {len(fullest.names)} tiles of section {fullest.number} lie on top of one another, "
            f"within {np.ptp(fullest.positions_mm) * 1000:g} µm. Check the unit of the tile positions."
        )


def _some_rows(file: str, plane: int, scope: Scope) -> Array:
    """(channel, row, column): a whole image, or a few bands of a large one."""
    with open_image(Path(file), scope) as image:
        shape = image.header.shape[2:]
        if math.prod(shape) <= _SCALE_PIXELS / _SCALE_IMAGES[0] or not image.banded:
            return image.read(plane)
        tops = np.linspace(0, shape[0], _SCALE_BANDS + 2)[1:-1].astype(int).tolist()
        return np.concatenate([image.read(plane, slice(top, top + _BAND_ROWS)) for top in tops], axis=1)


def _sample_pixels(stack: SectionStack, sections: Sequence[Section]) -> tuple[list[Array], float]:
    """Pixels of each channel from all through the series, the background's first, and the highest that was seen."""
    images = [(section.plane, files) for section in sections for files in section.files]
    count = int(np.clip(_SCALE_PIXELS // math.prod(stack.tile_shape), *_SCALE_IMAGES))
    chosen = images[:: max(1, len(images) // count) | 1]
    order = sorted(range(len(stack.roles)), key=lambda index: KINDS.index(kind_of(stack.roles[index])))
    samples, top = [np.zeros((len(order), 0))], 0.0
    for plane, files in chosen:
        with suppress(UnreadableError):
            parts = [_some_rows(file, plane, scope_of(files)) for file in files]
            channels = list(parts[0]) if len(parts) == 1 else [part[:3].max(axis=0) for part in parts]
            pixels = np.stack([channels[stack.channels[index]].ravel() for index in order])
            top = max(top, float(pixels.max(where=np.isfinite(pixels), initial=0)))
            samples.append(pixels[:, :: max(1, pixels.shape[1] * len(chosen) // _SCALE_SAMPLE) | 1].copy())
    return list(np.hstack(samples)), top


def inspect_series(series: Series) -> tuple[SectionStack, list[Section], list[str]]:
    """The stack, its sections in order, and warnings. Pixels are sampled only if they are not 8 or 16-bit counts."""
    acquisition, notes = series.acquisition, list(series.notes)
    headers = _alike_headers(_spread_files(series.sections), series.source, scope_of(series.sections[0].files[0]))
    header = next(iter(headers.values()))
    notes += _check_headers(series, headers)
    roles = _channel_roles(series, header, notes)
    sections = sorted(_split_planes(series, header.shape[0]), key=lambda section: section.z_mm)
    step = lattice_step([section.z_mm for section in sections], acquisition.spacing_mm, series.source)
    units.spacing_mm(step * 1000, series.source)
    stack = SectionStack(
        pixel_mm=acquisition.pixel_mm,
        spacing_mm=step,
        first_z_mm=sections[0].z_mm,
        slots=round((sections[-1].z_mm - sections[0].z_mm) / step) + 1,
        orientation=acquisition.orientation,
        roles=tuple(role for role in roles if role != UNUSED),
        channels=tuple(i for i, role in enumerate(roles) if role != UNUSED),
        tile_shape=header.shape[2:],
        tiled=any(len(section.names) > 1 for section in sections),
        stage_known=acquisition.stage_known,
    )
    _check_extent(series, stack)
    if not fits_counts(header.dtype):
        scale, said = choose_scale(*_sample_pixels(stack, sections), header.dtype)
        stack, notes = replace(stack, scale=scale), notes + said
    return stack, sections, notes + spacing_notes(series, stack, sections)
