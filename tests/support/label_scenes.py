"""Injection sites and terminal fields in sections, drawn by neither the simulator nor the methods."""

import cv2
import numpy as np
from scipy import ndimage

TISSUE = 300.0


def _disc(shape, pixel_um, centre_um, radius_um):
    rows, columns = np.indices(shape) * pixel_um
    return np.hypot(rows - centre_um[0], columns - centre_um[1]) / radius_um


def _splat(shape, pixel_um, points_um, weights, blur_um):
    image = np.zeros(shape, np.float32)
    places = np.rint(points_um / pixel_um).astype(int)
    inside = ((places >= 0) & (places < shape)).all(axis=1)
    np.add.at(image, tuple(places[inside].T), weights[inside])
    return cv2.GaussianBlur(image, (0, 0), max(blur_um / pixel_um, 0.5))


def axons(rng, shape, pixel_um, centre_um, radius_um, mm_per_mm2, light):
    """Winding, beaded fibres of unequal brightness, of which many only cross the plane. `light` is the median's."""
    steps = 40
    count = max(1, round(mm_per_mm2 * np.pi * radius_um**2 / 1000 / (steps * 0.6)))
    angle, reach = rng.uniform(0, 2 * np.pi, count), radius_um * np.sqrt(rng.uniform(0, 1, count))
    starts = np.add(centre_um, reach[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]))
    heading = rng.uniform(0, 2 * np.pi, (count, 1)) + np.cumsum(rng.normal(0, 0.15, (count, steps)), axis=1)
    in_plane = np.sqrt(1 - rng.uniform(0, 1, (count, 1, 1)) ** 2)
    points = starts[:, None] + in_plane * np.cumsum(np.stack([np.sin(heading), np.cos(heading)], axis=-1), axis=1)
    beads = 1 + 2 * (rng.uniform(size=(count, steps)) < 0.1)
    weights = light * np.exp(rng.normal(0, 0.5, (count, 1))) * beads * in_plane[..., 0] ** 0.5
    return _splat(shape, pixel_um, points.reshape(-1, 2), weights.ravel() * max(2, pixel_um) / pixel_um**2, 0.7)


def cell_bodies(rng, shape, pixel_um, centre_um, radius_um, per_mm2, light):
    """Discs of 9 to 16 µm."""
    fine = max(1, round(pixel_um / 2))
    image = np.zeros(np.multiply(shape, fine), np.float32)
    for _ in range(rng.poisson(per_mm2 * np.pi * radius_um**2 / 1e6)):
        angle, reach = rng.uniform(0, 2 * np.pi), radius_um * np.sqrt(rng.uniform())
        row, column = (np.add(centre_um, (reach * np.sin(angle), reach * np.cos(angle))) / pixel_um + 0.5) * fine
        radius = round(rng.uniform(4.5, 8) / pixel_um * fine)
        cv2.circle(image, (int(column), int(row)), radius, light * np.exp(rng.normal(0, 0.4)), -1)
    return cv2.resize(ndimage.gaussian_filter(image, 0.7), shape[::-1], interpolation=cv2.INTER_AREA)


def site(rng, shape, pixel_um, centre_um, radius_um, *, gain=1.0, cells_per_mm2=250):
    """Cell bodies in the glow and the fibres of their dendrites."""
    where = (rng, shape, pixel_um, centre_um, radius_um)
    glow = 2500 * np.exp(-(np.minimum(_disc(shape, pixel_um, centre_um, radius_um), 3) ** 6))
    return gain * (glow + axons(*where, 60, 1500) + cell_bodies(*where, cells_per_mm2, 8000))


def terminal_field(rng, shape, pixel_um, centre_um, radius_um, *, mm_per_mm2=500, light=2000, haze=0.0):
    """`haze` is the light of fibres that are out of focus."""
    blur = haze * np.exp(-(np.minimum(_disc(shape, pixel_um, centre_um, radius_um), 3) ** 4))
    return blur + axons(rng, shape, pixel_um, centre_um, radius_um, mm_per_mm2, light)


def recorded(rng, light, ceiling=65535):
    """With photon noise, and cut off where the detector saturates."""
    return np.minimum(light + np.sqrt(np.maximum(light, 0)) * rng.standard_normal(light.shape), ceiling).astype("u2")


class TissueBlock:
    """A block of tissue in agar, to which label is added ball by ball. Places are (section, row, column) in µm."""

    def __init__(self, size_um, pixel_um, spacing_um=100, seed=0, tissue=None):
        self.rng, self.pixel_um, self.spacing_um = np.random.default_rng(seed), pixel_um, spacing_um
        self.shape = (round(size_um[0] / spacing_um), round(size_um[1] / pixel_um), round(size_um[2] / pixel_um))
        grain = ndimage.gaussian_filter(self.rng.standard_normal(self.shape, np.float32), (0, 2, 2))
        self.tissue = TISSUE * (1 + 0.08 * grain / grain.std()) if tissue is None else tissue
        self.inside = np.zeros(self.shape, bool)
        margin = round(150 / pixel_um)
        self.inside[:, margin:-margin, margin:-margin] = True

    def ball(self, draw, centre_um, radius_um, **options):
        """The light of a `site` or a `terminal_field`."""
        light = np.zeros(self.shape, np.float32)
        for section, plane in enumerate(light):
            if (squared := radius_um**2 - (section * self.spacing_um - centre_um[0]) ** 2) > 0:
                plane += draw(self.rng, plane.shape, self.pixel_um, centre_um[1:], np.sqrt(squared), **options)
        return light * self.inside

    def channel(self, light=0.0, ceiling=65535):
        return recorded(self.rng, self.tissue * self.inside + light + 20, ceiling)

    def world(self, place_um):
        """With orientation RIP, and sections numbered from 1."""
        return np.array([place_um[2], -place_um[0] - self.spacing_um, -place_um[1]]) / 1000

    @property
    def keys(self):
        return {"PixelSize": [self.pixel_um, self.pixel_um, self.spacing_um]}
