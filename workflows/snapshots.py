"""A template as a step's input. Its whole folder would count files, such as a tractogram, that the step never reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bmcr_app.cortex.files.store import flatmap_files
from bmcr_app.spaces.templates import MASKS, Template

_KEYS = ("Midline", "Stereotaxic", "License", "ImageDigests", "BuiltFrom")


@dataclass(frozen=True)
class TemplateSnapshot:
    """The `files`, and the `keys` of the description, that stand for a template in a fingerprint."""

    name: str
    files: Sequence[Path]
    keys: Mapping[str, Any]
    folder: Path = field(compare=False)

    def open(self) -> Template:
        """Anew, because a `Template` remembers its description and grid."""
        return Template(self.name, self.folder)


def anatomy_of(template: Template, more: Sequence[Path] = ()) -> TemplateSnapshot:
    """Its images, masks and atlases."""
    masks = [template.mask_path(kind) for kind in MASKS]
    atlases = [path for pair in template.atlases.values() for path in pair]
    files = [path for path in (*template.images.values(), *masks, *atlases, *more) if path]
    keys = {key: template.description.get(key) for key in _KEYS}
    return TemplateSnapshot(template.name, files, keys, template.folder)


def anatomy_and_flatmaps_of(template: Template) -> TemplateSnapshot:
    return anatomy_of(template, flatmap_files(template))


def anatomy_and_links_of(template: Template) -> TemplateSnapshot:
    return anatomy_of(template, sorted(template.folder.glob("tpl-*_xfm.h5")))
