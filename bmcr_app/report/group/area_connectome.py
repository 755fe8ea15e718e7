"""The part of the group's page that shows the connectome of areas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from bmcr_app.report.page import Part, Picture
from bmcr_app.report.tables import table_of
from bmcr_app.statistics.area_connectome import INFORMED, MIXED, UNINFORMED
from bmcr_app.statistics.regional import PASSING_LABEL


def connectome_part(
    title: str, figure: Figure, sources: Sequence[Mapping[str, Any]], errors: Mapping[str, Any], files: Sequence[str]
) -> Part:
    """`sources` are the rows of their table, and `errors` the sidecar's keys on the leave-one-out test."""
    counts = Counter(row["status"] for row in sources)
    facts = {
        "Sources": f"{counts[INFORMED]} informed, {counts[MIXED]} not separable, {counts[UNINFORMED]} not injected"
    }
    facts["Leave-one-out error"] = "n/a: no injection's areas are informed by the others"
    if errors["Predicted"]:
        facts["Leave-one-out error"] = f"{errors['Error']:.2g}, over {errors['Predicted']} injection(s)"
    if errors["MainAreaError"] is not None:
        facts["Against taking each site's main area"] = (
            f"{errors['ErrorOnTheSame']:.2g} against {errors['MainAreaError']:.2g}, where both predict"
        )
    text = (
        "Each anterograde injection's strength in a target is taken as the sum, over the areas that its site spans, of "
        "the area's share of the site times a weight, and the weights are found by non-negative least squares (Oh et "
        "al. 2014). The error is relative and squared: 0 if an injection that was left out is predicted exactly, and 2 "
        "if nothing of it is. A source that is not informed has n/a, which is not zero."
    )
    picture = Picture.of(figure, "From each informed source (rows) to each target. Grey is n/a.", photo=False)
    injected = [row for row in sources if row["status"] != UNINFORMED]
    table = table_of(injected, ("name", "status", "injections", "greatest_share", "mixing"))
    return Part(title, facts, [picture], table, [text, PASSING_LABEL], files)
