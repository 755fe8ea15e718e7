"""Plain sections with known axons and cells, drawn without the simulator from which the networks learnt."""

import numpy as np
from scipy import ndimage

LEVEL = 200


def tissue(shape, seed=0):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 6)
    return LEVEL * (1 + 0.06 * texture / texture.std())


def photograph(light, seed=0):
    return np.minimum(np.random.default_rng(seed).poisson(light), 65535).astype(np.uint16)


def axons(shape=(200, 264), seed=0):
    """Tracer and background images of wavy axons, and each pixel's distance from the nearest."""
    rows, columns = np.indices(shape)
    wave = rows + 0.3 * columns + 9 * np.sin(columns / 23 + seed)
    distance = np.abs(wave % 50 - 25) / np.hypot(1, np.gradient(wave, axis=1))
    glow = tissue(shape, seed)
    return photograph(glow + 700 * np.exp(-(distance**2) / 1.6), seed), photograph(0.8 * glow, seed + 1), distance


def axon_labels(distance):
    return np.select([distance < 0.7, distance > 2.5], [2, 1]).astype(np.uint8)


def cells(pixel_um=(1.4, 1.4), extent_um=(300, 420), seed=0):
    """An image of cells 15 µm wide, and their centres (row, column)."""
    grid = np.stack(np.meshgrid(*(np.arange(30, n - 25, 60.0) for n in extent_um), indexing="ij"), axis=-1)
    centres_um = grid.reshape(-1, 2) + np.random.default_rng(seed).uniform(-12, 12, (grid.size // 2, 2))
    shape = tuple(np.rint(np.divide(extent_um, pixel_um)).astype(int))
    rows, columns = (np.arange(n) * size for n, size in zip(shape, pixel_um, strict=True))
    light = tissue(shape, seed)
    for row, column in centres_um:
        light += 450 * (1 - np.tanh((np.hypot(rows[:, None] - row, columns - column) - 7.5) / 1.5))
    return photograph(light, seed), centres_um / pixel_um
