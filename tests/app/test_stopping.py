"""A run that is stopped at any point leaves nothing that passes for finished, and resumes to the same result."""

import errno
import fcntl
import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from cortex.shapes import install_brain

from bmcr_app.core.errors import BusyError
from bmcr_app.cortex.files import fields
from bmcr_app.cortex.files.store import hemispheres
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.io import locks
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine.pool import Pool
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.template.flatmaps import FlattenTemplate, cortex_masks
from support import brains
from support.app import BIN, bmcr_app
from support.results import differences, results_of, visible_files
from support.stopping import STOPS, run_forked, stop_at

STORE = "micr/sub-01_sample-brain_space-2PE_desc-stitched_2PE"
LATEST_POINT = int(os.environ.get("BMCR_STOP_WITHIN", 160))
"""Each try is stopped within so many changes to files."""
MOST_STOPS = 1000 if "BMCR_STOP_WITHIN" in os.environ else 100
"""Stopped within 50 changes, a sound run needs about a hundred tries."""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top = tmp_path_factory.mktemp("stopping")
    bids = brains.write_in_place(top / "bids", brains.tiny_brain()[:, 3:9])
    bmcr_app(bids, top / "whole")
    return bids, results_of(top / "whole")


def finished_sections(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("sub-01/.records/*/*/[0-9]*.json")}


def assert_nothing_damaged(out, whole):
    found = {name: content for name, content in results_of(out).items() if not name.endswith(".partial")}
    assert [name for name in found if not name.endswith("zarr.json") and found[name] != whole[name]] == []
    for image in (f"{STORE}.ome.zarr", f"{STORE}.ome.zarr/labels/tracer"):
        if "ome" in json.loads(found.get(f"{image}/zarr.json", "{}")).get("attributes", {}):
            assert {name for name in whole if name.startswith(f"{image}/0/")} <= found.keys()
    if (page := out / "sub-01.html").exists() and "Finished" in page.read_text():
        assert differences(found, whole) == []


@pytest.mark.parametrize("kind", ["in turn", *(pytest.param(how, marks=pytest.mark.exhaustive) for how in STOPS)])
def test_a_run_stopped_again_and_again_ends_with_the_same_result(study, tmp_path, kind):
    (bids, whole), out, points = study, tmp_path / "out", random.Random(kind)
    stops, done = 0, {}
    for how in itertools.cycle([kind] if kind in STOPS else STOPS):
        status, text = run_forked(bids, out, stop_at, points.randint(5, LATEST_POINT), how, out)
        if not status:
            break
        assert (status, "Traceback" in text) == (STOPS[how], False), text
        assert how != "ENOSPC" or "No space left on device" in text
        assert_nothing_damaged(out, whole)
        assert done.items() <= finished_sections(out).items(), "a finished section was done again"
        done, stops = finished_sections(out), stops + 1
        assert stops < MOST_STOPS, "the run makes no headway"
    print(f"{kind}: stopped {stops} times")
    assert stops >= 5
    assert differences(results_of(out), whole) == []
    assert [path.name for path in (out / "sub-01").rglob(".*")] == [".records"]


