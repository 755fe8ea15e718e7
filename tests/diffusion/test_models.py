"""Models recover simulated parameters."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.gradients import Gradients
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import shells
from bmcr_app.diffusion.models import fit_models
from bmcr_app.diffusion.noddi import noddi_maps
from bmcr_app.diffusion.settings import DiffusionSettings
from bmcr_app.diffusion.tensor import kurtosis_maps
from bmcr_app.simulate.diffusion import protocol
from support.dwi import degrees, stick_signal, unit


def random_axes(count, seed=0):
    return unit(np.random.default_rng(seed).standard_normal((count, 3)))


def fit(workdir, signal, gradients, **settings):
    mask = Volume(np.ones((len(signal), 1, 1), bool), np.eye(4))
    return fit_models(workdir, signal.astype("f4"), mask, gradients, DiffusionSettings(**settings))


@pytest.mark.parametrize(("scale", "tissue", "used"), [(1, "ex vivo", [1000, 3000]), (2.8, "in vivo", [1000])])
def test_the_tensor_is_recovered_from_the_shells_that_suit_the_tissue(workdir, scale, tissue, used):
    gradients, axes = protocol((1000, 3000, 5000), 12), random_axes(30)
    signal = 900 * stick_signal(axes, scale * gradients.bvals, gradients.directions)
    fits = fit(workdir, signal, gradients, models=("tensor",))
    maps = fits.maps["tensor"]
    assert fits.about["tensor"] == {"Shells": used, "Tissue": tissue}
    for name, truth in {"fa": 0.5**0.5, "md": 3e-4 * scale, "ad": 6e-4 * scale, "rd": 1.5e-4 * scale}.items():
        np.testing.assert_allclose(maps[name], truth, rtol=1e-3)
    assert degrees(maps["v1"], axes).max() < 0.1
    np.testing.assert_allclose(maps["colour"], np.abs(axes) * 0.5**0.5, atol=1e-3)


def test_kurtosis_is_that_of_a_mixture_of_two_tensors(workdir):
    gradients, axes = protocol((1000, 2000), 30), random_axes(10)

    def moments(cosines):
        parts = np.array([0.1e-3 + 1.3e-3 * cosines**2, 0.7e-3 + 1.1e-3 * cosines**2])
        return parts.mean(axis=0), 3 * parts.var(axis=0)

    mean, spread = moments(axes @ gradients.directions.T)
    signal = 900 * np.exp(-gradients.bvals * mean + gradients.bvals**2 * spread / 6)
    maps = kurtosis_maps(workdir, signal, gradients, shells.multiple_shells(gradients))
    for name, cosines in {"mk": np.linspace(0, 1, 2001), "ak": np.ones(1), "rk": np.zeros(1)}.items():
        mean, spread = moments(cosines)
        np.testing.assert_allclose(maps[name], (spread / mean**2).mean(), rtol=0.02)


def noddi_signal(rng, gradients, axis, density, dispersion, water, immobile, along, free):
    """By drawing neurites at random, which shares nothing with the series expansion of the fit."""
    sticks = unit(rng.standard_normal((20_000, 3)))
    weights = np.exp(((sticks @ axis) ** 2 - 1) / np.tan(np.pi * dispersion / 2))
    squares = (sticks @ gradients.directions.T) ** 2
    inside = np.average(np.exp(-gradients.bvals * along * squares), axis=0, weights=weights)
    across = along * (1 - density)
    outside = np.exp(-gradients.bvals * (across + (along - across) * np.average(squares, axis=0, weights=weights)))
    tissue = density * inside + (1 - density) * outside
    return (1 - water - immobile) * tissue + water * np.exp(-gradients.bvals * free) + immobile


@pytest.mark.parametrize(
    ("bvals", "along", "free", "immobile"),
    [((700, 2000), 1.7e-3, 3e-3, 0), ((2400, 4800, 7200), 0.6e-3, 2e-3, 0.15)],
    ids=["in vivo", "ex vivo"],
)
def test_noddi_recovers_its_parameters(bvals, along, free, immobile):
    rng, gradients, axes = np.random.default_rng(1), protocol(bvals, 40), random_axes(30)
    truth = rng.uniform((0.25, 0.06, 0, 0), (0.8, 0.6, 0.3, immobile), (len(axes), 4))
    signal = np.array([noddi_signal(rng, gradients, a, *own, along, free) for a, own in zip(axes, truth, strict=True)])
    signal = 700 * (signal + rng.normal(0, 0.005, signal.shape))
    maps = noddi_maps(signal, gradients, axes, neurite=along, free=free, immobile=bool(immobile))
    assert list(maps) == ["ndi", "odi", "fwf", "irf"][: 3 + bool(immobile)]
    errors = np.abs(np.column_stack(list(maps.values())) - truth[:, : len(maps)]).mean(axis=0)
    assert errors.max() < 0.03, errors


@pytest.mark.parametrize("multi_tissue", [False, True])
def test_deconvolution_parts_two_oblique_fibres(workdir, multi_tissue):
    rng, gradients = np.random.default_rng(2), protocol((3000, 7000), 45)
    turns = Rotation.random(20, random_state=3)
    pair = turns.apply([1, 0, 0]), turns.apply([np.cos(1.2), np.sin(1.2), 0])
    single, one, other = (stick_signal(a, gradients.bvals, gradients.directions) for a in (random_axes(260), *pair))
    round_ones = np.exp(-np.outer(np.r_[rng.uniform(3e-4, 4e-4, 100), rng.uniform(1e-3, 2e-3, 30)], gradients.bvals))
    signal = np.vstack([(one + other) / 2, single, round_ones])
    signal = 900 * np.abs(signal + rng.normal(0, 0.005, signal.shape))
    peaks = fit(workdir, signal, gradients, models=("csd",), multi_tissue=multi_tissue).maps["csd"]["peaks"]
    for axes in pair:
        assert degrees(peaks[:20, :6].reshape(20, 2, 3), axes[:, None]).min(axis=1).max() < 6


def test_each_model_asks_for_the_shells_that_it_needs(workdir):
    gradients = protocol((1000,), 12)
    fits = fit(workdir, 900 * stick_signal(random_axes(5), gradients.bvals, gradients.directions), gradients)
    assert list(fits.maps) == ["tensor"]
    assert [note.split()[1] for note in fits.notes] == ["kurtosis", "noddi", "csd"]
    flat = Gradients(gradients.bvals, unit(gradients.directions * (1, 1, 0)))
    assert not shells.tensor_shells(flat)
    repeated = protocol((1000,), 14)[np.r_[0:17, 3:17]]
    assert not shells.hardi_shells(repeated)


def test_scattered_b_values_form_their_shells():
    gradients = protocol((1000, 3000, 5000), 30)
    jitter = np.random.default_rng(0).uniform(0.97, 1.03, len(gradients))
    found = shells.find_shells(Gradients(gradients.bvals * jitter + 60, gradients.directions))
    assert [(round(shell.b, -3), len(shell.volumes)) for shell in found] == [(1000, 30), (3000, 30), (5000, 30)]


def test_b_values_that_rise_in_small_steps_are_no_shell():
    ramp = Gradients(np.r_[0, np.linspace(500, 3000, 60)], np.vstack([np.zeros(3), random_axes(60)]))
    assert not shells.hardi_shells(ramp)
    assert all(np.abs(ramp.bvals[one.volumes] / one.b - 1).max() < 0.06 for one in shells.find_shells(ramp))
    spread = Gradients(np.r_[0, np.linspace(4300, 5300, 60)], ramp.directions)
    assert [len(one.volumes) for one in shells.hardi_shells(spread)] == [60]
