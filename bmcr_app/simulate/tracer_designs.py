"""The ways in which a tracer experiment is set up: its channels, its injections and its detector."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bmcr_app.core.channels import TRACER, of_kind
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection, random_projection, with_dense_fields

_APART_IN_RADII = 4
_TRIES = 20


@dataclass(frozen=True)
class TracerDesign:
    """`bleed` is by source and target. A `second_site` lies in the other hemisphere, and is that much as bright."""

    roles: tuple[str, ...] = ("background", "tracer", "injection")
    bleed: Mapping[tuple[str, str], float] = field(default_factory=dict)
    ceiling: int = 65535
    has_site: bool = True
    second_site: float = 0.0
    dense_fields: bool = False

    def injections(self, rng: np.random.Generator, anatomy: Phantom, first: Projection) -> dict[str, list[Projection]]:
        """By the role of their tracer. Further tracers are injected elsewhere in the `first` one's hemisphere."""
        own, other = "LR" if first.centre[0] < anatomy.midline else "RL"
        main, *further = of_kind(self.roles, TRACER)
        first = with_dense_fields(rng, first) if self.dense_fields else first
        found = {main: [first if self.has_site else replace(first, glow=0, cells=first.cells[:0])]}
        if self.second_site:
            found[main].append(replace(random_projection(rng, anatomy, other), glow=self.second_site))
        for role in further:
            drawn = (random_projection(rng, anatomy, own) for _ in range(_TRIES))
            apart = (
                one for one in drawn if np.linalg.norm(one.centre - first.centre) > _APART_IN_RADII * one.radius_mm
            )
            found[role] = [next(apart, None) or random_projection(rng, anatomy, other)]
        return found


_GFP, _TDT = "tracer:GFP", "tracer:tdT"

DESIGNS = {
    "tracer": TracerDesign(),
    "two-tracers": TracerDesign(("background", _GFP, _TDT), bleed={(_GFP, _TDT): 0.2, (_TDT, _GFP): 0.05}),
    "two-sites": TracerDesign(second_site=0.45),
    "two-channels": TracerDesign(("background", "tracer"), ceiling=4095, dense_fields=True),
    "one-channel": TracerDesign(("tracer",)),
    "no-site": TracerDesign(("background", "tracer"), has_site=False, dense_fields=True),
}
