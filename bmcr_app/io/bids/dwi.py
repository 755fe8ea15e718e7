"""A subject's diffusion scans, with their gradient tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.gradients import Gradients
from bmcr_app.io.bids.inheritance import applying_files, inherited_keys
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.files import split_extension
from bmcr_app.io.images.volume_series import header_slice_axis, series_shape
from bmcr_app.io.tables.gradients import read_gradients

MAX_VOLUMES = 2000
_KEPT_ENTITIES = ("sub", "ses", "acq", "rec", "dir", "run")


@dataclass(frozen=True, eq=False)
class DwiSeries:
    """Files that are processed as one series. `sizes` counts their volumes.

    `phase_axis` and `slice_axis` are voxel axes, or None if unknown. `doubts` are warnings about the joining.
    """

    entities: Mapping[str, str]
    files: Sequence[Path]
    sizes: Sequence[int]
    grid: Grid
    gradients: Gradients
    phase_axis: int | None
    slice_axis: int | None
    doubts: Sequence[str] = field(default=(), compare=False)


def _table(root: Path, scan: Scan, extension: str) -> Path:
    if found := applying_files(root, scan.path.parent, scan.entities, f"dwi{extension}"):
        return found[-1]
    name = split_extension(scan.path.name)[0] + extension
    raise MissingInputError(f"{scan.path} has no gradient table. Put {name} beside it.")


def _directions(root: Path, scan: Scan) -> list[str | None]:
    keys, where = inherited_keys(root, scan.path.parent, scan.entities, "dwi")
    names = ("PhaseEncodingDirection", "SliceEncodingDirection")
    for name in names:
        if keys.get(name) not in (None, "i", "j", "k", "i-", "j-", "k-"):
            raise DataError(f"{where}: {name} is {keys[name]!r}. Write i, j or k, with - after it if reversed.")
    return [keys.get(names[0]), keys.get(names[1]) or header_slice_axis(scan.path)]


def _doubts(root: Path, scans: Sequence[Scan], tables: Sequence[Gradients]) -> Iterator[str]:
    """The models take every difference in brightness between volumes for diffusion."""
    for scan, table in zip(scans, tables, strict=True):
        if len(scans) > 1 and not table.baselines.any():
            yield (
                f"{scan.path.name} has no baseline, so its gain cannot be matched to the scans that it is joined with. "
                "Unless they all have one scale, the diffusivities are WRONG."
            )
    stated = (inherited_keys(root, scan.path.parent, scan.entities, "dwi")[0].get("EchoTime") for scan in scans)
    if len(times := sorted({round(time, 4) for time in stated if isinstance(time, int | float)})) > 1:
        yield (
            f"{scans[0].path.name} is joined with scans of other echo times ({', '.join(map(str, times))} s). One gain "
            "cannot match them in every tissue, so models of several shells are biased."
        )


def _join(root: Path, scans: Sequence[Scan], taken: Sequence[Mapping[str, str]]) -> DwiSeries:
    tables, sizes = [], []
    for scan in scans:
        grid, count = series_shape(scan.path)
        tables.append(read_gradients(_table(root, scan, ".bval"), _table(root, scan, ".bvec"), count, grid.affine))
        sizes.append(count)
    if sum(sizes) > MAX_VOLUMES:
        raise DataError(f"{scans[0].path} makes a series of {sum(sizes)} volumes, past the limit of {MAX_VOLUMES}.")
    own = {key: value for key, value in scans[0].entities.items() if key in _KEPT_ENTITIES}
    shared = {key: value for key, value in own.items() if all(scan.entities.get(key) == value for scan in scans)}
    gradients = Gradients(np.concatenate([t.bvals for t in tables]), np.concatenate([t.directions for t in tables]))
    phase, slices = (None if way is None else "ijk".index(way[0]) for way in _directions(root, scans[0]))
    files, doubts = [scan.path for scan in scans], list(_doubts(root, scans, tables))
    return DwiSeries(own if shared in taken else shared, files, sizes, grid, gradients, phase, slices, doubts)


def find_dwi(root: Path, recordings: Sequence[Scan]) -> list[DwiSeries]:
    """Scans of one session are joined if they share their grid, their reconstruction and their phase encoding."""
    groups: list[tuple[object, Grid, list[Scan]]] = []
    for scan in (scan for scan in recordings if scan.contrast == "dwi"):
        kind = ([scan.entities.get(key) for key in ("ses", "rec", "dir")], _directions(root, scan)[0])
        grid = series_shape(scan.path)[0]
        if group := next((scans for its, other, scans in groups if its == kind and other.matches(grid)), None):
            group.append(scan)
        else:
            groups.append((kind, grid, [scan]))
    found: list[DwiSeries] = []
    for *_, scans in groups:
        found.append(_join(root, scans, [series.entities for series in found]))
    return found


def gradient_files(dwi: Path) -> tuple[Path, Path]:
    """The bval and bvec files beside an image."""
    stem = split_extension(dwi.name)[0]
    return dwi.with_name(f"{stem}.bval"), dwi.with_name(f"{stem}.bvec")


def stored_gradients(dwi: Path) -> Gradients:
    """The table beside an image."""
    grid, count = series_shape(dwi)
    return read_gradients(*gradient_files(dwi), count, grid.affine)
