"""`bmcr simulate`: a dataset with its ground truth."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, positive_float, positive_int, seed

_DESIGNS = {
    "tracer": "one anterograde tracer with an injection channel (the default)",
    "two-tracers": "GFP and tdT, which bleed into each other and have no injection channel",
    "two-sites": "a second site in the other hemisphere, under half as bright",
    "two-channels": "no injection channel, a site that saturates, and dense terminal fields",
    "one-channel": "the tracer channel alone",
    "no-site": "dense terminal fields without a site",
    "cells": "retrogradely labelled cells with an injection channel",
    "cleared": "cells with Fos in a light-sheet stack",
}


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("simulate", help="simulate a dataset whose ground truth is known")
    parser.add_argument("bids", type=Path, metavar="BIDS", help="a new or empty folder")
    designs = "; ".join(f"{name}: {text}" for name, text in _DESIGNS.items())
    parser.add_argument(
        "--design",
        choices=list(_DESIGNS),
        action="append",
        metavar="NAME",
        help=f"{designs}. If you give several, the subjects take them in turn",
    )
    parser.add_argument(
        "--subjects", type=positive_int, default=2, metavar="N", help="the number of two-photon brains (default: 2)"
    )
    parser.add_argument(
        "--seed", type=seed, default=0, metavar="N", help="the seed for all random choices (default: 0)"
    )
    parser.add_argument(
        "--pixel-size", type=positive_float, metavar="UM", help="the pixel size in µm (default: 8 for the phantom)"
    )
    parser.add_argument(
        "--spacing",
        type=positive_float,
        default=150,
        metavar="UM",
        help="the distance between sections in µm (default: 150)",
    )
    parser.add_argument("--no-tracer", action="store_true", help="brains without an injection")
    parser.add_argument("--no-diffusion", action="store_true", help="leave out the even subjects' diffusion MRI")
    parser.add_argument("--no-bold", action="store_true", help="leave out their fMRI")
    parser.add_argument("--histology", action="store_true", help="one more brain: Nissl sections with plotted cells")
    parser.add_argument("--template", metavar="T", help="make the subjects of this template instead of the phantom")
    parser.add_argument("--atlas", metavar="A", help="the template's atlas in which injections get an area")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.simulate import simulate_study

    simulate_study(
        arguments.bids,
        designs=arguments.design or ["tracer"],
        subjects=arguments.subjects,
        seed=arguments.seed,
        pixel_size_um=arguments.pixel_size,
        spacing_um=arguments.spacing,
        tracer=not arguments.no_tracer,
        diffusion=not arguments.no_diffusion,
        bold=not arguments.no_bold,
        histology=arguments.histology,
        template=arguments.template,
        atlas=arguments.atlas,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
