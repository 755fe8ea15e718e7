"""What a user may choose about registration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from bmcr_app.core.limits import check_ranges

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Grid

ENGINES = ("fast", "ants")
TRANSFORMS = ("rigid", "affine", "deformable")
METRICS = ("cc", "mi")
_COARSE_VOXELS_ALONG = 64


@dataclass(frozen=True)
class RegistrationSettings:
    """Lengths that are not given here follow from the size of the brain and of its voxels."""

    engine: Literal["fast", "ants"] = "fast"
    """`fast` is the built-in engine; `ants` runs ANTs' affine and SyN with mutual information, as the papers do."""

    transform: Literal["rigid", "affine", "deformable"] = "deformable"
    """The last stage to run."""

    metric: Literal["cc", "mi"] = "cc"
    """What the fast engine's deformable stage maximises: local cross-correlation, or mutual information."""

    search_poses: bool = True
    """Search all rotations of the moving image. If false, its header must be right to within about 40°."""

    smoothness: float = 1.0
    """Scales the regularisation of the warp: 2 gives a stiff warp, and 0.7 a flexible one."""

    effort: float = 1.0
    """Scales the number of iterations of the deformable stage."""

    landmark_weight: float = 1.0
    """The weight of the landmarks, relative to the similarity of the images."""

    working_spacing_mm: float = 0.0
    """Images are averaged to this spacing before they are compared. 0 keeps the coarser image's own."""

    max_working_voxels: int = 12_000_000
    """Images with more voxels around the brain are averaged down to this many, which bounds time and memory."""

    def __post_init__(self) -> None:
        for name, choices in (("engine", ENGINES), ("transform", TRANSFORMS), ("metric", METRICS)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} is {getattr(self, name)!r}, but must be one of {', '.join(choices)}")
        check_ranges(
            self,
            smoothness=(0.5, 10),
            effort=(0.1, 10),
            landmark_weight=(0.01, 100),
            working_spacing_mm=(0, 5),
            max_working_voxels=(10_000, 500_000_000),
        )

    @property
    def suits_gpu(self) -> bool:
        """ANTs has no use for one, and the linear stages are thousands of tiny operations."""
        return self.engine == "fast" and self.transform == "deformable"

    def for_early_round(self, template: Grid) -> RegistrationSettings:
        """A template's rounds before the last need only settle its shape, which half the resolution does."""
        coarse_mm = min(2 * float(template.spacing.min()), float(template.extent.max()) / _COARSE_VOXELS_ALONG)
        return replace(self, working_spacing_mm=max(self.working_spacing_mm, coarse_mm))


@dataclass(frozen=True)
class TemplateSettings:
    iterations: int = 4
    """The maximum number of rounds of registering and averaging."""
    tolerance: float = 0.25
    """The loop ends when the shape update moves the template by less than this many voxels."""
    spacing_um: float = 50.0
    """Voxel size of the template, or the data's own where that is coarser."""

    def __post_init__(self) -> None:
        if not (1 <= self.iterations <= 50 and self.tolerance >= 0 and 20 <= self.spacing_um <= 5000):
            raise ValueError("iterations must be 1 to 50, tolerance 0 or more, and spacing_um 20 to 5000")
