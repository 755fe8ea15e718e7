"""Which corrections the results do not hold yet, and the commands that apply them."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bmcr_app.io.bids.last_run import options_of_last_group_run, options_of_last_run


def compare(now: Sequence[str], applied: Sequence[str], *, ordered: bool) -> tuple[list[bool], int]:
    """Which of a file's corrections are pending, and how many that were applied it no longer has. Both are digests.

    If they are `ordered`, as strokes are, one that has been moved among the others is pending too.
    """
    if list(now[: len(applied)]) == list(applied):
        return [False] * len(applied) + [True] * (len(now) - len(applied)), 0
    left, pending = Counter(applied), []
    for digest in now:
        pending.append(left[digest] == 0)
        left[digest] = max(left[digest] - 1, 0)
    if ordered:
        remaining = iter(applied)
        pending = [is_new or digest not in remaining for digest, is_new in zip(now, pending, strict=True)]
    return pending, left.total()


def commands(bids_dir: Path, output_dir: Path, subject: str) -> dict[str, str]:
    """With the options of the last runs, since others would redo more, or give other results."""
    start, options = ["bmcr-app", str(bids_dir), str(output_dir)], options_of_last_run(output_dir, subject)
    return {
        "command": shlex.join([*start, "participant", "--participant-label", subject, *options]),
        "groupCommand": shlex.join([*start, "group", *(options_of_last_group_run(output_dir) or options)]),
    }
