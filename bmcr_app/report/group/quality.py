"""The parts of the group's page that set brains side by side: their quality, and their recovery tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import listed
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.panels import WIDTH_INCHES, shortened
from bmcr_app.statistics.outliers import FEWEST
from bmcr_app.statistics.quality import QUALITY_COLUMNS, RECOVERY, BrainQuality, comparable_groups

_MOST_NAMED_CURVES = 10


def _brain_cell(row: BrainQuality) -> Cell:
    return Cell(row.brain, link=f"sub-{row.subject}.html")


def _value_cell(row: BrainQuality, column: str) -> Cell:
    mark = f"{row.outliers[column]:+.1f} robust standard deviations" if column in row.outliers else ""
    return Cell.of(row.value(column), mark)


def quality_part(rows: Sequence[BrainQuality], warnings: Mapping[str, int], limit: float, files: Sequence[str]) -> Part:
    """`warnings` counts those on each subject's page."""
    shown = [name for name in QUALITY_COLUMNS if any(np.isfinite(row.value(name)) for row in rows)]
    varying = [key for key in ("modality", "space") if len({getattr(row, key) for row in rows}) > 1]
    titles = [QUALITY_COLUMNS[name].title for name in shown]
    table: list[Sequence[str | Cell]] = [["Brain", *map(str.title, varying), "Outliers", "Warnings", *titles]]
    for row in rows:
        leading = [*(getattr(row, key) for key in varying), len(row.outliers), warnings[row.subject]]
        table.append([_brain_cell(row), *map(Cell.of, leading), *(_value_cell(row, name) for name in shown)])
    marked = list(dict.fromkeys(row.brain for row in rows if row.outliers))
    judged = max(map(len, comparable_groups(rows))) >= FEWEST
    text = (
        f"Marked values lie more than {limit:g} robust standard deviations from the median of their modality and "
        "space. They ask for a look at the subject's page, and exclude nothing. Click a heading to sort."
    )
    facts = {"Outliers": listed(marked) or ("none" if judged else "too few brains to tell")}
    return Part("Quality", facts, table=table, paragraphs=[text], files=files)


def recovery_figure(curves: Mapping[str, Array]) -> Figure:
    """Each brain's curve is (2, n): the planted axons' brightness, and the share found. The poorest are named."""
    figure = Figure(figsize=(WIDTH_INCHES, 3), layout="constrained")
    panel = figure.subplots()
    poorest = sorted(curves, key=lambda brain: np.nansum(curves[brain][1]))[:_MOST_NAMED_CURVES]
    for brain, (brightness, found) in curves.items():
        if brain in poorest:
            panel.plot(brightness, 100 * found, marker="o", markersize=3, label=shortened(brain))
        else:
            panel.plot(brightness, 100 * found, color="0.8", zorder=1)
    panel.set(xscale="log", ylim=(-3, 103), ylabel="% of the planted length found")
    panel.set_xlabel("Brightness of the planted axons, in multiples of the tissue's")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure


def recovery_part(rows: Sequence[BrainQuality], curves: Mapping[str, Array]) -> Part:
    """`rows` are all two-photon brains, and `curves` is by the label of those that have a recovery test."""
    by_brain = {row.brain: row for row in rows}
    table: list[Sequence[str | Cell]] = [["Brain", *(column.title for column in RECOVERY.values())]]
    table += [[_brain_cell(row), *(_value_cell(row, name) for name in RECOVERY)] for row in by_brain.values()]
    caption = (
        "Axons were planted in each brain's own tissue, and segmented. A brain whose curve lies to the right of the "
        "others loses faint axons that they keep, so its weak projections look weaker than they are."
    )
    paragraphs = [" ".join(f"{column.title}: {column.meaning}" for column in RECOVERY.values())]
    if untested := [brain for brain in by_brain if brain not in curves]:
        paragraphs.append(f"No recovery test, which the participant level adds when run again: {listed(untested)}.")
    picture = Picture.of(recovery_figure(curves), caption, photo=False)
    return Part("Recovery of planted axons", pictures=[picture], table=table, paragraphs=paragraphs)
