"""Score a run against a laboratory's own references."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.io.files import write_sidecar, write_text
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report.validation import validation_page
from bmcr_app.spaces.of_run import find_library
from bmcr_app.validation.references import Score, ScoredRun
from bmcr_app.validation.scoring import MEASURES, SUMMARY, score_references, summarise

_RADIUS_UM = (1, 200)


def _write_tables(
    folder: Path, scores: Sequence[Score], summary: Sequence[dict[str, Any]], references: Path, radius_mm: float
) -> None:
    keys = {
        "Sources": [references.name],
        "Parameters": {"RadiusMm": radius_mm},
        "measure": {"Description": "What the value is.", "Levels": MEASURES},
        "GeneratedBy": [{"Name": "bmcr-app", "Version": __version__}],
    }
    write_table(folder / "scores.tsv", Score._fields, scores)
    write_sidecar(folder / "scores.tsv", {"Description": "Every score against a reference.", **keys})
    write_table(folder / "summary.tsv", SUMMARY, (row.values() for row in summary))
    write_sidecar(folder / "summary.tsv", {"Description": "The scores of all brains, and the papers' figures.", **keys})


def validate_run(
    out: Path,
    references: Path,
    *,
    folder: Path | None = None,
    space: str | None = None,
    radius_um: float = 15,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> tuple[list[dict[str, Any]], Path]:
    """Score a run's outputs, and write the scores as tables and as a page.

    Parameters
    ----------
    out
        The output folder of the run.
    references
        A file, or a folder of them, named like the outputs that they judge.
    folder
        Where to write. By default `group/validation` in `out`.
    space
        The template, where a reference names none and the run has several.
    radius_um
        How near a cell must be to match one of the reference.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.

    Returns
    -------
    The rows of the summary, and the page.
    """
    root = out.resolve()
    source = references.resolve()
    folder = (folder or root / "group" / "validation").resolve()
    if not any(root.glob("sub-*/")):
        raise MissingInputError(f"{out} holds no results. Give the folder that bmcr-app wrote.")
    if root.is_relative_to(source) or folder.is_relative_to(source):
        raise UsageError(f"{references} holds the run or the scores. Give the references' own folder.")
    if not _RADIUS_UM[0] <= radius_um <= _RADIUS_UM[1]:
        raise UsageError(f"--radius is {radius_um:g}. Give {_RADIUS_UM[0]} to {_RADIUS_UM[1]} µm.")

    library = find_library(root, templates_dir)
    results = ScoredRun(root, library, library.get(space).name if space else None, radius_um / 1000)
    scores = score_references(results, source)
    summary = summarise(scores)
    warnings = list(dict.fromkeys(results.notes))

    _write_tables(folder, scores, summary, source, results.radius_mm)
    page = folder / "validation.html"
    write_text(page, validation_page(scores, summary, warnings))
    feedback.warn_all(warnings)
    return summary, page
