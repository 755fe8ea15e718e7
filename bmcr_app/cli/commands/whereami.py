"""`bmcr whereami`: the regions at a point, a file of points, or the clusters of a mask."""

from __future__ import annotations

import argparse
import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.cli.common import Commands, add_templates_dir, refuse_overwriting, warn
from bmcr_app.cli.numbers import finite_float
from bmcr_app.core.errors import DataError, UsageError

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Array
    from bmcr_app.spaces.lookup import PointsInSpace
    from bmcr_app.spaces.templates import Template, TemplateLibrary

MAX_PLACES = 20_000
_RADIUS_UM = (10, 5000)
_COLUMNS = ("space", "x", "y", "z", "atlas", "index", "name", "abbreviation", "hemisphere", "distance")
_LABELS = ("label", "name", "id", "tracer")

Rows = list[dict[str, Any]]


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("whereami", help="name the regions at a point, in every atlas")
    parser.add_argument("point", nargs="*", type=finite_float, metavar="X Y Z", help="RAS coordinates in mm")
    parser.add_argument("--space", metavar="T", help="the template that they are in (default: the only one)")
    parser.add_argument("--points", type=Path, metavar="FILE", help="a table with columns x, y and z")
    parser.add_argument("--stereotaxic", action="store_true", help="the points are ML AP DV (columns ml, ap, dv)")
    parser.add_argument("--mask", type=Path, metavar="FILE", help="a mask or map: name each of its clusters")
    parser.add_argument("--threshold", type=finite_float, default=0, help="take values above this, or below minus this")
    parser.add_argument("--min-volume", type=finite_float, default=0, metavar="MM3", help="drop smaller clusters")
    parser.add_argument(
        "--radius", type=finite_float, default=1000, metavar="UM", help="list regions this near (default: 1000)"
    )
    parser.add_argument("--atlas", action="extend", nargs="+", default=[], metavar="A", help="only these atlases")
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the rows as .tsv or .csv")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _check(arguments: argparse.Namespace) -> None:
    if len(arguments.point) not in (0, 3) or sum(map(bool, (arguments.point, arguments.points, arguments.mask))) != 1:
        raise UsageError("Give one of: three numbers X Y Z, --points FILE, or --mask FILE.")
    if arguments.radius and not _RADIUS_UM[0] <= arguments.radius <= _RADIUS_UM[1]:
        raise UsageError(f"--radius {arguments.radius:g} is in µm. Give 0, or {_RADIUS_UM[0]} to {_RADIUS_UM[1]}.")
    if arguments.stereotaxic if arguments.mask else arguments.threshold or arguments.min_volume:
        raise UsageError("--threshold and --min-volume go with --mask, and --stereotaxic with points.")
    if arguments.threshold < 0:
        raise UsageError(f"--threshold counts for both signs. Give {-arguments.threshold:g}.")
    if arguments.output:
        from bmcr_app.io.files import sidecar_of

        refuse_overwriting(arguments.output, source := arguments.points or arguments.mask)
        if source and sidecar_of(source).exists():
            refuse_overwriting(sidecar_of(arguments.output), sidecar_of(source))
        if arguments.output.suffix.lower() not in (".tsv", ".csv"):
            raise UsageError(f"--output {arguments.output} must end in .tsv or .csv. For JSON, use --json.")


def _space(library: TemplateLibrary, name: str | None) -> Template:
    from bmcr_app.spaces.templates import HOW_TO_GET_ONE

    if name:
        return library.get(name)
    if len(found := library.templates()) != 1:
        raise UsageError(f"Give --space, one of: {', '.join(found)}." if found else f"No template. {HOW_TO_GET_ONE}")
    return next(iter(found.values()))


