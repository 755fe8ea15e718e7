"""Train the shipped weights: python recipes/shipped_weights.py tracer|cells|retrograde --data PUBLIC_DATA

Train `cells` before `retrograde`, which starts from it. A stopped run goes on from its last round when started again.
Only `tracer` reads real images, all under permissive licences. It learns from the three labelled planes of TRAILMAP's
training example, and from simulated axons planted in half of cellfinder's background channel and in three of BaSiCPy's
tiles. Parts of two of TRAILMAP's validation cubes have a say in the threshold.
"""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import tifffile
from scipy.special import expit

from bmcr_app.core.geometry import Array
from bmcr_app.core.resources import limit_threads
from bmcr_app.nets.examples import ARTEFACT, BACKGROUND, TRACER, Example, make_examples
from bmcr_app.nets.levels import Levels, estimate_levels
from bmcr_app.nets.model import Model, load_model, new_model, save_model, shipped_model
from bmcr_app.nets.settings import TASKS, Task, TrainingSettings
from bmcr_app.nets.training import Trainer
from bmcr_app.nets.validation import LOGITS, Validation, validate
from bmcr_app.simulate.patches.cells import cell_scene
from bmcr_app.simulate.patches.drawing import Canvas, blur
from bmcr_app.simulate.patches.tracer import TracerScene, planted_scene, tracer_scene

# MarmoNet's weights suit a few hand-marked artefacts. Here every one is marked, and milder weights train better.
SETTINGS = {
    "tracer": TrainingSettings(
        33000, rounds=22, batch=6, patch_px=96, learning_rate=0.008, tracer_weight=2, thin_weight=3, artefact_weight=4
    ),
    "cells": TrainingSettings(3000, rounds=6, learning_rate=0.008, centre_weight=25),
    "retrograde": TrainingSettings(600, rounds=1, learning_rate=0.002, centre_weight=25),
}
SCENES_A_ROUND = 500
VALIDATION_SCENES = 200
REAL_A_ROUND, PLANTED_A_ROUND = 60, 200
SCENE_PX = 192
CELLFINDER_TRAINS = np.s_[:, :, 334:]  # the benchmarks plant their axons in the other columns
UNSCORED = {0: np.s_[:, 38:], 4: np.s_[:43]}  # the rest of these cubes recurs in those that the benchmarks score


def with_levels(rng: np.random.Generator, scene: TracerScene) -> Example:
    """Half of the scenes get the levels that a single image would, and half the true ones with a wide error."""
    image, labels = scene.image, scene.labels
    if rng.random() < 0.15:  # as an image is continued beyond its edge
        rows = np.abs(np.arange(len(labels)) - rng.integers(len(labels)))
        image, labels = image[:, rows], labels[rows]
    if rng.random() < 0.5 and np.mean(labels == TRACER) < 0.4 and np.mean(labels == 0) < 0.4:
        levels = estimate_levels(*image)
    else:
        error = rng.lognormal(0, 0.4 if rng.random() < 0.9 else 1.2) * rng.lognormal(0, 0.2, len(image))
        levels = Levels(*(scene.tissue_level * error))
    return Example("simulated", above_dark(image, levels), labels, (scene.pixel_um / 1000,) * 2, levels.above_dark())


def above_dark(image: Array, levels: Levels) -> Array:
    return np.maximum(image - np.float32(levels.darks)[: len(image), None, None], 0)


@cache
def real_tissue(data: Path) -> list[Array]:
    """Unlabelled two-photon cortex, and wide-field tiles. Each is (channel, row, column), and about 1 bright."""
    folder = data / "stpt-cellfinder" / "detection" / "crop_planes"
    planes = zip(*(sorted(folder.glob(f"{channel}/*.tif")) for channel in ("ch1", "ch0")), strict=True)
    cortex = [np.stack([tifffile.imread(path) for path in pair])[CELLFINDER_TRAINS] for pair in planes]
    tiles = [tifffile.imread(path)[None] for path in sorted(data.glob("mosaic-basic-brain/*.tif"))[20:35:5]]
    return [np.float32(one / np.median(one, axis=(1, 2), keepdims=True)) for one in cortex + tiles]


def planted(data: Path, draw: int) -> list[Example]:
    """Simulated axons in real tissue, at several pixel sizes and with less noise as planes are averaged."""
    rng, images, examples = np.random.default_rng([len(TASKS) + 1, draw]), real_tissue(data), []
    for index in rng.integers(len(images), size=PLANTED_A_ROUND):
        alike = [one for one in images[index : index + rng.integers(1, 4)] if one.shape == images[index].shape]
        tissue = np.mean(alike, axis=0)[: 1 if rng.random() < 0.7 else 2]
        side = SCENE_PX if rng.random() < 0.5 else int(SCENE_PX * rng.uniform(0.5, 1.7))
        top, left = (rng.integers(length - side) for length in tissue.shape[1:])
        top *= rng.random() < 0.7  # the pia lies at the top, and is the hardest part
        squares = tissue[:, top : top + side, left : left + side]
        resized = [cv2.resize(square, (SCENE_PX, SCENE_PX), interpolation=cv2.INTER_AREA) for square in squares]
        black = rng.uniform(0, 0.8) * (rng.random() < 0.25)  # a black level set too high
        tissue = np.maximum(np.stack(resized) - black, 0) / (1 - black)
        examples.append(with_levels(rng, planted_scene(rng, np.float32(tissue), 2 * side / SCENE_PX)))
    return examples


