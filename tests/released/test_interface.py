"""All that the released commit offered is still offered. The lists beside this file are its own, and only grow."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from bmcr_app.cli import app, tools
from support import brains, parsers
from support.app import bmcr, bmcr_app, rows_of
from support.drawn_sections import axons
from support.released import run_released_script

HERE = Path(__file__).parent
COMMAND_LINE = [list(row.values()) for row in rows_of(HERE / "command_line.tsv")]
DEFAULTS = tomllib.loads((HERE / "defaults.toml").read_text())
WITHOUT_DEFAULT = {
    "injection": {"threshold": 4500},
    "cells": {"model": "cells.safetensors", "threshold": 500},
    "tracer": {"model": "tracer.safetensors", "background_factor": 1.1, "low_threshold": 100, "high_threshold": 300},
    "histology": {"retrograde_model": "cells.safetensors"},
    "retrograde": {"plotted_on": "nissl"},
    "tractography": {"smoothing_um": 100},
    "group": {"covariates": ["age"], "mbca": "mbca"},
}
STILL_TAKEN_BY = {"1": ("1", "?", "+", "*"), "+": ("+", "*"), "?": ("?", "*")}
"""For a released number of values, those that accept the same words."""

_DESCRIBE = """
import dataclasses, json
from bmcr_app.cli import app, tools
from bmcr_app.workflows.config import Config
rows = command_line(app.main) + command_line(tools.main)
print(json.dumps([rows, dataclasses.asdict(Config())]))
"""


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    return brains.write_sections(tmp_path_factory.mktemp("interface") / "bids", brains.tiny_brain())


@pytest.fixture(scope="module")
def offered():
    rows = parsers.command_line(app.main) + parsers.command_line(tools.main)
    return {(command, argument): rest for command, argument, *rest in rows}


def test_the_lists_are_those_of_the_released_code(released_tree):
    rows, settings = json.loads(run_released_script(released_tree, Path(parsers.__file__).read_text() + _DESCRIBE))
    assert rows == COMMAND_LINE
    for table, values in settings.items():
        assert values == DEFAULTS[table] | dict.fromkeys(WITHOUT_DEFAULT.get(table, ()))


def test_a_module_from_outside_the_released_tree_is_noticed(released_tree):
    stray = "import sys, json, bmcr_app\nsys.modules['bmcr_app.stray'] = json\n"
    with pytest.raises(AssertionError, match="not the released code"):
        run_released_script(released_tree, stray)


def test_every_command_and_flag_takes_the_words_that_it_took(offered):
    assert [row[:2] for row in COMMAND_LINE if tuple(row[:2]) not in offered] == []
    for command, argument, count, _, choices in COMMAND_LINE:
        count_today, _, choices_today = offered[command, argument]
        assert count_today in STILL_TAKEN_BY.get(count, (count,)), (command, argument)
        assert choices_today == "any" or set(choices.split(",")) <= set(choices_today.split(",")), (command, argument)


def test_no_released_command_requires_more_than_it_did(offered):
    commands = {command for command, *_ in COMMAND_LINE}
    then = {(command, argument) for command, argument, _, need, _ in COMMAND_LINE if need == "required"}
    today = {key for key, (_, need, _) in offered.items() if need == "required" and key[0] in commands}
    assert today - then == set()


def test_every_config_key_is_accepted(bids, released_tree, tmp_path):
    for task in ("tracer", "cells"):
        shutil.copy(next(released_tree.glob(f"resources/*/{task}.safetensors")), tmp_path)
    (tmp_path / "mbca").mkdir()
    texts = [(HERE / "defaults.toml").read_text()]
    for table, values in WITHOUT_DEFAULT.items():  # one at a time, since a model excludes thresholds
        texts += [f"[{table}]\n{key} = {json.dumps(value)}" for key, value in values.items()]
    for text in texts:
        (tmp_path / "config.toml").write_text(text)
        outcome = bmcr_app(bids, tmp_path / "out", "--config", tmp_path / "config.toml", "--dry-run", check=False)
        assert outcome.status == 0, (text, outcome.text)


def test_exit_statuses_keep_their_meanings(bids, tmp_path):
    out = tmp_path / "out"
    (tmp_path / "empty").mkdir()
    (tmp_path / "damaged.tif").write_text("no image")
    (tmp_path / "wrong.toml").write_text("[tracer]\nunknown = 1")
    (tmp_path / "a file").touch()
    segment = (tmp_path / "mask.tif", "--pixel-size", 1.4)
    outcomes = [
        (0, bmcr("--version", check=False)),
        (16, bmcr_app(tmp_path / "empty", out, check=False)),
        (17, bmcr_app(bids, out, level="session", check=False)),
        (18, bmcr_app(bids, out, "--participant-label", "99", check=False)),
        (64, bmcr_app(bids, out, "--unknown", check=False)),
        (64, bmcr_app(bids, out, "--config", tmp_path / "wrong.toml", check=False)),
        (65, bmcr("segment", tmp_path / "damaged.tif", *segment, check=False)),
        (66, bmcr("segment", tmp_path / "absent.tif", *segment, check=False)),
        (73, bmcr_app(bids, tmp_path / "a file" / "out", check=False)),
    ]
    assert [(status, outcome) for status, outcome in outcomes if outcome.status != status] == []


@pytest.mark.parametrize(
    ("stop", "status"), [(OSError(28, "Full"), 74), (MemoryError(), 75), (KeyboardInterrupt(), 130)]
)
def test_exit_statuses_of_a_run_that_is_cut_short(bids, tmp_path, monkeypatch, stop, status):
    def read(*_, **__):
        raise stop

    (tmp_path / "config.toml").touch()
    monkeypatch.setattr(tomllib, "loads", read)
    assert bmcr_app(bids, tmp_path / "out", "--config", tmp_path / "config.toml", check=False).status == status


def test_the_python_of_the_released_manual_runs():
    from bmcr_app.nets.inference import NetSegmenter
    from bmcr_app.nets.model import load_model, shipped_model
    from bmcr_app.nets.normalise import estimate_levels

    tracer, background, distance = axons()
    pixel_mm = (0.001385, 0.001339)
    model = load_model(shipped_model("tracer"), "tracer")
    segment = NetSegmenter(model, levels=estimate_levels(tracer, background))
    mask = segment(tracer, background, pixel_mm)
    assert mask[distance < 0.7].mean() > 0.9
    assert mask[distance > 4].mean() < 0.01
    assert np.all(np.asarray(segment.halo_at(pixel_mm)) > 0)
    assert np.array_equal(segment(tracer, background, pixel_mm, origin=(0, 0)), mask)
