"""Regions' names, colours and parents, as BIDS, spreadsheets, ontologies and viewers store them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.core.labels import LabelTable
from bmcr_app.io.tables.label_sheets import find_tables
from bmcr_app.io.tables.ontologies import is_ontology, read_ontology
from bmcr_app.io.tables.tabular import Table, as_written, write_table

_NOTHING = ("", "n/a", "n.a.", "na", "nan", "none", "null", "-")
_MAX_LEVELS = 16
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f]")


def _ids(table: Table, column: str = "index") -> list[int]:
    for row, cell in enumerate(table.columns[column]):
        if not cell.isdecimal() and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
            raise table.complain(row, column, "a whole number, without thousands separators")
    return table.integers(column).tolist()


def _by_id(table: Table, column: str, values: Sequence[Any]) -> dict[int, Any]:
    """Id 0 is the background, and is left out."""
    found: dict[int, Any] = {}
    for index, value in zip(_ids(table), values, strict=True) if any(values) else ():
        if index and value and found.setdefault(index, value) != value:
            raise DataError(
                f"{table.path} gives region {index} as its {column} both {found[index]!r} and {value!r}. Keep one."
            )
    return found


def _texts(table: Table, column: str) -> list[str]:
    if column not in table.columns:
        return [""] * len(table)
    cells = [" ".join(_CONTROLS.sub(" ", as_written(cell)).split()) for cell in table.columns[column]]
    return [cell if cell.casefold() not in (("n/a",) if column == "name" else _NOTHING) else "" for cell in cells]


def _colours(table: Table) -> list[str]:
    """From hexadecimal, or from red, green and blue up to 255; up to 1 if some are fractions."""
    column = "r" if {"r", "g", "b"} <= table.columns.keys() else "color"
    if column == "r":
        parts = zip(*(_texts(table, part) for part in "rgb"), strict=True)
        cells = [" ".join(rgb).replace(",", ".").strip() for rgb in parts]
    else:
        cells = _texts(table, column)
    if not any(cells):
        return cells
    triples = [re.fullmatch(r"(?:rgb)?[(\[]?" + "[ ,;]+".join([r"(\d+\.?\d*)"] * 3) + r"[)\]]?", c) for c in cells]
    values = [float(part) for triple in triples if triple for part in triple.groups()]
    scale = 255 if values and max(values) <= 1 and any(value % 1 for value in values) else 1
    colours = []
    for row, (cell, triple) in enumerate(zip(cells, triples, strict=True)):
        if triple and max(map(float, triple.groups())) <= 255:
            cell = "".join(f"{round(scale * float(part)):02x}" for part in triple.groups())
        elif cell.isdecimal():
            cell = cell.zfill(6)  # a spreadsheet has taken it for a number
        match = re.fullmatch(r"(?:#|0x)?([0-9a-f]{6})(?:[0-9a-f]{2})?|#([0-9a-f]{3})", cell.lower())
        if cell and not match:
            raise table.complain(row, column, "a colour as #rrggbb, or as red, green and blue from 0 to 255")
        colours.append("#" + (match[1] or "".join(2 * digit for digit in match[2])) if match else "")
    return colours


def _tree_levels(own: LabelTable, above: Mapping[int, int]) -> LabelTable | None:
    """A table whose rows are each other's parents, with a level for each depth. None if they form no tree."""
    lines = {}
    for index in own.names:
        line = [index]
        while line[0] in above and len(line) <= _MAX_LEVELS:
            line.insert(0, above[line[0]])
        if line[0] in above or line[0] not in own.names:
            return None
        lines[index] = line
    level, depths = None, max(map(len, lines.values()))
    for depth in range(1, depths + 1):
        ids = {line[:depth][-1] for line in lines.values()}
        parents = {index: lines[index][: depth - 1][-1] for index in own.names if level}
        if len(ids) > 1 or depth == depths:
            level = replace(own, parents=parents, coarser=level, title=f"depth{depth}")
            level = level.only(ids) if depth < depths else replace(level, title=own.title)
    return level


def _with_parents(own: LabelTable, table: Table) -> LabelTable:
    """Parents are other rows of the table, or else the regions of one coarser level."""
    given = _texts(table, "parent")
    numbered = all(re.fullmatch(r"(-?\d+(\.0+)?)?", cell) for cell in given)
    column = "parent_index" if "parent_index" in table.columns or not numbered else "parent"
    cells = [cell or "0" for cell in _texts(table, column)]
    numbers = [max(0, number) for number in _ids(replace(table, columns={column: cells}), column)]
    names = _texts(table, "parent_name" if numbered else "parent")
    parents, named = _by_id(table, "parent", numbers), _by_id(table, "parent", names)
    if atlas := next(filter(None, _texts(table, "parent_atlas")), ""):
        return replace(own, parent=atlas, parents=parents)
    if not parents and not named:
        return own
    rows = {word.casefold(): i for words in (own.abbreviations, own.names) for i, word in words.items()}
    by_name = {index: rows.get(name.casefold(), 0) for index, name in named.items()}
    if (not named or not parents or by_name == parents) and (tree := _tree_levels(own, parents or by_name)):
        return tree
    if not parents:
        order = {name: n for n, name in enumerate(dict.fromkeys(map(str.casefold, named.values())), 1)}
        parents = {index: order[name.casefold()] for index, name in named.items()}
    coarser = {parent: named.get(index, str(parent)) for index, parent in reversed(parents.items())}
    return replace(own, parents=parents, coarser=LabelTable(dict(sorted(coarser.items())), title="parent"))


