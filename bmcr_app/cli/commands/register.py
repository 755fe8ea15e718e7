"""`bmcr register`: align one image to another."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_device, positive_float, positive_int, seed
from bmcr_app.core.errors import UsageError
from bmcr_app.core.resources import limit_threads
from bmcr_app.registration.settings import ENGINES, METRICS, TRANSFORMS, RegistrationSettings


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "register",
        help="align one image to another",
        description="Align MOVING to FIXED, and write moving_to_fixed.h5, fixed_to_moving.h5, warped.nii.gz and "
        "quality.json into DIR.",
    )
    parser.add_argument(
        "fixed", type=Path, metavar="FIXED", help="the reference image: NIfTI, or TIFF, PNG or JPEG with --pixel-size"
    )
    parser.add_argument("moving", type=Path, metavar="MOVING", help="the image to move, of the same kind")
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder to write to")
    option = parser.add_argument
    option(
        "--engine",
        choices=ENGINES,
        default="fast",
        help="the built-in engine, or ANTs' SyN as in the papers (default: fast)",
    )
    option("--transform", choices=TRANSFORMS, default="deformable", help="the last stage (default: deformable)")
    option(
        "--metric",
        choices=METRICS,
        default="cc",
        help="the fast engine's deformable metric: local cross-correlation or mutual information (default: cc)",
    )
    option("--pixel-size", type=positive_float, metavar="UM", help="the pixel size of 2D images, in µm")
    option("--fixed-mask", type=Path, metavar="FILE", help="the brain in FIXED; give it if either image shows a head")
    option(
        "--moving-mask", type=Path, metavar="FILE", help="a mask that is 0 where MOVING is damaged or must be left out"
    )
    option(
        "--channel",
        type=Path,
        nargs=2,
        action="append",
        default=[],
        metavar=("FIXED", "MOVING"),
        help="a further pair to match, such as cortex masks; may be repeated",
    )
    option(
        "--landmarks",
        type=Path,
        nargs=2,
        metavar=("FIXED", "MOVING"),
        help="tables of matching points: x, y, z in RAS mm, or for 2D images column and row",
    )
    option(
        "--smoothness",
        type=positive_float,
        default=1.0,
        metavar="X",
        help="the warp's regularisation: 2 is stiff, 0.7 flexible (default: 1)",
    )
    option("--random-seed", "--seed", type=seed, default=0, metavar="N", help="the same seed gives the same result")
    option("--nprocs", type=positive_int, metavar="N", help="threads to use (default: all)")
    add_device(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.nprocs:
        limit_threads(arguments.nprocs)
    try:
        settings = RegistrationSettings(
            arguments.engine, arguments.transform, arguments.metric, smoothness=arguments.smoothness
        )
    except ValueError as error:
        raise UsageError(f"--{error}.") from None

    from bmcr_app.api.register import register_files

    quality = register_files(
        arguments.fixed,
        arguments.moving,
        arguments.folder,
        settings,
        pixel_size_um=arguments.pixel_size,
        fixed_mask=arguments.fixed_mask,
        moving_mask=arguments.moving_mask,
        channels=arguments.channel,
        landmarks=arguments.landmarks,
        seed=arguments.random_seed,
        device=arguments.device,
    )
    print(f"Similarity {quality.similarity:.2f}, tissue overlap {quality.mask_overlap:.0%}. Wrote {arguments.folder}.")
    TERMINAL.warn_all(quality.warnings)
