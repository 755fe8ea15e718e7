"""Where a template's diffusion files lie. Scalar maps share its grid; the rest have the HARDI template's own."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.diffusion.models import SCALARS
from bmcr_app.spaces.templates import Template


@dataclass(frozen=True)
class HardiFiles:
    template: Template

    @property
    def series(self) -> Path:
        return self.template.path("dwi.nii.gz", desc="hardi")

    @property
    def mask(self) -> Path:
        return self.template.path("mask.nii.gz", desc="hardi")

    @property
    def tracked_mask(self) -> Path:
        """For a tractogram that was put into the folder by hand, the brain's mask or else its image stands in."""
        return self.mask if self.mask.is_file() else self.template.mask_path() or self.template.reference

    def map(self, parameter: str) -> Path:
        return self.template.path("dwimap.nii.gz", res="1" if parameter in SCALARS else None, desc=parameter)

    def tractogram(self, method: str) -> Path:
        return self.template.path("tractogram.tck", desc=method)

    def any_tractogram(self, preferred: str) -> Path | None:
        found = [path for _, path in self.template.files("tractogram", (".tck",))]
        return min(found, key=lambda path: path != self.tractogram(preferred), default=None)
