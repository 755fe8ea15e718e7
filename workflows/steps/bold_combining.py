"""The runs of one task and session together, as fixed effects in the first output space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.pooling import pool_correlations, pool_effects
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.matrices import matrix_table, read_matrix
from bmcr_app.spaces.routes import follow
from bmcr_app.workflows.bold_jobs import BoldJob, CombinedJob

if TYPE_CHECKING:
    from bmcr_app.workflows.steps.bold_maps import Maps


def _values(maps: Maps, runs: Sequence[BoldJob], entities: Mapping[str, str], stat: str) -> Iterator[Array]:
    """Each run's map within the mask, and NaN where that run has not shown the brain."""
    for run in runs:
        values = nifti.read_volume(run.statmap(maps.home, **entities, stat=stat)).data[maps.mask.data]
        yield np.where(nifti.read_mask(run.mask(maps.home), allow_empty=True).data[maps.mask.data], values, np.nan)


def _freedoms(runs: Sequence[BoldJob]) -> list[int]:
    return [run.record(run.analysis).facts["Freedom"] for run in runs]


def _combine_map(maps: Maps, runs: Sequence[BoldJob], title: str, entities: Mapping[str, str]) -> None:
    title, z = f"{title}, in {len(runs)} run(s)", _values(maps, runs, entities, "z")
    if maps.job.task:
        effects, variances = (_values(maps, runs, entities, stat) for stat in ("effect", "variance"))
        effect, variance, scores = pool_effects(effects, variances, z)
        written = {"effect": effect, "variance": variance}
    else:
        effect, scores = pool_correlations(_values(maps, runs, entities, "correlation"), z, _freedoms(runs))
        written = {"correlation": effect}
    for stat, values in written.items():
        maps.write_map(maps.volume(values), f"The pooled {stat} map of {title}.", {**entities, "stat": stat})
    maps.write_scores(scores, effect, title, entities)


def _combine_matrices(job: CombinedJob, maps: Maps) -> None:
    for space, atlas in job.runs[0].record("rest").facts["Matrices"]:
        r, z = (
            [read_matrix(run.func("relmat.tsv", space, atlas=atlas, stat=stat)) for run in job.runs]
            for stat in ("correlation", "z")
        )
        pooled = pool_correlations((one for _, one in r), (one for _, one in z), _freedoms(job.runs))
        for stat, matrix in zip(("correlation", "z"), pooled, strict=True):
            about = maps.about(f"The pooled {stat} between regions. What no run has imaged is n/a.", space)
            maps.record.write_table(
                job.func("relmat.tsv", space, atlas=atlas, stat=stat), *matrix_table(r[0][0], matrix), about
            )


def combine_runs(job: CombinedJob) -> None:
    record, home = job.record(job.analysis), job.output_spaces[0]
    results = [run.digests(run.analysis, f"carry-{home.name}") for run in job.runs]
    if record.is_current(results, job.settings, [space.legs for space in job.spaces]):
        return
    from bmcr_app.workflows.steps.bold_maps import Maps

    shown = sum(nifti.read_mask(run.mask(home.name), allow_empty=True).data.astype(np.uint16) for run in job.runs)
    mask = Volume(np.asarray(shown) > 0, home.template.grid.affine)
    back = follow(home.legs).inverse()
    pairs = {one.name: back.onward(follow(one.legs)) for one in job.spaces if one.anchor.name == home.anchor.name}
    maps = Maps(job, record, home.name, mask, {**pairs, home.name: follow([])}, [run.series for run in job.runs])
    # A label may stand for different names in two runs, so maps are matched by both.
    found: dict[tuple[str, str, str], list[BoldJob]] = defaultdict(list)
    for run in job.runs:
        for result in run.record(run.analysis).facts["Results"]:
            ((key, label),) = result["Entities"].items()
            found[result["Title"], key, label].append(run)
    for (title, key, label), runs in found.items():
        if any(done["Entities"][key].casefold() == label.casefold() for done in maps.facts["Results"]):
            maps.warn(f"{title} is not combined: another run spells it otherwise. Use the same names in every run.")
        else:
            _combine_map(maps, runs, title, {key: label})
    if not job.task:
        _combine_matrices(job, maps)
    record.save(**maps.facts)
