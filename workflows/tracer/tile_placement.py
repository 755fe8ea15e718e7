"""Where the tiles go and how they are shaded: the survey, each section's alignment, and the canvas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.store import Pyramid
from bmcr_app.io.tiles.pixel_scale import PixelScale
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.stpt import alignment
from bmcr_app.stpt.settings import ShadingSettings, StitchSettings
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.survey import Patch, choose_patches, survey_tiles
from bmcr_app.workflows.engine import (
    Archived,
    Directory,
    File,
    Inputs,
    ManyFiles,
    PerSection,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
    traits,
)
from bmcr_app.workflows.engine.fingerprints import digest
from bmcr_app.workflows.tracer import released_stitching
from bmcr_app.workflows.tracer.archive import OWN_SPACE, cannot_restitch
from bmcr_app.workflows.tracer.raw import RawSection, StitchingPlan, TileReader


@dataclass(frozen=True)
class TileSample:
    """The tiles that are surveyed. `sections` holds those of the patches, by their index in the series."""

    layout: SectionStack
    patches: Sequence[Patch]
    files: ManyFiles = field(repr=False)
    sections: Mapping[int, RawSection] = field(compare=False, repr=False)

    @classmethod
    def of(cls, sections: Sequence[RawSection], tiles: int) -> TileSample:
        patches = choose_patches([raw.unpack().positions_mm for raw in sections], tiles)
        chosen, files = {patch.section: sections[patch.section] for patch in patches}, list[str]()
        for patch in patches:
            own = chosen[patch.section].unpack().files
            files += (file for tile in patch.tiles for file in own[tile])
        return cls(sections[0].layout, patches, ManyFiles(files), chosen)


@dataclass(frozen=True)
class ShadingFields:
    """The survey's estimate, for the channels that are corrected."""

    file: Path
    dark_levels: Mapping[str, float]

    def read(self) -> dict[str, Shading]:
        with np.load(self.file) as arrays:
            layers = {role: arrays[role] for role in self.dark_levels}
        return {role: Shading(own[0], self.dark_levels[role], *own[1:]) for role, own in layers.items()}


