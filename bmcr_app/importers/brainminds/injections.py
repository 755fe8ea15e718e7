"""The release's anterograde injections, as imported maps. What its listing leaves unconfirmed is checked here."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, NoMatchError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.importers.brainminds.release import CITATION, SPACE, Release, listing
from bmcr_app.importers.brainminds.template import index_grid_of
from bmcr_app.importers.maps import OVERSHOOT, MapContents, as_fractions, doubts_about_site, share_on_left, site_on
from bmcr_app.io.files import natural_key, read_text
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.spaces.placement import LEAST_INSIDE, BrainOfTemplate
from bmcr_app.spaces.resample import sample_linear, sample_nearest
from bmcr_app.spaces.templates import Template

_PROCESSED = "BMCR_core_data/Processed_tracer_data"
_STACKS = {100: "3D_stacks_small", 50: "3D_stacks"}
_CASE = re.compile(r"([A-Za-z0-9]+)-([A-Za-z0-9]+_[0-9]+)-([A-Za-z0-9]+)")
_SITE_LEVEL = 1.0
"""The cell density above which the authors' pipeline takes a voxel for the site."""
_SATURATED = 0.8
_LEAST_CELLS_IN_SITE = 0.5
_LEAST_STREAMLINES_AT_SITE = 0.5
_MOST_CELL_BYTES = 2**27


@dataclass(frozen=True)
class Case:
    """One injection, named as in `A8aV-R01_0029-TT22`."""

    area: str
    id: str
    sample: str

    @property
    def name(self) -> str:
        return f"{self.area}-{self.id}-{self.sample}"

    @property
    def subject(self) -> str:
        return self.id.replace("_", "")

    def is_called(self, word: str) -> bool:
        names = (self.name, self.area, self.id, self.sample, self.subject, f"sub-{self.subject}")
        return word.casefold() in map(str.casefold, names)

    def stack(self, what: str, resolution_um: int) -> str:
        return f"{_PROCESSED}/{self.name}/{_STACKS[resolution_um]}/anterograde_{what}.nii.gz"

    def meta(self, name: str) -> str:
        return f"BMCR_core_data/meta_data/{self.name}/meta/{name}"


@dataclass(frozen=True)
class CaseFiles:
    """The names of one injection's files. A copy may lack its cells and its streamlines."""

    tracer: str
    cell_density: str
    cells: str | None
    streamlines: str | None
    absent: tuple[str, ...]

    @classmethod
    def of(cls, release: Release, case: Case, resolution_um: int, *, streamlines: bool) -> CaseFiles:
        cells, tracks = case.meta("anterograde_cell_locations_vox.csv"), case.meta("track.tck")
        absent = tuple(name for name in (cells, tracks)[: 1 + streamlines] if not release.has(name))
        return cls(
            case.stack("tracer_positive_voxels", resolution_um),
            case.stack("cell_density", resolution_um),
            None if cells in absent else cells,
            tracks if streamlines and tracks not in absent else None,
            absent,
        )

    @property
    def names(self) -> list[str]:
        return [name for name in (self.tracer, self.cell_density, self.cells, self.streamlines) if name]


def choose_cases(release: Release, wanted: Sequence[str]) -> list[Case]:
    """By id, area, sample or whole name; all, if none is named. A copy on disk offers those that it has."""
    names = list(listing()["CaseSizes"])
    if not release.is_remote:
        names = [folder.name for top in release.tops for folder in Path(top, _PROCESSED).glob("*/")]
    cases = [Case(*match.groups()) for name in sorted(names, key=natural_key) if (match := _CASE.fullmatch(name))]
    if not cases:
        raise NoMatchError(f"{release.source} has no injection in {_PROCESSED}. Give your copy of {listing()['Name']}.")
    for word in wanted:
        if not any(case.is_called(word) for case in cases):
            areas = ", ".join(dict.fromkeys(case.area for case in cases))
            raise NoMatchError(
                f"No injection is called {word!r}. Give an id, such as {cases[0].id}, or one of: {areas}."
            )
    return [case for case in cases if not wanted or any(map(case.is_called, wanted))]


def _full_scale(tracer: Volume) -> float:
    """The authors smooth their mask without normalising, but count the whole site as tracer. So the peak is full."""
    peak = float(tracer.data.max())
    return 1 if peak <= 1 + OVERSHOOT else peak


