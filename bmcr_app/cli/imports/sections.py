"""`bmcr import sections`: whole sections, imaged in the block or mounted."""

from __future__ import annotations

import argparse
from typing import Any

from bmcr_app.cli.common import TERMINAL, Commands, positive_int
from bmcr_app.cli.imports.common import (
    add_geometry,
    add_kind,
    geometry_of,
    target_of,
)
from bmcr_app.core.errors import UsageError

_LABELLED = {
    "tracer": "an anterograde tracer's channel; repeat the flag, with names, for several",
    "injection": "the channel that shows a tracer's injection site; NAME is that tracer's",
    "cells": "a channel of labelled cell bodies, which are counted in the whole brain",
}
_STAINS = {
    "nissl": "Nissl-stained",
    "backlit": "unstained, backlit",
    "retrograde": "fluorescent, retrogradely labelled",
}


def _add_histology(group: Any) -> None:
    for stain, text in _STAINS.items():
        group.add_argument(f"--{stain}", metavar="SOURCE", help=f"{text} sections")
    group.add_argument("--hemisphere", metavar="L|R|both", help="the hemisphere that the sections show (default: both)")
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
        "--scan-pixel-size",
        type=float,
        default=3.0,
        metavar="UM",
        help="the pixel size in µm to which a slide scanner's images are downsampled (default: 3)",
    )


def add_parser(kinds: Commands) -> None:
    sections = add_kind(kinds, "sections", "whole sections: a folder, a stack or a file pattern for each channel")
    sections.epilog = (
        "A SOURCE is a folder, one stack file or a quoted glob. SOURCE:2 picks a channel, counted from 1, and "
        "SOURCE:green a colour. A NAME, such as GFP, becomes stain-GFP in the outputs. "
        "Images may be TIFF, PNG, JPEG, OME-Zarr, CZI, Imaris, NDPI or SVS."
    )
    add_geometry(sections)
    sections.add_argument(
        "--number-pattern", metavar="REGEX", help="a regular expression that finds the section number in a file's name"
    )
    sections.add_argument("--background", metavar="SOURCE", help="the channel that shows only autofluorescence")
    for kind, text in _LABELLED.items():
        sections.add_argument(f"--{kind}", action="append", metavar="[NAME=]SOURCE", help=text)
    _add_histology(sections.add_argument_group("mounted sections, which may differ in size and lie any way round"))
    sections.set_defaults(run=_sections)


def _sections(arguments: argparse.Namespace) -> None:
    stains = {stain: folder for stain in _STAINS if (folder := getattr(arguments, stain))}
    has_anatomy = arguments.background or arguments.tracer or arguments.cells
    if not has_anatomy and (arguments.injection or not stains):
        raise UsageError(
            "Give --background SOURCE, or else --tracer or --cells: that channel's autofluorescence gets registered. "
            "For mounted sections alone, give --nissl, --backlit or --retrograde."
        )
    if not stains and (arguments.hemisphere or arguments.per_slide):
        raise UsageError("--hemisphere and --per-slide describe mounted sections. Give --nissl, or leave them out.")

    from bmcr_app.importers.histology import Mounting
    from bmcr_app.importers.sections import channels_by_role, import_sections

    channels = channels_by_role(arguments.background, {kind: getattr(arguments, kind) or [] for kind in _LABELLED})
    mounting = Mounting(
        hemisphere=arguments.hemisphere,
        retrograde_roles=arguments.retrograde_roles,
        per_slide=arguments.per_slide,
        by_columns=arguments.slide_order == "columns",
        scan_pixel_um=arguments.scan_pixel_size,
    )
    import_sections(
        target_of(arguments),
        geometry_of(arguments),
        channels,
        stains,
        mounting=mounting,
        number_pattern=arguments.number_pattern,
        feedback=TERMINAL,
    )