class SurveyTiles(ResumableInterface):
    """From a sample of tiles: how the stage's axes lie, whether it drifts, and each channel's shading."""

    version = 1
    title = "Checking tile illumination and positions"

    class input_spec(Inputs):
        images = Value(TileSample | Archived)
        shading = Value(ShadingSettings)
        stitching = Value(StitchSettings)

    class output_spec(Results):
        arrangement = Value(np.ndarray, desc="turns stage positions into rows and columns")
        drift_pixels = traits.Float()
        refined = traits.Bool(desc="whether tiles are to be aligned by their overlaps")
        shading = Value(ShadingFields)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        sample, layout = inputs.images, inputs.images.layout
        reader = cache(lambda index: TileReader(sample.sections[index], self.workspace.bids_dir))
        found = survey_tiles(
            lambda index, tile: reader(index).channels(tile),
            sample.patches,
            shape=layout.tile_shape,
            pixel_mm=layout.pixel_mm,
            roles=layout.roles,
            stage_known=layout.stage_known,
            stitching=inputs.stitching,
            correction=inputs.shading,
        )
        fields = {role: shading for role, shading in zip(layout.roles, found.fields, strict=True) if shading}
        layers = {role: [own.field] if own.stray is None else [own.field, own.stray] for role, own in fields.items()}
        warnings = [
            f"The {role} channel has too few tiles with signal in tissue to estimate its shading, so it gets no "
            "flat-field correction."
            for role in layout.roles
            if inputs.shading.covers(role) and role not in fields
        ]
        if not found.arrangement_found:
            warnings.append(
                "The overlaps do not clearly show how the stage's axes lie, so tiles may be in the wrong order. "
                "Check the seams in the report. If they do not match, state StageAxes in tissuecyte.json, or in an "
                "import's tiles.json."
            )
        return {
            "arrangement": np.asarray(found.arrangement, float),
            "drift_pixels": found.drift,
            "refined": found.refine,
            "shading": ShadingFields(record.write_arrays(**layers), {role: own.dark for role, own in fields.items()}),
            "warnings": warnings,
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not isinstance(inputs.images, Archived) and not released_stitching.surveyed(old, inputs):
            return None
        return {
            "arrangement": np.array(old.facts["Arrangement"], float),
            "drift_pixels": old.facts["DriftPixels"],
            "refined": old.facts["Refined"],
            "shading": ShadingFields(old.path.with_suffix(".npz"), old.facts["DarkLevels"]),
            "warnings": old.facts["Warnings"],
        }


def _stage_positions(raw: RawSection, arrangement: Array | None) -> Array:
    """(row, column) of each tile, in pixels."""
    return raw.unpack().positions_mm @ (np.eye(2) if arrangement is None else arrangement) / raw.layout.pixel_mm


def _whole_pixels(positions: Array) -> Array:
    """Tiles lie on whole pixels: interpolating them would blur axons that are one pixel wide."""
    return np.floor(positions + 0.5 + 1e-6).astype(int)


class AlignTiles(SectionInterface):
    """Place a section's tiles by correlating their overlaps, if the survey found that the stage drifts."""

    version = 1
    title = "Aligning tiles"

    class input_spec(SectionInputs):
        images = PerSection(RawSection)
        arrangement = Value(np.ndarray)
        refined = traits.Bool(mandatory=True)
        max_shift_um = traits.Float(mandatory=True)

    class output_spec(Results):
        positions = PerSection(np.ndarray, desc="(row, column) of each tile, in whole pixels")

    def skips(self, inputs: Any) -> bool:
        return not inputs.refined

    def _start(self, inputs: Any) -> tuple[Array, Array]:
        reach = inputs.max_shift_um / 1000 / np.array(inputs.images.layout.pixel_mm)
        return _stage_positions(inputs.images, inputs.arrangement), reach

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        reader, (stage, reach) = TileReader(inputs.images, self.workspace.bids_dir), self._start(inputs)
        matches = alignment.match_tiles(reader.background, stage, reader.layout.tile_shape, reach)
        positions, _ = alignment.fit_positions(stage, matches, reader.layout.tile_shape)
        return {"positions": _whole_pixels(positions)}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not released_stitching.aligned(old, inputs, *self._start(inputs)):
            return None
        with np.load(old.path.with_suffix(".npz")) as arrays:
            return {"positions": _whole_pixels(arrays["positions"])}


@dataclass(frozen=True)
class TileLayout:
    """`places` are each section's tiles on the canvas, whose first pixel lies at `origin` on the stage."""

    canvas: Grid
    origin: Array
    places: Mapping[int, Array]
    names_digest: str


class LayOut:
    """Finds one canvas for all sections. Archived sections cannot be moved, so with any the canvas stays as it is."""

    def __init__(self, stack: SectionStack, numbers: Sequence[int], plan: StitchingPlan) -> None:
        self._stack, self._numbers, self._plan = stack, numbers, plan

    def __call__(self, arrangement: Array | None, aligned: Mapping[int, Array] | None) -> TileLayout:
        stack, archived = self._stack, self._plan.archived
        positions = {n: places + archived.origin for n, (_, places) in archived.tiles.items()} if archived else {}
        for number, raw in self._plan.raw.items():
            is_aligned = aligned and number in aligned
            positions[number] = aligned[number] if is_aligned else _whole_pixels(_stage_positions(raw, arrangement))  # type: ignore[index]
        every = np.concatenate(list(positions.values()))
        origin, end = every.min(axis=0), every.max(axis=0) + stack.tile_shape
        if archived:
            if (origin < archived.origin).any() or (end > archived.origin + archived.shape).any():
                raise DataError(cannot_restitch(sorted(archived.tiles), "other tiles reach beyond its edges"))
            origin, end = archived.origin, archived.origin + archived.shape
        canvas = Grid.of_sections(
            (stack.slots, *(end - origin)),
            (stack.spacing_mm, *stack.pixel_mm),
            (stack.first_z_mm, *(origin * stack.pixel_mm)),
            stack.orientation,
        )
        names = digest([digest(list(self._plan.tile_names(number))) for number in self._numbers])
        return TileLayout(canvas, origin, {number: positions[number] - origin for number in self._numbers}, names)


class LayCanvas(ResumableInterface):
    """Write the table of tile places, and make the arrays that sections are stitched into."""

    version = 1
    title = "Placing the tiles and sections"

    class input_spec(Inputs):
        layout = Value(TileLayout)
        slots = Value(dict[int, int])
        roles = Value(tuple[str, ...])
        tile_shape = Value(tuple[int, ...])
        scale = Value(PixelScale)
        names = Value(Names)
        source = Value(Path, nohash=True, desc="only named in the sidecar")
        plan = Value(StitchingPlan, nohash=True, desc="for the tiles' names, of which the layout has a digest")
        stack = Value(SectionStack, nohash=True, desc="only to know a released record by")

    class output_spec(Results):
        store = Directory()
        tiles = File()
        canvas = Value(Grid)
        origin = Value(np.ndarray)
        slots = Value(dict[int, int])
        tile_shape = Value(tuple[int, ...])
        scale = Value(PixelScale)

    def _results_of(self, inputs: Any) -> dict[str, Any]:
        """Planning reads these back when raw sections are archived."""
        return {
            "store": Output.STITCHED_SECTIONS.path(inputs.names, space=OWN_SPACE),
            "tiles": Output.TILE_POSITIONS.path(inputs.names),
            "canvas": inputs.layout.canvas,
            "origin": inputs.layout.origin,
            "slots": inputs.slots,
            "tile_shape": inputs.tile_shape,
            "scale": inputs.scale,
        }

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        results = self._results_of(inputs)
        store = Pyramid(results["store"], inputs.layout.canvas, inputs.roles)
        store.prepare()
        record.keep(*store.array_metadata())
        for slot in set(range(store.grid.shape[0])) - set(inputs.slots.values()):
            store.erase(slot)
            for labels in store.masks:
                labels.erase(slot)
        rows = (
            (number, name, column, row)
            for number, places in inputs.layout.places.items()
            for name, (row, column) in zip(inputs.plan.tile_names(number), places.tolist(), strict=True)
        )
        about = self.about(
            "Where each tile's first pixel lies in the stitched sections.", [inputs.source], Units="pixel"
        )
        record.write_table(results["tiles"], ("section", "tile", "column", "row"), rows, about)
        return results

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        results, layout = self._results_of(inputs), inputs.layout
        positions = {number: places + layout.origin for number, places in layout.places.items()}
        names = [inputs.plan.tile_names(number) for number in positions]
        old.gained = Pyramid(results["store"], layout.canvas, inputs.roles).array_metadata()
        is_same = released_stitching.laid_out(old, inputs.stack, positions, names)
        return results if is_same and all(path.is_file() for path in old.gained) else None
