"""The corrections of a study: what the page is told of them, and the changes that it asks for."""

from __future__ import annotations

import hashlib
import os
import threading
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import BmcrError
from bmcr_app.explorer.editing import changes, pending
from bmcr_app.explorer.editing.changes import Change
from bmcr_app.explorer.editing.documents import Document, Splice, read_document, write_or_remove
from bmcr_app.explorer.editing.refusals import RefusalError
from bmcr_app.explorer.editing.targets import OwnSpace, Target
from bmcr_app.explorer.outputs import BrainOutputs
from bmcr_app.explorer.review import add_reviews
from bmcr_app.explorer.site import ExplorerSite
from bmcr_app.io.bids import checked_views, reviews
from bmcr_app.io.bids.annotations import annotations_folder
from bmcr_app.io.bids.corrections import APPLIED, AppliedCorrections, Correction
from bmcr_app.io.bids.histology_annotations import default_stain
from bmcr_app.io.bids.last_run import records_folder, require_same_dataset
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import is_stray
from bmcr_app.io.locks import lock_folder

MAX_REQUEST_BYTES = 2**20
_REMEMBERED_CHANGES = 1000
_CACHED_FILES = 32
_OWN_SPACES = {"2PE": "micr", "BF": "micr", "T2w": "anat", "dwi": "dwi"}
_NEVER_PENDING = ("view", "verdict")

Edit = dict[str, Any]


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _remember(memory: OrderedDict[Any, Any], key: object, value: object, most: int) -> None:
    memory[key] = value
    memory.move_to_end(key)
    while len(memory) > most:
        memory.popitem(last=False)


def _own_names(root: Path, brain: BrainOutputs, own: str) -> Names | None:
    """The entities that all its files in that space share."""
    files = (one for one in brain.outputs if one.entities.get("space") == own)
    found = next((one for one in files if one.path.parent.name == _OWN_SPACES[own]), None)
    if found is None:
        return None
    entities = dict(part.split("-", 1) for part in brain.name.split("_"))
    return Names(root, entities | {key: found.entities[key] for key in found.entities.keys() & {"sample"}})


@dataclass(frozen=True)
class _Undo:
    """`document` is how the file was laid out, should it have been removed since."""

    space: str
    target: Target
    document: Document
    splices: Sequence[Splice]
    masks: Mapping[Path, bytes | None]


