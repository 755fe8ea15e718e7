"""Draft labels for a lab's images, and adapt a network to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from bmcr_app.api.checked_views import CheckedStudy, read_checked_examples
from bmcr_app.api.checks import refuse_overwriting, require_writable
from bmcr_app.api.networks import ImageInputs, write_stack
from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.io.images import raster
from bmcr_app.io.tables import tabular
from bmcr_app.nets.adaptation import Adaptation, adapt
from bmcr_app.nets.drafts import draft_labels
from bmcr_app.nets.labels import find_labels, read_examples
from bmcr_app.nets.model import Model, load_model, new_model, shipped_model
from bmcr_app.nets.settings import CELL_DEFAULTS, TRACER_DEFAULTS, Architecture, Task

SCRATCH = "scratch"
"""Stands in for the file of a starting model."""

_PAPER_MINUTES = 8.0


@dataclass(frozen=True)
class LabelledImages:
    """`labels` is a folder with a file for each of the images, or one file."""

    images: ImageInputs
    labels: Path

    def check(self, task: Task) -> None:
        if coarse := self.images.why_too_coarse:
            raise UsageError(f"{coarse} Check --pixel-size.")
        if task != "tracer" and (self.images.background or self.images.background_channel):
            raise UsageError("A background is used only for tracer. Drop it to train on cells.")
        if self.labels.resolve() == self.images.path.resolve():
            raise UsageError(
                f"{self.labels} is given for both images and labels. Keep labels in a folder of their own."
            )


@dataclass(frozen=True)
class TrainingRequest:
    """`model` is the file to write. `start` is a model's file or `scratch`, and by default the bundled weights."""

    task: Task
    data: LabelledImages | CheckedStudy
    model: Path
    start: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.data, LabelledImages):
            self.data.check(self.task)
        elif self.task != "tracer":
            raise UsageError("Checked views show tracer masks, so they train only the task tracer.")
        if self.model.is_dir() or self.model.suffix.lower() in (".html", *raster.EXTENSIONS, *tabular.EXTENSIONS):
            raise UsageError(f"{self.model} cannot be the model. Give a file name such as model.safetensors.")

    @property
    def current_model(self) -> Path:
        return shipped_model(self.task) if self.start in (None, SCRATCH) else Path(self.start or "")


def bootstrap_labels(request: TrainingRequest, *, device: str = "auto", feedback: Feedback = QUIET) -> None:
    """Draft labels with the current model for each image that has none. No label file is overwritten."""
    if not isinstance(data := request.data, LabelledImages):
        raise UsageError("Checked views have their labels already. Drop --bootstrap.")
    labels, pixel_mm = data.labels, data.images.pixel_mm
    device = resolve_device(device)
    sources = data.images.open(feedback, finds_cells=request.task != "tracer")
    if labels.is_file():
        raise UsageError(f"{labels} is a file. Give --bootstrap a folder for the drafts.")
    present = find_labels(labels, list(sources)) if labels.exists() else {}
    missing = {stem: source for stem, source in sources.items() if stem not in present}
    model = load_model(request.current_model, request.task)
    for stem, source in missing.items():
        drafts = draft_labels(source, model, pixel_mm, device)
        write_stack(labels / f"{stem}.tif", drafts, source.image.size, pixel_mm[0])
    feedback.say(
        f"Drafted {len(missing)} label files in {labels}, and kept {len(sources) - len(missing)}. "
        "Correct them in Fiji or napari, then run this command without --bootstrap. "
        "Uncorrected drafts teach nothing new, and their F1 only says that the model agrees with itself."
    )


def _starting_model(request: TrainingRequest, architecture: Architecture | None, seed: int) -> tuple[Model, str]:
    if request.start == SCRATCH or (request.start is None and architecture == "paper"):
        return new_model(request.task, architecture or "compact", seed=seed), "random weights"
    path = request.current_model
    refuse_overwriting(request.model, path)
    model = load_model(path, request.task)
    if architecture not in (None, model.architecture):
        raise UsageError(f"{path} is a {model.architecture!r} network. Drop --architecture, or give --start scratch.")
    return replace(model, task=request.task), path.name if request.start else "the shipped weights"


def train_model(
    request: TrainingRequest,
    *,
    architecture: Architecture | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    device: str = "auto",
    feedback: Feedback = QUIET,
    progress: Callable[[str], None] = QUIET.say,
) -> Adaptation:
    """Train for so many `steps` or `minutes`, and write the model with its page. A stopped run resumes."""
    device = resolve_device(device)
    model, origin = _starting_model(request, architecture, seed)
    if model.architecture == "paper" and not steps:
        minutes = minutes or _PAPER_MINUTES
    defaults = CELL_DEFAULTS if model.finds_cells else TRACER_DEFAULTS
    settings = replace(defaults, steps=steps or defaults.steps, minutes=minutes, seed=seed)
    if isinstance(data := request.data, LabelledImages):
        sources = data.images.open(feedback, finds_cells=request.task != "tracer")
        examples = read_examples(model, sources, data.labels, data.images.pixel_mm)
    else:
        examples = read_checked_examples(model, data, feedback)
    require_writable(request.model)
    result = adapt(model, examples, settings, request.model, origin=origin, device=device, tell=progress)
    feedback.warn_all(result.warnings)
    return result
