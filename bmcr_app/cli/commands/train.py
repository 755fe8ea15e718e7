"""`bmcr train`: adapt a network to a lab's own images."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.api.checks import refuse_overwriting, require_writable
from bmcr_app.cli import networks
from bmcr_app.cli.commands.segment import masks_of
from bmcr_app.cli.common import TERMINAL, Commands, positive_float, positive_int, seed, warn
from bmcr_app.core.errors import UsageError
from bmcr_app.nets.settings import ARCHITECTURES, CELL_DEFAULTS, TASKS, TRACER_DEFAULTS

if TYPE_CHECKING:
    from bmcr_app.nets.model import Model
    from bmcr_app.nets.sections import Source

_PAPER_MINUTES = 8.0


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "train",
        help="adapt a network to your own labelled images",
        description="Images and labels pair by stem. Cell labels are masks, or tables with the columns row and column. "
        "Tracer labels are 0 unlabelled, 1 background, 2 tracer and 3 bright artefact. A stopped run resumes.",
    )
    parser.add_argument("task", choices=TASKS, help="what the network finds")
    parser.add_argument("images", type=Path, metavar="IMAGES", help="a folder of images, or one image")
    parser.add_argument("labels", type=Path, metavar="LABELS", help="a folder of labels, or one file")
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="the .safetensors file to write, with a page beside it"
    )
    networks.add_image_options(parser, background=True)
    parser.add_argument("--bootstrap", action="store_true", help="only draft the missing labels, for you to correct")
    parser.add_argument(
        "--start", metavar="FILE", help="a model to start from, or 'scratch' (default: the shipped one)"
    )
    parser.add_argument("--architecture", choices=ARCHITECTURES, help="'paper' starts from scratch (default: compact)")
    length = parser.add_mutually_exclusive_group()
    steps = f"{TRACER_DEFAULTS.steps} for tracer, {CELL_DEFAULTS.steps} for cells"
    length.add_argument("--steps", type=positive_int, help=f"batches to learn from (default: {steps})")
    length.add_argument("--minutes", type=positive_float, help="learn for this long instead")
    parser.add_argument("--seed", "--random-seed", type=seed, default=0, help="fixes the split and the batches")
    parser.set_defaults(run=run)


def _bootstrap(arguments: argparse.Namespace, sources: Mapping[str, Source], pixel_mm: tuple[float, float]) -> None:
    from bmcr_app.api.detect import cells_of
    from bmcr_app.api.networks import write_stack
    from bmcr_app.nets.labels import draft_cells, draft_tracer, find_labels

    if arguments.labels.is_file():
        raise UsageError(f"{arguments.labels} is a file. Give --bootstrap a folder for the drafts.")
    present = find_labels(arguments.labels, list(sources)) if arguments.labels.exists() else {}
    missing = {stem: source for stem, source in sources.items() if stem not in present}
    for stem, source in missing.items():
        size = source.image.size
        if source.finds_cells:
            drafts = (draft_cells(cells, size[1:], pixel_mm[0]) for cells in cells_of(source, None, pixel_mm, "cpu"))
        else:
            drafts = (draft_tracer(mask) for mask in masks_of(source, None, pixel_mm, "cpu"))
        write_stack(arguments.labels / f"{stem}.tif", drafts, size, pixel_mm[0])
    print(
        f"Drafted {len(missing)} label files in {arguments.labels}, and kept {len(sources) - len(missing)}. "
        "Correct them in Fiji or napari, then run this command without --bootstrap."
    )


def _starting_model(arguments: argparse.Namespace) -> tuple[Model, str]:
    from bmcr_app.nets.model import load_model, new_model, shipped_model

    if arguments.start == "scratch" or (arguments.start is None and arguments.architecture == "paper"):
        return new_model(arguments.task, arguments.architecture or "compact", seed=arguments.seed), "random weights"
    path = Path(arguments.start) if arguments.start else shipped_model(arguments.task)
    refuse_overwriting(arguments.model, path)
    model = load_model(path, arguments.task)
    if arguments.architecture not in (None, model.architecture):
        raise UsageError(f"{path} is a {model.architecture!r} network. Drop --architecture, or give --start scratch.")
    return replace(model, task=arguments.task), path.name if arguments.start else "the shipped weights"


def _check(arguments: argparse.Namespace) -> None:
    from bmcr_app.io.images import raster
    from bmcr_app.io.tables import tabular

    if coarse := networks.images_of(arguments.images, arguments).why_too_coarse:
        raise UsageError(f"{coarse} Check --pixel-size.")
    if arguments.task != "tracer" and (arguments.background or arguments.background_channel):
        raise UsageError("A background is used only for tracer. Drop it to train on cells.")
    if arguments.model.is_dir() or arguments.model.suffix.lower() in (".html", *raster.EXTENSIONS, *tabular.EXTENSIONS):
        raise UsageError(f"{arguments.model} cannot be the model. Give a file name such as model.safetensors.")
    if arguments.labels.resolve() == arguments.images.resolve():
        raise UsageError(
            f"{arguments.labels} is given for both images and labels. Keep labels in a folder of their own."
        )


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.core.device import resolve_device

    _check(arguments)
    images = networks.images_of(arguments.images, arguments)
    pixel_mm, device = images.pixel_mm, resolve_device(arguments.device)
    sources = images.open(TERMINAL, finds_cells=arguments.task != "tracer")
    if arguments.bootstrap:
        _bootstrap(arguments, sources, pixel_mm)
        return
    from bmcr_app.nets.adaptation import adapt
    from bmcr_app.nets.labels import read_examples

    model, origin = _starting_model(arguments)
    minutes = arguments.minutes or (_PAPER_MINUTES if model.architecture == "paper" and not arguments.steps else None)
    defaults = CELL_DEFAULTS if model.finds_cells else TRACER_DEFAULTS
    settings = replace(defaults, steps=arguments.steps or defaults.steps, minutes=minutes, seed=arguments.seed)
    examples = read_examples(model, sources, arguments.labels, pixel_mm)
    require_writable(arguments.model)
    result = adapt(model, examples, settings, arguments.model, origin=origin, device=device, tell=networks.progress)
    for warning in result.warnings:
        warn(warning)
    print(f"Wrote {arguments.model}. Validation F1 went from {result.before:.3f} to {result.after:.3f}.")
    print(f"Curves and the worst examples: {result.page}")
