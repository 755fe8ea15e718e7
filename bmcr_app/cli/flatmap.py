"""`bmcr template flatmap`, and `bmcr transform` to and from a flatmap."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, add_templates_dir, positive_float, positive_int, warn
from bmcr_app.core.errors import UsageError
from bmcr_app.cortex.settings import FlatmapSettings

if TYPE_CHECKING:
    from bmcr_app.api.transform_flatmap import FlatmapRoute
    from bmcr_app.cortex.files.build import PublishedFlatmap
    from bmcr_app.spaces.templates import Template, TemplateLibrary


def add_flatmap_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--hemi", type=str.upper, choices=("L", "R"), help="the flat map's hemisphere")
    parser.add_argument("--flatmap", metavar="MAP", help="the name of a further flat map of the template")


def add_flatmap_parser(subparsers: Commands) -> None:
    parser = subparsers.add_parser("flatmap", help="solve cortical depth and store flatmap stacks")
    defaults = FlatmapSettings()
    parser.add_argument("name", metavar="NAME", help="a template with cortex and white-matter masks")
    parser.add_argument("--surface", type=Path, metavar="FILE", help="a published mid-thickness surface, in RAS mm")
    parser.add_argument("--flat", type=Path, metavar="FILE", help="its flat map (default: flatten the cortex)")
    add_flatmap_options(parser)
    parser.add_argument("--shift", type=float, nargs=3, metavar=("X", "Y", "Z"), help="move the surface, in mm")
    parser.add_argument("--no-mirror", action="store_true", help="leave the other hemisphere as it is")
    parser.add_argument("--from", dest="source", metavar="OTHER", help="carry the flat map of a linked template")
    parser.add_argument("--from-flatmap", metavar="MAP", help="which of its flat maps (default: its first)")
    parser.add_argument(
        "--size",
        type=positive_int,
        nargs=3,
        default=defaults.size,
        metavar=("X", "Y", "DEPTH"),
        help="voxels of a stack (default: 500 500 50)",
    )
    parser.add_argument("--equivolume", action="store_true", help="layers of equal volume, not equal thickness")
    parser.add_argument("--spacing", type=positive_float, metavar="UM", help="voxel size at which depth is solved")
    parser.add_argument(
        "--max-cuts", type=int, default=defaults.max_cuts, metavar="N", help="most relaxing cuts (default: 4)"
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


def _published(arguments: argparse.Namespace, library: TemplateLibrary, template: Template) -> PublishedFlatmap | None:
    import numpy as np

    from bmcr_app.cortex.files import store
    from bmcr_app.cortex.files.build import PublishedFlatmap
    from bmcr_app.cortex.files.surfaces import read_flat_surface
    from bmcr_app.spaces.routes import route

    shift = np.array(arguments.shift or (0.0, 0.0, 0.0))
    if arguments.source:
        sides = store.hemispheres(library.get(arguments.source), arguments.from_flatmap)
        pair = route(library, arguments.source, template.name)
        read = {hemi: read_flat_surface(*files.surfaces)[0] for hemi, files in sides.items()}
        carried = {hemi: one.moved(pair.transform_points(one.mesh.vertices) + shift) for hemi, one in read.items()}
        return PublishedFlatmap(carried, f"the surface carried from {arguments.source}", shift)
    if not arguments.surface:
        return None
    surface, stated = read_flat_surface(arguments.surface, arguments.flat)
    if stated and arguments.hemi not in (None, stated):
        raise UsageError(
            f"{arguments.surface} says that it is hemisphere {stated}, not {arguments.hemi}. Give --hemi {stated}."
        )
    if not (hemi := arguments.hemi or stated):
        raise UsageError(f"{arguments.surface} does not say which hemisphere it is. Give --hemi L or --hemi R.")
    moved = surface.moved(surface.mesh.vertices + shift)
    return PublishedFlatmap({hemi: moved}, arguments.surface.name, shift, mirror=not arguments.no_mirror)


def _build(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)

    from bmcr_app.cortex.files.build import build_flatmaps
    from bmcr_app.io.bids.names import check_label
    from bmcr_app.spaces.routes import reachable
    from bmcr_app.spaces.templates import TemplateLibrary

    name = None if arguments.flatmap is None else check_label(arguments.flatmap, "flat map's name")
    library = TemplateLibrary.of(arguments.templates_dir)
    template = library.get(arguments.name)
    outcome = build_flatmaps(
        template, settings, given=_published(arguments, library, template), name=name, progress=print
    )
    for note in outcome.notes:
        warn(note)
    print(f"Stored in {template.folder}")
    for hemi, quality in outcome.quality.items():
        isotropy = ", ".join("n/a" if value is None else f"{value:.2f}" for value in quality["MedianIsotropy"])
        print(
            f"  {hemi}: {min(quality['CortexShare'], 1):.0%} of the cortex; "
            f"flipped triangles {quality['FlippedTriangles']}; "
            f"mean |log2| of area {quality['ArealDistortion']:.2f}; isotropy from deep to superficial {isotropy}"
        )
    if arguments.surface:
        which = f" --from-flatmap {name} --flatmap {name}" if name else ""
        for other in list(reachable(library, template))[1:]:
            print(f"To carry it to {other}: bmcr template flatmap {other} --from {template.name}{which}")


def _passage(arguments: argparse.Namespace, space: str, hemi: str | None) -> FlatmapRoute:
    """Use the space's own flat map, or else that of the nearest linked template."""
    from bmcr_app.api.transform_flatmap import FlatmapRoute
    from bmcr_app.cortex.files import store
    from bmcr_app.io.images import nifti
    from bmcr_app.spaces.routes import reachable, route
    from bmcr_app.spaces.templates import TemplateLibrary

    def has_it(template: Template) -> bool:
        stored = store.stored_flatmaps(template)
        return arguments.flatmap in stored if arguments.flatmap else bool(stored)

    library = TemplateLibrary.of(arguments.templates_dir)
    start = library.get(space)
    holder = next((stops[-1] for stops in reachable(library, start).values() if has_it(stops[-1])), start)
    if holder != start:
        warn(f"{start.name} has no such flat map of its own, so that of {holder.name} is used.")
    name = arguments.flatmap
    sides = {hemi: store.find_flatmap(holder, hemi, name)} if hemi else store.hemispheres(holder, name)
    grid = nifti.read_grid(arguments.reference) if arguments.reference else start.grid
    return FlatmapRoute(sides, grid, route(library, start.name, holder.name))


