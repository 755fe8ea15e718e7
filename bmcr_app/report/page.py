"""One self-contained HTML page. Every text is escaped, so users' names stay text."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bmcr_app import __version__


@dataclass(frozen=True)
class Picture:
    """`caption` says what to look for."""

    caption: str
    source: str

    @classmethod
    def of(cls, figure: Figure, caption: str, *, photo: bool = True) -> Picture:
        stream, kind = io.BytesIO(), "jpeg" if photo else "png"
        figure.savefig(stream, format=kind, dpi=110, pil_kwargs={"quality": 90, "subsampling": 0} if photo else None)
        return cls(caption, f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}")


@dataclass
class Part:
    """A headed part of the page. `table` starts with its header row."""

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    table: Sequence[Sequence[str]] = ()
    paragraphs: Sequence[str] = ()


def render_page(title: str, parts: Sequence[Part], *, warnings: Sequence[str] = (), errors: Sequence[str] = ()) -> str:
    environment = Environment(
        loader=PackageLoader("bmcr_app", "resources/pages"), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template("report.html").render(
        title=title, parts=parts, warnings=warnings, errors=errors, version=__version__
    )
