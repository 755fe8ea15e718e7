import ants
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import header_seconds, write_series
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.resample import Resampler, resample
from bmcr_app.spaces.sections import Layer, coronal_grid, resample_sections
from bmcr_app.spaces.transforms import Displacement, Linear, Transform
from support.app import bmcr, points_of, rows_of, save_nifti, voxels

GRID = Grid.of_sections((20, 24, 28), (0.3, 0.25, 0.2), (-3, -3, -3), "LIA")


def turn(degrees, shift=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift
    return matrix


def bent(grid=GRID, size=3.0):
    vectors = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((*grid.shape, 3)), (3, 3, 3, 0)) * size
    return Transform((Displacement(grid, vectors.astype(np.float32)), Linear(turn((8, -5, 10), (0.2, -0.1, 0.1)))))


def test_ants_moves_images_and_points_as_we_do(tmp_path):
    xfm = tmp_path / "moving_to_fixed.h5"
    write_transform(xfm, bent())
    image = tmp_path / "image.nii.gz"
    nifti.write_volume(
        image, Volume(ndimage.gaussian_filter(np.random.default_rng(1).random(GRID.shape), 2), GRID.affine)
    )
    bmcr("transform", image, tmp_path / "ours.nii.gz", "--xfm", xfm)
    theirs = ants.apply_transforms(ants.image_read(str(image)), ants.image_read(str(image)), [str(xfm)]).numpy()
    assert np.abs(voxels(tmp_path / "ours.nii.gz") - theirs)[5:-5, 5:-5, 5:-5].max() < 1e-3

    points, flip = np.random.default_rng(2).uniform(-1.5, 1.5, (20, 3)), np.array([-1, -1, 1])
    moved = ants.apply_transforms_to_points(3, pd.DataFrame(points * flip, columns=list("xyz")), [str(xfm)])
    assert np.allclose(moved.to_numpy() * flip, bent().map_points(points), atol=1e-4)


@pytest.fixture
def shift(tmp_path):
    """The moving space lies 1 mm to the left of the fixed one."""
    write_transform(tmp_path / "fixed_to_moving.h5", Transform((Linear(turn((0, 0, 0), (1, 0, 0))),)))
    write_transform(tmp_path / "moving_to_fixed.h5", Transform((Linear(turn((0, 0, 0), (-1, 0, 0))),)))
    return tmp_path / "moving_to_fixed.h5"


def test_points_follow_their_image_and_huge_ids_survive(tmp_path, shift):
    labels = np.zeros(GRID.shape, np.int32)
    labels[10, 12, 14], labels[10, 12, 15] = 614454277, 614454276
    image, point = save_nifti(tmp_path / "in.nii.gz", labels, GRID.affine), GRID.to_world([10, 12, 14])
    (tmp_path / "in.csv").write_text("Name;X;Y;Z\nfirst;" + ";".join(map(str, point)).replace(".", ","))
    bmcr("transform", image, tmp_path / "out.nii.gz", "--xfm", shift, "--labels", "--reference", image)
    bmcr("transform", tmp_path / "in.csv", tmp_path / "out.tsv", "--xfm", shift)
    moved = voxels(tmp_path / "out.nii.gz")
    assert set(np.unique(moved)) == {0, 614454276, 614454277}
    assert np.allclose(GRID.to_world(np.argwhere(moved == 614454277)), point + np.array([1, 0, 0]))
    assert np.allclose(points_of(tmp_path / "out.tsv"), point + np.array([1, 0, 0]))
    assert rows_of(tmp_path / "out.tsv")[0]["Name"] == "first"


def test_points_are_refused_without_the_inverse_and_inputs_are_never_overwritten(tmp_path, shift):
    (table := tmp_path / "in.tsv").write_text("x\ty\tz\n0\t0\t0\n")
    assert "also an input" in bmcr("transform", table, table, "--xfm", shift, check=False).text
    (tmp_path / "fixed_to_moving.h5").unlink()
    outcome = bmcr("transform", table, tmp_path / "out.tsv", "--xfm", shift, check=False)
    assert outcome.status == 66
    assert "fixed_to_moving.h5 is missing" in outcome.text
    assert not (tmp_path / "out.tsv").exists()


@pytest.mark.parametrize("spacing", [0.11, 0.2, 0.37])
def test_sparse_signal_keeps_its_total_on_a_coarser_grid(spacing):
    fine = Grid.of_sections((70, 70, 70), (0.05,) * 3, (0, 0, 0), "RIP")
    data = np.pad(np.random.default_rng(0).random((30, 30, 30)) < 0.003, 20).astype(np.float32)
    coarse = resample(Volume(data, fine.affine), fine.with_spacing(spacing))
    assert coarse.data.sum() * spacing**3 == pytest.approx(data.sum() * 0.05**3, rel=0.02)


def test_a_missing_section_does_not_dilute_the_density_around_it():
    fine = Grid.of_sections((16, 16, 16), (0.05,) * 3, (0, 0, 0), "RIP")
    coverage = np.ones(fine.shape, np.float32)
    coverage[6] = 0
    resampler = Resampler(Volume(coverage, fine.affine), fine.with_spacing(0.2), Transform())
    assert np.allclose(resampler.mean(Volume(0.3 * coverage, fine.affine)).data, 0.3)
    assert np.allclose(resampler.coverage.data[:, 0, 0], [1, 0.75, 1, 1])


def test_streamed_sections_equal_one_resampling_of_the_whole_stack():
    canvas = Grid.of_sections((30, 300, 1300), (0.05, 0.004, 0.004), (-0.7, -0.6, -2.6), "RIP")
    stack = ndimage.zoom(np.random.default_rng(0).random((30, 15, 65)), (1, 20, 20), order=1) * 4000 + 1000
    pixels, grid = stack.astype(np.uint16), coronal_grid(canvas, 0.004, 0.05)
    transform = bent(canvas.with_spacing(0.2), 0.3)
    layer = Layer(lambda slot, rows, columns: pixels[None, slot, rows, columns], 1)
    bands = resample_sections([layer], canvas, grid, transform, range(14, 16), 128)
    ours = np.concatenate([band for (band,) in bands], axis=2)[:, 0].astype(float)
    indices = canvas.to_index(transform.map_points(grid.points()[14:16]))
    exact = ndimage.map_coordinates(stack, np.moveaxis(indices, -1, 0), order=1)
    inside = ndimage.binary_erosion(exact > 0, np.ones((1, 13, 13)))
    assert inside[:, 128, 1024].any()  # where four blocks meet
    assert np.percentile(np.abs(ours - exact)[inside], 99.9) < 40
    assert not ours[(indices[..., 1] < -2)].any()


def test_a_run_keeps_its_repetition_time_and_a_fibre_distribution_is_no_set_of_vectors(tmp_path):
    write_transform(tmp_path / "t.h5", Transform((Linear(turn((0, 0, 20))),)))
    write_series(tmp_path / "in.nii", GRID, 45, np.ones((45, *GRID.shape)), seconds=2.5)
    words = ("transform", tmp_path / "in.nii", tmp_path / "out.nii", "--xfm", tmp_path / "t.h5")
    words += ("--reference", tmp_path / "in.nii")
    assert "sh2peaks" in bmcr(*words, "--directions", check=False).text
    bmcr(*words)
    assert header_seconds(tmp_path / "out.nii") == 2.5
