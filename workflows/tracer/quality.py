"""The table of each section's quality, and the warnings that follow from its flags."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.stpt.quality import SectionQuality, after_abrupt_end
from bmcr_app.workflows.engine import Directory, File, Inputs, Record, Results, ResumableInterface, Value

_COLUMNS = {
    "section": "The section's number.",
    "dark_level": "What the tracer channel reads beside the tissue, in counts.",
    "brightness": "How much brighter unlabelled tissue is in that channel, in counts.",
    "noise": "The standard deviation of that channel in unlabelled tissue, once autofluorescence is subtracted.",
    "sharpness": "The background channel's finest texture, without its noise, over its brightness.",
    "tracer": "The tracer-positive area, in mm².",
    "flags": "Any of dead, gap, dead_injection, excluded, dim, blurred and unlike_neighbours, separated by commas.",
    "background_dark_level": "What the background channel reads beside the tissue, in counts.",
    "background_brightness": "How much brighter tissue is in that channel, in counts.",
    "tissue_mm2": "The area of tissue.",
    "coverage": "The share of the imaged area that is not dead; 0 in an excluded section.",
}
_WARNINGS = {
    "dead": "Section {} has no signal in its background or tracer channel. It is a gap, left out of densities.",
    "gap": "Section {} has a gap, left out of densities: a part of it is black or constant.",
    "dead_injection": "The injection channel has no signal in all or part of section {}. No cells are found there.",
    "dim": "Section {} is dim. Its thresholds were adjusted, but faint axons may be lost.",
    "blurred": "Section {} is blurred. Check it in the report, and exclude it if necessary.",
    "unlike_neighbours": "Section {} is unlike its neighbours. Check it in the report, and exclude it if necessary.",
}


def quality_warnings(quality: Mapping[int, SectionQuality], has_tracer: bool) -> list[str]:
    """Of the sections that the user has not already excluded."""
    counted = {number: one for number, one in quality.items() if "excluded" not in one.flags}
    warnings = []
    for flag, text in _WARNINGS.items():
        numbers = sorted(number for number, one in counted.items() if flag in one.flags)
        if flag == "dead" and has_tracer and len(numbers) == len(counted):
            warnings.append(
                "The tracer channel has no signal in any section, so the coverage is 0. Check that ChannelRoles "
                "lists the channels in the right order."
            )
        elif numbers:
            warnings.append(text.format(number_ranges(numbers)))
    if empty := after_abrupt_end(counted):
        warnings.append(
            f"Section {number_ranges(empty)} shows no tissue, though the section beside it is large. It counts as "
            "imaged, without tracer. If the laser failed there, exclude it."
        )
    return warnings


class WriteQuality(ResumableInterface):
    """A row for each section."""

    version = 1
    title = "Mapping tracer"

    class input_spec(Inputs):
        quality = Value(dict[int, SectionQuality])
        areas_mm2 = Value(dict[int, float])
        store = Directory(nohash=True)
        names = Value(Names)

    class output_spec(Results):
        table = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        rows = []
        for number, one in inputs.quality.items():
            row = {**vars(one), "section": number, "tracer": inputs.areas_mm2.get(number)}
            row["flags"] = ",".join(one.flags) or None
            rows.append([row[column] for column in _COLUMNS])
        columns: dict[str, Any] = {name: {"Description": text} for name, text in _COLUMNS.items()}
        about = self.about("Each section's levels and flags. What it does not show is n/a.", [inputs.store], **columns)
        return {"table": record.write_table(Output.TRACER_QUALITY.path(inputs.names), list(_COLUMNS), rows, about)}
