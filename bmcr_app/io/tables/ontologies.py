"""Ontologies in JSON: the Allen Institute's nested graph, and the flat list that AllenSDK and BrainGlobe keep."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError
from bmcr_app.core.labels import SUMMARY, LabelTable
from bmcr_app.io.files import read_json, read_json_value, write_json

_SUMMARY_SET = 167587189

Structure = Mapping[str, Any]


def is_ontology(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _flattened(content: Any, where: object) -> Iterator[Structure]:
    """Each structure of a list, a graph or the reply of Allen's API. In a graph, its place gives its parent."""
    if isinstance(content, dict) and "msg" in content:
        content = content["msg"]
    waiting = [(structure, None) for structure in (content if isinstance(content, list) else [content])]
    while waiting:
        structure, parent = waiting.pop()
        if not (isinstance(structure, dict) and "id" in structure and structure.keys() & {"name", "acronym"}):
            raise DataError(
                f"{where} is not an ontology: {str(structure)[:60]!r} is not a structure with an id and a name. Give "
                "Allen's structure graph or a structures.json, or a table with the columns index and name."
            )
        yield structure if parent is None else {**structure, "parent_structure_id": parent}
        children = structure.get("children") or []
        waiting += [(child, structure["id"]) for child in (children if isinstance(children, list) else [children])]


def _id(value: Any, where: object) -> int:
    if not (match := re.fullmatch(r"(\d{1,10})(\.0)?", str(value))):
        raise DataError(f"{where} has the id {value!r}. Write a whole number.")
    return int(match[1])


def _ancestors(structure: Structure, where: object) -> list[int]:
    """Those that it names itself, from the root down: all, or only its parent."""
    if path := structure.get("structure_id_path"):
        return [
            _id(step, where) for step in (path if isinstance(path, list | tuple) else str(path).strip("/").split("/"))
        ]
    parent = structure.get("parent_structure_id")
    return [] if parent in (None, -1) else [_id(parent, where)]


def _lineages(structures: Mapping[int, Structure], where: object) -> dict[int, tuple[int, ...]]:
    """Ancestors that the file does not list are passed over."""
    parents = {}
    for index, structure in structures.items():
        listed = [above for above in _ancestors(structure, where) if above in structures and above != index]
        parents[index] = listed[-1] if listed else None
    lineages = {}
    for index in structures:
        line = [index]
        while (parent := parents[line[0]]) is not None:
            if parent in line:
                raise DataError(f"{where}: structure {parent} is its own ancestor. Correct its parent.")
            line.insert(0, parent)
        lineages[index] = tuple(line)
    return lineages


def _colour(structure: Structure, where: object) -> str:
    stated = structure.get("rgb_triplet") or structure.get("color_hex_triplet")
    if not stated:
        return ""
    if isinstance(stated, list) and len(stated) == 3 and all(part in range(256) for part in stated):
        return "#" + bytes(map(int, stated)).hex()
    if match := re.fullmatch(r"#?([0-9a-f]{1,6})", str(stated).lower()):
        return "#" + match[1].zfill(6)  # some of Allen's have lost a leading zero
    raise DataError(
        f"{where}: structure {structure['id']} has the colour {stated!r}. Write rrggbb, or three numbers up to 255."
    )


def _text(structure: Structure, key: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f]", " ", str(structure.get(key) or "")).split())


def _allen_record() -> dict[str, Any]:
    with resources.as_file(resources.files("bmcr_app") / "resources" / "allen_summary_structures.json") as path:
        return read_json(path)


def _summary_structures(structures: Mapping[int, Structure], acronyms: Mapping[int, str]) -> set[int]:
    """Only AllenSDK's list marks them. Another file is taken for Allen's if it has most of them, and renames none."""
    marked = {index for index, own in structures.items() if _SUMMARY_SET in (own.get("structure_set_ids") or ())}
    known = {int(index): acronym for index, acronym in _allen_record()["Structures"].items()}
    shared = known.keys() & structures.keys()
    is_allens = 2 * len(shared) > len(known) and all(acronyms.get(index) == known[index] for index in shared)
    return marked or (shared if is_allens else set())


def ontology_of(content: Any, where: object) -> LabelTable:
    """The table of every structure in parsed JSON, with Allen's summary structures as its coarser level, if it has any.

    Id 0 is the background, and is left out. `where` names the source in messages.
    """
    structures: dict[int, Structure] = {}
    for structure in _flattened(content, where):
        if (index := _id(structure["id"], where)) and structures.setdefault(index, structure) != structure:
            raise DataError(f"{where} describes structure {index} in two ways. Keep one.")
    if not structures:
        raise DataError(f"{where} names no regions. Give a list of structures, each with an id and a name.")
    structures = dict(sorted(structures.items()))
    acronyms = {index: text for index, own in structures.items() if (text := _text(own, "acronym"))}
    table = LabelTable(
        names={index: _text(own, "name") or acronyms.get(index, str(index)) for index, own in structures.items()},
        abbreviations=acronyms,
        colours={index: colour for index, own in structures.items() if (colour := _colour(own, where))},
        lineages=_lineages(structures, where),
    )
    if not (summary := _summary_structures(structures, acronyms)):
        return table
    coarser = replace(table.only(summary), title=SUMMARY, lineages={})
    return replace(table, parents=table.grouped_by(summary), coarser=coarser, citation=_allen_record()["Citation"])


def read_ontology(path: Path) -> LabelTable:
    return ontology_of(read_json_value(path), path)


def write_ontology(path: Path, table: LabelTable) -> None:
    """As the flat list that BrainGlobe keeps."""
    structures = [
        {
            "id": index,
            "name": name,
            "acronym": table.abbreviations.get(index),
            "rgb_triplet": list(bytes.fromhex(table.colours.get(index, "#")[1:])) or None,
            "structure_id_path": table.lineages[index],
        }
        for index, name in table.names.items()
    ]
    write_json(path, structures)
