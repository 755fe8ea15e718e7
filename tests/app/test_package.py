import json
import os
import shlex
import subprocess
import sys
import zipfile

import pytest

from bmcr_app.cli.app import build_parser
from support import ROOT, brains
from support.app import BIN, micr, voxels


def python(*words, **options):
    finished = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_a_wheel_built_from_the_sdist_runs_outside_the_checkout(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert {"bmcr_app/py.typed", "bmcr_app/__init__.pyi"} <= set(wheel.namelist())
    brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:, 4:8], PixelSize=[5, 5, 50])
    script = (
        "import bmcr_app; from bmcr_app.cli.app import main; print(bmcr_app.__file__);"
        "raise SystemExit(main(['bids', 'out', 'participant', '--nprocs', '1']))"
    )
    printed = python("-c", script, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(tmp_path / "site")})
    assert printed.startswith(str(tmp_path / "site"))
    assert voxels(micr(tmp_path / "out", "space-2PE_desc-tracer_density.nii.gz")).any()
    assert "U-Net" in (tmp_path / "out/sub-01.html").read_text()


@pytest.mark.parametrize("program", ["app", "tools"])
def test_help_needs_no_heavy_library(program):
    script = f"import sys; from bmcr_app.cli import {program} as p; p.build_parser(); print(*sys.modules)"
    assert not {"numpy", "torch", "nipype", "ants"} & set(python("-c", script).split())


def test_the_generated_reference_is_current():
    assert python(ROOT / "docs/generate.py", "--print") == (ROOT / "docs/reference.md").read_text(), "run: make docs"


def test_boutiques_accepts_the_descriptor_and_makes_a_command_that_the_parser_takes(tmp_path):
    (descriptor := tmp_path / "descriptor.json").write_text(python(BIN / "bmcr-app", "--bids-exec-spec"))
    assert descriptor.read_text() == (ROOT / "boutiques.json").read_text(), "run: make docs"
    given = {"InputDataset": ["my study"], "OutputLocation": "out", "AnalysisLevel": "participant"}
    given |= {"SubjectLabel": ["01", "02"], "nprocs": 3, "mem_gb": 1.5, "dry_run": True, "device": "cpu"}
    (invocation := tmp_path / "invocation.json").write_text(json.dumps(given))
    assert python(BIN / "bosh", "validate", descriptor).strip() == "OK"
    command = python(BIN / "bosh", "exec", "simulate", descriptor, "-i", invocation).strip().splitlines()[-1]
    found = build_parser().parse_args(shlex.split(command)[1:])
    assert (found.bids_dir.name, found.level, found.participant_label) == ("my study", "participant", ["01", "02"])
    assert (found.nprocs, found.mem_gb, found.dry_run, found.device) == (3, 1.5, True, "cpu")


def test_planning_needs_none_of_the_slowest_libraries():
    """They would make up most of a rerun that finds nothing to do."""
    script = "import sys, bmcr_app.api.levels.start; print(*sys.modules)"
    assert not {"torch", "ants", "pandas", "sklearn", "scipy.stats"} & set(python("-c", script).split())
