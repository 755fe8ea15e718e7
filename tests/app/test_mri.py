"""A subject with MRI alone, carried through two linked templates."""

import json

import numpy as np
import pytest

from bmcr_app.core.binning import coarsen
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.simulate.warp import KnownWarp
from support.app import bmcr, bmcr_app, points_of, save_nifti, validator_errors, voxels

PHANTOM = make_phantom()
GRID = coarsen(PHANTOM.mri, 0.16).grid
WARPS = {
    name: KnownWarp.random(np.random.default_rng(seed), GRID.centre, 8) for seed, name in enumerate(("B", "subject"))
}


def seen(path, volume, warp=None):
    points = GRID.points()
    return save_nifti(path, look_up(volume, warp.to_template(points) if warp else points), GRID.affine)


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    top = tmp_path_factory.mktemp("mri")
    for name in "AB":
        volumes = {"image": PHANTOM.mri, "mask": PHANTOM.brain, "cortex": PHANTOM.cortex}
        image, mask, cortex = (seen(top / f"{name}{k}.nii.gz", v, WARPS.get(name)) for k, v in volumes.items())
        words = ("--image", f"T2w={image}", "--mask", mask, "--cortex", cortex, "--templates-dir", top / "tf")
        bmcr("template", "import", name, *words)
    bmcr("template", "link", "B", "A", "--templates-dir", top / "tf")
    return top


def test_a_link_recovers_the_warp_between_two_templates(top):
    there = PHANTOM.brain.grid.to_world(np.argwhere(PHANTOM.cortex.data)[::300])
    np.savetxt(top / "in.tsv", WARPS["B"].to_subject(there), delimiter="\t", header="x\ty\tz", comments="")
    bmcr("transform", top / "in.tsv", top / "out.tsv", "--from", "B", "--to", "A", "--templates-dir", top / "tf")
    assert np.median(np.linalg.norm(points_of(top / "out.tsv") - there, axis=1)) < 0.1
    assert json.loads((top / "tf/tpl-A/tpl-A_from-B_mode-image_xfm.json").read_text())["Quality"]["CortexDice"] > 0.9


def test_mri_alone_reaches_both_spaces_with_one_registration(top):
    bids, out, templates = top / "bids", top / "out", ("--templates-dir", top / "tf")
    t2w = seen(top / "t2.nii.gz", PHANTOM.mri, WARPS["subject"])
    t1w = seen(top / "t1.nii.gz", PHANTOM.autofluorescence, WARPS["subject"])
    bmcr("import", "mri", bids, "--subject", "01", "--t2w", t2w, "--t1w", t1w, "--mtr", t1w)
    assert validator_errors(bids) == []
    assert "several templates: A, B" in bmcr_app(bids, out, *templates, check=False).text
    bmcr_app(bids, out, *templates, "--output-spaces", "A", "B")
    for name in "AB":
        brain, fixed = voxels(top / f"{name}mask.nii.gz") > 0.5, voxels(top / f"{name}image.nii.gz")
        moved = voxels(out / f"sub-01/anat/sub-01_space-{name}_desc-preproc_T2w.nii.gz")
        assert np.corrcoef(moved[brain], fixed[brain])[0, 1] > 0.8
    assert (out / "sub-01/anat/sub-01_space-B_desc-preproc_T1w.nii.gz").exists()
    assert "Registering the MRI to B" not in (plan := bmcr_app(bids, out, "--dry-run").text)
    assert "Warping the MRI to B" in plan
    assert validator_errors(out) == []
