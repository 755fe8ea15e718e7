"""Roll a region table up to a coarser level of its atlas, and export atlases for other programs."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.api.rollup import RULES, column_name, read_region_table, region_sizes, roll_up
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.label_arrays import region_ids
from bmcr_app.core.labels import LabelTable
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import read_json, sidecar_of, write_sidecar, write_text
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_exports import afni_text, itksnap_text
from bmcr_app.io.tables.ontologies import read_ontology
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.spaces.levels import coarser_levels, merge_labels, nest
from bmcr_app.spaces.templates import Atlas, Template, TemplateLibrary

_LARGEST_ID = 2**15 - 1
_FORMATS = {"itksnap": ("_itksnap.txt", itksnap_text), "afni": (".niml.lt", afni_text)}


def _with_parents(template: Template, name: str, level: str | None) -> tuple[Atlas, str]:
    """The atlas with its regions' parents in a coarser one, and that one's name."""
    atlas = template.atlas(name)
    levels = coarser_levels(template, name)
    level = level or next(iter(levels), None)
    if not level:
        raise UsageError(f"The atlas {name} has no coarser level. Give --to, an atlas whose regions hold its own.")
    if level in levels:
        return replace(atlas, parents=levels[level]), level
    return nest(atlas, level, template.atlas(level)), level


def _find_structure(ontology: LabelTable, word: str) -> int:
    """By acronym, name or id. Letter case decides first, because Allen has both CM and cm."""
    for fold in (str, str.casefold):
        for texts in (ontology.abbreviations, ontology.names, {index: str(index) for index in ontology.names}):
            if len(found := [index for index, text in texts.items() if fold(text) == fold(word)]) == 1:
                return found[0]
    close = difflib.get_close_matches(word, list(ontology.abbreviations.values()))
    fix = f"Did you mean {' or '.join(close)}?" if close else "Give its acronym, name or id."
    raise UsageError(f"{word!r} names no single structure of the ontology. {fix}")


def _within_structures(template: Template, name: str, words: Sequence[str]) -> tuple[Atlas, LabelTable]:
    """The atlas with its regions' parents among some structures of its ontology, and that ontology."""
    if not template.ontology_file(name).is_file():
        others = [atlas for atlas in template.atlases if template.ontology_file(atlas).is_file()]
        fix = f"Roll up the table of {others[0]} instead." if others else "Use --to, or import it with one in JSON."
        raise UsageError(f"The atlas {name} has no ontology. {fix}")
    ontology = read_ontology(template.ontology_file(name))
    chosen = {_find_structure(ontology, word): word for word in words}
    for index, word in chosen.items():
        if outer := chosen.keys() & ontology.lineages[index][:-1]:
            raise UsageError(f"{word} is a part of {chosen[outer.pop()]}. Roll up to each in a command of its own.")
    return replace(template.atlas(name), parents=ontology.grouped_by(chosen)), ontology


def roll_up_table(
    source: Path,
    output: Path,
    *,
    space: str | None = None,
    atlas: str | None = None,
    level: str | None = None,
    structures: Sequence[str] = (),
    rules: Mapping[str, str] | None = None,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write a region table at a coarser level of its atlas.

    Parameters
    ----------
    source
        A table with region ids in a column named `index`.
    output
        The `.tsv` or `.csv` file to write.
    space, atlas
        Those of the table. By default, its name tells them.
    level
        The coarser atlas. By default, the next level.
    structures
        In place of a level: structures of the atlas's ontology, by acronym, name or id.
    rules
        By heading, how further columns roll up: `sum`, `mean` (weighted by volume) or `by` (keeps rows apart).
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    refuse_overwriting(output, source)
    refuse_overwriting(sidecar_of(output), sidecar_of(source))
    if output.suffix.lower() not in (".tsv", ".csv"):
        raise UsageError(f"{output} must end in .tsv or .csv.")
    entities = parse_name(source.name)[0]
    space = space or entities.get("space")
    atlas = atlas or entities.get("atlas")
    if not (space and atlas):
        raise UsageError(f"The name {source.name} does not tell its space and atlas. Give --space T and --atlas A.")
    template = TemplateLibrary.of(templates_dir).get(space)
    table = read_region_table(source)
    own_rules = {column_name(heading): rule for heading, rule in (rules or {}).items()}
    if unknown := sorted(own_rules.keys() - table.columns.keys()):
        raise UsageError(f"{source} has no column {unknown[0]!r}. Choose from: {', '.join(table.header)}.")

    if structures:
        fine, coarse = _within_structures(template, atlas, structures)
        level = ", ".join(structures)
    else:
        fine, level = _with_parents(template, atlas, level)
        coarse = template.label_table(level)
    sizes = region_sizes(fine, template.midline)
    rows, notes = roll_up(table, fine, coarse, sizes, RULES | own_rules)
    if not rows:
        raise DataError(f"{source} has no row of a region that lies in {level}.")

    headings = dict(zip(table.columns, table.header, strict=True)) | {"index": "index", "name": "name"}
    write_table(output, [headings[column] for column in rows[0]], (row.values() for row in rows))
    about = read_json(sidecar_of(source)) if sidecar_of(source).is_file() else {}
    write_sidecar(output, {**about, "Sources": [source.name], "Atlas": level, "RolledUpFrom": atlas})
    feedback.warn_all(notes)


def _export(template: Template, name: str, folder: Path, formats: Sequence[str], feedback: Feedback) -> None:
    atlas = template.atlas(name)
    stem = folder / f"{template.name}_{name}"
    ids = region_ids(atlas.labels.data)
    new_ids = {index: index for index in ids}
    if not all(0 < index <= _LARGEST_ID for index in ids):
        new_ids = {index: number for number, index in enumerate(ids, 1)}
        feedback.warn(f"The ids of {name} do not fit these programs' 16 bits, so are renumbered. See {stem}.json.")

    def renumbered(texts: Mapping[int, str]) -> dict[int, str]:
        return {new_ids[index]: text for index, text in texts.items() if index in new_ids}

    names = {index: atlas.name_of(index) for index in ids}
    table = LabelTable(renumbered(names), renumbered(atlas.abbreviations), renumbered(atlas.colours))
    image = Path(f"{stem}.nii.gz")
    labels = merge_labels(atlas.labels, new_ids).data.astype(np.int16)
    nifti.write_volume(image, atlas.labels.with_data(labels))
    about = {
        "Description": f"The atlas {name} of {template.name}.",
        "License": template.description.get("License"),
        "OriginalIds": {new: old for old, new in new_ids.items() if new != old},
    }
    write_sidecar(image, about)
    for ending, text_of in (_FORMATS[one] for one in formats):
        write_text(Path(f"{stem}{ending}"), text_of(table))
    feedback.say(f"{image}  {len(ids)} regions")


def export_atlases(
    space: str,
    folder: Path,
    *,
    atlases: Sequence[str] = (),
    only_format: str | None = None,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write a template's atlases as 16-bit label images, with tables for ITK-SNAP and AFNI.

    Parameters
    ----------
    space
        The template's name.
    folder
        Where to write.
    atlases
        By default, all.
    only_format
        `itksnap` or `afni`. By default, both.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    template = TemplateLibrary.of(templates_dir).get(space)
    names = atlases or list(template.atlases)
    if not names:
        raise UsageError(f"{template.name} has no atlas. Add one with `bmcr template import {template.name} --atlas`.")
    for name in names:
        template.label_table(name)  # refuses an unknown name before anything is written
    for name in names:
        _export(template, name, folder, [only_format] if only_format else list(_FORMATS), feedback)
