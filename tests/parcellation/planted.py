"""A brain of two spherical hemispheres, whose parcels, columns and fibres are known. It uses none of the methods."""

import numpy as np
from cortex.shapes import box

from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume


def normalised(vectors):
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def poles_for(count, seed, lowest=0.3):
    """The middles of parcels of unequal size, which share the part of a sphere above a height."""
    points = normalised(np.random.default_rng(seed).normal(size=(600, 3)))
    points = points[points[:, 2] > lowest]
    poles = points[:count]
    for _ in range(3):
        nearest = (points @ poles.T).argmax(axis=1)
        poles = normalised(np.array([points[nearest == n].sum(axis=0) for n in range(count)]))
    return poles


class Brain:
    """Each hemisphere is a shell 1 mm thick around white matter, and the mirror image of the other about `midline`."""

    def __init__(self, radius=4.0, spacing=0.25, midline=1.5):
        self.radius, self.midline, self.shift = radius, midline, radius + 1.4
        self.grid = box((2 * self.shift + 0.2, radius + 1.6, radius + 1.6), spacing, (midline, 0, 0))
        self.points = self.grid.points()
        self.local = self.to_local(self.points)
        distance = np.linalg.norm(self.local, axis=-1)
        self.white, self.cortex = (self.volume(m) for m in (distance < radius, abs(distance - radius - 0.5) <= 0.5))
        self.directions, self.right = normalised(self.local), self.points[..., 0] > midline

    def volume(self, data):
        return Volume(data, self.grid.affine)

    def to_local(self, points):
        """From the hemisphere's centre, with x lateral."""
        return np.concatenate([abs(points[..., :1] - self.midline) - self.shift, points[..., 1:]], axis=-1)

    def to_world(self, local, side):
        return np.concatenate([self.midline + side * (local[..., :1] + self.shift), local[..., 1:]], axis=-1)

    def parcels(self, poles):
        """Ids from 1, by the nearest pole. The borders are radial."""
        return self.volume(
            ((self.directions @ np.transpose(poles)).argmax(axis=-1) + 1).astype(np.int16) * self.cortex.data
        )

    def cap(self):
        """Region 1 is the top of each hemisphere, and region 2 the rest."""
        return self.volume((np.where(self.directions[..., 2] > 0.3, 1, 2) * self.cortex.data).astype(np.int16))

    def streamlines(self, poles, count, seed=0, shared=0.3, topographic=0.0, lowest=-1.0, draw=0):
        """From the boundary, bent through the middle, to the parcel's own target or with chance `shared` a common one.

        With `topographic`, a target shifts by that share of its streamline's start. Each `draw` gives other
        streamlines to the same targets.
        """
        rng = np.random.default_rng([seed, draw])
        height, angle = rng.uniform(lowest, 1, count), rng.uniform(0, 2 * np.pi, count)
        starts = np.column_stack([np.cos(angle), np.sin(angle), height])
        starts[:, :2] *= np.sqrt(1 - height**2)[:, None]
        targets = 2.2 * poles_for(len(poles), seed, -1)[(starts @ np.transpose(poles)).argmax(axis=1)]
        targets[rng.random(count) < shared] = 0
        starts *= self.radius + 0.1
        targets = (1 - topographic) * targets + topographic * starts * (1, 1, -0.3) + rng.normal(0, 0.25, (count, 3))
        t = np.linspace(0, 1, 8)[:, None]
        lines = (
            (1 - t) ** 2 * starts[:, None] + t * (1 - t) * (starts * 0.4 + targets)[:, None] + t**2 * targets[:, None]
        )
        lines = self.to_world(lines, rng.choice([-1, 1], (count, 1, 1)))
        turned = rng.random(count) < 0.5
        lines[turned] = lines[turned, ::-1]
        return Streamlines(lines.reshape(-1, 3).astype(np.float32), np.full(count, len(t)))

    def peaks(self, poles, twist=0.0):
        """Below each parcel, fibres converge on one point. In the cortex they are radial, or lean by `twist`."""
        sinks = 0.4 * self.radius * np.asarray(poles)[(self.directions @ np.transpose(poles)).argmax(axis=-1)]
        leaning = normalised(self.directions + twist * np.cross((1, 0, 0), self.directions))
        field = normalised(sinks - self.local) * self.white.data[..., None] + leaning * self.cortex.data[..., None]
        field[..., 0] *= np.where(self.right, 1, -1)
        return self.volume(field.astype(np.float32))


def jagged(labels, seed, voxels=2):
    """The borders of each coronal section shifted at random, as if each had been drawn by itself."""
    rng, data = np.random.default_rng(seed), labels.data.copy()
    for section in np.moveaxis(data, 1, 0):
        moved = np.roll(section, rng.integers(-voxels, voxels + 1, 2), (0, 1))
        section[:] = np.where((moved != 0) & (section != 0), moved, section)
    return labels.with_data(data)


def displaced(poles, seed, by=0.15):
    return normalised(poles + np.random.default_rng(seed).normal(0, by, poles.shape))
