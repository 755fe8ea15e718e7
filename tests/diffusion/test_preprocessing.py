import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import denoising
from bmcr_app.diffusion.motion import estimate_motion, undo_motion
from bmcr_app.io.images.volume_series import ScratchSeries
from bmcr_app.simulate import diffusion
from bmcr_app.simulate.projection import random_projection
from bmcr_app.simulate.warp import KnownWarp
from support.dwi import degrees


@pytest.mark.parametrize("phase_axis", [1, None])
def test_motion_and_eddy_currents_are_undone_and_gradients_turn_with_the_head(phantom, phase_axis):
    rng, grid, gradients = (
        np.random.default_rng(5),
        diffusion.scanner_grid(phantom, 0.25),
        diffusion.protocol(directions=16),
    )
    trunks = [trunk for side in "LR" for trunk in random_projection(rng, phantom, side).trunks]
    tissue = diffusion.DiffusionPhantom(rng, phantom, KnownWarp.random(rng, np.zeros(3), 8), trunks, grid)
    poses, turns = np.tile(np.eye(4), (len(gradients), 1, 1)), np.zeros((len(gradients), 3))
    turns[3:] = rng.normal(0, 0.02, (32, 3)) + np.linspace(0, 0.05, 32)[:, None] * (1, -1, 0.5)
    poses[3:, :3, 3] = rng.normal(0, 0.1, (32, 3)) + np.linspace(0, 0.3, 32)[:, None]
    eddies = 0.025 * np.einsum("i,nj->nij", grid.affine[:3, 1] / 0.25, gradients.directions)
    poses[:, :3, :3] = (np.eye(3) + eddies) @ Rotation.from_rotvec(turns).as_matrix()
    table = list(zip(gradients.bvals, gradients.directions, poses, strict=True))
    volumes = [(diffusion.shaken(tissue, grid, *row) + rng.normal(0, 0.02, grid.shape)).astype("f4") for row in table]
    mask = Volume(tissue.baseline > 0.3, grid.affine)

    motion = estimate_motion(volumes, gradients, mask, phase_axis=phase_axis)
    points = grid.to_world(np.argwhere(mask.data))[::20]
    pairs = zip(motion.matrices, poses, strict=True)
    errors = [np.linalg.norm(apply_affine(found - pose, points), axis=1).mean() / 0.25 for found, pose in pairs]
    felt = Rotation.from_rotvec(turns).inv().apply(gradients.directions)[3:]
    before, after = (degrees(table.directions[3:], felt).mean() for table in (gradients, motion.rotate(gradients)))
    print(f"{motion.shifts(points).mean() / 0.25:.2f} to {np.mean(errors):.2f} voxels; {before:.2f} to {after:.2f}°")
    assert np.mean(errors) < 0.2 and after < 0.4 * before
    still = tissue.signal(gradients.bvals[-1], felt[-1])[mask.data]
    undone = undo_motion(volumes[-1], motion.matrices[-1], mask)[mask.data]
    assert np.std(undone - still) < 0.5 * np.std(volumes[-1][mask.data] - still)


def scratch(path, data):
    series = ScratchSeries(path, data.shape[:3], data.shape[3])
    for number in range(series.count):
        series.write(number, data[..., number])
    return series


def whole(series):
    return np.stack([series.read(number) for number in range(series.count)], axis=3)


def test_denoising_in_slabs_is_denoising_the_whole(workdir, tmp_path, monkeypatch):
    rng, mask = np.random.default_rng(0), np.zeros((14, 9, 20), bool)
    mask[5:9, 2:7, 1:] = True
    truth = rng.uniform(50, 100, (*mask.shape, 2)) @ rng.random((2, 30))
    noisy = scratch(tmp_path / "noisy", truth + rng.normal(0, 3, truth.shape))
    workdir.put("whole.nii", whole(noisy))
    workdir.run("dwidenoise", "whole.nii", "theirs.nii")
    monkeypatch.setattr(denoising, "_PART_VALUES", 1)
    clean = ScratchSeries(tmp_path / "clean", noisy.shape, noisy.count)
    noise = denoising.denoise(workdir, noisy, clean, mask)
    np.testing.assert_allclose(whole(clean)[mask], workdir.get("theirs.nii")[mask], atol=0.01)
    np.testing.assert_array_equal(whole(clean)[~mask], whole(noisy)[~mask])
    assert np.median(noise[mask]) == pytest.approx(3, rel=0.1) and np.std((whole(clean) - truth)[mask]) < 1.5


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_ringing_is_removed_within_the_slices(workdir, tmp_path, slice_axis):
    edge = (np.abs(np.arange(320) - 160) < 80).astype(float)
    profile = np.fft.irfft(np.fft.rfft(edge)[:17], 32) / 10
    data = np.moveaxis(np.outer(profile, profile)[:, :, None, None] * np.ones((3, 2)), 2, slice_axis)
    series, flat = scratch(tmp_path / "rings", data), np.s_[10:23, 10:23]
    denoising.remove_gibbs_ringing(workdir, series, np.ones(series.shape, bool), slice_axis)
    before, after = (np.moveaxis(values, slice_axis, 2)[flat].std() for values in (data, whole(series)))
    assert after < 0.4 * before
