"""What `bmcr segment`, `bmcr detect` and `bmcr train` share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.cli.common import add_device, positive_float, positive_int, warn
from bmcr_app.core.errors import MissingInputError, OutputError, UsageError
from bmcr_app.nets.settings import COARSEST_PIXEL_MM, Task, too_coarse

if TYPE_CHECKING:
    from bmcr_app.core.geometry import Array
    from bmcr_app.nets.model import Model
    from bmcr_app.nets.sections import Source


def add_image_options(parser: argparse.ArgumentParser, *, background: bool) -> None:
    parser.add_argument("--pixel-size", type=positive_float, required=True, metavar="UM", help="a pixel's width in µm")
    parser.add_argument("--channel", type=positive_int, metavar="N", help="the channel with the label, from 1")
    parser.set_defaults(background=None, background_channel=None)
    if background:
        parser.add_argument("--background", type=Path, metavar="IN", help="the same sections in a tracer-free channel")
        parser.add_argument("--background-channel", type=positive_int, metavar="N", help="the tracer-free channel")
    add_device(parser)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", metavar="FILE", help="a file from bmcr train, or 'classical' (default: the shipped network)"
    )
    parser.add_argument("--threshold", type=_probability, metavar="P", help="instead of the model's; higher finds less")


def _probability(text: str) -> float:
    if positive_float(text) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return float(text)


def pixel_of(arguments: argparse.Namespace) -> tuple[float, float]:
    from bmcr_app.io.units import pixel_mm

    size = pixel_mm(arguments.pixel_size, "--pixel-size")
    return size, size


def coarse_pixels(arguments: argparse.Namespace) -> str:
    return f"Pixels of {arguments.pixel_size:g} µm are past the {COARSEST_PIXEL_MM * 1000:g} µm that a network can use."


def choose_model(arguments: argparse.Namespace, task: Task) -> Model | None:
    """None stands for the classical method."""
    from dataclasses import replace

    from bmcr_app.nets.model import load_model, shipped_model

    if arguments.model != "classical" and not too_coarse(pixel_of(arguments)):
        model = load_model(Path(arguments.model) if arguments.model else shipped_model(task), task)
        return replace(model, threshold=arguments.threshold or model.threshold)
    if arguments.model not in (None, "classical"):
        raise UsageError(f"{coarse_pixels(arguments)} Check --pixel-size, or give --model classical.")
    if arguments.threshold:
        raise UsageError(f"--threshold {arguments.threshold:g} is for a network, not the classical method. Drop it.")
    if arguments.model is None:
        warn(f"{coarse_pixels(arguments)} The classical method is used instead.")
    return None


def open_sources(images: Path, arguments: argparse.Namespace, *, finds_cells: bool) -> dict[str, Source]:
    """Every header is checked here, before any long work."""
    from bmcr_app.nets.sections import ImageFile, Source, find_images

    paths = find_images(images)
    backgrounds = find_images(arguments.background) if arguments.background else {}
    if arguments.background and images.is_file() and arguments.background.is_file():
        backgrounds = dict.fromkeys(paths, arguments.background)
    sources: dict[str, Source] = {}
    notes: dict[str | None, Path] = {}
    for stem, path in paths.items():
        if backgrounds and stem not in backgrounds:
            raise MissingInputError(f"{arguments.background} has no background for {path}. Name it {path.name}.")
        image = ImageFile.open(path, has_channels=bool(arguments.channel))
        other = (
            ImageFile.open(backgrounds[stem], has_channels=bool(arguments.background_channel)) if backgrounds else None
        )
        sources[stem] = Source(image, finds_cells, arguments.channel, arguments.background_channel, other)
        notes.setdefault(sources[stem].assumption, path)
        if image.header.pixel_mm and abs((stated := image.header.pixel_mm[1] * 1000) / arguments.pixel_size - 1) > 0.1:
            notes.setdefault(f"its header gives pixels of {stated:g} µm, but --pixel-size is used", path)
    for note, path in notes.items():
        if note:
            warn(f"{path}: {note}.")
    return sources


def name_outputs(
    arguments: argparse.Namespace, sources: Mapping[str, Source], extensions: tuple[str, ...]
) -> dict[str, Path]:
    """A file for a file, unless the output is plainly a folder; a folder of the same stems for a folder."""
    out: Path = arguments.output
    if arguments.input.is_dir() or out.is_dir() or not out.suffix:
        if out.is_file() or (out.suffix.lower() in extensions and not out.is_dir()):
            raise OutputError(f"{out} names a file, but a folder is needed. Give a folder for the results.")
        outputs = {stem: out / f"{stem}{extensions[0]}" for stem in sources}
    elif out.suffix.lower() in extensions:
        outputs = dict.fromkeys(sources, out)
    else:
        raise UsageError(f"{out} must end in {' or '.join(extensions)}, or be a folder.")
    for stem, source in sources.items():
        refuse_overwriting(outputs[stem], source.image.path, source.background.path if source.background else None)
    require_writable(next(iter(outputs.values())))
    return outputs


def require_writable(path: Path) -> None:
    import tempfile

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OutputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None


def write_stack(path: Path, sections: Iterable[Array], size: tuple[int, ...], pixel_mm: float) -> None:
    """An 8-bit TIFF, written a section at a time."""
    import math

    import tifffile

    from bmcr_app.io.files import FORMAT_VERSION, atomic

    with atomic(path) as temporary:
        tifffile.imwrite(
            temporary,
            (section.astype("uint8", copy=False) for section in sections),
            shape=size if size[0] > 1 else size[1:],
            dtype="uint8",
            photometric="minisblack",
            compression="zlib",
            bigtiff=math.prod(size) > 2**33,
            ome=False,
            resolution=(10 / pixel_mm, 10 / pixel_mm),
            resolutionunit="CENTIMETER",
            metadata={"FormatVersion": FORMAT_VERSION},
        )


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
