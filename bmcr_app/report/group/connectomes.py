"""How well subjects' connectomes agree, for the group's page."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmcr_app.connectivity.connectome import edges_of, within_hemispheres
from bmcr_app.report import networks
from bmcr_app.report.page import Cell, Picture
from bmcr_app.statistics.connectomes import GroupConnectome, SubjectAgreement

_HEADINGS = (
    "Subject",
    "With the other subjects, Pearson r",
    "With the other subjects, Spearman ρ",
    "Left and right, Pearson r",
    "Left and right, Spearman ρ",
)


def agreement_table(agreements: Sequence[SubjectAgreement]) -> list[Sequence[str | Cell]]:
    return [_HEADINGS, *([Cell.of(value) for value in vars(one).values()] for one in agreements)]


def agreement_picture(group: GroupConnectome, agreements: Sequence[SubjectAgreement]) -> Picture:
    """Left against right, and the subjects that agree least and most with the others."""
    panels = {"The mean connectome": (*within_hemispheres(group.mean, group.homologues), "Left", "Right")}
    if len(group.subjects) > 1:
        ranked = sorted(range(len(group.subjects)), key=lambda place: np.nan_to_num(agreements[place].others_pearson))
        for place, word in ((ranked[0], "least"), (ranked[-1], "most")):
            subject, own, others = (group.subjects[place], group.matrices[place], group.leave_one_out(place))
            panels[f"{subject}, which agrees {word}"] = (edges_of(others), edges_of(own), "The others", subject)
    caption = "Each point is the probability of one connection. The nearer the diagonal, the better the agreement."
    return Picture.of(networks.agreement_figure(panels), caption, photo=False)
