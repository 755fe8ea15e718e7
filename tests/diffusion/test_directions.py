"""Directions reach a template's space the same, however the scan was stored. Every fibre here is oblique."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid, orientation_matrix
from bmcr_app.simulate.diffusion import protocol
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas
from support.app import bmcr, bmcr_app, voxels
from support.dwi import config, degrees, dwimap, sample, stick_signal, swirl, unit, write_scan

TILT = Rotation.from_rotvec(np.radians(30) * unit(np.array([1.0, 0.6, -0.5]))).as_matrix()
STORED = {
    # the grid's axes, and how the brain lies in the scanner
    "right": (np.eye(3), np.eye(3)),
    "left": (orientation_matrix("PSR") * (1, 1, -1), np.eye(3)),
    "slab": (TILT @ orientation_matrix("ILP"), np.eye(3)),
    "head": (orientation_matrix("LAS"), TILT @ np.diag([1.1, 0.95, 1])),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory, phantom):
    top, gradients = tmp_path_factory.mktemp("directions"), protocol((3000,), 12, 1)
    atlases = {"Areas": Atlas(phantom.areas, phantom.names)}
    install(top / "spaces", "T", TemplateContents({"T2w": phantom.mri}, {"brain": phantom.brain}, atlases))
    for name, (axes, pose) in STORED.items():
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = 0.25 * axes, 0.25 * axes @ np.full(3, -21.5) + (20, -5, 3)
        places = (Grid((44, 44, 44), affine).points() - (20, -5, 3)) @ np.linalg.inv(pose).T
        signal = stick_signal(unit(swirl(places) @ pose.T), gradients.bvals, gradients.directions)
        noise = np.random.default_rng(0).normal(0, 5, signal.shape)
        data = np.abs(1000 * sample(phantom.mri, places)[..., None] * signal + noise)
        write_scan(top / "bids", f"sub-{name}", data, affine, gradients.bvals, gradients.directions)
    settings = config(top, dwi_preprocessing={"enabled": False}, tractography={"method": "none"})
    bmcr_app(top / "bids", top / "out", "--templates-dir", top / "spaces", *settings)
    return top / "out"


def white_matter(phantom):
    points = phantom.brain.grid.points()
    return phantom.white.data & (np.abs(points[..., 0]) > 0.4), points


@pytest.mark.parametrize("name", STORED)
def test_fibres_point_the_true_way_in_the_template(study, phantom, name):
    (inside, points), found = white_matter(phantom), voxels(dwimap(study, "tensor", "v1", "T", name))
    error = np.median(degrees(found[inside], swirl(points[inside])))
    mirrored = np.median(degrees(found[inside], found[::-1][inside] * (-1, 1, 1)))
    print(f"{name}: {error:.2f}° from the truth, {mirrored:.2f}° from its mirror image")
    assert error < 5 and mirrored < 5
    colour, fa = (voxels(dwimap(study, "tensor", kind, "T", name)) for kind in ("colour", "fa"))
    np.testing.assert_allclose(colour, np.abs(found) * fa[..., None], atol=1e-5)
    assert np.median(fa[inside]) == pytest.approx(0.707, abs=0.02)


def test_transform_turns_vectors_and_moves_streamlines_alike(study, phantom, tmp_path):
    xfm, (inside, points) = study / "sub-head/xfm/sub-head_from-dwi_to-T_mode-image_xfm.h5", white_matter(phantom)
    bmcr("transform", dwimap(study, "tensor", "v1", subject="head"), tmp_path / "v1.nii", "--xfm", xfm)
    assert np.median(degrees(voxels(tmp_path / "v1.nii")[inside], swirl(points[inside]))) < 5
    truth = points[inside][::500][:40].reshape(4, 10, 3)
    lines = nib.streamlines.Tractogram(truth @ STORED["head"][1].T + (20, -5, 3), affine_to_rasmm=np.eye(4))
    nib.streamlines.save(lines, tmp_path / "in.tck")
    bmcr("transform", tmp_path / "in.tck", tmp_path / "out.tck", "--xfm", xfm)
    moved = np.array(list(nib.streamlines.load(tmp_path / "out.tck").streamlines))
    assert np.linalg.norm(moved - truth, axis=2).mean() < 0.15


def test_the_atlas_lies_on_the_scan_even_without_tractography(study, phantom):
    image = nib.load(study / "sub-left/dwi/sub-left_space-dwi_atlas-Areas_dseg.nii.gz")
    truth = sample(phantom.areas, Grid(image.shape, image.affine).points() - (20, -5, 3))
    pure = (truth > 0) & (truth == np.rint(truth))
    assert (image.get_fdata() == truth)[pure].mean() > 0.9


@pytest.mark.parametrize("flags", [(), ("--directions",)])
def test_transform_refuses_what_it_cannot_turn(study, tmp_path, flags):
    xfm = study / "sub-head/xfm/sub-head_from-dwi_to-T_mode-image_xfm.h5"
    tensor = dwimap(study, "tensor", "tensor", subject="head")
    for source in (tensor, dwimap(study, "tensor", "colour", subject="head")):
        outcome = bmcr("transform", source, tmp_path / "c.nii", "--xfm", xfm, *flags, check=False)
        assert outcome.status == 64 and "stand for directions" in outcome.text
