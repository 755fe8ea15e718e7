"""Made-up studies of two groups, as tables of animals × regions with a known loss in the first region."""

from dataclasses import dataclass

import numpy as np

from bmcr_app.statistics.contrasts.linear_model import Design
from bmcr_app.statistics.contrasts.ratios import estimate_ratios
from bmcr_app.statistics.permutation import Permuter


@dataclass(frozen=True)
class World:
    """Spreads are standard deviations of logarithms. The second group's scatter is `unequal` times the first's.

    Injections differ by a factor of about 1.5 either way, and the second group's are `larger` times as large.
    Tracer grows with the 0.8th power of their volume, so strength still depends on it.
    """

    sizes: tuple[int, int] = (6, 6)
    regions: int = 278
    scatter: float = 0.2
    unequal: float = 1
    larger: float = 1
    whole_brain: float = 0
    faint_scatter: float = 0
    missing: float = 0
    zeros: float = 0
    litters: float = 0
    tails: float = np.inf

    def study(self, rng, ratio):
        group = np.repeat([0, 1], self.sizes)
        volume = rng.lognormal(0, 0.4, len(group)) * self.larger**group
        faintness, shape = np.r_[0.2, rng.random(self.regions - 1)], (len(group), self.regions)
        noise = rng.normal(size=shape) if self.tails == np.inf else rng.standard_t(self.tails, shape)
        noise *= (self.scatter + self.faint_scatter * faintness**2) * self.unequal ** group[:, None]
        noise += rng.normal(0, self.whole_brain, (len(group), 1))
        litter = np.r_[: self.sizes[0], : self.sizes[1]]
        noise += rng.normal(0, self.litters, shape)[litter]
        tracer = 10 ** (-4 * faintness) * volume[:, None] ** 0.8 * np.exp(noise)
        tracer[group == 1, 0] *= ratio
        tracer[tracer < 10 ** (-4 * (1 - self.zeros)) * bool(self.zeros)] = 0
        tracer[rng.random(shape) < self.missing] = np.nan
        return tracer / volume[:, None], Design.of(group, np.log(volume), litter if self.litters else None)


def outcomes(world, ratio, count, seed, permutations=10_000):
    """Shares of studies: the first region is found, its interval holds the truth, and any other is found."""
    rows = []
    for number in range(count):
        values, design = world.study(np.random.default_rng([seed, number]), ratio)
        found = estimate_ratios(values, design, Permuter(permutations, number))
        covered = found.low[0] <= ratio <= found.high[0] if np.isfinite(found.p[0]) else np.nan
        false_p = np.mean(found.p[1:][np.isfinite(found.p[1:])] <= 0.05)
        rows.append((found.q[0] <= 0.05, covered, (found.q[ratio != 1 :] <= 0.05).any(), false_p))
    return dict(zip(("found", "covered", "any_false", "false_p"), np.nanmean(rows, axis=0).tolist(), strict=True))
