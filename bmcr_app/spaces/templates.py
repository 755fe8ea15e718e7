"""Spaces as TemplateFlow folders: finding them, and what they hold."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.labels import SUMMARY, LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import RESERVED, check_label, file_name, parse_name
from bmcr_app.io.files import natural_key, read_json
from bmcr_app.io.tables.label_tables import read_label_table

CONTRASTS = ("2PE", "T2w", "T1w", "MTR", "PD", "T2star", "BF", "FLUO", "SPIM")
"""The images that a template can hold. The first that it has defines its grid."""

DIFFUSION_MAPS = ("fa", "md", "ad", "rd", "mk", "ak", "rk", "odi", "ndi", "fwf", "irf", "v1", "peaks", "fod")
"""The diffusion maps that can be imported."""

DESCRIPTION = "template_description.json"
MASKS = {"brain": {"desc": "brain"}, "cortex": {"label": "cortex"}, "WM": {"label": "WM"}}
HOW_TO_GET_ONE = (
    "Get one with `bmcr template fetch MBMv3` or `bmcr template import`, or build one with `bmcr-app BIDS OUT group`."
)
_PREFERRED_ATLASES = ("Paxinos", "MBMvM")
_NIFTI = (".nii", ".nii.gz")
_CLOSEST = {"T1w": ("MTR", "2PE"), "MTR": ("T1w", "2PE"), "T2w": ("T2star", "PD", "2PE"), "2PE": ("T2w", "T1w")}


def _nifti() -> ModuleType:
    """nibabel is slow to import, and listing templates can do without it."""
    from bmcr_app.io.images import nifti

    return nifti


def read_label_image(path: Path, near: Array | None = None, reach_mm: float = 0) -> Volume:
    """The whole image, or at least what lies within reach of the points `near`."""
    return _nifti().read_labels(path, near, reach_mm)


def check_space_name(name: str) -> str:
    if check_label(name, "template name").casefold() in (word.casefold() for word in RESERVED):
        raise UsageError(f"{name!r} is reserved, as are all of {', '.join(RESERVED)}. Choose another template name.")
    return name


@dataclass(frozen=True, eq=False)
class Atlas:
    """Region ids on a template's grid, and their names. Colours are `#rrggbb`.

    `parent` names the atlas that is the next coarser level, and `parents` gives each region's id there.
    """

    labels: Volume
    names: dict[int, str]
    abbreviations: dict[int, str] = field(default_factory=dict)
    colours: dict[int, str] = field(default_factory=dict)
    parent: str = ""
    parents: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Volume, table: LabelTable) -> Atlas:
        return cls(labels, table.names, table.abbreviations, table.colours, table.parent, table.parents)

    @property
    def table(self) -> LabelTable:
        return LabelTable(self.names, self.abbreviations, self.colours, self.parent, self.parents)

    def name_of(self, index: int) -> str:
        return self.names.get(index, str(index))


@dataclass(frozen=True)
class Template:
    """One `tpl-NAME` folder. Empty files, which the templateflow client leaves as placeholders, do not count."""

    name: str
    folder: Path

    def path(self, ending: str, **entities: str | None) -> Path:
        """Where a file belongs, whether it exists or not: `path("mask.nii.gz", res="1", desc="brain")`."""
        return self.folder / file_name({"tpl": self.name, **entities}, ending)

    def files(self, suffix: str, extensions: Sequence[str] = _NIFTI) -> list[tuple[dict[str, str], Path]]:
        """Entities (without `tpl` and `res`) and path of the files with a suffix, lowest `res` number first."""
        found = []
        for path in sorted(self.folder.glob(f"tpl-*_{suffix}.*"), key=lambda path: natural_key(path.name)):
            entities, its_suffix, extension = parse_name(path.name)
            if (its_suffix, entities.pop("tpl", None)) == (suffix, self.name) and extension in extensions:
                resolution = entities.pop("res", "1").zfill(3)
                if path.is_file() and path.stat().st_size:
                    found.append((resolution, entities, path))
        return [(entities, path) for _, entities, path in sorted(found, key=lambda item: item[0])]

    def find(self, suffix: str, extensions: Sequence[str] = _NIFTI, **entities: str) -> Path | None:
        """The file with exactly these entities."""
        return next((path for its, path in self.files(suffix, extensions) if its == entities), None)

    @cached_property
    def description(self) -> dict[str, Any]:
        path = self.folder / DESCRIPTION
        return read_json(path) if path.is_file() and path.stat().st_size else {}

    @property
    def image_digests(self) -> dict[str, str]:
        """By contrast. What is fitted to an image records its digest, and so notices when it is replaced."""
        return self.description.get("ImageDigests", {})

    @property
    def images(self) -> dict[str, Path]:
        return {contrast: path for contrast in CONTRASTS if (path := self.find(contrast))}

    def closest_image(self, contrast: str) -> Path:
        """The image that looks most like a subject's image of that contrast. Labels stand in if there is none."""
        images = self.images
        names = (contrast, *_CLOSEST.get(contrast, ()), *images)
        return next((images[name] for name in names if name in images), None) or self.reference

    def require_image(self) -> None:
        if not self.images:
            raise UsageError(
                f"Template {self.name} has labels only, and no image to register to. Add one with `bmcr template "
                f"import {self.name} --image T2w=FILE`, or link it to a template that has one."
            )

    @property
    def reference(self) -> Path:
        """The file that defines the grid: the first image, or else the first atlas."""
        return next(iter(self.images.values()), None) or next(iter(self.atlases.values()))[0]

    @property
    def exists(self) -> bool:
        return bool(self.atlases) or any(map(self.find, CONTRASTS))

    @cached_property
    def grid(self) -> Grid:
        return _nifti().read_grid(self.reference)

    def mask_path(self, kind: str = "brain") -> Path | None:
        """`kind` is brain, cortex or WM."""
        return self.find("mask", **MASKS[kind])

    def mask(self, kind: str = "brain") -> Volume | None:
        if (path := self.mask_path(kind)) is None:
            return None
        return _nifti().read_mask(path)

    @cached_property
    def midline(self) -> float:
        """The x of the plane between the hemispheres: the description's, or else the plane of best symmetry."""
        stated = self.description.get("Midline")
        if stated is None:
            return self.measure_midline()[0]
        if isinstance(stated, bool) or not isinstance(stated, int | float):
            raise DataError(f"{self.folder / DESCRIPTION}: Midline is {stated!r}. Write its x in mm as a number.")
        return float(stated)

    def measure_midline(self) -> tuple[float, float]:
        """The x about which the image, or else the labelled volume, best mirrors itself, and how well it does."""
        from bmcr_app.spaces.midline import find_midline

        image = _nifti().read_volume(self.reference)
        if not self.images:
            image = image.with_data(image.data != 0)
        return find_midline(image, self.mask())

    @property
    def atlases(self) -> dict[str, tuple[Path, Path | None]]:
        """Label image and table of names, by atlas."""
        found: dict[str, tuple[Path, Path | None]] = {}
        tables = self.files("dseg", (".tsv",))
        for entities, path in self.files("dseg"):
            if "atlas" in entities and entities.keys() <= {"atlas", "desc"}:
                table = next((table for its, table in tables if its == entities), None)
                found.setdefault(entities["atlas"] + entities.get("desc", ""), (path, table))
        return found

    def label_table(self, name: str) -> LabelTable:
        """What is known of an atlas's regions, without reading its image."""
        if name not in (atlases := self.atlases):
            raise UsageError(f"Template {self.name} has no atlas {name!r}. It has: {', '.join(atlases) or 'none'}.")
        return read_label_table(table) if (table := atlases[name][1]) else LabelTable()

    def ontology_file(self, atlas: str) -> Path:
        """Where an atlas that came with an ontology keeps it, with the structures that only hold others."""
        return self.path("structures.json", atlas=atlas)

    def atlas(self, name: str) -> Atlas:
        table = self.label_table(name)
        return Atlas.of(read_label_image(self.atlases[name][0]), table)

    @property
    def is_phantom(self) -> bool:
        """Whether this is the simulator's made-up brain."""
        return bool(self.description.get("Simulated"))


