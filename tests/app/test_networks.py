"""The participant run with the shipped U-Nets, on a simulator that they never learnt from."""

import json

import numpy as np
import pytest

from support.app import bmcr, micr, points_of, voxels
from support.steps import run_steps


def simulated_run(tmp_path, *words):
    bids, out = tmp_path / "bids", tmp_path / "out"
    bmcr("simulate", bids, "--subjects", 1, "--spacing", 600, *words)
    (bids / "derivatives/templateflow").rename(tmp_path / "unused")
    done = run_steps(bids, out)
    assert json.loads(micr(out, "space-2PE_desc-tracer_density.json").read_text())["Method"] == "unet"
    return bids / "derivatives/truth", out, done


def test_tracer_volume_and_cells_are_near_the_truth(tmp_path):
    truth, out, done = simulated_run(tmp_path)
    volume = voxels(micr(truth, "space-Phantom_desc-tracer_density.nii.gz")).sum() * 0.1**3
    assert done.results("maps").tracer_volume_mm3 == pytest.approx(volume, rel=0.5)
    cells = points_of(micr(out, "space-2PE_desc-injection_cells.tsv"))
    assert len(cells) == pytest.approx(len(points_of(micr(truth, "space-Phantom_desc-injection_cells.tsv"))), rel=0.5)
    assert np.percentile(np.linalg.norm(cells - done.results("site").centre, axis=1), 90) < 0.8


def test_a_brain_without_tracer_gives_zeros(tmp_path):
    _, out, _ = simulated_run(tmp_path, "--no-tracer")
    assert not voxels(micr(out, "space-2PE_desc-tracer_density.nii.gz")).any()
    assert not voxels(micr(out, "space-2PE_desc-injection_mask.nii.gz")).any()
