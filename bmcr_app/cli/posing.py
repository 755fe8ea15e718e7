"""`bmcr template acpc` and `bmcr template stereotaxic`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir
from bmcr_app.cli.numbers import finite_float
from bmcr_app.core.errors import UsageError

_POINT: dict[str, Any] = {"nargs": 3, "type": finite_float, "metavar": ("X", "Y", "Z")}


def add_posing_parsers(actions: Commands) -> None:
    acpc = actions.add_parser("acpc", help="make a linked copy of a template in AC-PC position")
    acpc.add_argument("name", metavar="NAME", help="the template to copy")
    acpc.add_argument("new", metavar="NEW", help="the copy's name")
    acpc.add_argument("--ac", required=True, help="top of the anterior commissure, in RAS mm", **_POINT)
    acpc.add_argument("--pc", required=True, help="bottom of the posterior commissure", **_POINT)
    acpc.add_argument("--above", help="a dorsal point of the midsagittal plane (default: by symmetry)", **_POINT)
    acpc.set_defaults(run=_acpc)

    stereotaxic = actions.add_parser("stereotaxic", help="give a template stereotaxic coordinates")
    stereotaxic.add_argument("name", metavar="NAME", help="the template")
    source = stereotaxic.add_mutually_exclusive_group(required=True)
    source.add_argument("--origin", help="where the stereotaxic zero lies, in RAS mm", **_POINT)
    source.add_argument("--landmarks", type=Path, metavar="FILE", help="a table with x, y, z and ml, ap, dv")
    source.add_argument("--matrix", type=Path, metavar="FILE", help="a 4 × 4 matrix from RAS mm to ML, AP, DV")
    source.add_argument("--image", type=Path, metavar="FILE", help="a scan whose x, y, z are stereotaxic")
    stereotaxic.add_argument(
        "--pitch",
        type=finite_float,
        default=0,
        metavar="DEG",
        help="with --origin, the angle by which the frame raises the nose",
    )
    stereotaxic.set_defaults(run=_stereotaxic)
    for parser in (acpc, stereotaxic):
        add_templates_dir(parser)


def _acpc(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.template.acpc import pose_template, turn_of

    new, notes = pose_template(
        arguments.name,
        arguments.new,
        arguments.ac,
        arguments.pc,
        above=arguments.above,
        templates_dir=arguments.templates_dir,
    )
    facts = new.description["ACPC"]
    print(f"{new.name}  {new.folder}")
    print(
        f"  turned by {turn_of(new):.1f}° from {facts['From']}, and linked to it; "
        f"left-right symmetry r = {facts['Symmetry']:.2f}"
    )
    TERMINAL.warn_all(notes)


def _stereotaxic(arguments: argparse.Namespace) -> None:
    if arguments.pitch and not arguments.origin:
        raise UsageError("--pitch goes with --origin. Leave it out.")

    from bmcr_app.api.template.stereotaxic import set_stereotaxic
    from bmcr_app.api.template.summary import stereotaxic_zero

    template = set_stereotaxic(
        arguments.name,
        origin=arguments.origin,
        pitch_degrees=arguments.pitch,
        matrix_file=arguments.matrix,
        landmarks=arguments.landmarks,
        scan=arguments.image,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
    print(f"{template.name} has stereotaxic coordinates, from {template.description['Stereotaxic']['Source']}.")
    print(f"Their zero is at {stereotaxic_zero(template)}. ML is positive right, AP front and DV up.")
