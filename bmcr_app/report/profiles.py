"""Depth profiles of chosen regions, with a line for each case."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.laminar import passing_label
from bmcr_app.io.tables.measurements import measured
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report.panels import shortened
from bmcr_app.report.paper import Style

DEPTH = "depth_from_pia_normalised"
_PANEL_INCHES = 1.6


@dataclass(frozen=True, eq=False)
class RegionProfile:
    region: str
    line: str
    depths: Array
    values: Array


def read_profiles(path: Path, measure: str, title: str = "") -> Iterator[RegionProfile]:
    """From a table of profiles. Each line is named by the title and its hemisphere."""
    table, lines = read_table(path, ("name", "hemisphere", DEPTH, measure)), dict[tuple[str, ...], list[int]]()
    keys = (table.columns[name] for name in ("name", "hemisphere", "index") if name in table.columns)
    for row, key in enumerate(zip(*keys, strict=True)):
        lines.setdefault(key, []).append(row)
    depths, values = table.numbers(DEPTH), measured(table, measure)
    for (name, side, *_), rows in lines.items():
        yield RegionProfile(as_written(name), f"{title} {side}".strip(), depths[rows], values[rows])


def by_strength(profiles: Sequence[RegionProfile], passing_depth: float = 0) -> dict[str, float]:
    """Each region's summed signal, less what passes in the deepest `passing_depth` of it. The strongest is first."""
    strength: dict[str, float] = {}
    for one in profiles:
        ending = one.values - passing_label(one.values, one.depths, passing_depth) if passing_depth else one.values
        strength[one.region] = strength.get(one.region, 0) + float(np.nansum(ending))
    return dict(sorted(strength.items(), key=lambda item: -item[1]))


def of_regions(profiles: Sequence[RegionProfile], names: Sequence[str]) -> list[RegionProfile]:
    return [one for name in names for one in profiles if one.region == name]


def profile_panels(profiles: Sequence[RegionProfile], style: Style) -> Figure:
    """The pia is at the top. Each region has its own scale, unless the style sets limits."""
    regions, lines = list(dict.fromkeys(one.region for one in profiles)), list(dict.fromkeys(o.line for o in profiles))
    columns = min(len(regions), max(1, int(style.width_inches / _PANEL_INCHES)))
    rows = -(-len(regions) // columns)
    figure, handles = Figure((style.width_inches, 1.9 * rows + 0.7), layout="constrained"), {}
    for place, region in enumerate(regions):
        panel = figure.add_subplot(rows, columns, place + 1, xscale="log" if style.log else "linear")
        for one in (one for one in profiles if one.region == region):
            number = lines.index(one.line)
            dashes = ("-", "--", ":")[number % 3]
            handles[one.line] = panel.plot(one.values, one.depths, dashes, color=f"C{number}", linewidth=1.1)[0]
        panel.set(ylim=(1, 0), yticks=(0, 0.5, 1), xlim=style.limits)
        panel.set_title(textwrap.fill(shortened(region, 60), 22), size=8, parse_math=False)
        panel.tick_params(which="both", labelsize=7, labelleft=place % columns == 0)
        panel.spines[["top", "right"]].set_visible(False)
        if not style.log:
            panel.locator_params(axis="x", nbins=3)
            panel.set_xlim(*(style.limits or (min(0, panel.get_xlim()[0]), None)))
    legend = figure.legend(
        handles.values(), handles, loc="outside upper right", ncols=columns, frameon=False, fontsize=7
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.supxlabel(style.label, size=8, parse_math=False)
    figure.supylabel("Relative depth from the pia", size=8)
    return figure
