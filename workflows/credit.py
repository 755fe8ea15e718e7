"""Which templates and flatmaps the methods text of a page must credit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import files_of
from bmcr_app.report.credit import Credit, flatmap_credit, template_credit
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import call


def _of_what_was_made(
    output_dir: Path, subjects: Sequence[str], spaces: Sequence[Credit], flatmaps: Mapping[str, Credit], _after: Any
) -> list[Credit]:
    """A template's flatmaps are described only if some data were put on them."""
    patterns = {space: Output.FLATMAP.pattern(hemi="*", space=space, desc="*") for space in flatmaps}
    used = [space for space in flatmaps if any(files_of(output_dir, label, patterns[space]) for label in subjects)]
    return [*spaces, *(flatmaps[space] for space in used)]


def credit_for(output_dir: Path, subjects: Sequence[str], templates: Iterable[Template], after: Any) -> Any:
    """A list of `Credit`, as an output that is known once `after` is."""
    by_name = {template.name: template for template in templates}
    flatmaps = {name: credit for name, template in by_name.items() if (credit := flatmap_credit(template))}
    return call(_of_what_was_made, output_dir, subjects, list(map(template_credit, by_name.values())), flatmaps, after)
