"""Which character parts the cells of a delimited text, judged from the text alone and not from what is sought in it.

`csv.Sniffer`, which pandas also calls, gives up on a short table under a title (tests/io/tables/test_tabular.py).
"""

from __future__ import annotations

import itertools
import re

_SEPARATORS = "\t;,|"
"""Where two serve equally, the first is meant: semicolons stand between numbers with decimal commas."""

_SAMPLE_CHARACTERS = 2**18
_SAMPLE_LINES = 60
_QUOTED = re.compile(r'(?<![^\t;,| \n])"[^"]*"')
_PADDED = re.compile(r"(?<=[;,|])[ \t]+")
_NOT_IN_A_SPACED_ROW = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")


def _sample(text: str) -> list[str]:
    """The first lines, without quotations, padding and comments."""
    plain = _PADDED.sub("", _QUOTED.sub("q", text[:_SAMPLE_CHARACTERS]))
    lines = [line.strip(" ") for line in plain.split("\n") if line.strip()]
    return ([line for line in lines if not line.startswith("#")] or lines)[:_SAMPLE_LINES]


def _longest_run(flags: list[bool]) -> int:
    return max((len(list(run)) for flag, run in itertools.groupby(flags) if flag), default=0)


def separator_of(text: str) -> str:
    """The character that occurs in most consecutive lines, which a header and its rows are; a tab if there is none."""
    lines = _sample(text)
    runs = {separator: _longest_run([separator in line for line in lines]) for separator in _SEPARATORS}
    if runs["\t"] > 1:  # neither names nor numbers hold tabs
        return "\t"
    # Titles and names hold spaces, so these count only if the rows have no other separator.
    spaced = [" " in line and not _NOT_IN_A_SPACED_ROW.search(line) for line in lines]
    runs[" "] = _longest_run(spaced) if spaced and spaced[-1] else 0
    return max(runs, key=runs.__getitem__)
