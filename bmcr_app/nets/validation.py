"""Score a model on labelled examples at every threshold, and choose one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, logit

from bmcr_app.core.geometry import Array
from bmcr_app.nets.examples import ARTEFACT, BACKGROUND, TRACER, Example
from bmcr_app.nets.inference import NetDetector, NetSegmenter
from bmcr_app.nets.model import Model

LOGITS = np.linspace(-5, 9, 141)


@dataclass(frozen=True)
class Validation:
    """`counts` is (example, 3, threshold): found, invented and missed, at each of `LOGITS`."""

    counts: Array

    @property
    def curves(self) -> tuple[Array, Array, Array]:
        """Precision, recall and F1."""
        found, invented, missed = self.counts.sum(axis=0)
        totals = (found + invented, found + missed, found + (invented + missed) / 2)
        precision, recall, f1 = (found / np.maximum(total, 1) for total in totals)
        return precision, recall, f1

    @property
    def chosen(self) -> int:
        """The middle of the thresholds that do nearly best, which chance moves less than the very best."""
        f1 = self.curves[2]
        good = np.flatnonzero(f1 >= f1.max() - 0.01)
        return int(good[len(good) // 2])

    @staticmethod
    def index(threshold: float) -> int:
        return int(np.abs(LOGITS - logit(threshold)).argmin())

    @property
    def threshold(self) -> float:
        return float(expit(LOGITS[self.chosen]))

    @property
    def f1(self) -> float:
        return float(self.curves[2][self.chosen])


def match_cells(cells: Array, centres: Array, pixel_mm: tuple[float, float], radius_mm: float) -> Array:
    """For each detection, the centre that it finds, or -1. The surest choose first, each the nearest that is free."""
    partners = np.full(len(cells), -1)
    if len(cells) and len(centres):
        tree, taken = KDTree(centres * pixel_mm), {len(centres)}
        nearest = tree.query(cells[:, :2] * pixel_mm, k=4, distance_upper_bound=radius_mm)[1]
        for index in np.argsort(-cells[:, 2]):
            partners[index] = next((other for other in nearest[index] if other not in taken), -1)
            taken.add(partners[index])
    return partners


def tracer_logits(segmenter: NetSegmenter, example: Example) -> Array:
    segmenter.levels = example.levels
    background = example.image[1] if len(example.image) > 1 else None
    return segmenter.logits(example.image[0], background, example.pixel_mm)


def _counts(right: Array, wrong: Array, total: int) -> Array:
    found, invented = (len(one) - np.searchsorted(np.sort(one), LOGITS, side="right") for one in (right, wrong))
    return np.array([found, invented, total - found])


def validate(model: Model, examples: Sequence[Example], radius_mm: float, device: str = "cpu") -> Validation:
    """Count a model's true positives, false positives and false negatives at every threshold.

    The examples go through the same code as users' images.

    Parameters
    ----------
    model : Model
    examples : sequence of Example
    radius_mm : float
        A detection within this distance of a labelled cell matches it. Tracer is scored pixel by pixel.
    device : str
        A PyTorch device.

    Returns
    -------
    Validation
        It gives precision, recall and F1, and the threshold to use.
    """
    counts = []
    if model.finds_cells:
        detector = NetDetector(replace(model, threshold=float(expit(LOGITS[0]))), device=device)
        for example in examples:
            cells = detector(example.image, example.pixel_mm)
            matched = match_cells(cells, example.labels, example.pixel_mm, radius_mm) >= 0
            counts.append(_counts(logit(cells[matched, 2]), logit(cells[~matched, 2]), len(example.labels)))
    else:
        segmenter = NetSegmenter(model, device=device)
        for example in examples:
            logits, labels = tracer_logits(segmenter, example), example.labels
            wrong = logits[(labels == BACKGROUND) | (labels == ARTEFACT)]
            counts.append(_counts(logits[labels == TRACER], wrong, len(example.positives)))
    return Validation(np.array(counts))
