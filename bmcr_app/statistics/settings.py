"""Parameters of the comparison between brains."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bmcr_app.core.limits import check_ranges


@dataclass(frozen=True)
class GroupSettings:
    template: bool = True
    """Whether a population template is built before the brains are compared."""
    permutations: int = 10_000
    """The number of permutations in each test."""
    bin_um: float = 400.0
    """Flatmap stacks are averaged over squares this wide before they are compared. 0 keeps every pixel."""
    hemispheres: Literal["ipsi", "both"] = "ipsi"
    """The part of the cortex over which projection patterns are compared."""
    exclusion_mm: float = 0.0
    """Two stacks are compared only farther than this from both injections' centres."""
    nearby_mm: float = 2.0
    """An anterograde injection is paired with the nearest retrograde one, if their centres are at most this far."""
    least_coverage: float = 0.25
    """A region is n/a in the matrices if its coverage is below this fraction of the brain's median coverage."""
    least_share: float = 0.0
    """For reciprocity, a connection exists if it holds more than this share of its injection's label."""
    covariates: tuple[str, ...] | None = None
    """The columns of participants.tsv to test. By default, all that hold numbers or a few categories."""
    pools: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Injections to pool, by the pool's name. Each is given by its id, its subject or its injected area."""
    mbca: Path | None = None
    """The folder that `bmcr mbca import` wrote. By default OUT/mbca or BIDS/derivatives/mbca, if it is there."""
    outlier_score: float = 3.5
    """The quality table marks values that lie more than this many robust standard deviations from the median."""

    def __post_init__(self) -> None:
        lengths = dict.fromkeys(("exclusion_mm", "nearby_mm", "outlier_score"), (0, 100))
        shares = dict.fromkeys(("least_coverage", "least_share"), (0, 1))
        check_ranges(self, permutations=(99, 10_000_000), bin_um=(0, 10_000), **shares, **lengths)
        for name, members in self.pools.items():
            if not re.fullmatch("[A-Za-z0-9]{1,64}", name) or not members:
                raise ValueError(f"the pool {name!r} needs a name of letters and digits, and at least one member")


@dataclass(frozen=True)
class ContrastSettings:
    columns: tuple[str, ...] = ()
    """The columns of participants.tsv to test, as `--contrast` names them."""
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By column, the groups to compare, each over the first. By default every two, in alphabetical order."""
    covariates: tuple[str, ...] = ()
    """Further columns to adjust for. `injected_side` is the injected hemisphere."""
    injection_volume: bool = True
    """Whether the logarithm of the injection's volume is a covariate, unless it is constant."""
    pairs: str | None = None
    """A column whose value the animals of a pair or litter share. They are compared only with each other."""
    measures: tuple[str, ...] = ()
    """Measures of the group's matrices to test, besides strength (anterograde) and FLNe (retrograde)."""
    depths: int = 5
    """The number of equal bins of cortical depth."""
    least_imaged: float = 0.9
    """A sum over a region is n/a in an animal whose coverage of it is below this fraction of the best animal's."""

    def __post_init__(self) -> None:
        check_ranges(self, depths=(1, 50), least_imaged=(0, 1))
        for column, groups in self.groups.items():
            if len({group.strip().casefold() for group in groups}) < max(2, len(groups)):
                raise ValueError(f"groups.{column} must name two or more different groups, the reference first")
