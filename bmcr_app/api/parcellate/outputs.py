"""The folder that a method writes: the new atlas, a table, a picture and the figures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.api.checks import refuse_overwriting, require_writable_folder
from bmcr_app.api.parcellate.inputs import IMAGE, GivenAtlas, ParcellationInputs, listed
from bmcr_app.core.errors import OutputError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import atomic, write_sidecar
from bmcr_app.io.images.nifti import as_labels, write_volume
from bmcr_app.io.tables.label_tables import write_label_table
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.parcellation.overlap import sizes_of
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Atlas

CHANGES = ("index", "name", "before_mm3", "after_mm3", "lost_mm3", "gained_mm3")


class ParcellationOutputs:
    """Made once the inputs are known and before long work, so that a folder that will not do is refused early."""

    def __init__(self, method: str, folder: Path, inputs: ParcellationInputs, first: GivenAtlas) -> None:
        self.method = method
        self.folder = folder
        self.inputs = inputs
        self.grid = first.stored
        require_writable_folder(folder)
        if self.folder.name.lower().endswith((".nii", ".nii.gz")):
            raise OutputError(f"DIR is {self.folder}, which names an image. End the command with a folder to write to.")
        for name in (f"{self.method}.tsv", *(() if self.method == "compare" else (IMAGE, "dseg.tsv"))):
            refuse_overwriting(self.folder / name, *inputs.sources)

    @property
    def about(self) -> dict[str, Any]:
        return {
            "Method": self.method,
            "Sources": list(dict.fromkeys(path.absolute() for path in self.inputs.sources)),
            "Parameters": asdict(self.inputs.options),
        }

    def write_image(self, path: Path, volume: Volume) -> None:
        """With the axes of the first input's file."""
        turned = volume if volume.grid.matches(self.grid) else resample_labels(volume, self.grid)
        write_volume(path, Volume(turned.data, self.grid.affine))

    def write_atlas(self, atlas: Atlas) -> None:
        self.write_image(self.folder / IMAGE, atlas.labels.with_data(as_labels(atlas.labels.data, self.folder / IMAGE)))
        write_label_table(self.folder / "dseg.tsv", atlas.table.only(sizes_of(atlas.labels.data)))
        write_sidecar(self.folder / IMAGE, self.about)

    def finish(
        self, header: Sequence[str], rows: Iterable[Iterable[Any]], figures: Mapping[str, Any], picture: Figure
    ) -> None:
        table = self.folder / f"{self.method}.tsv"
        write_table(table, header, rows)
        plain = {key: None if isinstance(v, float) and np.isnan(v) else v for key, v in figures.items()}
        write_sidecar(table, {**self.about, **plain})
        with atomic(table.with_suffix(".png")) as temporary:
            picture.savefig(temporary, dpi=120)
        self.inputs.feedback.say(f"Wrote {self.folder}. See {table.with_suffix('.png')}.")


def changes(before: Volume, after: Atlas, feedback: Feedback) -> list[list[Any]]:
    """The rows of `CHANGES`. Warns of regions that are gone."""
    moved = before.data != after.labels.data
    voxel = before.grid.voxel_volume
    sizes = [sizes_of(data) for data in (before.data, after.labels.data, before.data[moved], after.labels.data[moved])]
    if gone := [after.name_of(index) for index in sizes[0] if index not in sizes[1]]:
        feedback.warn(f"{len(gone)} region(s) have no voxel left: {listed(gone)}")
    ids = sorted(sizes[0] | sizes[1])
    return [[index, after.name_of(index), *(voxel * size.get(index, 0) for size in sizes)] for index in ids]
