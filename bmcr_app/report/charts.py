"""Charts of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import WIDTH_INCHES

_TARGETS = 15
_SIDES = {"L": "#2f6fd0", "R": "#e07b1a"}


def targets_figure(rows: Sequence[Mapping[str, Any]], label: str) -> Figure:
    """The regions with the most tracer outside the injection, from a region table's rows.

    The part of a `share` that is `passing` is drawn pale, and does not count towards a region's rank.
    """
    shares: dict[tuple[float, str], dict[str, Array]] = {}
    for row in rows:
        parts = row["share"] - row["passing"], row["passing"]
        shares.setdefault((row["index"], row["name"]), {})[row["hemisphere"]] = 100 * np.nan_to_num(parts)
    totals = {key: np.sum(list(sides.values()), axis=0) for key, sides in shares.items()}
    top = [key for key in sorted(totals, key=lambda key: -totals[key][0])[:_TARGETS] if totals[key].any()]
    figure = Figure(figsize=(WIDTH_INCHES, 0.8 + 0.24 * len(top)), layout="constrained")
    panel = figure.subplots()
    for offset, (side, colour) in zip((-0.19, 0.19), _SIDES.items(), strict=True):
        ending, passing = np.reshape([shares[key].get(side, np.zeros(2)) for key in top], (-1, 2)).T
        panel.barh(np.arange(len(top)) + offset, ending, 0.38, color=colour, label=side)
        panel.barh(np.arange(len(top)) + offset, passing, 0.38, ending, color=colour, alpha=0.25)
    panel.set_yticks(range(len(top)), [name[:40] for _, name in top], parse_math=False)
    panel.invert_yaxis()
    panel.set_xlim(0, 1.05 * panel.get_xlim()[1])
    panel.set_xlabel(label)
    panel.legend(title="Hemisphere", frameon=False, loc="lower right")
    panel.spines[["top", "right"]].set_visible(False)
    return figure


def convergence_figure(series: Mapping[str, Sequence[float]]) -> Figure:
    """One panel for each quantity, against the round of template building."""
    figure = Figure(figsize=(WIDTH_INCHES, 2.4), layout="constrained")
    for panel, (name, values) in zip(figure.subplots(1, len(series), squeeze=False)[0], series.items(), strict=True):
        panel.plot(range(1, len(values) + 1), values, marker="o", color=_SIDES["L"])
        panel.set(xlabel="Iteration", title=name)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.spines[["top", "right"]].set_visible(False)
    return figure
