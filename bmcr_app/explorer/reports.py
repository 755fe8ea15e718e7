"""The reports as a part of the site: their pages, and the tables and figures that those link to."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode

from bmcr_app.io.bids.names import RESERVED, parse_name
from bmcr_app.io.files import natural_key

GROUP_PAGE = "group.html"
_SUBJECT_PAGE = re.compile(r"sub-([A-Za-z0-9]+)\.html")
_LINK = re.compile(r' href="\./([^"]*)"')
"""Users' text cannot pass for a link, because a page escapes its quotation marks."""
_TABLES_AND_FIGURES = (".tsv", ".graphml", ".svg", ".png")
_MAPS = ".nii.gz"


def linked_files(page: str) -> list[str]:
    """The paths that a page links to, from the output folder. Its links to the Explorer's views are not among them."""
    targets = (unquote(html.unescape(target)) for target in _LINK.findall(page))
    return [target for target in dict.fromkeys(targets) if not target.startswith("index.html")]


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace")


class Reports:
    """Pages are read when they are asked for, so a later run shows without a restart.

    Parameters
    ----------
    root
        The output folder, resolved.
    subjects, spaces
        Those that the user chose, or None for all.
    shown
        The catalogue's entries for the spaces.
    """

    def __init__(
        self,
        root: Path,
        subjects: Sequence[str] | None,
        spaces: Sequence[str] | None,
        shown: Sequence[Mapping[str, Any]],
    ) -> None:
        self._root, self._spaces, self._shown = root, spaces, {space["id"]: space for space in shown}
        self.chosen = {label.removeprefix("sub-") for label in subjects or ()}
        self.left_out = self._other_subjects() if self.chosen else []
        """The subjects that were not chosen. The group's page holds their results, so the site then lacks it."""

    def _is_inside(self, address: str) -> bool:
        path = self._root / address
        return path.is_file() and path.resolve().is_relative_to(self._root)

    def _other_subjects(self) -> list[str]:
        """The group's page may still hold a subject whose folder is gone."""
        names = [path.name for path in self._root.glob("sub-*")]
        if self._is_inside(GROUP_PAGE):
            names += linked_files(_read(self._root / GROUP_PAGE))
        labels = {match[1] for name in names if (match := re.fullmatch(r"sub-([A-Za-z0-9]+)(\.html)?", name))}
        return sorted(labels - self.chosen, key=natural_key)

    def _is_page(self, address: str) -> bool:
        if match := _SUBJECT_PAGE.fullmatch(address):
            return (not self.chosen or match[1] in self.chosen) and self._is_inside(address)
        return address == GROUP_PAGE and not self.left_out and self._is_inside(address)

    @property
    def pages(self) -> list[str]:
        return sorted((path.name for path in self._root.glob("*.html") if self._is_page(path.name)), key=natural_key)

    def _page_of(self, address: str) -> str | None:
        """The one page that may link to a file: `group.html` for those in `group`, and a subject's for its own."""
        if not re.fullmatch(r"[\w-]+(/\w[\w.+-]*)+", address):
            return None
        folder, space = address.partition("/")[0], parse_name(PurePosixPath(address).name)[0].get("space")
        kinds = (*_TABLES_AND_FIGURES, _MAPS) if folder == "group" else _TABLES_AND_FIGURES
        is_chosen = not (self._spaces and space) or ("native" if space in RESERVED else space) in self._spaces
        page = f"{folder}.html"
        return (
            page if address.endswith(kinds) and is_chosen and self._is_page(page) and self._is_inside(address) else None
        )

    def files_of(self, page: str) -> Iterator[str]:
        """The tables and figures that go with one of the `pages`."""
        return (address for address in linked_files(_read(self._root / page)) if self._page_of(address) == page)

    def file(self, address: str) -> Path | None:
        """A table or figure that a page links to. No other file of the output folder is given out."""
        page = self._page_of(address)
        return self._root / address if page and address in linked_files(_read(self._root / page)) else None

    def _view(self, address: str) -> str | None:
        """The link to a view, without the layers that its space lacks; None if the site lacks the space or brain."""
        words = parse_qsl(address.partition("#")[2])
        if not words:
            return address
        if not (space := self._shown.get(dict(words).get("space"))):
            return None
        brains = {brain["name"] for brain in space["brains"]}
        if any(key == "brain" and name not in brains for key, name in words):
            return None
        layers = {layer["id"] for brain in space["brains"] for layer in brain["layers"] if "missing" not in layer}
        kept = [(key, value) for key, value in words if key != "layer" or value in layers]
        return f"index.html#{urlencode(kept, safe=',/')}"

    def page(self, address: str) -> str | None:
        """One of the `pages`. A link to what the site does not hold becomes plain text."""
        if not self._is_page(address):
            return None

        def checked(link: re.Match[str]) -> str:
            target = html.unescape(link[1])
            if target.startswith("index.html"):
                return f' href="./{html.escape(view)}"' if (view := self._view(target)) else ""
            return link[0] if self._is_page(unquote(target)) or self._page_of(unquote(target)) == address else ""

        return _LINK.sub(checked, _read(self._root / address))
