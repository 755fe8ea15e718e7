"""F1 on the test part of each public set, through the commands, beside the classical method of the same run."""

import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from bmcr_app.cli.tools import main
from bmcr_app.io.tables.tabular import read_table, write_table
from bmcr_app.nets.examples import make_examples, split_examples
from bmcr_app.nets.inference import NetDetector
from bmcr_app.nets.model import new_model
from bmcr_app.nets.settings import TrainingSettings
from bmcr_app.nets.training import Trainer
from support import missed, public_data
from support.labelled_sets import axon_scores, cell_scores, macaque, tissuecyte, trailmap

SETS = {  # loader, µm a pixel, matching radius in pixels, target as shipped, target after training
    "tissuecyte": (tissuecyte, 1, 8, 0.65, 0.85),
    "macaque": (macaque, 2.5, 6, 0.75, 0.85),
    "trailmap": (trailmap, 4, None, 0.85, 0.90),
}


def bmcr(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def gather(images, folder):
    folder.mkdir(exist_ok=True)
    for one in images:
        shutil.copy(one.path, folder)
    return folder


def read_cells(path):
    table = read_table(path, ("row", "column"))
    return np.column_stack([table.numbers("row"), table.numbers("column")])


def score(name, folder, *options):
    load, pixel_um, radius, *_ = SETS[name]
    images, out = load("test"), folder / "out"
    bmcr("detect" if radius else "segment", gather(images, folder / "test"), out, "--pixel-size", pixel_um, *options)
    truths = [one.truth for one in images]
    if radius:
        return cell_scores([read_cells(out / f"{one.name}.tsv") for one in images], truths, radius)
    return axon_scores([tifffile.imread(out / f"{one.name}.tif") for one in images], truths)


@pytest.mark.parametrize("name", SETS)
def test_shipped_weights(name, tmp_path, record):
    figures = {"shipped": score(name, tmp_path), "classical": score(name, tmp_path, "--model", "classical")}
    if name == "macaque":
        figures["retrograde"] = score(name, tmp_path, "--task", "retrograde")
    record(**figures, target=SETS[name][3])
    assert figures["shipped"]["f1"] > figures["classical"]["f1"]


GOALS = ["tissuecyte", "macaque", pytest.param("trailmap", marks=missed("faint light-sheet axons"))]


@pytest.mark.parametrize("name", GOALS)
def test_goal_of_the_shipped_weights(name, tmp_path):
    assert score(name, tmp_path)["f1"] >= SETS[name][3]


@pytest.mark.parametrize("name", SETS)
def test_after_training(name, tmp_path, record):
    load, pixel_um, radius, _, target = SETS[name]
    images, labels, model = load("development"), tmp_path / "labels", tmp_path / "model.safetensors"
    labels.mkdir()
    for one in images:
        if radius:
            write_table(labels / f"{one.name}.tsv", ("row", "column"), one.truth)
        else:
            tifffile.imwrite(labels / f"{one.name}.tif", one.truth)
    wall, cpu = time.monotonic(), time.process_time()
    task = {"tissuecyte": "cells", "macaque": "retrograde", "trailmap": "tracer"}[name]
    bmcr("train", task, gather(images, tmp_path / "images"), labels, model, "--pixel-size", pixel_um)
    seconds = {"wall_seconds": time.monotonic() - wall, "cpu_seconds": time.process_time() - cpu}
    trained, shipped = score(name, tmp_path, "--model", model), score(name, tmp_path)
    record(trained=trained, shipped=shipped, target=target, **seconds)
    assert trained["f1"] > shipped["f1"] - 0.01


@pytest.mark.parametrize("name", [pytest.param("tissuecyte", marks=missed("one fibre is marked")), "cellfinder"])
def test_real_tissue_without_label(name, tmp_path, record):
    folder, pixel_um = public_data("stpt-cellfinder") / "detection" / "crop_planes" / "ch1", 2
    if name == "tissuecyte":
        folder, pixel_um = gather([one for one in tissuecyte("test") if "empty" in one.name], tmp_path / "crops"), 1
    for command in ("segment", "detect"):
        bmcr(command, folder, tmp_path / name, "--pixel-size", pixel_um)
    masks = np.array([tifffile.imread(path) for path in (tmp_path / name).glob("*.tif")])
    record(
        images=len(masks),
        mm2=masks.size * (pixel_um / 1000) ** 2,
        tracer_pixels_per_million=1e6 * masks.mean(),
        images_with_tracer=int(masks.any(axis=(1, 2)).sum()),
        cells=sum(len(read_cells(path)) for path in (tmp_path / name).glob("*.tsv")),
    )
    assert not masks.any()


def test_compact_against_paper_in_the_same_time(record):
    """Both start from random weights. The paper's network gets smaller batches, or it would make only a few steps."""
    pixel_mm, settings, figures = (0.001, 0.001), TrainingSettings(minutes=4, rounds=1, centre_weight=25), {}
    development, test = tissuecyte("development"), tissuecyte("test")
    for architecture, batch in (("compact", 12), ("paper", 2)):
        model = new_model("cells", architecture)
        examples = [x for one in development for x in make_examples(model, one.name, [one.image], one.truth, pixel_mm)]
        training, validation, _ = split_examples(examples, 0.2, 0)
        trainer = Trainer(model, validation, replace(settings, batch=batch))
        steps = trainer.run_round(training).step
        detect = NetDetector(trainer.best)
        scores = cell_scores([detect(one.image, pixel_mm) for one in test], [one.truth for one in test], 8)
        figures[architecture] = {**scores, "steps": steps}
    record(**figures)
    assert figures["compact"]["f1"] > figures["paper"]["f1"] - 0.01
