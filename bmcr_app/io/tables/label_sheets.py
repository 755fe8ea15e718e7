"""Find the tables of regions in a file: under headings, side by side, or in a viewer's own layout."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.io.tables.separators import separator_of
from bmcr_app.io.tables.tabular import TITLE_ROWS, Table, fill_table, read_table_text, split_rows
from bmcr_app.io.tables.workbooks import Row, is_workbook, read_sheets

MAX_BYTES = 16 * 2**20
_LONGEST = 400
_HEADINGS = {
    "index": "index id labelid regionid structureid roiid labelindex idx value labelvalue label labels number no code",
    "name": "name names regionname labelname structurename roiname areaname fullname region structure area roi label",
    "abbreviation": "abbreviation abbreviations abbre abbrev abbr acronym shortname",
    "color": "color colour colorhextriplet hex hexcolor rgb",
    "r": "r red",
    "g": "g green",
    "b": "b blue",
    "parent_index": "parentindex parentid parentstructureid",
    "parent_name": "parentname",
    "parent_atlas": "parentatlas",
    "parent": "parent",
}
"""What people call each column, likeliest first, without case or punctuation."""

_GAP, _WHOLE = r"[\s,;|]+", r"""["']?(\d+)(?:\.0+)?["']?"""
_COLOURED_ROWS = {
    ("index", "r", "g", "b", "name"): (  # ITK-SNAP
        _GAP.join([_WHOLE] * 4) + rf"""(?:{_GAP}["']?\d+(?:[.,]\d+)?["']?){{3}}?{_GAP}(?:"(.*)"|([^\t"]+?))[\s,;|]*"""
    ),
    ("index", "name", "r", "g", "b"): (  # Slicer and FreeSurfer
        _GAP.join([_WHOLE, r"""(?:"([^"]*)"|([^\t,;|"]+?))""", *[_WHOLE] * 3, r"""["']?\d+["']?[\s,;|]*"""])
    ),
}
_NO_NAME = re.compile(r"\d+|#[0-9a-f]{6}", re.IGNORECASE)
_PLAIN_ROW = re.compile(rf"{_WHOLE}\s*?(\t|\s*[;,|]| )\s*(\S.*)")


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _roles(header: list[str]) -> list[str] | None:
    """Our name for each column, or None unless they hold ids and names."""
    words, roles = list(map(_plain, header)), [""] * len(header)
    for role, headings in _HEADINGS.items():
        free = [word if not taken else "" for word, taken in zip(words, roles, strict=True)]
        if best := next((heading for heading in headings.split() if heading in free), None):
            roles = [role if word == best else taken for word, taken in zip(free, roles, strict=True)]
    return roles if "index" in roles and {"name", "abbreviation"} & set(roles) else None


def _blocks(header: list[str]) -> list[tuple[slice, list[str]]]:
    """The columns of each table in a row of headings. The next table begins where the first heading comes again."""
    words = list(map(_plain, header))
    first = next(filter(None, words), "")
    starts = [0, *[column for column, word in enumerate(words) if word == first][1:]]
    for spans in ([slice(*ends) for ends in itertools.pairwise([*starts, None])], [slice(None)]):
        if all(roles := [_roles(header[span]) for span in spans]):
            return [(span, found) for span, found in zip(spans, roles, strict=True) if found]
    return []


def _headed(path: Path, sheet: str, rows: Iterable[Row]) -> Iterator[tuple[str, Table]]:
    above: list[list[str]] = []
    rows = iter(rows)
    for _, header in itertools.islice(rows, TITLE_ROWS):
        if blocks := _blocks(header):
            break
        above.insert(0, header)
    else:
        return
    body = list(rows)
    for number, (span, roles) in enumerate(blocks, 1):
        titles = (cell for cells in above for cell in cells[span] if cell and len(blocks) > 1)
        title = next(titles, sheet if len(blocks) == 1 else f"{sheet} {number}")
        own = ((line, cells[span]) for line, cells in body if any(cells[span]))
        yield title.partition("(")[0].strip(), fill_table(path, header[span], roles, own)


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without comments or what stands before the first region."""
    lines = [(n, line.strip(" \t\xa0").lstrip(";,|")) for n, line in enumerate(text.split("\n"), 1)]
    kept = (line for line in lines if line[1].strip("\t;,| ") and not line[1].lstrip('"').startswith("#"))
    return list(itertools.dropwhile(lambda line: not _PLAIN_ROW.fullmatch(line[1]), kept))


def _coloured(path: Path, lines: list[tuple[int, str]]) -> Table | None:
    for roles, pattern in _COLOURED_ROWS.items():
        matches = [(number, match) for number, line in lines if (match := re.fullmatch(pattern, line[:_LONGEST]))]
        if 2 * len(matches) > len(lines):
            for number, line in sorted(set(lines) - {(number, match.string) for number, match in matches})[:1]:
                raise DataError(f"{path}, line {number}: {line[:60]!r} is not laid out like the others. Correct it.")
            rows = ((number, [cell for cell in match.groups() if cell is not None]) for number, match in matches)
            return fill_table(path, list(roles), list(roles), rows)
    return None


def _bare(path: Path, lines: list[tuple[int, str]]) -> Table:
    """DSI Studio's layout: an id, then a name."""
    rows = []
    for number, line in lines:
        if not (match := _PLAIN_ROW.fullmatch(line)) or re.match(r"\d+[, ]\d{3}\t", line):  # as in 1,203
            raise DataError(f"{path}, line {number}: {line[:60]!r} is not a region. Write its number, then its name.")
        separator = match[2].strip() or "\t"  # after a space, the rest of the line is the name
        rows.append((number, [match[1], next(split_rows(match[3], separator, path), (0, [""]))[1][0]]))
    if all(_NO_NAME.fullmatch(name) for _, (_, name) in rows):
        rows = []
    return fill_table(path, ["index", "name"], ["index", "name"], rows)


def find_tables(path: Path) -> list[list[tuple[str, Table]]]:
    """For each sheet, its tables from left to right, with their titles. Columns have the names of `_HEADINGS`."""
    if is_workbook(path):
        sheets = read_sheets(path)
        if any(found := [list(_headed(path, title, rows)) for title, rows in sheets.items()]):
            return list(filter(None, found))
        texts = {title: "\n".join("\t".join(cells) for _, cells in rows) for title, rows in sheets.items()}
        listed = {title: _lines(text) for title, text in texts.items()}
        return [[(title, _coloured(path, lines) or _bare(path, lines))] for title, lines in listed.items() if lines]
    text = read_table_text(path, MAX_BYTES)
    lines, separator = _lines(text), separator_of(text)
    opening = itertools.islice(split_rows(text, separator, path), TITLE_ROWS)
    header = next((cells for _, cells in opening if _blocks(cells)), None)
    # The comments of viewers' files look like headings.
    if (not header or separator == " " or header[0].startswith("#")) and (table := _coloured(path, lines)):
        return [[("", table)]]
    if header and (separator != " " or len(header) > 2):
        return [list(_headed(path, "", split_rows(text, separator, path)))]
    return [[("", _bare(path, lines))]]
