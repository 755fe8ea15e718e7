import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import ORIENTATIONS, orientation_matrix
from bmcr_app.diffusion.mrtrix import mrtrix
from bmcr_app.io.tables.gradients import read_gradients, write_gradients

BVALS = [0, 1000, 1000, 1000, 2000]
BVECS = [[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8], [0.48, 0.6, -0.64], [1, 0, 0]]
LAS = np.diag([-1.0, 1, 1, 1])


def table(rows, between=" ", end="\n"):
    return end.join(between.join(f"{value:g}" for value in row) for row in rows) + end


def read(folder, bval=None, bvec=None, volumes=5, affine=LAS):
    (folder / "b.bval").write_bytes((bval or table([BVALS])).encode())
    (folder / "b.bvec").write_bytes((bvec or table(np.transpose(BVECS))).encode())
    return read_gradients(folder / "b.bval", folder / "b.bvec", volumes, affine)


@settings(max_examples=12)
@given(st.sampled_from(ORIENTATIONS), st.integers(0, 999))
def test_directions_are_those_that_mrtrix_finds_and_are_written_back_unchanged(tmp_path_factory, code, seed):
    folder, affine = tmp_path_factory.mktemp("table"), np.eye(4)
    tilt = Rotation.from_rotvec(np.random.default_rng(seed).uniform(-0.35, 0.35, 3)).as_matrix()
    affine[:3, :3] = tilt @ orientation_matrix(code) * (0.2, 0.3, 0.5)
    nib.save(nib.Nifti1Image(np.ones((2, 3, 4, 5), "f4"), affine), folder / "dwi.nii")
    ours = read(folder, affine=affine)
    theirs = mrtrix("mrinfo", "dwi.nii", "-fslgrad", "b.bvec", "b.bval", "-dwgrad", cwd=folder)
    np.testing.assert_allclose(ours.directions, np.loadtxt(theirs.splitlines())[:, :3], atol=1e-4)
    write_gradients(folder / "c.bval", folder / "c.bvec", ours, affine)
    np.testing.assert_allclose(np.loadtxt(folder / "c.bvec").T, BVECS, atol=1e-6)


@pytest.mark.parametrize(
    ("bval", "bvec"),
    [
        (table([[b] for b in BVALS]), table(BVECS)),
        (table([BVALS], ","), table(BVECS, ",")),
        (table([BVALS], ", ", "\r\n"), table(np.transpose(BVECS), "\t", "\r\n")),
        ("0,0;1000,0;1000,0;1000,0;2000,0", table(BVECS, ";").replace(".", ",")),
        ("\ufeff# b-values\n\n" + table([BVALS]), "Scan 7\nx,y,z\n" + table(BVECS, ",", ",,\n") + ",,\n"),
        (None, table(1.04 * np.array(BVECS))),
        (None, table(BVECS).replace("0 0 0", "NaN nan NaN")),
        ("nan 1e3 1e3 1e3 2e3", table(BVECS).replace("-", "−")),
    ],
)
def test_tables_as_people_save_them_give_the_same_gradients(tmp_path, bval, bvec):
    found = read(tmp_path, bval, bvec)
    assert found.bvals.tolist() == BVALS
    np.testing.assert_allclose(found.directions, np.array(BVECS) * (-1, 1, 1), atol=1e-6)


def test_a_baseline_at_b_60_is_a_baseline(tmp_path):
    assert read(tmp_path, "61.5 1000 1000 1000 2000").baselines.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"volumes": 6}, "lists 5 b-values.*has 6 volumes"),
        ({"bvec": table(BVECS[:4])}, "lists 4 directions.*has 5 volumes"),
        ({"bvec": table(BVECS) + "1 0\n"}, "17 numbers"),
        ({"bvec": table(BVECS).replace("0.48", "O.48")}, "line 4"),
        ({"bval": "500 1000 1000 1000 2000"}, "volume 1 has b = 500, but a direction of length 0"),
        ({"bvec": table(0.7 * np.array(BVECS))}, "length 0.7"),
        ({"bval": "0 1e9 1e9 1e9 2e9"}, "s/mm²"),
        ({"bval": "0 1 1 1 2 2 2", "bvec": table(BVECS + BVECS[1:3]), "volumes": 7}, "not ms/µm²"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused_with_the_cause(tmp_path, changes, words):
    with pytest.raises(DataError, match=words):
        read(tmp_path, **changes)


def test_a_header_says_which_column_is_which_axis(tmp_path):
    (tmp_path / "bval").write_text("1000 1000")
    (tmp_path / "bvec").write_text("g_z,g_x,g_y\n0.6,0.8,0\n0,0.6,0.8\n")
    found = read_gradients(tmp_path / "bval", tmp_path / "bvec", 2, np.diag([-1, 1, 1, 1]))
    np.testing.assert_allclose(found.directions, [[-0.8, 0, 0.6], [-0.6, 0.8, 0]])
    (tmp_path / "bval").write_text("#REF!\n1000 s\n1000")
    with pytest.raises(DataError, match="Line 2, '1000 s'"):
        read_gradients(tmp_path / "bval", tmp_path / "bvec", 2, np.eye(4))
