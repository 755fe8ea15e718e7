"""Accuracy of the whole participant run, on real data and on brains simulated from a real template."""

import time

import ants
import numpy as np
import pytest

from bmcr_app.spaces.templates import TemplateLibrary
from support import public_data
from support.app import bmcr, bmcr_app, micr, voxels
from support.truth import score

MAPS_ONLY = "[full_resolution]\nenabled = false\n"


@pytest.mark.parametrize("engine", ["fast", "ants"])
def test_real_mouse_against_syn(tmp_path, record, engine):
    bids, out, templates = tmp_path / "mouse", tmp_path / "out", ("--templates-dir", tmp_path / "templates")
    fixed = public_data("stpt-allen-template") / "allen_template_50um.nii.gz"
    geometry = ("--pixel-size", 40, 40, "--spacing", 50, "--orientation", "RIA")
    bmcr(
        "import",
        "sections",
        bids,
        "--subject",
        "01",
        *geometry,
        "--background",
        public_data("stpt-brainreg-mouse") / "brain",
    )
    bmcr("template", "import", "Allen", "--image", f"2PE={fixed}", *templates)
    start = time.perf_counter()
    bmcr_app(bids, out, *templates, "--engine", engine, "--nprocs", 2)
    ours, start = time.perf_counter() - start, time.perf_counter()
    moving = ants.image_read(str(micr(out, "space-2PE_desc-background_2PE.nii.gz")))
    peer = ants.registration(ants.image_read(str(fixed)), moving, "SyN", outprefix=str(tmp_path / "syn"))[
        "warpedmovout"
    ]
    template = voxels(fixed)
    brain = template > 0.1 * np.percentile(template, 99)
    images = {"ours": voxels(micr(out, "space-Allen_desc-background_2PE.nii.gz")), "syn": peer.numpy()}
    found = {name: np.corrcoef(image[brain], template[brain])[0, 1] for name, image in images.items()}
    record(correlation=found, whole_run_s=ours, syn_alone_s=time.perf_counter() - start)
    assert found["ours"] >= found["syn"]


def test_subjects_simulated_from_mbm(tmp_path, record):
    bids, out, templates = tmp_path / "bids", tmp_path / "out", ("--templates-dir", tmp_path / "templates")
    bmcr("template", "fetch", "MBMv3", "--source", public_data("marmoset-mbm3"), *templates)
    bmcr(
        "simulate",
        bids,
        "--template",
        "MBMv3",
        "--pixel-size",
        40,
        "--spacing",
        150,
        "--no-diffusion",
        "--no-bold",
        *templates,
    )
    (bids / "sub-02/anat/sub-02_T2w.nii.gz").unlink()
    (config := tmp_path / "config.toml").write_text(MAPS_ONLY)
    bmcr_app(bids, out, *templates, "--config", config, "--nprocs", 2)
    assert len(list(out.glob("sub-01/micr/*connectivity.tsv"))) == len(
        TemplateLibrary.of(templates[1]).get("MBMv3").atlases
    )
    found = {subject: score(bids, out, subject, "MBMv3", "Paxinos") for subject in ("01", "02")}
    record(**found)
    for own in found.values():
        assert (own["right_area"], own["right_hemisphere"]) == (True, True)
        assert own["centre_error_mm"] < 0.2
        assert own["density_correlation"] >= 0.9
