"""NRRD and MetaImage, as ITK writes them and by hand, wherever NIfTI is read."""

import gzip

import ants
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.errors import BmcrError
from bmcr_app.core.geometry import ORIENTATIONS, orientation_matrix
from bmcr_app.io.bids.annotations import find_annotations
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_series
from support import public_data
from support.app import bmcr, rows_of, save_nifti, voxels

ENDINGS = (".nrrd", ".nhdr", ".mha", ".mhd")
DATA = np.arange(24, dtype="<u4").reshape(2, 3, 4) + 614_454_277
RAW = DATA.tobytes(order="F")
NRRD = {
    "type": "uint32",
    "dimension": 3,
    "sizes": "2 3 4",
    "endian": "little",
    "encoding": "raw",
    "space": "left-posterior-superior",
    "space directions": "(0,2,0) (3,0,0) (0,0,4)",
    "space origin": "(5,6,7)",
}
META = {
    "NDims": 3,
    "DimSize": "2 3 4",
    "ElementType": "MET_UINT",
    "TransformMatrix": "0 1 0 1 0 0 0 0 1",
    "ElementSpacing": "2 3 4",
    "Offset": "5 6 7",
}
IN_RAS = np.array([[0, -3, 0, -5], [-2, 0, 0, -6], [0, 0, 4, 7.0]])


def write(path, payload=RAW, codec="utf-8", **changes):
    changes = {key.replace("_", " "): value for key, value in changes.items()}
    if path.suffix in (".nrrd", ".nhdr"):
        lines = ["NRRD0004", *(f"{key}: {value}" for key, value in (NRRD | changes).items() if value), ""]
    else:
        changes.setdefault("ElementDataFile", "LOCAL")
        lines = [f"{key} = {value}" for key, value in (META | changes).items() if value]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("\n".join([*lines, ""]).encode(codec) + payload)
    return path


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("seed", range(6))
def test_what_itk_converts_is_the_same_volume(tmp_path, ending, seed):
    rng, affine = np.random.default_rng(seed), np.eye(4)
    axes = Rotation.from_rotvec(rng.normal(0, 0.2, 3)).as_matrix() @ orientation_matrix(
        rng.choice(sorted(ORIENTATIONS))
    )
    affine[:3, :3], affine[:3, 3] = axes * rng.uniform(0.05, 1, 3), rng.normal(0, 9, 3)
    data = rng.integers(0, 200, (3, 4, 5, 2)[: 3 + seed % 2]).astype("f4")
    source, path = save_nifti(tmp_path / "a.nii", data, affine), tmp_path / f"a{ending}"
    ants.image_write(ants.image_read(str(source)), str(path))
    found = nifti.read_volume(path, components=True)
    np.testing.assert_allclose(found.affine, affine, atol=1e-4)
    assert np.array_equal(found.data, data)
    assert np.array_equal(np.stack(list(read_series(path)), axis=3), data.reshape(3, 4, 5, -1))


@pytest.mark.parametrize(
    ("name", "changes", "scale"),
    [
        ("a.nrrd", {}, 1),
        ("a.nrrd", {"encoding": "gzip", "payload": gzip.compress(RAW)}, 1),
        ("a.nrrd", {"endian": "big", "payload": DATA.astype(">u4").tobytes(order="F")}, 1),
        ("a.nrrd", {"space": "RAS"}, [[-1], [-1], [1]]),
        ("a.nrrd", {"space": "left-anterior-superior"}, [[1], [-1], [1]]),
        ("a.nrrd", {"space_units": '"microns" "um" "um"'}, 1e-3),
        ("a.nrrd", {"space_units": '"µm" "μm" "µm"'}, 1e-3),
        ("a.nrrd", {"space_units": '"µm" "µm" "µm"', "codec": "latin-1"}, 1e-3),
        ("a.mha", {}, 1),
        ("a.mha", {"CompressedData": "True", "payload": gzip.compress(RAW)}, 1),
        ("a.mha", {"BinaryDataByteOrderMSB": "True", "payload": DATA.astype(">u4").tobytes(order="F")}, 1),
        ("a.mha", {"HeaderSize": -1, "payload": b"filler.." + RAW}, 1),
        ("a.mha", {"Offset": None, "Position": "5 6 7", "DistanceUnits": "um"}, 1e-3),
    ],
)
def test_a_header_gives_its_true_geometry_and_exact_ids(tmp_path, name, changes, scale):
    labels = nifti.read_labels(write(tmp_path / name, **changes))
    np.testing.assert_allclose(labels.affine[:3], IN_RAS * scale)
    assert np.array_equal(labels.data, DATA)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("a.nrrd", {"sizes": "90000 90000 90000"}, "past the limit"),
        ("a.mha", {"DimSize": "90000 90000 90000"}, "past the limit"),
        ("a.nrrd", {"sizes": "1200 1200 1200", "encoding": "gzip"}, "claims 1200 × 1200 × 1200 voxels"),
        ("a.mha", {"DimSize": "1200 1200 1200"}, "claims 1200 × 1200 × 1200 voxels"),
        ("a.mha", {"DimSize": "2 -3 4"}, "no voxel"),
        ("a.nrrd", {"payload": RAW[:-8]}, "cut short"),
        ("a.mha", {"payload": RAW[:-8]}, "cut short"),
        ("a.nrrd", {"encoding": "gzip"}, "damaged"),
        ("a.nrrd", {"space": None, "space_dimension": 3}, "left and right are unknown"),
        ("a.nrrd", {"space": "scanner-xyz"}, "left and right are unknown"),
        ("a.nrrd", {"space_directions": None}, "space directions"),
        ("a.nrrd", {"space_units": '"pixel" "pixel" "pixel"'}, "not a unit of length"),
        ("a.nhdr", {"data_file": "gone.raw", "payload": b""}, "gone.raw, which is missing"),
        ("a.mhd", {"ElementDataFile": "gone.raw", "payload": b""}, "gone.raw, which is missing"),
        ("a.mhd", {"ElementDataFile": "plane%03d.raw 1 4 1", "payload": b""}, "several files"),
        ("a.mha", {"ElementSpacing": "2 0 4"}, "degenerate"),
    ],
)
def test_a_bad_header_is_refused_by_name_with_its_cause(tmp_path, name, changes, words):
    with pytest.raises(BmcrError, match=f"{name}.*{words}"):
        nifti.read_volume(write(tmp_path / name, **changes))


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("content", [b"", b"\x00\xff" * 99, b'{"a": 1}'])
def test_another_kind_of_file_is_refused(tmp_path, ending, content):
    (tmp_path / f"a{ending}").write_bytes(content)
    with pytest.raises(BmcrError, match="cannot be read as"):
        nifti.read_grid(tmp_path / f"a{ending}")


