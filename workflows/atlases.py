"""The atlases of the output spaces, pulled back into an acquisition's own space."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import write_label_table
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.engine import Cost, File, Flow, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Route

_OUTPUTS = {
    "anat": (Output.ANAT_ATLAS, Output.ANAT_ATLAS_LABELS),
    "dwi": (Output.DWI_ATLAS, Output.DWI_ATLAS_LABELS),
    "func": (Output.BOLD_ATLAS, Output.BOLD_ATLAS_LABELS),
}


def own_atlases(acquisition: Acquisition) -> dict[str, Space]:
    """The space that each atlas is taken from: of two with one name, the first."""
    return {name: space for space in reversed(acquisition.spaces) for name in space.template.atlases}


class PullBackAtlases(ResumableInterface):
    """Resample atlases onto the grid of an image in the acquisition's own space, and write their label tables."""

    version = 1

    class input_spec(Inputs):
        reference = File()
        atlases = Value(dict[str, dict[str, tuple[Path, ...]]], desc="the files of each, by space and name")
        templates = Value(dict[str, Template], nohash=True, desc="by which those files are read")
        routes = Value(dict[str, Route])
        names = Value(Names)
        space = traits.Str(mandatory=True)
        datatype = traits.Str(mandatory=True)

    class output_spec(Results):
        atlases = Value(dict[str, Path])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        grid, written = nifti.read_grid(inputs.reference), {}
        for space, files in inputs.atlases.items():
            atlases = {name: inputs.templates[space].atlas(name) for name in files}
            pair = inputs.routes[space].pair()
            pulled = {name: np.empty(grid.shape, atlas.labels.data.dtype) for name, atlas in atlases.items()}
            for rows, slab in grid.slabs():
                points = pair.transform_points(slab.points())
                for name, atlas in atlases.items():
                    pulled[name][rows] = sample_nearest(atlas.labels, points)
            for name, atlas in atlases.items():
                image, table = (
                    one.path(inputs.names, space=inputs.space, atlas=name) for one in _OUTPUTS[inputs.datatype]
                )
                about = self.about(f"The atlas {name} of {space}, pulled back.", [files[name][0]], inputs.reference)
                written[name] = record.write_volume(image, Volume(pulled[name], grid.affine), about)
                names = {index: atlas.name_of(index) for index in np.unique(pulled[name]).tolist() if index}
                write_label_table(table, replace(atlas.table, names=names | atlas.names))
                record.keep(table)
        return {"atlases": written}


def add_own_atlases(
    flow: Flow, acquisition: Acquisition, datatype: str, reference: Any, routes: Mapping[str, Any], title: str
) -> Any:
    """Returns the image of each atlas by its name, as an output; or an empty dictionary if no space has one."""
    atlases: dict[str, dict[str, Any]] = {}
    for name, space in own_atlases(acquisition).items():
        atlases.setdefault(space.name, {})[name] = space.template.atlases[name]
    if not atlases:
        return {}
    pulled = flow.add(
        PullBackAtlases,
        "atlases",
        Cost(5, 1),
        title=title,
        reference=reference,
        atlases=atlases,
        templates={space.name: space.template for space in acquisition.spaces},
        routes={space: routes[space] for space in atlases},
        names=acquisition.names,
        space=acquisition.own,
        datatype=datatype,
    )
    return pulled.atlases
