"""Map plotted cells and injections onto their sections' images, and from there into the brain."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks, PlottedInjection, frames, in_plot_frame, plot_of
from bmcr_app.histology.placement import Placement, stage_axes
from bmcr_app.histology.retrograde.plot_alignment import PlotFit, fit_fiducials, fit_outline, odd_ones, outline_centre
from bmcr_app.histology.series import MountedSeries

_POOR_SHARE = 0.4  # of the largest misfit that is accepted
_DOUBTFUL_STRETCH, _GREATEST_STRETCH = 1.3, 2
_UPSIDE_DOWN_DEGREES = 120
_SHORTEST_EDGE = 9  # points


class Unplaced(StrEnum):
    """Why a mark has no place."""

    UNKNOWN_SECTION = "unknown section"
    SECTION_NOT_PLACED = "section not placed"
    MISFIT = "plot does not fit"
    OUTSIDE_IMAGE = "outside image"


class PlotDoubt(StrEnum):
    """Why a plot that was placed should be looked at."""

    POOR = "poor"
    ODD = "odd"
    STRETCHED = "stretched"
    MIRRORED = "mirrored"
    UPSIDE_DOWN = "upside down"
    FLIPPED = "flipped"


@dataclass(frozen=True, eq=False)
class InjectionCentre:
    """`point` is None if no part could be placed. `left_out` gives, by section, why a part was not."""

    point: Array | None
    width_mm: float
    left_out: dict[int, str]


class PlotPlacer:
    """Places the marks of plots in a brain whose sections are placed (Majka et al. 2016).

    A plot with an outline or fiducials is aligned to its section once, by an affine fit. Other marks are in the
    image's own frame.

    Parameters
    ----------
    marks : Marks or None
        All plots, for their outlines and fiducials.
    series : MountedSeries
        The sections that the plots were drawn from.
    placement : Placement
    outline : callable
        Gives the edge of a section's tissue, as (row, column) pixels of shape (n, 2).
    max_misfit_mm : float
        A plot that misses its section by more than this, on average, is not placed.
    """

    def __init__(
        self,
        marks: Marks | None,
        series: MountedSeries,
        placement: Placement,
        outline: Callable[[int], Array],
        max_misfit_mm: float,
    ) -> None:
        self.fits: dict[tuple[str, int], PlotFit | None] = {}
        self._marks, self._series, self._placement = marks, series, placement
        self._outline, self._max_misfit_mm = outline, max_misfit_mm
        self._guides = marks.take(marks.kind != "cell") if marks else Marks.of([], section=0)
        self._doubts: dict[PlotDoubt, set[int]] = defaultdict(set)
        self._outlined: list[tuple[int, PlotFit]] = []
        # From the stack's (x, y) to the way in which this series' images were said to show it.
        self._as_declared = (stage_axes(series.orientation).T @ stage_axes(placement.orientation))[:0:-1, :0:-1]

    def _upright(self, number: int) -> Array:
        """From the image's (column, row) to mm, without the turn and the flip with which the section was mounted."""
        scale = np.diag(self._series.images[number].pixel_mm[::-1])
        left, _, right = np.linalg.svd(scale @ self._placement.maps[number].matrix[1::-1, 1::-1])
        return self._as_declared @ (left @ right).T @ scale

    def _fit(self, guides: Marks, number: int) -> PlotFit | None:
        """From a plot to the image's pixels, with its misfit in mm."""
        fiducials, outline = guides.of_kind("fiducial"), guides.of_kind("outline")
        upright = self._upright(number)
        mirrored = bool(guides.mirrored.any())
        edge = self._outline(number)[:, ::-1]
        if len(fiducials):
            fit = fit_fiducials(fiducials.xy, fiducials.pixel @ upright.T, mirrored=mirrored)
        elif len(edge) >= _SHORTEST_EDGE:
            pieces = [outline.xy[outline.part == part] for part in dict.fromkeys(outline.part.tolist())]
            fit = fit_outline(pieces, edge @ upright.T, mirrored=mirrored)
            self._outlined.append((number, fit))
        else:
            return None
        flipped = np.linalg.det(upright) < 0
        applies = {
            PlotDoubt.POOR: _POOR_SHARE * self._max_misfit_mm < fit.misfit_mm <= self._max_misfit_mm,
            PlotDoubt.STRETCHED: fit.stretch > _DOUBTFUL_STRETCH,
            PlotDoubt.MIRRORED: fit.mirrored != mirrored and not flipped and not len(fiducials),
            PlotDoubt.UPSIDE_DOWN: fit.two_sided and fit.turn_degrees > _UPSIDE_DOWN_DEGREES and not mirrored,
            PlotDoubt.FLIPPED: fit.two_sided and flipped,
        }
        for doubt in filter(applies.__getitem__, applies):
            self._doubts[doubt].add(number)
        if fit.stretch > _GREATEST_STRETCH:
            return None
        back = np.linalg.inv(upright)
        return PlotFit(back @ fit.linear, back @ fit.shift, fit.misfit_mm, fit.two_sided)

    def _pixels(self, marks: Marks, plot: str | None, number: int) -> Array | None:
        """(column, row) in the image, or None if the plot does not fit."""
        if plot is not None and len(guides := self._guides.guides_for(plot, number)):
            if (plot, number) not in self.fits:
                self.fits[plot, number] = self._fit(guides, number)
            fit = self.fits[plot, number]
            return fit.apply(marks.xy) if fit and fit.misfit_mm <= self._max_misfit_mm else None
        image = self._series.images[number]
        per_mm = 1 / np.array(image.pixel_mm[::-1])
        pixels = marks.xy.copy()
        for unit, scale in (("um", per_mm / 1000), ("mm", per_mm), ("image", image.shape[::-1])):
            pixels[marks.unit == unit] = marks.xy[marks.unit == unit] * scale - 0.5  # measured from the corner
        return pixels

    def _place(self, marks: Marks, plot: str | None, number: int) -> tuple[Array, Array]:
        points = np.full((len(marks), 3), np.nan)
        if number not in self._series.images:
            return points, np.full(len(marks), Unplaced.UNKNOWN_SECTION.value)
        if number not in self._placement.maps:
            return points, np.full(len(marks), Unplaced.SECTION_NOT_PLACED.value)
        if (pixels := self._pixels(marks, plot, number)) is None:
            return points, np.full(len(marks), Unplaced.MISFIT.value)
        size = np.array(self._series.images[number].shape[::-1])
        inside = ((pixels >= -0.5) & (pixels <= size - 0.5)).all(axis=1)
        points[inside] = self._placement.place(number, pixels[inside, ::-1])
        return points, np.where(inside, "", Unplaced.OUTSIDE_IMAGE.value)

    def place_cells(self, cells: Marks) -> tuple[Array, Array]:
        """Native RAS mm, with shape (n, 3), and for each point that is NaN why it is `Unplaced`."""
        points, reasons = np.empty((len(cells), 3)), np.empty(len(cells), "U20")
        for (plot, number), rows in frames(cells).items():
            points[rows], reasons[rows] = self._place(cells.take(rows), plot, number)
        return points, reasons

    def place_injection(self, injection: PlottedInjection) -> InjectionCentre:
        """Its centre of mass, in which each section's outline weighs by its area."""
        outlines, left_out = list[Array](), dict[int, str]()
        for number in dict.fromkeys(injection.marks.section.tolist()):
            marks = injection.marks.take(injection.marks.section == number)
            plot = plot_of(injection, number, self._marks) if in_plot_frame(injection, self._marks) else None
            points, reasons = self._place(marks, plot, number)
            if reason := max(reasons):
                left_out[number] = str(reason)
            else:
                outlines.append(points)
        if not outlines:
            return InjectionCentre(None, 0.0, left_out)
        centres, areas = zip(*map(_centroid_in_plane, outlines), strict=True)
        centre = np.average(centres, axis=0, weights=areas if all(areas) else None)
        return InjectionCentre(centre, float(np.ptp(np.concatenate(outlines), axis=0).max()), left_out)

    def doubts(self) -> dict[PlotDoubt, list[int]]:
        """The sections of the plots aligned so far, by what is doubtful about them."""
        is_odd = odd_ones([fit for _, fit in self._outlined])
        odd = {number for (number, _), differs in zip(self._outlined, is_odd, strict=True) if differs}
        sections = {**self._doubts, PlotDoubt.ODD: odd}
        return {doubt: sorted(sections[doubt]) for doubt in PlotDoubt if sections.get(doubt)}

    def examined_sections(self, cells: Marks, reasons: Array) -> tuple[set[int], int]:
        """The sections that were searched for cells. A table of cells alone cannot list one that has none.

        So unless outlines or marks of their own say which they are, all count. The number that is also returned is
        then N if cells lie on only every Nth section, which suggests otherwise. Else it is 1.
        """
        placed = set(self._placement.maps)
        with_cells = set(cells.section[reasons == ""].tolist())
        failed = np.isin(reasons, (Unplaced.MISFIT.value, Unplaced.OUTSIDE_IMAGE.value))
        lost = set(cells.section[failed].tolist()) - with_cells
        stated = set(self._guides.section[self._guides.kind != "fiducial"].tolist())
        if (self._guides.kind == "examined").any() or (stated and stated >= with_cells):
            return ((stated | with_cells) & placed) - lost, 1
        ranks = np.searchsorted(sorted(self._series.images), sorted(with_cells))
        return placed - lost, int(np.gcd.reduce(np.diff(ranks))) if len(ranks) > 5 else 1


def _centroid_in_plane(outline: Array) -> tuple[Array, float]:
    """The centroid and the area of an outline (n, 3) that lies across one of the axes."""
    across = np.argsort(np.ptp(outline, axis=0), kind="stable")[1:]
    centre = outline.mean(axis=0)
    centre[across], area = outline_centre(outline[:, across])
    return centre, area
