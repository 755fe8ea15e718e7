"""Which tracer a class or a marker of another program stands for."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.marks import Marks
from bmcr_app.io.plots.exports import ExportedPlot
from bmcr_app.io.plots.plotted import split_layer

_NEGATIVE = re.compile(r"(.*:\s*)?negative|.*\*", re.I)  # QuPath ignores the classes that end in a star
_POSITIVE = re.compile(r"(^|:\s*)(positive|[123]\+)$", re.I)
_NUMBERED = re.compile(r"(type|marker|counter)\s*\d*", re.I)
_UNNAMED = re.compile(r"(cell|unclassified|)", re.I)


def _meaning(name: str, tracer: str | None) -> tuple[str, str]:
    """The tracer and the layer of a class. A program's own default names say nothing, and give way to `tracer`."""
    own, layer = split_layer(_POSITIVE.sub("", name))
    if _NUMBERED.fullmatch(own):
        return tracer or own, layer
    return (tracer or "", layer) if _UNNAMED.fullmatch(own) else (own, layer)


def _renamed(marks: Marks, meanings: Mapping[str, tuple[str, str]]) -> Marks:
    names = marks.tracer.tolist()
    tracers, layers = (np.array([meanings.get(name, (name, ""))[i] for name in names], str) for i in (0, 1))
    return replace(marks, tracer=tracers, layer=np.where(layers == "", marks.layer, layers))


def settle_markers(
    plots: Mapping[Path, ExportedPlot],
    tracer: str | None,
    markers: Mapping[str, str],
    ignore: Sequence[str],
    notes: list[str],
) -> dict[Path, Marks]:
    """Each plot's marks under their tracers' names, without those that are no labelled cells.

    `markers` gives the tracer, and perhaps the layer, of a class or a marker. `tracer` is that of unnamed cells.
    """
    stated = {name.casefold(): split_layer(meaning) for name, meaning in markers.items()}
    unwanted, negative, merged = {name.casefold() for name in ignore}, Counter[str](), Counter[str]()
    settled, seen = {}, set[str]()
    for path, plot in plots.items():
        meanings, dropped = {}, []
        for name, count in Counter(plot.marks.of_kind("cell").tracer.tolist()).items():
            seen.add(name)
            if name.casefold() in unwanted:
                dropped.append(name)
            elif name.casefold() in stated:
                meanings[name] = stated[name.casefold()]
            elif plot.classified and _NEGATIVE.fullmatch(name):
                dropped.append(name)
                negative[name] += count
            elif plot.classified:
                meanings[name] = _meaning(name, tracer)
                merged[name] += count if tracer and _NUMBERED.fullmatch(name) else 0
                if not meanings[name][0]:
                    raise DataError(f"{path}: its {count:,} cells of the class {name!r} name no tracer. Give --tracer.")
        marks = _renamed(plot.marks.take(~np.isin(plot.marks.tracer, dropped)), meanings)
        settled[path] = marks.take(~np.isin(np.char.lower(marks.tracer), [name.lower() for name in ignore]))
    for name in (name for name in markers if name.casefold() not in map(str.casefold, seen)):
        raise UsageError(f"--marker names {name!r}, but the plots have only {', '.join(sorted(seen)[:20])}.")
    notes += [f"{count:,} detections of the class {name!r} were not read as cells." for name, count in negative.items()]
    if len(+merged) > 1:
        counts = ", ".join(f"{name} ({count:,})" for name, count in (+merged).items())
        notes.append(f"{counts} are ALL taken as {tracer}. If they differ, give --marker NAME=TRACER or --ignore NAME.")
    if tracer and not any((np.char.lower(marks.tracer) == tracer.lower()).any() for marks in settled.values()):
        notes.append(
            f"--tracer {tracer} is not used, since every cell names its own. --marker NAME={tracer} renames one."
        )
    return settled
