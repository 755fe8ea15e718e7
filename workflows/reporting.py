"""A subject's page. Each branch draws its own parts into a reportlet, and the last step puts them together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.core.wording import counted
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.files import read_json, write_json, write_text
from bmcr_app.report.causes import acquisition_notice, study_notice
from bmcr_app.report.credit import Credit
from bmcr_app.report.links import View
from bmcr_app.report.page import Notice, Part, render_page
from bmcr_app.report.registration import quality_facts, registration_part
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.engine.attempts import Failure
from bmcr_app.workflows.engine.fingerprints import Fingerprint
from bmcr_app.workflows.leftovers import tell_leftovers
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.reportlets import Drawn, DrawnResults, read_reportlet, write_reportlet

_EDITION = 3
"""Of all reportlets. Raise it when their form or wording changes within a release."""


@dataclass(frozen=True)
class RegisteredImage:
    """An image in an output space, for the picture by which its registration is judged."""

    moved: Path
    contrast: str
    route: Route
    links: int
    shown: Sequence[Any]
    """Those of the template's files that the picture is drawn from."""
    template: Template = field(compare=False)

    @classmethod
    def of(cls, space: Space, moved: Any, contrast: str, route: Any) -> RegisteredImage:
        """`moved` and `route` may be outputs of steps."""
        template = space.template
        shown = [
            template.closest_image(contrast),
            template.mask_path(),
            template.atlases.get(main_atlas(template) or ""),
        ]
        return cls(moved, contrast, route, len(space.legs), shown, template)

    def part(self, title: str, layer: str) -> Part:
        """`layer` is the kind that shows the image in the Explorer."""
        facts = quality_facts(self.route.quality) if self.route.quality else {}
        if self.links:
            facts["Route"] = f"registered to {self.route.anchor}, then along {counted(self.links, 'link')}"
        transform = self.route.pair().moving_to_fixed
        part = registration_part(title, self.moved, transform, self.contrast, self.template, facts)
        return replace(part, view=View(self.template.name, anatomy=layer))


class Reportlet(ResumableInterface):
    """Draws one acquisition's parts of the page. The sidecars of its input files count as inputs too."""

    title = "Writing the report"
    reads_sidecars = True
    references: Sequence[str] = ()

    modality = ""
    """The heading under which the page's contents list its parts."""

    output_spec = DrawnResults

    def parts(self, inputs: Any) -> Iterable[Part]:
        raise NotImplementedError

    def methods(self, inputs: Any) -> str:
        """A paragraph that says what was done, for a paper."""
        raise NotImplementedError

    def cited(self, inputs: Any) -> Sequence[str]:
        """The references of that paragraph. A step whose inputs decide them overrides this."""
        return self.references

    def _fingerprints(self, values: Mapping[str, Any]) -> dict[str, Fingerprint]:
        """Drawing takes seconds, so each release does it anew."""
        return {**super()._fingerprints(values), "release": Fingerprint([__version__, _EDITION])}

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        parts = [replace(part, group=part.group or self.modality) for part in self.parts(inputs)]
        path = write_reportlet(record, parts, methods=self.methods(inputs), references=self.cited(inputs))
        return {"reportlet": path}


@dataclass(frozen=True)
class Chapter:
    """One acquisition's share of the page.

    `channel_reportlets` come each with the name of its channel, if that has one. `brain` and `channel` are the
    acquisition's as the Explorer names them, and `ending` tells it from the subject's others of its kind.
    """

    reportlet: Path
    channel_reportlets: Sequence[tuple[Path, str]]
    brain: str
    channel: str
    ending: str
    warnings: Sequence[str]

    def own(self, parts: Iterable[Part], channel: str) -> list[Part]:
        ending = f" ({channel}){self.ending}" if channel else self.ending
        return [replace(part, brain=self.brain, tracer=channel or self.channel, ending=ending) for part in parts]


def _leftovers_part(names: Sequence[str]) -> Part:
    text = (
        "These files were made from inputs or settings that this run no longer has, so they may be outdated. The group "
        "level still uses them. Delete those that you no longer want."
    )
    return Part("Left from earlier runs", paragraphs=[text], files=names)


def _methods(paragraphs: Sequence[str], references: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*paragraphs, *sorted(references)]))


class WriteReport(ResumableInterface):
    """Put the reportlets together, with the warnings and the methods text."""

    version = 3
    title = "Writing the report"

    class input_spec(Inputs):
        subject = traits.Str(mandatory=True)
        chapters = Value(list[Chapter])
        review = File(mandatory=False, desc="the reportlet on the verdict and the corrections")
        credit = Value(list[Credit])
        warnings = traits.List(traits.Str, desc="the chapters' and all others")
        leftovers = traits.List(traits.Str)
        release = traits.Str(__version__, usedefault=True)

    class output_spec(Results):
        report = File()
        leftovers = traits.List(traits.Str)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        parts, drawn, of_chapters = list[Part](), list[Drawn](), dict[str, Notice]()
        for chapter in inputs.chapters:
            own = []
            for path, channel in [(chapter.reportlet, ""), *chapter.channel_reportlets]:
                drawn.append(read_reportlet(path))
                own += chapter.own(drawn[-1].parts, channel)
            of_chapters = {text: acquisition_notice(text, own) for text in chapter.warnings} | of_chapters
            parts += own
        if inputs.review:
            drawn.append(read_reportlet(inputs.review))
            parts[:0] = drawn[-1].parts
        if inputs.leftovers:
            parts.append(_leftovers_part(inputs.leftovers))
        warnings = [*tell_leftovers(inputs.leftovers), *inputs.warnings]
        notices = [of_chapters.get(text) or study_notice(text, parts) for text in warnings]

        paragraphs = [f"Data were processed with bmcr-app {inputs.release}.", *(one.methods for one in drawn)]
        paragraphs = list(filter(None, paragraphs))
        credit = [one.text for one in inputs.credit]
        references = [text for one in (*drawn, *inputs.credit) for text in one.references]
        parts.append(Part("Methods", paragraphs=_methods(paragraphs + credit, references)))
        self._write_citation(inputs.subject, record, paragraphs, {"Credit": credit, "References": references})

        path = report_path(self.workspace.output_dir, inputs.subject)
        write_text(path, render_page(f"sub-{inputs.subject}", parts, warnings=notices))
        record.keep(path)
        return {"report": path, "leftovers": inputs.leftovers, "warnings": warnings}

    def _write_citation(self, subject: str, record: Record, paragraphs: list[str], cited: dict[str, list[str]]) -> None:
        """One file serves the whole study, so it also credits what only other subjects have used."""
        root, path = self.workspace.output_dir, record.own_file(".credit")
        write_json(path, cited)
        record.keep(path)
        pattern = path.relative_to(root).as_posix().replace(f"sub-{subject}/", "sub-*/")
        everyones = [cited, *map(read_json, sorted(root.glob(pattern)))]
        credit, references = ([text for own in everyones for text in own[key]] for key in ("Credit", "References"))
        write_text(root / "logs" / "CITATION.md", "\n\n".join(_methods(paragraphs + credit, references)) + "\n")


def write_unfinished(output_dir: Path, subject: str) -> None:
    """Stands in for the report while steps run, so that an earlier one cannot pass for that of a stopped run."""
    text = "This run has not finished. If it was stopped, run the same command again."
    write_failure(output_dir, subject, [Failure(text, 0)])


def write_failure(output_dir: Path, subject: str, failures: Sequence[Failure]) -> None:
    page = render_page(f"sub-{subject}", [], errors=[failure.message for failure in failures])
    write_text(report_path(output_dir, subject), page)
