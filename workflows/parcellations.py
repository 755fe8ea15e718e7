"""The atlases of a space, as the input of a step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bmcr_app.spaces.templates import Atlas, Template


@dataclass(frozen=True)
class SpaceAtlases:
    """`files` has each atlas's image and table. With the midline, they are all of the template that a step uses."""

    files: Mapping[str, tuple[Path, Path | None]]
    midline: float
    template: Template = field(compare=False)

    @classmethod
    def of(cls, template: Template) -> SpaceAtlases:
        files = template.atlases
        return cls(files, template.midline if files else 0.0, template)  # finding a midline can take long

    def image(self, name: str) -> Path:
        return self.files[name][0]

    def read(self, name: str) -> Atlas:
        return self.template.atlas(name)

    def read_all(self) -> dict[str, Atlas]:
        return {name: self.read(name) for name in self.files}
