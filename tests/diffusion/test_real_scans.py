"""Real human scans, through the command line, against their published map and against DIPY."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst import csdeconv, dki, dti, shm

from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.gradient_check import find_gradient_flip
from bmcr_app.io.tables.gradients import bvec_axes
from support import public_data
from support.app import bmcr_app, rows_of, voxels
from support.dwi import config, degrees, dwimap, real_scan, unit
from support.fibres import real_peaks

PLAIN = {"dwi_preprocessing": {"enabled": False}, "tractography": {"method": "none"}}


def as_dipy_reads(bids):
    """The data, a table with directions in RAS, and its b-values."""
    image = nib.load(next(bids.glob("sub-01/dwi/*.nii*")))
    bvals, bvecs = (np.nan_to_num(np.loadtxt(bids / f"sub-01/dwi/sub-01_dwi.{kind}")) for kind in ("bval", "bvec"))
    assert np.linalg.det(image.affine) < 0  # so FSL's directions follow the voxel axes as they are
    bvecs = unit((bvecs.T if len(bvecs) == 3 else bvecs) @ unit(image.affine[:3, :3].T))
    return image.get_fdata(), bvals, bvecs


def correlation(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


@pytest.mark.parametrize(
    ("preprocessing", "least"), [(False, 0.98), pytest.param(True, 0.9, marks=pytest.mark.exhaustive)]
)
def test_fa_agrees_with_the_published_map(tmp_path, preprocessing, least):
    bids, out, source = real_scan(tmp_path / "bids", "tractor"), tmp_path / "out", public_data("dwi-fmri-human")
    settings = config(tmp_path, dwi_preprocessing={"enabled": preprocessing}, tractography={"streamlines": 200})
    outcome = bmcr_app(bids, out, *settings)
    assert "looks wrong" not in outcome.text and "csd model is not fitted" in outcome.text
    data, bvals, bvecs = as_dipy_reads(bids)
    ours, theirs = (
        voxels(out / "sub-01/dwi/sub-01_space-dwi_desc-brain_mask.nii.gz") > 0,
        voxels(source / "tractor-dwi/mask.nii.gz") > 0,
    )
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.93
    design = np.c_[-bvals[:, None] * np.einsum("ni,nj->nij", bvecs, bvecs).reshape(-1, 9), np.ones(len(bvals))]
    tensors = (np.log(data[ours & theirs].clip(1)) @ np.linalg.pinv(design).T)[:, :9].reshape(-1, 3, 3)
    positive = (np.linalg.eigvalsh(tensors) > 0).all(axis=1)
    found, published = (
        voxels(p)[ours & theirs][positive] for p in (dwimap(out, "tensor", "fa"), source / "tractor-dwi/dti_FA.nii.gz")
    )
    print(f"FA correlates at {correlation(found, published):.3f}")
    assert correlation(found, published) >= least
    lines = nib.streamlines.load(out / "sub-01/dwi/sub-01_space-dwi_desc-probabilistic_tractogram.tck").streamlines
    assert len(lines) == 200
    if preprocessing:
        assert max(float(row["shift_mm"]) for row in rows_of(out / "sub-01/dwi/sub-01_desc-preproc_motion.tsv")) < 2


def test_a_flipped_axis_is_reported_and_corrected_on_request(tmp_path):
    bids, out = real_scan(tmp_path / "bids", "tractor"), tmp_path / "out"
    data, bvals, bvecs = as_dipy_reads(bids)
    table = bids / "sub-01/dwi/sub-01_dwi.bvec"
    np.savetxt(table, np.loadtxt(table) * [[1], [-1], [1]])
    outcome = bmcr_app(bids, out, *config(tmp_path, **PLAIN))
    for text in (outcome.text, (out / "sub-01.html").read_text()):
        assert "its y axis is flipped" in text and "WRONG" in text
    fixing = {**PLAIN, "dwi_preprocessing": {"enabled": False, "fix_gradients": True}}
    assert "It was corrected" in bmcr_app(bids, out, *config(tmp_path, **fixing)).text
    white = voxels(dwimap(out, "tensor", "fa")) > 0.5
    truth = dti.TensorModel(gradient_table(bvals, bvecs=bvecs)).fit(data[white]).evecs[..., 0]
    assert np.median(degrees(voxels(dwimap(out, "tensor", "v1"))[white], truth)) < 1


@pytest.mark.parametrize("mistake", [np.eye(3), np.diag([-1, 1, 1]), np.diag([1, 1, -1]), np.eye(3)[[1, 0, 2]]])
def test_mistakes_are_told_from_real_marmoset_fibres(mistake):
    peaks = real_peaks()
    axes = bvec_axes(peaks.affine)
    wrong = axes @ mistake @ axes.T
    found = find_gradient_flip(Volume(peaks.data[..., :3] @ wrong.T, peaks.affine))
    assert (found is None) == np.array_equal(mistake, np.eye(3))
    if found:
        assert abs(np.trace(found.remedy @ wrong)) == pytest.approx(3)


def test_tensor_and_fibre_peaks_agree_with_dipy(tmp_path):
    bids, out = real_scan(tmp_path / "bids", "small_64D"), tmp_path / "out"
    bmcr_app(bids, out, *config(tmp_path, **PLAIN))
    data, bvals, bvecs = as_dipy_reads(bids)
    table = gradient_table(bvals, bvecs=bvecs)
    theirs = dti.TensorModel(table).fit(data)
    scores = {
        name: correlation(voxels(dwimap(out, "tensor", name)), getattr(theirs, name))
        for name in ("fa", "md", "ad", "rd")
    }
    white = theirs.fa > 0.4
    scores["v1"] = np.median(degrees(voxels(dwimap(out, "tensor", "v1"))[white], theirs.evecs[white][..., 0]))
    # A crop of 1,000 voxels holds no pure bundle, so each program's guess at one differs. DIPY gets ours.
    sidecar = dwimap(out, "csd", "fod").with_suffix("").with_suffix(".json")
    baseline, weighted = np.array(json.loads(sidecar.read_text())["Model"]["Responses"]["wm"])
    response = csdeconv.AxSymShResponse(baseline[0] / np.sqrt(4 * np.pi), weighted[:5])
    fods = csdeconv.ConstrainedSphericalDeconvModel(table, response).fit(data[white]).odf(default_sphere)
    peaks = default_sphere.vertices[fods.argmax(axis=1)]
    scores["peak"] = np.median(degrees(voxels(dwimap(out, "csd", "peaks"))[white][:, :3], peaks))
    basis = {"sh_order_max": 8, "basis_type": "tournier07", "legacy": False}
    scores["fod"] = correlation(shm.sh_to_sf(voxels(dwimap(out, "csd", "fod"))[white], default_sphere, **basis), fods)
    print(scores)
    assert min(scores[name] for name in ("fa", "md", "ad", "rd")) > 0.98
    assert scores["v1"] < 2 and scores["peak"] < 8 and scores["fod"] > 0.9


def test_kurtosis_agrees_with_dipy_on_a_scan_without_clean_shells(tmp_path):
    bids, out = real_scan(tmp_path / "bids", "small_101D"), tmp_path / "out"
    bmcr_app(bids, out, *config(tmp_path, **PLAIN))
    data, bvals, bvecs = as_dipy_reads(bids)
    used = bvals < 3200
    theirs = dki.DiffusionKurtosisModel(gradient_table(bvals[used], bvecs=bvecs[used])).fit(data[..., used])
    for name in ("mk", "ak", "rk"):
        difference = np.median(np.abs(voxels(dwimap(out, "kurtosis", name)) - getattr(theirs, name)()))
        print(name, difference)
        assert difference < 0.03
    assert correlation(voxels(dwimap(out, "noddi", "odi")), voxels(dwimap(out, "tensor", "fa"))) < -0.6
