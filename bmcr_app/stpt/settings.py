"""Parameters of the two-photon methods. Each class is a table of the config file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from bmcr_app.core.channels import CELLS, TRACER, kind_of
from bmcr_app.core.limits import check_ranges

MOST_SITES = 20

Role = Literal["background", "tracer", "injection"]
Method = Literal["auto", "unet", "classical"]
Drift = Literal["auto", "always", "never"]
Normalisation = Literal["percentile99", "maximum"]


@dataclass(frozen=True)
class ShadingSettings:
    channels: tuple[Role, ...] = ("background", "tracer")
    """The channels that are corrected; cells count as tracer. The papers leave the injection channel as it is."""
    method: Literal["robust", "mean"] = "robust"
    """`mean` is the papers' average of tiles, which needs thousands. `robust` also works from a few dozen."""
    mean_range: tuple[float, float] = (2, 2500)
    """With `mean`, pixels outside this range are left out."""
    sample_tiles: int = 600
    """How many tiles the fields are estimated from."""

    def __post_init__(self) -> None:
        check_ranges(self, sample_tiles=(8, 100_000))

    def covers(self, role: str) -> bool:
        return kind_of(role).replace(CELLS, TRACER) in self.channels


@dataclass(frozen=True)
class StitchSettings:
    crop_um: float = 68.0
    """Width of a tile's border that is used only where no other tile lies; at most 30% of the overlap."""
    refine: Literal["auto", "always", "never"] = "auto"
    """Whether tiles are moved to fit their overlaps. `auto` does so if a sample shows that the stage drifts."""
    max_shift_um: float = 100.0
    """How far a tile may move against its neighbour."""

    def __post_init__(self) -> None:
        check_ranges(self, crop_um=(0, 2000), max_shift_um=(1, 5000))


@dataclass(frozen=True)
class InjectionSettings:
    threshold: float | None = None
    """Brightness of the injection channel that marks the rough site. Unset, it adapts. MarmoNet: 4500."""
    smoothing_um: float = 150.0
    """Standard deviation of the Gaussian that smooths the rough site and the cell density."""
    margin_um: float = 1000.0
    """Cells are sought up to this far from the rough site."""
    from_cells: bool = True
    """Whether the final mask comes from the density of cells, where there are enough, or stays the rough one."""
    sites: int | dict[str, int] | None = None
    """How many injection sites a tracer has, or by name each tracer, as in `{GFP = 2}`. Unset, they are counted."""

    def of_tracer(self, name: str) -> InjectionSettings:
        return replace(self, sites=self.sites.get(name)) if isinstance(self.sites, dict) else self

    def __post_init__(self) -> None:
        for count in self.sites.values() if isinstance(self.sites, dict) else [self.sites or 0]:
            if not 0 <= count <= MOST_SITES:
                raise ValueError(f"sites is {count}, but must lie between 0 and {MOST_SITES}")
        check_ranges(self, threshold=(0, 65535), smoothing_um=(10, 2000), margin_um=(10, 50_000))


@dataclass(frozen=True)
class CellSettings:
    method: Method = "auto"
    """`auto` takes the U-Net up to 8 µm a pixel, or 5 µm in a channel of cells, and the classical detector above."""
    model: Path | None = None
    """A model from `bmcr train cells`, in place of the shipped one."""
    scale_um: float = 5.5
    """Standard deviation of the classical detector's Gaussian: MarmoNet's 4 pixels."""
    threshold: float | None = None
    """The least brightness above its surroundings of a cell that the classical detector accepts. Unset, it adapts."""
    depth_um: float = 15.0
    """The depth through which a typical cell shows. It guides the merging of planes, and gives the sampled share."""

    def __post_init__(self) -> None:
        check_ranges(self, scale_um=(0.5, 100), threshold=(0, 65535), depth_um=(2, 200))


@dataclass(frozen=True)
class TracerSettings:
    method: Method = "auto"
    """`auto` takes the U-Net up to 8 µm a pixel, and the classical double threshold above."""
    model: Path | None = None
    """A model from `bmcr train tracer`, in place of the shipped one."""
    background_factor: float | None = None
    """The background channel times this is subtracted from the tracer channel. Unset, it adapts. MarmoNet: 1.1."""
    low_threshold: float | None = None
    """Pixels above this count if they connect to one above the high threshold. Unset, it adapts. MarmoNet: 100."""
    high_threshold: float | None = None
    """Pixels above this are tracer. Unset, it adapts. MarmoNet: 300."""
    closing_um: float = 2.0
    """Radius of the closing that smooths the classical mask: MarmoNet's disk, three pixels wide."""
    unmix: bool = True
    """Whether the bleed between several tracers or channels of cells is estimated and taken off."""

    def __post_init__(self) -> None:
        counts = (0, 65535)
        check_ranges(self, background_factor=(0, 100), low_threshold=counts, high_threshold=counts, closing_um=(0, 100))
        if self.high_threshold is not None and (self.low_threshold or 0) > self.high_threshold:
            raise ValueError(f"low_threshold, {self.low_threshold}, is above high_threshold, {self.high_threshold}")


@dataclass(frozen=True)
class IntensitySettings:
    normalise: Normalisation = "percentile99"
    """What of the tracer outside the injection site is 1: its 99th percentile, as in BMCR's code, or its maximum."""
    drift: Drift = "auto"
    """Whether sections are divided by their autofluorescence. `auto` leaves slow changes under twofold to anatomy."""
    connected: bool = False
    """Whether density and intensity are also written for the largest connected component alone, as BMCR does."""
    dilation_um: float = 100.0
    """Tracer is dilated by this much before components are found."""

    def __post_init__(self) -> None:
        check_ranges(self, dilation_um=(0, 2000))
