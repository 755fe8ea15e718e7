"""Give an imported map the files that a two-photon brain has in its own space."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.io.bids.names import IMPORTED, Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.transforms import IDENTITY
from bmcr_app.stpt.corrections import DRAWN_GAP_MM
from bmcr_app.stpt.sites import numbered_pieces
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Leg, write_transforms
from bmcr_app.workflows.tracer.site_table import list_sites, write_sites


def _split(volume: Volume, times: int) -> Volume:
    """Each voxel as `times` a side, with its value."""
    data = volume.data
    for axis in range(3) if times > 1 else ():
        data = data.repeat(times, axis)
    return Volume(data, volume.grid.with_spacing(volume.grid.spacing / times).affine)


def _sites_in(mask: Volume, cells: Array | None) -> list[dict[str, Any]]:
    """Its pieces, the largest first, as those of a drawn mask."""
    near = mask.crop(bounding_box(mask.data))
    return list_sites(near.with_data(numbered_pieces(near, DRAWN_GAP_MM)), cells)


class AdoptMap(ResumableInterface):
    """Write an imported map's density, coverage, site and cells, and the identity as its transform to its template."""

    version = 1
    title = "Reading the imported map"

    class input_spec(Inputs):
        density = File()
        coverage = File(mandatory=False, desc="unset if all of the map was imaged")
        site = File(mandatory=False)
        cells = File(mandatory=False)
        split = traits.Int(mandatory=True)
        keys = Value(dict[str, Any], desc="for the density's sidecar")
        space = traits.Str(mandatory=True)
        grid = Value(Grid, desc="of the template")
        names = Value(Names)

    class output_spec(Results):
        density = File()
        coverage = File()
        site = File(mandatory=False)
        centre = Value(Array | None)
        cells = File(mandatory=False)
        transforms = Value(Leg)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        def write(output: Output, volume: Volume, text: str, source: Path, **keys: Any) -> Path:
            about = self.about(text, [source], Imported=inputs.keys["Imported"]) | keys
            return record.write_volume(output.path(inputs.names, space=IMPORTED), _split(volume, inputs.split), about)

        density = nifti.read_volume(inputs.density)
        imaged = nifti.read_mask(inputs.coverage).data if inputs.coverage else np.ones(density.data.shape, bool, "F")
        site = nifti.read_mask(inputs.site) if inputs.site else None
        tracer_mm3 = float(density.data.sum(dtype=float)) * density.grid.voxel_volume
        in_site_mm3 = float(density.data[site.data].sum(dtype=float)) * density.grid.voxel_volume if site else 0
        results: dict[str, Any] = {
            "density": write(
                Output.TRACER_DENSITY,
                density,
                "The tracer-positive share of each voxel, as it was imported.",
                inputs.density,
                Units="fraction",
                TracerVolumeMm3=tracer_mm3,
                ProjectionVolumeMm3=tracer_mm3 - in_site_mm3,
                **inputs.keys,
            ),
            "coverage": write(
                Output.COVERAGE,
                density.with_data(imaged),
                "The share of each voxel for which the imported map has a value.",
                inputs.coverage or inputs.density,
                Units="fraction",
            ),
        }
        points = read_table(inputs.cells, "xyz").points() if inputs.cells else None
        if points is not None:
            path = Output.INJECTION_CELLS.path(inputs.names, space=IMPORTED)
            about = self.about("The infected cells, as they were imported.", [inputs.cells])
            results["cells"] = record.write_table(path, list("xyz"), points.tolist(), about)
        if site:
            sites = _sites_in(site, points)
            results["centre"] = sites[0]["Centre"]
            results["site"] = write(
                Output.INJECTION_MASK,
                site,
                "The injection site, as it was imported.",
                inputs.site,
                Basis="the import",
                Centre=results["centre"],
                VolumeMm3=np.count_nonzero(site.data) * site.grid.voxel_volume,
                Counted=points is not None,
                Cells=0 if points is None else len(points),
                Sites=sites,
            )
            about = self.about("", [inputs.site], results["density"])
            write_sites(record, Output.INJECTION_SITES.path(inputs.names, space=IMPORTED), sites, about)
        grids = {IMPORTED: nifti.read_grid(results["density"]), inputs.space: inputs.grid}
        results["transforms"] = write_transforms(
            record, inputs.names, IDENTITY, grids, self.about("", [inputs.density])
        )
        return results
