"""The outputs of a two-photon series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.workflows.jobs import TracerJob


def microscopy_outputs(job: TracerJob, earlier: Mapping[str, Any]) -> Any:
    return earlier[job.label]
