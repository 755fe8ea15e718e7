"""`bmcr whereami`: the regions at a point, a file of points, or the clusters of a mask."""

from __future__ import annotations

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, print_json
from bmcr_app.cli.numbers import finite_float
from bmcr_app.core.errors import UsageError


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("whereami", help="name the regions at a point, in every atlas")
    parser.add_argument("point", nargs="*", type=finite_float, metavar="X Y Z", help="RAS coordinates in mm")
    parser.add_argument("--space", metavar="T", help="the template that the points are in (default: the only one)")
    parser.add_argument("--points", type=Path, metavar="FILE", help="a table with columns x, y and z")
    parser.add_argument("--stereotaxic", action="store_true", help="the points are ML AP DV (columns ml, ap, dv)")
    parser.add_argument("--mask", type=Path, metavar="FILE", help="a mask or map: name each of its clusters")
    parser.add_argument("--threshold", type=finite_float, default=0, help="take values above this, or below minus this")
    parser.add_argument("--min-volume", type=finite_float, default=0, metavar="MM3", help="drop smaller clusters")
    parser.add_argument(
        "--radius",
        type=finite_float,
        default=1000,
        metavar="UM",
        help="also list the regions within this distance (default: 1000)",
    )
    parser.add_argument("--atlas", action="extend", nargs="+", default=[], metavar="A", help="only these atlases")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the rows as .tsv or .csv")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _check(arguments: argparse.Namespace) -> None:
    if len(arguments.point) not in (0, 3) or sum(map(bool, (arguments.point, arguments.points, arguments.mask))) != 1:
        raise UsageError("Give one of: three numbers X Y Z, --points FILE, or --mask FILE.")
    if arguments.stereotaxic if arguments.mask else arguments.threshold or arguments.min_volume:
        raise UsageError("--threshold and --min-volume go with --mask, and --stereotaxic with points.")


def _title(place: dict[str, Any]) -> str:
    words = [f"{kind.capitalize()} {place[kind]}" for kind in ("point", "cluster") if kind in place]
    if place.get("label"):
        words.append(place["label"])
    if "peak" in place:
        words += [f"{place['volume_mm3']:g} mm³", f"peak {place['peak']:g}"]
    return ", ".join(words)


def _coordinates(row: dict[str, Any]) -> str:
    return f"{row['space']}  ({row['x']:.2f}, {row['y']:.2f}, {row['z']:.2f}) mm"


def _region_line(row: dict[str, Any], width: int) -> str:
    if row.get("share"):
        where = f"{row['share']:.1%}"
    elif row["distance"]:
        where = f"{math.ceil(row['distance'] * 100) / 100:.2f} mm"
    else:
        where = "here"
    short = "" if row["abbreviation"] in (None, row["name"]) else f" ({row['abbreviation']})"
    return f"  {row['atlas']:<{width}}  {where:>7}  {row['hemisphere']}  {row['name']}{short}"


def _print(place: dict[str, Any], regions: list[dict[str, Any]]) -> None:
    from bmcr_app.spaces.stereotaxic import COLUMNS, in_words

    if title := _title(place):
        print(title)
    if COLUMNS.keys() <= place.keys():
        print(f"Stereotaxic  {in_words([place[column] for column in COLUMNS])}")
    if not regions:
        print(_coordinates(place), "  no region here or nearby", sep="\n")
        return
    width = max(len(row["atlas"]) for row in regions)
    for _, group in itertools.groupby(regions, lambda row: row["space"]):
        rows = list(group)
        print(_coordinates(rows[0]), *(_region_line(row, width) for row in rows), sep="\n")
    if title:
        print()


def _run(arguments: argparse.Namespace) -> None:
    _check(arguments)

    from bmcr_app.api.whereami import RegionFinder, check_table_name, choose_space, write_places
    from bmcr_app.io.files import to_json
    from bmcr_app.spaces.templates import TemplateLibrary

    if arguments.output:
        check_table_name(arguments.output, arguments.points or arguments.mask)
    library = TemplateLibrary.of(arguments.templates_dir)
    finder = RegionFinder(library, choose_space(library, arguments.space), arguments.radius, arguments.atlas, TERMINAL)
    if arguments.mask:
        from bmcr_app.io.images.nifti import read_volume  # slow to import, and of no use for points

        named = finder.name_clusters(
            read_volume(arguments.mask),
            arguments.mask,
            threshold=arguments.threshold,
            min_volume_mm3=arguments.min_volume,
        )
    else:
        named = finder.name_points(arguments.points or arguments.point, stereotaxic=arguments.stereotaxic)
    if arguments.output:
        write_places(arguments.output, named, arguments.radius)
    if arguments.json:
        print_json(to_json(named.rows()))
    elif not arguments.output:
        for place, regions in zip(named.places, named.regions, strict=True):
            _print(place, regions)
