from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from bmcr_app.io.tables.tabular import write_table
from bmcr_app.nets.adaptation import adapt
from bmcr_app.nets.drafts import draft_tracer
from bmcr_app.nets.examples import make_examples, split_examples
from bmcr_app.nets.inference import NetDetector, NetSegmenter
from bmcr_app.nets.labels import read_examples
from bmcr_app.nets.model import load_model, new_model
from bmcr_app.nets.patches import Batches
from bmcr_app.nets.sections import ImageFile, Source
from bmcr_app.nets.settings import TrainingSettings
from bmcr_app.nets.training import Trainer
from support.axon_sets import axoden
from support.drawn_sections import axon_labels, axons, cells
from support.labelled_sets import axon_scores, cell_scores

PIXEL = (0.0014, 0.0014)
QUICK = TrainingSettings(steps=8, rounds=3, batch=4, patch_px=32)


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("images", "labels"):
        (tmp_path / name).mkdir()


def tracer_examples(model, name="a", seed=0, plane=0):
    tracer, background, distance = axons((72, 88), seed)
    return make_examples(model, name, [tracer, background], axon_labels(distance), PIXEL, plane=plane)


def test_training_teaches_a_stain_that_the_shipped_network_cannot_see(bmcr, tmp_path, cell_model):
    def dark_cells(seed):
        image, centres = cells(seed=seed)
        return 1400 - image, centres

    for seed, stem in enumerate(["<b>one", "two & three"]):
        image, centres = dark_cells(seed)
        tifffile.imwrite(f"images/{stem}.tif", image)
        write_table(tmp_path / f"labels/{stem}.tsv", ("column", "row"), centres[:, ::-1])
    assert bmcr("train", "cells", "images", "labels", "m.safetensors", "--pixel-size", 1.4, "--steps", 50)[0] == 0
    image, centres = dark_cells(9)
    before, after = (
        cell_scores([NetDetector(model)(image, PIXEL)], [centres], 4)["f1"]
        for model in (cell_model, load_model(tmp_path / "m.safetensors", "cells"))
    )
    assert before < 0.3
    assert after > 0.9
    page = (tmp_path / "m.html").read_text()
    assert "&lt;b&gt;one" in page or "two &amp; three" in page
    assert sorted(path.name for path in tmp_path.glob("m.*")) == ["m.html", "m.safetensors"]


@pytest.mark.parametrize("task", ["tracer", "cells"])
def test_drafted_labels_can_be_trained_on_and_corrections_are_kept(bmcr, tmp_path, task):
    for seed in range(2):
        tifffile.imwrite(f"images/{seed}.tif", (axons if task == "tracer" else cells)(seed=seed)[0])
    command = ("train", task, "images", "drafts", "m.safetensors", "--pixel-size", 1.4)
    assert "Drafted 2" in bmcr(*command, "--bootstrap")[1]
    corrected = tifffile.imread("drafts/0.tif")
    corrected[:50] = 0
    tifffile.imwrite("drafts/0.tif", corrected)
    assert "Drafted 0" in bmcr(*command, "--bootstrap")[1]
    np.testing.assert_array_equal(tifffile.imread("drafts/0.tif"), corrected)
    assert bmcr(*command, "--steps", 2)[0] == 0
    assert load_model(tmp_path / "m.safetensors", task).provenance["F1"] > 0.7


def test_a_stopped_run_resumes_to_the_very_same_model(tmp_path):
    model = new_model("tracer")
    examples = tracer_examples(model) + tracer_examples(model, "b", 1)

    def stop(message):
        if message.startswith("Step 4"):
            raise KeyboardInterrupt

    adapt(model, examples, QUICK, tmp_path / "whole", origin="")
    with pytest.raises(KeyboardInterrupt):
        adapt(model, examples, QUICK, tmp_path / "resumed", origin="", tell=stop)
    told = []
    adapt(model, examples, QUICK, tmp_path / "resumed", origin="", tell=told.append)
    assert told[1].startswith("Resuming at step 4")
    assert (tmp_path / "whole").read_bytes() == (tmp_path / "resumed").read_bytes()