class Editor:
    """Writes into a dataset's `derivatives/annotations`, and nowhere else. It makes the site's catalogue say so.

    Parameters
    ----------
    site
        The results that are shown.
    bids_dir
        The raw dataset from which they were made. Any other is refused.
    """

    def __init__(self, site: ExplorerSite, bids_dir: Path) -> None:
        self._root, self._bids_dir = site.root, bids_dir.resolve()
        require_same_dataset(bids_dir, site.root, list(dict.fromkeys(brain.subject for brain in site.brains)))
        self._names: dict[str, tuple[Names, str]] = {}
        self._lock = threading.Lock()
        self._spaces: dict[str, tuple[object, OwnSpace]] = {}
        self._documents: OrderedDict[Path, tuple[object, Any]] = OrderedDict()
        self._undos: OrderedDict[str, _Undo] = OrderedDict()
        self._answers: OrderedDict[str, dict[str, Any]] = OrderedDict()
        self._study = hashlib.sha256(repr((self._bids_dir, self._root)).encode(errors="replace")).hexdigest()[:16]
        site.extend(self._join)

    def _join(self, site: ExplorerSite) -> None:
        shown = {space["id"] for space in site.catalogue["spaces"]}
        brains = [brain for brain in site.brains if brain.dataset == site.root]
        spaces = ((brain, own) for brain in brains for own in _OWN_SPACES)
        found = ((f"{brain.name}/{own}", _own_names(site.root, brain, own), own) for brain, own in spaces)
        self._names = {name: (names, own) for name, names, own in found if names and name in shown}
        add_reviews(site.catalogue, brains, site.shelf)
        site.catalogue |= {"editable": True, "study": self._study}

    @property
    def folder(self) -> Path:
        return annotations_folder(self._bids_dir)

    def _space(self, name: object) -> OwnSpace:
        """It is read anew after each run, since a run may have changed its sections and its templates."""
        if not isinstance(name, str) or name not in self._names:
            raise RefusalError(f"{str(name)[:60]!r} is not a brain's own space. Corrections are made there.", "unknown")
        names, own = self._names[name]
        stamp = _stamp(self._root / f"{names.subject}.html")
        if name not in self._spaces or self._spaces[name][0] != stamp:
            self._spaces[name] = stamp, OwnSpace(self._bids_dir, names, own)
        return self._spaces[name][1]

    def _cached(self, path: Path, read: Callable[[Path], Any]) -> Any:
        """None if there is no such file."""
        if (stamp := _stamp(path)) is None:
            return None
        known = self._documents.get(path)
        content = known[1] if known and known[0] == stamp else read(path)
        _remember(self._documents, path, (stamp, content), _CACHED_FILES)
        return content

    def _document(self, path: Path) -> Document | None:
        return self._cached(path, read_document)

    def _applied(self, subject: str) -> AppliedCorrections:
        records = records_folder(self._root, subject)
        return self._cached(records / APPLIED, lambda _: AppliedCorrections.read(records)) or AppliedCorrections()

    def _files_of(self, subject: str) -> Iterator[Path]:
        """All of a subject's annotations, without the masks of its views."""
        for top, folders, names in os.walk(self.folder / f"sub-{subject}", followlinks=True):
            folders[:] = sorted(name for name in folders if name.startswith("ses-") or name in _OWN_SPACES.values())
            yield from (Path(top, name) for name in sorted(names) if not is_stray(name))

    def _revision(self, subject: str) -> str:
        stamps = [(path.name, _stamp(path)) for path in self._files_of(subject)]
        return hashlib.sha256(repr(stamps).encode(errors="replace")).hexdigest()[:16]

    def _key(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _compared(self, subject: str, path: Path, document: Document | None) -> tuple[list[bool], int]:
        digests = [one.digest for one in document.corrections if one] if document else []
        applied = self._applied(subject).digests.get(self._key(path), ())
        return pending.compare(digests, applied, ordered=path.suffix.lower() == ".geojson")

    def _pending(self, subject: str) -> dict[str, Any]:
        """Over all the subject's spaces, since one command applies them all."""
        paths = {self.folder / key for key in self._applied(subject).digests}
        for name in (name for name, (names, _) in self._names.items() if names.entities["sub"] == subject):
            with _ignoring_mistakes():
                paths |= {one.path for one in self._space(name).targets() if one.kind not in _NEVER_PENDING}
        count = removed = 0
        for path in paths:
            with _ignoring_mistakes():
                flags, gone = self._compared(subject, path, self._document(path))
                count, removed = count + sum(flags) + gone, removed + gone
        return {"count": count, "removed": removed, **pending.commands(self._bids_dir, self._root, subject)}

    def _ids(self, target: Target, document: Document | None) -> dict[str, int]:
        """The position of each correction, by an id that stays the same while others come and go."""
        prefix, seen, found = (
            hashlib.sha256(target.path.name.encode(errors="replace")).hexdigest()[:6],
            Counter[str](),
            {},
        )
        for position, one in enumerate(document.corrections if document else ()):
            if one:
                seen[one.digest] += 1
                found[f"{prefix}-{one.digest}-{seen[one.digest]}"] = position
        return found

    def _remarks(self, space: OwnSpace, target: Target, one: Correction) -> Edit:
        """What the results say of a correction."""
        if one.kind == "landmark":
            error = self._applied(space.subject).errors_mm.get(self._key(target.path), {}).get(one.digest)
            return {} if error is None else {"error_mm": error}
        if one.kind == "verdict":
            return {"outdated": one.values["results"] not in ("", reviews.results_digest(self._root, space.subject))}
        if one.kind == "view":
            strokes = changes.strokes_in(self._strokes_under(space, target), one.values["section"])
            return {"outdated": one.values["strokes"] != checked_views.strokes_digest(one.values, strokes)}
        if one.kind == "mounted":
            return {"stain": one.values.get("stain") or default_stain(target.path, space.mounted)}
        return {}

    def _strokes_under(self, space: OwnSpace, view: Target) -> Document | None:
        return self._document(next(t.path for t in space.targets() if t.kind == "tracer" and t.about == view.about))

    def _edits(self, space: OwnSpace, target: Target, but: Mapping[str, int]) -> list[Edit]:
        """Those of one file, except the ids in `but`. `before` is the id of the next one."""
        document, edits = self._document(target.path), []
        ids, flags = self._ids(target, document), self._compared(space.subject, target.path, document)[0]
        for (name, position), is_pending, following in zip(ids.items(), flags, [*ids, None][1:], strict=False):
            if name not in but and document and (one := document.corrections[position]):
                edit = {"kind": one.kind, **target.about, **one.values, **self._remarks(space, target, one)}
                edits.append(
                    edit | {"id": name, "pending": is_pending and one.kind not in _NEVER_PENDING, "before": following}
                )
        return edits

    def state(self, name: object) -> dict[str, Any]:
        """All that the page must know to correct one of a brain's own spaces."""
        with self._lock, _as_refusals():
            space, problems, edits = self._space(name), list[str](), dict[str, Edit]()
            revision, targets = self._revision(space.subject), list[Target]()
            with _ignoring_mistakes(problems):
                targets = space.targets()
            for target in targets:
                with _ignoring_mistakes(problems):
                    edits |= {edit["id"]: edit for edit in self._edits(space, target, {})}
            return {
                **{"space": name, "study": self._study, "subject": space.subject, "revision": revision},
                **_offered(space, targets),
                "edits": list(edits.values()),
                "pending": self._pending(space.subject),
                "problems": list(dict.fromkeys(problems)),
            }

    def change(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Remove and add corrections, all of one file."""
        return self._once(request, self._requested)

    def undo(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Take a change back. The answer's `undo` makes it again."""
        return self._once(request, self._taken_back)

    def _once(
        self, request: Mapping[str, Any], make: Callable[[OwnSpace, Mapping[str, Any]], Change]
    ) -> dict[str, Any]:
        """A request whose answer was lost is sent again with the same key, and must not be saved twice."""
        key = str(request.get("key") or uuid.uuid4())
        with self._lock, _as_refusals(), lock_folder(self._bids_dir):
            if key not in self._answers:
                space = self._space(request.get("space"))
                if request.get("revision") != self._revision(space.subject):
                    text = f"The corrections of sub-{space.subject} were changed in another tab, or by hand."
                    raise RefusalError(text, "changed")
                answer = self._save(request["space"], make(space, request))
                _remember(self._answers, key, answer, _REMEMBERED_CHANGES)
            return self._answers[key]

    def _requested(self, space: OwnSpace, request: Mapping[str, Any]) -> Change:
        added, removed, targets = request.get("add") or [], request.get("remove") or [], space.targets()
        if not (_is_list_of(dict, added) and _is_list_of(str, removed) and (added or removed)):
            raise RefusalError("A change needs a list of edits to add, or a list of ids to remove.")
        concerned = [*(_target_of(edit, targets) for edit in added), *(self._holder(name, targets) for name in removed)]
        if len({one.path for one in concerned}) > 1 or (target := concerned[0]).kind == "file":
            raise RefusalError("A change must concern one kind of correction of one channel, and no drawn image.")
        document = self._document(target.path) or changes.new_document(space, target)
        change = Change(space, target, document, self._strokes_under(space, target) if target.kind == "view" else None)
        ids = self._ids(target, document) if removed else {}
        for position in sorted({ids[name] for name in removed}, reverse=True):
            change.remove(position)
        for edit, change.target in zip(added, concerned, strict=False):
            change.add(edit)
        return change

    def _holder(self, name: str, targets: Sequence[Target]) -> Target:
        for target in targets:
            with _ignoring_mistakes():
                if name in self._ids(target, self._document(target.path)):
                    return target
        raise RefusalError("That correction is no longer there.", "unknown")

    def _taken_back(self, space: OwnSpace, request: Mapping[str, Any]) -> Change:
        undo = self._undos.get(str(request.get("undo")))
        if undo is None or undo.space != request["space"]:
            raise RefusalError("That change can no longer be undone. Remove it from the list instead.", "unknown")
        change = Change(space, undo.target, self._document(undo.target.path) or undo.document, masks=dict(undo.masks))
        change.splice(*undo.splices)
        return change

    def _save(self, name: str, change: Change) -> dict[str, Any]:
        """A mask is written before its row and removed after it, so that no row is ever without its mask."""
        space, target, path = change.space, change.target, change.target.path
        before = self._ids(target, self._document(path))
        masks = {mask: mask.read_bytes() if mask.is_file() else None for mask in change.masks}
        for mask in (mask for mask, content in change.masks.items() if content):
            write_or_remove(mask, change.masks[mask])
        if change.back:
            saved = change.document.save()
            _remember(self._documents, path, (_stamp(path), saved), _CACHED_FILES)
        for mask in (mask for mask, content in change.masks.items() if content is None):
            write_or_remove(mask, None)
        token, empty = uuid.uuid4().hex, replace(change.document, entries=(), corrections=())
        _remember(self._undos, token, _Undo(name, target, empty, change.back, masks), _REMEMBERED_CHANGES)
        now = self._ids(target, self._document(path))
        return {
            "revision": self._revision(space.subject),
            "added": self._edits(space, target, but=before),
            "removed": [one for one in before if one not in now],
            "undo": token,
            "pending": self._pending(space.subject),
        }


def _is_list_of(kind: type, value: object) -> bool:
    return isinstance(value, list) and all(isinstance(one, kind) for one in value)


def _target_of(edit: Mapping[str, Any], targets: Sequence[Target]) -> Target:
    alike = [one for one in targets if one.kind == edit.get("kind")]
    for target in alike:
        if all((edit.get(key) or None) == value for key, value in target.about.items()):
            return target
    if not alike:
        raise RefusalError(f"This space takes no correction of the kind {str(edit.get('kind'))[:60]!r}.")
    choices = "; ".join(", ".join(f"{key} {value or 'null'}" for key, value in one.about.items()) for one in alike)
    raise RefusalError(f"The edit names no channel or template that this brain has. It has: {choices}.")


def _offered(space: OwnSpace, targets: Sequence[Target]) -> dict[str, Any]:
    def named(kind: str, of: str | None = None) -> list[str | None]:
        return [one.about["stain"] for one in targets if one.kind == kind and one.about.get("of") == of]

    mounted = [
        {"section": n, "slot": slot, "stain": stain} for stain, own in space.mounted.items() for n, slot in own.items()
    ]
    return {
        "kinds": list(dict.fromkeys(one.kind for one in targets if one.kind != "file")),
        **({"shape": space.store.grid.shape, "affine": space.store.grid.affine.tolist()} if space.store else {}),
        "sections": [{"section": number, "slot": slot} for number, slot in space.slots.items()] or mounted,
        "mounted": mounted,
        "tracers": named("tracer"),
        "sites": named("site"),
        "cellChannels": named("cell", "labelled"),
        "templates": list(space.templates),
        "limits": {
            "requestBytes": MAX_REQUEST_BYTES,
            "points": changes.MAX_POINTS,
            "viewPixels": checked_views.LARGEST_SIDE,
            "noteCharacters": changes.MAX_NOTE_CHARACTERS,
        },
    }


@contextmanager
def _ignoring_mistakes(told: list[str] | None = None) -> Iterator[None]:
    """One file that cannot be read must not keep the user from correcting with the others."""
    try:
        yield
    except BmcrError as error:
        if told is not None:
            told.append(str(error))


@contextmanager
def _as_refusals() -> Iterator[None]:
    try:
        yield
    except BmcrError as error:
        raise RefusalError(str(error), "unreadable") from error
    except OSError as error:
        raise RefusalError(f"{error.filename or 'Saving failed'}: {error.strerror or error}.", "failed") from error
