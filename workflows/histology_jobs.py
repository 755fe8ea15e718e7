"""What the histology steps are told, and what later branches may ask of their results."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.histology.placement import Placement
from bmcr_app.io.bids.histology import STAINS, SectionImage, StainSeries, default_roles
from bmcr_app.io.bids.section_edits import Edit
from bmcr_app.io.images import nifti
from bmcr_app.io.images.raster import read_header
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.workflows.jobs import Job, Space, TracerJob


@lru_cache(maxsize=3)
def _read_arrays(path: Path, _changed_ns: int) -> Mapping[str, Array]:
    """Kept packed. Opening the file anew for each section would make the cost grow with their square."""
    return np.load(io.BytesIO(path.read_bytes()))


@lru_cache(maxsize=3)
def _read_placement(path: Path, _changed_ns: int) -> Placement:
    with np.load(path) as arrays:
        return Placement.from_arrays(arrays)


@dataclass(frozen=True)
class HistologyJob(Job):
    """The mounted sections of one sample, with the user's `edits` by stain and section number.

    With a two-photon series, `tracer`, they are placed in its space and share its transforms. Without one they are
    reconstructed, in the space BF. The stains are nissl, backlit and retrograde, and `series` has them in that order.
    `annotations.files` may hold edits-STAIN, mask-STAIN and sectors-SPACE.

    The series and `sections` are known at planning time. The methods that read results may be called after the
    graph's milestone `(job.label, "placed")`, which also waits for the transforms to every space.
    """

    series: Mapping[str, StainSeries]
    edits: Mapping[str, Mapping[int, Edit]] = field(default_factory=dict)
    hemisphere: str = "both"
    tracer: TracerJob | None = None

    own: ClassVar[str] = "BF"

    @property
    def space_name(self) -> str:
        """The native space, for file names: 2PE or BF."""
        return self.tracer.own if self.tracer else self.own

    @property
    def lead(self) -> str:
        """The stain that is meant where none is named: Nissl, if there is one."""
        return next(iter(self.series))

    @property
    def sections(self) -> dict[str, Mapping[int, SectionImage]]:
        """Each section's `path`, `shape` and `pixel_mm`, by stain and number. Excluded sections are among them.

        Where the user names a repaired image, this is that image.
        """
        return {stain: series.sections for stain, series in self.series.items()}

    @property
    def detects_cells(self) -> bool:
        """Whether there are retrograde sections whose pixels are fine enough to show cells."""
        series = self.series.get("retrograde")
        return series is not None and max(next(iter(series.sections.values())).pixel_mm) <= 0.025

    @property
    def orientation(self) -> str:
        """That of the stage on which all series are placed."""
        return self.tracer.stack.orientation if self.tracer else self.series[self.lead].orientation

    def roles(self, stain: str) -> tuple[str, ...]:
        """What the channels of a fluorescent series show."""
        series = self.series[stain]
        return series.roles or default_roles(read_header(next(iter(series.sections.values())).path).shape[1])

    def editable(self, ending: str, stain: str, **entities: str) -> Path:
        """A file for the user to edit. A copy of the same name in `derivatives/annotations` is read back."""
        return self.names.micr(ending, **STAINS[stain][0], **entities)

    def edit(self, stain: str, number: int) -> Edit:
        return self.edits.get(stain, {}).get(number, Edit())

    def transforms(self, space: Space) -> TransformPair:
        """Between the native space, as the moving one, and a template."""
        return self.tracer.transforms(space) if self.tracer else super().transforms(space)

    def journey(self, space: Space) -> list[Any]:
        return self.tracer.journey(space) if self.tracer else super().journey(space)

    def path(self, what: str, stain: str, space: str | None = None) -> Path:
        """A stain's `image`, `mask`, `coverage` or `store`, by default in the native space."""
        suffix, only = STAINS[stain][1], stain == self.lead and not self.tracer
        ending, desc = {
            "image": (f"{suffix}.nii.gz", stain),
            "mask": ("mask.nii.gz", stain),
            "coverage": ("probseg.nii.gz", "coverage" if only else f"{stain}Coverage"),
            "store": (f"{suffix}.ome.zarr", f"{stain}Sections"),
        }[what]
        return self.names.micr(ending, space=space or self.space_name, desc=desc)

    def tissue_outline(self, stain: str, number: int) -> Array:
        """Points on the outer edge of the tissue, as (row, column) pixels of the image as it is stored.

        The shape is (n, 2). Pieces follow one another, the largest first. It is empty if no tissue was found.
        """
        return self._masks(stain)[f"outline{number}"]

    def tissue_mask(self, stain: str, number: int) -> Array:
        """On the image reduced to about 50 µm, with the user's edits."""
        return self._masks(stain)[f"mask{number}"]

    def _masks(self, stain: str) -> Mapping[str, Array]:
        path = self.record(f"masks-{stain}").own_file(".npz")
        return _read_arrays(path, path.stat().st_mtime_ns)

    def placed(self, stain: str) -> Placement:
        path = self.record(f"place-{stain}").own_file(".npz")
        return _read_placement(path, path.stat().st_mtime_ns)

    def place(self, stain: str, number: int, pixels: ArrayLike) -> Array:
        """Native RAS mm, with shape (n, 3), of (row, column) pixels of the image as it is stored.

        A pixel's index names its centre. The user's flips, turns and positions are honoured. The result is NaN for a
        section that is excluded, unknown or blank.
        """
        return self.placed(stain).place(number, pixels)

    def examined(self, stain: str | None = None) -> Volume:
        """The share of each native voxel that a stain's sections stand for, by default the `lead`.

        A section stands for its tissue, with a small margin, in a slab as thick as the series' usual spacing. So
        lost and excluded sections leave zeros, as does a hemisphere that was not cut.
        """
        return nifti.read_volume(self.path("coverage", stain or self.lead))

    def detected_cells(self) -> Array:
        """Section, row, column and score of the cells that the network found on the retrograde sections: (n, 4)."""
        if not self.detects_cells:
            return np.zeros((0, 4))
        return self.record("cells").array("cells")

    def placement(self) -> list[Any]:
        """What `place`, `tissue_outline`, `examined` and `detected_cells` depend on, for a fingerprint."""
        steps = [f"{step}-{stain}" for stain in self.series for step in ("masks", "place", "volumes")]
        return self.digests(*steps, *["cells"] * self.detects_cells)
