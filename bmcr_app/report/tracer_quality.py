"""The parts of a subject's page that say how far its tracer can be trusted."""

from __future__ import annotations

import math
from collections import defaultdict
from pathlib import Path

from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.tracer_charts import quality_strip, recovery_figure

_MEASURES = {
    "dark_level": "Dark level",
    "brightness": "Brightness",
    "noise": "Noise",
    "sharpness": "Sharpness",
    "tracer": "Tracer, mm²",
}


def quality_part(table: Path) -> Part:
    """From `…_desc-tracer_quality.tsv`."""
    frame = read_frame(table, dtype={"flags": str}).sort_values("section")
    flags: list[list[str]] = [text.split(",") if text else [] for text in frame["flags"].fillna("")]
    flagged = defaultdict(list)
    for number, words in zip(frame["section"].tolist(), flags, strict=True):
        for word in words:
            flagged[word.replace("_", " ").capitalize()].append(number)
    facts = {word: number_ranges(numbers) for word, numbers in sorted(flagged.items())}
    measures = {label: frame[column].to_numpy(float) for column, label in _MEASURES.items()}
    text = (
        "The tracer channel of each section: its level without tissue, what unlabelled tissue adds, and its noise, "
        "in counts. The lines should change slowly. Flagged sections are red; look at them, and exclude bad ones."
    )
    picture = Picture.of(quality_strip(frame["section"].to_numpy(), measures, flags), text, photo=False)
    return Part("Sections", facts or {"Flagged": f"none of {len(frame)}"}, [picture])


def _percent(share: float | None) -> str:
    return "n/a" if share is None else f"{100 * share:.3g}%"


def recovery_part(table: Path) -> Part:
    """From `…_desc-tracer_recovery.tsv`."""
    frame, keys, part = read_frame(table), read_json(sidecar_of(table)), Part("Recovery of planted axons")
    faintest, planted_mm = keys["FaintestFound"], frame["planted_mm"].max()
    part.facts["Planted"] = f"{planted_mm:.3g} mm, in {keys['Crops']} crops of {len(keys['Sections'])} section(s)"
    if planted_mm:
        limit = ", the faintest tested" if faintest and faintest <= 1.001 * frame["brightness"].min() else ""
        part.facts["Faintest axon found"] = f"{faintest:.3g} times the tissue{limit}" if faintest else "none"
        part.facts[f"Found, from {keys['ObviousBrightness']:g} times the tissue"] = _percent(keys["ShareFound"])
        figure = recovery_figure(
            *(frame[name].to_numpy(float) for name in ("brightness", "share_found", "length_ratio"))
        )
        text = (
            "Axons were added to crops of this brain's tissue, and segmented as the brain was. Both lines should rise "
            "to 100% and stay there. Real axons to the left of the rise are missing from every result."
        )
        part.pictures.append(Picture.of(figure, text, photo=False))
    part.facts["Marked in tissue without tracer"] = _percent(keys["FalseArea"])
    part.facts["Marked in the crops, real tracer included"] = _percent(keys["MarkedArea"])
    return part


def recovery_methods(table: Path) -> str:
    keys = read_json(sidecar_of(table))
    if keys["ShareFound"] is None:
        return ""
    return (
        f"Of synthetic axons that were planted in {keys['Crops']} crops of the brain's tissue, at least "
        f"{math.floor(100 * keys['ShareFound'])}% of the length was recovered from "
        f"{keys['ObviousBrightness']:g} times the autofluorescence up."
    )
