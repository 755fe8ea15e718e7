"""What a user may choose about parcellation. The defaults are those of Liu et al. 2018, where the paper gives one."""

from __future__ import annotations

from dataclasses import dataclass

MAX_CLUSTERS = 20
MAX_SAMPLES = 1000


@dataclass(frozen=True)
class TidySettings:
    label_from: str = "column"
    """A column takes the label of most of its voxels (`column`), or of its voxel on the white matter (`boundary`)."""
    kernel_mm: float = 0.3
    """Radius of the mode filter."""


@dataclass(frozen=True)
class ProfileSettings:
    samples: int = 32
    """Streamlines started from each boundary voxel, when they are tracked through peaks."""
    target_mm: float = 1.0
    """Edge of the cubes in which a profile counts streamlines."""
    min_length_mm: float = 2.0
    """A shorter streamline tells where its voxel lies, not what it is connected to."""


@dataclass(frozen=True)
class SplitSettings:
    max_clusters: int = 8
    min_volume_mm3: float = 3.0
    """Of a cluster in one hemisphere, through the whole depth of the cortex."""
    min_contrast: float = 0.08
    """The fraction by which the similarity of profiles must drop across a border, against that beside it."""