def _doubts_about_scale(density: Volume, site: Volume, scale: float) -> list[str]:
    if scale == 1 or np.percentile(density.data[site.data], 90) >= _SATURATED:
        return []
    return [
        f"Its tracer was divided by its peak, {scale:.4g}, but its site is not saturated, so densities are relative."
    ]


def _read_indices(path: Path) -> Array:
    lines = [line for line in read_text(path, max_bytes=_MOST_CELL_BYTES).splitlines() if line.strip()]
    try:
        indices = np.loadtxt(lines, delimiter=",", usecols=range(3), ndmin=2) if lines else np.zeros((0, 3))
    except ValueError as error:
        raise DataError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    if not np.isfinite(indices).all():
        raise DataError(f"{path} is damaged: some of its coordinates are not numbers. Copy it again.")
    return indices


def place_cells(indices: Array, grid: Grid, cell_density: Volume, site: Volume) -> tuple[Array, int] | None:
    """The cells in mm, and whether their indices count from 0 or 1: whichever puts them on the higher cell density.

    None if they miss the site either way.
    """
    if not len(indices):
        return None
    nearby = cell_density.crop(bounding_box(site.data, 4))
    first = max((0, 1), key=lambda first: sample_linear(nearby, grid.to_world(indices - first)).mean())
    points = grid.to_world(indices - first)
    return (points, first) if sample_nearest(site, points).mean() >= _LEAST_CELLS_IN_SITE else None


def _share_at_site(streamlines: Path, site: Volume) -> float:
    """Of the first batch. They were selected by touching the site, so nearly all should."""
    if (batch := next(read_streamlines(streamlines), None)) is None:
        return 0
    return len(np.unique(batch.owners[sample_nearest(site, batch.points)])) / len(batch)


def read_case(
    release: Release, case: Case, files: CaseFiles, template: Template, brain: BrainOfTemplate
) -> MapContents:
    """Read one Brain/MINDS injection, and check its scale, its site, its cells and its streamlines.

    Parameters
    ----------
    release : Release
    case : Case
    files : CaseFiles
        The names of the injection's files in the release.
    template : Template
        The installed template BMCR.
    brain : BrainOfTemplate
        Its brain, in which the tracer must lie.

    Returns
    -------
    MapContents
        The density as fractions, the site's mask, and cells in RAS mm. Its description holds the "Warnings".

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    notes = [f"{release.source} lacks its {Path(name).name}." for name in files.absent]
    tracer, cell_density = (nifti.read_volume(release.get(name)) for name in (files.tracer, files.cell_density))
    if (peak := float(cell_density.data.max())) <= 0:
        raise DataError(f"{files.cell_density} is empty, so it shows no injection site. Copy it again.")
    scale = _full_scale(tracer)
    density = as_fractions(tracer, scale, files.tracer)
    placement = brain.place(density)
    if placement.inside < LEAST_INSIDE:
        raise DataError(f"{files.tracer} does not lie on {template.folder}. {placement.fault}")
    own_site = cell_density.with_data(cell_density.data > min(_SITE_LEVEL, peak / 2))
    site = site_on(own_site, density, brain, files.cell_density)
    notes += _doubts_about_scale(density, site, scale)
    notes += [*filter(None, [placement.fault, placement.doubt]), *doubts_about_site(site, density)]
    side = "L" if share_on_left(site, template.midline) > 0.5 else "R"
    if side != "L":
        notes.append("Its site lies on the right, but the release injected on the left. The map may be mirrored.")

    cells, first_index = None, None
    if files.cells:
        placed = place_cells(_read_indices(release.get(files.cells)), index_grid_of(template), cell_density, own_site)
        cells, first_index = placed or (None, None)
        notes += ["Its cells are left out, because they do not lie in its site."] * (not placed)
    streamlines = release.get(files.streamlines) if files.streamlines else None
    if streamlines and _share_at_site(streamlines, site) < _LEAST_STREAMLINES_AT_SITE:
        streamlines = None
        notes.append("Its streamlines are left out, because most do not touch its site.")
    description = {
        "Space": SPACE,
        "SpaceGrid": template.grid.to_json(),
        "Origin": f"Brain/MINDS, {case.name}",
        "Citations": [CITATION],
        "Sources": [f"{listing()['Name']}/{name}" for name in files.names],
        "Hemisphere": side,
        "StatedArea": case.area,
        "Scale": scale,
        "FirstCellIndex": first_index,
        "ShareInBrain": placement.inside,
        "Warnings": notes,
    }
    return MapContents(density, None, site, cells, streamlines, description)
