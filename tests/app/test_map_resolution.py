"""Maps in a template at a voxel size of the user's choice."""

import nibabel as nib
import numpy as np
import pytest

from support import brains
from support.app import bmcr, bmcr_app, micr, save_nifti, stamps_of
from support.steps import run_steps

QUICK = '[registration]\ntransform = "rigid"\nsearch_poses = false\n[full_resolution]\npixel_um = 40\n'
MAPS = ("desc-tracer_density", "desc-background_2PE", "desc-injection_mask", "desc-axon_orientation")


def in_template(out, name):
    return nib.load(micr(out, f"space-Tiny_{name}.nii.gz"))


def amount_and_centre(out):
    density, coverage = (in_template(out, name) for name in ("desc-tracer_density", "desc-coverage_probseg"))
    tracer = density.get_fdata() * coverage.get_fdata()
    centre = nib.affines.apply_affine(density.affine, np.tensordot(np.indices(tracer.shape), tracer, 3) / tracer.sum())
    return tracer.sum() * np.prod(density.header.get_zooms()), centre


def test_maps_of_a_chosen_size_hold_the_same_tracer_in_the_same_place_and_nothing_else_is_redone(tmp_path):
    brain, out, config = brains.tiny_brain(), tmp_path / "out", tmp_path / "config.toml"
    bids, templates = brains.write_sections(tmp_path / "bids", brain), tmp_path / "templates"
    image = brain[0].reshape(12, 30, 5, 40, 5).mean((2, 4)).transpose(2, 0, 1)[:, ::-1, ::-1]
    save_nifti(tmp_path / "image.nii", np.pad(image, 4).astype("f4"), np.diag([0.05, 0.05, 0.05, 1]))
    bmcr("template", "import", "Tiny", "--image", f"2PE={tmp_path}/image.nii", "--templates-dir", templates)
    config.write_text(QUICK)
    run_steps(bids, out, config, templates)
    amount, centre = amount_and_centre(out)
    kept = [out / "sub-01/xfm", micr(out, "space-Tiny_desc-stitched_2PE.ome.zarr")]
    before = list(map(stamps_of, kept))

    config.write_text(f"{QUICK}[maps]\nvoxel_um = 100")
    run_steps(bids, out, config, templates, reportlets=True)
    for name in MAPS:
        assert in_template(out, name).shape[:3] == (24, 10, 19)
        assert in_template(out, name).header.get_zooms()[:3] == pytest.approx([0.1] * 3)
    assert amount_and_centre(out)[0] == pytest.approx(amount, rel=0.02)
    np.testing.assert_allclose(amount_and_centre(out)[1], centre, atol=0.005)
    assert list(map(stamps_of, kept)) == before
    background = in_template(out, "desc-background_2PE")
    assert background.get_data_dtype() == np.uint16
    assert np.percentile(background.get_fdata(), 90) == pytest.approx(410, rel=0.05)

    save_nifti(tmp_path / "wide.nii", np.pad(image, 4).astype("f4"), np.eye(4))
    bmcr("template", "import", "Wide", "--image", f"2PE={tmp_path}/wide.nii", "--templates-dir", templates)
    config.write_text("[maps]\nvoxel_um = 10")
    refused = bmcr_app(
        bids, out, "--config", config, "--templates-dir", templates, "--output-spaces", "Wide", check=False
    )
    assert refused.status and "Raise voxel_um under [maps]" in refused.text
