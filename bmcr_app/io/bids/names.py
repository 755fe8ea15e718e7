"""BIDS file names: the one place that knows the order of entities and where outputs lie.

pybids's parser drops the entities that it does not know, such as `seed` and `stat` (tests/io/bids/test_bids_peer.py).
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.errors import UsageError
from bmcr_app.io.files import split_extension

IMPORTED = "imported"
"""The own space of a map that was made elsewhere. It has its template's coordinates, and a grid of its own."""

RESERVED = ("2PE", "BF", "T2w", "dwi", "bold", "flatmap", IMPORTED)
"""The spaces that are no template: those of acquisitions, and the flat map."""

ENTITY_ORDER = (
    *("tpl", "sub", "ses", "sample", "task", "acq", "ce", "stain", "rec", "dir", "run", "echo", "flip", "mt", "part"),
    *("chunk", "hemi", "from", "to", "mode", "space", "atlas", "seg", "scale", "res", "label", "model", "param"),
    *("seed", "contrast", "stat", "desc"),
)
_OF_A_BRAIN = ("sub", "ses", "sample", "acq", "stain", "run")
_TEMPLATE_ORDER = ("tpl", "res", *(key for key in ENTITY_ORDER if key not in ("tpl", "res")))


def check_label(label: str, what: str) -> str:
    """A BIDS label holds only letters and digits."""
    if not re.fullmatch(r"[A-Za-z0-9]{1,64}", label):
        example = re.sub(r"[^A-Za-z0-9]", "", label)[:64] or "01"
        raise UsageError(f"The {what} {label!r} may hold only letters and digits, at most 64: for example {example}.")
    return label


def join_entities(entities: Mapping[str, str | None]) -> str:
    order = _TEMPLATE_ORDER if "tpl" in entities else ENTITY_ORDER
    return "_".join(f"{key}-{entities[key]}" for key in sorted(entities, key=order.index) if entities[key])


def file_name(entities: Mapping[str, str | None], ending: str) -> str:
    """`ending` is the suffix with its extension, such as `mask.nii.gz`."""
    return f"{join_entities(entities)}_{ending}"


def parse_name(name: str) -> tuple[dict[str, str], str, str]:
    """Entities, suffix and lower-case extension."""
    stem, extension = split_extension(name)
    *pairs, suffix = stem.split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix, extension


def inverse_name(path: Path) -> Path | None:
    """The name of a transform's inverse partner, where its own name tells it."""
    if match := re.fullmatch(r"(.*?)from-([A-Za-z0-9]+)_to-([A-Za-z0-9]+)(.*)", path.name):
        return path.with_name(f"{match[1]}from-{match[3]}_to-{match[2]}{match[4]}")
    if match := re.fullmatch(r"tpl-([A-Za-z0-9]+)_from-([A-Za-z0-9]+)(.*)", path.name):
        return path.parent.parent / f"tpl-{match[2]}" / f"tpl-{match[2]}_from-{match[1]}{match[3]}"
    partners = (("moving_to_fixed", "fixed_to_moving"), ("InverseComposite", "Composite"), ("InverseWarp", "Warp"))
    for one, other in (*partners, *(pair[::-1] for pair in partners)):
        if one in path.name:
            before, _, after = path.name.rpartition(one)
            return path.with_name(before + other + after)
    return None


@dataclass(frozen=True)
class Names:
    """The files of one acquisition in a dataset, raw or derived. `entities` holds at least `sub`.

    If `is_channel`, the `stain` names one channel of a brain, whose transforms and sections all its channels share.
    """

    root: Path
    entities: Mapping[str, str]
    is_channel: bool = False

    def of_channel(self, name: str) -> Names:
        """A channel without a name has the brain's own."""
        return Names(self.root, {**self.entities, "stain": name}, is_channel=True) if name else self

    @property
    def channel(self) -> str:
        """Its name, or nothing for a whole brain."""
        return self.entities["stain"] if self.is_channel else ""

    @property
    def brain(self) -> Names:
        if not self.is_channel:
            return self
        return Names(self.root, {key: value for key, value in self.entities.items() if key != "stain"})

    @property
    def label(self) -> str:
        """Such as `sub-01_sample-brain`."""
        return join_entities(self.entities)

    @property
    def brain_name(self) -> str:
        """As the Explorer and its links name the brain, such as `sub-01`."""
        own = {key: value for key, value in self.brain.entities.items() if key in _OF_A_BRAIN}
        return join_entities({**own, "sample": None if own.get("sample") == "brain" else own.get("sample")})

    @property
    def subject(self) -> str:
        return f"sub-{self.entities['sub']}"

    def folder(self, datatype: str) -> Path:
        session = f"ses-{self.entities['ses']}" if "ses" in self.entities else ""
        return self.root / self.subject / session / datatype

    def path(self, datatype: str, ending: str, **entities: str | None) -> Path:
        return self.folder(datatype) / file_name({**self.entities, **entities}, ending)

    def micr(self, ending: str, **entities: str | None) -> Path:
        return self.path("micr", ending, **entities)

    def xfm(self, source: str, target: str) -> Path:
        """The transform that carries images from `source` to `target`."""
        return self.brain.path("xfm", "xfm.h5", **{"from": source, "to": target, "mode": "image"})


def report_path(root: Path, subject: str) -> Path:
    return root / f"sub-{subject}.html"
