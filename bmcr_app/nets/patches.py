"""Batches for training: where patches are drawn, how they are augmented, and what each pixel weighs in the loss.

All three follow MarmoNet, section IV.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.core.geometry import Array
from bmcr_app.nets.examples import TRACER, Example
from bmcr_app.nets.normalise import Levels, cell_planes, interleaved, tracer_planes
from bmcr_app.nets.settings import TrainingSettings

_CENTRE_PX, _TOLERANCE_PX, _RING_PX = 1.0, 1.8, 3.5
_TWO_PIXELS = np.ones((2, 2), np.uint8)
_CROWDED = 0.1  # an image with a larger share of tracer, such as an injection core, is drawn no more often


def _positions(rng: np.random.Generator, example: Example, size: int, on_positive: bool) -> tuple[Array, int]:
    """Where each pixel of a patch lies in the example, as (row, column), and how to interpolate there.

    Half of the patches are only turned and flipped, because interpolation smooths the noise that the network must know.
    """
    shape = np.array(example.image.shape[1:])
    anchors = example.positives if on_positive else example.negatives
    if anchors is None:
        centre = rng.uniform(0, shape)
    else:
        centre = anchors[rng.integers(len(anchors))] + rng.uniform(-0.35, 0.35, 2) * size
    corner = np.clip(np.rint(centre - size / 2), np.minimum(0, shape - size), np.maximum(0, shape - size))
    offsets = np.moveaxis(np.indices((size, size), np.float32), 0, -1) - (size - 1) / 2
    offsets = np.rot90(offsets[:: rng.choice((-1, 1))], int(rng.integers(4)))
    if rng.random() < 0.5:
        return (offsets + corner + (size - 1) / 2).astype(np.float32), cv2.INTER_NEAREST
    angle, scale = rng.uniform(0, np.pi / 2), np.exp(rng.uniform(-0.2, 0.2))
    turn = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    bend = cv2.resize(rng.normal(0, 1.5, (4, 4, 2)), (size, size), interpolation=cv2.INTER_CUBIC)
    return (offsets @ turn + bend + corner + (size - 1) / 2).astype(np.float32), cv2.INTER_CUBIC


def _warp(image: Array, positions: Array, interpolation: int) -> Array:
    return cv2.remap(image, positions[..., 1], positions[..., 0], interpolation, borderMode=cv2.BORDER_REFLECT)


def cell_targets(distance: Array, contrast: Array, centre_weight: float) -> tuple[Array, Array]:
    """A centre weighs much, the pixels round it nothing, and a ring and all other blobs and ridges two."""
    blobs = cv2.Laplacian(cv2.GaussianBlur(contrast, (0, 0), 1.5), cv2.CV_32F) < -0.1
    weights = np.where(blobs | (distance < _RING_PX), 2.0, 1.0)
    weights[distance < _TOLERANCE_PX] = 0
    centres = distance < _CENTRE_PX
    weights[centres] = centre_weight / (np.pi * _CENTRE_PX**2)
    return centres, weights


def _cell_patch(example: Example, image: Array, positions: Array, settings: TrainingSettings) -> tuple[Array, ...]:
    planes = interleaved(cell_planes(image))
    shape = np.array(example.image.shape[1:], np.float32)
    folded = np.abs((positions + 0.5 + shape) % (2 * shape) - shape) - 0.5  # as the image is mirrored
    folded = folded.reshape(-1, 2)
    low, high = (np.array([extreme(folded[:, 0]), extreme(folded[:, 1])]) for extreme in (np.min, np.max))
    near = example.labels[((example.labels > low - _RING_PX) & (example.labels < high + _RING_PX)).all(axis=1)]
    distance = cdist(near, folded).min(axis=0, initial=np.inf).reshape(planes.shape[:2])
    return planes, *cell_targets(distance, np.ascontiguousarray(planes[..., 0]), settings.centre_weight)


def _patch(
    rng: np.random.Generator, example: Example, on_positive: bool, settings: TrainingSettings
) -> tuple[Array, ...]:
    positions, interpolation = _positions(rng, example, settings.patch_px, on_positive)
    image = np.maximum(np.stack([_warp(channel, positions, interpolation) for channel in example.image]), 0)
    gamma = float(np.exp(rng.uniform(-0.2, 0.2)))
    if example.levels is None:
        return _cell_patch(example, (image / (image.max() or 1)) ** gamma, positions, settings)
    levels = np.array([example.levels.tracer, example.levels.background or 1], np.float32)[: len(image), None, None]
    error = np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.05, 2))
    labels = _warp(example.labels, positions, cv2.INTER_NEAREST)
    weights = np.array([0, 1, settings.tracer_weight, settings.artefact_weight], float)[labels]
    tracer = (labels == TRACER).view(np.uint8)
    thick = cv2.dilate(cv2.erode(tracer, _TWO_PIXELS), _TWO_PIXELS, anchor=(0, 0))
    weights[tracer > thick] *= settings.thin_weight
    return interleaved(tracer_planes((image / levels) ** gamma, Levels(*error))), tracer, weights


class Batches:
    """Half of each batch lies on cells or tracer, and the other half anywhere that is labelled."""

    def __init__(self, examples: Sequence[Example], settings: TrainingSettings) -> None:
        self.examples, self.settings = examples, settings
        counts = np.sqrt([min(len(one.positives), _CROWDED * one.image[0].size) for one in examples])
        self.odds = counts / counts.sum()

    def draw(self, step: int) -> list[Array]:
        """Planes (batch, rows, columns, 4), targets and weights; always the same for a seed and a step."""
        rng = np.random.default_rng([self.settings.seed, step])
        patches = []
        for index in range(self.settings.batch):
            on_positive = (index + step) % 2 == 0
            example = self.examples[rng.choice(len(self.examples), p=self.odds if on_positive else None)]
            patches.append(_patch(rng, example, on_positive, self.settings))
        return [np.stack(arrays).astype(np.float32, copy=False) for arrays in zip(*patches, strict=True)]
