"""What a methods text says of the templates, atlases and flatmaps that were used, and whom it cites for them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bmcr_app.cortex.files.store import stored_flatmaps
from bmcr_app.report.references import BMCR, JONES
from bmcr_app.spaces.credit import atlas_citations, template_citations
from bmcr_app.spaces.templates import Template

_FIRST_AUTHOR_AND_YEAR = re.compile(r"([^\W\d][\w'’-]*)[ ,](?:(?!://).)*?\b((?:19|20)\d\d)\b")


@dataclass(frozen=True)
class Credit:
    """A paragraph of a methods text, and its references."""

    text: str
    references: list[str]


def _in_brackets(citations: Iterable[str]) -> str:
    """As in " (Liu 2018; Paxinos 2012)". A reference without an author and a year stands in the list alone."""
    short = [f"{match[1]} {match[2]}" for text in citations if (match := _FIRST_AUTHOR_AND_YEAR.match(text))]
    return f" ({'; '.join(dict.fromkeys(short))})" if short else ""


def _origin(template: Template, citations: Sequence[str]) -> str:
    description = template.description
    title = description.get("Name") or template.name
    if template.is_phantom:
        return "is a simulated brain"
    if description.get("BuiltFrom"):
        return "was averaged from the brains of a study with bmcr-app"
    if title != template.name:
        return f"is {title}{_in_brackets(citations)}"
    return f"was imported from files{_in_brackets(citations)}"


def _atlas_sentence(template: Template) -> str:
    """Atlases with the same references are named together."""
    by_source: dict[str, list[str]] = {}
    for atlas in template.atlases:
        by_source.setdefault(_in_brackets(atlas_citations(template, [atlas])), []).append(atlas)
    named = "; ".join(", ".join(atlases) + source for source, atlases in by_source.items())
    return f"Its {'atlas is' if len(template.atlases) == 1 else 'atlases are'} {named}."


def template_credit(template: Template) -> Credit:
    citations, licence = template_citations(template), template.description.get("License")
    sentences = [f"The template {template.name} {_origin(template, citations)}."]
    if template.atlases:
        sentences.append(_atlas_sentence(template))
    if licence not in (None, "", "unknown") and not template.is_phantom:
        sentences.append(f"Its licence: {str(licence).rstrip('.')}.")
    return Credit(" ".join(sentences), [*citations, *atlas_citations(template, template.atlases)])


def flatmap_credit(template: Template) -> Credit | None:
    """Of the flat map that runs use, from the record of how it was made. None if there is no such record."""
    if not (stored := stored_flatmaps(template)):
        return None
    record = next(iter(next(iter(stored.values())).values())).record
    if not record.keys() >= {"Parameters", "Source"}:
        return None
    (across, down, layers), layering = (record["Parameters"][key] for key in ("size", "layering"))
    flattening = f"The flatmap follows {record['Source']}."
    if record["Source"] == "own flattening":
        flattening = "The mid-thickness surface was cut and flattened with minimal distortion of shape and area."
    equal = "volume" if layering == "equivolume" else "thickness"
    text = (
        f"Cortical depth in {template.name} was found by solving Laplace's equation between the white matter and the "
        f"pia, and following its gradient (Jones 2000). {flattening} Each hemisphere's cortex was sampled along those "
        f"paths into a flatmap stack of {across} × {down} columns and {layers} layers of equal {equal}, after Skibbe "
        "et al. (2023)."
    )
    return Credit(text, [JONES, BMCR])
