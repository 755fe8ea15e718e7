"""One self-contained HTML page. Every text is escaped, so users' names stay text."""

from __future__ import annotations

import base64
import hashlib
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bmcr_app import __version__
from bmcr_app.io.bids.last_run import FAILED_BADGE
from bmcr_app.io.bids.names import parse_name
from bmcr_app.report.links import Link, View, address_of

_FEW_FILES = 6
_KINDS_OF_FILE = {
    "anterograde": "Anterograde tracers",
    "retrograde": "Retrograde tracers",
    "streamline": "Tractography",
    "labelled": "Labelled cells",
}


def _label_of(link: Link) -> str:
    return "Open in the Explorer" if isinstance(link, View) else "Open the table"


def _data_address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@dataclass(frozen=True)
class Picture:
    """`caption` says what to look for. `places` are the views of its panels, by name.

    Without those or other `links`, it leads to its part's view, or else to its part's first file.
    """

    caption: str
    source: str
    links: Sequence[Link] = ()
    places: Mapping[str, View] = field(default_factory=dict)

    @classmethod
    def of(cls, figure: Figure, caption: str, *, photo: bool = True) -> Picture:
        stream, kind = io.BytesIO(), "jpeg" if photo else "png"
        figure.savefig(stream, format=kind, dpi=110, pil_kwargs={"quality": 90, "subsampling": 0} if photo else None)
        return cls(caption, _data_address(stream.getvalue(), kind))

    def leading_to(self, *targets: Link) -> Picture:
        """With a link to a view, to the table that was drawn, or to both."""
        return replace(self, links=targets)

    def with_places(self, views: Mapping[str, View]) -> Picture:
        return replace(self, places=dict(views))

    @classmethod
    def stored(cls, png: Path, caption: str) -> Picture:
        return cls(caption, _data_address(png.read_bytes(), "png"))


@dataclass(frozen=True)
class Cell:
    """A table's cell that sorts by `value`. A `mark` says why it stands out, or what a heading means."""

    text: str
    value: float | None = None
    mark: str = ""
    link: Link = ""

    @classmethod
    def of(cls, value: object, mark: str = "") -> Cell:
        """Numbers get three significant digits, and what is missing is n/a."""
        if not isinstance(value, Real):
            return cls(str(value or "n/a"), mark=mark)
        if not math.isfinite(number := float(value)):
            return cls("n/a")
        return cls(f"{number:,.0f}" if abs(number) >= 100 else f"{number:z.3g}", number, mark)


@dataclass
class Part:
    """A headed part of the page. `table` starts with its header row. `files` are paths from the page.

    It is listed under its `group` in the page's contents, and `view` shows its subject in the Explorer. `brain`,
    `tracer` and the `ending` of its title say whose it is; they are filled in when the page is put together.
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    table: Sequence[Sequence[str | Cell]] = ()
    paragraphs: Sequence[str] = ()
    files: Sequence[str] = ()
    view: View | None = None
    group: str = ""
    brain: str = ""
    tracer: str = ""
    ending: str = ""


@dataclass(frozen=True)
class Notice:
    """A warning, the part that shows its `cause`, and the labels of the `subjects` whose pages say more."""

    text: str
    cause: Part | None = None
    subjects: Sequence[str] = ()


def _contents(parts: Sequence[Part]) -> dict[str, list[Part]]:
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(part.group + part.ending if part.group else "General", []).append(part)
    return groups


def _by_modality(files: Sequence[str]) -> dict[str, list[str]]:
    """A long list of files under headings, where their names tell kinds of data apart."""
    groups: dict[str, list[str]] = {}
    for file in files:
        desc = parse_name(file.rpartition("/")[2])[0].get("desc", "")
        kinds = [title for word, title in _KINDS_OF_FILE.items() if word in desc.lower()]
        groups.setdefault(" against ".join(kinds).capitalize() or "Other", []).append(file)
    return groups if len(files) > _FEW_FILES and len(groups) > 1 else {"": list(files)}


def _has_views(parts: Sequence[Part]) -> bool:
    links: list[Link | None] = [part.view for part in parts]
    links += [link for part in parts for one in part.pictures for link in (*one.links, *one.places.values())]
    links += [cell.link for part in parts for row in part.table for cell in row if isinstance(cell, Cell)]
    return any(isinstance(link, View) for link in links)


def render_page(
    title: str, parts: Sequence[Part], *, warnings: Sequence[str | Notice] = (), errors: Sequence[str] = ()
) -> str:
    loader = PackageLoader("bmcr_app", "resources/pages")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    script, style = (loader.get_source(environment, name)[0] for name in ("report.js", "report.css"))
    numbers = {id(part): number for number, part in enumerate(parts, start=1)}
    return environment.get_template("report.html").render(
        title=title,
        parts=parts,
        contents=_contents(parts),
        warnings=[one if isinstance(one, Notice) else Notice(one) for one in warnings],
        errors=errors,
        has_views=_has_views(parts),
        anchor_of=lambda part: f"part-{numbers[id(part)]}",
        address_of=address_of,
        label_of=_label_of,
        by_modality=_by_modality,
        version=__version__,
        style=style,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def warnings_on(page: str) -> int | None:
    """How many warnings a page of ours shows, or None if it reports a failure."""
    if FAILED_BADGE in page:
        return None
    found = re.search(r'<span class="badge warn">Finished, with (\d+)', page)
    return int(found[1]) if found else 0
