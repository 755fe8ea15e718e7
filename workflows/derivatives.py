"""The files at the top of the output folder."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from bmcr_app import __version__
from bmcr_app.core.errors import BusyError
from bmcr_app.io.files import FORMAT_VERSION, write_json, write_text
from bmcr_app.io.raw import BIDS_VERSION
from bmcr_app.workflows.config import to_toml
from bmcr_app.workflows.jobs import Run

BIDSIGNORE = (
    *("*.html", "logs", "templateflow", "group", "xfm"),
    *(f"*_{suffix}.*" for suffix in ("density", "intensity", "tiles", "cells", "connectivity", "flatmap", "profiles")),
    *("**/micr/*.nii.gz", "**/micr/*_mask.json", "**/micr/*_probseg.json"),
    *(f"*_desc-{role}_2PE.json" for role in ("background", "tracer", "injection")),
    *(f"*_{suffix}.*" for suffix in ("MTR", "injections", "BFsections", "sectors")),
    *(f"*_desc-{stain}_BF.json" for stain in ("nissl", "backlit")),
    "*_desc-retrograde_FLUO.json",
)
"""Outputs for which BIDS has no name yet."""


def describe_dataset(run: Run) -> None:
    description = {
        "Name": "bmcr-app outputs",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "bmcr-app", "Version": __version__}],
        "DatasetLinks": {"raw": run.bids_dir.as_uri()},
        "FormatVersion": FORMAT_VERSION,
    }
    write_json(run.output_dir / "dataset_description.json", description)
    write_text(run.output_dir / ".bidsignore", "\n".join(BIDSIGNORE) + "\n")
    write_text(run.output_dir / "logs" / "config.toml", to_toml(run.config))


@contextmanager
def claimed(run: Run, label: str) -> Iterator[None]:
    """Keep other processes off a subject, or off the group. The claim ends with this process, however it ends."""
    path = run.output_dir / "logs" / f".{label}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise BusyError(f"Another process is working on {label} in {run.output_dir}. Wait for it to end.") from None
    try:
        yield
    finally:
        lock.release()
