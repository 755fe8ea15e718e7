"""Injection × region matrices, with every injection mirrored to one side. What was not examined is NaN."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.geometry import Array

SIDES = ("ipsi", "contra")
POOLINGS = ("max", "mean")


@dataclass(frozen=True, eq=False)
class Matrix:
    """Each column is a region's id and one of the `SIDES`."""

    rows: Sequence[str]
    columns: Sequence[Region]
    values: Array

    def side(self, side: str) -> Matrix:
        own = [place for place, column in enumerate(self.columns) if column[1] == side]
        return Matrix(self.rows, [self.columns[place] for place in own], self.values[:, own])

    def headings(self, names: Mapping[int, str]) -> list[str]:
        """Such as `ipsi_V1`. Regions that share a name get their id as well."""
        uses = Counter(name.casefold() for name in names.values())
        return [
            f"{side}_{names[index]}" + f" ({index})" * (uses[names[index].casefold()] > 1)
            for index, side in self.columns
        ]


def mirrored_matrix(tables: Mapping[str, Mapping[Region, float]], hemispheres: Mapping[str, str]) -> Matrix:
    """An injection × region matrix whose columns are ipsilateral and contralateral, whichever side was injected.

    Parameters
    ----------
    tables : mapping of str to mappings of (int, str) to float
        Each injection's values, by region id and hemisphere (L or R).
    hemispheres : mapping of str to str
        The injected hemisphere of each.

    Returns
    -------
    Matrix
        With NaN for a region that an injection's table lacks.
    """
    ids = sorted({index for table in tables.values() for index, _ in table})
    columns = [(index, side) for side in SIDES for index in ids]
    place, values = {column: i for i, column in enumerate(columns)}, np.full((len(tables), len(columns)), np.nan)
    for row, (injection, table) in zip(values, tables.items(), strict=True):
        for (index, hemisphere), value in table.items():
            row[place[index, SIDES[hemisphere != hemispheres[injection]]]] = value
    return Matrix(list(tables), columns, values)


def barely_examined(coverage: Array, least: float) -> Array:
    """Against the median of the regions that were examined at all, because sections may be sparse everywhere."""
    return coverage < least * np.median(coverage[coverage > 0] if (coverage > 0).any() else 0)


def well_imaged(coverage: Array, least: float, *, sampled: bool = False) -> Array:
    """Where a sum over a region stands for as much of it as in the best animal. `coverage` is (injections, regions).

    A share does not depend on how densely the whole brain was `sampled`, so that is taken out first.
    """
    relative = coverage / np.fmax.reduce(coverage, axis=0, initial=1e-9)
    if sampled:
        usual = [np.median(own[own > 0]) if (own > 0).any() else 1 for own in relative]
        relative = relative / np.array(usual)[:, None]
    return ~(relative < least)


def pool(members: Iterable[Array]) -> dict[str, Array]:
    """Both `POOLINGS` of arrays over those in which a place was examined, and their `count`. One is held at a time."""
    rest = iter(members)
    most = next(rest).copy()
    total, count = np.nan_to_num(most), np.isfinite(most).astype(np.int16)
    for values in rest:
        np.fmax(most, values, out=most)
        total += np.nan_to_num(values)
        count += np.isfinite(values)
    mean = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
    return {"max": most, "mean": mean, "count": count}


def between_areas(matrix: Matrix, injected: Sequence[int]) -> tuple[list[int], Array]:
    """The injected areas, and the mean ipsilateral value of each (column) after injections into each (row)."""
    own = matrix.side("ipsi")
    place = {index: column for column, (index, _) in enumerate(own.columns)}
    areas = sorted(place.keys() & set(injected))
    weights = np.full((len(areas), len(areas)), np.nan)
    for row, area in zip(weights, areas, strict=True):
        row[:] = pool(own.values[np.equal(injected, area)])["mean"][[place[other] for other in areas]]
    np.fill_diagonal(weights, np.nan)
    return areas, weights


def reciprocal_share(there: Array, back: Array, least: float) -> float:
    """Of the connections found in either direction, the share found in both. Both must have been examined."""
    known = np.isfinite(there) & np.isfinite(back)
    one, other = there[known] > least, back[known] > least
    return float((one & other).sum() / (one | other).sum()) if (one | other).any() else np.nan
