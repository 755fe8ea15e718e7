"""The nipype workflows. They are imported when first asked for, because nipype is slow to load."""

from __future__ import annotations

import importlib
from typing import Any

_HOMES = {"init_participant_wf": "participant", "init_group_wf": "group"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
