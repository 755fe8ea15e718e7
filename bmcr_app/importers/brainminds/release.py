"""The release's files: at their published address, on a mirror, or in a copy on disk."""

from __future__ import annotations

import gzip
import shutil
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import MissingInputError, OutputError, UnreadableError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.wording import listed
from bmcr_app.io.files import read_json, read_text, remove
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import EXTENSION, read_streamlines
from bmcr_app.spaces.download import download_of_size, remote_size

SPACE = "BMCR"
LICENCE = "LICENSE.txt"
LINKS = ("https://doi.org/10.60178/cbs.20230630-001",)
CITATION = (
    "Skibbe H, et al. (2023). The Brain/MINDS Marmoset Connectivity Resource: an open-access platform for "
    "cellular-level tracing and tractography in the primate brain. PLoS Biology 21(6): e3002158."
)
_PIECE_BYTES = 2**22
_MOST_LICENCE_BYTES = 2**20


@cache
def listing() -> dict[str, Any]:
    """The release's `Name` and `Source`, and the sizes that its listing gives for the files that are used."""
    with resources.as_file(resources.files("bmcr_app") / "resources" / "BMCR.json") as path:
        record = read_json(path)
    for case, sizes in record["CaseSizes"].items():
        record["Sizes"] |= {name.format(case=case): size for name, size in zip(record["CaseFiles"], sizes, strict=True)}
    return record


def in_words(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def check_whole(path: Path) -> None:
    """No checksums are published, but gzip holds its own, and a track file marks its end."""
    try:
        if path.suffix == ".gz":
            with gzip.open(path) as stream:
                while stream.read(_PIECE_BYTES):
                    pass
        elif path.suffix == EXTENSION:
            for _ in read_streamlines(path):
                pass
    except nifti.DAMAGE as error:
        raise UnreadableError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


class Release:
    """Provides the release's files by their names under `BMCR_v02`, downloading them if necessary.

    Parameters
    ----------
    source : str or None
        An address or a folder, which is `BMCR_v02` itself or holds it. None is the published address.
    downloads : Path
        The folder in which downloads wait until they are used. If a command fails, they stay there and are resumed.
    feedback : Feedback
        Receives messages and warnings.
    """

    def __init__(self, source: str | None, downloads: Path, feedback: Feedback) -> None:
        self.source = (source or listing()["Source"]).rstrip("/")
        self.is_remote = self.source.startswith(("http://", "https://"))
        self._downloads, self._feedback = downloads, feedback
        self._found: dict[str, tuple[str, int] | None] = {}
        if not (self.is_remote or Path(self.source).is_dir()):
            raise MissingInputError(f"--source {source} is not a folder. Give your copy of {listing()['Name']}.")

    @property
    def tops(self) -> list[str]:
        return [f"{self.source}/{listing()['Name']}", self.source]

    def _size_at(self, place: str) -> int | None:
        if self.is_remote:
            return remote_size(place)
        return Path(place).stat().st_size if Path(place).is_file() else None

    def _find(self, name: str) -> tuple[str, int] | None:
        if name not in self._found:
            sizes = ((place, self._size_at(place)) for place in (f"{top}/{name}" for top in self.tops))
            self._found[name] = next(((place, size) for place, size in sizes if size is not None), None)
        return self._found[name]

    def _require(self, name: str) -> tuple[str, int]:
        if (found := self._find(name)) is None:
            raise MissingInputError(
                f"{self.source} lacks {name}. --source must be {listing()['Name']}, or hold it, with the release's "
                "own folders and names."
            )
        return found

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def announce(self, what: str, names: Sequence[str]) -> None:
        """State the size, and refuse what is missing or has no room, before any file is fetched."""
        sizes = {name: self._require(name)[1] for name in names}
        total, verb = sum(sizes.values()), "download" if self.is_remote else "read"
        self._feedback.say(f"To {verb} for {what}: {len(sizes)} files, {in_words(total)}, from {self.source}.")
        if unlike := [name for name, size in sizes.items() if size != listing()["Sizes"].get(name)]:
            self._feedback.warn(
                f"{len(unlike)} of these files have another size than the listing of {listing()['Name']} gives, so "
                f"they are of another version or incomplete: {listed([Path(name).name for name in unlike[:3]])}."
            )
        nearest = next(path for path in (self._downloads, *self._downloads.absolute().parents) if path.exists())
        waiting = sum(path.stat().st_size for path in self._downloads.rglob("*") if path.is_file())
        if (free := shutil.disk_usage(nearest).free) < total - waiting:
            raise OutputError(
                f"{nearest} has {in_words(free)} free, but {in_words(total)} are needed. Free some disk space."
            )

    def get(self, name: str) -> Path:
        """The whole file, on this machine."""
        place, size = self._require(name)
        if not self.is_remote:
            check_whole(Path(place))
            return Path(place)
        path = self._downloads / name
        path.parent.mkdir(parents=True, exist_ok=True)
        self._feedback.say(f"Fetching {name} ({in_words(size)})")
        download_of_size(place, path, size)
        try:
            check_whole(path)
        except UnreadableError:
            path.unlink()
            raise UnreadableError(f"{place} arrived damaged or cut short. Run the same command again.") from None
        return path

    def show_licence(self) -> str:
        """Returns its text, which is empty if a copy lacks it."""
        if not self.has(LICENCE):
            self._feedback.warn(f"{self.source} lacks the release's {LICENCE}. Read its terms at {LINKS[0]}.")
            return ""
        text = read_text(self.get(LICENCE), max_bytes=_MOST_LICENCE_BYTES)
        self._feedback.say(f"\n{text.strip()}\n\nPlease cite: {CITATION}\n")
        return text

    def discard(self, names: Iterable[str] | None = None) -> None:
        """Delete these downloads, or all."""
        for path in [self._downloads] if names is None else (self._downloads / name for name in names):
            remove(path)
