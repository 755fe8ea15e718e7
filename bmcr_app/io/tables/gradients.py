"""Diffusion gradient tables. FSL's convention exists only here; everywhere else, directions are in RAS."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.gradients import MAX_BASELINE_B, Gradients
from bmcr_app.io.files import read_text, write_text

_MAX_BYTES = 2**20
_MAX_B = 100_000
_UNIT_TOLERANCE = 0.1
_MISSING = ("n/a", "na", "nan")


def bvec_axes(affine: Array) -> Array:
    """The matrix from a bvec's components to RAS. They follow the voxel axes, but always form a left-handed set."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    axes = left @ right
    return axes * (-1, 1, 1) if np.linalg.det(axes) > 0 else axes


def _number(word: str) -> float:
    word = word.strip("\"'").replace("−", "-")
    return np.nan if word.lower() in _MISSING else float(word)


def _parse(lines: list[tuple[int, str]], path: Path) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in lines:
        try:
            rows.append([_number(word) for word in re.split(r"[\s,;|]+", line) if word])
        except ValueError:
            if rows:  # what comes before the first numbers is a title
                raise DataError(f"{path}, line {number}: {line[:60]!r} is not a row of numbers. Correct it.") from None
    return rows


def _column_order(titles: list[tuple[int, str]]) -> list[int] | slice:
    """Where x, y and z are, if a header names them."""
    for _, line in titles:
        letters = [word[-1] for word in re.findall(r"\w+", line.lower())]
        if sorted(letters) == ["x", "y", "z"]:
            return [letters.index(axis) for axis in "xyz"]
    return slice(None)


def _read_numbers(path: Path, per_volume: int, volumes: int) -> Array:
    """A table with one row a volume, from rows or columns. The count tells separating commas from decimal ones."""
    numbered = enumerate(read_text(path, max_bytes=_MAX_BYTES).split("\n"), 1)
    lines = [(n, line.strip()) for n, line in numbered if line.strip(" \t,;|") and not line.lstrip().startswith("#")]
    readings = [lines]
    if not any("." in line for _, line in lines[-1:]):
        readings.append([(n, re.sub(r"(?<=\d),(?=\d)", ".", line)) for n, line in lines])
    for number, reading in enumerate(readings):
        try:
            rows = _parse(reading, path)
        except DataError:
            if number == 0:
                raise
            continue
        if per_volume == 1 and sum(map(len, rows)) == volumes:
            return np.concatenate(rows)[:, None]
        if [len(row) for row in rows] == [volumes] * per_volume:
            return np.array(rows).T
        if [len(row) for row in rows] == [per_volume] * volumes:
            return np.array(rows)[:, _column_order(lines[: -len(rows)])]
    rows = _parse(lines, path)
    found, titles = sum(map(len, rows)), lines[: len(lines) - len(rows)]
    skipped = "".join(f" Line {n}, {line[:40]!r}, is not all numbers and was skipped." for n, line in titles[-1:])
    if found % per_volume or (per_volume > 1 and len({len(row) for row in rows}) > 1):
        raise DataError(
            f"{path} has {found} numbers in {len(rows)} rows. Give 3 rows or columns of {volumes} each.{skipped}"
        )
    raise DataError(
        f"{path} lists {found // per_volume} {'b-values' if per_volume == 1 else 'directions'} in {len(rows)} row(s), "
        f"but the image has {volumes} volumes. Give the table that belongs to this scan, with one entry a volume."
        + skipped
    )


def _check_bvals(bvals: Array, path: Path) -> None:
    for volume in np.flatnonzero(~((bvals >= 0) & (bvals <= _MAX_B)))[:1]:
        raise DataError(f"{path}: volume {volume + 1} has b = {bvals[volume]:g}. Write s/mm², from 0 to {_MAX_B:,}.")
    if 0 < bvals.max() < 20 and (bvals > 0.4).sum() >= 6 and (bvals < 0.1).any():
        raise DataError(f"{path}: the largest b-value is {bvals.max():g}. Write s/mm², such as 1000, not ms/µm².")


def read_gradients(bval: Path, bvec: Path, volumes: int, affine: Array) -> Gradients:
    """The FSL tables of an image with that many volumes and that voxel-to-RAS matrix."""
    bvals, vectors = _read_numbers(bval, 1, volumes)[:, 0], _read_numbers(bvec, 3, volumes)
    vectors = np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors, 0)
    lengths = np.linalg.norm(vectors, axis=1)
    bvals = np.where(np.isnan(bvals) & (lengths == 0), 0, bvals)
    _check_bvals(bvals, bval)
    unit = np.abs(lengths - 1) <= _UNIT_TOLERANCE
    for volume in np.flatnonzero(~unit & (bvals > MAX_BASELINE_B))[:1]:
        fix = "Remove that volume, if it is a trace image." if not lengths[volume] else "If lengths encode b, "
        raise DataError(
            f"{bvec}: volume {volume + 1} has b = {bvals[volume]:g}, but a direction of length {lengths[volume]:.3g}. "
            + fix
            + "multiply each b-value by its squared length, and give unit vectors." * bool(lengths[volume])
        )
    directions = np.divide(vectors, lengths[:, None], out=np.zeros_like(vectors), where=unit[:, None])
    return Gradients(bvals, directions @ bvec_axes(affine).T)


def _row(values: Array) -> str:
    return " ".join(f"{value + 0.0:.7g}" for value in values.round(7)) + "\n"


def write_gradients(bval: Path, bvec: Path, gradients: Gradients, affine: Array) -> None:
    """FSL tables, as BIDS asks for them."""
    write_text(bval, _row(gradients.bvals))
    write_text(bvec, "".join(map(_row, (gradients.directions @ bvec_axes(affine)).T)))


def write_mrtrix_gradients(path: Path, gradients: Gradients) -> None:
    """The table for `-grad`. MRtrix3 refuses a b-value without a direction, which weights nothing anyway."""
    bvals = gradients.bvals * gradients.directions.any(axis=1)
    write_text(path, "".join(map(_row, np.column_stack([gradients.directions, bvals]))))
