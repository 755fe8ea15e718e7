"""The report's crops show what their titles say, and each a place of its own."""

import itertools

import numpy as np
import pytest

from bmcr_app.core.volume import Volume
from bmcr_app.stpt.crop_places import PlaceMasks, choose_places

SHAPE, SIDE_MM, CORONAL = (120, 10, 80), 0.3, 1
AFFINE = np.diag([0.05, 0.05, 0.05, 1])
TISSUE = np.ones(SHAPE, bool)


def brain():
    """A site whose glow fades to less than any axon, a dense target, a middling one, a far, sparse one, and specks."""
    x, _, z = np.indices(SHAPE)
    distance = np.hypot(x - 15, z - 40)
    density = np.where(distance < 9, np.clip(1.6 - distance / 5, 0.001, 1), 0)
    density[40:50, :, 10:20], density[60:80, :, 50:70], density[95:115:2, :, 10:60] = 0.6, 0.15, 0.02
    density[20:36:2, :, 60:78:2] = 0.004
    return Volume(density, AFFINE), distance < 6


def test_each_crop_shows_its_own_kind_away_from_the_site():
    density, site = brain()
    places = choose_places(density, PlaceMasks(TISSUE, site, density.data > 0.01), SIDE_MM, CORONAL)
    shown = {one.name: density.data[tuple(np.rint(one.point / 0.05).astype(int))] for one in places}
    assert shown == {"Dense": 0.6, "Middling": 0.15, "Sparse": 0.02, "Empty": 0}
    for one in places:
        nearest = np.linalg.norm(0.05 * np.argwhere(site) - one.point, axis=1).min()
        assert one.from_site_mm == pytest.approx(nearest)
        assert nearest > SIDE_MM / np.sqrt(2)
    assert all(np.linalg.norm(a.point - b.point) > np.sqrt(2) * SIDE_MM for a, b in itertools.combinations(places, 2))


def test_one_patch_is_shown_once_and_the_site_never():
    density, site = brain()
    patch, nothing = np.zeros(SHAPE), np.zeros(SHAPE, bool)
    patch[50:53, 4, 30:33] = 0.5
    for data, mask, expected in (
        (patch, nothing, ["Dense"]),
        (density.data * site, site, []),
        (0 * patch, nothing, []),
    ):
        places = choose_places(density.with_data(data), PlaceMasks(TISSUE, mask, nothing), SIDE_MM, CORONAL)
        assert [one.name for one in places] == [*expected, "Empty"]
