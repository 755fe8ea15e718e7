"""A small, symmetric brain with a marmoset's plan: smooth cortex, one lateral sulcus, deep nuclei and a cerebellum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume

NAME = "Phantom"
_SPACING_MM = 0.1
_CORTEX_MM = 0.65
_AREAS = {
    "Frontal pole": (0.8, 4.0, 0.4),
    "Dorsal prefrontal": (1.2, 2.7, 1.7),
    "Ventral prefrontal": (2.3, 2.6, 0.0),
    "Motor": (1.6, 1.0, 2.2),
    "Somatosensory": (2.9, 0.5, 1.0),
    "Cingulate": (0.1, 0.6, 1.3),
    "Parietal": (1.5, -1.2, 2.2),
    "Auditory": (3.2, -0.7, -0.2),
    "Temporal": (2.5, 0.6, -1.6),
    "Middle temporal": (2.8, -2.1, 0.7),
    "Secondary visual": (1.2, -2.6, 1.6),
    "Primary visual": (1.2, -3.7, 0.3),
}
_DEEP = {
    # centre, radii, two-photon brightness, T2w brightness
    "Thalamus": ((0.6, -0.6, -0.5), (0.65, 0.9, 0.55), 0.85, 0.7),
    "Striatum": ((1.3, 1.3, -0.1), (0.5, 1.0, 0.5), 1.05, 0.85),
    "Ventricle": ((0.75, 0.1, 0.55), (0.22, 1.1, 0.17), 0.1, 1.5),
}


@dataclass(frozen=True, eq=False)
class Phantom:
    """The brain that subjects are made of. `autofluorescence` and `mri` are about 1 in cortex and 0 outside."""

    name: str
    autofluorescence: Volume
    mri: Volume
    brain: Volume
    cortex: Volume
    white: Volume
    areas: Volume
    names: dict[int, str]
    midline: float = 0.0


def _ellipsoid(points: Array, centre: tuple[float, ...], radii: tuple[float, ...]) -> Array:
    return (((points - centre) / radii) ** 2).sum(axis=-1) < 1


def _cerebrum(points: Array) -> Array:
    x, y, z = np.moveaxis(points, -1, 0)
    body = _ellipsoid(points, (1.0, 0.0, 0.45), (2.3, 4.0, 1.95))
    lobe = _ellipsoid(points, (2.1, -0.3, -0.8), (1.2, 1.9, 1.05))
    solid = ndimage.gaussian_filter((body | lobe).astype(np.float32), 1.5) > 0.5
    sulcus = (np.abs(z - 0.1 + 0.35 * y) < 0.08) & (x > 2.7) & (np.abs(y - 0.5) < 1.2)
    fissure = (x < 0.1) & ((z > 1.0) | (np.abs(y) > 1.9))
    return solid & ~sulcus & ~fissure


def make_phantom() -> Phantom:
    shape = (76, 96, 60)
    affine = np.diag([_SPACING_MM] * 3 + [1.0])
    affine[:3, 3] = -_SPACING_MM * (np.array(shape) - 1) / 2 + (0, -0.3, 0)
    points = Grid(shape, affine).points()
    points[..., 0] = np.abs(points[..., 0])

    cerebrum = _cerebrum(points)
    stem = _ellipsoid(points, (0, -1.5, -1.45), (0.85, 2.4, 0.85)) | _ellipsoid(points, (0, 0, -0.8), (1.2, 1.5, 0.8))
    cerebellum = _ellipsoid(points, (0, -3.3, -1.6), (1.9, 1.0, 0.7)) & ~ndimage.binary_dilation(cerebrum, iterations=2)
    depth = ndimage.distance_transform_edt(cerebrum | stem) * _SPACING_MM
    cortex = (
        cerebrum
        & ~stem
        & (depth <= _CORTEX_MM)
        & ((points[..., 0] > 0.7) | (np.abs(points[..., 1]) > 1.2) | (points[..., 2] > 0.7))
    )
    brain = cerebrum | stem | cerebellum

    seeds = np.array(list(_AREAS.values()))
    areas = np.zeros(shape, np.uint8)
    areas[cortex] = 1 + np.linalg.norm(points[cortex][:, None] - seeds, axis=2).argmin(axis=1)
    layers = 1 + 0.12 * np.cos(2 * np.pi * depth / _CORTEX_MM) + 0.04 * (areas % 3)
    light, mri = np.where(cortex, layers, 0.6 * brain), np.where(cortex, 1.0, 0.5 * brain)
    folia = 0.95 + 0.25 * np.sin(9 * points[..., 1] + 5 * points[..., 2])
    for number, (centre, radii, own_light, own_mri) in enumerate(_DEEP.values(), start=len(_AREAS) + 1):
        inside = _ellipsoid(points, centre, radii) & brain & ~cortex
        areas[inside], light[inside], mri[inside] = number, own_light, own_mri
    names = dict(enumerate([*_AREAS, *_DEEP, "Cerebellum"], start=1))
    areas[cerebellum], light[cerebellum], mri[cerebellum] = len(names), folia[cerebellum], folia[cerebellum]

    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 2)
    texture = 1 + 0.05 * (texture + texture[::-1]) / texture.std()
    images = [ndimage.gaussian_filter(image * texture, 0.6).astype(np.float32) for image in (light, mri)]
    volumes = [Volume(data, affine) for data in (*images, brain, cortex, brain & (areas == 0), areas)]
    return Phantom(NAME, volumes[0], volumes[1], volumes[2], volumes[3], volumes[4], volumes[5], names)
