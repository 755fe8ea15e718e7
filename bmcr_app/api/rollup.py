"""A region table at a coarser level of its atlas."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.ratios import ratio
from bmcr_app.core.wording import counted
from bmcr_app.io.tables.tabular import MISSING, Table, as_written, fill_table, read_table
from bmcr_app.spaces.templates import Atlas

RULES = {
    **dict.fromkeys(("hemisphere", "tracer", "participant_id", "subject", "injection", "depth_from_pia"), "by"),
    **dict.fromkeys(("volume_mm3", "tracer_volume_mm3", "share", "injection_overlap", "flne", "endpoints"), "sum"),
    **dict.fromkeys(("cells", "supragranular_cells", "infragranular_cells", "cells_in_site"), "sum"),
    **dict.fromkeys(("length_mm", "unresolved_volume_mm3"), "sum"),
    **dict.fromkeys(("projection_volume_mm3", "strength", "strength_per_cell"), "sum"),
    **dict.fromkeys(("density", "intensity", "corrected_density", "sampled_share"), "mean"),
    "coverage": "coverage",
    "injected": "any",
    "acronym": "parent",
    "streamlines": "alone",
    "supragranular_fraction": "alone",
}
"""How each known column rolls up. `alone` is n/a unless one region has it all: a streamline may cross several."""

_NONE = ("", MISSING, "nan", "na")

Sizes = Mapping[tuple[int, str], float]


def region_sizes(atlas: Atlas, midline: float) -> Sizes:
    """Voxels by id and hemisphere: L, R, or "" for both."""
    sizes: dict[tuple[int, str], float] = defaultdict(float)
    for rows, slab in atlas.labels.grid.slabs():
        ids = atlas.labels.data[rows]
        right = slab.to_world(np.argwhere(ids))[:, 0] >= midline
        codes, counts = np.unique(2 * ids[ids != 0].astype(np.int64) + right, return_counts=True)
        for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
            sizes[code // 2, "LR"[code % 2]] += count
            sizes[code // 2, ""] += count
    return dict(sizes)


def column_name(heading: str) -> str:
    """`Volume (mm³)` is `volume_mm3`."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", heading).casefold())) or heading


def read_region_table(path: Path) -> Table:
    table = read_table(path, ("index",))
    rows = zip(table.lines, map(list, zip(*table.columns.values(), strict=True)), strict=True)
    return fill_table(path, table.header, list(map(column_name, table.columns)), rows)


def _is_text_of(cells: Array, groups: Iterable[list[int]]) -> bool:
    """Whether a column only describes its groups. Numbers that happen to be equal may still need adding."""
    numeric = any(re.fullmatch(r"[-+\d.,eE]*\d", cell) for cell in cells)
    return not numeric and all(len({*cells[rows]}) == 1 for rows in groups)


def _numbers(table: Table, column: str) -> Array:
    missing = [cell.casefold() in _NONE for cell in table.columns[column]]
    cells = ["0" if absent else cell for cell, absent in zip(table.columns[column], missing, strict=True)]
    return np.where(missing, np.nan, replace(table, columns={column: cells}).numbers(column))


def _sum(values: Array) -> float:
    return float(np.nansum(values)) if np.isfinite(values).any() else np.nan


def _merge(rule: str, values: Array, weights: Array, sizes: Array) -> Any:
    if rule == "sum":
        return _sum(values)
    if rule in ("mean", "coverage"):
        weights = np.nan_to_num(weights if rule == "mean" else sizes) * np.isfinite(values)
        return ratio(_sum(values * weights), weights.sum())
    if rule == "alone":
        return _sum(values) if np.count_nonzero(np.nan_to_num(values)) <= 1 else np.nan
    if rule == "any":
        return next((word for word in ("yes", "no") if word in map(str.casefold, values)), None)
    return as_written(values[0])


