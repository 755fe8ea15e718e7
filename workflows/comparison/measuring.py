"""Each brain's tracer, and its volumes from the warp. These are costly, so every brain has steps of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bmcr_app.connectivity.retrograde import Region
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.bids.processed_tracer import TracerFiles
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.routes import follow
from bmcr_app.statistics.morphometry import RegionWeights, jacobian_determinant, region_weights, warp_lattice
from bmcr_app.statistics.tracer_totals import PositiveVoxels, TracerTotals, tracer_totals
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.registration import Leg
from bmcr_app.workflows.snapshots import TemplateSnapshot

_WHOLE_BRAIN = ""
"""In the place of an atlas's name."""


@dataclass(frozen=True)
class BrainVolumes:
    """In mm³. `imaged` is a share of the template's brain, and `regions` is by atlas."""

    brain_volume_mm3: float
    imaged: float
    regions: Mapping[str, Mapping[Region, float]]


def _positive_voxels(files: TracerFiles, site: Volume | None, divisor: float) -> PositiveVoxels | None:
    """One map is held at a time."""
    if not (files.coverage and files.density and files.intensity):
        return None
    density = nifti.read_volume(files.density)
    positive, voxel_mm3 = density.data > 0, density.grid.voxel_volume
    shares = density.data[positive].astype(float)
    del density
    return PositiveVoxels(
        density=shares,
        imaged_mm3=nifti.read_volume(files.coverage).data[positive].astype(float) * voxel_mm3,
        # Intensity was divided by the brain's own strongest signal, which would hide the differences between brains.
        brightness=nifti.read_volume(files.intensity).data[positive].astype(float) * divisor,
        outside_site=~site.data[positive] if site else np.ones(len(shares), bool),
    )


class SumTracer(ResumableInterface):
    """Sum a brain's tracer in its own space."""

    version = 1
    title = "Measuring the brains"

    class input_spec(Inputs):
        files = Value(TracerFiles)
        divisor = Value(float, desc="what the intensity was divided by")

    class output_spec(Results):
        totals = Value(TracerTotals)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        files = inputs.files
        site = nifti.read_mask(files.site, allow_empty=True) if files.site else None
        cells = len(read_table(files.cells, "xyz")) if files.cells else 0
        return {"totals": tracer_totals(site, cells, _positive_voxels(files, site, inputs.divisor))}


def _as_arrays(number: int, counted: RegionWeights) -> dict[str, Any]:
    arrays = {
        "indices": [index for index, _ in counted.regions],
        "sides": [side for _, side in counted.regions],
        "values": counted.weights.data,
        "columns": counted.weights.indices,
        "starts": counted.weights.indptr,
    }
    return {f"{name}_{number}": values for name, values in arrays.items()}


def _read_weights(path: Path, lattice: Grid) -> dict[str, RegionWeights]:
    found = {}
    stored = read_arrays(path)
    for number, atlas in enumerate(stored["atlases"].tolist()):
        regions = list(zip(stored[f"indices_{number}"].tolist(), stored[f"sides_{number}"].tolist(), strict=True))
        parts = tuple(stored[f"{name}_{number}"] for name in ("values", "columns", "starts"))
        weights = sparse.csr_array(parts, shape=(len(regions), int(np.prod(lattice.shape))))
        found[atlas] = RegionWeights(regions, weights)
    return found


class CountRegions(ResumableInterface):
    """Count a template's brain and the regions of its atlases once, for all the brains that are measured in it."""

    version = 1
    title = "Measuring the brains"

    class input_spec(Inputs):
        template = Value(TemplateSnapshot)

    class output_spec(Results):
        weights = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template = inputs.template.open()
        brain = template.mask()
        if brain is None:
            image = nifti.read_volume(template.reference)
            brain = image.with_data(image.data > tissue_threshold(image.data))
        atlases, arrays = [_WHOLE_BRAIN, *template.atlases], dict[str, Any]()
        for number, atlas in enumerate(atlases):
            labels = brain if atlas == _WHOLE_BRAIN else template.atlas(atlas).labels
            arrays |= _as_arrays(number, region_weights(labels, template.grid, template.midline))
        return {"weights": record.write_arrays(atlases=atlases, **arrays)}


class MeasureVolumes(ResumableInterface):
    """Integrate the Jacobian of a brain's warp over the template's brain and each of its regions."""

    version = 1
    title = "Measuring the brains"

    class input_spec(Inputs):
        weights = File()
        grid = Value(Grid, desc="of the template")
        midline = Value(float)
        transforms = Value(Leg)
        coverage = File(mandatory=False, desc="what was imaged; without it, all of `own_grid`")
        own_grid = Value(Grid | None)
        hemisphere = Value(str | None, desc="L or R, if the sections show only one")

    class output_spec(Results):
        volumes = Value(BrainVolumes)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        lattice = warp_lattice(inputs.grid)
        in_subject = follow([inputs.transforms]).moving_to_fixed.map_points(lattice.points())
        jacobian, seen = jacobian_determinant(lattice, in_subject), _seen(inputs, lattice, in_subject)
        weights = _read_weights(inputs.weights, lattice)
        brain = weights.pop(_WHOLE_BRAIN)
        regions = {atlas: counted.volumes(jacobian, seen) for atlas, counted in weights.items()}
        return {"volumes": BrainVolumes(sum(brain.volumes(jacobian, seen).values()), brain.seen_share(seen), regions)}


def _seen(inputs: Any, lattice: Grid, in_subject: Array) -> Array:
    if inputs.coverage:
        return sample_nearest(nifti.read_volume(inputs.coverage), in_subject) > 0
    indices = inputs.own_grid.to_index(in_subject) + 0.5
    seen = np.asarray(((indices >= 0) & (indices <= inputs.own_grid.shape)).all(axis=-1))
    if inputs.hemisphere in ("L", "R"):
        seen &= (lattice.points()[..., 0] >= inputs.midline) == (inputs.hemisphere == "R")
    return seen
