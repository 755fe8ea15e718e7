"""`bmcr template flatmap`, and the flags that choose a flat map."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, positive_float, positive_int
from bmcr_app.core.errors import UsageError
from bmcr_app.cortex.settings import FlatmapSettings


def add_flatmap_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--hemi", type=str.upper, choices=("L", "R"), help="the flatmap's hemisphere")
    parser.add_argument("--flatmap", metavar="MAP", help="the name of a further flatmap of the template")


def add_flatmap_parser(subparsers: Commands) -> None:
    parser = subparsers.add_parser("flatmap", help="compute a template's cortical depth and flatmaps")
    defaults = FlatmapSettings()
    parser.add_argument("name", metavar="NAME", help="a template with cortex and white-matter masks")
    parser.add_argument("--surface", type=Path, metavar="FILE", help="a published mid-thickness surface, in RAS mm")
    parser.add_argument(
        "--flat", type=Path, metavar="FILE", help="the flattened form of that surface (default: flatten the cortex)"
    )
    add_flatmap_options(parser)
    parser.add_argument("--shift", type=float, nargs=3, metavar=("X", "Y", "Z"), help="move the surface, in mm")
    parser.add_argument("--fit-shift", action="store_true", help="move the surface by the shift that fits best")
    parser.add_argument("--no-mirror", action="store_true", help="do not mirror the surface to the other hemisphere")
    parser.add_argument("--from", dest="source", metavar="OTHER", help="transfer the flatmap of a linked template")
    parser.add_argument("--from-flatmap", metavar="MAP", help="which of that template's flatmaps (default: its first)")
    parser.add_argument(
        "--size",
        type=positive_int,
        nargs=3,
        default=defaults.size,
        metavar=("X", "Y", "DEPTH"),
        help="the size of a stack in voxels (default: 500 500 50)",
    )
    parser.add_argument("--equivolume", action="store_true", help="layers of equal volume, not equal thickness")
    parser.add_argument(
        "--spacing", type=positive_float, metavar="UM", help="the voxel size at which depth is computed"
    )
    parser.add_argument(
        "--max-cuts",
        type=int,
        default=defaults.max_cuts,
        metavar="N",
        help="the maximum number of relaxation cuts (default: 4)",
    )
    add_templates_dir(parser)
    parser.set_defaults(run=_build)


def _settings(arguments: argparse.Namespace) -> FlatmapSettings:
    if bool(arguments.surface) != bool(arguments.flat):
        raise UsageError("Give both --surface and --flat, or neither.")
    if arguments.surface and arguments.source:
        raise UsageError("Give either --surface and --flat, or --from.")
    if arguments.from_flatmap and not arguments.source:
        raise UsageError(f"--from-flatmap {arguments.from_flatmap} needs --from, the template that holds it.")
    if not arguments.surface and (arguments.hemi or arguments.no_mirror or (arguments.shift and not arguments.source)):
        raise UsageError("--hemi, --no-mirror and --shift describe a published surface. Give --surface and --flat too.")
    if arguments.fit_shift and (arguments.shift or not arguments.surface):
        raise UsageError("--fit-shift moves a published surface. Give it with --surface and --flat, and no --shift.")
    if not all(map(math.isfinite, arguments.shift or ())):
        raise UsageError(f"--shift is {arguments.shift}. Give three numbers, in mm.")
    if arguments.spacing and not 20 <= arguments.spacing <= 1000:
        raise UsageError(f"--spacing is {arguments.spacing:g}. Give a size from 20 to 1000, in µm.")
    try:
        layering = "equivolume" if arguments.equivolume else FlatmapSettings.layering
        spacing = arguments.spacing and arguments.spacing / 1000
        return FlatmapSettings(tuple(arguments.size), layering, spacing, arguments.max_cuts)
    except ValueError as error:
        raise UsageError(f"{error}.".replace("max_cuts", "--max-cuts").replace("size", "--size")) from None


def _build(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)

    from bmcr_app.api.template.flatmap import LinkedFlatmap, SurfacePair, make_flatmaps
    from bmcr_app.cortex.files import store
    from bmcr_app.spaces.routes import reachable
    from bmcr_app.spaces.templates import TemplateLibrary

    source: SurfacePair | LinkedFlatmap | None = None
    if arguments.surface:
        source = SurfacePair(arguments.surface, arguments.flat, arguments.hemi, mirror=not arguments.no_mirror)
    elif arguments.source:
        source = LinkedFlatmap(arguments.source, arguments.from_flatmap)
    name = arguments.flatmap
    template, summary = make_flatmaps(
        arguments.name,
        settings,
        source=source,
        shift_mm=None if arguments.fit_shift else arguments.shift or (0.0, 0.0, 0.0),
        name=name,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
    print(f"Stored in {template.folder}. Look at {store.picture_path(template, name).name} there.")
    for hemi, quality in summary.quality.items():
        isotropy = ", ".join("n/a" if value is None else f"{value:.2f}" for value in quality["MedianIsotropy"])
        print(
            f"  {hemi}: {min(quality['CortexShare'], 1):.0%} of the cortex; "
            f"flipped triangles {quality['FlippedTriangles']}; "
            f"areal distortion {quality['ArealDistortion']:.2f}; isotropy from deep to superficial {isotropy}"
        )
    if arguments.surface:
        which = f" --from-flatmap {name} --flatmap {name}" if name else ""
        for other in list(reachable(TemplateLibrary.of(arguments.templates_dir), template))[1:]:
            print(f"To transfer it to {other}: bmcr template flatmap {other} --from {template.name}{which}")
