"""Figures as journals want them: SVG or PDF with text that can be edited, or PNG, and the same bytes every time."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.io.files import atomic
from bmcr_app.report.panels import WIDTH_INCHES

NOT_EXAMINED = "#b8bcc2"
_DECADES = 4
_BELOW_FAINTEST = 4
"""A logarithmic scale starts so many times lower, or the faintest value would have the colour of zero."""


@dataclass(frozen=True)
class Style:
    """`limits` are those of the colours, or of a profile's values. On a `log` scale, 0 has the lowest colour."""

    label: str = ""
    width_inches: float = WIDTH_INCHES
    colours: str = ""
    limits: tuple[float, float] | None = None
    log: bool = False

    def labelled(self, otherwise: str) -> Style:
        return replace(self, label=self.label or otherwise)

    def scale(self, values: Array) -> ScalarMappable:
        known = values[np.isfinite(values)]
        high = float(known.max(initial=0)) or 1.0
        faintest = float(known[known > 0].min(initial=high))
        low = max(faintest / _BELOW_FAINTEST, high / 10**_DECADES) if self.log else known.min(initial=0)
        norm = (LogNorm if self.log else Normalize)(*(self.limits or (low, high)))
        return ScalarMappable(norm, colormaps[self.colours or "magma"].with_extremes(bad=NOT_EXAMINED))


def coloured(scale: ScalarMappable, values: Array) -> Array:
    """RGBA, with grey for NaN only."""
    return scale.to_rgba(np.ma.masked_invalid(np.maximum(values, scale.get_clim()[0])))


def colour_bar(figure: Figure, scale: ScalarMappable, label: str, shrink: float, panel: Axes | None = None) -> None:
    """For one panel, or else for all."""
    bar = figure.colorbar(scale, ax=panel or figure.axes, shrink=shrink, aspect=25, pad=0.02)
    bar.set_label(textwrap.fill(label, int(11 * figure.get_figheight())), size=8, parse_math=False)
    bar.ax.tick_params(which="both", labelsize=7)


def save_figure(figure: Figure, path: Path, dpi: int = 600) -> None:
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(path.suffix.lower())
    with atomic(path) as temporary, rc_context({"svg.fonttype": "none", "svg.hashsalt": "bmcr", "pdf.fonttype": 42}):
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi, metadata=undated)
