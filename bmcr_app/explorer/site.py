"""The Explorer as a set of files. The server makes each when it is asked for, and an export writes them all."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bmcr_app
from bmcr_app.core.errors import MissingInputError
from bmcr_app.explorer.catalogue import Catalogue
from bmcr_app.explorer.outputs import find_brains
from bmcr_app.explorer.reports import Reports
from bmcr_app.explorer.shelf import ResourceIndex
from bmcr_app.explorer.stacks import Resource, pack_json
from bmcr_app.explorer.stores import Store
from bmcr_app.explorer.verdicts import review_marks
from bmcr_app.spaces.of_run import find_library

CATALOGUE = "data/catalogue.json"
_ASSETS = Path(bmcr_app.__file__).parent / "resources" / "explorer"
_IN_A_STORE = re.compile(r"(.+\.ome\.zarr)/(labels/(tracer(?:-\w+)?/)?)?((\d+/)?zarr\.json|\d+/c(/\d+){4})")


class ExplorerSite:
    def __init__(
        self,
        root: Path,
        *,
        templates_dir: Path | None = None,
        subjects: Sequence[str] | None = None,
        spaces: Sequence[str] | None = None,
        title: str | None = None,
    ) -> None:
        if not root.is_dir():
            raise MissingInputError(f"{root} is not a folder. Give the one that was bmcr-app's OUT.")
        self.root = root.resolve()
        self.bids_dir: Path | None = None  # an editor's, which may have moved since the last run
        self._chosen = templates_dir, subjects, spaces, title
        self._extensions: list[Callable[[ExplorerSite], None]] = []
        self._read()
        files = (path for path in _ASSETS.rglob("*") if path.is_file() and path.suffix != ".sh")
        self.assets = {path.relative_to(_ASSETS).as_posix(): path for path in files}
        # One image is worked on at a time, which bounds the memory. Tiles never wait for this thread.
        self._worker = ThreadPoolExecutor(1)

    def _runs(self) -> dict[str, int]:
        """Every run that changes a result writes its report anew."""
        return {path.stem: path.stat().st_mtime_ns for path in self.root.glob("[!.]*.html")}

    def _read(self) -> None:
        templates_dir, subjects, spaces, title = self._chosen
        runs, shelf = self._runs(), ResourceIndex(self.root)
        brains, library = find_brains(self.root, subjects), find_library(self.root, templates_dir)
        self.catalogue = Catalogue(shelf, brains, library).describe(spaces, title)
        self.shelf, self.brains, self.library, self._read_after = shelf, brains, library, runs
        self.reports = Reports(self.root, subjects, spaces, self.catalogue["spaces"])
        self.catalogue["reports"] = self.reports.pages
        self.stores = [one for one in self.shelf.resources.values() if isinstance(one, Store)]
        self._store_folders = {store.pyramid.path for store in self.stores}
        self._read_verdicts()
        for extend in self._extensions:
            extend(self)

    def _read_verdicts(self) -> None:
        subjects = dict.fromkeys(brain.subject for brain in self.brains if brain.dataset == self.root)
        self.catalogue["reviewMarks"] = review_marks(self.root, self.bids_dir, subjects)

    def extend(self, extension: Callable[[ExplorerSite], None]) -> None:
        """Let a function add to the catalogue and the shelf: now, and whenever the results are read anew."""
        self._extensions.append(extension)
        extension(self)

    def has_run_again(self, subject: str) -> bool:
        """Whether a subject has been run since a page was last loaded, which may so still show its earlier results."""
        return self._runs().get(f"sub-{subject}") != self._read_after.get(f"sub-{subject}")

    def _current_catalogue(self) -> bytes:
        """A page that is loaded after a run shows that run's results."""
        if self._runs() != self._read_after:
            earlier = self.shelf
            self._read()
            earlier.scratch.close()
        self._read_verdicts()  # they change without a run
        return pack_json(self.catalogue)

    def holds(self, path: Path) -> bool:
        """Whether a file lies in the output folder, wherever links lead."""
        return path.is_file() and path.resolve().is_relative_to(self.root)

    def store_file(self, address: str) -> Path | None:
        """A shard or the metadata of a listed store. No other file of the output folder is given out."""
        match = _IN_A_STORE.fullmatch(address)
        if match and self.root / match[1] in self._store_folders and self.holds(self.root / address):
            return self.root / address
        return None

    def made_file(self, address: str) -> bytes | None:
        if address == CATALOGUE:
            return self._worker.submit(self._current_catalogue).result()
        match = re.fullmatch(r"data/(\w+)/([\w.]+)", address)
        if not match or not (resource := self.shelf.resources.get(match[1])):
            return None
        if isinstance(resource, Store):
            return _read(resource, match[2])
        return self._worker.submit(_read, resource, match[2]).result()

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        self.shelf.scratch.close()


def _read(resource: Resource, name: str) -> bytes | None:
    return resource.read(name) if name in resource.names() else None
