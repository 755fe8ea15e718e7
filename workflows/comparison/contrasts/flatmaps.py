"""A contrast on the flat map. Reading stacks is costly, so every injection has a step of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.images import nifti
from bmcr_app.report.flatmaps import backdrop_of, flat_picture
from bmcr_app.report.group import contrasts as pages
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.statistics.contrasts.tables import RatioTable, square_means
from bmcr_app.statistics.matrices import SIDES
from bmcr_app.statistics.similarity import FlatmapBins, where_examined
from bmcr_app.workflows.comparison.contrasts.step import SIDE_COLUMN, ContrastInputs, ContrastWriter
from bmcr_app.workflows.comparison.stacks import InjectionStacks, MirroredCortex
from bmcr_app.workflows.comparison.step import GroupWriter
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet
from bmcr_app.workflows.snapshots import TemplateSnapshot

_COLUMNS = {
    **SIDE_COLUMN,
    **dict.fromkeys(("flat_x", "flat_y"), "The middle of a square of the flat map, in its mm."),
    **dict.fromkeys("xyz", "The same in the template at half depth, in RAS mm, in the hemisphere of that flat map."),
}
_MAPS = {"ratio": "The ratio", "q": "The family-wise error rate"}


class DivideFlatmap(ResumableInterface):
    """Divide the flat map into squares once, for all brains, and find each column in both hemispheres' stacks."""

    version = 1
    title = "Measuring the brains"

    class input_spec(Inputs):
        template = Value(TemplateSnapshot)
        bin_um = traits.Float(mandatory=True)

    class output_spec(Results):
        squares = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        cortex = MirroredCortex(inputs.template.open())
        arrays = {"square": FlatmapBins.of(cortex.flatmap, inputs.bin_um / 1000).members.tocsc().indices}
        for hemi, flatmap in cortex.flatmaps.items():
            arrays |= {f"pixels_{hemi}": cortex.pixels(hemi), f"shape_{hemi}": np.array(flatmap.grid.shape)}
            arrays[f"affine_{hemi}"] = flatmap.grid.affine
        return {"squares": record.write_arrays(**arrays)}


class AverageSquares(ResumableInterface):
    """Average an injection's stacks over depth and over each square, by hemisphere."""

    version = 1
    title = "Measuring the brains"

    class input_spec(Inputs):
        squares = File()
        stacks = Value(InjectionStacks)

    class output_spec(Results):
        means = File(desc="(ipsi and contra, squares)")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        stored, stacks, warnings = read_arrays(inputs.squares), inputs.stacks, []
        means = np.full((len(SIDES), stored["square"].max() + 1), np.nan)
        for hemi in (hemi for hemi in stacks.values if f"pixels_{hemi}" in stored):
            stack, pixels = nifti.read_volume(stacks.values[hemi]), stored[f"pixels_{hemi}"]
            if not stack.grid.matches(Grid(tuple(stored[f"shape_{hemi}"].tolist()), stored[f"affine_{hemi}"])):
                warnings.append(
                    f"{stacks.injection.id} is left out of the contrast on the flatmap, because its stacks are of an "
                    "earlier one. Run the participant level again."
                )
                continue
            values = stack.data[*pixels.T].astype(np.float32)
            if hemi in stacks.coverage:
                values = where_examined(values, nifti.read_volume(stacks.coverage[hemi]).data[*pixels.T])
            values[pixels[:, 0] < 0] = np.nan
            means[int(hemi != stacks.injection.hemisphere)] = square_means(values, stored["square"])
        return {"means": record.write_arrays(means=means), "warnings": warnings}


@dataclass(frozen=True)
class MemberSquares:
    """The `means` of an injection are multiplied by `scale`. `sources` are the URIs of its stacks."""

    subject: str
    means: Path
    scale: float
    sources: Sequence[str]


def _places(flatmap: Flatmap, square: Array) -> list[dict[str, Any]]:
    flat = flatmap.grid.to_world(np.pad(flatmap.pixels, [(0, 0), (0, 1)]))[:, :2]
    columns = np.column_stack([flat, flatmap.positions[:, flatmap.grid.shape[2] // 2]])
    middles = np.column_stack([np.bincount(square, own) for own in columns.T]) / np.bincount(square)[:, None]
    return [dict(zip(_COLUMNS, (side, *middle), strict=True)) for side in SIDES for middle in middles.tolist()]


class ContrastFlatmap(ResumableInterface):
    """Test one measure in every square of both hemispheres."""

    version = 2
    title = "Testing the contrast"

    class input_spec(ContrastInputs):
        squares = File()
        members = Value(list[MemberSquares])

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        writer, template = ContrastWriter(GroupWriter(self.workspace, record, inputs)), inputs.template.open()
        cortex, square = MirroredCortex(template), read_arrays(inputs.squares)["square"]
        values = np.array([read_arrays(one.means)["means"].ravel() * one.scale for one in inputs.members])
        contrast = writer.test(values, [one.subject for one in inputs.members])

        sources = [uri for one in inputs.members for uri in one.sources]
        text = f"The contrast of {inputs.question.tested.title} in {inputs.measure}, in squares of the flat map."
        path = writer.path("stats.tsv", "flatmap")
        files = [writer.table(path, contrast, _places(cortex.flatmap, square), _COLUMNS, text, sources)]
        backdrop, pictures = backdrop_of(template, cortex.flatmap, main_atlas(template)), []
        for number, (one, found) in enumerate(zip(contrast.comparisons, contrast.ratios, strict=True), 1):
            maps = {
                name: [flat_picture(cortex.flatmap, own[square]) for own in np.split(getattr(found, name), len(SIDES))]
                for name in _MAPS
            }
            files += self._write_maps(writer, cortex, contrast, number, maps, sources)
            pictures.append(pages.flatmap_picture(one, maps["ratio"], maps["q"], backdrop))
        title = pages.title_of(inputs.question, inputs.measure, inputs.entities, "on the flatmap")
        part = pages.flatmap_part(title, contrast, inputs.settings.bin_um, pictures, files)
        return {"reportlet": write_reportlet(record, [part])}

    def _write_maps(
        self,
        writer: ContrastWriter,
        cortex: MirroredCortex,
        contrast: RatioTable,
        number: int,
        maps: dict[str, list[Array]],
        sources: Sequence[str],
    ) -> list[str]:
        """Each as one layer that spans the whole depth. Comparisons are numbered if there are several."""
        flatmap, links = cortex.flatmap, []
        affine = flatmap.grid.affine.copy()
        affine[2, 2:] = 1, 0.5
        keys = writer.keys(contrast) | {"SpatialReference": self.workspace.uri(cortex.files[flatmap.hemi].forward)}
        for name, what in _MAPS.items():
            for side, picture in zip(SIDES, maps[name], strict=True):
                several = str(number) * (len(contrast.comparisons) > 1)
                path = writer.path("statmap.nii.gz", side, name, several, hemi=flatmap.hemi)
                volume = Volume(np.where(flatmap.inside, picture, np.nan)[..., None], affine)
                text = f"{what} for {contrast.comparisons[number - 1].name}, {side}lateral. NaN was not tested."
                links.append(writer.group.volume(path, volume, text, sources, **keys))
        return links
