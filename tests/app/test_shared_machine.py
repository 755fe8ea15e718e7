"""A run on a machine that is not the user's own: no home, no network, other runs beside it, and too little room."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from bmcr_app.io.images.store import SectionWriter
from bmcr_app.workflows.engine import estimates
from support import brains
from support.app import bmcr_app, stamps_of
from support.results import differences, results_of

BRAIN = brains.tiny_brain()[:, 4:8]
BOTH_LEVELS = """
import sys
from bmcr_app.cli.app import main
sys.exit(max(main([*sys.argv[1:3], level, *sys.argv[3:]]) for level in ("participant", "group")))
"""
WATCHED = """
import json, os, sys
touched = set()
def hook(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        touched.add(event)
        raise OSError("no network")
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if not isinstance(arguments[0], int):
            touched.add(os.path.abspath(arguments[0]))
sys.addaudithook(hook)
from bmcr_app.cli.app import main
status = main(sys.argv[1:])
print(json.dumps(sorted(touched)))
sys.exit(status)
"""


@pytest.fixture
def bids(tmp_path):
    return brains.write_sections(tmp_path / "bids", BRAIN)


def test_two_processes_share_the_output_and_need_no_home_no_network_and_no_right_to_the_input(bids, tmp_path):
    brains.write_sections(bids, BRAIN[:, ::-1], "02")
    out, scratch, inputs = tmp_path / "out", tmp_path / "tmp", stamps_of(bids)
    scratch.mkdir()
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL", "NO_ET", "NIPY"))}
    options = {"env": kept | {"HOME": str(tmp_path / "no home"), "TMPDIR": str(scratch)}, "stdout": subprocess.PIPE}
    command = [sys.executable, "-B", "-c", WATCHED, bids, out, "participant", "--nprocs", "1", "--participant-label"]
    runs = [subprocess.Popen([*command, label], **options) for label in ("01", "02")]
    for run, (printed, _) in [(run, run.communicate()) for run in runs]:
        touched = json.loads(printed.splitlines()[-1])
        assert (run.returncode, len(touched) > 50) == (0, True)
        assert [one for one in touched if not one.startswith((str(out), str(scratch), "/dev/"))] == []
    assert stamps_of(bids) == inputs
    bmcr_app(bids, tmp_path / "alone")
    for label in ("01", "02"):
        assert differences(results_of(out, label), results_of(tmp_path / "alone", label)) == []


@pytest.mark.exhaustive
def test_both_levels_in_one_process_need_no_home(bids, tmp_path):
    """As in the demo, where the workers of the template loop inherit the participant level's environment."""
    out, home = tmp_path / "out", tmp_path / "a file" / "home"
    home.parent.touch()  # so that not even root can make it
    brains.write_sections(bids, BRAIN[:, ::-1], "02")
    (tmp_path / "quick.toml").write_text("[registration]\neffort = 0.2\n[template]\niterations = 1\n")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL", "PYDRA"))}
    command = [sys.executable, "-c", BOTH_LEVELS, bids, out, "--nprocs", "2", "--config", tmp_path / "quick.toml"]
    subprocess.run(command, env=kept | {"HOME": str(home), "TMPDIR": str(tmp_path)}, check=True)
    assert (out / "templateflow" / "tpl-Study" / "template_description.json").is_file()


def test_an_old_failure_leaves_the_report_and_the_work_folder_once_it_is_mended(bids, tmp_path, monkeypatch):
    out = tmp_path / "out"
    with monkeypatch.context() as broken:
        broken.setattr(SectionWriter, "push", lambda *_: os.stat("/no/such/disk"))  # noqa: PTH116
        assert bmcr_app(bids, out, check=False).status == 74
    assert "/no/such/disk" in (out / "sub-01.html").read_text()
    assert list(out.glob(".work/participant-*"))
    bmcr_app(bids, out)
    page = (out / "sub-01.html").read_text()
    assert ("/no/such/disk" in page, "Finished" in page) == (False, True)
    assert not list(out.glob(".work/participant-*"))


def test_a_dry_run_states_time_memory_and_disk_and_what_will_not_fit(bids, tmp_path, monkeypatch):
    out = tmp_path / "out"
    text = bmcr_app(bids, out, "--dry-run").text
    assert re.search(r"time +1 min on 1 core.*\n +memory +up to [\d.]+ GB.*\n +disk +0.1 GB", text)
    assert not re.search("are free|--mem-gb 0.5|this job ends", text)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1))
    text = bmcr_app(bids, out, "--dry-run", "--mem-gb", 0.5).text
    assert all(words in text for words in ("are free at", "more than --mem-gb 0.5", "this job ends in"))
    assert not out.exists()


def test_a_run_warns_of_a_shortage_before_its_first_step(bids, tmp_path, monkeypatch):
    monkeypatch.setattr(estimates, "available_memory_gb", lambda: 0.5)
    monkeypatch.setattr(SectionWriter, "push", lambda *_: os.stat("/no/such/disk"))  # noqa: PTH116
    text = bmcr_app(bids, tmp_path / "out", check=False).text
    assert text.index("may use only 0.5 GB") < text.index("%] sub-01: Placing the tiles and sections")
