"""What the page is told of a brain's corrections, and the changes that it asks for."""

from __future__ import annotations

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bmcr_app.explorer.editing import changes
from bmcr_app.explorer.editing.changes import Change
from bmcr_app.explorer.editing.documents import Document, Splice, write_whole
from bmcr_app.explorer.editing.ledger import OF_WHAT_WAS_SEEN, Edit, Ledger, remember, stamp_of
from bmcr_app.explorer.editing.refusals import RefusalError, as_refusals, ignoring_mistakes
from bmcr_app.explorer.editing.targets import DATATYPES, OwnSpace, TargetFile
from bmcr_app.explorer.outputs import BrainOutputs
from bmcr_app.explorer.review import add_reviews
from bmcr_app.explorer.site import ExplorerSite
from bmcr_app.io.bids import checked_views, geojson
from bmcr_app.io.bids.last_run import require_same_dataset
from bmcr_app.io.bids.names import Names, report_path
from bmcr_app.io.locks import lock_folder

MAX_REQUEST_BYTES = 2**20
_REMEMBERED_CHANGES = 1000


def _own_names(root: Path, brain: BrainOutputs, own: str) -> Names | None:
    """The entities that all its files in that space share."""
    files = (one for one in brain.outputs if one.entities.get("space") == own)
    found = next((one for one in files if one.path.parent.name == DATATYPES[own]), None)
    if found is None:
        return None
    entities = dict(part.split("-", 1) for part in brain.name.split("_"))
    return Names(root, entities | {key: found.entities[key] for key in found.entities.keys() & {"sample"}})


