"""Figures of a BOLD run against time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import WIDTH_INCHES


def motion_figure(confounds: Mapping[str, Array], kept: Array, carpet: Array, repetition_s: float) -> Figure:
    """Motion above a carpet of signals, which has shape (volumes, voxels). Volumes that are left out are shaded."""
    figure = Figure(figsize=(WIDTH_INCHES, 5.2), layout="constrained")
    *traces, bottom = figure.subplots(4, sharex=True, height_ratios=(1, 1, 1, 2.2))
    times = repetition_s * (np.arange(len(kept)) + 0.5)
    for axis in "xyz":
        traces[0].plot(times, confounds[f"trans_{axis}"], linewidth=0.9, label=axis)
        traces[1].plot(times, np.degrees(confounds[f"rot_{axis}"]), linewidth=0.9)
    traces[2].plot(times, confounds["framewise_displacement"], linewidth=0.9, color="black")
    figure.legend(ncols=3, frameon=False, fontsize=8, loc="outside upper right")
    left_out = [(time - repetition_s / 2, repetition_s) for time in times[~kept]]
    for panel, title in zip(traces, ("Shift (mm)", "Rotation (°)", "FD (mm)"), strict=True):
        panel.broken_barh(left_out, (0, 1), transform=panel.get_xaxis_transform(), color="#e0301a", alpha=0.25, lw=0)
        panel.set_ylabel(title)
        panel.spines[["top", "right"]].set_visible(False)
    extent = (0, repetition_s * len(kept), 0, 1)
    bottom.imshow(carpet.T, cmap="gray", vmin=-2.5, vmax=2.5, aspect="auto", extent=extent, interpolation="nearest")
    bottom.set(xlabel="Time (s)", ylabel="Brain voxels", yticks=[])
    return figure


def response_figure(times: Array, measured: Array, fitted: Array, events: Mapping[str, Array]) -> Figure:
    """A cluster's signal and its model, over the events of each trial type."""
    figure = Figure(figsize=(WIDTH_INCHES, 2.3), layout="constrained")
    panel = figure.subplots()
    for number, (name, rows) in enumerate(events.items()):
        style: dict[str, Any] = {"color": f"C{(number + 1) % 10}", "alpha": 0.2, "label": name[:30], "linewidth": 0.5}
        panel.broken_barh(rows.tolist(), (0, 1), transform=panel.get_xaxis_transform(), **style)
    panel.plot(times, measured, ".-", color="#667085", linewidth=0.6, markersize=3, label="Measured")
    panel.plot(times, fitted, color="#c0180c", linewidth=1.2, label="Model")
    panel.set(xlabel="Time (s)", ylabel="Signal change (%)")
    for text in figure.legend(loc="outside right upper", frameon=False, fontsize=8).get_texts():
        text.set_parse_math(False)
    panel.spines[["top", "right"]].set_visible(False)
    return figure