def test_the_saved_model_has_also_learnt_from_the_validation_image(tracer_model, tmp_path):
    """The two images disagree on nothing, but only one of them has dark axons."""
    tracer, _, distance = axons((72, 88))
    images = {"bright": tracer, "dark": 1400 - tracer}
    examples = [make_examples(tracer_model, k, [v], axon_labels(distance), PIXEL)[0] for k, v in images.items()]
    seed = next(n for n in range(9) if split_examples(examples, 0.2, n)[1][0].name == "dark")
    settings = replace(QUICK, steps=160, rounds=1, learning_rate=0.01, seed=seed)
    result = adapt(tracer_model, examples, settings, tmp_path / "m", origin="")
    mask = NetSegmenter(load_model(tmp_path / "m", "tracer"))(images["dark"], None, PIXEL)
    assert result.after < 0.3
    assert axon_scores([mask], [axon_labels(distance)])["f1"] > 0.5


def test_a_checkpoint_restores_the_optimiser_and_serves_only_its_own_run(tracer_model, tmp_path):
    examples = tracer_examples(tracer_model)
    first, second = (Trainer(tracer_model, examples, QUICK) for _ in range(2))
    first.run_round(examples)
    first.save(tmp_path / "c", "these labels")
    assert not second.resume(tmp_path / "c", "corrected labels")
    assert not Trainer(tracer_model, examples, replace(QUICK, seed=1)).resume(tmp_path / "c", "these labels")
    assert second.resume(tmp_path / "c", "these labels")
    for trainer in (first, second):
        trainer.run_round(examples)
    torch.testing.assert_close(first.network.state_dict(), second.network.state_dict())


def test_validation_keeps_whole_images_apart_or_else_whole_planes(tracer_model):
    planes = [one for name in "abcde" for z in range(2) for one in tracer_examples(tracer_model, name, z, z)]
    training, validation, unit = split_examples(planes, 0.2, 0)
    assert (unit, len(validation)) == ("image", 2)
    assert not {one.name for one in training} & {one.name for one in validation}
    assert split_examples(planes[:2], 0.2, 0)[2] == "plane"
    training, validation, unit = split_examples(planes[:1], 0.2, 0)
    assert unit == "region"
    assert training[0].labels.size + validation[0].labels.size == planes[0].labels.size


def test_the_loss_has_the_papers_weights_and_ignores_unlabelled_pixels(tracer_model):
    image = axons((32, 32))[0]
    labels = np.repeat(np.arange(4), 256).reshape(32, 32)
    labels[0] = 4
    _, targets, weights = Batches(make_examples(tracer_model, "a", [image], labels, PIXEL), QUICK).draw(0)
    assert set(weights[targets == 1]) == {8}
    assert set(weights[targets == 0]) == {0, 1, 100}


def test_augmented_cells_stay_under_their_labels(cell_model):
    image, centres = cells(extent_um=(130, 200))
    batches = Batches(make_examples(cell_model, "a", [image], centres, PIXEL), TrainingSettings(batch=24))
    planes, targets, _ = batches.draw(0)
    assert targets.any(axis=(1, 2)).all()
    assert planes[targets == 1][:, 1].min() > 1  # brighter than the surroundings by half at least


def test_masks_palettes_and_tables_give_the_same_centres(cell_model, tmp_path):
    tifffile.imwrite("images/a.tif", np.ones((40, 60), np.uint8))
    mask = np.zeros((40, 60), np.uint8)
    mask[10:13, 20:25], mask[13:16, 20:25] = 1, 2
    tifffile.imwrite("a.tif", mask)
    palette = Image.fromarray(mask)
    palette.putpalette([9, 9, 9, 255, 0, 0, 0, 255, 0])
    palette.save("a.png")
    (tmp_path / "a.csv").write_text("Column;Row\r\n22,0;11,0\r\n22,0;14,0\r\n", encoding="utf-16")
    sources = {"a": Source(ImageFile.open(tmp_path / "images/a.tif"), finds_cells=True)}
    for name in ("a.tif", "a.png", "a.csv"):
        (example,) = read_examples(cell_model, sources, tmp_path / name, (0.002, 0.002))
        np.testing.assert_allclose(example.labels, [[11, 22], [14, 22]])


