"""What a subject's page says of the bleed between its labelled channels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report.page import Part


def _in_words(row: Any) -> str:
    if np.isnan(row.bleed):
        return "unknown: too little label to tell"
    return f"{row.bleed:.1%}, {'taken off' if row.removed else 'not taken off'}"


def bleed_part(table: Path) -> Part:
    facts = {f"From {row.source} into {row.target}": _in_words(row) for row in read_frame(table).itertuples()}
    text = (
        "Each figure is a share of the label's brightness in its own channel. Where that channel saturates, its bleed "
        "is unknown, so other label may be lost there. The stitched sections keep their pixels as they were imaged."
    )
    return Part("Bleed between channels", facts, paragraphs=[text])


def bleed_methods(table: Path) -> str:
    text = "The bleed between channels was estimated as the lower mode of their ratio in labelled pixels"
    removed = [
        f"{row.removed:.1%} of {row.source} in {row.target}" for row in read_frame(table).itertuples() if row.removed
    ]
    return (
        f"{text}, and removed by linear unmixing ({'; '.join(removed)})." if removed else f"{text}; none was removed."
    )
