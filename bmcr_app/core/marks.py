"""What is marked on plots of sections: cells, the outlines and fiducials that align the plots, and injections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array


@dataclass(frozen=True, eq=False)
class Marks:
    """One entry for each cell, outline vertex or fiducial. Text that does not apply is empty, and a number NaN.

    `xy` is in the plot's own frame, which the marks of one `plot` and `section` share. `unit` ties that frame to the
    image where no outline or fiducials do. `part` names a fiducial, or a piece of an outline. `pixel` is a fiducial's
    (column, row) in the image. A mark of the kind `examined` has no place: it says that its section was searched for
    cells. `extra` holds the user's other columns.
    """

    kind: Array
    plot: Array
    section: Array
    tracer: Array
    layer: Array
    part: Array
    unit: Array
    mirrored: Array
    xy: Array
    pixel: Array
    extra: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, xy: Any, pixel: Any = np.nan, extra: Mapping[str, Array] | None = None, **columns: Any) -> Marks:
        """Each column is one value for all marks, or one for each."""
        xy = np.asarray(xy, float).reshape(-1, 2)
        given = {"kind": "cell", "mirrored": False, **columns}
        full = {item.name: np.broadcast_to(given.get(item.name, ""), len(xy)) for item in fields(cls)[:-3]}
        return cls(**full, xy=xy, pixel=np.broadcast_to(pixel, xy.shape), extra=extra or {})

    @classmethod
    def join(cls, parts: Sequence[Marks]) -> Marks:
        names = dict.fromkeys(name for part in parts for name in part.extra)
        extra = {name: np.concatenate([p.extra.get(name, np.full(len(p), "")) for p in parts]) for name in names}
        own = {item.name: np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)[:-1]}
        return cls(**own, extra=extra)

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Array) -> Marks:
        own = {item.name: getattr(self, item.name)[rows] for item in fields(self)[:-1]}
        return Marks(**own, extra={name: values[rows] for name, values in self.extra.items()})

    def of_kind(self, kind: str) -> Marks:
        return self.take(self.kind == kind)

    def guides_for(self, plot: str, section: int) -> Marks:
        """A plot's own outline and fiducials on a section, or else those that belong to no plot in particular."""
        here = np.isin(self.kind, ("outline", "fiducial")) & (self.section == section)
        own = here & (self.plot == plot)
        return self.take(own if own.any() else here & (self.plot == ""))


def frames(cells: Marks) -> dict[tuple[str, int], Array]:
    """The rows of each plot and section."""
    rows: dict[tuple[str, int], list[int]] = {}
    for row, key in enumerate(zip(cells.plot.tolist(), cells.section.tolist(), strict=True)):
        rows.setdefault(key, []).append(row)
    return {key: np.array(found) for key, found in rows.items()}


@dataclass(frozen=True, eq=False)
class PlottedInjection:
    """`area` is the expert's, or empty. `marks` are the centre, or an outline's vertices on one section or more."""

    tracer: str
    hemisphere: str
    area: str
    marks: Marks


def in_plot_frame(injection: PlottedInjection, plots: Marks | None) -> bool:
    """Whether its x and y are a plot's, not the image's: they have no unit, or the one that aligned plots have."""
    units = {""}
    if plots:
        aligned = np.isin(plots.section, plots.section[np.isin(plots.kind, ("outline", "fiducial"))])
        units |= set(plots.unit[aligned].tolist()) - {"px", "image"}
    return bool(units & set(injection.marks.unit.tolist()))


def plot_of(injection: PlottedInjection, section: int, plots: Marks | None) -> str | None:
    """The plot whose outline or fiducials align an injection's x and y on a section: its tracer's own comes first."""
    if plots is None:
        return None
    here = plots.take(plots.section == section)
    own = np.char.lower(here.tracer) == injection.tracer.lower()
    candidates = dict.fromkeys([*here.plot[own].tolist(), *here.plot.tolist()])
    return next((plot for plot in candidates if len(here.guides_for(plot, section))), None)
