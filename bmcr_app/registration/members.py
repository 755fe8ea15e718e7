"""The brains that a template is built from, each with a weight for its voxels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.registration.preparation import covering, estimate_tissue, on_grid, shrink, tissue_box, working_spacing
from bmcr_app.registration.settings import RegistrationSettings

_FIT_TO_MATCH = 0.3


@dataclass(frozen=True, eq=False)
class Member:
    """One subject's image, and how far each voxel counts: from 0, where tissue is missing, to 1."""

    image: Volume
    weight: Volume | None = None

    def valid(self) -> Volume | None:
        """Where the image is fit to be matched."""
        return self.weight and on_grid(self.weight.with_data(self.weight.data > _FIT_TO_MATCH), self.image.grid)


def member_weight(coverage: Volume, tracer: Volume | None = None, *, half_weight_at: float = 0.05) -> Volume:
    """Weights for averaging: 0 in partly imaged voxels, and halved where the tracer map is `half_weight_at`."""
    weight = ((coverage.data > 0) & (coverage.data >= 0.9 * min(coverage.data.max(), 1))).astype(np.float32)
    if tracer is not None:
        divisor = on_grid(tracer, coverage.grid).data.clip(0) / np.float32(half_weight_at)
        divisor += 1
        weight /= divisor
    return coverage.with_data(weight)


def reduce_member(member: Member, spacing_mm: float, settings: RegistrationSettings) -> Member:
    """Downsample a member to the coarser of the template's voxel size and the registration's working resolution."""
    grid = member.image.grid
    tissue = estimate_tissue(member.image, "subject's", valid=member.valid()).tissue
    around = grid.crop(tissue_box(grid, tissue))
    wanted_mm = max(spacing_mm, settings.working_spacing_mm)
    coarse = covering(grid, working_spacing(around, wanted_mm, settings.max_working_voxels))
    if coarse.shape == grid.shape:
        return member
    if member.weight is None:
        return Member(Volume(shrink(member.image, coarse), coarse.affine))
    weight = on_grid(member.weight, grid)
    shares = shrink(weight, coarse)
    means = shrink(member.image, coarse, weight.data) / np.maximum(shares, 1e-6)
    return Member(Volume(means, coarse.affine), Volume(shares, coarse.affine))
