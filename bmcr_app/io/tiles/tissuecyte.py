"""A TissueCyte's own folder. The layout is inferred from others' readers; no real Mosaic file has been tried."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import UNUSED
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io import units
from bmcr_app.io.tiles.mosaic import Mosaic
from bmcr_app.io.tiles.roles import DEFAULT_ROLES
from bmcr_app.io.tiles.series import ImagingParameters, Section, Series, parse_acquisition
from bmcr_app.io.tiles.tile_folders import TileFiles, TileNames
from bmcr_app.io.tiles.tissuecyte_runs import ImagedCut, find_runs, join_runs

_USUAL_STAGE_AXES = ["+Y", "-X"]
_LAYER_TOLERANCE = 0.1
"""How far a layer may lie from its plane, as a share of the distance between layers."""


@dataclass(frozen=True)
class _Layers:
    """Each cut is divided into so many evenly spaced `planes`, of which its layers take the `places`."""

    planes: int
    places: Sequence[int]
    spacing_mm: float


def stage_axes(sidecar: Mapping[str, Any], where: Path) -> Array:
    """From the stage's (X, Y) to (row, column). The default holds only until the overlaps tell better."""
    given = sidecar.get("StageAxes", _USUAL_STAGE_AXES)
    directions = {"+X": (1, 0), "-X": (-1, 0), "+Y": (0, 1), "-Y": (0, -1)}
    names = [str(name).upper() for name in given] if isinstance(given, list) else []
    if set(names) - directions.keys() or sorted(name[1] for name in names) != ["X", "Y"]:
        raise DataError(f'{where}: StageAxes is {given!r}. Give those along column and row, as in ["+Y", "-X"].')
    return np.array([directions[name] for name in reversed(names)]).T


def restaged(sections: Sequence[Section], sidecar: Mapping[str, Any], where: Path) -> list[Section]:
    """Imported sections, which were placed by the usual axes, by those of the sidecar."""
    turn = stage_axes({}, where).T @ stage_axes(sidecar, where)
    return [replace(section, positions_mm=section.positions_mm @ turn) for section in sections]


def _optical_layers(mosaic: Mosaic) -> _Layers | None:
    """The fewest planes on which layers 2 × zres apart lie; None if they divide the cut evenly, or zres is unknown."""
    apart_um, cut_um = 2 * mosaic.number("zres", 0), mosaic.number("sectionres")
    if mosaic.layers == 1 or apart_um <= 0:
        return None
    depths_um = apart_um * np.arange(mosaic.layers)
    for planes in range(mosaic.layers, int(cut_um / units.SPACING_RANGE_UM[0]) + 1):
        places = np.rint(depths_um * planes / cut_um).astype(int)
        if places[-1] < planes and np.abs(places * cut_um / planes - depths_um).max() <= _LAYER_TOLERANCE * apart_um:
            return _Layers(planes, places.tolist(), cut_um / 1000 / planes) if planes > mosaic.layers else None
    raise DataError(
        f"{mosaic.path}: {mosaic.layers} layers, 2 × zres = {apart_um:g} µm apart, do not fit into a cut of "
        f"sectionres = {cut_um:g} µm. Correct whichever is wrong, or state the spacing of the layers yourself: with "
        "--spacing, or as the third value of PixelSize."
    )


def _stage_positions(cuts: Mapping[int, ImagedCut]) -> dict[int, Array]:
    """A cut whose own were not reported has those of another: of its run if possible, and else of as many tiles."""
    reported = {
        number: cut.own.stage_mm[: cut.run.tiles]
        for number, cut in cuts.items()
        if cut.own and len(cut.own.stage_mm) >= cut.run.tiles
    }
    of_run = {cuts[number].run: places for number, places in reversed(reported.items())}
    of_size = {len(places): places for places in reversed(reported.values())}
    for run in {cut.run for cut in cuts.values()} - of_run.keys():
        of_run[run] = of_size[run.tiles] if run.tiles in of_size else run.serpentine_mm()
    return {number: reported.get(number, of_run[cut.run]) for number, cut in cuts.items()}


def _sections(cuts: Mapping[int, ImagedCut], layers: _Layers, channels: Sequence[int], axes: Array) -> list[Section]:
    sections = []
    for (cut_number, cut), stage_mm in zip(cuts.items(), _stage_positions(cuts).values(), strict=True):
        for layer, place in enumerate(layers.places):
            start = cut.first_tile + layer * cut.run.tiles
            tiles, number = range(start, start + cut.run.tiles), (cut_number - 1) * layers.planes + place + 1
            names, files = TileNames(cut.tiles, tiles, channels), TileFiles(cut.tiles, tiles, channels)
            sections.append(Section(number, number * layers.spacing_mm, names, files, stage_mm @ axes))
    return sections


def _parameters(
    mosaic: Mosaic, channels: Sequence[int], sidecar: Mapping[str, Any], where: Path, notes: list[str]
) -> ImagingParameters:
    is_stated = "PixelSize" in sidecar
    if not is_stated:
        sidecar = {**sidecar, "PixelSize": [mosaic.number("xres"), mosaic.number("yres")], "PixelSizeUnits": "um"}
    found = parse_acquisition(sidecar, where, notes)
    if found.roles is None and channels[0] == 1:
        found = replace(
            found, roles=tuple(dict(enumerate(DEFAULT_ROLES, 1)).get(channel, UNUSED) for channel in channels)
        )
    return replace(found, stage_known="StageAxes" in sidecar, pixel_source="stated" if is_stated else "nominal")


def read_tissuecyte(
    entities: Mapping[str, str], folder: Path, sidecar: Mapping[str, Any], where: Path, spacing_mm: float | None = None
) -> Series:
    """Index a brain's runs by their names and Mosaic files. `sidecar` and `spacing_mm` overrule the sizes in those."""
    notes: list[str] = []
    runs = find_runs(folder, notes)
    mosaic, cuts = runs[0].mosaic, join_runs(runs, notes)
    channels = sorted({channel for cut in cuts.values() for channel in cut.tiles.channels})
    parameters, axes = _parameters(mosaic, channels, sidecar, where, notes), stage_axes(sidecar, where)
    if len(channels) < (announced := int(mosaic.number("channels", 0))):
        notes.append(f"{mosaic.path.name} announces {announced} channels, but there are tiles of {len(channels)}.")

    def series_of(layers: _Layers, note: str) -> Series:
        own = replace(parameters, spacing_mm=layers.spacing_mm)
        told = [*notes, note] if mosaic.layers > 1 else notes
        return Series(entities, folder, own, _sections(cuts, layers, channels, axes), told)

    stated_mm = spacing_mm or parameters.spacing_mm
    even_mm = stated_mm or mosaic.number("sectionres") / 1000 / mosaic.layers
    evenly = series_of(
        _Layers(mosaic.layers, range(mosaic.layers), even_mm),
        f"The {mosaic.layers} optical layers of each cut are taken as sections {even_mm * 1000:g} µm apart.",
    )
    layers = None if stated_mm else _optical_layers(mosaic)
    if layers is None:
        return evenly
    note = (
        f"The {mosaic.layers} optical layers of each cut lie 2 × zres = {2 * mosaic.number('zres'):g} µm apart, on "
        f"{layers.planes} planes of {layers.spacing_mm * 1000:.3g} µm. Volumes count the imaged planes only."
    )
    return replace(series_of(layers, note), evenly_layered=evenly)
