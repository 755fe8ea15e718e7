"""The file in which a step keeps its parts of a page, until the last step puts the page together."""

from __future__ import annotations

import gc
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.files import write_text
from bmcr_app.report.page import Part
from bmcr_app.workflows.engine import File, Record, Results, stored


@dataclass(frozen=True)
class Drawn:
    parts: list[Part]
    needs: list[str]
    methods: str
    references: list[str]


class DrawnResults(Results):
    reportlet = File(desc="the step's parts of the page")


def write_reportlet(
    record: Record,
    parts: Sequence[Part],
    needs: Sequence[str] = (),
    *,
    methods: str = "",
    references: Sequence[str] = (),
) -> Path:
    """`needs` says which analyses were left out for want of data, which is no fault. `methods` is for a paper."""
    path, drawn = record.own_file(".reportlet"), Drawn(list(parts), list(needs), methods, list(references))
    write_text(path, json.dumps(stored.encode(drawn, path.parent)))
    record.keep(path)
    gc.collect()  # figures refer to themselves, and would pile up from step to step
    return path


def read_reportlet(path: Path) -> Drawn:
    return stored.decode(json.loads(path.read_text(encoding="utf-8")), Drawn, path.parent)