def _visit(
    arguments: argparse.Namespace, library: TemplateLibrary, template: Template, points: Array
) -> list[PointsInSpace]:
    from bmcr_app.spaces.lookup import points_in_spaces
    from bmcr_app.spaces.routes import link_file

    visits = points_in_spaces(library, template, points)
    known = list(dict.fromkeys(name for visit in visits for name in visit.template.atlases))
    if not known:
        raise UsageError(f"{template.name} has no atlas, nor a link to a space with one. See `bmcr template --help`.")
    if unknown := [name for name in arguments.atlas if name not in known]:
        raise UsageError(f"{template.name} reaches no atlas {unknown[0]!r}. Choose from: {', '.join(known)}.")
    for name, other in library.templates().items():
        if link_file(template, other) and all(name != visit.template.name for visit in visits):
            warn(f"{name} is left out: its link is out of date. Run `bmcr template link {template.name} {name}`.")
    return visits


def _read_points(arguments: argparse.Namespace) -> tuple[Array, Rows]:
    """The points, and what identifies each in the output."""
    import numpy as np

    from bmcr_app.io.tables.tabular import as_written, read_table

    if arguments.point:
        return np.array([arguments.point]), [{}]
    axes = ("ml", "ap", "dv") if arguments.stereotaxic else ("x", "y", "z")
    table = read_table(arguments.points, axes)
    if not 0 < len(table) <= MAX_PLACES:
        raise DataError(f"{arguments.points} holds {len(table):,} points. Give from 1 to {MAX_PLACES:,}.")
    heads: Rows = [{"point": number} for number in range(1, len(table) + 1)]
    if column := next((name for name in _LABELS if name in table.columns), None):
        heads = [{**head, "label": as_written(cell)} for head, cell in zip(heads, table.columns[column], strict=True)]
    return np.column_stack([table.numbers(axis) for axis in axes]), heads


def _name_points(
    arguments: argparse.Namespace, library: TemplateLibrary, template: Template
) -> tuple[Rows, list[Rows]]:
    import numpy as np

    from bmcr_app.core.geometry import apply_affine
    from bmcr_app.spaces import lookup
    from bmcr_app.spaces.outside_brain import brain_of, outside_notice
    from bmcr_app.spaces.stereotaxic import stereotaxic_matrix

    if (matrix := stereotaxic_matrix(template) if arguments.stereotaxic else np.eye(4)) is None:
        raise UsageError(f"{template.name} has no stereotaxic coordinates. See `bmcr template stereotaxic --help`.")
    (given, heads), to_world = _read_points(arguments), np.linalg.inv(matrix)
    points = apply_affine(to_world, given.clip(-1e9, 1e9))
    visits = _visit(arguments, library, template, points)
    found = lookup.name_points(visits, arguments.radius / 1000, arguments.atlas)
    labelled = np.array([any(not row["distance"] for row in rows) for rows in found])
    brain = None if labelled.all() else brain_of(template)
    if brain and (notice := outside_notice(template, brain, given.clip(-1e9, 1e9), to_world, labelled)):
        indices = brain.grid.to_index(points) + 0.5
        if not any(found) and ((indices < 0) | (indices > brain.grid.shape)).any(axis=1).all():
            raise DataError(notice)
        warn(notice)
    return _placed(heads, visits, np.arange(len(points))), found


def _name_clusters(
    arguments: argparse.Namespace, library: TemplateLibrary, template: Template
) -> tuple[Rows, list[Rows]]:
    import numpy as np

    from bmcr_app.io.images import nifti
    from bmcr_app.spaces import lookup
    from bmcr_app.spaces.clusters import find_clusters
    from bmcr_app.spaces.outside_brain import brain_of

    clusters = find_clusters(nifti.read_volume(arguments.mask), arguments.threshold, arguments.min_volume)
    if not 0 < (count := len(clusters.starts)) <= MAX_PLACES:
        raise DataError(
            f"{arguments.mask} has {count:,} clusters beyond {arguments.threshold:g}, and from 1 to {MAX_PLACES:,} "
            "can be named. Change --threshold or --min-volume."
        )
    if (inside := np.mean(lookup.values_at(brain_of(template), clusters.points))) < 0.5:
        warn(f"{1 - inside:.0%} of {arguments.mask} is outside the brain of {template.name}. Is it in that space?")
    visits = _visit(arguments, library, template, clusters.points)
    heads = [
        {"cluster": number, "volume_mm3": float(f"{volume:.6g}"), "peak": float(f"{peak:.6g}")}
        for number, (volume, peak) in enumerate(zip(clusters.volumes_mm3, clusters.peaks, strict=True), 1)
    ]
    found = lookup.name_clusters(visits, clusters.starts, arguments.radius / 1000, arguments.atlas)
    return _placed(heads, visits, clusters.starts), found


