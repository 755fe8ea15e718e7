"""What a user may choose about depth and flatmaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bmcr_app.core.limits import check_ranges

MAX_STACK_VOXELS = 100_000_000


@dataclass(frozen=True)
class FlatmapSettings:
    size: tuple[int, int, int] = (500, 500, 50)
    """Voxels of a stack along its two flat axes and in depth."""
    layering: Literal["equidistant", "equivolume"] = "equidistant"
    """Whether the layers of a column are equally thick, or hold equal volumes."""
    spacing_mm: float | None = None
    """Voxel size at which depth is solved. By default the template's, or as fine as two million cortical voxels."""
    max_cuts: int = 4
    """The maximum number of relaxation cuts in a surface that does not lie flat."""

    def __post_init__(self) -> None:
        if len(self.size) != 3 or min(self.size[:2]) < 16 or self.size[2] < 3:
            raise ValueError(f"size is {list(self.size)}, but must be three numbers of at least 16, 16 and 3")
        if self.size[0] * self.size[1] * self.size[2] > MAX_STACK_VOXELS:
            raise ValueError(f"size is {list(self.size)}, above the limit of {MAX_STACK_VOXELS:,} voxels")
        if self.layering not in ("equidistant", "equivolume"):
            raise ValueError(f"layering is {self.layering!r}, but must be equidistant or equivolume")
        check_ranges(self, spacing_mm=(0.02, 1), max_cuts=(0, 20))


@dataclass(frozen=True)
class PatchSettings:
    least_width_mm: float = 0.2
    """The minimum width of a columnar patch, at half its maximum."""
    most_width_mm: float = 1.5
    """The maximum width of a patch. Broader label counts as diffuse."""
    least_contrast: float = 0.5
    """How far a patch must rise above the local background, in multiples of that background."""
    least_density: float = 0.005
    """The minimum tracer density of a patch above the local background, as a mean over depth."""
    passing_depth: float = 0.3
    """The deepest fraction of the cortex, in which label may count as fibres of passage. 0 keeps all label."""

    def __post_init__(self) -> None:
        check_ranges(self, least_width_mm=(0.05, 5), most_width_mm=(0.1, 5), least_contrast=(0, 100))
        check_ranges(self, least_density=(1e-6, 1), passing_depth=(0, 0.5))
        if self.least_width_mm >= self.most_width_mm:
            raise ValueError("least_width_mm must be less than most_width_mm")
