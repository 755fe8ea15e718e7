"""`bmcr_app.run` against the command."""

import inspect
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import pytest

import bmcr_app
from bmcr_app.api.levels.options import RunOptions
from bmcr_app.cli.app import build_parser
from bmcr_app.io.locks import lock_subject
from support import brains, small_demo
from support.app import bmcr_app as command
from support.results import differences, results_of


def test_a_script_without_a_main_guard_runs_once_with_two_workers_in_silence(script_run):
    """The script itself compares its environment, folder, logging, signals and threads before and after."""
    top, done = script_run
    assert (done.returncode, done.stdout, done.stderr) == (0, "['02']\n", "")
    assert (top / "started.txt").read_text() == "once "


def test_the_command_finds_nothing_to_redo(demo):
    said = command(demo / "sourcedata/raw", demo, "--config", demo / "sourcedata/demo.toml", "--dry-run").text
    assert "All are done." in said


def test_every_flag_is_a_keyword_with_the_same_default():
    flags = vars(build_parser().parse_args(["bids", "out", "participant"]))
    keywords = {name: one.default for name, one in inspect.signature(bmcr_app.run).parameters.items()}
    shared = flags.keys() - {"bids_dir", "output_dir", "mem_mb", "bids_exec_spec"}
    assert {name: keywords.get(name, "absent") for name in shared} == {name: flags[name] for name in shared}
    assert shared <= {one.name for one in fields(RunOptions)}


@pytest.mark.parametrize(
    ("keywords", "error", "said"),
    [
        ({"level": "subjects"}, bmcr_app.UnknownLevelError, "participant or group"),
        ({"nprocs": 0}, bmcr_app.UsageError, "whole number of 1 or more"),
        ({"device": "gpu"}, bmcr_app.UsageError, "auto, cpu, cuda"),
        ({"participant_label": []}, bmcr_app.UsageError, "is empty"),
        ({"config": 3}, bmcr_app.UsageError, "a path is needed"),
    ],
)
def test_wrong_arguments_start_nothing(tmp_path, keywords, error, said):
    with pytest.raises(error, match=said):
        bmcr_app.run(tmp_path / "bids", tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


@pytest.mark.exhaustive
def test_an_error_of_the_run_reaches_a_thread_with_its_class(demo, capfd):
    with ThreadPoolExecutor(1) as pool:
        failed = pool.submit(bmcr_app.run, demo / "sourcedata/raw", demo, participant_label="20")
    with pytest.raises(bmcr_app.NoMatchError, match=r"no subject '20'\. Choose from: 02"):
        failed.result()
    assert capfd.readouterr() == ("", "")


@pytest.mark.exhaustive
def test_it_writes_the_commands_bytes_and_names_a_subject_that_fails(tmp_path, capsys):
    bids = brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:, 4:8])
    (tmp_path / "config.toml").write_text("[intensity]\nconnected = true\n")
    command(bids, tmp_path / "expected", "--config", tmp_path / "config.toml")
    (bids / "sub-02").mkdir()
    options = {"config": {"intensity": {"connected": True}}, "nprocs": 1, "device": "cpu"}

    assert bmcr_app.run(bids, tmp_path / "out", participant_label="01", dry_run=True, **options).subjects == []
    assert "Nothing was written" in capsys.readouterr().out
    with pytest.raises(bmcr_app.MissingInputError, match="sub-02"):
        bmcr_app.run(bids, tmp_path / "out", verbose=True, **options)
    assert "sub-01 is done" in capsys.readouterr().out
    assert differences(results_of(tmp_path / "out"), results_of(tmp_path / "expected")) == []
    with pytest.raises(bmcr_app.UsageError, match="Did you mean 'connected'"):
        bmcr_app.run(bids, tmp_path / "out", config={"intensity": {"conected": True}})


@pytest.mark.exhaustive
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["interrupted", "killed"])
def test_the_run_ends_with_its_caller(tmp_path, number):
    bids, out = small_demo.write_dataset(tmp_path), tmp_path / "demo"
    script = (
        "import signal, sys, bmcr_app; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "bmcr_app.run(*sys.argv[1:], nprocs=2, verbose=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script, bids, out], stdout=subprocess.PIPE, text=True) as caller:
        assert any("%]" in line for line in caller.stdout)
        os.kill(caller.pid, number)
    for _ in range(300):
        try:
            with lock_subject(out / "logs", "sub-02", out):
                break
        except bmcr_app.BusyError:
            time.sleep(0.1)
    else:
        pytest.fail("the run still holds its subject")
    assert "not finished" in (out / "sub-02.html").read_text()
