"""Where a template keeps its depth and flatmaps, and how to read them.

A template's first flat map has no name. Each further one has its name as the `space` entity.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.atlas import atlas_stack
from bmcr_app.cortex.borders import SIDES
from bmcr_app.cortex.files import fields
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.files import file_digest, read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template


def digest(path: Path | None) -> str | None:
    return file_digest(path)[:16] if path else None


def made_from(template: Template) -> dict[str, Any]:
    """What depth depends on. A flatmap records it, and so notices a change."""
    return {**{kind: digest(template.mask_path(kind)) for kind in ("cortex", "WM")}, "Midline": template.midline}


def cortex_path(template: Template, measure: str) -> Path:
    """`measure` is depth, thickness or equivolume."""
    return template.path("cortex.nii.gz", res="1", desc=measure)


def picture_path(template: Template, name: str | None) -> Path:
    """The picture of both hemispheres of a flat map."""
    return template.path("flatmap.png", space=name, desc="distortion")


@dataclass(frozen=True)
class FlatmapFiles:
    """The files of one hemisphere of one flat map. The sidecar of `forward` is written last, and marks it whole."""

    template: Template
    hemi: str
    name: str | None = None

    def path(self, ending: str, **entities: str) -> Path:
        return self.template.path(ending, hemi=self.hemi, space=self.name, **entities)

    @property
    def forward(self) -> Path:
        return self.path("xfm.nii.gz", **{"from": self.template.name, "to": "flatmap", "mode": "image"})

    @property
    def inverse(self) -> Path:
        return self.path("xfm.nii.gz", **{"from": "flatmap", "to": self.template.name, "mode": "image"})

    @property
    def surfaces(self) -> tuple[Path, Path]:
        return self.path("flatmap.surf.gii", desc="midthickness"), self.path("flatmap.surf.gii", desc="flat")

    def atlas(self, name: str) -> Path:
        return self.path("flatmap.nii.gz", atlas=name)

    @property
    def record(self) -> dict[str, Any]:
        """What the flatmap was made from and how good it is; empty unless it is whole."""
        needed = (sidecar_of(self.forward), self.forward, self.inverse, cortex_path(self.template, "depth"))
        return read_json(needed[0]) if all(path.is_file() for path in needed) else {}

    def load(self) -> Flatmap:
        return fields.read_forward(self.forward, self.hemi, self.template.midline)


def stored_flatmaps(template: Template) -> dict[str | None, dict[str, FlatmapFiles]]:
    """By name and hemisphere, the flatmaps that belong to the template's present masks. The unnamed one is first."""
    names = {its.get("space") for its, _ in template.files("xfm") if its.get("to") == "flatmap"}
    now = made_from(template) if names else None
    found: dict[str | None, dict[str, FlatmapFiles]] = {}
    for name in sorted(names, key=lambda name: name or ""):
        for files in (FlatmapFiles(template, hemi, name) for hemi in SIDES):
            if files.record.get("MadeFrom") == now:
                found.setdefault(name, {})[files.hemi] = files
    return found


def missing_masks(template: Template) -> str | None:
    """What to supply before flatmaps can be made, or None."""
    flags = {"cortex": "--cortex FILE", "WM": "--white FILE"}
    absent = [kind for kind in flags if not template.mask_path(kind)]
    if not absent:
        return None
    return (
        f"Template {template.name} has no {' and no '.join(absent)} mask, so it has no flatmaps. Run `bmcr template "
        f"import {template.name} {' '.join(flags[kind] for kind in absent)}`, "
        f"then `bmcr template flatmap {template.name}`."
    )


def why_no_flatmaps(template: Template) -> str | None:
    """None if the template has flatmaps, or else what the user must do."""
    if stored_flatmaps(template):
        return None
    state = "are incomplete, or older than its masks or midline" if flatmap_files(template) else "have not been made"
    fix = f"Run `bmcr template flatmap {template.name}`."
    return missing_masks(template) or f"The flatmaps of template {template.name} {state}. {fix}"


def flatmap_files(template: Template) -> list[Path]:
    """Every stored file of depth and flatmaps."""
    found = {*template.folder.glob("tpl-*_hemi-*flatmap[._]*"), *template.folder.glob("tpl-*_cortex.*")}
    return sorted(found)


def hemispheres(template: Template, name: str | None = None) -> dict[str, FlatmapFiles]:
    """The stored hemispheres of a flat map. Without a name, of the template's first."""
    stored = stored_flatmaps(template)
    if not stored:
        raise MissingInputError(why_no_flatmaps(template))
    if name is not None and name not in stored:
        choices = ", ".join(filter(None, stored))
        fix = f"Choose from {choices}, or leave out --flatmap." if choices else "Leave out --flatmap."
        raise UsageError(f"Template {template.name} has no flat map named {name!r}. {fix}")
    return stored[name] if name else next(iter(stored.values()))


def find_flatmap(template: Template, hemi: str, name: str | None = None) -> FlatmapFiles:
    if files := hemispheres(template, name).get(hemi):
        return files
    raise MissingInputError(
        f"This flat map of template {template.name} has no hemisphere {hemi}. "
        f"Give its surface to `bmcr template flatmap {template.name}` with --hemi {hemi} --no-mirror."
    )


def load_cortex(template: Template) -> Volume:
    """The repaired cortex mask."""
    depth = nifti.read_volume(cortex_path(template, "depth"))
    return depth.with_data(depth.data > 0)


def load_depth(template: Template) -> tuple[Volume, Volume]:
    """Depth, and thickness in mm. Both are 0 outside the cortex."""
    return nifti.read_volume(cortex_path(template, "depth")), nifti.read_volume(cortex_path(template, "thickness"))


def stack_atlas(template: Template, atlas: str, cortex: Volume, flatmap: Flatmap) -> Volume:
    labels = nifti.read_labels(template.atlases[atlas][0])
    return atlas_stack(
        labels if labels.grid.matches(cortex.grid) else resample_labels(labels, cortex.grid), cortex, flatmap
    )


def load_atlas_stack(template: Template, atlas: str, hemi: str, name: str | None = None) -> Volume:
    """An atlas as a stack. One that was imported or changed after the flatmap is stacked now."""
    files = find_flatmap(template, hemi, name)
    if files.record["Atlases"].get(atlas) == digest(template.atlases[atlas][0]) and files.atlas(atlas).is_file():
        return nifti.read_labels(files.atlas(atlas))
    return stack_atlas(template, atlas, load_cortex(template), files.load())
