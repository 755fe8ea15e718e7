"""A whole run of `bmcr train`: split, learn, keep checkpoints, and write the model with its page."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.nets.architectures import STRIDE
from bmcr_app.nets.examples import ARTEFACT, BACKGROUND, TRACER, Example, split_examples
from bmcr_app.nets.model import Model, checksum, save_model
from bmcr_app.nets.obvious import obvious_tracer
from bmcr_app.nets.page import write_page
from bmcr_app.nets.settings import MARMONET_PIXEL_MM, TrainingSettings
from bmcr_app.nets.training import CHANCE, Trainer
from bmcr_app.nets.validation import validate

VALIDATION_SHARE = 0.2
REFIT_SHARE = 0.25
MAX_VALIDATION_WINDOWS = 48
ENOUGH_CELLS, ENOUGH_TRACER_PIXELS = 300, 5000
_CONTRADICTED = 0.1
_SAME_PIXEL = 1.06  # pixels this near to those of training are not worth resampling


@dataclass(frozen=True)
class Adaptation:
    """Validation F1 of the starting weights at their best threshold, and of the trained ones before the refit."""

    before: float
    after: float
    page: Path
    warnings: list[str]


def _fingerprint(model: Model, examples: Sequence[Example]) -> str:
    digest = hashlib.sha256(f"{model.task} {checksum(model.network.state_dict())}".encode())
    for example in examples:
        digest.update(ascii((example.name, example.pixel_mm)).encode())
        digest.update(example.image.tobytes() + example.labels.tobytes())
    return digest.hexdigest()


def _thinned(examples: list[Example]) -> list[Example]:
    """Validation is repeated in every round, so it takes an even sample of large images."""
    step = -(-len(examples) // MAX_VALIDATION_WINDOWS)
    return sorted(examples, key=lambda one: -len(one.positives))[::step]


def _too_few(validation: Sequence[Example]) -> bool:
    """Whether a threshold chosen on these alone would follow the quirks of a handful of images."""
    enough = ENOUGH_CELLS if validation[0].of_cells else ENOUGH_TRACER_PIXELS
    return sum(len(one.positives) for one in validation) < enough


def _warnings(trainer: Trainer, unit: str) -> list[str]:
    warnings = []
    if unit != "image":
        warnings.append(
            f"Only one image has labelled tracer or cells, so validation uses a {unit} of it and is optimistic. Label "
            "a second image."
        )
    if trainer.history[0].f1 - CHANCE > max(one.f1 for one in trainer.history[1:]):
        warnings.append(
            "Training did not beat the starting weights in validation, so the model is those weights after only a "
            "short final fit. Add more labels, or check them."
        )
    if max(one.f1 for one in trainer.history) < 0.5:
        warnings.append("The validation F1 is below 0.5. Check the pixel size, the channel and the labels.")
    return warnings


def _overrules_safeguard(examples: Sequence[Example]) -> bool:
    """Whether the labels say that much of what is bright and long is no tracer, which the rules could never learn."""
    counts = np.zeros(ARTEFACT + 1)
    for one in examples:
        rows, columns = (size - size % STRIDE for size in one.labels.shape)
        if one.levels and rows and columns:
            found = obvious_tracer(one.image[:, :rows, :columns], one.levels, max(one.pixel_mm))
            if found is not None:
                counts += np.bincount(one.labels[:rows, :columns][found], minlength=len(counts))
    return counts[BACKGROUND] + counts[ARTEFACT] > _CONTRADICTED * counts[TRACER]


def _describe(examples: Sequence[Example]) -> str:
    images, positives = len({one.name for one in examples}), sum(len(one.positives) for one in examples)
    kind = "cells" if examples[0].of_cells else "tracer pixels"
    return f"{positives:,} {kind} in {images} image{'' if images == 1 else 's'}"


def _part(settings: TrainingSettings, share: float) -> TrainingSettings:
    minutes = settings.minutes and share * settings.minutes
    return replace(settings, steps=max(1, round(share * settings.steps)), minutes=minutes)


def _refit(trainer: Trainer, examples: Sequence[Example], settings: TrainingSettings) -> Model:
    """Learn a little longer and from every image. A lab may have only three, and each unlike the others."""
    gentle = replace(settings, rounds=1, learning_rate=settings.learning_rate / 2, seed=settings.seed + 1)
    refit = Trainer(trainer.best, [], gentle, trainer.device)
    refit.learn(examples, 0, 0.0, 1.0)
    return refit.latest()


def adapt(
    model: Model,
    examples: Sequence[Example],
    settings: TrainingSettings,
    path: Path,
    *,
    origin: str,
    device: str = "cpu",
    tell: Callable[[str], None] = print,
) -> Adaptation:
    """Fine-tune a U-Net on labelled images, choose its threshold, and write the model with its training report.

    A fifth of the images is held out for validation, and a final fit uses them all. An interrupted run resumes from
    its checkpoint.

    Parameters
    ----------
    model : Model
        The starting weights.
    examples : sequence of Example
        From `make_examples`, all at one pixel size.
    settings : TrainingSettings
    path : Path
        The safetensors file to write. The report and the checkpoint lie beside it.
    origin : str
        A description of `model`, which is stored with the result.
    device : str
        A PyTorch device.
    tell : callable
        Receives each line of progress.

    Returns
    -------
    Adaptation
        The validation F1 scores before and after training, the report's path, and any warnings.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876, section IV.
    """
    training, validation, unit = split_examples(examples, VALIDATION_SHARE, settings.seed)
    validation = _thinned(validation)
    pixel_mm = float(np.mean(examples[0].pixel_mm))
    model = replace(model, pixel_range_mm=(pixel_mm / _SAME_PIXEL, pixel_mm * _SAME_PIXEL))
    overruled = model.safeguarded and _overrules_safeguard(examples)
    model = replace(model, safeguarded=model.safeguarded and not overruled)
    facts = {"Started from": origin, "Training": _describe(training), "Validation": _describe(validation)}
    tell(f"Learning from {facts['Training']}, and validating on {facts['Validation']}.")

    # A centre is weighed against the background pixels, and coarser ones are fewer.
    scaled = replace(settings, centre_weight=settings.centre_weight * (MARMONET_PIXEL_MM / pixel_mm) ** 2)
    trainer = Trainer(replace(model, thorough=False), validation, _part(scaled, 1 - REFIT_SHARE), device)
    checkpoint, fingerprint = path.with_name(f"{path.name}.checkpoint"), _fingerprint(model, examples)
    if trainer.resume(checkpoint, fingerprint):
        tell(f"Resuming at step {trainer.history[-1].step} from {checkpoint}.")
    while not trainer.finished:
        done = trainer.run_round(training)
        trainer.save(checkpoint, fingerprint)
        tell(f"Step {done.step}, {done.seconds:.0f} s: loss {done.loss:.4f}, validation F1 {done.f1:.3f}")

    trainer.best = replace(trainer.best, thorough=model.finds_cells)
    scores = validate(trainer.best, validation, settings.match_radius_mm, device)
    trainer.best = replace(trainer.best, threshold=scores.threshold)
    tell("Refitting on all images.")
    final, basis = _refit(trainer, training + validation, _part(scaled, REFIT_SHARE)), "validation"
    if _too_few(validation) or not trainer.kept_latest:  # earlier weights' threshold need not suit these
        pooled = validate(final, _thinned(training + validation), settings.match_radius_mm, device)
        final, basis = replace(final, threshold=pooled.threshold), "validation and training"
    before, after = trainer.history[0].f1, scores.f1
    held_out = sorted({one.name for one in validation})
    provenance = {"StartedFrom": origin, "Settings": asdict(settings), "ValidationImages": held_out, "F1": after}
    save_model(path, replace(final, provenance=provenance))
    last = trainer.history[-1]
    facts |= {
        "Network": f"{model.architecture}, for {model.task}, at {pixel_mm * 1000:.3g} µm a pixel",
        "Run": f"{last.step} steps in {last.seconds:.0f} s, seed {settings.seed}, then a refit on all images",
        "Threshold": f"{final.threshold:.3f}, chosen on the {basis} images",
    }
    result = Adaptation(before, after, path.with_suffix(".html"), _warnings(trainer, unit))
    if overruled:
        result.warnings.append(
            "Your labels call some long, very bright structures background or artefacts, so this model lacks the "
            "rules that always mark those as tracer. Check its masks where the label is brightest."
        )
    write_page(result.page, trainer, facts, result.warnings)
    checkpoint.unlink(missing_ok=True)
    return result
