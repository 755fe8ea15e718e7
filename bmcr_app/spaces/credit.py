"""Whom to cite for a template and for its atlases, as its description tells."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import resources
from typing import Any

from bmcr_app.core.labels import SUMMARY
from bmcr_app.io.files import read_json
from bmcr_app.spaces.templates import Template


def mbm_record() -> dict[str, Any]:
    """The address, the description and the checksums of Marmoset Brain Mapping."""
    with resources.as_file(resources.files("bmcr_app") / "resources" / "MBMv3.json") as path:
        return read_json(path)


def _description(template: Template) -> dict[str, Any]:
    """A copy of MBMv3 that version 0.1.0 installed names no paper, though its licence asks for them."""
    own, published = template.description, mbm_record()["Description"]
    if own.get("Name") != published["Name"]:
        return own
    return {**published, **own, "AtlasCitations": published["AtlasCitations"] | own.get("AtlasCitations", {})}


def _texts(stated: Any) -> list[str]:
    return [str(text).strip() for text in (stated if isinstance(stated, list) else [stated]) if text]


def template_citations(template: Template) -> list[str]:
    """`Citations` in its description; or else TemplateFlow's own keys, which hold authors and addresses."""
    description = _description(template)
    if citations := _texts(description.get("Citations")):
        return citations
    authors = ", ".join(_texts(description.get("Authors"))).rstrip(".")
    links = _texts(description.get("ReferencesAndLinks"))
    if not (authors or links):
        return []
    title = str(description.get("Name") or template.name).rstrip(".")
    return [". ".join(filter(None, (authors, title, " ".join(links))))]


def atlas_citations(template: Template, atlases: Iterable[str]) -> list[str]:
    """Those that the atlases have besides their template's. Summary structures have those of their atlas."""
    by_atlas = _description(template).get("AtlasCitations", {})
    stated = (by_atlas.get(atlas) or by_atlas.get(atlas.removesuffix(SUMMARY)) for atlas in atlases)
    return list(dict.fromkeys(text for texts in stated for text in _texts(texts)))
