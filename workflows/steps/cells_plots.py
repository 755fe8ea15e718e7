"""Plotted marks onto their sections' images, and from there into the brain."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.retrograde.plot_alignment import PlotFit, fit_fiducials, fit_outline, odd_ones, outline_centre
from bmcr_app.io.plots.injections import PlottedInjection, in_plot_frame, plot_of
from bmcr_app.io.plots.plotted import Marks, frames
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.workflows.steps.cells_job import CellsJob

REASONS = {
    "unknown section": "lie on sections that do not exist",
    "section not placed": "lie on sections that are excluded or blank",
    "plot does not fit": "are in plots that do not fit their sections",
    "outside image": "lie outside their section's image",
}
_DOUBTS = {
    "poor": "fit their sections poorly. Look at them in the report, and give fiducials",
    "odd": "were turned or scaled unlike the other plots. Check that their outlines are whole, or give fiducials",
    "stretched": "had to be stretched by over 30% in one direction. Check their fiducials or outlines",
    "mirrored": "fit only as mirror images of what was stated, and were mirrored. Check left and right",
    "upside down": (
        "were turned upside down to fit, but their mirror images fit as well. If the plots' y runs upward, left and "
        "right are SWAPPED: import them with --mirrored"
    ),
    "flipped": (
        "lie on flipped sections, and fit either way. They were taken as drawn the right way round; if they were drawn "
        "from the flipped slides, write yes in their column mirrored"
    ),
}


@dataclass
class Plotter:
    """Aligns each plot once. `doubts` collects section numbers by what is doubtful about their plots."""

    job: CellsJob
    marks: Marks | None
    fits: dict[tuple[str, int], PlotFit | None] = field(default_factory=dict)
    doubts: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))

    def __post_init__(self) -> None:
        self.sections = self.job.histology.sections[self.job.stain]
        placement, series = self.job.histology.placed(self.job.stain), self.job.histology.series[self.job.stain]
        self.maps = placement.maps
        # From the stack's (x, y) to the way in which this series' images were said to show it.
        self.as_declared = (stage_axes(series.orientation).T @ stage_axes(placement.orientation))[:0:-1, :0:-1]
        self.outlined: list[tuple[int, PlotFit]] = []
        self.guides = self.marks.take(self.marks.kind != "cell") if self.marks else Marks.of([], section=0)

    def _upright(self, number: int) -> Array:
        """From the image's (column, row) to mm, without the turn and the flip with which the section was mounted."""
        scale = np.diag(self.sections[number].pixel_mm[::-1])
        left, _, right = np.linalg.svd(scale @ self.maps[number].matrix[1::-1, 1::-1])
        return self.as_declared @ (left @ right).T @ scale

    def _fit(self, guides: Marks, number: int) -> PlotFit | None:
        """From a plot to the image's pixels, with its misfit in mm."""
        fiducials, outline, upright = guides.of_kind("fiducial"), guides.of_kind("outline"), self._upright(number)
        mirrored, edge = bool(guides.mirrored.any()), self.job.histology.tissue_outline(self.job.stain, number)[:, ::-1]
        if len(fiducials):
            fit = fit_fiducials(fiducials.xy, fiducials.pixel @ upright.T, mirrored=mirrored)
        elif len(edge) > 8:
            pieces = [outline.xy[outline.part == part] for part in dict.fromkeys(outline.part.tolist())]
            fit = fit_outline(pieces, edge @ upright.T, mirrored=mirrored)
            self.outlined.append((number, fit))
        else:
            return None
        limit, flipped = self.job.settings.max_misfit_um / 1000, np.linalg.det(upright) < 0
        found = {
            "poor": 0.4 * limit < fit.misfit_mm <= limit,
            "stretched": fit.stretch > 1.3,
            "mirrored": fit.mirrored != mirrored and not flipped and not len(fiducials),
            "upside down": fit.two_sided and fit.turn_degrees > 120 and not mirrored,
            "flipped": fit.two_sided and flipped,
        }
        for doubt in filter(found.__getitem__, found):
            self.doubts[doubt].add(number)
        if fit.stretch > 2:
            return None
        back = np.linalg.inv(upright)
        return PlotFit(back @ fit.linear, back @ fit.shift, fit.misfit_mm, fit.two_sided)

    def _pixels(self, marks: Marks, plot: str | None, number: int) -> Array | None:
        """(column, row) in the image, or None if the plot does not fit."""
        if plot is not None and len(guides := self.guides.guides_for(plot, number)):
            if (plot, number) not in self.fits:
                self.fits[plot, number] = self._fit(guides, number)
            fit = self.fits[plot, number]
            return fit.apply(marks.xy) if fit and fit.misfit_mm <= self.job.settings.max_misfit_um / 1000 else None
        per_mm, pixels = 1 / np.array(self.sections[number].pixel_mm[::-1]), marks.xy.copy()
        for unit, scale in (("um", per_mm / 1000), ("mm", per_mm), ("image", self.sections[number].shape[::-1])):
            pixels[marks.unit == unit] = marks.xy[marks.unit == unit] * scale - 0.5  # measured from the corner
        return pixels

    def _place(self, marks: Marks, plot: str | None, number: int) -> tuple[Array, Array]:
        """Native points, and for each that is NaN the reason."""
        points = np.full((len(marks), 3), np.nan)
        if number not in self.sections:
            return points, np.full(len(marks), "unknown section")
        if number not in self.maps or self.job.histology.edit(self.job.stain, number).exclude:
            return points, np.full(len(marks), "section not placed")
        if (pixels := self._pixels(marks, plot, number)) is None:
            return points, np.full(len(marks), "plot does not fit")
        inside = ((pixels >= -0.5) & (pixels <= np.array(self.sections[number].shape[::-1]) - 0.5)).all(axis=1)
        points[inside] = self.job.histology.place(self.job.stain, number, pixels[inside, ::-1])
        return points, np.where(inside, "", "outside image")

    def place_cells(self, cells: Marks) -> tuple[Array, Array]:
        points, reasons = np.empty((len(cells), 3)), np.empty(len(cells), "U20")
        for (plot, number), rows in frames(cells).items():
            points[rows], reasons[rows] = self._place(cells.take(rows), plot, number)
        return points, reasons

    def place_injection(self, injection: PlottedInjection) -> tuple[Array | None, list[str]]:
        """Its centre of mass, in which each section's outline weighs by its area, and warnings."""
        centres, areas, placed, warnings = list[Array](), list[float](), list[Array](), list[str]()
        for number in dict.fromkeys(injection.marks.section.tolist()):
            marks = injection.marks.take(injection.marks.section == number)
            plot = plot_of(injection, number, self.marks) if in_plot_frame(injection, self.marks) else None
            points, reasons = self._place(marks, plot, number)
            if reason := max(reasons):
                warnings.append(f"The injection of {injection.tracer} on section {number} is left out: {reason}.")
                continue
            across = np.argsort(np.ptp(points, axis=0), kind="stable")[1:]
            centre = points.mean(axis=0)
            centre[across], area = outline_centre(points[:, across])
            centres, areas, placed = [*centres, centre], [*areas, area], [*placed, points]
        if not centres:
            return None, warnings
        if (width := float(np.ptp(np.concatenate(placed), axis=0).max())) > 5:
            warnings.append(f"The injection of {injection.tracer} spans {width:.1f} mm. Are these two injections?")
        return np.average(centres, axis=0, weights=areas if all(areas) else None), warnings

    def warnings(self) -> list[str]:
        for row in np.flatnonzero(odd_ones([fit for _, fit in self.outlined])):
            self.doubts["odd"].add(self.outlined[row][0])
        return [
            f"The plots of section(s) {number_ranges(sorted(self.doubts[doubt]))} {text}."
            for doubt, text in _DOUBTS.items()
            if doubt in self.doubts
        ]

    def examined(self, cells: Marks, reasons: Array) -> tuple[set[int], list[str]]:
        """The sections that were searched for cells, and warnings. A table cannot list a section without any."""
        with_cells = set(cells.section[reasons == ""].tolist())
        lost = set(cells.section[np.isin(reasons, ("plot does not fit", "outside image"))].tolist()) - with_cells
        stated = set(self.guides.section[self.guides.kind != "fiducial"].tolist())
        if (self.guides.kind == "examined").any() or (stated and stated >= with_cells):
            return (stated | with_cells) & set(self.maps) - lost, []
        ranks = np.searchsorted(sorted(self.sections), sorted(with_cells))
        warnings = []
        if len(ranks) > 5 and (step := int(np.gcd.reduce(np.diff(ranks)))) > 1:
            warnings.append(
                f"Only one section in {step} has cells, but all count as examined, which lowers densities. If the "
                "others were not searched, import the cells with --examined."
            )
        return set(self.maps) - lost, warnings
