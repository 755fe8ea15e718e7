"""What each method of parcellation is told. Sidecars record these fields, by name, as the `Parameters`.

An atlas is named as a label image, as `FILE,TABLE`, as a folder that one of the methods wrote, or with `space` by the
name that it has in that template.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.parcellation.settings import ProfileSettings, SplitSettings, TidySettings


@dataclass(frozen=True, kw_only=True)
class SpaceOptions:
    """`space` is a template, which lends its atlases, masks, midline and peaks."""

    space: str | None = None
    templates_dir: Path | None = None


@dataclass(frozen=True, kw_only=True)
class MergeOptions(SpaceOptions):
    """One of: a table of `groups`; lists of a `group`'s name and then its regions; an atlas to be `like`."""

    groups: Path | None = None
    group: Sequence[Sequence[str]] | None = None
    like: str | None = None


@dataclass(frozen=True, kw_only=True)
class MidlineOptions(SpaceOptions):
    """`midline` is the x in mm of the plane between the hemispheres, by default the template's."""

    midline: float | None = None


@dataclass(frozen=True, kw_only=True)
class MirrorOptions(MidlineOptions):
    """`hemi` is the side to keep, and `offset` is added to the ids of its copy."""

    hemi: str
    offset: int = 0


@dataclass(frozen=True, kw_only=True)
class CombineOptions(MidlineOptions):
    """`hemispheres` pools left and right. With `keep_ids`, an id means the same in every atlas."""

    hemispheres: bool = False
    keep_ids: bool = False
    random_seed: int = 0


@dataclass(frozen=True, kw_only=True)
class CortexOptions(MidlineOptions):
    """Masks, each `FILE` or `FILE:3` for an id of a label image, and fibre peaks. By default the template's."""

    white: str | None = None
    cortex: str | None = None
    peaks: Path | None = None
    random_seed: int = 0


@dataclass(frozen=True, kw_only=True)
class TidyOptions(CortexOptions):
    """`laplace` finds columns without the peaks. `kernel` is the mode filter's radius in µm."""

    laplace: bool = False
    label_from: str = TidySettings.label_from
    kernel: float = 1000 * TidySettings.kernel_mm


@dataclass(frozen=True, kw_only=True)
class ProfileOptions(CortexOptions):
    """Profiles count a `tractogram`, or `samples` tracked through the peaks, in cubes of `target_size` µm."""

    tractogram: Path | None = None
    samples: int = ProfileSettings.samples
    target_size: float = 1000 * ProfileSettings.target_mm


@dataclass(frozen=True, kw_only=True)
class SplitOptions(ProfileOptions):
    """`k` pairs a region, or "" for all, with its number of clusters. `min_volume` is in mm³."""

    region: Sequence[str] = ()
    hemi: str | None = None
    k: Sequence[tuple[str, int]] = ()
    max_k: int = SplitSettings.max_clusters
    min_volume: float = SplitSettings.min_volume_mm3
    min_contrast: float = SplitSettings.min_contrast
