"""`bmcr template`: get, import, list and link spaces."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import TERMINAL, Commands, add_device, add_templates_dir, seed
from bmcr_app.cli.flatmap import add_flatmap_parser
from bmcr_app.cli.header_override import add_header_override, header_override
from bmcr_app.cli.posing import add_posing_parsers

if TYPE_CHECKING:
    from bmcr_app.spaces.templates import Template

_BRAINGLOBE_CONTRASTS = ("2PE", "SPIM", "FLUO", "BF", "T2w", "T1w")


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
    fetch.add_argument("name", metavar="NAME", help="MBMv3, BMCR, brainglobe:ATLAS, or a TemplateFlow template")
    fetch.add_argument("--source", metavar="DIR", help="a folder (or a mirror's address) that holds its files")
    fetch.add_argument(
        "--resolution",
        type=int,
        choices=(100, 50),
        metavar="UM",
        help="the voxel size of BMCR: 100 or 50 µm (default: 100)",
    )
    fetch.add_argument("--diffusion", action="store_true", help="also BMCR's tensor maps and its tractogram of 14 GB")
    fetch.set_defaults(run=_fetch)

    listing = actions.add_parser("list", help="show the templates that are installed")
    listing.set_defaults(run=_list)

    importing = actions.add_parser("import", help="make a template from your files, or add to one")
    importing.add_argument("name", metavar="NAME", help="the template's name, in letters and digits")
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
    importing.add_argument("--brainglobe", type=Path, metavar="DIR", help="the folder of a BrainGlobe atlas")
    for parser in (fetch, importing):
        parser.add_argument(
            "--contrast",
            choices=_BRAINGLOBE_CONTRASTS,
            default="2PE",
            help="the kind of a BrainGlobe atlas's reference image (default: 2PE)",
        )
    add_header_override(importing)
    importing.add_argument(
        "--midline", type=float, metavar="X", help="the x of the midsagittal plane in mm (default: by symmetry)"
    )
    importing.add_argument("--species", help="the species, for the template's description")
    importing.add_argument("--license", help="the licence of the files, which the methods text states")
    importing.add_argument(
        "--citation", action="append", default=[], metavar="TEXT", help="a reference for the methods text; repeatable"
    )
    importing.set_defaults(run=_import)

    link = actions.add_parser("link", help="register two templates, or adopt transforms, and store both warps")
    link.add_argument("moving", metavar="A", help="the moving template")
    link.add_argument("fixed", metavar="B", help="the fixed template")
    link.add_argument(
        "--xfm",
        nargs=2,
        action="append",
        metavar=("A_TO_B", "B_TO_A"),
        help="adopt the ITK transforms that resample images each way; repeat it for a chain",
    )
    link.add_argument(
        "--engine", choices=("fast", "ants"), default="fast", help="the built-in engine, or ANTs' SyN (default: fast)"
    )
    link.add_argument("--no-cortex", action="store_true", help="fit intensities alone, even if both have cortex masks")
    link.add_argument("--random-seed", type=seed, default=0, metavar="N", help="the same seed gives the same result")
    add_device(link)
    link.set_defaults(run=_link)

    add_posing_parsers(actions)
    add_flatmap_parser(actions)
    for parser in (fetch, listing, importing, link):
        add_templates_dir(parser)


def _show(template: Template, linked: list[str]) -> None:
    from bmcr_app.api.template.summary import summarise_template

    lines = {**summarise_template(template, TERMINAL), "linked to": ", ".join(linked)}
    print(f"{template.name}  {template.folder}")
    for topic, text in lines.items():
        if text:
            print(f"  {topic:<10}{text}")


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
    from bmcr_app.api.template.adding import fetch_template

    template = fetch_template(
        arguments.name,
        source=arguments.source,
        contrast=arguments.contrast,
        resolution_um=arguments.resolution,
        diffusion=arguments.diffusion,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
    _show(template, [])


def _import(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.template.adding import import_template
    from bmcr_app.spaces.brainglobe import read_folder

    masks = {"brain": arguments.mask, "cortex": arguments.cortex, "WM": arguments.white}
    stated = {"Midline": arguments.midline, "Species": arguments.species, "License": arguments.license}
    template = import_template(
        arguments.name,
        images=arguments.image,
        masks={kind: text for kind, text in masks.items() if text},
        atlases=arguments.atlas,
        packaged=arguments.brainglobe and read_folder(arguments.brainglobe),
        contrast=arguments.contrast,
        citations=arguments.citation,
        description={key: value for key, value in stated.items() if value is not None},
        directions=arguments.directions,
        align=arguments.align,
        override=header_override(arguments),
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
    _show(template, [])


def _link(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.template.link import adopt_link, link
    from bmcr_app.registration.settings import RegistrationSettings

    if arguments.xfm:
        quality = adopt_link(
            arguments.moving, arguments.fixed, arguments.xfm, templates_dir=arguments.templates_dir, feedback=TERMINAL
        )
    else:
        quality = link(
            arguments.moving,
            arguments.fixed,
            RegistrationSettings(engine=arguments.engine),
            use_cortex=not arguments.no_cortex,
            seed=arguments.random_seed,
            device=arguments.device,
            templates_dir=arguments.templates_dir,
            feedback=TERMINAL,
        )
    for key, value in quality.items():
        if isinstance(value, float):
            print(f"  {key:<20}{value:.3f}")
    TERMINAL.warn_all(quality.get("Warnings", ()))