def test_a_small_nifti_file_that_claims_a_huge_volume_is_refused_by_name(tmp_path):
    header = nib.Nifti1Image(np.zeros((1, 1, 1)), np.eye(4)).header
    header.set_data_shape((1200, 1200, 1200))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(BmcrError, match=r"a\.nii\.gz.*claims 1200 × 1200 × 1200"):
        nifti.read_volume(tmp_path / "a.nii.gz")


def test_the_allen_institutes_files_are_read_exactly():
    labels = nifti.read_labels(public_data("allen-ccf") / "annotation_25.nrrd")
    assert labels.data.shape == (528, 320, 456) and labels.data.max() == 614_454_277
    path = public_data("allen-connectivity") / "180296424/density.mhd"
    assert np.array_equal(nifti.read_volume(path).data, ants.image_read(str(path)).numpy())


def test_commands_take_them_as_they_take_nifti(tmp_path):
    image, labels = write(tmp_path / "image.mha"), write(tmp_path / "labels.nrrd")
    (tmp_path / "names.csv").write_text("id,name\n614454277,first\n614454278,second\n")
    atlas = f"A={labels},{tmp_path / 'names.csv'}"
    text = bmcr(
        "template", "import", "T", "--image", f"T2w={image}", "--atlas", atlas, "--templates-dir", tmp_path
    ).text
    (stored,), (table,) = (tmp_path.glob(f"tpl-T/*atlas-A_dseg.{ending}") for ending in ("nii.gz", "tsv"))
    assert "float32" not in text and set(voxels(stored).ravel()) == set(DATA.ravel())
    assert {row["index"]: row["name"] for row in rows_of(table)}["614454278"] == "second"
    bmcr("import", "mri", tmp_path / "bids", "--subject", "01", "--t2w", image)
    np.testing.assert_allclose(nib.load(tmp_path / "bids/sub-01/anat/sub-01_T2w.nii.gz").affine[:3], IN_RAS)
    drawn = write(tmp_path / "bids/derivatives/annotations/sub-01/micr/sub-01_desc-injection_mask.nrrd")
    assert find_annotations(tmp_path / "bids", {"sub": "01"}).files == {"injection": drawn}


@pytest.mark.parametrize(("dtype", "first", "warned"), [("f4", 614_454_277, 1), ("f4", 5, 0), ("f8", 614_454_277, 0)])
def test_ids_that_float32_cannot_hold_get_one_warning(tmp_path, dtype, first, warned):
    labels = save_nifti(tmp_path / "l.nii", (DATA - DATA.min() + first).astype(dtype), np.diag([2, 2, 2, 1]))
    image = save_nifti(tmp_path / "i.nii", (DATA - DATA.min()).astype("f4"), np.diag([2, 2, 2, 1]))
    words = ("--image", f"T2w={image}", "--atlas", f"A={labels}", "--templates-dir", tmp_path)
    assert bmcr("template", "import", "T", *words).text.count("cannot hold ids above 2²⁴") == warned
