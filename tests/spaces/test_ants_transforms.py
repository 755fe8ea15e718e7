"""ANTs' own transform files, against what ANTs makes of them."""

import ants
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from bmcr_app.core.errors import BmcrError
from bmcr_app.spaces.itk import read_transform
from support.app import bmcr, points_of, save_nifti, voxels

FLIP = np.array([-1, -1, 1])
AFFINE = np.array([[0, -0.4, 0, 4], [0.5, 0, 0, -3], [0, 0, -0.3, 2], [0, 0, 0, 1]])
SHAPE = (16, 20, 14)
POINTS = nib.affines.apply_affine(AFFINE, np.random.default_rng(0).uniform(4, 10, (20, 3)))
MATRIX = [1.05, 0.1, 0, -0.08, 0.95, 0.05, 0.02, 0, 1.1]
CLASSES = {
    "AffineTransform_double_3_3": ([*MATRIX, 0.3, -0.2, 0.1], [1, 2, -1]),
    "Euler3DTransform_double_3_3": ([0.3, -0.2, 0.4, 1, 2, 3], [1, 2, -1, 0]),
    "Euler3DTransform_float_3_3": ([0.3, -0.2, 0.4, 1, 2, 3], [1, 2, -1, 1]),
    "VersorRigid3DTransform_double_3_3": ([0.1, -0.2, 0.3, 1, 2, 3], [1, 2, -1]),
    "QuaternionRigidTransform_double_3_3": ([0.1, -0.5, 0.5, 0.7, 1, 2, 3], [1, 2, -1]),
    "Similarity3DTransform_double_3_3": ([0.1, -0.2, 0.3, 1, 2, 3, 1.2], [1, 2, -1]),
    "TranslationTransform_double_3_3": ([1, 2, 3], []),
    "AffineTransform_double_2_2": ([1.1, 0.2, -0.1, 0.9, 1, 2], [3, 4]),
    "Euler2DTransform_double_2_2": ([0.4, 1, 2], [3, 4]),
    "Similarity2DTransform_double_2_2": ([1.2, 0.4, 1, 2], [3, 4]),
}


def write_text(path, *kinds):
    lines = ["#Insight Transform File V1.0"]
    for number, kind in enumerate(kinds):
        lines += [f"#Transform {number}", f"Transform: {kind}"]
        for key, values in zip(("Parameters", "FixedParameters"), CLASSES.get(kind, ()), strict=False):
            lines.append(f"{key}: {' '.join(map(str, values))}")
    path.write_text("\n".join(lines) + "\n")
    return path


def by_ants(points, files, inverted=None, n=3):
    table = pd.DataFrame((points * FLIP)[:, :n], columns=list("xyz")[:n])
    moved = ants.apply_transforms_to_points(n, table, list(map(str, files)), inverted or [False] * len(files))
    return np.c_[moved.to_numpy(), points[:, n:]] * FLIP


@pytest.mark.parametrize("kind", CLASSES)
def test_each_linear_class_moves_points_as_in_ants_in_every_format(tmp_path, kind):
    text, n = write_text(tmp_path / "t.txt", kind), int(kind[-1])
    files = [text, tmp_path / "t.mat", tmp_path / "t.h5"]
    for file in files[1:]:
        ants.write_transform(ants.read_transform(str(text)), str(file))
    for file in files:
        np.testing.assert_allclose(read_transform(file).map_points(POINTS), by_ants(POINTS, [file], n=n), atol=1e-4)


def test_an_uncollapsed_composite_is_applied_in_its_order(tmp_path):
    members = ("Euler3DTransform_double_3_3", "TranslationTransform_double_3_3", "AffineTransform_double_3_3")
    text = write_text(tmp_path / "t.tfm", "CompositeTransform_double_3_3", *members)
    ants.write_transform(ants.read_transform(str(text)), str(tmp_path / "t.h5"))
    for file in (text, tmp_path / "t.h5"):
        np.testing.assert_allclose(read_transform(file).map_points(POINTS), by_ants(POINTS, [text]), atol=1e-4)


def write_field(path, vectors, intent=1007):
    image = nib.Nifti1Image(vectors[:, :, :, None].astype("f4"), AFFINE)
    image.set_qform(AFFINE, 1)
    image.header["intent_code"] = intent
    nib.save(image, path)
    return path


@pytest.fixture
def study(tmp_path):
    """An image, and a registration's three files. The warp is small, so that its negative is nearly its inverse."""
    rng = np.random.default_rng(1)
    image = save_nifti(tmp_path / "in.nii.gz", ndimage.gaussian_filter(rng.random(SHAPE), 1).astype("f4"), AFFINE)
    vectors = 6 * ndimage.gaussian_filter(rng.standard_normal((*SHAPE, 3)), (4, 4, 4, 0))
    matrix = tmp_path / "a_0GenericAffine.mat"
    ants.write_transform(ants.read_transform(str(write_text(tmp_path / "t.txt", next(iter(CLASSES))))), str(matrix))
    np.savetxt(tmp_path / "in.csv", POINTS, delimiter=",", header="x,y,z", comments="")
    warps = write_field(tmp_path / "a_1Warp.nii.gz", vectors), write_field(tmp_path / "a_1InverseWarp.nii.gz", -vectors)
    return image, matrix, *warps