def _settle_retrograde(rows: Sequence[dict[str, Any]], keys: Sequence[str]) -> None:
    """Ratios of counts are taken again. FLNe and share leave out the injected area, which has now grown."""
    injections = defaultdict(list)
    for row in rows:
        injections[tuple(row[key] for key in keys if key != "hemisphere")].append(row)
        if {"density", "cells", "volume_mm3"} <= row.keys():
            row["density"] = ratio(row["cells"], row["volume_mm3"])
        if "supragranular_fraction" in row:
            above, below = (row.get(f"{layer}granular_cells", np.nan) for layer in ("supra", "infra"))
            row["supragranular_fraction"] = ratio(above, above + below)
    for own in injections.values():
        for column in {"flne", "share"} & own[0].keys():
            lost = float(np.nansum([row[column] for row in own if row.get("injected") == "yes"]))
            for row in own:
                row[column] = np.nan if row.get("injected") == "yes" else ratio(row[column], round(1 - lost, 6))


def _check_regions(table: Table, ids: Sequence[int], atlas: Atlas, sizes: Sizes) -> None:
    for row, index in enumerate(ids):
        if index not in atlas.names and (index, "") not in sizes:
            raise table.complain(row, "index", "an id of the atlas, or name the table's own atlas with --atlas")
        known = {text.casefold() for text in (atlas.name_of(index), atlas.abbreviations.get(index, ""), str(index))}
        if "name" in table.columns and " ".join(as_written(table.columns["name"][row]).casefold().split()) not in known:
            raise table.complain(row, "name", f"{atlas.name_of(index)!r}, or name the table's own atlas with --atlas")


def _sides(table: Table) -> list[str]:
    words = {"l": "L", "left": "L", "r": "R", "right": "R", **dict.fromkeys((*_NONE, "both"), "")}
    cells = [cell.casefold() for cell in table.columns.get("hemisphere", [""] * len(table))]
    for row in [row for row, cell in enumerate(cells) if cell not in words][:1]:
        raise table.complain(row, "hemisphere", "L or R")
    return [words[cell] for cell in cells]


def roll_up(
    table: Table, atlas: Atlas, coarse: LabelTable, sizes: Sizes, rules: Mapping[str, str] = RULES
) -> tuple[list[dict[str, Any]], list[str]]:
    """Rows for the parents of `atlas`, and warnings. A value is n/a only if it is in all of a parent's regions.

    Means are weighted by the examined volume: `volume_mm3`, or else the atlas's `sizes` times any `coverage`.
    """
    ids, sides = table.integers("index").tolist(), _sides(table)
    _check_regions(table, ids, atlas, sizes)
    rules = {name: rules.get(name, "") for name in table.columns if name not in ("index", "name")}
    columns = {
        name: np.array(sides if name == "hemisphere" else table.columns[name], object)
        if rule in ("", "by", "any", "parent")
        else _numbers(table, name)
        for name, rule in rules.items()
    }
    keys = [name for name, rule in rules.items() if rule == "by"]
    groups: dict[tuple[Any, ...], dict[int, int]] = defaultdict(dict)
    for row, index in enumerate(ids):
        members = groups[atlas.parents.get(index), *(columns[key][row] for key in keys)]
        if members.setdefault(index, row) != row:
            raise DataError(
                f"{table.path}, line {table.lines[row]}: region {index} comes again, as in line "
                f"{table.lines[members[index]]}. Name the column that tells the two apart with --by."
            )
    parents = {key: list(members.values()) for key, members in groups.items() if key[0]}
    unruled = [n for n, rule in rules.items() if not rule and not _is_text_of(columns[n], parents.values())]
    size = np.array([sizes.get(region, 0.0) for region in zip(ids, sides, strict=True)])
    weight = columns["volume_mm3"] if "volume_mm3" in columns else size * columns.get("coverage", 1)
    rows = [
        {"index": key[0], "name": coarse.names.get(key[0], str(key[0]))}
        | {n: _merge(rule, columns[n][own], weight[own], size[own]) for n, rule in rules.items() if n not in unruled}
        for key, own in sorted(parents.items(), key=lambda item: item[0][0])
    ]
    if "acronym" in table.columns:
        rows = [merged | {"acronym": coarse.abbreviations.get(merged["index"])} for merged in rows]
    if "flne" in rules:
        _settle_retrograde(rows, keys)
    notes = [f"Left out, as no rule applies: {', '.join(unruled)}. Give --sum, --mean or --by."] * bool(unruled)
    if orphans := [atlas.name_of(index) for index in dict.fromkeys(ids) if index not in atlas.parents]:
        left_out = f'{counted(len(orphans), "region")}, such as "{orphans[0]}"'
        notes.append(f"The sums leave out what lies in none of the larger structures: {left_out}.")
    return rows, notes
