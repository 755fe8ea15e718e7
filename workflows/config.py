"""The config file: one TOML table for each method, checked against the methods' own settings."""

from __future__ import annotations

import dataclasses
import difflib
import json
import tomllib
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import TypeAdapter, ValidationError

from bmcr_app.connectivity.connectome_settings import ConnectomeSettings
from bmcr_app.core.errors import UsageError
from bmcr_app.core.limits import check_ranges
from bmcr_app.cortex.settings import PatchSettings
from bmcr_app.diffusion.settings import DiffusionSettings, PreprocessingSettings, TractographySettings
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.histology.settings import HistologySettings
from bmcr_app.io.files import FORMAT_VERSION, read_text
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.statistics.settings import ContrastSettings, GroupSettings
from bmcr_app.stpt.settings import (
    CellSettings,
    InjectionSettings,
    IntensitySettings,
    ShadingSettings,
    StitchSettings,
    TracerSettings,
)

_VERSION_KEY = "format_version"


@dataclass(frozen=True)
class MapSettings:
    voxel_um: float | None = None
    """Voxel size of the channels, and of the maps of tracer and cells, in a template. Unset, the template's own."""

    def __post_init__(self) -> None:
        check_ranges(self, voxel_um=(10, 2000))


@dataclass(frozen=True)
class FullResolutionSettings:
    enabled: bool = True
    """Whether every channel and the tracer mask are also written at full resolution in each output space."""
    pixel_um: float = 3.0
    """Pixel size of those coronal sections, or the data's own where that is coarser."""
    spacing_um: float = 50.0
    """Distance between them, or the data's own where that is coarser."""

    def __post_init__(self) -> None:
        if not (0.5 <= self.pixel_um <= 500 and 5 <= self.spacing_um <= 2000):
            raise ValueError("pixel_um must lie between 0.5 and 500, and spacing_um between 5 and 2000")


@dataclass(frozen=True)
class Config:
    shading: ShadingSettings = field(default_factory=ShadingSettings)
    stitching: StitchSettings = field(default_factory=StitchSettings)
    injection: InjectionSettings = field(default_factory=InjectionSettings)
    cells: CellSettings = field(default_factory=CellSettings)
    tracer: TracerSettings = field(default_factory=TracerSettings)
    intensity: IntensitySettings = field(default_factory=IntensitySettings)
    patches: PatchSettings = field(default_factory=PatchSettings)
    registration: RegistrationSettings = field(default_factory=RegistrationSettings)
    histology: HistologySettings = field(default_factory=HistologySettings)
    retrograde: RetrogradeSettings = field(default_factory=RetrogradeSettings)
    dwi_preprocessing: PreprocessingSettings = field(default_factory=PreprocessingSettings)
    diffusion: DiffusionSettings = field(default_factory=DiffusionSettings)
    tractography: TractographySettings = field(default_factory=TractographySettings)
    connectome: ConnectomeSettings = field(default_factory=ConnectomeSettings)
    fmri: FmriSettings = field(default_factory=FmriSettings)
    maps: MapSettings = field(default_factory=MapSettings)
    full_resolution: FullResolutionSettings = field(default_factory=FullResolutionSettings)
    template: TemplateSettings = field(default_factory=TemplateSettings)
    group: GroupSettings = field(default_factory=GroupSettings)
    contrast: ContrastSettings = field(default_factory=ContrastSettings)


TABLES: dict[str, Any] = typing.get_type_hints(Config)


def _keys(table: str) -> list[str]:
    return [item.name for item in dataclasses.fields(TABLES[table])]


def _unknown(path: Path, key: str, table: str | None) -> UsageError:
    known = _keys(table) if table else list(TABLES)
    if homes := [name for name in TABLES if key in _keys(name)]:
        fix = f"It belongs under [{'] or ['.join(homes)}]."
    elif close := difflib.get_close_matches(key.lower(), known, n=1):
        fix = f"Did you mean {close[0]!r}?"
    else:
        fix = f"Choose from: {', '.join(known)}."
    return UsageError(f"{path}: unknown key {key!r}{f' in [{table}]' if table else ''}. {fix}")


def _read_table(path: Path, name: str, values: Any) -> Any:
    if not isinstance(values, dict):
        raise UsageError(f"{path}: {name} is {values!r}, but must be a table. Write [{name}], and its keys below.")
    for key in values:
        if key not in _keys(name):
            raise _unknown(path, key, name)
    try:
        # Through JSON, strict checking takes lists for tuples and text for paths, but not true for 1.
        settings = TypeAdapter(TABLES[name]).validate_json(json.dumps(values, default=str), strict=True)
    except ValidationError as error:
        problem = error.errors()[0]
        where = f"{problem['loc'][0]} is {problem['input']!r}. " if problem["loc"] else ""
        raise UsageError(f"{path}, [{name}]: {where}{problem['msg'].removeprefix('Value error, ')}.") from None
    files = {key: (path.parent / v.expanduser()).absolute() for key, v in vars(settings).items() if isinstance(v, Path)}
    # A default that is written out must stay the default: 2 is read as 2.0, which has another fingerprint.
    defaults = {key: value for key, value in vars(TABLES[name]()).items() if value == getattr(settings, key)}
    return replace(settings, **defaults | files)


def load_config(path: Path | None) -> Config:
    """The defaults, with whatever the file sets. Paths in it are relative to the file."""
    if path is None:
        return Config()
    try:
        content = tomllib.loads(read_text(path, max_bytes=2**20).replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}. Write key = value, with text in quotes.") from None
    return config_from(content, path)


def config_from(tables: Mapping[str, Any], path: Path) -> Config:
    """The same from the content of a file. `path` names it in messages."""
    content = dict(tables)
    if (version := content.pop(_VERSION_KEY, FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
        raise UsageError(f"{path} has {_VERSION_KEY} {version!r}, from a newer bmcr-app. Upgrade to use it.")
    for name in content:
        if name not in TABLES:
            raise _unknown(path, name, None)
    return Config(**{name: _read_table(path, name, values) for name, values in content.items()})


def _as_toml(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """TOML has neither null nor paths."""
    return {key: str(value) if isinstance(value, Path) else value for key, value in fields if value is not None}


def to_toml(config: Config) -> str:
    """A config file that gives these settings back."""
    return tomli_w.dumps({_VERSION_KEY: FORMAT_VERSION, **dataclasses.asdict(config, dict_factory=_as_toml)})
