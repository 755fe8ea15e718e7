"""What a subject's page says of the bleed between its labelled channels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report.links import file_link
from bmcr_app.report.page import Part


def _in_words(row: Any) -> str:
    if np.isnan(row.bleed):
        return "unknown, because there is too little label"
    return f"{row.bleed:.1%}, {'subtracted' if row.removed else 'not subtracted'}"


def bleed_part(table: Path) -> Part:
    facts = {f"From {row.source} into {row.target}": _in_words(row) for row in read_frame(table).itertuples()}
    text = (
        "Each figure is the fraction of a label's brightness in its own channel that also appears in the other. Where "
        "the label saturates its own channel, its bleed-through is unknown, and the other label may be missed. The "
        "stitched images are stored uncorrected."
    )
    return Part("Bleed-through between channels", facts, paragraphs=[text], files=[file_link(table)])


def bleed_methods(table: Path) -> str:
    text = "Bleed-through between channels was estimated as the lower mode of their intensity ratio in labelled pixels"
    removed = [
        f"{row.removed:.1%} of {row.source} in {row.target}" for row in read_frame(table).itertuples() if row.removed
    ]
    return (
        f"{text}, and removed by linear unmixing ({'; '.join(removed)})." if removed else f"{text}; none was removed."
    )
