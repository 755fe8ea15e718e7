"""What a user may choose about diffusion MRI and tractography."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Literal

from bmcr_app.core.limits import check_ranges

Model = Literal["tensor", "kurtosis", "noddi", "csd"]


@dataclass(frozen=True)
class PreprocessingSettings:
    enabled: bool = True
    """`false` switches off the four corrections below, for data that are already preprocessed."""
    denoise: bool = True
    """Marchenko-Pastur PCA, with `dwidenoise`."""
    unring: bool = True
    """Removal of Gibbs ringing, with `mrdegibbs`."""
    align: bool = True
    """Correction of motion and eddy currents, with the gradients rotated to match."""
    bias: bool = True
    """N4 correction of the bias field."""
    fix_gradients: bool = False
    """Flip or swap the gradient table's axes where the fibres show that they are wrong. Otherwise only warn."""

    def does(self, correction: str) -> bool:
        return self.enabled and getattr(self, correction)


@dataclass(frozen=True)
class DiffusionSettings:
    tissue: Literal["auto", "exvivo", "invivo"] = "auto"
    """Chooses NODDI's diffusivities and the shells of each model. `auto` decides by the mean diffusivity."""
    models: tuple[Model, ...] = ("tensor", "kurtosis", "noddi", "csd")
    """Each is fitted where the shells allow it. The tensor always is."""
    multi_tissue: bool = False
    """Use multi-shell multi-tissue deconvolution, at 30 times the cost, instead of the outermost shell alone."""
    neurite_diffusivity: float = 0.0
    """NODDI's diffusivity along neurites, in µm²/ms. 0 takes 0.6 ex vivo and 1.7 in vivo."""
    free_diffusivity: float = 0.0
    """NODDI's diffusivity of free water, in µm²/ms. 0 takes 2.0 ex vivo and 3.0 in vivo."""

    def __post_init__(self) -> None:
        if not all(value == 0 or 0.05 <= value <= 4 for value in (self.neurite_diffusivity, self.free_diffusivity)):
            raise ValueError("diffusivities are in µm²/ms, from 0.05 to 4: write 0.6 for 0.0006 mm²/s")


@dataclass(frozen=True)
class TrackingSettings:
    """Those of the `TractographySettings` that shape a tractogram."""

    method: str
    streamlines: int
    min_length_mm: float
    max_length_mm: float
    cutoff: float
    global_iterations: int


@dataclass(frozen=True)
class AgreementSettings:
    """Those of the `TractographySettings` that shape the comparison with tracer."""

    tracer_threshold: float
    least_share: float
    smoothing_um: float | None

    def smoothing_mm(self, spacing_mm: float) -> float:
        """Streamlines are a finite sample of thin lines, and are registered to the tracer within about half a voxel."""
        return round(spacing_mm / 2, 6) if self.smoothing_um is None else self.smoothing_um / 1000


@dataclass(frozen=True)
class TractographySettings:
    method: Literal["probabilistic", "global", "none"] = "probabilistic"
    """`tckgen`, `tckglobal`, or no tractography."""
    streamlines: int = 0
    """The number of streamlines for `tckgen`. 0 takes one for each voxel of the brain, from 20,000 to 2,000,000."""
    min_length_mm: float = 0.0
    """The minimum length of a streamline. 0 takes a twentieth of the brain's length, but at least three voxels."""
    max_length_mm: float = 0.0
    """The maximum length of a streamline. 0 takes twice the brain's length."""
    cutoff: float = 0.1
    """The amplitude of the fibre distribution, or without one the FA, at which `tckgen` stops."""
    global_iterations: int = 1000
    """`tckglobal`'s iterations for each voxel of the brain."""
    template_spacing_um: float = 200.0
    """Voxel size of the HARDI template, or the data's own where that is coarser."""
    tracer_threshold: float = 0.001
    """In the comparison with tracer, the tracer density from which a voxel counts as connected."""
    least_share: float = 0.005
    """The fraction of an injection's streamlines that must reach a voxel; for a region, that of either signal."""
    smoothing_um: float | None = None
    """The Gaussian σ by which streamline density is smoothed for the comparison by voxel. Default: half a voxel."""

    def __post_init__(self) -> None:
        check_ranges(
            self,
            streamlines=(0, 100_000_000),
            min_length_mm=(0, 100),
            max_length_mm=(0, 1000),
            cutoff=(0.001, 1),
            global_iterations=(10, 100_000),
            template_spacing_um=(100, 5000),
            tracer_threshold=(1e-9, 1),
            least_share=(1e-9, 1),
            smoothing_um=(0, 5000),
        )
        if 0 < self.max_length_mm <= self.min_length_mm:
            raise ValueError("max_length_mm must be greater than min_length_mm")

    @property
    def tracking(self) -> TrackingSettings:
        return TrackingSettings(**{field.name: getattr(self, field.name) for field in fields(TrackingSettings)})

    @property
    def agreement(self) -> AgreementSettings:
        return AgreementSettings(self.tracer_threshold, self.least_share, self.smoothing_um)
