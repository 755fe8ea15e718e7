"""`bmcr import sections`: whole sections, imaged in the block or mounted."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.cli.common import Commands, positive_int
from bmcr_app.cli.imports.common import add_geometry, add_kind, finish, names_of, sidecar_of, with_progress
from bmcr_app.core.errors import UsageError

if TYPE_CHECKING:
    from bmcr_app.io.bids.names import Names
    from bmcr_app.io.tiles.series import Acquisition

_ROLES = ("background", "tracer", "injection")
_STAINS = {
    "nissl": "Nissl-stained",
    "backlit": "unstained, backlit",
    "retrograde": "fluorescent, retrogradely labelled",
}


def _add_histology(group: Any) -> None:
    for stain, text in _STAINS.items():
        group.add_argument(f"--{stain}", type=Path, metavar="DIR", help=f"{text} sections; also NDPI or SVS")
    group.add_argument("--hemisphere", metavar="L|R|both", help="what the sections show of the brain (default: both)")
    group.add_argument(
        "--retrograde-roles",
        nargs="+",
        metavar="R",
        help="for each channel: retrograde, tracer, background or other (default: retrograde tracer)",
    )
    group.add_argument("--per-slide", type=positive_int, metavar="N", help="split slides that hold N sections each")
    group.add_argument(
        "--slide-order", choices=("rows", "columns"), default="rows", help="how sections follow one another on a slide"
    )
    group.add_argument(
        "--scan-pixel-size", type=float, default=3.0, metavar="UM", help="NDPI and SVS are reduced to this (default: 3)"
    )


def add_parser(kinds: Commands) -> None:
    sections = add_kind(kinds, "sections", "whole sections: a folder of TIFF, PNG or JPEG files for each channel")
    add_geometry(sections, required=True)
    sections.add_argument("--number-pattern", metavar="REGEX", help="finds the section number in a file's name")
    for role in _ROLES:
        sections.add_argument(f"--{role}", type=Path, metavar="DIR", help=f"the {role} channel")
    _add_histology(sections.add_argument_group("mounted sections, which may differ in size and lie any way round"))
    sections.set_defaults(run=_sections)


def _sections(arguments: argparse.Namespace) -> None:
    from bmcr_app.importers.sections import import_sections
    from bmcr_app.io.tiles.series import parse_acquisition

    folders, mounted = ({k: path for k in kinds if (path := getattr(arguments, k))} for kinds in (_ROLES, _STAINS))
    if not arguments.background and (folders or not mounted):
        raise UsageError(
            "Give --background DIR: the autofluorescence channel is the one that gets registered. "
            "For mounted sections alone, give --nissl, --backlit or --retrograde."
        )
    if not mounted and (arguments.hemisphere or arguments.per_slide):
        raise UsageError("--hemisphere and --per-slide describe mounted sections. Give --nissl DIR, or leave them out.")
    names = names_of(arguments, [*folders.values(), *mounted.values()])
    acquisition = parse_acquisition(sidecar_of(arguments), "", [])
    imports = [_prepare_mounted(arguments, names, stain, acquisition) for stain in mounted]
    if folders:
        count, notes = import_sections(
            names,
            folders,
            acquisition,
            pattern=arguments.number_pattern,
            overwrite=arguments.overwrite,
            track=with_progress,
        )
        finish(f"{count} sections ({', '.join(folders)})", names, notes)
    for start in imports:
        start()


def _prepare_mounted(
    arguments: argparse.Namespace, names: Names, stain: str, acquisition: Acquisition
) -> Callable[[], None]:
    """Check one stain's folder, and return the call that imports it."""
    from dataclasses import replace
    from functools import partial

    from bmcr_app.histology.slides import find_sections
    from bmcr_app.importers.histology import SeriesImport, Splitting
    from bmcr_app.io import units
    from bmcr_app.io.bids import histology

    hemisphere = arguments.hemisphere and histology.parse_hemisphere(arguments.hemisphere, "--hemisphere")
    if arguments.retrograde_roles:
        roles = histology.parse_fluorescent_roles(arguments.retrograde_roles, "--retrograde-roles")
        acquisition = replace(acquisition, roles=roles)
    series = SeriesImport.of(
        names,
        stain,
        getattr(arguments, stain),
        acquisition,
        pattern=arguments.number_pattern,
        scan_pixel_mm=units.pixel_mm(arguments.scan_pixel_size, "--scan-pixel-size"),
        overwrite=arguments.overwrite,
    )
    order = {"by_columns": arguments.slide_order == "columns", "fluorescent": stain == "retrograde"}
    find = partial(find_sections, most=arguments.per_slide, **order)
    splitting = Splitting(arguments.per_slide, find) if arguments.per_slide else None
    return lambda: finish(f"{series.run(hemisphere, splitting, with_progress)} sections ({stain})", names, series.notes)
