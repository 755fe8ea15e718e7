import numpy as np
import pytest

from bmcr_app.core.volume import Volume
from bmcr_app.stpt.intensity import connected_tracer, drift_factors, reference_intensity, saturated
from bmcr_app.stpt.levels import ChannelLevels


def test_a_speck_moves_the_maximum_but_not_the_percentile():
    intensity, nowhere = np.arange(1000.0).reshape(10, 10, 10), np.zeros((10, 10, 10), bool)
    site, specked = intensity > 900, np.where(intensity == 900, 1e5, intensity)
    references = [
        reference_intensity(values, np.ones(site.shape), site, nowhere, how)
        for how in ("percentile99", "maximum")
        for values in (intensity, specked)
    ]
    assert references == pytest.approx([891, 891, 900, 1e5], abs=0.1)


@pytest.mark.parametrize("ceiling", [4095, 65535])
def test_saturation_is_found_under_a_shading_field_and_bright_light_is_not_taken_for_it(ceiling):
    rows, columns = np.ogrid[-1:1:300j, -1:1:300j]
    light = np.random.default_rng(0).poisson(300 + 0.9 * ceiling * (rows > 0) + ceiling * (columns > 0) * (rows > 0))
    stored = np.rint(np.minimum(light, ceiling) / (1.2 - 0.1 * (rows**2 + columns**2)))
    found = saturated(stored, ChannelLevels(0, 300, 17))
    assert found[153:, 153:].all()
    assert not found[:, :147].any()


def test_slow_changes_are_left_to_anatomy_unless_they_are_too_large_for_it():
    anatomy, drift = (dict(enumerate(np.linspace(1, top, 40))) for top in (1.6, 3))
    anatomy[20] /= 2
    factors = drift_factors(anatomy)
    assert factors.pop(20) == pytest.approx(0.5, abs=0.02)
    assert list(factors.values()) == pytest.approx([1] * 39, abs=0.03)
    assert drift_factors(drift) == drift
    assert drift_factors({1: 1.0, 2: 1.0}) == {1: 1, 2: 1}
    assert drift_factors(anatomy, "always") == anatomy
    assert set(drift_factors(drift, "never").values()) == {1}


def test_the_connected_map_bridges_short_breaks_and_drops_what_lies_apart():
    density = np.zeros((30, 5, 5), np.float32)
    density[[0, 1, 2, 7, 8, 20], 2, 2] = 0.1
    kept = connected_tracer(Volume(density, np.diag([0.05, 0.05, 0.05, 1])), 0.1)
    assert np.argwhere(kept)[:, 0].tolist() == [0, 1, 2, 7, 8]