@pytest.mark.parametrize("limit", [20_000, pytest.param(50_000, marks=pytest.mark.exhaustive), 150_000])
def test_a_write_that_breaks_off_half_way_is_told_plainly_and_resumed(study, tmp_path, limit):
    (bids, whole), out = study, tmp_path / "out"
    status, text = run_forked(bids, out, resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
    assert (status, "File too large" in text, "Traceback" in text) == (74, True, False), text
    assert_nothing_damaged(out, whole)
    if limit == 50_000:
        bmcr_app(bids, out)
        assert differences(results_of(out), whole) == []


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def living_in_session(leader):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, session = path.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            continue
        found += [path] * (int(session) == leader and state != "Z")
    return found


def test_workers_end_with_a_killed_run_and_two_workers_give_the_same_result(study, tmp_path):
    (bids, whole), out = study, tmp_path / "out"
    with subprocess.Popen([BIN / "bmcr-app", bids, out, "participant", "--nprocs", "2"], start_new_session=True) as run:
        wait_for(lambda: finished_sections(out))
        assert len(living_in_session(run.pid)) >= 3
        run.kill()
    wait_for(lambda: not living_in_session(run.pid), 20)
    assert_nothing_damaged(out, whole)
    assert "has not finished" in (out / "sub-01.html").read_text()
    bmcr_app(bids, out, "--nprocs", 2)
    assert differences(results_of(out), whole) == []


def test_a_killed_worker_fails_its_own_step_alone():
    pool = Pool(2, reuse=True)
    try:
        other = pool.submit(time.sleep, 0.3)
        with pytest.raises(BusyError, match="because memory ran out"):
            pool.submit(signal.raise_signal, signal.SIGKILL).result()
        assert other.result() is None
        assert pool.submit(os.getpid).result() == pool.submit(os.getpid).result()
    finally:
        pool.shutdown()


def test_a_step_of_a_stopped_run_holds_off_the_next_run_and_no_more_of_them_begin(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_PATIENCE_S", 0)
    with locks.lock_subject(tmp_path, "sub-01", tmp_path) as earlier:
        pass
    with earlier.shown(), pytest.raises(BusyError, match="Jobs of a stopped run"):
        locks.lock_subject(tmp_path, "sub-01", tmp_path).__enter__()
    with locks.lock_subject(tmp_path, "sub-01", tmp_path) as later, later.shown(), pytest.raises(BusyError):
        earlier.shown().__enter__()


def test_without_locks_the_later_run_stops_the_earlier(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with (
        locks.lock_subject(tmp_path, "sub-01", tmp_path) as earlier,
        locks.lock_subject(tmp_path, "sub-01", tmp_path),
        pytest.raises(BusyError, match="taken its place"),
    ):
        earlier.shown().__enter__()


def test_a_template_that_was_flattened_on_one_side_only_is_flattened_again(tmp_path, monkeypatch):
    def full_disk(path, *more, real=fields.write_forward):
        if "hemi-R" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, *more)

    run = Run(tmp_path, tmp_path, tmp_path, Config())
    template, settings = install_brain(tmp_path), FlatmapSettings((24, 24, 4), spacing_mm=0.25)
    inputs = {"template": template, "masks": cortex_masks(template), "midline": template.midline, "settings": settings}
    step = FlattenTemplate(run, tmp_path / "flatmaps.json", **inputs)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(fields, "write_forward", full_disk)
        step.execute()
    assert list(hemispheres(template)) == ["L"]
    warnings = step.execute()["warnings"]
    assert list(hemispheres(template)) == ["L", "R"]
    assert step.status().results["warnings"] == warnings


def test_the_group_level_stopped_again_and_again_ends_with_the_same_template_and_tables(tmp_path):
    bids, whole = brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:1]), tmp_path / "whole"
    (config := tmp_path / "config.toml").write_text("[registration]\neffort = 0.2\n[template]\niterations = 1\n")
    bmcr_app(bids, whole)
    out, points, stops = shutil.copytree(whole, tmp_path / "out"), random.Random(0), 0
    options = {"words": ("--config", config), "level": "group"}
    assert run_forked(bids, whole, int, **options)[0] == 0
    for how in itertools.cycle(STOPS):
        status, text = run_forked(bids, out, stop_at, points.randint(10, 25 + 5 * stops), how, out, **options)
        if not status:
            break
        assert (status, "Traceback" in text) == (STOPS[how], False), text
        stops += 1
    print(f"stopped {stops} times")
    assert stops >= 4
    for folder in ("templateflow", "group"):
        assert visible_files(whole / folder)
        assert differences(visible_files(out / folder), visible_files(whole / folder)) == []
