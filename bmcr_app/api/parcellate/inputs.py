"""Atlases and regions as the user names them."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bmcr_app.api.atlas_files import atlas_files, read_atlas
from bmcr_app.api.parcellate.options import (
    MidlineOptions,
    SpaceOptions,
)
from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import split_extension
from bmcr_app.io.images.nifti import is_volume_file
from bmcr_app.io.tables.tabular import EXTENSIONS
from bmcr_app.parcellation.mirror import reflected
from bmcr_app.parcellation.overlap import MAX_REGIONS, Overlap, sizes_of
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Atlas, Template, TemplateLibrary

IMAGE = "dseg.nii.gz"
MAX_VOXELS = 120_000_000


def listed(words: list[str], most: int = 8) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)


@dataclass(frozen=True, eq=False)
class GivenAtlas:
    """An atlas with every region named, and axes near R, A and S. `stored` is its file's grid."""

    text: str
    name: str
    atlas: Atlas
    stored: Grid

    def short(self, index: int) -> str:
        return self.atlas.abbreviations.get(index) or self.atlas.name_of(index)

    def find(self, word: str) -> list[int]:
        """The regions with that id, name or abbreviation; in any letter case, unless one is spelt just so."""
        word = " ".join(word.split())
        if re.fullmatch(r"\d+([.,]0)?", word) and (index := int(re.split("[.,]", word)[0])) in self.atlas.names:
            return [index]
        known = [*self.atlas.names.items(), *self.atlas.abbreviations.items()]
        found = {i for i, name in known if name == word} or {
            i for i, name in known if name.casefold() == word.casefold()
        }
        if not found:
            names = [name for _, name in known]
            close = difflib.get_close_matches(word, names, 3) or names[:3]
            raise UsageError(f"{self.text} has no region {word!r}. Give an id or a name, such as {', '.join(close)}.")
        return sorted(found)

    def on_grid_of(self, other: GivenAtlas) -> GivenAtlas:
        """Resampled by world coordinates, so the files may differ in voxel size and axis order."""
        grid = other.atlas.labels.grid
        labels = self.atlas.labels
        if labels.grid.matches(grid):
            return self
        return replace(self, atlas=replace(self.atlas, labels=resample_labels(labels, grid)))

    def check_overlap(self, other: GivenAtlas, least: float, midline_mm: float | None = None) -> None:
        """Both are on one grid. With a midline, the other's mirror image counts too."""
        own = self.atlas.labels.data != 0
        its = other.atlas.labels.data != 0
        if midline_mm is not None:
            its |= reflected(other.atlas.labels, midline_mm).data != 0
        share = (own & its).sum() / max(min(int(own.sum()), int(its.sum())), 1)
        if share <= least:
            raise DataError(
                f"{self.text} and {other.text} share only {share:.0%} of their labelled voxels, so they are not in one "
                "space. Carry one to the other with `bmcr transform --labels`."
            )

    def ids_in(self, other: GivenAtlas) -> tuple[dict[int, int], str]:
        """The other's id for each region that it has too, and whether by `name` or `id`: whichever fits better."""

        def words(given: GivenAtlas) -> list[tuple[str, int]]:
            pairs = [*given.atlas.names.items(), *given.atlas.abbreviations.items()]
            return [(re.sub(r"[\W_]+", " ", name).casefold(), index) for index, name in pairs]

        known = dict(words(other))
        uses = Counter(word for word, _ in set(words(other)))
        ways = {
            "name": {index: known[word] for word, index in words(self) if uses[word] == 1},
            "id": {index: index for index in self.atlas.names if index in other.atlas.names},
        }
        shared = Overlap.of(self.atlas.labels.data, other.atlas.labels.data).pairs()
        way = max(ways, key=lambda key: sum(shared.get(pair, 0) for pair in ways[key].items()))
        return ways[way], way


def _table_beside(image: Path) -> Path | None:
    stem = split_extension(image.name)[0]
    stems = dict.fromkeys([stem, re.sub(r"_res-[^_]+", "", stem)])
    beside = (image.with_name(one + extension) for one in stems for extension in (*EXTENSIONS, ".xlsx"))
    return next(filter(Path.is_file, beside), None)


@dataclass
class ParcellationInputs:
    """Reads what a method is told to, and remembers the files."""

    options: SpaceOptions
    feedback: Feedback
    sources: list[Path] = field(default_factory=list)

    @cached_property
    def template(self) -> Template | None:
        name = self.options.space
        return TemplateLibrary.of(self.options.templates_dir).get(name) if name else None

    @property
    def midline(self) -> float | None:
        stated = self.options.midline if isinstance(self.options, MidlineOptions) else None
        return self.template.midline if stated is None and self.template else stated

    def _locate(self, text: str) -> tuple[str, Path, Path | None, str]:
        if self.template and text in self.template.atlases:
            return text, *self.template.atlases[text], ""
        image, table, title = atlas_files(text)
        if image.is_dir():
            return image.resolve().name, image / IMAGE, _table_beside(image / IMAGE), ""
        if not image.exists() and not is_volume_file(image):
            known = ", ".join(self.template.atlases) if self.template else ""
            fix = f"Template {self.options.space} has: {known}." if known else "For a template's atlas, add --space."
            raise MissingInputError(f"There is no file, folder or atlas {text!r}. {fix}")
        name = parse_name(image.name)[0].get("atlas") or split_extension(image.name)[0]
        return name, image, table or _table_beside(image), title

    def atlas(self, text: str) -> GivenAtlas:
        name, image, table_file, title = self._locate(text)
        labels, table = read_atlas(name, image, table_file, title)
        self.sources += filter(None, (image, table_file))
        if labels.data.size > MAX_VOXELS:
            raise DataError(f"{image} has {labels.data.size:,} voxels, past the limit of {MAX_VOXELS:,}. Crop it.")
        ids = sizes_of(labels.data)
        if not 0 < len(ids) <= MAX_REGIONS:
            raise DataError(f"{image} has {len(ids):,} regions. Give a label image with 1 to {MAX_REGIONS:,}.")
        if table_file and (unnamed := [str(index) for index in ids if index not in table.names]):
            self.feedback.warn(
                f"{table_file} lacks {len(unnamed)} id(s) of the image, which are named by number: {listed(unnamed)}"
            )
        upright = labels.canonical()
        atlas = Atlas.of(upright.with_data(np.ascontiguousarray(upright.data)), table.only(ids))
        return GivenAtlas(text, name, replace(atlas, names={index: atlas.name_of(index) for index in ids}), labels.grid)
