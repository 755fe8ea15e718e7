"""A small seeded brain with axons of many brightnesses, and the faults that microscopes have."""

import numpy as np
from scipy import ndimage

PIXEL_UM = 5.0
SHAPE = (10, 150, 200)
TISSUE, AGAR = np.array([400, 300, 100]), 10


def tissue_mask(shape=SHAPE):
    z, y, x = (
        np.linspace(-1, 1, n).reshape([-1 if i == axis else 1 for i in range(3)]) for axis, n in enumerate(shape)
    )
    return (z / 1.8) ** 2 + (y / 0.9) ** 2 + (x / 0.9) ** 2 < 1


def _axons(rng, shape, count):
    light = np.zeros(shape)
    for plane in light:
        for _ in range(count):
            heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.03, 120))
            path = rng.uniform(0.3, 0.7, 2) * shape[1:] + 0.5 * np.cumsum([np.sin(heading), np.cos(heading)], 1).T
            plane[*np.clip(np.rint(path), 0, np.subtract(shape[1:], 1)).astype(int).T] = rng.uniform(1200, 5000)
    return ndimage.gaussian_filter(light, (0, 0.7, 0.7))


def light_of(seed=0, axons=6, site=True, shape=SHAPE):
    """The photons that are expected, as (channel, section, row, column)."""
    rng, tissue = np.random.default_rng(seed), tissue_mask(shape)
    grain = ndimage.gaussian_filter(rng.standard_normal(shape), (0, 1.2, 1.2))
    light = TISSUE[:, None, None, None] * tissue * (1 + 0.1 * grain / grain.std())
    light[1] += _axons(rng, shape, axons) * ndimage.binary_erosion(tissue, np.ones((1, 9, 9)))
    if site:
        z, y, x = np.indices(shape)
        ball = (10 * (z - 5)) ** 2 + (y - 55) ** 2 + (x - 65) ** 2 < 26**2
        cells = np.zeros(shape)
        cells[4:7, 43:68:12, 53:78:12] = 40_000
        light[1] += 3000 * ball
        light[2] += 1200 * ball + ndimage.gaussian_filter(cells, (0, 1.1, 1.1))
    return light


def imaged(light, seed=0):
    return np.random.default_rng(seed).poisson(light + AGAR).astype(np.uint16)


def with_power(light, power):
    """Each section at its own laser power."""
    return light * np.asarray(power)[:, None, None]


def with_pia(light, tracer=2.5, background=1.0):
    """A rim of 20 µm that is so many times as bright as tissue."""
    tissue = tissue_mask(light.shape[1:])
    rim = tissue & ~ndimage.binary_erosion(tissue, np.ones((1, 3, 3)), iterations=4)
    return light * np.where(rim, np.array([background, tracer, 1])[:, None, None, None], 1)