def transform_flatmap(arguments: argparse.Namespace) -> None:
    """`bmcr transform` where --from or --to is `flatmap`."""
    from bmcr_app.api import transform_flatmap as carry
    from bmcr_app.io.bids.names import parse_name
    from bmcr_app.spaces.apply_transform import kind_of

    source, output, hemi, inward = arguments.input, arguments.output, arguments.hemi, arguments.target == "flatmap"
    if arguments.source == arguments.target:
        raise UsageError("--from and --to are both flatmap. One of them must name a template.")
    if inward and arguments.reference:
        raise UsageError("A stack has its own grid: leave out --reference. `bmcr template flatmap --size` sets it.")
    if (kind := kind_of(source, output)) == "streamlines" or arguments.directions:
        raise UsageError("A flatmap holds neither streamlines nor directions. Transform a density or a scalar map.")
    is_image, stack = kind == "image", output if inward else source
    if (named := parse_name(stack.name)[0].get("hemi")) in ("L", "R"):
        if hemi not in (None, named):
            raise UsageError(
                f"{stack.name} is named for hemisphere {named}, but --hemi is {hemi}. Correct one of them."
            )
        hemi = named
    if is_image and not hemi:
        raise UsageError("A stack holds one hemisphere. Give --hemi L or --hemi R.")
    passage = _passage(arguments, arguments.source if inward else arguments.target, hemi)
    if is_image:
        notes = (carry.image_to_stack if inward else carry.stack_to_image)(
            source, output, passage, labels=arguments.labels
        )
    else:
        notes = (carry.table_to_flat if inward else carry.table_from_flat)(source, output, passage)
    for note in notes:
        warn(note)
