"""The parts of the group's page that set brains side by side: their quality, and their recovery tests."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import counted, listed
from bmcr_app.report.group.views import BRAINS
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.panels import WIDTH_INCHES, shortened
from bmcr_app.statistics.outliers import FEWEST
from bmcr_app.statistics.quality import QUALITY_COLUMNS, RECOVERY, BrainQuality, comparable_groups

_MOST_NAMED_CURVES = 10
_MODALITIES = {"2PE": "two-photon", "BF": "histology", "dwi": "diffusion"}


def _brain_cell(row: BrainQuality) -> Cell:
    return Cell(row.brain, link=f"sub-{row.subject}.html")


def _value_cell(row: BrainQuality, column: str) -> Cell:
    mark = f"{row.outliers[column]:+.1f} robust standard deviations" if column in row.outliers else ""
    return Cell.of(row.value(column), mark)


def _outliers_in_words(rows: Sequence[BrainQuality], checked: Collection[int]) -> str:
    """`checked` are the places of the rows that had enough others to be compared with."""
    if not checked:
        return f"n/a: that needs {FEWEST} brains of one modality"
    marked = listed(list(dict.fromkeys(row.brain for row in rows if row.outliers))) or "none"
    unchecked = len(rows) - len(checked)
    return f"{marked} ({counted(unchecked, 'row')} could not be checked)" if unchecked else marked


def quality_part(rows: Sequence[BrainQuality], warnings: Mapping[str, int], limit: float, files: Sequence[str]) -> Part:
    """`warnings` counts those on each subject's page."""
    shown = [name for name in QUALITY_COLUMNS if any(np.isfinite(row.value(name)) for row in rows)]
    varying = [key for key in ("modality", "space") if len({getattr(row, key) for row in rows}) > 1]
    titles = [Cell(QUALITY_COLUMNS[name].title, mark=QUALITY_COLUMNS[name].meaning) for name in shown]
    table: list[Sequence[str | Cell]] = [["Brain", *map(str.title, varying), "Outliers", "Warnings", *titles]]
    checked = {place for places in comparable_groups(rows) if len(places) >= FEWEST for place in places}
    for place, row in enumerate(rows):
        about = {"modality": _MODALITIES.get(row.modality, row.modality), "space": row.space}
        outliers = len(row.outliers) if place in checked else None
        leading = [*(about[key] for key in varying), outliers, warnings[row.subject]]
        table.append([_brain_cell(row), *map(Cell.of, leading), *(_value_cell(row, name) for name in shown)])
    text = (
        f"A highlighted value lies more than {limit:g} robust standard deviations from the median of the brains of the "
        f"same modality and template. With fewer than {FEWEST} such brains, outliers are n/a. Outliers are not "
        "excluded: follow the link to the brain's own report, and inspect it. Point at a heading for its meaning, or "
        "click it to sort."
    )
    facts = {"Outliers": _outliers_in_words(rows, checked)}
    return Part("Quality", facts, table=table, paragraphs=[text], files=files, group=BRAINS)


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
    panel.set(xscale="log", ylim=(-3, 103), ylabel="% of their length detected")
    panel.set_xlabel("Brightness of the synthetic axons, in multiples of the autofluorescence")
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
        "Synthetic axons were added to each brain's own images, and segmented. A brain whose curve lies to the right "
        "of the others misses faint axons that they detect, so its weak projections look weaker than they are."
    )
    paragraphs = [f"{column.title}: {column.meaning}" for column in RECOVERY.values()]
    if untested := [brain for brain in by_brain if brain not in curves]:
        paragraphs.append(
            f"There is no recovery test for {listed(untested)}. Run the participant level again to add it."
        )
    picture = Picture.of(recovery_figure(curves), caption, photo=False).leading_to("group/quality.tsv")
    return Part("Recovery of synthetic axons", pictures=[picture], table=table, paragraphs=paragraphs, group=BRAINS)
