"""A subject's page. Each branch draws its own parts into a reportlet, and the last step puts them together."""

from __future__ import annotations

import gc
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.io.bids.names import report_path
from bmcr_app.io.files import read_json, write_json, write_text
from bmcr_app.report.credit import Credit
from bmcr_app.report.page import Part, render_page
from bmcr_app.report.registration import quality_facts, registration_part
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, stored, traits
from bmcr_app.workflows.engine.attempts import Failure
from bmcr_app.workflows.engine.fingerprints import Fingerprint
from bmcr_app.workflows.leftovers import tell_leftovers
from bmcr_app.workflows.registration import Route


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

    def part(self, title: str) -> Part:
        facts = quality_facts(self.route.quality) if self.route.quality else {}
        if self.links:
            facts["Route"] = f"registered to {self.route.anchor}, then along {self.links} link(s)"
        transform = self.route.pair().moving_to_fixed
        return registration_part(title, self.moved, transform, self.contrast, self.template, facts)


@dataclass(frozen=True)
class _Drawn:
    parts: list[Part]
    methods: str
    references: list[str]


class Reportlet(ResumableInterface):
    """Draws one acquisition's parts of the page. The sidecars of its input files count as inputs too."""

    title = "Writing the report"
    reads_sidecars = True
    references: Sequence[str] = ()

    class output_spec(Results):
        reportlet = File()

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
        return {**super()._fingerprints(values), "release": Fingerprint(__version__)}

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        drawn = _Drawn(list(self.parts(inputs)), self.methods(inputs), list(self.cited(inputs)))
        path = record.own_file(".reportlet")
        write_text(path, json.dumps(stored.encode(drawn, path.parent)))
        record.keep(path)
        gc.collect()  # figures refer to themselves, and would pile up from subject to subject
        return {"reportlet": path}


def _read_reportlet(path: Path) -> _Drawn:
    return stored.decode(json.loads(path.read_text(encoding="utf-8")), _Drawn, path.parent)


def _methods(paragraphs: Sequence[str], references: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*paragraphs, *sorted(references)]))


class WriteReport(ResumableInterface):
    """Put the reportlets together, with the warnings and the methods text."""

    version = 2
    title = "Writing the report"

    class input_spec(Inputs):
        subject = traits.Str(mandatory=True)
        reportlets = Value(list[tuple[Path, str]], desc="each with what is added to the titles of its parts")
        credit = Value(list[Credit])
        warnings = traits.List(traits.Str)
        leftovers = traits.List(traits.Str)
        release = traits.Str(__version__, usedefault=True)

    class output_spec(Results):
        report = File()
        leftovers = traits.List(traits.Str)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        drawn = [(_read_reportlet(path), ending) for path, ending in inputs.reportlets]
        parts = [replace(part, title=part.title + ending) for one, ending in drawn for part in one.parts]
        if inputs.leftovers:
            text = (
                "No step of this run reads the inputs or settings that these were made from, so they may be outdated."
            )
            parts.append(Part("Left from earlier runs", paragraphs=[text], files=inputs.leftovers))
        paragraphs = [f"Data were processed with bmcr-app {inputs.release}.", *(one.methods for one, _ in drawn)]
        credit = [one.text for one in inputs.credit]
        references = [text for one, _ in drawn for text in one.references]
        references += [text for one in inputs.credit for text in one.references]
        parts.append(Part("Methods", paragraphs=_methods(paragraphs + credit, references)))
        warnings = [*tell_leftovers(inputs.leftovers), *inputs.warnings]
        path = report_path(self.workspace.output_dir, inputs.subject)
        self._write_citation(inputs.subject, record, paragraphs, {"Credit": credit, "References": references})
        write_text(path, render_page(f"sub-{inputs.subject}", parts, warnings=warnings))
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
