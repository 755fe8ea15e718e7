"""`bmcr register`: align one image to another."""

from __future__ import annotations

import argparse
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, add_device, positive_float, positive_int, refuse_overwriting, seed, warn
from bmcr_app.core.errors import DataError, OutputError, UsageError
from bmcr_app.registration.settings import ENGINES, METRICS, TRANSFORMS, RegistrationSettings

if TYPE_CHECKING:
    from bmcr_app.core.volume import Volume
    from bmcr_app.registration.quality import Quality
    from bmcr_app.spaces.transforms import TransformPair

_FORWARD, _INVERSE, _WARPED, _QUALITY = "moving_to_fixed.h5", "fixed_to_moving.h5", "warped.nii.gz", "quality.json"


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "register",
        help="align one image to another",
        description=f"Align MOVING to FIXED, and write {_FORWARD}, {_INVERSE}, {_WARPED} and {_QUALITY} into DIR.",
    )
    parser.add_argument("fixed", type=Path, metavar="FIXED", help="NIfTI; or TIFF, PNG or JPEG with --pixel-size")
    parser.add_argument("moving", type=Path, metavar="MOVING", help="the image to move, of the same kind")
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write")
    option = parser.add_argument
    option("--engine", choices=ENGINES, default="fast", help="ours, or the papers' ANTs recipe (default: fast)")
    option("--transform", choices=TRANSFORMS, default="deformable", help="the last stage (default: deformable)")
    option("--metric", choices=METRICS, default="cc", help="of the fast engine's deformable stage (default: cc)")
    option("--pixel-size", type=positive_float, metavar="UM", help="of 2D images, in µm")
    option("--fixed-mask", type=Path, metavar="FILE", help="the brain in FIXED; give it if either image shows a head")
    option("--moving-mask", type=Path, metavar="FILE", help="0 where MOVING must be left out, as where it is damaged")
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
    option("--smoothness", type=positive_float, default=1.0, metavar="X", help="2 is stiff, 0.7 supple (default: 1)")
    option("--random-seed", "--seed", type=seed, default=0, metavar="N", help="the same seed gives the same result")
    option("--nprocs", type=positive_int, metavar="N", help="threads to use (default: all)")
    add_device(parser)
    parser.set_defaults(run=run)


def _write(
    arguments: argparse.Namespace,
    settings: RegistrationSettings,
    fixed: Volume,
    moving: Volume,
    pair: TransformPair,
    quality: Quality,
) -> None:
    from bmcr_app.api.register_inputs import is_picture_plane
    from bmcr_app.io.files import write_sidecar
    from bmcr_app.io.images.nifti import write_volume
    from bmcr_app.spaces.itk import write_transform
    from bmcr_app.spaces.resample import resample

    flat = is_picture_plane(arguments.fixed, fixed) and is_picture_plane(arguments.moving, moving)
    about = {
        "Sources": [str(arguments.fixed), str(arguments.moving)],
        "Parameters": {**asdict(settings), "seed": arguments.random_seed},
    }
    warped = resample(moving, fixed.grid, pair.moving_to_fixed)
    for name, transform, onto in ((_FORWARD, pair.moving_to_fixed, fixed), (_INVERSE, pair.fixed_to_moving, moving)):
        write_transform(arguments.folder / name, transform, dimensions=2 if flat else 3)
        write_sidecar(arguments.folder / name, {**about, "Reference": onto.grid.to_json()})
    write_volume(arguments.folder / _WARPED, warped.with_data(warped.data[..., 0]) if flat else warped)
    write_sidecar(arguments.folder / _WARPED, {**about, "Quality": quality.to_json()})
    write_sidecar(arguments.folder / _QUALITY, quality.to_json())


def _check_folder(arguments: argparse.Namespace) -> None:
    nearest = next(path for path in (arguments.folder, *arguments.folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OutputError(f"{nearest} is not a folder that can be written to. Give another one for DIR.")
    others = [arguments.fixed_mask, arguments.moving_mask, *(path for pair in arguments.channel for path in pair)]
    refuse_overwriting(arguments.folder / _WARPED, arguments.fixed, arguments.moving, *others)


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.core.resources import limit_threads

    if arguments.nprocs:
        limit_threads(arguments.nprocs)
    from bmcr_app.api.register_inputs import read_image_file, read_landmarks, read_mask_file
    from bmcr_app.registration.inputs import Channel

    try:
        settings = RegistrationSettings(
            arguments.engine, arguments.transform, arguments.metric, smoothness=arguments.smoothness
        )
    except ValueError as error:
        raise UsageError(f"--{error}.") from None
    _check_folder(arguments)
    size = arguments.pixel_size
    fixed, moving = read_image_file(arguments.fixed, size), read_image_file(arguments.moving, size)
    mask, valid = (path and read_mask_file(path, size) for path in (arguments.fixed_mask, arguments.moving_mask))
    channels = [Channel(read_image_file(one, size), read_image_file(other, size)) for one, other in arguments.channel]
    landmarks = arguments.landmarks and read_landmarks(arguments.landmarks[0], arguments.landmarks[1], size)

    from bmcr_app.core.device import resolve_device
    from bmcr_app.registration.quality import assess
    from bmcr_app.registration.register import register

    try:
        pair = register(
            fixed,
            moving,
            settings,
            fixed_mask=mask,
            moving_valid=valid,
            channels=channels,
            landmarks=landmarks,
            seed=arguments.random_seed,
            device=resolve_device(arguments.device),
        )
    except DataError as error:
        raise DataError(f"Cannot register {arguments.moving} (moving) to {arguments.fixed} (fixed). {error}") from None
    quality = assess(fixed, moving, pair, fixed_mask=mask, moving_valid=valid)
    _write(arguments, settings, fixed, moving, pair, quality)
    print(f"Similarity {quality.similarity:.2f}, tissue overlap {quality.mask_overlap:.0%}. Wrote {arguments.folder}.")
    for message in quality.warnings:
        warn(message)
