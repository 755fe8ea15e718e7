"""`bmcr atlas`: roll a region table up to a coarser level, and export an atlas for other programs."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from bmcr_app.cli.common import Commands, add_templates_dir, refuse_overwriting, warn
from bmcr_app.core.errors import DataError, UsageError

_LARGEST_ID = 2**15 - 1
_RULES = {"sum": "add these columns up", "mean": "average these, by volume", "by": "keep rows apart by these"}


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser("atlas", help="roll up region tables, and export atlases").add_subparsers(
        metavar="ACTION", required=True
    )
    rollup = actions.add_parser("rollup", help="a region table at a coarser level of its atlas")
    rollup.add_argument("table", type=Path, metavar="TABLE", help="with region ids in a column named index")
    rollup.add_argument("output", type=Path, metavar="OUT", help=".tsv or .csv")
    rollup.add_argument("--space", metavar="T", help="the template (default: from the table's name)")
    rollup.add_argument("--atlas", metavar="A", help="the table's atlas (default: from its name)")
    rollup.add_argument("--to", metavar="B", help="the coarser atlas (default: the next level)")
    for rule, text in _RULES.items():
        rollup.add_argument(f"--{rule}", action="extend", nargs="+", default=[], metavar="COLUMN", help=text)
    rollup.set_defaults(run=_rollup)

    export = actions.add_parser("export", help="label images and tables for ITK-SNAP and AFNI")
    export.add_argument("space", metavar="T", help="the template")
    export.add_argument("output", type=Path, metavar="DIR")
    export.add_argument("--atlas", action="extend", nargs="+", default=[], metavar="A", help="default: all")
    export.add_argument("--format", choices=("itksnap", "afni"), help="default: both")
    export.set_defaults(run=_export)
    for parser in (rollup, export):
        add_templates_dir(parser)


def _rollup(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.rollup import RULES, column_name, read_region_table, region_sizes, roll_up
    from bmcr_app.io.bids.names import parse_name
    from bmcr_app.io.files import read_json, sidecar_of, write_sidecar
    from bmcr_app.io.tables.tabular import write_table
    from bmcr_app.spaces.levels import coarser_levels, nest
    from bmcr_app.spaces.templates import TemplateLibrary

    source, output, entities = arguments.table, arguments.output, parse_name(arguments.table.name)[0]
    refuse_overwriting(output, source)
    refuse_overwriting(sidecar_of(output), sidecar_of(source))
    if output.suffix.lower() not in (".tsv", ".csv"):
        raise UsageError(f"{output} must end in .tsv or .csv.")
    space, name = arguments.space or entities.get("space"), arguments.atlas or entities.get("atlas")
    if not (space and name):
        raise UsageError(f"The name {source.name} does not tell its space and atlas. Give --space T and --atlas A.")
    template, table = TemplateLibrary.of(arguments.templates_dir).get(space), read_region_table(source)
    own = {column_name(column): rule for rule in _RULES for column in getattr(arguments, rule)}
    if unknown := sorted(own.keys() - table.columns.keys()):
        raise UsageError(f"{source} has no column {unknown[0]!r}. Choose from: {', '.join(table.header)}.")
    atlas, levels = template.atlas(name), coarser_levels(template, name)
    if not (level := arguments.to or next(iter(levels), None)):
        raise UsageError(f"The atlas {name} has no coarser level. Give --to, an atlas whose regions hold its own.")
    atlas = replace(atlas, parents=levels[level]) if level in levels else nest(atlas, level, template.atlas(level))
    sizes = region_sizes(atlas, template.midline)
    rows, notes = roll_up(table, atlas, template.label_table(level), sizes, RULES | own)
    if not rows:
        raise DataError(f"{source} has no row of a region that lies in {level}.")
    headings = dict(zip(table.columns, table.header, strict=True)) | {"index": "index", "name": "name"}
    write_table(output, [headings[column] for column in rows[0]], (row.values() for row in rows))
    about = read_json(sidecar_of(source)) if sidecar_of(source).is_file() else {}
    write_sidecar(output, {**about, "Sources": [source.name], "Atlas": level, "RolledUpFrom": name})
    for note in notes:
        warn(note)


def _export(arguments: argparse.Namespace) -> None:
    import numpy as np

    from bmcr_app.io.files import write_sidecar, write_text
    from bmcr_app.io.images import nifti
    from bmcr_app.io.tables.label_exports import afni_text, itksnap_text
    from bmcr_app.io.tables.label_tables import LabelTable
    from bmcr_app.spaces.levels import merge_labels
    from bmcr_app.spaces.templates import TemplateLibrary

    template = TemplateLibrary.of(arguments.templates_dir).get(arguments.space)
    if not (names := arguments.atlas or list(template.atlases)):
        raise UsageError(f"{template.name} has no atlas. Add one with `bmcr template import {template.name} --atlas`.")
    for name in names:
        template.label_table(name)
    formats = {"itksnap": ("_itksnap.txt", itksnap_text), "afni": (".niml.lt", afni_text)}
    for name in names:
        atlas, stem = template.atlas(name), arguments.output / f"{template.name}_{name}"
        ids = [index for index in np.unique(atlas.labels.data).tolist() if index]
        new = {index: index for index in ids}
        if not all(0 < index <= _LARGEST_ID for index in ids):
            new = {index: number for number, index in enumerate(ids, 1)}
            warn(f"The ids of {name} do not fit these programs' 16 bits, so are renumbered. See {stem}.json.")
        fields = ({index: atlas.name_of(index) for index in ids}, atlas.abbreviations, atlas.colours)
        long, short, colours = ({new[i]: text for i, text in texts.items() if i in new} for texts in fields)
        table = LabelTable(long, short, colours)
        image = Path(f"{stem}.nii.gz")
        nifti.write_volume(image, atlas.labels.with_data(merge_labels(atlas.labels, new).data.astype(np.int16)))
        about = {"Description": f"The atlas {name} of {template.name}.", "License": template.description.get("License")}
        write_sidecar(image, {**about, "OriginalIds": {to: index for index, to in new.items() if to != index}})
        for ending, text_of in [formats[arguments.format]] if arguments.format else formats.values():
            write_text(Path(f"{stem}{ending}"), text_of(table))
        print(f"{image}  {len(ids)} regions")
