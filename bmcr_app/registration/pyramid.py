"""An image pyramid with voxel weights."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.geometry import Array
from bmcr_app.registration.lattice import blur, inside, sample_mm

_FEWEST_PLANES = 3


@dataclass(frozen=True, eq=False)
class Image:
    """A box of `extent` mm around the origin. The first channel is the intensity, scaled to about 0 to 1."""

    channels: Tensor
    weight: Tensor | None
    extent: Array
    _levels: dict[tuple[int, ...], Image] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.channels.shape[1:])

    @property
    def spacing(self) -> Array:
        return self.extent / self.shape

    def at(self, spacing_mm: float) -> Image:
        """The image at about that spacing, or at its own where that is coarser. A slab keeps a few planes."""
        wanted = np.maximum(np.rint(self.extent / spacing_mm), _FEWEST_PLANES)
        shape = tuple(int(own if n > 0.85 * own else n) for n, own in zip(wanted, self.shape, strict=True))
        if shape == self.shape:
            return self
        if shape not in self._levels:
            sigma = 0.45 * np.sqrt((np.array(self.shape) / shape) ** 2 - 1)
            weight = None if self.weight is None else blur(self.weight[None], sigma, shape)[0]
            self._levels[shape] = Image(blur(self.channels, sigma, shape), weight, self.extent)
        return self._levels[shape]

    def with_intensity(self, values: Tensor, weight: Tensor | None) -> Image:
        return Image(torch.cat([values[None], self.channels[1:]]), weight, self.extent)

    def weight_at(self, points: Tensor) -> Tensor:
        """Nothing is known beyond the box, so nothing counts there."""
        within = inside(self.extent, points).float()
        return within if self.weight is None else within * sample_mm(self.weight[None], self.extent, points)[0]

    def full_weight(self) -> Tensor:
        return torch.ones_like(self.channels[0]) if self.weight is None else self.weight


def fill_in(values: Tensor, known: Tensor) -> Tensor:
    """Inpaint unknown voxels from their surroundings, so that the edge of a gap is not matched as anatomy."""
    shape = values.shape[1:]
    if max(shape) == 1 or bool(known.min() > 0.99):
        return values
    coarse = blur(torch.cat([values * known, known[None]]), 0.7, [(n + 1) // 2 for n in shape])
    around = fill_in(coarse[:-1] / coarse[-1].clamp(min=1e-6), (4 * coarse[-1]).clamp(max=1))
    return torch.lerp(blur(around, shape=shape), values, known)
