"""The parts of a subject's page for one `cells` channel."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import Pyramid
from bmcr_app.report import injection, labelled_cells
from bmcr_app.report.links import file_link
from bmcr_app.report.page import Part
from bmcr_app.report.references import ABERCROMBIE
from bmcr_app.report.retrograde_summary import MappingSummary
from bmcr_app.report.stitched_crops import StitchedSections
from bmcr_app.workflows import cell_tables
from bmcr_app.workflows.cell_atlases import CellAtlases
from bmcr_app.workflows.engine import Directory, File, Inputs, Value, traits
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.tracer.calibration import typical_dark
from bmcr_app.workflows.tracer.cell_counting import CountedCells
from bmcr_app.workflows.tracer.section_sums import CountedSections


@dataclass(frozen=True)
class ShownCounts:
    """The cells in one output space. `counts` and `profiles` are by atlas."""

    table: Path
    counts: Mapping[str, Path]
    profiles: Mapping[str, Path]
    summary: MappingSummary
    atlases: CellAtlases


def _has_site(inputs: Any) -> bool:
    return bool(inputs.site and read_json(sidecar_of(inputs.site))["Centre"])


class ReportLabelledCells(Reportlet):
    version = 1
    modality = "Two-photon"

    class input_spec(Inputs):
        cells = Value(CountedCells)
        store = Directory(nohash=True, desc="its pixels change only with the cells")
        roles = Value(tuple[str, ...])
        counted = Value(CountedSections)
        background = File()
        site = File(mandatory=False)
        shares_site = traits.Bool(desc="whether that is the tracer's")
        injection = File(mandatory=False)
        infected = File(mandatory=False)
        spaces = Value(list[ShownCounts])

    def parts(self, inputs: Any) -> Iterator[Part]:
        counted, background = inputs.counted, nifti.read_volume(inputs.background)
        darks = {role: typical_dark(counted, role) for role in counted.darks}
        stitched = StitchedSections(Pyramid(inputs.store, counted.canvas, inputs.roles), counted.slots, darks)
        cells, keys = cell_tables.read_cells(inputs.cells.arrays), read_json(sidecar_of(inputs.cells.table))
        native = labelled_cells.native_part(stitched, cells, keys, None if inputs.spaces else background)
        if not _has_site(inputs):
            native.facts["Injection site"] = "none found, so FLNe is n/a"
        elif inputs.shares_site:
            native.facts["Injection site"] = "assumed to be the tracer's; if it is not, give this channel a name"
        else:
            native.facts |= injection.site_facts(inputs.site)
        native.files = [file_link(inputs.cells.table)]
        yield native
        if inputs.site and not inputs.shares_site:
            own = injection.injection_part(
                stitched, background, inputs.site, "injection", inputs.injection, inputs.infected
            )
            yield from filter(None, [own])
        for one in inputs.spaces if len(cells) else ():
            tables = one.table, one.counts, one.profiles
            yield labelled_cells.template_part(one.atlases.template, *tables, one.summary, inputs.cells.channel)

    def methods(self, inputs: Any) -> str:
        keys, has_site = read_json(sidecar_of(inputs.cells.table)), _has_site(inputs)
        text = labelled_cells.cells_methods(keys, by_region=self._has_counts(inputs), has_site=has_site)
        return f"{text} {injection.injection_methods(inputs.site)}" if has_site and not inputs.shares_site else text

    def cited(self, inputs: Any) -> Sequence[str]:
        return [ABERCROMBIE] if self._has_counts(inputs) else []

    def _has_counts(self, inputs: Any) -> bool:
        return any(space.counts for space in inputs.spaces)
