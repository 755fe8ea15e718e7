"""Stopping and rerunning the participant level on brains with every kind of data."""

import random
import re
import subprocess
import time

from bmcr_app.workflows import init_participant_wf
from support.app import BIN, bmcr, bmcr_app
from support.results import differences, visible_files
from support.steps import run_in_order
from support.stopping import STOPS, run_forked, stop_at

QUICK = "[registration]\neffort = 0.3\n"


def results(out):
    """Reports and logs state the time of their run, or that it has not finished."""
    changing = re.compile(r"^logs/|\.(html|partial)$")
    return {name: content for name, content in visible_files(out).items() if not changing.search(name)}


def test_every_branch_resumes_to_the_same_result_and_reruns_quickly(tmp_path, record):
    bids, whole, out, points = tmp_path / "bids", tmp_path / "whole", tmp_path / "out", random.Random(0)
    bmcr("simulate", bids, "--pixel-size", 24, "--spacing", 250, "--histology")
    bmcr("template", "flatmap", "Phantom", "--size", 60, 60, 6, "--templates-dir", bids / "derivatives/templateflow")
    (config := tmp_path / "quick.toml").write_text(QUICK)
    words, start = ("--config", config), time.perf_counter()
    bmcr_app(bids, whole, *words)
    middle = time.perf_counter()
    subprocess.run([BIN / "bmcr-app", bids, whole, "participant", "--nprocs", "1", *words], check=True)
    first_s, second_s, expected, stops = middle - start, time.perf_counter() - middle, results(whole), 0
    while True:
        how = points.choice(list(STOPS))
        status, text = run_forked(bids, out, stop_at, points.randint(20, 500), how, out, words=words)
        if not status:
            break
        assert (status, "Traceback" in text) == (STOPS[how], False), text
        stops += 1
        assert stops < 200, "the run makes no headway"
        found = {name: content for name, content in results(out).items() if not name.endswith("zarr.json")}
        assert [name for name in found if found[name] != expected.get(name)] == []
    record(first_s=first_s, second_s=second_s, stops=stops, files=len(expected))
    assert differences(results(out), expected) == []
    run_in_order(init_participant_wf(bids, tmp_path / "shuffled", config=config, device="cpu"), seed=0)
    assert differences(results(tmp_path / "shuffled"), expected) == []  # a missing edge would show
    assert second_s < 0.1 * first_s
