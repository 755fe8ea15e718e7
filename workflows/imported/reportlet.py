"""The parts of a subject's page for an imported map."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bmcr_app.report import injection, tracer
from bmcr_app.report.imported import imported_methods, imported_part
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import File, Inputs, Value, traits
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.tracer.shown_spaces import ShownSpace, site_places, space_methods, space_parts


class ReportImported(Reportlet):
    version = 1
    modality = "Imported map"

    class input_spec(Inputs):
        description = traits.Str(mandatory=True)
        origin = traits.Str(mandatory=True)
        citations = traits.List(traits.Str)
        scale = traits.Float(mandatory=True)
        home = Value(Template, nohash=True)
        backdrop = File(desc="the home template's image, or else its labels")
        density = File()
        site = File(mandatory=False)
        spaces = Value(list[ShownSpace])

    def parts(self, inputs: Any) -> Iterator[Part]:
        facts = {"Imported": inputs.description}
        if inputs.site:
            facts |= injection.site_facts(inputs.site) | site_places(inputs.spaces)
        yield Part("Summary", facts | tracer.tracer_facts(inputs.density))
        yield imported_part(inputs.home, inputs.density, inputs.site)
        yield from filter(None, space_parts(inputs.spaces))

    def methods(self, inputs: Any) -> str:
        home = inputs.home.name
        onward = [space.name for space in inputs.spaces if space.name != home]
        text = imported_methods(inputs.origin, home, inputs.scale, onward, has_site=bool(inputs.site))
        return f"{text} {space_methods(inputs.spaces)}".strip()

    def cited(self, inputs: Any) -> list[str]:
        return inputs.citations
