"""Label tables for ITK-SNAP and AFNI."""

from __future__ import annotations

import colorsys
import re
from collections import Counter

from bmcr_app.core.labels import LabelTable

_GOLDEN = (5**0.5 - 1) / 2


def _rgb(table: LabelTable, index: int) -> list[int]:
    """The table's colour, or one that differs clearly from those of the next ids."""
    if colour := table.colours.get(index):
        return list(bytes.fromhex(colour[1:]))
    hsv = index * _GOLDEN % 1, (0.85, 0.55, 0.7)[index % 3], (0.95, 0.75)[index % 2]
    return [round(255 * part) for part in colorsys.hsv_to_rgb(*hsv)]


def itksnap_text(table: LabelTable) -> str:
    """A label description file. Its names cannot hold quotation marks."""
    lines = ["# ITK-SnAP Label Description File", "# IDX -R- -G- -B- -A-- VIS MSH LABEL", '0 0 0 0 0 0 0 "Clear Label"']
    for index, name in sorted(table.names.items()):
        lines.append('{} {} {} {} 1 1 1 "{}"'.format(index, *_rgb(table, index), name.replace('"', "'")))
    return "\n".join(lines) + "\n"


def afni_text(table: LabelTable) -> str:
    """A `.niml.lt` file. AFNI selects regions by label, as in `atlas.nii<V1>`, so each is one word and unique."""
    words = {
        index: re.sub(r"[^A-Za-z0-9/+-]+", "_", table.abbreviations.get(index, name)).strip("_")
        for index, name in sorted(table.names.items())
    }
    counts = Counter(words.values())
    unique = {index: word if word and counts[word] == 1 else f"{word}__{index}" for index, word in words.items()}
    rows = [f' "{index}" "{word}"' for index, word in unique.items()]
    opening = ["<VALUE_LABEL_DTABLE", '  ni_type="2*String"', f'  ni_dimen="{len(rows)}" >']
    return "\n".join([*opening, *rows, "</VALUE_LABEL_DTABLE>", ""])
