"""Two oblique bundles that cross."""

from dataclasses import replace

import numpy as np
import pytest

from bmcr_app.core.geometry import Grid, orientation_matrix
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import models, tracking
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.settings import DiffusionSettings, TractographySettings
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.simulate.diffusion import protocol
from support.dwi import degrees, stick_signal, unit

AXES = unit(np.array([[1, 0.5, 0.15], [-0.45, 1, 0.15]]))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder, gradients, rng = tmp_path_factory.mktemp("bundles"), protocol((6000,), 40), np.random.default_rng(0)
    affine = np.diag([-0.2, 0.2, 0.2, 1])
    affine[:3, 3] = 2.3, -2.3, -0.9
    points = Grid((24, 24, 10), affine).points()
    distances = np.linalg.norm(np.cross(points[..., None, :], AXES), axis=-1)
    mask = Volume(distances.min(axis=3) < 0.62, affine)
    within = (distances < 0.45)[mask.data]
    grey = np.exp(-np.outer(rng.uniform(3e-4, 1e-3, len(within)), gradients.bvals))
    signal = (
        within @ stick_signal(AXES, gradients.bvals, gradients.directions) / within.sum(axis=1, keepdims=True).clip(1)
    )
    signal = 900 * np.abs(
        np.where(within.any(axis=1, keepdims=True), signal, grey) + rng.normal(0, 0.005, signal.shape)
    )
    fits = models.fit_models(
        MrtrixWorkdir(folder), signal.astype("f4"), mask, gradients, DiffusionSettings(models=("csd",))
    )
    for name, rows in (("dwi", signal), ("fod", fits.maps["csd"]["fod"])):
        nifti.write_volume(folder / f"{name}.nii.gz", models.fill(mask, rows))
    return tracking.TrackingInputs(
        folder / "dwi.nii.gz", gradients, mask, folder / "fod.nii.gz", fits.about["csd"]["Responses"]
    )


@pytest.mark.parametrize("method", ["probabilistic", "global"])
def test_streamlines_keep_to_their_bundle_through_a_crossing(workdir, source, method):
    settings = TractographySettings(method=method, streamlines=400, global_iterations=1000).tracking
    write_streamlines(workdir.folder / "all.tck", tracking.track(workdir, source, settings))
    points = source.mask.grid.points()
    place = source.mask.with_data(np.linalg.norm(points + 1.2 * AXES[0], axis=3) < 0.4)
    (found,) = tracking.touching(workdir, workdir.folder / "all.tck", place)
    spans = np.diff(found.ends, axis=1)[:, 0]
    through = (found.ends @ AXES[0]).max(axis=1) > 0.9
    print(method, len(found), through.mean(), np.median(degrees(spans, AXES[0])))
    assert len(found) > 20 and through.mean() > 0.4 and np.median(degrees(spans, AXES[0])) < 12
    assert found.lengths.sum() / (found.sizes - 1).sum() < 0.7 * source.mask.grid.spacing.min()


def test_a_seed_gives_the_same_streamlines_on_any_number_of_cores(workdir, source):
    def points(**changes):
        batches = tracking.track(replace(workdir, **changes), source, TractographySettings(streamlines=24).tracking)
        return np.concatenate([batch.points for batch in batches]).tolist()

    assert points(threads=1) == points(threads=2) != points(seed=1)


def test_lengths_suit_a_marmoset():
    brain = Volume(np.ones((125, 175, 100), bool), np.diag([0.2, 0.2, 0.2, 1]))
    assert tracking.length_limits(brain, TractographySettings().tracking) == (1.75, 70)


@pytest.mark.parametrize("code", ["RAS", "LPS", "IRP"])
def test_density_is_length_per_volume_and_its_colours_are_world_axes(workdir, code):
    affine = np.eye(4)
    affine[:3, :3] = orientation_matrix(code) * (0.2, 0.25, 0.4)
    affine[:3, 3] = affine[:3, :3] @ (-19.5, -14.5, -9.5)
    grid, line = Grid((40, 30, 20), affine), np.linspace([0.5, -2, 1], [2.5, -1, 1], 50)
    write_streamlines(workdir.folder / "line.tck", [Streamlines.of([line])])
    plain, parted = (
        tracking.length_density(workdir, workdir.folder / "line.tck", grid, by_direction=b) for b in (0, 1)
    )
    assert plain.data.sum() * grid.voxel_volume == pytest.approx(5**0.5, rel=0.02)
    centre = np.average(grid.points().reshape(-1, 3), axis=0, weights=plain.data.ravel())
    np.testing.assert_allclose(centre, (1.5, -1.5, 1), atol=0.21)
    np.testing.assert_allclose(parted.data.sum(axis=(0, 1, 2)) * grid.voxel_volume, (2, 1, 0), atol=0.05)


def test_mirror_images_are_taken_about_the_midline():
    own, mirrored = tracking.with_mirror_images([Streamlines.of([np.array([[1.0, 2, 3]])])], midline=4)
    assert (own.points.tolist(), mirrored.points.tolist()) == ([[1, 2, 3]], [[7, 2, 3]])
