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
    """The channels that get flat-field correction; cells count as tracer. The papers omit the injection channel."""
    method: Literal["robust", "mean"] = "robust"
    """`mean` averages tiles as the papers do, and needs thousands. `robust` fits overlaps, and needs a few dozen."""
    mean_range: tuple[float, float] = (2, 2500)
    """With `mean`, pixels outside this range of grey values are left out."""
    sample_tiles: int = 600
    """The number of tiles from which the flat fields are estimated."""

    def __post_init__(self) -> None:
        check_ranges(self, sample_tiles=(8, 100_000))

    def covers(self, role: str) -> bool:
        return kind_of(role).replace(CELLS, TRACER) in self.channels


@dataclass(frozen=True)
class StitchSettings:
    crop_um: float = 68.0
    """The width of a tile's border that is used only where no other tile lies. It is at most 30% of the overlap."""
    refine: Literal["auto", "always", "never"] = "auto"
    """Whether tiles are moved to fit their overlaps. `auto` does so if a sample shows that the stage drifts."""
    max_shift_um: float = 100.0
    """How far a tile may be moved relative to its neighbour."""

    def __post_init__(self) -> None:
        check_ranges(self, crop_um=(0, 2000), max_shift_um=(1, 5000))


@dataclass(frozen=True)
class InjectionSettings:
    threshold: float | None = None
    """The grey value above which the injection channel marks the site. If unset, it adapts. MarmoNet uses 4500."""
    smoothing_um: float = 150.0
    """The standard deviation of the Gaussian that smooths the injection channel and the density of infected cells."""
    margin_um: float = 1000.0
    """Infected cells are sought up to this far from the first estimate of the site."""
    from_cells: bool = True
    """Whether the site is outlined by the density of infected cells, if there are enough, or only by brightness."""
    sites: int | dict[str, int] | None = None
    """The number of injection sites, or one for each tracer, as in `{GFP = 2}`. If unset, they are counted."""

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
    """`auto` uses the U-Net up to 8 µm per pixel, or 5 µm in a channel of cells, and the Hessian filter above."""
    model: Path | None = None
    """A model from `bmcr train cells`, in place of the bundled one."""
    scale_um: float = 5.5
    """The standard deviation of the Hessian filter's Gaussian. The default equals MarmoNet's 4 pixels."""
    threshold: float | None = None
    """By how many grey values a cell must exceed its surroundings for the Hessian filter. If unset, it adapts."""
    depth_um: float = 15.0
    """The depth through which a typical cell is visible, for merging across planes and Abercrombie's correction."""

    def __post_init__(self) -> None:
        check_ranges(self, scale_um=(0.5, 100), threshold=(0, 65535), depth_um=(2, 200))


@dataclass(frozen=True)
class TracerSettings:
    method: Method = "auto"
    """`auto` uses the U-Net up to 8 µm per pixel, and hysteresis thresholding (`classical`) above."""
    model: Path | None = None
    """A model from `bmcr train tracer`, in place of the bundled one."""
    background_factor: float | None = None
    """The multiple of the background channel that is subtracted. If unset, it adapts. MarmoNet uses 1.1."""
    low_threshold: float | None = None
    """The lower threshold of hysteresis thresholding, in grey values. If unset, it adapts. MarmoNet uses 100."""
    high_threshold: float | None = None
    """The upper threshold, above which a pixel is always tracer. If unset, it adapts. MarmoNet uses 300."""
    closing_um: float = 2.0
    """The radius of the morphological closing after thresholding. The default is MarmoNet's disk of three pixels."""
    unmix: bool = True
    """Whether bleed-through between several tracers or channels of cells is removed by linear unmixing."""

    def __post_init__(self) -> None:
        counts = (0, 65535)
        check_ranges(self, background_factor=(0, 100), low_threshold=counts, high_threshold=counts, closing_um=(0, 100))
        if self.high_threshold is not None and (self.low_threshold or 0) > self.high_threshold:
            raise ValueError(f"low_threshold, {self.low_threshold}, is above high_threshold, {self.high_threshold}")


@dataclass(frozen=True)
class IntensitySettings:
    normalise: Normalisation = "percentile99"
    """Whether intensity is divided by its 99th percentile outside the site, as in BMCR's code, or by its maximum."""
    drift: Drift = "auto"
    """Whether laser drift is corrected by each section's autofluorescence. `auto` leaves slow changes under twofold."""
    connected: bool = False
    """Whether density and intensity are also written for the largest connected component alone, as BMCR does."""
    dilation_um: float = 100.0
    """Tracer is dilated by this much before its connected components are found."""

    def __post_init__(self) -> None:
        check_ranges(self, dilation_um=(0, 2000))
