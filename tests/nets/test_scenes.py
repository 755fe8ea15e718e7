import numpy as np

from bmcr_app.simulate.patches.cells import cell_scene
from bmcr_app.simulate.patches.tracer import tracer_scene


def test_a_seed_fixes_a_scene():
    first, second = (tracer_scene(np.random.default_rng(3)) for _ in range(2))
    np.testing.assert_array_equal(first.image, second.image)


def test_tracer_labels_lie_on_what_is_bright():
    rng = np.random.default_rng(0)
    scenes = [tracer_scene(rng, tracer=True) for _ in range(30)]
    pairs = [(one.image[0][one.labels == 2], one.image[0][one.labels == 1]) for one in scenes]
    assert np.mean([on.mean() > off.mean() for on, off in pairs if on.size and off.size]) > 0.85
    assert not any((tracer_scene(rng, tracer=False).labels == 2).any() for _ in range(10))


def test_cell_centres_lie_on_what_is_bright():
    rng = np.random.default_rng(0)
    scenes = [cell_scene(rng, widefield=i % 2 == 0, cells=True) for i in range(20)]
    bright = [one.image[0][tuple(np.rint(one.centres).astype(int).T)] > np.median(one.image[0]) for one in scenes]
    assert np.concatenate(bright).mean() > 0.9
