import nibabel as nib
import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import atomic
from bmcr_app.io.images import nifti

DATA = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
AFFINE = np.array([[-0.2, 0, 0, 3], [0, 0.1, 0, -2], [0, 0, 0.3, 1], [0, 0, 0, 1]])


@pytest.mark.parametrize(("unit", "factor"), [("mm", 1), ("micron", 1000), ("meter", 0.001), ("unknown", 1)])
def test_any_unit_a_trailing_axis_nans_and_a_stale_qform_give_the_clean_volume(tmp_path, unit, factor):
    image = nib.Nifti1Image(np.where(DATA == 0, np.nan, DATA)[..., None], np.diag([factor] * 3 + [1]) @ AFFINE)
    image.set_qform(np.eye(4), code=1)
    image.header.set_xyzt_units(unit)
    nib.save(image, tmp_path / "a.nii.gz")
    volume = nifti.read_volume(tmp_path / "a.nii.gz")
    assert np.array_equal(volume.data, DATA)
    assert np.allclose(volume.affine, AFFINE, atol=1e-6)


def test_an_image_without_orientation_is_refused_rather_than_guessed(tmp_path):
    nib.save(nib.Nifti1Image(DATA, None), tmp_path / "a.nii")
    with pytest.raises(DataError, match="left and right are unknown"):
        nifti.read_volume(tmp_path / "a.nii")


def test_a_file_that_is_cut_short_is_named(tmp_path):
    nib.save(nib.Nifti1Image(np.random.default_rng(0).random((20, 20, 20)), AFFINE), path := tmp_path / "a.nii.gz")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(DataError, match=r"a\.nii\.gz is damaged"):
        nifti.read_volume(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(path) as temporary:
        temporary.write_text("half")
        raise OSError("full")
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("a.txt", "old")]


@pytest.mark.parametrize("shape", [(5, 4, 3), (5, 4, 3, 2), (5, 4, 3, 1, 3), (5, 4)])
@pytest.mark.parametrize(("dtype", "name"), [("f4", "a.nii.gz"), ("i2", "a.nii"), ("u1", "a.nii.gz")])
def test_a_file_holds_the_bytes_that_nibabel_writes(tmp_path, shape, dtype, name):
    volume = Volume((100 * np.random.default_rng(0).random(shape)).astype(dtype)[::-1], np.diag([1, -2, 3, 1.0]))
    nifti.write_volume(tmp_path / name, volume)
    with nib.openers.ImageOpener(tmp_path / name) as stream:
        assert stream.read() == nifti.as_image(volume).to_bytes()


@pytest.mark.parametrize("largest", [None, 0.0, 3.0, 65535.0])
def test_a_volume_that_is_written_in_slabs_or_16_bits_reads_alike_in_nibabel(tmp_path, largest):
    values = np.random.default_rng(0).random((6, 5, 7), "f4") * (1 if largest is None else largest)
    values[0, 0, 0] = largest or 0
    with nifti.slab_writer(path := tmp_path / "a.nii.gz", Volume(values, np.eye(4)).grid, largest=largest) as append:
        append(values[:, :, :4])
        append(values[:, :, 4:])
    assert nib.load(path).get_data_dtype() == ("f4" if largest is None else "u2")
    np.testing.assert_allclose(nib.load(path).get_fdata(), values, rtol=0, atol=(largest or 0) / 65535)
    np.testing.assert_array_equal(nifti.read_volume(path).data, nib.load(path).get_fdata())
