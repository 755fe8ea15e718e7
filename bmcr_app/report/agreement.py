"""Figures that hold tractography against tracer."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bmcr_app.connectivity.agreement import OUTCOMES
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.report.panels import WIDTH_INCHES, caption, dark_panels, scale_bar
from bmcr_app.report.volumes import VIEWS, show, show_shadow

_COLOURS = dict(zip(OUTCOMES, ("#ffffff", "#ff9f1c", "#35a7ff"), strict=True))
_DECADES = 2.5


def _over_shadow(background: Volume, volume: Volume, paint: Callable[[Array, int], Array]) -> Figure:
    """`paint` makes an RGBA picture of the volume's voxels, seen along an axis."""
    background, volume = background.canonical(), volume.canonical()
    figure, panels = dark_panels(1, 3, 1.0)
    for panel, (axis, view) in zip(panels[0], VIEWS.items(), strict=True):
        show_shadow(panel, background, axis)
        show(panel, paint(volume.data, axis).transpose(1, 0, 2).clip(0, 1), volume, axis)
        caption(panel, view)
    scale_bar(panels[0, 0])
    return figure


def density_figure(background: Volume, directions: Volume) -> Figure:
    """Streamline density along each line of sight: the hue is its direction, and the brightness its logarithm."""

    def paint(data: Array, axis: int) -> Array:
        sums = data.sum(axis=axis)
        most = np.maximum(sums.max(axis=2, keepdims=True), 1e-30)
        return np.concatenate([sums / most, 1 + np.log10(most / most.max()) / _DECADES], axis=2)

    return _over_shadow(background, directions, paint)


def outcomes_figure(background: Volume, outcomes: Volume) -> Figure:
    """Each line of sight takes the colour of its commonest outcome."""
    palette = np.array([to_rgb(colour) for colour in _COLOURS.values()])

    def paint(data: Array, axis: int) -> Array:
        counts = np.stack([(data == outcome).sum(axis=axis) for outcome in OUTCOMES], axis=2)
        return np.dstack([palette[counts.argmax(axis=2)], np.sqrt(counts.sum(axis=2) / 4)])

    figure = _over_shadow(background, outcomes, paint)
    keys = [Patch(color=_COLOURS[outcome], label=name) for outcome, name in OUTCOMES.items()]
    figure.legend(handles=keys, loc="lower right", ncols=3, fontsize=8, facecolor="black", labelcolor="white")
    return figure


def curves_figure(curves: Mapping[str, Mapping[str, Array]], scores: Mapping[str, Array]) -> Figure:
    """ROC and precision-recall curves by level, and the scores by distance, whose first row is for all distances."""
    figure = Figure(figsize=(WIDTH_INCHES, 3.2), layout="constrained")
    roc, precision, distance = figure.subplots(1, 3)
    roc.plot([0, 1], [0, 1], color="0.75", linewidth=0.8)
    for level, own in curves.items():
        roc.plot(np.r_[0, own["false_positive_rate"]], np.r_[0, own["recall"]], label=level)
        precision.plot(own["recall"], own["precision"], drawstyle="steps-pre")
    middles = (scores["from_mm"] + scores["to_mm"])[1:] / 2
    for name, label in (("roc_auc", "Area under the ROC curve"), ("precision", "Precision"), ("recall", "Recall")):
        distance.plot(middles, scores[name][1:], marker="o", label=label)
    roc.set(xlabel="False positive rate", ylabel="True positive rate")
    precision.set(xlabel="Recall", ylabel="Precision", xlim=(0, 1.02))
    distance.set(xlabel="Distance from the injection (mm)")
    for panel in (roc, precision, distance):
        panel.set_ylim(0, 1.02)
        panel.spines[["top", "right"]].set_visible(False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize=8)
    return figure
