"""The places that the guided review of a brain visits, and its mounted sections as they were scanned."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.explorer.layers import Entry
from bmcr_app.explorer.outputs import BrainOutputs, key_of
from bmcr_app.explorer.shelf import ResourceIndex
from bmcr_app.explorer.stacks import Resource, pack_json, world_axes
from bmcr_app.explorer.stores import open_store
from bmcr_app.io.bids.histology import STAINS
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.stpt.crop_places import PlaceMasks, choose_places

_REVIEWED_SPACES = ("2PE", "BF", "T2w", "dwi")
_SAMPLED_PLANES = 24
_CROP_PIXELS = 400
_CROP_OF_A_SECTION = 0.15


def _flags(text: str) -> list[str]:
    return [] if text in ("", MISSING) else [flag.strip() for flag in text.split(",")]


class Review(Resource):
    """What the last run found of a brain in one of its own spaces, whose sections lie across the world's `axis`."""

    def __init__(self, brain: BrainOutputs, space: str, axis: int, shelf: ResourceIndex) -> None:
        self._brain = brain
        self._space = space
        self._axis = axis
        self._shelf = shelf

    def names(self) -> Iterator[str]:
        yield "review.json"

    def read(self, name: str) -> bytes:
        has_sections = self._space in ("2PE", "BF")
        parts = {"flagged": self._flagged, "sites": self._sites, "crops": self._crops, "mounted": self._mounted}
        return pack_json({key: list(part()) if has_sections else [] for key, part in parts.items()})

    def _each_channel(self, output: Output, space: str | None) -> Iterator[tuple[str | None, Path]]:
        for one in self._brain.outputs:
            if one.what == key_of(output) and one.entities.get("space") == space:
                yield one.entities.get("stain"), one.path

    def _flagged(self) -> Iterator[Entry]:
        for stain, path in self._each_channel(Output.TRACER_QUALITY, None):
            table = read_table(path, ("section", "flags"))
            for section, text in zip(table.integers("section").tolist(), table.columns["flags"], strict=True):
                if flags := _flags(text):
                    yield {"stain": stain, "section": section, "flags": flags}

    def _sites(self) -> Iterator[Entry]:
        for stain, path in self._each_channel(Output.INJECTION_SITES, self._space):
            table = read_table(path, ("x", "y", "z", "volume_mm3", "cells"))
            rows = zip(table.points(), table.numbers("volume_mm3"), table.columns["cells"], strict=True)
            for point, volume, cells in rows:
                count = int(cells) if cells.isdecimal() else None
                yield {"stain": stain, "point": point, "volume": volume, "cells": count}

    def _some_planes(self, path: Path) -> Volume:
        """Evenly spaced planes of a map, which bound the memory whatever the brain's size."""
        stack = self._shelf.nifti(path, self._axis)
        step = math.ceil(stack.grid.shape[0] / _SAMPLED_PLANES)
        planes = [stack.plane(plane)[0] for plane in range(0, stack.grid.shape[0], step)]
        return Volume(np.array(planes), stack.grid.affine @ np.diag([step, 1, 1, 1]))

    def _crops(self) -> Iterator[Entry]:
        find = self._brain.find
        store = find(key_of(Output.STITCHED_SECTIONS), self._space)
        anatomy = find(key_of(Output.BACKGROUND_CHANNEL), self._space)
        if not store or not anatomy:
            return
        grid = open_store(store).grid
        side_mm = min(_CROP_PIXELS, _CROP_OF_A_SECTION * max(grid.shape[1:])) * float(grid.spacing[1:].max())
        light = self._some_planes(anatomy).data
        tissue = light > tissue_threshold(light)
        for stain, path in self._each_channel(Output.TRACER_DENSITY, self._space):
            density, site = self._some_planes(path), find(key_of(Output.INJECTION_MASK), self._space, stain=stain)
            in_site = self._some_planes(site).data > 0 if site else np.zeros_like(tissue)
            for place in choose_places(density, PlaceMasks(tissue, in_site, density.data > 0), side_mm, across=0):
                yield {"stain": stain, "name": place.name, "point": place.point, "width": side_mm}

    def _unaligned(self, stain: str) -> Path | None:
        entities, suffix = STAINS[stain]
        fitting = (one for one in self._brain.outputs if entities.items() <= one.entities.items())
        return next((one.path for one in fitting if one.what == f"unaligned_{suffix}.nii.gz"), None)

    def _mounted(self) -> Iterator[Entry]:
        """The unaligned stack has a slice for each row of the table, along its last axis."""
        for stain in STAINS:
            wanted = key_of(Output.SECTION_TABLE, stain)
            path = next((one.path for one in self._brain.outputs if one.what == wanted), None)
            if not path or not (image := self._unaligned(stain)):
                continue
            table = read_table(path, ("section", "flags"))
            rows = zip(table.integers("section").tolist(), table.columns["flags"], strict=True)
            stack = self._shelf.nifti(image, world_axes(nifti.read_grid(image))[2])
            yield {
                "stain": stain,
                "stack": self._shelf.add(image, lambda stack=stack: stack),  # type: ignore[misc]
                "sections": [{"section": section, "flags": _flags(text)} for section, text in rows],
            }


def add_reviews(catalogue: Entry, brains: Sequence[BrainOutputs], shelf: ResourceIndex) -> None:
    """Give each space in which a brain can be corrected the id of its `review`."""
    spaces = {space["id"]: space for space in catalogue["spaces"]}
    for brain in brains:
        for own in _REVIEWED_SPACES:
            if space := spaces.get(f"{brain.name}/{own}"):
                review = Review(brain, own, space["axis"], shelf)
                space["review"] = shelf.add(("review", space["id"]), lambda review=review: review)  # type: ignore[misc]
