"""Where a page's links lead: to a view of the Explorer, or to a file of the output folder."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote, urlencode

from bmcr_app.io.bids.names import RESERVED, parse_name


@dataclass(frozen=True)
class View:
    """A view of the Explorer. What is left empty is chosen by the Explorer.

    `space` is a template, or one of the brain's own spaces such as `2PE`. `at` is in its RAS mm. `anatomy` and `signal`
    are kinds of layer: the first belongs to the whole brain, and the others to the tracer that the part is about.
    """

    space: str
    view: str = "sections"
    at: tuple[float, ...] = ()
    width_mm: float = 0
    anatomy: str = ""
    signal: tuple[str, ...] = ()
    atlas: str = ""
    region: int = 0
    hemisphere: str = ""
    brain: str = ""

    def centred(self, point: Iterable[float], width_mm: float = 0) -> View:
        return replace(self, at=tuple(map(float, point)), width_mm=float(width_mm))

    def of_region(self, atlas: str, index: int, hemisphere: str = "") -> View:
        return replace(self, atlas=atlas, region=int(index), hemisphere=hemisphere)

    def address(self, brain: str = "", tracer: str = "") -> str:
        """From the page. `brain` is as the Explorer names it, and `tracer` is empty for one without a name."""
        brain = self.brain or brain
        kinds = [self.anatomy, *(f"{kind}-{tracer}" if tracer else kind for kind in self.signal)]
        words = [
            ("space", f"{brain}/{self.space}" if self.space in RESERVED else self.space),
            ("view", self.view),
            ("brain", brain),
            ("at", ",".join(f"{x:z.4f}" for x in self.at)),
            ("width", self.width_mm and f"{self.width_mm:.3g}"),
            ("atlas", self.atlas and f"{self.space}/{self.atlas}"),
            ("region", self.region),
            ("hemi", self.hemisphere),
            *(("layer", f"{brain or 'template'}/{kind}") for kind in kinds if kind),
        ]
        return "./index.html#" + urlencode([(key, value) for key, value in words if value], safe=",/")


Link = View | str
"""A text is a file's path from the page."""


def address_of(link: Link, brain: str = "", tracer: str = "") -> str:
    return link.address(brain, tracer) if isinstance(link, View) else f"./{quote(link)}"


def file_link(output: Path) -> str:
    """The path from a subject's page to one of that subject's outputs."""
    subject = f"sub-{parse_name(output.name)[0]['sub']}"
    folder = next(parent for parent in output.parents if parent.name == subject)
    return output.relative_to(folder.parent).as_posix()