def _placed(heads: Rows, visits: list[PointsInSpace], chosen: Array) -> Rows:
    """Each head with its point's place in the first space, and in stereotaxic coordinates."""
    from bmcr_app.spaces.lookup import stereotaxic_places

    columns = {**dict(zip("xyz", visits[0].points.T.round(4) + 0.0, strict=True)), **stereotaxic_places(visits)}
    return [
        {**head, "space": visits[0].template.name, **{name: float(values[row]) for name, values in columns.items()}}
        for head, row in zip(heads, chosen, strict=True)
    ]


def _print(head: dict[str, Any], rows: Rows) -> None:
    from bmcr_app.spaces.stereotaxic import COLUMNS, in_words

    title = [f"{kind.capitalize()} {head[kind]}" for kind in ("point", "cluster") if kind in head]
    title += [head["label"]] if head.get("label") else []
    title += [f"{head['volume_mm3']:g} mm³", f"peak {head['peak']:g}"] if "peak" in head else []
    if title:
        print(", ".join(title))
    if COLUMNS.keys() <= head.keys():
        print(f"Stereotaxic  {in_words([head[column] for column in COLUMNS])}")
    width = max((len(row["atlas"]) for row in rows), default=0)
    for _, group in itertools.groupby(rows or [head], lambda row: row["space"]):
        own = list(group)
        print(f"{own[0]['space']}  ({', '.join(f'{own[0][axis]:.2f}' for axis in 'xyz')}) mm")
        for row in own if rows else ():
            where = f"{math.ceil(row['distance'] * 100) / 100:.2f} mm" if row["distance"] else "here"
            where = f"{row['share']:.1%}" if row.get("share") else where
            short = f" ({row['abbreviation']})" if row["abbreviation"] not in (None, row["name"]) else ""
            print(f"  {row['atlas']:<{width}}  {where:>7}  {row['hemisphere']}  {row['name']}{short}")
    print("" if rows else "  no region here or nearby\n", end="\n" * bool(title and rows))


def _run(arguments: argparse.Namespace) -> None:
    _check(arguments)

    from bmcr_app.io.files import to_json, write_sidecar
    from bmcr_app.io.tables.tabular import write_table
    from bmcr_app.spaces.templates import TemplateLibrary

    library = TemplateLibrary.of(arguments.templates_dir)
    template = _space(library, arguments.space)
    heads, found = (_name_clusters if arguments.mask else _name_points)(arguments, library, template)
    first = [key for key in heads[0] if key not in _COLUMNS and not key.startswith("stereotaxic")]
    header = list(dict.fromkeys([*first, *_COLUMNS, *["share"] * bool(arguments.mask), *heads[0]]))
    rows = [
        dict.fromkeys(header) | head | row
        for head, own in zip(heads, found, strict=True)
        for row in own or [{}] * (not arguments.point)  # of many places, none may go missing
    ]
    if arguments.output:
        write_table(arguments.output, header, (row.values() for row in rows))
        about = {"Description": "Regions at and near each place. Lengths are in mm.", "RadiusUm": arguments.radius}
        write_sidecar(arguments.output, about)
    if arguments.json:
        print(to_json(rows), end="")
    elif not arguments.output:
        for head, own in zip(heads, found, strict=True):
            _print(head, own)
