"""Every kind of data that takes part in the participant run."""

from __future__ import annotations

from typing import Any

from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.anat import workflow as anat
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.dwi import streamlines_workflow as streamlines
from bmcr_app.workflows.dwi import workflow as dwi
from bmcr_app.workflows.func import workflow as func
from bmcr_app.workflows.histology import workflow as histology
from bmcr_app.workflows.imported import workflow as imported
from bmcr_app.workflows.retrograde import workflow as retrograde
from bmcr_app.workflows.tracer import workflow as tracer

BRANCHES: tuple[Branch[Any], ...] = (
    anat.BRANCH,
    tracer.BRANCH,
    imported.BRANCH,
    dwi.DWI_BRANCH,
    histology.BRANCH,
    streamlines.BRANCH,
    dwi.CONNECTOME_BRANCH,
    retrograde.BRANCH,
    func.RUN_BRANCH,
    func.COMBINED_BRANCH,
)
"""Each is planned and wired after those whose outputs it may use."""


def branch_of(acquisition: Acquisition) -> Branch[Any]:
    return next(branch for branch in BRANCHES if type(acquisition) is branch.kind)
