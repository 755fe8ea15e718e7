"""An annotation file as a list of entries, so that one can come or go while all else stays as it was written."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import json
import os
import re
import shutil
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.explorer.editing.refusals import RefusalError
from bmcr_app.io.bids import checked_views, geojson, reviews
from bmcr_app.io.bids.annotations import CELL_COLUMNS, LANDMARK_COLUMNS, kind_of_file
from bmcr_app.io.bids.corrections import UserCorrection, read_corrections, stroke_correction
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import MAX_JSON_BYTES, atomic, read_text
from bmcr_app.io.tables import tabular
from bmcr_app.io.tables.separators import separator_of

MAX_FILE_BYTES = MAX_JSON_BYTES
_FEATURES_A_PIECE = 32
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+")
_REQUIRED_COLUMNS: dict[str, Sequence[str]] = {
    "cells": CELL_COLUMNS,
    "landmarks": LANDMARK_COLUMNS,
    "views": checked_views.COLUMNS,
    "review": reviews.COLUMNS[:1],
}
"""By a table's suffix. The others list sections."""


@dataclass(frozen=True)
class Splice:
    """The entry `old`, which is expected at `position`, becomes `new`. None stands for no entry."""

    position: int
    old: str | None
    new: str | None


def write_whole(path: Path, pieces: Iterable[bytes], check: Callable[[Path], None] | None = None) -> None:
    """Onto the disk, and not only into its cache. If `check` raises an error about the new file, the old one stays."""
    with atomic(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(pieces)
        stream.flush()
        os.fsync(stream.fileno())
        if check:
            check(temporary)
        if path.exists():
            shutil.copymode(path, temporary)


def _id_of(path: Path, correction: UserCorrection | None, taken: Container[str | None]) -> str | None:
    """It follows from the content, so the files need no column for it."""
    if correction is None:
        return None
    names = (f"{zlib.crc32(os.fsencode(path.name)):08x}-{correction.digest}-{n}" for n in itertools.count(1))
    return next(name for name in names if name not in taken)


def _ids_of(path: Path, corrections: Iterable[UserCorrection | None]) -> tuple[str | None, ...]:
    ids, taken = list[str | None](), set[str | None]()
    for one in corrections:
        ids.append(_id_of(path, one, taken))
        taken.add(ids[-1])
    return tuple(ids)


@dataclass(frozen=True)
class Document:
    """A file's `head`, and the text of each of its `entries`. One that states a correction has that, and its id."""

    path: Path
    head: str = ""
    entries: tuple[str, ...] = ()
    corrections: tuple[UserCorrection | None, ...] = ()
    ids: tuple[str | None, ...] = ()

    @property
    def is_worth_a_file(self) -> bool:
        return True

    def _pieces(self) -> Iterator[bytes]:
        raise NotImplementedError

    def _correction_of(self, entry: str) -> UserCorrection | None:
        return None

    def _check(self, written: Path) -> None:
        """Raises an error if a run could not read it."""
        if written.stat().st_size > MAX_FILE_BYTES:
            limit = f"{MAX_FILE_BYTES >> 20} MB"
            raise RefusalError(f"{self.path.name} would pass {limit}, the limit of such a file.", "too-large")

    def _position(self, entries: Sequence[str], splice: Splice) -> int:
        if splice.old is None:
            return min(splice.position, len(entries))
        places = [place for place, entry in enumerate(entries) if entry == splice.old]
        if not places:
            raise RefusalError(f"That entry of {self.path.name} has been changed or removed since.", "unknown")
        return min(places, key=lambda place: abs(place - splice.position))

    def spliced(self, splices: Sequence[Splice]) -> tuple[Document, list[Splice]]:
        """The changed document, which is not saved yet, and the splices that take the change back."""
        entries, corrections, ids, back = list(self.entries), list(self.corrections), list(self.ids), []
        for splice in splices:
            start = self._position(entries, splice)
            span, new = slice(start, start + (splice.old is not None)), [splice.new] if splice.new else []
            entries[span], corrections[span] = new, map(self._correction_of, new)
            del ids[span]
            ids[start:start] = [_id_of(self.path, corrections[start], ids)] if new else []
            back.append(Splice(start, splice.new, splice.old))
        return replace(self, entries=tuple(entries), corrections=tuple(corrections), ids=tuple(ids)), back[::-1]

    def save(self) -> Document:
        """Returns the document as it is now read."""
        if self.is_worth_a_file:
            write_whole(self.path, self._pieces(), self._check)
        else:
            self.path.unlink(missing_ok=True)
        return self


@dataclass(frozen=True)
class StrokeDocument(Document):
    """A feature a line. The others are not read again when one is added, so saving hardly slows as they grow."""

    is_plain: bool = True
    """Whether the collection has no members but those that a new one gets."""

    @classmethod
    def of(cls, path: Path, members: Mapping[str, Any], features: Sequence[Any] = ()) -> StrokeDocument:
        head = json.dumps({**members, "features": []}).removesuffix("]}") + "\n"
        corrections = tuple(stroke_correction(path, feature) for feature in features)
        is_plain = members.keys() <= {"type", geojson.SECTION_SIZE}
        return cls(path, head, tuple(map(cls.entry, features)), corrections, _ids_of(path, corrections), is_plain)

    @staticmethod
    def entry(feature: Mapping[str, Any]) -> str:
        return json.dumps(feature, separators=(",", ":"), ensure_ascii=False)

    def _correction_of(self, entry: str) -> UserCorrection:
        return stroke_correction(self.path, json.loads(entry))

    @property
    def is_worth_a_file(self) -> bool:
        return bool(self.entries) or not self.is_plain

    def _pieces(self) -> Iterator[bytes]:
        yield self.head.encode()
        for start in range(0, len(self.entries), _FEATURES_A_PIECE):
            text = ",\n" * bool(start) + ",\n".join(self.entries[start : start + _FEATURES_A_PIECE])
            yield text.encode(errors="backslashreplace")
        yield b"\n]}\n"


@dataclass(frozen=True)
class TableDocument(Document):
    """Rows keep their text, and a new one is written as the others are. `head` ends with the header."""

    columns: tuple[str, ...] = ()
    separator: str = "\t"
    line_end: str = "\n"
    encoding: str = "utf-8"

    @classmethod
    def new(cls, path: Path, columns: Sequence[str]) -> TableDocument:
        return cls(path, "\t".join(columns) + "\n", columns=tuple(columns))

    def cells(self, entry: str) -> dict[str, str]:
        """By column, as they were typed."""
        rows = tabular.split_rows(entry, self.separator, self.path)
        return dict(zip(self.columns, next(rows)[1], strict=False))

    def _line(self, cells: Sequence[str]) -> str:
        stream = io.StringIO()
        csv.writer(stream, delimiter=self.separator, lineterminator="\n").writerow(cells)
        return stream.getvalue()

    def entry(self, values: Mapping[str, Any], like: str | None = None) -> str:
        """A row with these values. Its other cells are those of the row `like`, or n/a."""
        numbers = [name for name, value in values.items() if isinstance(value, float)]
        others = (self.cells(entry).get(name, "") for entry in self.entries[:100] for name in numbers)
        has_commas = any(map(_DECIMAL_COMMA.fullmatch, others))
        cells = self.cells(like) if like else dict.fromkeys(self.columns, tabular.MISSING)
        for name, value in values.items():
            # With three decimals, a comma could be taken for one that parts thousands.
            cells[name] = (
                f"{value:.4f}".replace(".", ",") if has_commas and name in numbers else tabular.cell_text(value)
            )
        return self._line([cells.get(name, "") for name in self.columns])

    def with_columns(self, wanted: Sequence[str], fill: str = tabular.MISSING) -> TableDocument:
        """The same table, with those of the columns that it lacks added on the right."""
        if not (missing := [name for name in wanted if name not in self.columns]):
            return self

        def widened(text: str, cells: Sequence[str]) -> str:
            own = list(tabular.split_rows(text, self.separator, self.path))[-1][1]
            if own[0].startswith("#") and not any(own[1:]):
                return text
            return text.removesuffix("\n") + self.separator * (1 + len(self.columns) - len(own)) + self._line(cells)

        entries = tuple(widened(entry, [fill] * len(missing)) for entry in self.entries)
        return replace(self, head=widened(self.head, missing), entries=entries, columns=(*self.columns, *missing))

    @property
    def is_worth_a_file(self) -> bool:
        """A table of landmarks without any would stop the run."""
        is_plain = self.head == "\t".join(self.columns) + "\n" and set(self.columns) <= _OUR_COLUMNS
        return bool(self.entries) or not (is_plain or kind_of_file(self.path.name) == "landmarks")

    def _pieces(self) -> Iterator[bytes]:
        yield (self.head + "".join(self.entries)).replace("\n", self.line_end).encode(self.encoding, "replace")

    def _check(self, written: Path) -> None:
        super()._check(written)
        try:
            _read_corrections(written)
        except DataError as error:
            cause = str(error).replace(str(written), "it")
            raise DataError(f"With this change, {self.path} could not be read, so it stays as it is: {cause}") from None

    def save(self) -> Document:
        super().save()
        return read_document(self.path) if self.path.exists() else self


_OUR_COLUMNS = {
    *(*CELL_COLUMNS, *LANDMARK_COLUMNS, *checked_views.COLUMNS, *reviews.COLUMNS),
    *("stain", "flip", "rotate", "exclude"),
}


def _name_of(heading: str) -> str:
    name = heading.lstrip("# ").casefold()
    return joined if (joined := re.sub(r"[\s-]+", "_", name)) in LANDMARK_COLUMNS else name


def _read_table(path: Path, corrections: Sequence[UserCorrection]) -> TableDocument:
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    separator, raw = separator_of(text), path.read_bytes()
    lines, rows = [f"{line}\n" for line in text.split("\n")], list(tabular.split_rows(text, separator, path))
    header = tabular.read_table(path, _REQUIRED_COLUMNS.get(parse_name(path.name)[1], ("section",))).header
    first = next(n for n, (_, cells) in enumerate(rows) if set(header) <= set(cells))
    ends, by_line = [line for line, _ in rows[first:]], {one.line: one for one in corrections}
    # A column without a heading keeps its cells too.
    columns = tuple(_name_of(heading) or f"#{place}" for place, heading in enumerate(rows[first][1]))
    is_plain = raw == text.encode() or raw == text.replace("\n", "\r\n").encode()
    stated = tuple(by_line.get(line) for line in ends[1:])
    return TableDocument(
        path,
        head="".join(lines[: ends[0]]),
        entries=tuple("".join(lines[start:stop]) for start, stop in itertools.pairwise(ends)),
        corrections=stated,
        ids=_ids_of(path, stated),
        columns=columns,
        separator=separator,
        line_end="\r\n" if b"\r" in raw else "\n",
        encoding="utf-8" if is_plain and not raw.startswith(codecs.BOM_UTF8) else "utf-8-sig",  # as Excel needs it
    )


def _read_corrections(path: Path) -> list[UserCorrection]:
    of_review: dict[str, Callable[[Path], list[UserCorrection]]] = {
        "review.tsv": reviews.read_verdicts,
        "views.tsv": checked_views.read_views,
    }
    return of_review.get(path.name.rpartition("_")[2], read_corrections)(path)


def read_document(path: Path) -> Document:
    """Raises what a run would, if the file cannot be read. An image has one entry, which cannot be changed."""
    if path.suffix.lower() == geojson.EXTENSION:
        strokes = geojson.read_strokes(path)
        return StrokeDocument.of(path, strokes.members, strokes.features)
    corrections = _read_corrections(path)
    if path.suffix.lower() in tabular.EXTENSIONS:
        return _read_table(path, corrections)
    return Document(path, entries=(path.name,), corrections=tuple(corrections), ids=_ids_of(path, corrections))
