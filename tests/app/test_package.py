import os
import subprocess
import sys
import zipfile

import pytest

from support import ROOT, brains
from support.app import micr, voxels


def python(*words, **options):
    finished = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_a_wheel_built_from_the_sdist_runs_outside_the_checkout(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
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
