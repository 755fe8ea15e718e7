"""The runs of one task and session together, as fixed effects in one output space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.pooling import pool_correlations, pool_effects
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.mri_outputs import ClusterSummary, FunctionalMatrixFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.matrices import matrix_table, read_matrix
from bmcr_app.workflows.engine import Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.func.statmaps import NamingSpace, Statmaps, StatmapWriter


@dataclass(frozen=True)
class AnalysedRun:
    """`mask` and `maps` lie in the space in which the runs are combined. Sidecars name the `series`."""

    mask: Path
    maps: Statmaps
    clusters: Sequence[ClusterSummary]
    matrices: Sequence[FunctionalMatrixFiles]
    freedom: int
    series: Path = field(compare=False)

    def read_mask(self) -> Array:
        return nifti.read_mask(self.mask, allow_empty=True).data


def _combine_maps(writer: StatmapWriter, runs: Sequence[AnalysedRun], title: str, label: str) -> None:
    def values(stat: str) -> Iterator[Array]:
        """Each run's map within the mask, and NaN where that run has not shown the brain."""
        for run in runs:
            inside = nifti.read_volume(run.maps[label][stat]).data[writer.mask.data]
            yield np.where(run.read_mask()[writer.mask.data], inside, np.nan)

    if writer.kind == "contrast":
        effect, variance, z = pool_effects(values("effect"), values("variance"), values("z"))
        pooled = {"effect": effect, "variance": variance}
    else:
        effect, z = pool_correlations(values("correlation"), values("z"), [run.freedom for run in runs])
        pooled = {"correlation": effect}
    title = f"{title}, in {len(runs)} run(s)"
    for stat, pooled_values in pooled.items():
        writer.write_map(label, stat, pooled_values, f"The pooled {stat} map of {title}.")
    writer.write_z(label, z, effect, title)


def _combine_matrices(
    writer: StatmapWriter, each: Sequence[FunctionalMatrixFiles], freedoms: Sequence[int]
) -> FunctionalMatrixFiles:
    space, atlas = each[0].space, each[0].atlas
    labels, _ = read_matrix(each[0].correlation)
    r, z = pool_correlations(
        (read_matrix(one.correlation)[1] for one in each), (read_matrix(one.z)[1] for one in each), freedoms
    )

    def write(stat: str, matrix: Array) -> Path:
        path = Output.FUNCTIONAL_MATRIX.path(writer.names, space=space, atlas=atlas, stat=stat)
        about = writer.about(f"The pooled {stat} between regions. What no run has imaged is n/a.", space)
        return writer.record.write_table(path, *matrix_table(labels, matrix), about)

    return FunctionalMatrixFiles(space, atlas, write("correlation", r), write("z", z))


class CombineRuns(ResumableInterface):
    """Pool the runs' maps and matrices, and threshold the pooled z maps."""

    version = 1
    title = "Combining BOLD runs"

    class input_spec(Inputs):
        runs = Value(list[AnalysedRun])
        kind = traits.Enum("contrast", "seed", mandatory=True)
        grid = Value(Grid)
        spaces = Value(list[NamingSpace], desc="that of the grid, and then those that are linked to it")
        settings = Value(FmriSettings, desc="the sidecars state them all")
        names = Value(Names)
        references = Value(dict[str, Path], nohash=True, desc="the image that sidecars name for each space")

    class output_spec(Results):
        maps = Value(Statmaps)
        clusters = Value(list[ClusterSummary])
        matrices = Value(list[FunctionalMatrixFiles])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        shown = np.zeros(inputs.grid.shape, bool)
        for run in inputs.runs:
            shown |= run.read_mask()
        writer = StatmapWriter(
            step=self,
            record=record,
            names=inputs.names,
            kind=inputs.kind,
            home=inputs.spaces[0].name,
            mask=Volume(shown, inputs.grid.affine),
            spaces=inputs.spaces,
            references=inputs.references,
            sources=[run.series for run in inputs.runs],
            settings=inputs.settings,
        )
        # A label may stand for different names in two runs, so maps are matched by both.
        runs_with: dict[tuple[str, str], list[AnalysedRun]] = defaultdict(list)
        for run in inputs.runs:
            for result in run.clusters:
                runs_with[result.title, result.label].append(run)
        warnings = []
        for (title, label), runs in runs_with.items():
            if label.casefold() in map(str.casefold, writer.maps):
                warnings.append(
                    f"{title} is not combined: another run spells it otherwise. Use the same names in every run."
                )
            else:
                _combine_maps(writer, runs, title, label)
        freedoms = [run.freedom for run in inputs.runs]
        by_atlas = zip(*(run.matrices for run in inputs.runs), strict=True)
        matrices = [_combine_matrices(writer, each, freedoms) for each in by_atlas]
        return {"maps": writer.maps, "clusters": writer.clusters, "matrices": matrices, "warnings": warnings}
