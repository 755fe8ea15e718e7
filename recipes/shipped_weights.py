"""Train the shipped weights: python recipes/shipped_weights.py tracer|cells|retrograde --data PUBLIC_DATA

Train `cells` before `retrograde`, which starts from it. A stopped run goes on from its last round when started again.
The only real images read are the three labelled planes of TRAILMAP's training example (MIT licence).
"""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import tifffile

from bmcr_app.core.resources import limit_threads
from bmcr_app.nets.examples import Example, make_examples
from bmcr_app.nets.model import Model, load_model, new_model, save_model, shipped_model
from bmcr_app.nets.normalise import Levels, estimate_levels
from bmcr_app.nets.settings import TASKS, Task, TrainingSettings
from bmcr_app.nets.training import Trainer
from bmcr_app.simulate.patches.cells import cell_scene
from bmcr_app.simulate.patches.tracer import tracer_scene

# MarmoNet's weights suit a few hand-marked artefacts. Here every one is marked, and milder weights train better.
SETTINGS = {
    "tracer": TrainingSettings(9000, rounds=5, learning_rate=0.005, tracer_weight=2, artefact_weight=4),
    "cells": TrainingSettings(4800, rounds=4, learning_rate=0.005, centre_weight=25),
    "retrograde": TrainingSettings(700, rounds=1, learning_rate=0.001, centre_weight=25),
}
SCENES_A_ROUND = 900
VALIDATION_SCENES = 200
REAL_SHARE = 0.03


def tracer_example(rng: np.random.Generator) -> Example:
    """The levels are often wrong, as they are in an image that is nearly all agar or all tracer."""
    scene = tracer_scene(rng)
    error = rng.lognormal(0, 0.5 if rng.random() < 0.85 else 1.5) * rng.lognormal(0, 0.2, len(scene.image))
    levels = Levels(*(scene.tissue_level * error))
    if rng.random() < 0.25 and np.mean(scene.labels == 2) < 0.4:
        levels = estimate_levels(*scene.image)
    return Example("simulated", scene.image, scene.labels, (scene.pixel_um / 1000,) * 2, levels)


def cell_example(rng: np.random.Generator, task: Task) -> Example:
    scene = cell_scene(rng, widefield=rng.random() < (0.85 if task == "retrograde" else 0.35))
    return Example("simulated", scene.image, scene.centres, (scene.pixel_um / 1000,) * 2)


def simulate(task: Task, count: int, draw: int) -> list[Example]:
    rng = np.random.default_rng([TASKS.index(task), draw])
    return [tracer_example(rng) if task == "tracer" else cell_example(rng, task) for _ in range(count)]


def trailmap(model: Model, data: Path) -> list[Example]:
    folder = data / "axons-trailmap" / "training-original"
    volume = tifffile.imread(folder / "volumes" / "training_example_original.tif")
    labels = tifffile.imread(folder / "labels" / "training_example_label.tif")
    planes = np.flatnonzero(labels.any(axis=(1, 2)))
    return [one for z in planes for one in make_examples(model, "trailmap", [volume[z]], labels[z], (0.004, 0.004))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds axons-trailmap")
    parser.add_argument("--out", type=Path, default=shipped_model("tracer").parent)
    arguments = parser.parse_args()
    limit_threads(1)  # sums then keep their order, and the result its last digit
    task, settings = arguments.task, SETTINGS[arguments.task]
    model = new_model(task)
    if task == "retrograde":
        model = replace(load_model(arguments.out / "cells.safetensors", task), task=task)
    real = trailmap(model, arguments.data) if task == "tracer" else []
    trainer = Trainer(model, simulate(task, VALIDATION_SCENES, 0), settings)
    checkpoint = arguments.out / f".{task}.checkpoint"
    trainer.resume(checkpoint, task)
    while not trainer.finished:
        examples = simulate(task, SCENES_A_ROUND, max(1, len(trainer.history)))
        print(trainer.run_round(examples + real * round(REAL_SHARE * SCENES_A_ROUND / 3)), flush=True)
        trainer.save(checkpoint, task)
    provenance = {"Data": ["simulation", *{one.name for one in real}], "Settings": asdict(settings)}
    save_model(arguments.out / f"{task}.safetensors", replace(trainer.best, provenance=provenance))
    checkpoint.unlink()


if __name__ == "__main__":
    main()
