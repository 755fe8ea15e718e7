"""What is in doubt about the injection sites that were found, and how much of that a user's strokes have settled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.channels import INJECTION, TRACER
from bmcr_app.core.geometry import Array

_HOW_TO_STATE = "set `sites` under [injection] in the config file, or draw the site"


@dataclass(frozen=True)
class SiteDoubts:
    """`part` is the channel that was searched, and `stated` the user's number of sites. See also `InjectionSites`."""

    part: str
    stated: int | None
    rivals: tuple[tuple[int, ...], ...]
    without_bodies: tuple[int, ...]

    def warnings(self, found: Array, final: Array) -> list[str]:
        """Those that hold for the `final` sites, which the strokes have made of those `found`. Both are numbered."""
        remaining, warnings = set(np.unique(found[final > 0]).tolist()) - {0}, self._of_too_few(found, final)
        if len(remaining) > 1 and self.stated is None:
            warnings.append(
                f"{len(remaining)} injection sites were found, and all are left out of the projections. Check them in "
                f"the report; if one of them is not a site, {_HOW_TO_STATE}."
            )
        if (bare := remaining.intersection(self.without_bodies)) and self.part == TRACER:
            warnings.append(
                f"{len(bare)} injection site(s) in the tracer channel show no cell bodies. Check in the report "
                f"that none is a terminal field; if one is, {_HOW_TO_STATE}."
            )
        if (rivals := sum(not final[voxel] for voxel in self.rivals)) and self.part == INJECTION:
            warnings.append(
                f"{rivals} more bright region(s) of the injection channel count as projections, and not as sites. "
                "Check the injection site in the report."
            )
        return warnings

    def _of_too_few(self, found: Array, final: Array) -> list[str]:
        before, count = int(found.max()), int(final.max())
        if before and not count:
            return ["The strokes on the injection site erase all of it, so its mask is empty."]
        if not count and self.part == INJECTION and self.stated != 0:
            return ["No injection site stands out in the injection channel, so its mask is empty."]
        if not count and self.stated is None:
            return [
                "No injection site was found: no bright region of the tracer channel has cell bodies or is saturated. "
                f"The shares and strengths are n/a. If there is a site, {_HOW_TO_STATE}; if there is none, set it to 0."
            ]
        if self.stated and count < self.stated:
            what = "bright region(s) stand out" if count == before else "site(s) are there after the strokes"
            return [f"[injection] sites is {self.stated}, but only {count} {what}."]
        return []