@pytest.mark.parametrize(
    ("task", "name", "content", "message"),
    [
        ("tracer", "b.tif", np.full((40, 50), 2), "no labels for images/a.tif"),
        ("tracer", "a.tif", np.full((50, 40), 2), "40 × 50 × 1"),
        ("tracer", "a.tif", np.eye(40, 50) * 255, "no pixel with the value 1, 2 or 3"),
        ("tracer", "a.tif", np.eye(40, 50), "mark no tracer"),
        ("tracer", "a.tif", np.eye(40, 50) * 2, "mark no background"),
        ("tracer", "a.tsv", "row\tcolumn\n", "cannot hold a map"),
        ("cells", "a.tif", np.eye(40, 50) + 1, "Make the background 0"),
        ("cells", "a.tsv", "row\tcolumn\n", "mark no cell"),
        ("cells", "a.tsv", "row\tcolumn\n5\t5\n", "Label a second image"),
        ("cells", "a.tsv", "row\tcolumn\n45\t5\n", "line 2: row is '45'"),
        ("cells", "a.tsv", "x\ty\n5\t5\n", "columns row, column"),
    ],
)
def test_labels_that_cannot_be_used_get_one_message(bmcr, tmp_path, task, name, content, message):
    tifffile.imwrite("images/a.tif", axons((40, 50))[0])
    if isinstance(content, str):
        (tmp_path / "labels" / name).write_text(content)
    else:
        tifffile.imwrite(f"labels/{name}", content.astype(np.uint8))
    status, printed = bmcr("train", task, "images", "labels", "m.safetensors", "--pixel-size", 1.4)
    assert status != 0
    assert message in printed
    assert not list(tmp_path.glob("m.*"))


def test_a_draft_never_calls_a_missed_axon_background():
    tracer, _, distance = axons()
    found = (distance < 1) & (np.indices(tracer.shape)[1] < 130)  # the model misses the right half, and is sure of it
    labels = draft_tracer(tracer, found, np.where(found, 5.0, -9.0), PIXEL[0])
    assert (labels[found] == 2).all()
    assert not (labels[:, 131:][distance[:, 131:] < 1] == 1).any()
    assert np.mean(labels[distance > 4] == 1) > 0.9


def test_training_on_drafts_of_real_axons_keeps_their_area(bmcr, tmp_path):
    images = axoden()
    for name in ("746_TH-CM", "746_TH-PL", "746_TH-MD"):
        tifffile.imwrite(f"images/{name}.tif", images[name])
    command = ("train", "tracer", "images", "drafts", "m.safetensors", "--pixel-size", 0.755)
    assert bmcr(*command, "--bootstrap")[0] == bmcr(*command, "--steps", 60)[0] == 0
    areas = []
    for model in ([], ["--model", "m.safetensors"]):
        assert bmcr("segment", "images/746_TH-CM.tif", "mask.tif", "--pixel-size", 0.755, *model)[0] == 0
        areas.append(tifffile.imread("mask.tif").mean())
    assert areas[0] > 0.08
    assert areas[1] == pytest.approx(areas[0], rel=0.2)


@pytest.mark.parametrize("bright_lines", [2, 3])
def test_labels_can_overrule_the_rules_for_obvious_tracer(tracer_model, tmp_path, bright_lines):
    examples = []
    for seed in range(2):
        tracer, _, distance = axons((72, 88), seed)
        labels, bright = axon_labels(distance), np.arange(72)[:, None] < 40
        labels[bright & (distance < 2.5)] = bright_lines
        image = tracer + 5000 * np.exp(-(distance**2) / 1.6) * bright
        examples += make_examples(tracer_model, str(seed), [image], labels, PIXEL)
    result = adapt(tracer_model, examples, replace(QUICK, steps=2, rounds=1), tmp_path / "m", origin="")
    assert load_model(tmp_path / "m", "tracer").safeguarded == (bright_lines == 2)
    assert any("lacks the rules" in warning for warning in result.warnings) == (bright_lines == 3)