def main_atlas(template: Template) -> str | None:
    """The atlas that a page names regions by. An ontology's summary structures go before its finest regions."""
    atlases = template.atlases
    name = next((name for name in (*_PREFERRED_ATLASES, *atlases) if name in atlases), None)
    return f"{name}{SUMMARY}" if f"{name}{SUMMARY}" in atlases else name


def templateflow_home() -> Path:
    """`$TEMPLATEFLOW_HOME`, or the folder that the templateflow client uses without it."""
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


@dataclass(frozen=True)
class TemplateLibrary:
    """The folders in which templates are looked up, first to last."""

    roots: tuple[Path, ...]

    @classmethod
    def of(
        cls, templates_dir: Path | None, bids_dir: Path | None = None, output_dir: Path | None = None
    ) -> TemplateLibrary:
        if templates_dir is not None and not templates_dir.is_dir():
            raise MissingInputError(f"--templates-dir {templates_dir} is not a folder. Give the one that holds tpl-*.")
        roots = (
            templates_dir,
            bids_dir and bids_dir / "derivatives" / "templateflow",
            output_dir and output_dir / "templateflow",
            templateflow_home(),
        )
        return cls(tuple(dict.fromkeys(root.absolute() for root in roots if root)))

    def templates(self) -> dict[str, Template]:
        """Every template that has an image or an atlas, by name."""
        found: dict[str, Template] = {}
        for root in filter(Path.is_dir, self.roots):
            for folder in sorted(filter(Path.is_dir, root.glob("tpl-*"))):
                template = Template(folder.name.removeprefix("tpl-"), folder)
                if template.name not in found and template.exists:
                    found[template.name] = template
        return found

    def get(self, name: str) -> Template:
        templates = self.templates()
        if template := templates.get(name.removeprefix("tpl-")):
            return template
        fix = f"Choose from: {', '.join(templates)}." if templates else HOW_TO_GET_ONE
        raise UsageError(f"There is no space {name!r} in {', '.join(map(str, self.roots))}. {fix}")
