"""The group's page. Each step draws its own parts into a reportlet, and the last step puts them together."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.core.injections import Injection
from bmcr_app.io.files import write_text
from bmcr_app.report.causes import study_notice
from bmcr_app.report.credit import Credit
from bmcr_app.report.group.summary import methods_part, needs_parts, summary_part
from bmcr_app.report.page import render_page
from bmcr_app.statistics.settings import GroupSettings
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import read_reportlet


class WriteGroupPage(ResumableInterface):
    """Put the reportlets together, with a summary, the warnings and the methods text."""

    version = 3
    title = "Writing the report"

    class input_spec(Inputs):
        reportlets = Value(list[Path])
        subjects = traits.List(traits.Str)
        injections = Value(list[Injection])
        spaces = traits.List(traits.Str)
        settings = Value(GroupSettings)
        seed = traits.Int(mandatory=True)
        credit = Value(list[Credit])
        warnings = traits.List(traits.Str)
        needs = traits.List(traits.Str)
        release = traits.Str(__version__, usedefault=True)

    class output_spec(Results):
        report = File()
        needs = traits.List(traits.Str)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        drawn = [read_reportlet(path) for path in inputs.reportlets]
        needs = [*inputs.needs, *(text for one in drawn for text in one.needs)]
        parts = [
            summary_part(len(inputs.subjects), inputs.injections, inputs.spaces, needs),
            *(part for one in drawn for part in one.parts),
            *needs_parts(needs),
            methods_part(inputs.settings, inputs.seed, inputs.injections, inputs.credit),
        ]
        path, warnings = (self.workspace.output_dir / "group.html", list(dict.fromkeys(inputs.warnings)))
        notices = [study_notice(text, parts, inputs.subjects) for text in warnings]
        write_text(path, render_page("Group", parts, warnings=notices))
        record.keep(path)
        return {"report": path, "needs": needs, "warnings": warnings}
