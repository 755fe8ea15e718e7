"""Charts of how far a brain's tracer can be trusted: each section's quality, and the recovery of planted axons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import WIDTH_INCHES

_LINE, _SECOND, _FLAGGED = "#2f6fd0", "#e07b1a", "#d92d20"


def quality_strip(sections: Array, measures: Mapping[str, Array], flags: Sequence[Sequence[str]]) -> Figure:
    """A row for each measure against the section's number, and below a row for each flag that any section has."""
    words = sorted({word for own in flags for word in own})
    heights = [1.0] * len(measures) + [0.1 + 0.3 * len(words)] * bool(words)
    figure = Figure(figsize=(WIDTH_INCHES, 0.5 + 0.62 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    flagged = np.array([bool(own) for own in flags])
    for panel, (label, values) in zip(panels, measures.items(), strict=False):
        panel.plot(sections, values, color=_LINE, linewidth=1, marker=".", markersize=3)
        panel.plot(sections[flagged], values[flagged], "o", color=_FLAGGED, markersize=3.5)
        panel.set_ylim(0, 1.15 * np.nanmax(values, initial=0) or 1)
        panel.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    for row, word in enumerate(words):
        marked = sections[[word in own for own in flags]]
        panels[-1].barh(row, 0.8, left=marked - 0.4, height=0.7, color=_FLAGGED, edgecolor=_FLAGGED, linewidth=0.5)
    if words:
        panels[-1].set_yticks(range(len(words)), words)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    panels[-1].set(xlabel="Section", xlim=(sections.min() - 1, sections.max() + 1))
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    return figure


def recovery_figure(brightness: Array, share_found: Array, length_ratio: Array) -> Figure:
    figure = Figure(figsize=(WIDTH_INCHES, 2.6), layout="constrained")
    panel = figure.subplots()
    panel.axhline(1, color="#98a2b3", linewidth=0.8)
    panel.plot(brightness, share_found, marker="o", color=_LINE, label="Detected")
    if np.isfinite(length_ratio).any():
        panel.plot(brightness, length_ratio, marker=".", color=_SECOND, linestyle="--", label="Measured length")
    panel.set(xscale="log", xlabel="Brightness of the synthetic axons, in multiples of the autofluorescence")
    panel.set(ylabel="% of their true length", ylim=(-0.03, 1.05 * np.nanmax(length_ratio, initial=1.05)))
    panel.set_xticks(brightness, [f"{value:g}" for value in brightness])
    panel.minorticks_off()
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.legend(frameon=False, loc="lower right")
    panel.spines[["top", "right"]].set_visible(False)
    return figure