def cell_example(rng: np.random.Generator, task: Task) -> Example:
    scene = cell_scene(rng, widefield=rng.random() < (0.85 if task == "retrograde" else 0.35))
    return Example("simulated", scene.image, scene.centres, (scene.pixel_um / 1000,) * 2)


def simulate(task: Task, count: int, draw: int) -> list[Example]:
    rng = np.random.default_rng([TASKS.index(task), draw])
    return [
        with_levels(rng, tracer_scene(rng, SCENE_PX)) if task == "tracer" else cell_example(rng, task)
        for _ in range(count)
    ]


def trailmap(data: Path, draw: int) -> list[Example]:
    """The labelled planes as other brains might show them: blended with a neighbour, sparser, fainter and noisier."""
    folder = data / "axons-trailmap" / "training-original"
    volume = tifffile.imread(folder / "volumes" / "training_example_original.tif").astype(np.float32)
    labels = tifffile.imread(folder / "labels" / "training_example_label.tif")
    labels = np.where(labels <= ARTEFACT, labels, 0).astype(np.uint8)
    canvas, examples = Canvas(np.random.default_rng([len(TASKS), draw]), volume.shape[1], 4), []
    for z in np.resize(np.flatnonzero(labels.any(axis=(1, 2))), REAL_A_ROUND):
        plane = volume[z] + canvas.rng.uniform(0, 0.6) * (volume[z + canvas.rng.choice((-1, 1))] - volume[z])
        contrast = canvas.between(0.08, 1.2)
        kept = expit(8 * (canvas.field(canvas.between(15, 40)) - canvas.rng.uniform(0, 1) + 9 * canvas.chance(0.5)))
        shading = np.exp(canvas.between(0.01, 0.1) * canvas.field(40))
        light = (1 + contrast * kept * (plane / np.percentile(plane, 20) - 1)) * shading
        noise = blur(canvas.rng.standard_normal(plane.shape, np.float32), canvas.rng.uniform(0, 0.7))
        image = np.maximum(light + contrast * canvas.between(0.01, 0.1) * noise / noise.std(), 0).astype(np.float32)
        shown = np.where(kept > 0.7, labels[z], BACKGROUND * (kept < 0.02)).astype(np.uint8)
        levels = estimate_levels(image) if canvas.chance(0.7) else Levels(1)
        examples.append(Example("trailmap", above_dark(image[None], levels), shown, (0.004,) * 2, levels.above_dark()))
    return examples


def tracer_threshold(model: Model, scenes: list[Example], data: Path) -> float:
    """Chosen on simulated and real axons, with equal weight."""
    folder, real = data / "axons-trailmap" / "validation-set", []
    for number, part in UNSCORED.items():
        volume = tifffile.imread(folder / "volumes" / f"volume-{number}.tiff")
        levels = estimate_levels(volume)
        for plane, labels in zip(volume, tifffile.imread(folder / "labels" / f"label-{number}.tiff"), strict=True):
            kept = np.zeros_like(labels)
            kept[part] = labels[part]
            real += make_examples(model, "trailmap", [plane], kept, (0.004, 0.004), levels=levels)
    weight = sum(len(one.positives) for one in scenes) / sum(len(one.positives) for one in real)
    counts = [validate(model, examples, 0).counts for examples in (scenes, real)]
    return Validation(np.concatenate([counts[0], weight * counts[1]])).threshold


def cell_threshold(model: Model, scenes: list[Example]) -> float:
    """The highest that does nearly best, because far more of a brain than of these scenes holds no cell."""
    f1 = validate(model, scenes, TrainingSettings.match_radius_mm).curves[2]
    return float(expit(LOGITS[f1 >= f1.max() - 0.005].max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds the public data sets")
    parser.add_argument("--out", type=Path, default=shipped_model("tracer").parent)
    arguments = parser.parse_args()
    limit_threads(1)  # sums then keep their order, and the result its last digit
    task, settings = arguments.task, SETTINGS[arguments.task]
    model = new_model(task)
    if task == "retrograde":
        model = replace(load_model(arguments.out / "cells.safetensors", task), task=task)
    scenes = simulate(task, VALIDATION_SCENES, 0)
    trainer = Trainer(model, scenes, settings)
    checkpoint = arguments.out / f".{task}.checkpoint"
    trainer.resume(checkpoint, task)
    while not trainer.finished:
        draw = max(1, len(trainer.history))
        real = trailmap(arguments.data, draw) + planted(arguments.data, draw) if task == "tracer" else []
        print(trainer.run_round(simulate(task, SCENES_A_ROUND, draw) + real), flush=True)
        trainer.save(checkpoint, task)
    model = trainer.best
    threshold = tracer_threshold(model, scenes, arguments.data) if task == "tracer" else cell_threshold(model, scenes)
    provenance = {
        "Data": ["simulation", *(["trailmap", "cellfinder", "basicpy"] if task == "tracer" else [])],
        "Settings": asdict(settings),
    }
    save_model(arguments.out / f"{task}.safetensors", replace(model, threshold=threshold, provenance=provenance))
    checkpoint.unlink()


if __name__ == "__main__":
    main()
