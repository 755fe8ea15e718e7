"""A template's stereotaxic coordinates, in mm: M-L grows to the right, A-P to the front and D-V upwards."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, apply_affine
from bmcr_app.io.files import read_text
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.templates import DESCRIPTION, Template

AXES = ("ML", "AP", "DV")
COLUMNS = {
    "stereotaxic_ml": "Stereotaxic M-L in mm, positive to the right.",
    "stereotaxic_ap": "Stereotaxic A-P in mm, positive to the front.",
    "stereotaxic_dv": "Stereotaxic D-V in mm, positive upwards.",
}
_SIGNS = "M-L must grow to the right, A-P to the front and D-V upwards"
_SCALES = (0.5, 2.0)
_WORST_MM = 1.5


def check_matrix(given: ArrayLike, where: object) -> Array:
    """The 4 × 4 matrix from a template's RAS mm to stereotaxic ones, unless it has a wrong unit or sign."""
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (3, 4):
        matrix = np.vstack([matrix, (0, 0, 0, 1)])
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.allclose(matrix[3], (0, 0, 0, 1)):
        raise DataError(f"{where} is not an affine matrix. Give three rows of four numbers, and at most 0 0 0 1 below.")
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    for scale in scales[(scales < _SCALES[0]) | (scales > _SCALES[1])][:1]:
        raise DataError(f"{where} changes lengths by a factor of {scale:.3g}. Give every coordinate in mm.")
    if np.abs(matrix[:3, 3]).max() > 500:
        raise DataError(f"{where} shifts the brain by {np.abs(matrix[:3, 3]).max():g} mm. Give coordinates in mm.")
    cosines = np.diag(matrix)[:3] / np.linalg.norm(matrix[:3, :3], axis=1)
    if wrong := [axis for axis, cosine in zip(AXES, cosines, strict=True) if cosine < 0.5]:
        raise DataError(f"{where} rotates or mirrors {' and '.join(wrong)}. {_SIGNS}: check the signs and their order.")
    return matrix


def stereotaxic_matrix(template: Template) -> Array | None:
    if (stored := template.description.get("Stereotaxic")) is None:
        return None
    matrix = stored.get("Matrix") if isinstance(stored, dict) else None
    return check_matrix(matrix or (), f"Stereotaxic.Matrix in {template.folder / DESCRIPTION}")


def stereotaxic_columns(template: Template, points: ArrayLike) -> dict[str, Array]:
    """The `COLUMNS` for points (..., 3) of a template; none if it has no such transform."""
    if (matrix := stereotaxic_matrix(template)) is None:
        return {}
    return dict(zip(COLUMNS, np.moveaxis(apply_affine(matrix, points).round(4) + 0.0, -1, 0), strict=True))


def stereotaxic_keys(template: Template, point: ArrayLike) -> dict[str, dict[str, float]]:
    """The same for one point, as the key of a sidecar."""
    place = dict(zip(AXES, map(float, stereotaxic_columns(template, point).values()), strict=False))
    return {"Stereotaxic": place} if place else {}


def in_words(place: Iterable[float]) -> str:
    return ", ".join(f"{axis} {value:+.2f}" for axis, value in zip(AXES, place, strict=True)) + " mm"


def from_origin(origin: ArrayLike, pitch_degrees: float = 0) -> Array:
    """`origin` is the stereotaxic zero. With a positive pitch, the nose is higher in the frame than in the template."""
    cosine = np.cos(np.radians(pitch_degrees))
    sine = np.sin(np.radians(pitch_degrees))
    turn = np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])
    return np.column_stack([turn, -turn @ np.asarray(origin, dtype=float)])


def read_matrix(path: Path) -> Array:
    """Rows of numbers, as MRtrix3 and numpy write them. Lines of text are passed over."""
    rows = []
    text = read_text(path, max_bytes=2**20).replace("−", "-").replace('"', "")
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[^\s,;|]+", line)
        if len(words) != 4:
            words = re.findall(r"[^\s;|]+", line.replace(",", "."))
        others = [word for word in words if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word)]
        if words and not others:
            rows.append(list(map(float, words)))
        elif len(words) == 4 and len(others) == 1 and not line.lstrip().startswith("#"):
            raise DataError(f"{path}, line {number}: {others[0]!r} is not a number. Correct it.")
    return check_matrix(rows, path)


def fit_landmarks(path: Path) -> tuple[Array, Array]:
    """Fit a similarity transform from template to stereotaxic coordinates, by Procrustes analysis.

    Parameters
    ----------
    path
        A table of three or more landmarks, with the columns x, y, z, ml, ap and dv, in mm.

    Returns
    -------
    The 4 × 4 matrix, and each landmark's residual in mm.
    """
    table = read_table(path, ("x", "y", "z", "ml", "ap", "dv"))
    points = table.points()
    places = np.column_stack([table.numbers(axis.lower()) for axis in AXES])
    if len(table) < 3 or np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[1] < 0.5:
        raise DataError(f"{path} needs three or more landmarks, in mm, that are not on one line. Add some.")
    here = points - points.mean(axis=0)
    there = places - places.mean(axis=0)
    left, spread, right = np.linalg.svd(there.T @ here)
    # Landmarks in one plane fit a mirror image just as well. Any others that prefer one have a wrong sign.
    signs = (1, 1, np.sign(np.linalg.det(left @ right)) if spread[2] < 0.01 * spread[0] else 1)
    linear = left * signs @ right * (spread @ signs) / np.square(here).sum()
    matrix = check_matrix(np.column_stack([linear, places.mean(axis=0) - linear @ points.mean(axis=0)]), path)
    misses = np.linalg.norm(apply_affine(matrix, points) - places, axis=1)
    if misses.max() > _WORST_MM:
        raise DataError(
            f"{path}, line {table.lines[misses.argmax()]}: the best fit misses this landmark by {misses.max():.1f} mm. "
            f"Correct it. {_SIGNS}, so M-L is negative on the left."
        )
    return matrix, misses
