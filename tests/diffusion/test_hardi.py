import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import hardi
from bmcr_app.diffusion.shells import find_shells
from bmcr_app.diffusion.sphere import symmetric_directions
from bmcr_app.simulate.diffusion import protocol
from bmcr_app.spaces.transforms import Linear, Transform
from support.dwi import degrees, stick_signal, swirl, unit

MIDLINE = 1.3


@pytest.fixture(scope="module")
def layout():
    affine = np.diag([0.2, 0.2, 0.2, 1])
    affine[:3, 3] = MIDLINE - 2.3, -2, -2
    grid = Grid((22, 21, 21), affine)
    ball = np.linalg.norm(grid.points() - (MIDLINE, 0, 0), axis=3) < 1.7
    return hardi.HardiSampling.around(Volume(ball, affine), MIDLINE, 0.4, [2000, 5000])


def member(layout, seed, *, gain=1, spoil=None):
    """The samples of a brain that lies turned and stretched, with `swirl` fibres about the template's midline."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.random(random_state=seed).as_matrix() * (1.1, 0.95, 1)
    matrix[:3, 3] = -matrix[:3, :3] @ (MIDLINE, 0, 0)
    affine = np.diag([-0.25, 0.25, 0.25, 1])
    affine[:3, 3] = 2.5, -2.5, -2.5
    places = Grid((21, 21, 21), affine).points() @ np.linalg.inv(matrix[:3, :3]).T
    gradients, mask = protocol((2000, 5000), 60), np.linalg.norm(places, axis=3) < 2.2
    if spoil == "missing":
        mask &= places[..., 0] < 0.3
    signal = gain * stick_signal(unit(swirl(places[mask]) @ matrix[:3, :3].T), gradients.bvals, gradients.directions)
    if spoil == "bubble":
        signal[places[mask][:, 0] > 0.3] *= 0.2
    brain = signal.astype("f4"), Volume(mask, affine), gradients, find_shells(gradients)
    return np.concatenate(list(hardi.warp_signal(*brain, layout, Transform((Linear(matrix),)))))


def errors(layout, samples):
    """Of the averaged signal, away from the midline where the fibres kink."""
    data = np.stack(list(layout.volumes(hardi.robust_mean(np.concatenate(samples, axis=1))[0])), axis=3)
    points, gradients = layout.mask.grid.points() - (MIDLINE, 0, 0), layout.gradients
    inside = layout.mask.data & (np.abs(points[..., 0]) > 0.5)
    return data, data[inside] - stick_signal(swirl(points[inside]), gradients.bvals, gradients.directions)


def test_the_64_directions_are_evenly_spread_and_their_own_mirror_image():
    directions = symmetric_directions(64)
    np.testing.assert_array_equal(directions[32:], directions[:32] * (-1, 1, 1))
    gaps = degrees(directions[:, None], directions) + 90 * np.eye(64)
    assert gaps.min() > 14 and gaps.min(axis=1).max() < 21


def test_the_template_has_the_true_signal_and_is_symmetric(layout):
    data, error = errors(layout, [member(layout, 1), member(layout, 2, gain=300)])
    assert np.abs(error).mean() < 0.015
    directions = layout.gradients.directions
    mirrored = np.abs((directions * (-1, 1, 1)) @ directions.T) - np.abs(
        np.subtract.outer(*[layout.gradients.bvals] * 2)
    )
    np.testing.assert_array_equal(data, data[::-1][..., mirrored.argmax(axis=1)])
    assert layout.mask.grid.centre[0] == pytest.approx(MIDLINE)


@pytest.mark.parametrize("spoil", ["missing", "bubble"])
def test_damage_in_one_brain_leaves_the_template_as_it_is(layout, spoil):
    samples = [member(layout, 1), member(layout, 2, spoil=spoil)]
    if spoil == "bubble":
        samples[1][..., 1:] /= np.median(samples[1][:, 0, 1])
    assert np.abs(errors(layout, samples)[1]).mean() < 0.015
    weights = hardi.robust_mean(np.concatenate(samples, axis=1))[1].mean(axis=0)
    assert weights[3] < 0.4 * weights[:3].min()
