"""`bmcr train`: adapt a network to a lab's own images."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli import networks
from bmcr_app.cli.common import TERMINAL, Commands, positive_float, positive_int, seed
from bmcr_app.core.errors import UsageError
from bmcr_app.nets.settings import ARCHITECTURES, CELL_DEFAULTS, TASKS, TRACER_DEFAULTS


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "train",
        help="adapt a network to your own labelled images",
        description="Images and labels pair by stem. Cell labels are masks, or tables with the columns row and column. "
        "Tracer labels are 0 unlabelled, 1 background, 2 tracer and 3 bright artefact. A stopped run resumes.",
    )
    parser.add_argument("task", choices=TASKS, help="what the network finds")
    parser.add_argument(
        "images", type=Path, metavar="IMAGES", help="a folder of images, or one image; with --checked, OUT"
    )
    parser.add_argument(
        "labels", type=Path, metavar="LABELS", help="a folder of labels, or one file; with --checked, BIDS"
    )
    parser.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="the .safetensors file to write, beside which an HTML report is written",
    )
    parser.add_argument(
        "--checked",
        nargs="*",
        metavar="L",
        help="learn from the views that were checked in the Explorer, of these subjects or of all",
    )
    networks.add_image_options(parser, background=True)
    parser.add_argument(
        "--bootstrap", action="store_true", help="only draft the missing labels, with the starting model"
    )
    parser.add_argument(
        "--start", metavar="FILE", help="a model to start from, or 'scratch' (default: the bundled one)"
    )
    parser.add_argument("--architecture", choices=ARCHITECTURES, help="'paper' starts from scratch (default: compact)")
    length = parser.add_mutually_exclusive_group()
    steps = f"{TRACER_DEFAULTS.steps} for tracer, {CELL_DEFAULTS.steps} for cells"
    length.add_argument("--steps", type=positive_int, help=f"the number of batches to train on (default: {steps})")
    length.add_argument("--minutes", type=positive_float, help="train for this many minutes instead")
    parser.add_argument(
        "--seed", "--random-seed", type=seed, default=0, help="the seed for the validation split and the batches"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.checked_views import CheckedStudy
    from bmcr_app.api.train import LabelledImages, TrainingRequest, bootstrap_labels, train_model

    data: LabelledImages | CheckedStudy
    if arguments.checked is None:
        data = LabelledImages(networks.images_of(arguments.images, arguments), arguments.labels)
    elif arguments.pixel_size or arguments.channel or arguments.background or arguments.background_channel:
        raise UsageError("With --checked, the study gives the pixel size and the channels. Drop those flags.")
    else:
        data = CheckedStudy(arguments.images, arguments.labels, arguments.checked)
    request = TrainingRequest(arguments.task, data, arguments.model, arguments.start)
    if arguments.bootstrap:
        bootstrap_labels(request, device=arguments.device, feedback=TERMINAL)
        return
    result = train_model(
        request,
        architecture=arguments.architecture,
        steps=arguments.steps,
        minutes=arguments.minutes,
        seed=arguments.seed,
        device=arguments.device,
        feedback=TERMINAL,
        progress=networks.progress,
    )
    print(f"Wrote {arguments.model}. Validation F1 went from {result.before:.3f} to {result.after:.3f}.")
    print(f"Curves and the worst examples: {result.page}")
