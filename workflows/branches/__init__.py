"""One module for each kind of data. Each has a `BRANCH`, and that is all it takes to join the participant run."""

from __future__ import annotations

import importlib
import pkgutil
from functools import cache
from typing import Any

from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.branch import Branch


@cache
def all_branches() -> list[Branch[Any]]:
    found = [importlib.import_module(f"{__name__}.{module.name}").BRANCH for module in pkgutil.iter_modules(__path__)]
    return sorted(found, key=lambda branch: branch.stage)


def branch_of(job: Acquisition) -> Branch[Any]:
    return next(branch for branch in all_branches() if type(job) is branch.job_type)
