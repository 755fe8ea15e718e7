"""Charts of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bmcr_app.report.panels import WIDTH_INCHES

_TARGETS = 15
_SIDES = {"L": "#2f6fd0", "R": "#e07b1a"}


def targets_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """The regions with the most tracer outside the injection, from a region table's rows."""
    shares: dict[tuple[float, str], dict[str, float]] = {}
    for row in rows:
        shares.setdefault((row["index"], row["name"]), {})[row["hemisphere"]] = 100 * np.nan_to_num(row["share"])
    top = [
        key
        for key in sorted(shares, key=lambda key: -sum(shares[key].values()))[:_TARGETS]
        if any(shares[key].values())
    ]
    figure = Figure(figsize=(WIDTH_INCHES, 0.8 + 0.24 * len(top)), layout="constrained")
    panel = figure.subplots()
    for offset, (side, colour) in zip((-0.19, 0.19), _SIDES.items(), strict=True):
        panel.barh(
            np.arange(len(top)) + offset, [shares[key].get(side, 0) for key in top], 0.38, color=colour, label=side
        )
    panel.set_yticks(range(len(top)), [name[:40] for _, name in top], parse_math=False)
    panel.invert_yaxis()
    panel.set_xlabel("% of all tracer outside the injection site")
    panel.legend(title="Hemisphere", frameon=False, loc="lower right")
    panel.spines[["top", "right"]].set_visible(False)
    return figure


def convergence_figure(series: Mapping[str, Sequence[float]]) -> Figure:
    """One panel for each quantity, against the round of template building."""
    figure = Figure(figsize=(WIDTH_INCHES, 2.4), layout="constrained")
    for panel, (name, values) in zip(figure.subplots(1, len(series), squeeze=False)[0], series.items(), strict=True):
        panel.plot(range(1, len(values) + 1), values, marker="o", color=_SIDES["L"])
        panel.set(xlabel="Round", title=name)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.spines[["top", "right"]].set_visible(False)
    return figure
