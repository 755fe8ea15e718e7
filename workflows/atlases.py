"""The atlases of the output spaces, pulled back into an acquisition's own space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.core.label_arrays import combine, region_ids
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import write_label_table
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.engine import Cost, File, Flow, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Route

_MRI_COST = Cost(5, 1)
_OUTPUTS = {
    "micr": (Output.OWN_ATLAS, Output.OWN_ATLAS_LABELS),
    "anat": (Output.ANAT_ATLAS, Output.ANAT_ATLAS_LABELS),
    "dwi": (Output.DWI_ATLAS, Output.DWI_ATLAS_LABELS),
    "func": (Output.BOLD_ATLAS, Output.BOLD_ATLAS_LABELS),
}


def own_atlases(acquisition: Acquisition) -> dict[str, Space]:
    """The space that each atlas is taken from: of two with one name, the first."""
    return {name: space for space in reversed(acquisition.spaces) for name in space.template.atlases}


def _pulled_back(files: Mapping[str, Path], grid: Grid, transform: Transform) -> Iterator[tuple[str, Volume]]:
    """One at a time. Atlases that share a grid pass through the transform together, which is most of the work."""
    waiting = {name: nifti.read_grid(path) for name, path in files.items()}
    while waiting:
        shared = next(iter(waiting.values()))
        images = {name: nifti.read_labels(files[name]).data for name, own in waiting.items() if own.matches(shared)}
        types = {name: image.dtype for name, image in images.items()}
        codes, ids = combine(list(images.values()))
        del images
        codes = resample_labels(Volume(codes, shared.affine), grid, transform).data
        for column, (name, dtype) in enumerate(types.items()):
            del waiting[name]
            yield name, Volume(ids[:, column].astype(dtype)[codes], grid.affine)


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
            template, transform = inputs.templates[space], inputs.routes[space].pair().fixed_to_moving
            for name, labels in _pulled_back({name: files[name][0] for name in files}, grid, transform):
                image, table = (
                    one.path(inputs.names, space=inputs.space, atlas=name) for one in _OUTPUTS[inputs.datatype]
                )
                about = self.about(f"The atlas {name} of {space}, pulled back.", [files[name][0]], inputs.reference)
                written[name] = record.write_volume(image, labels, about)
                known = template.label_table(name)
                names = {index: str(index) for index in region_ids(labels.data)}
                write_label_table(table, replace(known, names=names | known.names))
                record.keep(table)
        return {"atlases": written}


def add_own_atlases(
    flow: Flow,
    acquisition: Acquisition,
    datatype: str,
    reference: Any,
    routes: Mapping[str, Any],
    title: str,
    cost: Cost = _MRI_COST,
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
        cost,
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
