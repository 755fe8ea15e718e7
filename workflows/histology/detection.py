"""The steps that find labelled cells on the retrograde sections."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import MissingInputError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.histology.retrograde.detections import on_tissue
from bmcr_app.histology.series import ImageGeometry
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.images.slides import read_reduced
from bmcr_app.nets.model import load_model
from bmcr_app.report.histology_warnings import on_glass_warnings
from bmcr_app.workflows.engine import (
    Archived,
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
from bmcr_app.workflows.histology.files import TissueMasks


def read_detections(path: Path) -> Array:
    """Row, column and score of each cell. Those of a whole series have the section before these."""
    return read_arrays(path)["cells"]


class DetectRetrogradeCells(SectionInterface):
    """Find the labelled cells on each section with the retrograde network."""

    version = 1
    title = "Finding retrograde cells"

    class input_spec(SectionInputs):
        image = PerSection(ManyFiles | Archived)
        geometry = PerSection(ImageGeometry)
        channel = traits.Int(mandatory=True)
        model = File()

    class output_spec(Results):
        detections = PerSection(Path)

    @cached_property
    def _detector(self) -> Any:
        from bmcr_app.nets.inference import NetDetector

        return NetDetector(load_model(self.shared.model, "retrograde"), device=self.device)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        try:
            pixels = read_reduced(inputs.image.paths[0], inputs.geometry.shape)[inputs.channel]
        except UnreadableError:  # the section is reported where its thumbnail is read
            return {"detections": record.write_arrays(cells=np.zeros((0, 3)))}
        return {"detections": record.write_arrays(cells=self._detector(pixels, inputs.geometry.pixel_mm))}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        ingredients = inputs.image, inputs.geometry.pixel_mm, inputs.channel, inputs.model
        if isinstance(inputs.image, Archived) or old.made_from(*ingredients):
            return {"detections": old.path.with_suffix(".npz")}
        return None


class GatherCells(ResumableInterface):
    """Gather all sections' cells, without the specks on the glass beside them."""

    version = 1
    title = "Finding retrograde cells"

    class input_spec(Inputs):
        detections = Value(dict[int, Path])
        masks = File()
        geometry = Value(dict[int, ImageGeometry])

    class output_spec(Results):
        detections = File()
        count = traits.Int()
        on_glass = traits.Int()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        masks, kept, on_glass = TissueMasks(inputs.masks), [np.zeros((0, 4))], 0
        for number, image in inputs.geometry.items():
            if number not in inputs.detections:
                raise MissingInputError(
                    f"No cells were detected yet on the retrograde section {number}, whose image is no longer in the "
                    "dataset. Bring it back."
                )
            found = read_detections(inputs.detections[number])
            inside = on_tissue(found[:, :2], masks.mask(number), image)
            kept.append(np.insert(found[inside], 0, number, axis=1))
            on_glass += int((~inside).sum())
        cells = np.concatenate(kept)
        return {
            "detections": record.write_arrays(cells=cells),
            "count": len(cells),
            "on_glass": on_glass,
            "warnings": list(on_glass_warnings(len(cells), on_glass)),
        }
