"""The regions at points or in the clusters of a mask, in every atlas of a space and of the spaces linked to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import sidecar_of, write_sidecar
from bmcr_app.io.tables.tabular import as_written, read_table, write_table
from bmcr_app.spaces import lookup
from bmcr_app.spaces.outside_brain import brain_of, outside_notice
from bmcr_app.spaces.routes import link_file
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.spaces.templates import HOW_TO_GET_ONE, Template, TemplateLibrary

MAX_PLACES = 20_000
_FARTHEST_MM = 1e9
_COLUMNS = ("space", "x", "y", "z", "atlas", "index", "name", "abbreviation", "hemisphere", "distance", "acronym")
_LABELS = ("label", "name", "id", "tracer")
_RADIUS_UM = (10, 5000)

Row = dict[str, Any]


@dataclass(frozen=True)
class NamedPlaces:
    """`places` identifies and locates each point or cluster, and `regions` has its rows, one for each region found."""

    places: list[Row]
    regions: list[list[Row]]

    @property
    def header(self) -> list[str]:
        first = self.places[0]
        identifying = [key for key in first if key not in _COLUMNS and not key.startswith("stereotaxic")]
        share = ["share"] if "cluster" in first else []
        return list(dict.fromkeys([*identifying, *_COLUMNS, *share, *first]))

    def rows(self) -> list[Row]:
        """Of numbered places, one without any region still gets a row, so that none goes missing."""
        blank = dict.fromkeys(self.header)
        rows = []
        for place, regions in zip(self.places, self.regions, strict=True):
            rows += [blank | place | region for region in regions]
            if not regions and place.keys() & {"point", "cluster"}:
                rows.append(blank | place)
        return rows


@dataclass(frozen=True)
class RegionFinder:
    """Looks places of `template` up. Regions within `radius_um` are listed too. No `atlases` means all."""

    library: TemplateLibrary
    template: Template
    radius_um: float = 1000
    atlases: Sequence[str] = ()
    feedback: Feedback = QUIET

    def __post_init__(self) -> None:
        if self.radius_um and not _RADIUS_UM[0] <= self.radius_um <= _RADIUS_UM[1]:
            raise UsageError(f"--radius {self.radius_um:g} is in µm. Give 0, or {_RADIUS_UM[0]} to {_RADIUS_UM[1]}.")

    def _in_linked_spaces(self, points: Array) -> list[lookup.PointsInSpace]:
        own = self.template.name
        spaces = lookup.points_in_spaces(self.library, self.template, points)
        known = list(dict.fromkeys(name for space in spaces for name in space.template.atlases))
        if not known:
            raise UsageError(f"{own} has no atlas, nor a link to a space with one. See `bmcr template --help`.")
        if unknown := [name for name in self.atlases if name not in known]:
            raise UsageError(f"{own} reaches no atlas {unknown[0]!r}. Choose from: {', '.join(known)}.")
        reached = {space.template.name for space in spaces}
        for name, other in self.library.templates().items():
            if link_file(self.template, other) and name not in reached:
                self.feedback.warn(
                    f"{name} is left out: its link is out of date. Run `bmcr template link {own} {name}`."
                )
        return spaces

    def _to_world(self, stereotaxic: bool) -> Array:
        matrix = stereotaxic_matrix(self.template) if stereotaxic else np.eye(4)
        if matrix is None:
            raise UsageError(
                f"{self.template.name} has no stereotaxic coordinates. See `bmcr template stereotaxic --help`."
            )
        return np.linalg.inv(matrix)

    def _check_in_brain(self, given: Array, to_world: Array, regions: list[list[Row]]) -> None:
        """Points outside the brain get a warning. If all lie beyond its image too, and near no region, an error."""
        labelled = np.array([any(not row["distance"] for row in rows) for rows in regions])
        if labelled.all():
            return
        brain = brain_of(self.template)
        if notice := outside_notice(self.template, brain, given, to_world, labelled):
            indices = brain.grid.to_index(apply_affine(to_world, given)) + 0.5
            beyond_image = ((indices < 0) | (indices > brain.grid.shape)).any(axis=1)
            if beyond_image.all() and not any(regions):
                raise DataError(notice)
            self.feedback.warn(notice)

    def name_points(self, source: Sequence[float] | Path, *, stereotaxic: bool = False) -> NamedPlaces:
        """One point, or a table of them: x, y, z in RAS mm, or with `stereotaxic` ml, ap, dv."""
        given, labels = _read_points(source, stereotaxic) if isinstance(source, Path) else (np.array([source]), [{}])
        return self.name_labelled_points(given, labels, stereotaxic=stereotaxic)

    def name_labelled_points(self, given: Array, labels: list[Row], *, stereotaxic: bool) -> NamedPlaces:
        """Points of shape (n, 3), each with what identifies it in the output."""
        to_world = self._to_world(stereotaxic)
        given = given.clip(-_FARTHEST_MM, _FARTHEST_MM)
        spaces = self._in_linked_spaces(apply_affine(to_world, given))
        regions = lookup.name_points(spaces, self.radius_um / 1000, self.atlases)
        self._check_in_brain(given, to_world, regions)
        return NamedPlaces(_located(labels, spaces, np.arange(len(given))), regions)

    def name_clusters(
        self, image: Volume, mask: object, *, threshold: float = 0, min_volume_mm3: float = 0
    ) -> NamedPlaces:
        """The connected clusters of a mask, or of a map's values above `threshold` or below minus it.

        `mask` is what messages call the image.
        """
        from bmcr_app.spaces.clusters import find_clusters  # slow to import, and of no use for points

        if threshold < 0:
            raise UsageError(f"--threshold counts for both signs. Give {-threshold:g}.")
        clusters = find_clusters(image, threshold, min_volume_mm3)
        count = len(clusters.starts)
        if not 0 < count <= MAX_PLACES:
            raise DataError(
                f"{mask} has {count:,} clusters beyond {threshold:g}, and from 1 to {MAX_PLACES:,} "
                "can be named. Change --threshold or --min-volume."
            )
        inside = np.mean(lookup.values_at(brain_of(self.template), clusters.points))
        if inside < 0.5:
            self.feedback.warn(
                f"{1 - inside:.0%} of {mask} is outside the brain of {self.template.name}. Is it in that space?"
            )
        spaces = self._in_linked_spaces(clusters.points)
        labels = [
            {"cluster": number, "volume_mm3": float(f"{volume:.6g}"), "peak": float(f"{peak:.6g}")}
            for number, (volume, peak) in enumerate(zip(clusters.volumes_mm3, clusters.peaks, strict=True), 1)
        ]
        regions = lookup.name_clusters(spaces, clusters.starts, self.radius_um / 1000, self.atlases)
        return NamedPlaces(_located(labels, spaces, clusters.starts), regions)


def choose_space(library: TemplateLibrary, name: str | None) -> Template:
    """The named template, or else the only one."""
    if name:
        return library.get(name)
    found = library.templates()
    if len(found) != 1:
        raise UsageError(f"Give --space, one of: {', '.join(found)}." if found else f"No template. {HOW_TO_GET_ONE}")
    return next(iter(found.values()))


def point_axes(stereotaxic: bool) -> tuple[str, str, str]:
    return ("ml", "ap", "dv") if stereotaxic else ("x", "y", "z")


def number_points(count: int, columns: Mapping[str, Sequence[str]], where: object) -> list[Row]:
    """What identifies each point in the output: its number from 1, and its name if one of the `columns` gives it."""
    if not 0 < count <= MAX_PLACES:
        raise DataError(f"{where} holds {count:,} points. Give from 1 to {MAX_PLACES:,}.")
    labels: list[Row] = [{"point": number} for number in range(1, count + 1)]
    if column := next((name for name in _LABELS if name in columns), None):
        for label, cell in zip(labels, columns[column], strict=True):
            label["label"] = as_written(cell)
    return labels


def _read_points(path: Path, stereotaxic: bool) -> tuple[Array, list[Row]]:
    axes = point_axes(stereotaxic)
    table = read_table(path, axes)
    labels = number_points(len(table), table.columns, path)
    return np.column_stack([table.numbers(axis) for axis in axes]), labels


def _located(labels: list[Row], spaces: list[lookup.PointsInSpace], chosen: Array) -> list[Row]:
    """Each label with its chosen point's place in the first space, and in stereotaxic coordinates."""
    own = spaces[0]
    columns = dict(zip("xyz", own.points.T.round(4) + 0.0, strict=True)) | lookup.stereotaxic_places(spaces)
    return [
        {**label, "space": own.template.name, **{name: float(values[row]) for name, values in columns.items()}}
        for label, row in zip(labels, chosen, strict=True)
    ]


def check_table_name(output: Path, source: Path | None) -> None:
    """Before the look-up: the table must replace neither its source nor the source's sidecar."""
    refuse_overwriting(output, source)
    if source and sidecar_of(source).exists():
        refuse_overwriting(sidecar_of(output), sidecar_of(source))
    if output.suffix.lower() not in (".tsv", ".csv"):
        raise UsageError(f"--output {output} must end in .tsv or .csv. For JSON, use --json.")


def write_places(output: Path, named: NamedPlaces, radius_um: float) -> None:
    write_table(output, named.header, (row.values() for row in named.rows()))
    write_sidecar(output, {"Description": "Regions at and near each place. Lengths are in mm.", "RadiusUm": radius_um})
