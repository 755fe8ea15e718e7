"""The page of a run's scores against a user's references."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bmcr_app.report.comparison import Scatter, scatter_figure
from bmcr_app.report.page import Part, Picture, render_page
from bmcr_app.report.tables import table_of
from bmcr_app.validation.references import Score
from bmcr_app.validation.scoring import MEASURES, SUMMARY, group_by, values_of

_MOST_ROWS = 2000


def _part(check: str, space: str, scores: Sequence[Score]) -> Part:
    """Landmarks are shown by their medians for each brain."""
    keys = ("brain",) if check == "landmarks" else ("brain", "item")
    measures = list(dict.fromkeys(s.measure for s in scores))
    rows = [
        dict(zip(keys, key, strict=True)) | {m: float(np.median(values_of(own, m) or [np.nan])) for m in measures}
        for key, own in group_by(scores, *keys).items()
    ]
    columns = [*(key for key in keys if any(row[key] for row in rows)), *measures]
    part = Part(f"{check[0].upper()}{check[1:]} in {space}", table=table_of(rows[:_MOST_ROWS], columns))
    plots = []
    if check == "landmarks":
        part.paragraphs = ["Each value is the median over one brain's landmarks."]
        for measure in (name for name in measures if name.endswith("_mm")):
            values = np.sort(values_of(scores, measure))
            plots.append(Scatter(np.array([np.arange(len(values)) + 1, values]), "Landmarks, in order", measure))
    elif "expert_percent" in measures:
        points = np.array([values_of(scores, name) for name in ("expert_percent", "automatic_percent")])
        plots.append(Scatter(points, "Expert (% of cells)", "Automatic (% of cells)", log=True))
    if plots:
        text = "Each point is one landmark." if check == "landmarks" else "Each point is one area of one brain."
        part.pictures.append(Picture.of(scatter_figure(plots), text, photo=False).leading_to("scores.tsv"))
    return part


def validation_page(scores: Sequence[Score], summary: Sequence[Mapping[str, Any]], warnings: Sequence[str]) -> str:
    parts = [Part("Summary", table=table_of(summary, SUMMARY), files=["summary.tsv", "scores.tsv"])]
    parts += [_part(check, space, own) for (check, space), own in group_by(scores, "check", "space").items()]
    used = {score.measure for score in scores} | {row["measure"] for row in summary}
    parts.append(Part("Measures", paragraphs=[f"{name}: {text}" for name, text in MEASURES.items() if name in used]))
    return render_page("Validation", parts, warnings=warnings)
