"""The streamlines that touch an injection site, and their maps and tables in each space.

They are held in the microscopy's space and travel on with its transforms, so they meet the tracer wherever it goes.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity import streamline_regions
from bmcr_app.core.binning import average_onto
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files.fields import read_forward
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.diffusion.selection import select_streamlines
from bmcr_app.diffusion.tracking import length_density
from bmcr_app.io.bids.mri_outputs import sample_entities
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines, write_streamlines
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.apply_transform import transform_streamlines
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.routes import follow
from bmcr_app.workflows.dwi.interfaces import MrtrixInterface
from bmcr_app.workflows.engine import File, Inputs, Record, Results, Value, traits
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Leg, Route
from bmcr_app.workflows.tracer.section_sums import space_of

_FEW = 100
_SELECTED = "The streamlines that touch the injection site."
_DENSITY = "Millimetres of the injection's streamlines in each mm³, over their number."
_DENSITY_UNIT = "1/mm^2"


def in_dwi_folder(microscopy: Names) -> Names:
    """The names of an injection's outputs among those of diffusion MRI."""
    return Names(microscopy.root, sample_entities(microscopy))


class SelectStreamlines(MrtrixInterface):
    """Select the streamlines that touch an injection site, and bring them into the microscopy's space."""

    version = 1
    title = "Selecting streamlines"

    class input_spec(Inputs):
        tractogram = File()
        tracked_mask = File(desc="where its streamlines could run")
        site = File()
        background = File(desc="the microscopy, which gives the grid")
        legs = Value(Sequence[Leg], desc="from the microscopy to the tractogram")
        names = Value(Names, desc="of the microscopy")

    class output_spec(Results):
        streamlines = File()
        count = traits.Int()
        tracked = File(desc="in the microscopy's space, the share of each voxel in which streamlines could run")
        spacing_mm = traits.Float(desc="of the tractography")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        site, mask = nifti.read_mask(inputs.site, allow_empty=True), nifti.read_mask(inputs.tracked_mask)
        pair, spacing = follow(inputs.legs), float(mask.grid.spacing.min())
        path = Output.INJECTION_STREAMLINES.path(in_dwi_folder(inputs.names), space=space_of(inputs.site))
        with self.workdir() as workdir:
            count = write_streamlines(path, select_streamlines(workdir, inputs.tractogram, site, pair, spacing))
        record.keep(path)
        record.describe(path, self.about(_SELECTED, [inputs.tractogram, inputs.site], inputs.background, Count=count))
        grid = nifti.read_grid(inputs.background).no_finer_than(spacing)
        tracked = record.write_volume(record.own_file(".nii.gz"), resample(mask, grid, pair.fixed_to_moving))

        warnings = []
        if not count:
            cause = "none touches the site" if site.data.any() else "no site was found"
            warnings.append(f"There are no streamline maps: {cause}.")
        elif count < _FEW:
            warnings.append(
                f"Only {count} streamlines touch the injection site. Raise streamlines under [tractography]."
            )
        return {"streamlines": path, "count": count, "tracked": tracked, "spacing_mm": spacing, "warnings": warnings}


class MapStreamlines(MrtrixInterface):
    """Bring an injection's streamlines into one output space, and map their density there and on its flat map."""

    version = 1

    class input_spec(Inputs):
        streamlines = File()
        count = traits.Int(mandatory=True)
        route = Value(Route)
        flatmaps = Value(dict[str, Path], desc="the transform to each hemisphere's")
        midline = Value(float | None, desc="if there are flatmaps")
        names = Value(Names, desc="of the microscopy")

    class output_spec(Results):
        """All are unset if no streamline touches the site."""

        streamlines = File(mandatory=False)
        density = File(mandatory=False)
        directions = File(mandatory=False)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        if not inputs.count:
            return {}
        route, names = inputs.route, in_dwi_folder(inputs.names)
        streamlines = Output.INJECTION_STREAMLINES.path(names, space=route.space)
        transform_streamlines(inputs.streamlines, streamlines, route.pair().fixed_to_moving)
        record.keep(streamlines)
        sources = [inputs.streamlines, inputs.names.xfm(space_of(inputs.streamlines), route.space)]
        record.describe(streamlines, self.about(_SELECTED, sources, route.reference, Count=inputs.count))

        def write(output: Output, text: str, volume: Volume) -> Path:
            about = self.about(text, [streamlines], route.reference, Units=_DENSITY_UNIT, Count=inputs.count)
            return record.write_volume(output.path(names, space=route.space), volume, about)

        text = f"{_DENSITY} A vector this long along R, A and S."
        directions = write(
            Output.STREAMLINE_DIRECTIONS, text, self._density(streamlines, route.grid, by_direction=True)
        )
        density = self._density(streamlines, route.grid)
        density_file = write(Output.STREAMLINE_DENSITY, _DENSITY, density)

        for hemi, mapping in inputs.flatmaps.items():
            stacks = make_stacks({"density": density}, read_forward(mapping, hemi, inputs.midline))
            path = Output.FLATMAP.path(inputs.names, hemi=hemi, space=route.space, desc="streamlineDensity")
            about = self.about(_DENSITY, [density_file], mapping, Units=_DENSITY_UNIT)
            record.write_volume(path, stacks.values["density"], about)
        return {"streamlines": streamlines, "density": density_file, "directions": directions}

    def _density(self, streamlines: Path, grid: Grid, *, by_direction: bool = False) -> Volume:
        with self.workdir() as workdir:
            density = length_density(workdir, streamlines, grid, by_direction=by_direction)
        np.divide(density.data, self.inputs.count, out=density.data)  # in place, as the grid can be very large
        return density


class MeasureStreamlineRegions(MrtrixInterface):
    """Measure an injection's streamlines in the regions of each atlas of one space."""

    version = 2

    class input_spec(Inputs):
        streamlines = File()
        count = traits.Int(mandatory=True)
        tracked = File()
        site = File()
        route = Value(Route)
        atlases = Value(SpaceAtlases)
        names = Value(Names, desc="of the microscopy")

    class output_spec(Results):
        tables = Value(dict[str, Path], desc="by atlas; none if no streamline touches the site")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        if not inputs.count:
            return {"tables": {}}
        route, atlases, tracked = inputs.route, inputs.atlases, nifti.read_volume(inputs.tracked)
        with self.workdir() as workdir:
            density = length_density(workdir, inputs.streamlines, tracked.grid)
        rows_by_atlas = streamline_regions.streamline_tables(
            read_streamlines(inputs.streamlines),
            density.with_data(density.data / inputs.count),
            tracked,
            average_onto(nifti.read_mask(inputs.site), tracked.grid),
            atlases.read_all(),
            route.pair(),
            atlases.midline,
        )
        columns, tables = column_keys(streamline_regions.COLUMNS), {}
        text = "The injection's streamlines by region, measured in the subject's own space."
        for atlas, rows in rows_by_atlas.items():
            path = Output.STREAMLINE_REGIONS.path(inputs.names, space=route.space, atlas=atlas)
            about = self.about(text, [inputs.streamlines, atlases.image(atlas)], route.reference, **columns)
            tables[atlas] = record.write_table(path, list(columns), rows, {**about, "Count": inputs.count})
        return {"tables": tables}
