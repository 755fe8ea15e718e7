import nibabel as nib
import nrrd
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.spaces.allen_axes import doubt_axes
from bmcr_app.spaces.templates import TemplateLibrary
from support.app import bmcr, save_nifti

IDS = 614454277 - np.arange(4 * 6 * 8, dtype=np.uint32).reshape(4, 6, 8)
SIZES_UM = (500, 400, 300)
ALLEN = HeaderOverride("PIR", "um")


def save(path):
    """With headers as wrong or as empty as those that are met."""
    if path.name == "allen.nrrd":
        nrrd.write(str(path), IDS, {"space": "left-posterior-superior", "space directions": np.diag(SIZES_UM)})
    elif path.name == "bare.nrrd":
        nrrd.write(str(path), IDS, {"spacings": SIZES_UM})
    elif path.suffix == ".mha":
        header = "NDims = 3\nOffset = 9 9 9\nElementSpacing = 500 400 300\nDimSize = 4 6 8\nElementType = MET_UINT\n"
        path.write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + IDS.tobytes(order="F"))
    elif path.suffix == ".tif":
        tifffile.imwrite(path, IDS.T, photometric="minisblack")
    else:
        image = nib.Nifti1Image(IDS, None)
        image.header.set_zooms(SIZES_UM)
        image.header.set_xyzt_units("meter")
        nib.save(image, path)
    return path


@pytest.mark.parametrize("name", ["allen.nrrd", "bare.nrrd", "a.mha", "a.nii.gz", "a.tif"])
def test_every_format_puts_the_first_voxels_corner_at_the_origin(tmp_path, name):
    override = HeaderOverride("PIR", voxel_size_um=SIZES_UM) if name == "a.tif" else ALLEN
    labels = nifti.read_labels(save(tmp_path / name), override=override)
    assert np.array_equal(labels.data, IDS)
    assert labels.grid.to_world([1, 2, 3]) == pytest.approx([3.5 * 0.3, -1.5 * 0.5, -2.5 * 0.4])


def test_a_unit_alone_keeps_the_headers_axes(tmp_path):
    grid = nifti.read_grid(save(tmp_path / "allen.nrrd"), HeaderOverride(units="um"))
    assert grid.to_world([0, 0, 0]) == pytest.approx([-0.25, -0.2, 0.15])


def test_a_tiff_stack_is_not_guessed_at(tmp_path):
    with pytest.raises(DataError, match="--orientation and --voxel-size"):
        nifti.read_volume(save(tmp_path / "a.tif"), ALLEN)


@given(st.sampled_from(ORIENTATIONS), st.sampled_from(ORIENTATIONS), st.integers(1, 4))
def test_volumes_of_one_box_coincide_whatever_their_resolution_and_axes(first, second, factor):
    def stated(orientation, voxel):
        millimetres = {"R": 12, "L": 12, "A": 24, "P": 24, "S": 36, "I": 36}
        return Grid(tuple(millimetres[letter] // voxel for letter in orientation), np.diag([voxel] * 3 + [1.0]))

    fine = HeaderOverride(first).place(stated(first, 1))
    assert HeaderOverride(first).place(stated(first, factor)).corners == pytest.approx(fine.corners)
    assert HeaderOverride(second, space=fine).place(stated(second, factor)).centre == pytest.approx(fine.centre)
    smaller = stated(second, factor).crop((slice(2, None), slice(None), slice(None)))
    assert HeaderOverride(second, space=fine).place(smaller).corners[0] == pytest.approx(0)
    assert HeaderOverride(second, centre=True, space=fine).place(smaller).centre == pytest.approx(fine.centre)
    assert HeaderOverride(centre=True).place(smaller).centre == pytest.approx(0)


@given(st.sampled_from(ORIENTATIONS))
def test_allens_structures_tell_when_the_axes_are_wrong(stated):
    labels = np.zeros((12, 8, 10), np.uint8)  # along P, I and R
    labels[:2, 3:6], labels[9:, 1:5], labels[2:9, :3], labels[5:7, 6:] = 1, 2, 3, 4
    acronyms = {1: "MOB", 2: "CB", 9: "Isocortex", 3: "MOp", 4: "HY"}
    ontology = LabelTable(acronyms, acronyms, lineages={index: (index,) for index in acronyms} | {3: (9, 3)})
    grid = HeaderOverride(stated).place(Grid(labels.shape, np.eye(4)))
    doubts = doubt_axes(Volume(labels, grid.affine), ontology, "it")
    assert ["--orientation PIR" in text for text in doubts] == ([] if stated in ("PIR", "PIL") else [True])


def test_template_import_suggests_the_unit_and_lays_allens_labels_on_a_centred_image(tmp_path):
    upright = IDS.transpose(2, 0, 1)[:, ::-1, ::-1]
    affine = np.diag([0.3, 0.5, 0.4, 1])
    affine[:3, 3] = -7
    save_nifti(tmp_path / "image.nii", np.float32(upright % 7), affine)
    start = ("template", "import", "A", "--templates-dir", tmp_path)
    bmcr(*start, "--image", f"2PE={tmp_path / 'image.nii'}")
    atlas = ("--atlas", f"CCF={save(tmp_path / 'allen.nrrd')}")
    assert "give --units um" in bmcr(*start, *atlas, check=False).text
    bmcr(*start, *atlas, "--orientation", "PIR", "--units", "um")
    assert np.array_equal(TemplateLibrary.of(tmp_path).get("A").atlas("CCF").labels.data, upright)
