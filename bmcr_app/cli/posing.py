"""`bmcr template acpc` and `bmcr template stereotaxic`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.cli.common import Commands, add_templates_dir, warn
from bmcr_app.cli.numbers import finite_float
from bmcr_app.core.errors import UsageError

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Array
    from bmcr_app.spaces.templates import Template

_POINT: dict[str, Any] = {"nargs": 3, "type": finite_float, "metavar": ("X", "Y", "Z")}


def add_posing_parsers(actions: Commands) -> None:
    acpc = actions.add_parser("acpc", help="make a linked copy of a template in AC-PC position")
    acpc.add_argument("name", metavar="NAME")
    acpc.add_argument("new", metavar="NEW", help="the copy's name")
    acpc.add_argument("--ac", required=True, help="top of the anterior commissure, in RAS mm", **_POINT)
    acpc.add_argument("--pc", required=True, help="bottom of the posterior commissure", **_POINT)
    acpc.add_argument("--above", help="a dorsal point of the midplane (default: by symmetry)", **_POINT)
    acpc.set_defaults(run=_acpc)

    stereotaxic = actions.add_parser("stereotaxic", help="give a template stereotaxic coordinates")
    stereotaxic.add_argument("name", metavar="NAME")
    source = stereotaxic.add_mutually_exclusive_group(required=True)
    source.add_argument("--origin", help="where the stereotaxic zero lies, in RAS mm", **_POINT)
    source.add_argument("--landmarks", type=Path, metavar="FILE", help="a table with x, y, z and ml, ap, dv")
    source.add_argument("--matrix", type=Path, metavar="FILE", help="4 × 4, from RAS mm to ML, AP, DV")
    source.add_argument("--image", type=Path, metavar="FILE", help="a scan whose x, y, z are stereotaxic")
    stereotaxic.add_argument(
        "--pitch", type=finite_float, default=0, metavar="DEG", help="with --origin: the frame raises the nose by this"
    )
    stereotaxic.set_defaults(run=_stereotaxic)
    for parser in (acpc, stereotaxic):
        add_templates_dir(parser)


def _acpc(arguments: argparse.Namespace) -> None:
    import numpy as np

    from bmcr_app.spaces.templates import TemplateLibrary
    from bmcr_app.workflows.posing import pose_template

    library = TemplateLibrary.of(arguments.templates_dir)
    old, above = library.get(arguments.name), arguments.above and np.array(arguments.above)
    ac, pc = np.array([arguments.ac, arguments.pc])
    new, notes = pose_template(old, library.roots[0], arguments.new, ac, pc, above)
    facts = new.description["ACPC"]
    turn = np.degrees(np.arccos(min(1, (np.trace(facts["Matrix"]) - 2) / 2)))
    print(f"{new.name}  {new.folder}")
    print(f"  turned by {turn:.1f}° from {old.name}, and linked to it; left-right symmetry r = {facts['Symmetry']:.2f}")
    for note in notes:
        warn(note)


def _fit(arguments: argparse.Namespace, template: Template) -> tuple[Array, str]:
    """The matrix, and where it comes from."""
    from bmcr_app.io.images import nifti
    from bmcr_app.spaces import stereotaxic
    from bmcr_app.spaces.install import check_brain_size

    if arguments.origin:
        matrix = stereotaxic.check_matrix(stereotaxic.from_origin(arguments.origin, arguments.pitch), "--origin")
        return matrix, f"the origin {arguments.origin} and a pitch of {arguments.pitch:g}°"
    if arguments.matrix:
        return stereotaxic.read_matrix(arguments.matrix), f"the matrix {arguments.matrix.name}"
    if arguments.landmarks:
        matrix, misses = stereotaxic.fit_landmarks(arguments.landmarks)
        return matrix, f"{len(misses)} landmarks, missed by {misses.mean():.2f} mm and at most {misses.max():.2f} mm"
    template.require_image()
    fixed, moving = nifti.read_volume(template.closest_image("T2w")), nifti.read_volume(arguments.image)
    check_brain_size(moving.grid, arguments.image)

    from bmcr_app.workflows.aligning import fit_matrix

    matrix, notes = fit_matrix(fixed, moving, template.mask(), "affine")
    for note in notes:
        warn(note)
    return stereotaxic.check_matrix(matrix, f"The fit to {arguments.image}"), f"an affine fit to {arguments.image.name}"


def _stereotaxic(arguments: argparse.Namespace) -> None:
    import numpy as np

    from bmcr_app.io.files import FORMAT_VERSION, write_json
    from bmcr_app.spaces.outside_brain import as_text
    from bmcr_app.spaces.templates import DESCRIPTION, TemplateLibrary

    if arguments.pitch and not arguments.origin:
        raise UsageError("--pitch goes with --origin. Leave it out.")
    template = TemplateLibrary.of(arguments.templates_dir).get(arguments.name)
    matrix, source = _fit(arguments, template)
    keys = {"Stereotaxic": {"Matrix": matrix, "Source": source}, "FormatVersion": FORMAT_VERSION}
    write_json(template.folder / DESCRIPTION, template.description | keys)
    print(f"{template.name} has stereotaxic coordinates, from {source}.")
    print(f"Their zero is at {as_text(np.linalg.inv(matrix)[:3, 3])} mm. ML is positive right, AP front and DV up.")