def xfm(*files):
    return [word for file in files for word in ("--xfm", file)]


@pytest.mark.parametrize("backward", [False, True])
def test_a_chain_takes_images_and_points_where_ants_does(tmp_path, study, backward):
    image, matrix, warp, inverse_warp = study
    ways = ([warp, matrix], [False, False]), ([matrix, inverse_warp], [True, False])
    (files, inverted), for_points = ways[backward], ways[not backward]
    words = xfm(*(f"[{file},1]" if flag else file for file, flag in zip(files, inverted, strict=True)))
    # On a coarser grid we would average first, which ANTs does not.
    fine = save_nifti(tmp_path / "fine.nii", np.zeros(2 * np.array(SHAPE), "f4"), AFFINE @ np.diag([0.5, 0.5, 0.5, 1]))
    text = bmcr("transform", image, tmp_path / "out.nii.gz", *words, "--reference", fine).text
    text += bmcr("transform", tmp_path / "in.csv", tmp_path / "out.tsv", *words).text
    assert "Warning" not in text
    images = ants.image_read(str(fine)), ants.image_read(str(image))
    theirs = ants.apply_transforms(*images, list(map(str, files)), whichtoinvert=inverted).numpy()
    inside = ndimage.binary_erosion(theirs > 0, iterations=2)
    assert inside.sum() > 300
    np.testing.assert_allclose(voxels(tmp_path / "out.nii.gz")[inside], theirs[inside], atol=1e-4)
    np.testing.assert_allclose(points_of(tmp_path / "out.tsv"), by_ants(POINTS, *for_points), atol=1e-4)


@pytest.mark.parametrize("name", ["ras.nii.gz", "field.mha", "field.nrrd"])
def test_a_warp_in_another_form_is_the_same_warp(tmp_path, study, name):
    warp, path = study[2], tmp_path / name
    if name.startswith("ras"):
        write_field(path, voxels(warp)[:, :, :, 0] * FLIP, intent=1006)
    else:
        ants.image_write(ants.image_read(str(warp)), str(path))
    np.testing.assert_allclose(read_transform(path).map_points(POINTS), by_ants(POINTS, [warp]), atol=1e-4)


def test_an_inverse_that_no_name_tells_is_asked_for_and_checked(tmp_path, study):
    _, matrix, warp, inverse_warp = study
    there, back = warp.rename(tmp_path / "there.nii.gz"), inverse_warp.rename(tmp_path / "back.nii.gz")
    words = ("transform", tmp_path / "in.csv", tmp_path / "out.tsv", *xfm(there, matrix))
    refused = bmcr(*words, check=False)
    assert refused.status == 66 and "--inverse" in refused.text
    assert "does not undo" in bmcr(*words, "--inverse", matrix, "--inverse", back).text
    assert "Warning" not in bmcr(*words, "--inverse", f"[{matrix},1]", "--inverse", back).text
    np.testing.assert_allclose(
        points_of(tmp_path / "out.tsv"), by_ants(POINTS, [matrix, back], [True, False]), atol=1e-4
    )


def test_half_a_registration_or_its_parts_in_the_wrong_order_get_a_warning(tmp_path, study):
    image, matrix, warp, inverse_warp = study
    for files in ([warp], [matrix, warp], [matrix, inverse_warp], [inverse_warp, f"[{matrix},1]"]):
        text = bmcr("transform", image, tmp_path / "out.nii.gz", *xfm(*files), "--reference", image).text
        assert "parts of one registration" in text


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("flirt.mat", "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "FSL"),
        ("aladin.txt", "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "NiftyReg"),
        ("empty.mat", "", "is damaged"),
        ("short.txt", "Transform: AffineTransform_double_3_3\nParameters: 1 0\nFixedParameters: 0 0 0", "is damaged"),
        (
            "flat.txt",
            "Transform: AffineTransform_double_2_2\nParameters: 1 1 1 1 0 0\nFixedParameters: 0 0",
            "is singular",
        ),
        ("spline.tfm", "Transform: BSplineTransform_double_3_3\nParameters: 1\nFixedParameters: 0", "BSplineTransform"),
        ("fnirt.nii", None, "other conventions"),
    ],
)
def test_what_is_no_itk_transform_is_refused_with_its_cause(tmp_path, name, content, words):
    if content is None:
        save_nifti(tmp_path / name, np.zeros((4, 4, 4, 3), "f4"), AFFINE)
    else:
        (tmp_path / name).write_text(content)
    with pytest.raises(BmcrError, match=words):
        read_transform(tmp_path / name)
