"""A tracer's columnar patches and diffuse label in the cortex, and the layers that it reaches in each area."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.cortex.patch_tables import LAYER_COLUMNS, PATCH_COLUMNS, layer_rows, patch_rows
from bmcr_app.cortex.patches import PatchSplit, find_patches
from bmcr_app.cortex.settings import PatchSettings
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value

_PARTS = {
    "tracerPatches": "The tracer density of columnar patches, above their ground.",
    "tracerDiffuse": "Tracer density less the patches. It includes the injection site.",
}
Rows = list[dict[str, Any]]


def _volume_of(site: Path | None) -> float:
    mask = nifti.read_mask(site, allow_empty=True) if site else None
    return np.count_nonzero(mask.data) * mask.grid.voxel_volume if mask else 0.0


class FindPatches(ResumableInterface):
    """Split the density stacks into patches and a diffuse part, and measure both in each area."""

    version = 1

    class input_spec(Inputs):
        stacks = Value(dict[str, dict[str, Path]], desc="by hemisphere and `desc`")
        site = File(mandatory=False, desc="in the template")
        settings = Value(PatchSettings)
        template = Value(Template, nohash=True)
        flatmap_files = Value(list[Path])
        atlases = Value(dict[str, tuple[Path, Path | None]])
        names = Value(Names)

    class output_spec(Results):
        table = File()
        layers = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template, main, injection_mm3 = inputs.template, main_atlas(inputs.template), _volume_of(inputs.site)
        patches, layers = Rows(), {atlas: Rows() for atlas in inputs.atlases}
        for hemi, paths in inputs.stacks.items():
            flatmap, coverage = store.find_flatmap(template, hemi).load(), nifti.read_volume(paths["coverage"])
            site = nifti.read_mask(paths["injection"], allow_empty=True) if "injection" in paths else None
            split = find_patches(nifti.read_volume(paths["tracerDensity"]), flatmap, inputs.settings, coverage, site)
            self._write_parts(inputs, record, hemi, split)
            examined = coverage.with_data(coverage.data * ~site.data) if site else coverage
            in_main: tuple[Volume | None, Mapping[int, str]] = None, {}
            for atlas, rows in layers.items():
                areas = store.load_atlas_stack(template, atlas, hemi), template.label_table(atlas).names
                rows += layer_rows(split, flatmap, *areas, examined, inputs.settings.passing_depth)
                in_main = areas if atlas == main else in_main
            patches += patch_rows(split, flatmap, *in_main, injection_mm3)
        return {
            "table": self._write_patches(inputs, record, patches, main),
            "layers": {
                atlas: self._write_layers(inputs, record, atlas, rows) for atlas, rows in layers.items() if rows
            },
        }

    def _about(self, inputs: Any, text: str, hemispheres: Sequence[str], **keys: Any) -> dict[str, Any]:
        sources = [inputs.stacks[hemi]["tracerDensity"] for hemi in hemispheres]
        reference = inputs.template.reference
        return self.about(text, sources, reference, Parameters={"patches": inputs.settings}, **keys)

    def _write_parts(self, inputs: Any, record: Record, hemi: str, split: PatchSplit) -> None:
        for (desc, text), stack in zip(_PARTS.items(), (split.columnar, split.diffuse), strict=True):
            path = Output.FLATMAP.path(inputs.names, hemi=hemi, space=inputs.template.name, desc=desc)
            record.write_volume(path, stack, self._about(inputs, text, [hemi], Units="fraction"))

    def _write_rows(
        self, inputs: Any, record: Record, path: Path, text: str, columns: Mapping[str, str], rows: Rows, **keys: Any
    ) -> Path:
        described = {name: {"Description": meaning} for name, meaning in columns.items()}
        about = self._about(inputs, text, list(inputs.stacks), **keys) | described
        return record.write_table(path, list(columns), ([row[name] for name in columns] for row in rows), about)

    def _write_patches(self, inputs: Any, record: Record, rows: Rows, atlas: str | None) -> Path:
        ordered = sorted(rows, key=lambda row: -row["tracer_volume_mm3"])
        numbered = [{"patch": number, **row} for number, row in enumerate(ordered, 1)]
        columns = {"patch": "Its rank by tracer volume.", **PATCH_COLUMNS}
        path = Output.TRACER_PATCHES.path(inputs.names, space=inputs.template.name)
        pixel_mm = max(float(nifti.read_grid(own["tracerDensity"]).spacing[0]) for own in inputs.stacks.values())
        keys = {"Atlas": atlas, "FlatmapPixelMm": pixel_mm}
        return self._write_rows(inputs, record, path, "Columnar patches of tracer.", columns, numbered, **keys)

    def _write_layers(self, inputs: Any, record: Record, atlas: str, rows: Rows) -> Path:
        ordered = sorted(rows, key=lambda row: -np.nan_to_num(row["target_volume_mm3"], nan=-1))
        path = Output.TRACER_LAYERS.path(inputs.names, space=inputs.template.name, atlas=atlas)
        text = "The cortical targets, the strongest first, and the layers that the tracer reaches in each."
        return self._write_rows(inputs, record, path, text, LAYER_COLUMNS, ordered)
