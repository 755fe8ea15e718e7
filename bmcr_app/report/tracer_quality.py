"""The parts of a subject's page that say how far its tracer can be trusted."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import counted
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.tracer_charts import quality_strip, recovery_figure

_MEASURES = {
    "dark_level": "Dark level",
    "brightness": "Brightness",
    "noise": "Noise",
    "sharpness": "Sharpness",
    "tracer": "Tracer (mm²)",
}
_FLAGS = {
    "dead": "No signal",
    "gap": "Partly without signal",
    "dead_injection": "No signal in the injection channel",
    "excluded": "Excluded",
    "dim": "Dim",
    "blurred": "Blurred",
    "unlike_neighbours": "Unlike its neighbours",
}


def quality_part(table: Path, middles: Mapping[int, Array]) -> Part:
    """From `…_desc-tracer_quality.tsv`. `middles` are the centres of the sections in RAS mm, by their numbers."""
    frame = read_frame(table, dtype={"flags": str}).sort_values("section")
    flags = [[_FLAGS.get(word, word) for word in text.split(",") if word] for text in frame["flags"].fillna("")]
    view, flagged = View("2PE", anatomy="background", signal=("tracer",)), defaultdict(list)
    rows: list[Sequence[str | Cell]] = []
    for number, words in zip(frame["section"].tolist(), flags, strict=True):
        for word in words:
            flagged[word].append(number)
        if words:
            rows.append([Cell(str(number), number, link=view.centred(middles[number])), "; ".join(words)])
    facts = {word: number_ranges(numbers) for word, numbers in sorted(flagged.items())}
    measures = {label: frame[column].to_numpy(float) for column, label in _MEASURES.items()}
    text = (
        "The quality of each section. In the tracer channel, the dark level is the grey value outside the tissue, "
        "brightness is what unlabelled tissue adds to it, and noise is its standard deviation. All lines should change "
        "gradually. Inspect the flagged sections (red), and exclude those that are damaged."
    )
    picture = Picture.of(quality_strip(frame["section"].to_numpy(), measures, flags), text, photo=False)
    part = Part("Section quality", facts or {"Flagged sections": f"none of {len(frame)}"}, [picture])
    part.table, part.files = [["Section", "Flags"], *rows] if rows else [], [file_link(table)]
    return part


def _percent(share: float | None) -> str:
    return "n/a" if share is None else f"{100 * share:.3g}%"


def recovery_part(table: Path) -> Part:
    """From `…_desc-tracer_recovery.tsv`."""
    frame, keys, part = read_frame(table), read_json(sidecar_of(table)), Part("Recovery of synthetic axons")
    part.files, sections = [file_link(table)], counted(len(keys["Sections"]), "section")
    faintest, planted_mm = keys["FaintestFound"], frame["planted_mm"].max()
    part.facts["Synthetic axons added"] = f"{planted_mm:.3g} mm, in {counted(keys['Crops'], 'crop')} of {sections}"
    if planted_mm:
        limit = ", the faintest tested" if faintest and faintest <= 1.001 * frame["brightness"].min() else ""
        part.facts["Faintest axon found"] = f"{faintest:.3g} × the autofluorescence{limit}" if faintest else "none"
        part.facts[f"Detected at {keys['ObviousBrightness']:g} × the autofluorescence or more"] = _percent(
            keys["ShareFound"]
        )
        figure = recovery_figure(
            *(frame[name].to_numpy(float) for name in ("brightness", "share_found", "length_ratio"))
        )
        text = (
            "Synthetic axons were added to crops of this brain's images, which were then segmented like the brain. The "
            "lines should rise to 100% and stay there. Real axons that are fainter than that rise are missing from "
            "all results."
        )
        part.pictures.append(Picture.of(figure, text, photo=False))
    part.facts["False-positive area in tracer-free tissue"] = _percent(keys["FalseArea"])
    part.facts["Segmented area of the unaltered crops"] = _percent(keys["MarkedArea"])
    return part


def recovery_methods(table: Path) -> str:
    keys = read_json(sidecar_of(table))
    if keys["ShareFound"] is None:
        return ""
    return (
        f"To test the segmentation, synthetic axons were added to {counted(keys['Crops'], 'crop')} of the brain's "
        f"images. At brightnesses of {keys['ObviousBrightness']:g} times the autofluorescence or more, the lowest "
        f"recovery was {math.floor(100 * keys['ShareFound'])}% of their length."
    )
