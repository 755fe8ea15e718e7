"""`bmcr template`: get, import, list and link spaces."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, add_device, add_templates_dir, seed, warn
from bmcr_app.cli.flatmap import add_flatmap_parser
from bmcr_app.cli.posing import add_posing_parsers
from bmcr_app.core.errors import UsageError

if TYPE_CHECKING:
    from bmcr_app.core.volume import Volume
    from bmcr_app.spaces.templates import Template


def _named(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} needs a name in front, as in T2w=FILE or Paxinos=FILE,TABLE")
    return name, value


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser("template", help="get, import, list and link spaces").add_subparsers(
        metavar="ACTION", required=True
    )
    fetch = actions.add_parser("fetch", help="download a published template")
    fetch.add_argument("name", metavar="NAME", help="MBMv3, or the name of a TemplateFlow template")
    fetch.add_argument("--source", metavar="DIR", help="a folder (or a mirror's address) that holds MBMv3's files")
    fetch.set_defaults(run=_fetch)

    listing = actions.add_parser("list", help="show the templates that are installed")
    listing.set_defaults(run=_list)

    importing = actions.add_parser("import", help="make a template from your files, or add to one")
    importing.add_argument("name", metavar="NAME")
    many = {"action": "extend", "nargs": "+", "type": _named, "default": []}
    importing.add_argument("--image", metavar="T2w=FILE", help="an image and its kind: T2w, MTR, fa, peaks...", **many)
    importing.add_argument("--align", action="store_true", help="register the images rigidly to the first")
    importing.add_argument("--directions", choices=("ras", "fsl"), help="the axes of v1 and peaks: world or b-vector")
    for flag, what in (("--mask", "brain"), ("--cortex", "cortex"), ("--white", "white-matter")):
        importing.add_argument(flag, metavar="FILE", help=f"{what} mask; FILE:1,3 takes those ids of a label image")
    importing.add_argument(
        "--atlas",
        metavar="NAME=FILE,TABLE",
        help="a label image and its table; TABLE#TITLE picks one of several",
        **many,
    )
    importing.add_argument("--midline", type=float, metavar="X", help="x of the midplane in mm (default: measured)")
    importing.add_argument("--species")
    importing.add_argument("--license")
    importing.set_defaults(run=_import)

    link = actions.add_parser("link", help="register two templates and store both warps")
    link.add_argument("moving", metavar="A")
    link.add_argument("fixed", metavar="B")
    link.add_argument("--engine", choices=("fast", "ants"), default="fast")
    link.add_argument("--no-cortex", action="store_true", help="fit intensities alone, even if both have cortex masks")
    link.add_argument("--random-seed", type=seed, default=0, metavar="N")
    add_device(link)
    link.set_defaults(run=_link)

    add_posing_parsers(actions)
    add_flatmap_parser(actions)
    for parser in (fetch, listing, importing, link):
        add_templates_dir(parser)


def _root(arguments: argparse.Namespace) -> Path:
    from bmcr_app.spaces.templates import templateflow_home

    return arguments.templates_dir or templateflow_home()


def _levels(template: Template) -> Iterator[str]:
    from bmcr_app.spaces.levels import coarser_levels

    above = {name: coarser_levels(template, name) for name in template.atlases}
    for name, levels in above.items():
        if levels and not any(name in others for others in above.values()):
            yield " > ".join(f"{one} ({len(template.label_table(one).names)})" for one in [name, *levels][::-1])


def _show(template: Template, linked: list[str]) -> None:
    import numpy as np

    from bmcr_app.spaces.client import client_files
    from bmcr_app.spaces.outside_brain import as_text
    from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
    from bmcr_app.spaces.templates import MASKS

    if template.reference.resolve() not in map(Path.resolve, client_files(template.folder.parent, template.name)):
        warn(f"The templateflow client does not find {template.reference}, so other programs may not either.")
    grid, frame = template.grid, stereotaxic_matrix(template)
    voxel = " × ".join(f"{size * 1000:.4g}" for size in grid.spacing)
    lines = {
        "grid": f"{' × '.join(map(str, grid.shape))} voxels of {voxel} µm",
        "midline": f"x = {template.midline:g} mm",
        "images": ", ".join(template.images),
        "diffusion": ", ".join(entities.get("desc", "") for entities, _ in template.files("dwimap")),
        "masks": ", ".join(kind for kind in MASKS if template.mask_path(kind)),
        "atlases": ", ".join(template.atlases),
        "levels": "; ".join(_levels(template)),
        "zero": f"stereotaxic, at {as_text(np.linalg.inv(frame)[:3, 3])} mm" if frame is not None else "",
        "linked to": ", ".join(linked),
    }
    print(f"{template.name}  {template.folder}", *(f"  {k:<10}{v}" for k, v in lines.items() if v), sep="\n")


def _list(arguments: argparse.Namespace) -> None:
    from bmcr_app.spaces.routes import are_linked
    from bmcr_app.spaces.templates import HOW_TO_GET_ONE, TemplateLibrary

    library = TemplateLibrary.of(arguments.templates_dir)
    templates = library.templates()
    for template in templates.values():
        _show(template, [name for name, other in templates.items() if are_linked(template, other)])
    if not templates:
        print(f"No templates in {', '.join(map(str, library.roots))}. {HOW_TO_GET_ONE}")


def _fetch(arguments: argparse.Namespace) -> None:
    from bmcr_app.spaces.fetch import MBM, fetch_from_templateflow, fetch_mbm

    name = arguments.name.removeprefix("tpl-")
    if name.casefold() == MBM.casefold():
        template, notes = fetch_mbm(_root(arguments), arguments.source, print)
    elif arguments.source:
        raise UsageError(f"--source serves {MBM} only. For {name!r}, copy its tpl-{name} folder to --templates-dir.")
    else:
        template, notes = fetch_from_templateflow(_root(arguments), name), []
        print(f"Licence: {template.description.get('License', 'not stated')}")
    for note in notes:
        warn(note)
    _show(template, [])


def _read_image(given: str, file: str, axes: str | None) -> tuple[str, Volume]:
    from bmcr_app.io.images import nifti
    from bmcr_app.io.tables.gradients import bvec_axes
    from bmcr_app.spaces.directions import KINDS, check_directions, turn_directions
    from bmcr_app.spaces.install import check_brain_size
    from bmcr_app.spaces.templates import CONTRASTS, DIFFUSION_MAPS

    kinds = {name.casefold(): name for name in (*CONTRASTS, *DIFFUSION_MAPS)}
    if (kind := kinds.get(given.casefold())) is None:
        raise UsageError(f"--image {given}={file}: the contrast must be one of {', '.join(kinds.values())}.")
    volume = nifti.read_volume(Path(file).expanduser(), components=kind in KINDS)
    check_brain_size(volume.grid, file)
    if kind in KINDS:
        check_directions(volume, kind, file)
    if kind in ("v1", "peaks") and axes is None:
        raise UsageError(f"{file} does not tell the axes of its vectors. Give --directions ras (MRtrix3) or fsl.")
    if kind in ("v1", "peaks") and axes == "fsl":
        volume = volume.with_data(turn_directions(volume.data, kind, bvec_axes(volume.affine)))
    return kind, volume


def _import(arguments: argparse.Namespace) -> None:
    from bmcr_app.cli.atlas_files import atlas_files, read_atlas, read_mask
    from bmcr_app.io.bids.names import check_label
    from bmcr_app.spaces.install import TemplateContents, install
    from bmcr_app.spaces.levels import with_levels
    from bmcr_app.spaces.templates import CONTRASTS, Template, check_space_name

    template = Template(check_space_name(arguments.name), _root(arguments) / f"tpl-{arguments.name}")
    for flag, pairs in (("--image", arguments.image), ("--atlas", arguments.atlas)):
        names = [name.casefold() for name, _ in pairs]
        if twice := next((name for name, _ in pairs if names.count(name.casefold()) > 1), None):
            raise UsageError(f"{flag} {twice}= is given twice. Give each file a name of its own.")
    volumes = dict(_read_image(given, file, arguments.directions) for given, file in arguments.image)
    masks = {"brain": arguments.mask, "cortex": arguments.cortex, "WM": arguments.white}
    stated = {"Midline": arguments.midline, "Species": arguments.species, "License": arguments.license}
    atlases = {check_label(name, "atlas name"): read_atlas(name, *atlas_files(text)) for name, text in arguments.atlas}
    contents = TemplateContents(
        {kind: volume for kind, volume in volumes.items() if kind in CONTRASTS},
        {kind: read_mask(text, kind) for kind, text in masks.items() if text},
        with_levels(atlases, template),
        {key: value for key, value in stated.items() if value is not None},
        {kind: volume for kind, volume in volumes.items() if kind not in CONTRASTS},
    )
    doubts: list[str] = []
    if arguments.align:
        from bmcr_app.workflows.aligning import align_contents

        contents, doubts = align_contents(template, contents)
    template, notes = install(_root(arguments), arguments.name, contents, aligned=arguments.align)
    for note in doubts + notes:
        warn(note)
    _show(template, [])


def _link(arguments: argparse.Namespace) -> None:
    from bmcr_app.core.device import resolve_device
    from bmcr_app.registration.settings import RegistrationSettings
    from bmcr_app.spaces.templates import TemplateLibrary
    from bmcr_app.workflows.linking import link_templates

    library = TemplateLibrary.of(arguments.templates_dir)
    moving, fixed = library.get(arguments.moving), library.get(arguments.fixed)
    if moving == fixed:
        raise UsageError(f"Both names mean {moving.folder}. Give two different templates.")
    quality = link_templates(
        moving,
        fixed,
        RegistrationSettings(engine=arguments.engine),
        use_cortex=not arguments.no_cortex,
        seed=arguments.random_seed,
        device=resolve_device(arguments.device),
    )
    print(f"Linked {moving.name} and {fixed.name}.")
    for key, value in quality.items():
        if isinstance(value, float):
            print(f"  {key:<20}{value:.3f}")
    for note in quality.get("Warnings", ()):
        warn(note)