def _read(title: str, table: Table) -> LabelTable:
    short, long = _texts(table, "abbreviation"), _texts(table, "name")
    names = _by_id(table, "name", [name or other for name, other in zip(long, short, strict=True)])
    own = LabelTable(names, _by_id(table, "abbreviation", short), _by_id(table, "colour", _colours(table)), title=title)
    return _with_parents(own, table) if names else own


def _beside(left: Table, right: Table) -> dict[int, int]:
    """The parents, if each region on the left spans rows of the right: by merged or empty cells, or by repeating."""
    starts, children = dict(zip(left.lines, _ids(left), strict=True)), dict(zip(right.lines, _ids(right), strict=True))
    inner = [line for line in children if line <= left.lines[-1]]
    if left.lines[0] != right.lines[0] or starts.keys() - children.keys() or len(inner) == len(set(starts.values())):
        return {}
    parents: dict[int, int] = {}
    parent = 0
    for line, child in children.items():
        parent = starts.get(line, parent)
        if parents.setdefault(child, parent) != parent:
            return {}
    return parents


def read_label_tables(path: Path) -> list[LabelTable]:
    """Every table of a file. A workbook may hold several: on separate sheets, or side by side, coarse to fine."""
    if is_ontology(path):
        return [read_ontology(path)]
    found: list[LabelTable] = []
    for sheet in find_tables(path):
        left = None
        for title, table in sheet:
            own = _read(title, table)
            if own.names and left and not own.parents and (parents := _beside(left, table)):
                own = replace(own, parents=parents, coarser=found[-1])
            found += [own] * bool(own.names)
            left = table if own.names else None
    if not found:
        raise DataError(f"{path} names no regions. Give a table with the columns index and name.")
    return found


def _words(text: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]+", text.casefold()))


def own_words(title: str, others: Sequence[str]) -> list[str]:
    """What tells a title from the others: `vM`, of `NIH_cortex_vM` beside `NIH_cortex_vH`."""
    shared = {word for other in others if other != title for word in _words(other)}
    return [word for word in re.findall(r"[A-Za-z0-9]+", title) if word.casefold() not in shared]


def read_label_table(path: Path, hints: Sequence[str] = (), ids: Collection[int] = (), title: str = "") -> LabelTable:
    """A file's one table. Of several: the one with that title, else that a hint names, else with just these ids."""
    tables = read_label_tables(path)
    titles = [table.title for table in tables]

    def named(hint: str) -> list[LabelTable]:
        words = _words(hint) | {f"v{word}" for word in _words(hint)}
        whole = [table for table in tables if _words(table.title) == _words(hint)]
        return whole or [table for table in tables if words & _words(" ".join(own_words(table.title, titles)))]

    same_ids = [table for table in tables if table.names.keys() == set(ids)]
    for fitting in [named(title)] if title else [tables, *map(named, hints), same_ids]:
        if len(fitting) == 1:
            return fitting[0]
    cause = f"no table {title!r}" if title else f"{len(tables)} tables, and it is not clear which is meant"
    if not any(titles):
        raise DataError(f"{path} holds one table, without a title. Leave out #{title}.")
    raise DataError(f"{path} holds {cause}. Choose from {', '.join(titles)}, as in {path.name}#{titles[0]}")


def read_region_names(path: Path) -> dict[int, str]:
    """Names by region id. Id 0 is the background and is left out."""
    return read_label_table(path).names


def write_label_table(path: Path, table: LabelTable) -> None:
    """As a BIDS `dseg.tsv`, with only the columns that hold something."""
    parents = table.parents if table.parent else {}
    columns: dict[str, Mapping[int, Any]] = {
        "abbreviation": table.abbreviations,
        "color": table.colours,
        "parent_atlas": dict.fromkeys(parents, table.parent),
        "parent_index": parents,
    }
    columns = {"name": table.names, **{name: values for name, values in columns.items() if values}}
    rows = ([index, *(values.get(index) for values in columns.values())] for index in sorted(table.names))
    write_table(path, ["index", *columns], rows)
