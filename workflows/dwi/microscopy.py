"""The outputs of a two-photon series whose steps are plain functions, as an `outputnode` would give them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.legacy import once_done
from bmcr_app.workflows.registration import Route


def _routes(job: TracerJob) -> dict[str, Route]:
    def to(anchor: str) -> tuple[Path, Path]:
        return job.names.xfm(job.own, anchor), job.names.xfm(anchor, job.own)

    return {space.name: Route.to(space, [to(space.anchor.name)], None) for space in job.spaces}


def _space_maps(job: TracerJob) -> dict[str, dict[str, Path]]:
    kinds = ("background", "density", "coverage")
    return {space.name: {kind: job.path(kind, space.name) for kind in kinds} for space in job.output_spaces}


def _space_sites(job: TracerJob) -> dict[str, Path]:
    return {space.name: job.path("site", space.name) for space in job.output_spaces}


def _space_centres(job: TracerJob) -> dict[str, Any]:
    return {space.name: job.record(f"carry-{space.name}").facts.get("Centre") for space in job.output_spaces}


def _region_tables(job: TracerJob) -> dict[str, dict[str, Path]]:
    return {s.name: {atlas: job.region_table(s.name, atlas) for atlas in s.template.atlases} for s in job.spaces}


def microscopy_outputs(job: TracerJob, earlier: Mapping[str, Any]) -> Any:
    done = earlier[job.label]
    return SimpleNamespace(
        background=once_done(done, job.path, "background"),
        site=once_done(done, job.path, "site"),
        registrable=once_done(done, job.record("registrable").own_file, ".nii.gz"),
        routes=once_done(done, _routes, job),
        space_maps=once_done(done, _space_maps, job),
        space_sites=once_done(done, _space_sites, job),
        space_centres=once_done(done, _space_centres, job),
        region_tables=once_done(done, _region_tables, job),
    )
