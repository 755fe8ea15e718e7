"""The part of the group's page that shows the connectome of areas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from bmcr_app.core.wording import counted
from bmcr_app.report.group.views import injections_in
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.tables import table_of
from bmcr_app.statistics.area_connectome import INFORMED, MIXED, UNINFORMED
from bmcr_app.statistics.regional import PASSING_LABEL


def connectome_part(
    space: str,
    atlas: str,
    figure: Figure,
    sources: Sequence[Mapping[str, Any]],
    errors: Mapping[str, Any],
    files: Sequence[str],
) -> Part:
    """`sources` are the rows of their table, and `errors` the sidecar's keys on the leave-one-out test."""
    counts = Counter(row["status"] for row in sources)
    facts = {
        "Source areas": f"{counts[INFORMED]} informed, {counts[MIXED]} not separable, {counts[UNINFORMED]} not injected"
    }
    facts["Leave-one-out error"] = "n/a, because no injection can be predicted from the others"
    if errors["Predicted"]:
        facts["Leave-one-out error"] = f"{errors['Error']:.2g}, over {counted(errors['Predicted'], 'injection')}"
    if errors["MainAreaError"] is not None:
        facts["Error if each site counts for its main area alone"] = (
            f"{errors['MainAreaError']:.2g}, against {errors['ErrorOnTheSame']:.2g} for the same injections"
        )
    text = (
        "An injection site may span several areas. Its projection strength in each target is modelled as a sum over "
        "those areas, of the fraction of the site in the area times a connection weight. The weights are fitted by "
        "non-negative least squares (Oh et al. 2014). A source area is “informed” if the injections determine its "
        "weights; otherwise they are n/a, which does not mean zero. Mixing is the part of its weights that is due to "
        "areas which could not be fitted. The leave-one-out error is a relative squared "
        "error: 0 if an omitted injection is predicted exactly, and 2 if none of it is."
    )
    caption = "Connection weights from each informed source area (rows) to each target (columns). Grey is n/a."
    table = table_of(
        (row for row in sources if row["status"] != UNINFORMED),
        ("name", "status", "injections", "greatest_share", "mixing"),
        views=lambda row: {"name": View(space).of_region(atlas, row["index"])},
    )
    title, pictures = f"Connectome of {atlas} in {space}, from tracers", [Picture.of(figure, caption, photo=False)]
    return Part(title, facts, pictures, table, [text, PASSING_LABEL], files, group=injections_in(space))