@dataclass(frozen=True)
class _Undo:
    """`document` is how the file was laid out, should it have been removed since."""

    space: str
    target: TargetFile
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
        require_same_dataset(bids_dir, site.root, list(dict.fromkeys(brain.subject for brain in site.brains)))
        self._site, self._bids_dir = site, bids_dir.resolve()
        self._ledger, self._lock = Ledger(self._bids_dir, site.root), threading.Lock()
        self._names: dict[str, tuple[Names, str]] = {}
        self._spaces: dict[str, tuple[object, OwnSpace]] = {}
        self._undos: OrderedDict[str, _Undo] = OrderedDict()
        self._answers: OrderedDict[str, dict[str, Any]] = OrderedDict()
        self._study = hashlib.sha256(repr((self._bids_dir, site.root)).encode(errors="replace")).hexdigest()[:16]
        self.folder = self._ledger.folder
        site.bids_dir = self._bids_dir
        site.extend(self._join)

    def _join(self, site: ExplorerSite) -> None:
        shown = {space["id"] for space in site.catalogue["spaces"]}
        brains = [brain for brain in site.brains if brain.dataset == site.root]
        spaces = ((brain, own) for brain in brains for own in DATATYPES)
        found = ((f"{brain.name}/{own}", _own_names(site.root, brain, own), own) for brain, own in spaces)
        self._names = {name: (names, own) for name, names, own in found if names and name in shown}
        add_reviews(site.catalogue, brains, site.shelf)
        site.catalogue |= {"editable": True, "study": self._study}

    def _space(self, name: object) -> OwnSpace:
        """It is read anew after each run, since a run may have changed its sections and its templates."""
        if not isinstance(name, str) or name not in self._names:
            raise RefusalError(f"{str(name)[:60]!r} is not a brain's own space. Corrections are made there.", "unknown")
        names, own = self._names[name]
        stamp = stamp_of(report_path(names.root, names.entities["sub"]))
        if name not in self._spaces or self._spaces[name][0] != stamp:
            self._spaces[name] = stamp, OwnSpace(self._bids_dir, names, own)
        return self._spaces[name][1]

    def _pending(self, subject: str) -> dict[str, Any]:
        own = (name for name, (names, _) in self._names.items() if names.entities["sub"] == subject)
        return self._ledger.pending(subject, map(self._space, own))

    def state(self, name: object) -> dict[str, Any]:
        """All that the page must know to correct one of a brain's own spaces."""
        with self._lock, as_refusals():
            space, problems, edits = self._space(name), list[str](), dict[str, Edit]()
            revision, targets = self._ledger.revision(space.subject), list[TargetFile]()
            with ignoring_mistakes(problems):
                targets = space.targets()
            for target in targets:
                with ignoring_mistakes(problems):
                    edits |= {edit["id"]: edit for edit in self._ledger.edits(space, target)}
                    if space.store and target.path.suffix.lower() == geojson.EXTENSION and target.path.exists():
                        geojson.read_strokes(target.path).check(space.slots, space.store.grid.shape[1:])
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

    def _once(self, request: Mapping[str, Any], make: Callable[[OwnSpace, Any], Change]) -> dict[str, Any]:
        """A request whose answer was lost is sent again with the same key, and must not be saved twice."""
        key = str(request.get("key") or uuid.uuid4())
        with self._lock, as_refusals(), lock_folder(self._bids_dir):
            if key not in self._answers:
                space = self._space(request.get("space"))
                if request.get("revision") != self._ledger.revision(space.subject):
                    text = f"The corrections of sub-{space.subject} were changed in another tab, or by hand."
                    raise RefusalError(text, "changed")
                remember(self._answers, key, self._save(request["space"], make(space, request)), _REMEMBERED_CHANGES)
            return self._answers[key]

    def _requested(self, space: OwnSpace, request: Mapping[str, Any]) -> Change:
        added, removed, targets = request.get("add") or [], request.get("remove") or [], space.targets()
        if not (_is_list_of(dict, added) and _is_list_of(str, removed) and (added or removed)):
            raise RefusalError("A change needs a list of edits to add, or a list of ids to remove.")
        concerned = [*(_target_of(edit, targets) for edit in added), *(self._holder(name, targets) for name in removed)]
        if len({one.path for one in concerned}) > 1 or (target := concerned[0]).kind == "file":
            raise RefusalError("A change must concern one kind of correction of one channel, and no drawn image.")
        if added and target.kind in OF_WHAT_WAS_SEEN and self._site.has_run_again(space.subject):
            raise RefusalError(f"sub-{space.subject} was run since this page was loaded. Reload it, and look again.")
        document = self._ledger.document(target.path) or changes.new_document(space, target)
        beneath = self._ledger.strokes_under(space, target) if target.kind == "view" else None
        change = Change(space, target, document, beneath)
        for position in sorted(set(map(document.ids.index, removed)), reverse=True):
            change.remove(position)
        for edit, own in zip(added, concerned, strict=False):
            change.target = own  # one table may serve several stains
            change.add(edit)
        return change

    def _holder(self, name: str, targets: Sequence[TargetFile]) -> TargetFile:
        for target in targets:
            with ignoring_mistakes():
                if name in self._ledger.ids(target.path):
                    return target
        raise RefusalError("That correction is no longer there.", "unknown")

    def _taken_back(self, space: OwnSpace, request: Mapping[str, Any]) -> Change:
        undo = self._undos.get(str(request.get("undo")))
        if undo is None or undo.space != request["space"]:
            raise RefusalError("That change can no longer be undone. Remove it from the list instead.", "unknown")
        document = self._ledger.document(undo.target.path) or undo.document
        change = Change(space, undo.target, document, masks=dict(undo.masks))
        change.splice(*undo.splices)
        return change

    def _save(self, name: str, change: Change) -> dict[str, Any]:
        """A mask is written before its row and removed after it, so that no row is ever without its mask."""
        space, target, before = change.space, change.target, set(self._ledger.ids(change.target.path))
        masks = {path: path.read_bytes() if path.is_file() else None for path in change.masks}
        for path, content in change.masks.items():
            if content:
                write_whole(path, [content])
        if change.back:
            self._ledger.save(change.document)
        for path in (path for path, content in change.masks.items() if content is None):
            path.unlink(missing_ok=True)
        token, empty = uuid.uuid4().hex, replace(change.document, entries=(), corrections=(), ids=())
        remember(self._undos, token, _Undo(name, target, empty, change.back, masks), _REMEMBERED_CHANGES)
        return {
            "revision": self._ledger.revision(space.subject),
            "added": self._ledger.edits(space, target, but=before),
            "removed": sorted(before.difference(self._ledger.ids(target.path))),
            "undo": token,
            "pending": self._pending(space.subject),
        }


def _is_list_of(kind: type, value: object) -> bool:
    return isinstance(value, list) and all(isinstance(one, kind) for one in value)


def _target_of(edit: Mapping[str, Any], targets: Sequence[TargetFile]) -> TargetFile:
    alike = [one for one in targets if one.kind == edit.get("kind")]
    for target in alike:
        if all((edit.get(key) or None) == value for key, value in target.about.items()):
            return target
    if not alike:
        raise RefusalError(f"This space takes no correction of the kind {str(edit.get('kind'))[:60]!r}.")
    choices = "; ".join(", ".join(f"{key} {value or 'null'}" for key, value in one.about.items()) for one in alike)
    raise RefusalError(f"The edit names no channel or template that this brain has. It has: {choices}.")


def _offered(space: OwnSpace, targets: Sequence[TargetFile]) -> dict[str, Any]:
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
