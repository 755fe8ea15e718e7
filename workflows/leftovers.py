"""Outputs of earlier runs that this one neither checks nor rewrites: of a space, a scan or a stain that is gone.

They are named and not removed, because raw data may only have been moved to an archive.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from pathlib import Path

from bmcr_app.workflows.engine import Record
from bmcr_app.workflows.run import Run


def report_record(run: Run, subject: str) -> Record:
    return Record(run.records_of(subject) / "report.json")


def _visible_outputs(output_dir: Path, records: Iterable[Path]) -> set[str]:
    """Those that are still there, by their paths from the output folder. A store counts as one."""
    outputs = (path for record in records for path in Record(record).outputs)
    paths = (next((store for store in path.parents if store.suffix == ".zarr"), path) for path in outputs)
    inside = (path.relative_to(output_dir) for path in paths if path.is_relative_to(output_dir))
    return {path.as_posix() for path in inside if _is_result(path) and (output_dir / path).exists()}


def _is_result(path: Path) -> bool:
    return path.suffix != ".json" and not any(part.startswith(".") for part in path.parts)


def find_leftovers(output_dir: Path, records: Path, in_use: Collection[Path]) -> list[str]:
    """`records` is a subject's folder of them, and `in_use` are those of this run's steps, which are done."""
    found = set(records.glob("*/*.json"))  # all but those of single sections
    unclaimed = _visible_outputs(output_dir, found - set(in_use))
    return sorted(unclaimed - _visible_outputs(output_dir, found & set(in_use))) if unclaimed else []


def tell_leftovers(names: list[str]) -> list[str]:
    """A warning, if there are any."""
    return [
        f"{len(names)} file(s), such as {name}, are from an earlier run, and may be outdated. The subject's report "
        "lists them. Delete those that you no longer want, or the group level will use them."
        for name in names[:1]
    ]


def known_leftovers(run: Run, subject: str) -> list[str]:
    """Those that the subject's report lists."""
    record = report_record(run, subject)
    listed = record.released.facts.get("Leftovers") if record.released else record.results.get("leftovers")
    return [name for name in listed or () if (run.output_dir / name).exists()]
