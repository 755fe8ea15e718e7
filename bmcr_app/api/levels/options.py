"""What a user can choose about a run. Light to import."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import UnknownLevelError

LEVELS = {"participant": "participant", "subject": "participant", "group": "group", "dataset": "group"}


def level_named(name: str) -> str:
    if name not in LEVELS:
        raise UnknownLevelError(f"{name!r} is not an analysis level. Choose participant or group.")
    return LEVELS[name]


@dataclass(frozen=True)
class RunOptions:
    """Each has the name of a flag of `bmcr-app`. `level` is participant or group."""

    bids_dir: Path
    output_dir: Path
    level: str
    participant_label: Sequence[str] | None
    output_spaces: Sequence[str] | None
    templates_dir: Path | None
    template_name: str | None
    no_template: bool
    contrast: Sequence[str] | None
    work_dir: Path | None
    config: Path | Mapping[str, Any] | None
    engine: str | None
    hemisphere: str | None
    nprocs: int | None
    mem_gb: float | None
    device: str
    plugin: str | None
    use_plugin: Path | None
    random_seed: int
    dry_run: bool
    write_graph: Path | None
    skip_bids_validation: bool
