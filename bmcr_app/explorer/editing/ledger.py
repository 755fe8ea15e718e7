"""A study's corrections as its files have them now, set against those that its results hold."""

from __future__ import annotations

import hashlib
import os
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from bmcr_app.explorer.editing import changes, pending
from bmcr_app.explorer.editing.documents import Document, read_document
from bmcr_app.explorer.editing.refusals import ignoring_mistakes
from bmcr_app.explorer.editing.targets import DATATYPES, OwnSpace, TargetFile
from bmcr_app.io.bids import checked_views, reviews
from bmcr_app.io.bids.annotations import annotations_folder
from bmcr_app.io.bids.corrections import APPLIED, AppliedCorrections, UserCorrection
from bmcr_app.io.bids.histology_annotations import default_stain
from bmcr_app.io.bids.last_run import FAILED_BADGE, is_remembered, records_folder
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.files import is_stray

OF_WHAT_WAS_SEEN = ("view", "verdict")
"""These kinds judge the results and change none, so they are never pending."""

_CACHED_FILES = 32

Edit = dict[str, Any]


def stamp_of(path: Path) -> tuple[int, ...] | None:
    """It changes whenever the file does."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def remember(memory: OrderedDict[Any, Any], key: object, value: object, most: int) -> None:
    """Keep the `most` values that were given last."""
    memory[key] = value
    memory.move_to_end(key)
    while len(memory) > most:
        memory.popitem(last=False)


class Ledger:
    """A file is read again only once it has changed."""

    def __init__(self, bids_dir: Path, output_dir: Path) -> None:
        self._bids_dir, self._output_dir, self.folder = bids_dir, output_dir, annotations_folder(bids_dir)
        self._files: OrderedDict[Path, tuple[object, Any]] = OrderedDict()
        self._first_seen: dict[Path, list[str]] = {}

    def _cached(self, path: Path, read: Callable[[Path], Any]) -> Any:
        if (stamp := stamp_of(path)) is None:
            return None
        known = self._files.get(path)
        content = known[1] if known and known[0] == stamp else read(path)
        remember(self._files, path, (stamp, content), _CACHED_FILES)
        return content

    def document(self, path: Path) -> Document | None:
        """None if there is no such file."""
        return self._cached(path, read_document)

    def ids(self, path: Path) -> list[str]:
        document = self.document(path)
        return list(filter(None, document.ids)) if document else []

    def save(self, document: Document) -> None:
        saved = document.save()
        remember(self._files, document.path, (stamp_of(document.path), saved), _CACHED_FILES)

    def strokes_under(self, space: OwnSpace, view: TargetFile) -> Document | None:
        return self.document(next(t.path for t in space.targets() if t.kind == "tracer" and t.about == view.about))

    def _files_of(self, subject: str) -> Iterator[Path]:
        """All of a subject's annotations, without the masks of its views."""
        for top, folders, names in os.walk(self.folder / f"sub-{subject}", followlinks=True):
            folders[:] = sorted(name for name in folders if name.startswith("ses-") or name in DATATYPES.values())
            yield from (Path(top, name) for name in sorted(names) if not is_stray(name))

    def revision(self, subject: str) -> str:
        """It changes with any of the subject's files."""
        stamps = [(path.name, stamp_of(path)) for path in self._files_of(subject)]
        return hashlib.sha256(repr(stamps).encode(errors="replace")).hexdigest()[:16]

    def _applied(self, subject: str) -> AppliedCorrections:
        records = records_folder(self._output_dir, subject)
        return self._cached(records / APPLIED, lambda _: AppliedCorrections.read(records)) or AppliedCorrections()

    def _key(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _compared(self, subject: str, path: Path) -> tuple[list[bool], int]:
        document, applied = self.document(path), self._applied(subject).digests.get(self._key(path), ())
        digests = [one.digest for one in document.corrections if one] if document else []
        flags, removed = pending.compare(digests, applied, ordered=path.suffix.lower() == ".geojson")
        if not is_remembered(self._output_dir, subject):  # its results may hold any that the file had
            removed = pending.compare(digests, self._first_seen.setdefault(path, digests), ordered=False)[1]
        return flags, removed

    def _is_unfinished(self, subject: str) -> bool:
        page = report_path(self._output_dir, subject)
        return bool(self._cached(page, lambda path: FAILED_BADGE.encode() in path.read_bytes()))

    def pending(self, subject: str, spaces: Iterable[OwnSpace]) -> dict[str, Any]:
        """Over all the subject's `spaces`, since one command applies them all."""
        paths, count, removed = {self.folder / key for key in self._applied(subject).digests}, 0, 0
        for space in spaces:
            with ignoring_mistakes():
                paths |= {one.path for one in space.targets() if one.kind not in OF_WHAT_WAS_SEEN}
        for path in paths:
            with ignoring_mistakes():
                flags, gone = self._compared(subject, path)
                count, removed = count + sum(flags) + gone, removed + gone
        # A run that did not end may have applied a correction that has since been taken back.
        count = max(count, int(self._is_unfinished(subject)))
        return {"count": count, "removed": removed, **pending.commands(self._bids_dir, self._output_dir, subject)}

    def _remarks(self, space: OwnSpace, target: TargetFile, one: UserCorrection) -> Edit:
        """What the results say of a correction."""
        if one.kind == "landmark":
            error = self._applied(space.subject).errors_mm.get(self._key(target.path), {}).get(one.digest)
            return {} if error is None else {"error_mm": error}
        if one.kind == "verdict":
            current = reviews.results_digest(self._output_dir, space.subject)
            return {"outdated": one.values["results"] not in ("", current)}
        if one.kind == "view":
            strokes = changes.strokes_in(self.strokes_under(space, target), one.values["section"])
            return {"outdated": one.values["strokes"] != checked_views.strokes_digest(one.values, strokes)}
        if one.kind == "mounted":
            return {"stain": one.values.get("stain") or default_stain(target.path, space.mounted)}
        return {}

    def edits(self, space: OwnSpace, target: TargetFile, but: Collection[str] = ()) -> list[Edit]:
        """Those of one file as the page is told them, except the ids in `but`. `before` is the id of the next one."""
        if (document := self.document(target.path)) is None:
            return []
        ids, corrections = self.ids(target.path), list(filter(None, document.corrections))
        flags, edits = self._compared(space.subject, target.path)[0], []
        for place in (place for place, name in enumerate(ids) if name not in but):
            one, following = corrections[place], ids[place + 1] if place + 1 < len(ids) else None
            about = {
                "id": ids[place],
                "before": following,
                "pending": flags[place] and one.kind not in OF_WHAT_WAS_SEEN,
            }
            edits.append({"kind": one.kind, **target.about, **one.values, **self._remarks(space, target, one), **about})
        return edits
