"""Labels drafted by a model, for a person to correct. What the model is unsure of stays unlabelled."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.special import logit

from bmcr_app.core.geometry import Array
from bmcr_app.nets.examples import BACKGROUND, TRACER
from bmcr_app.nets.inference import NOTHING, NetDetector, NetSegmenter
from bmcr_app.nets.model import Model
from bmcr_app.nets.sections import Source

_SURE_ABOVE, _SURE_BELOW = 0.5, 2.0  # in logits, from the model's threshold
_SURROUNDINGS_MM = 0.04
_BRIGHT_IN_SPREADS = 3.0
_DOT_RADIUS_MM = 0.002


def _stands_out(image: Array, plain: Array, pixel_mm: float) -> Array:
    """Pixels clearly brighter than their surroundings, judged by the variation of the `plain` ones."""
    smooth = cv2.GaussianBlur(np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0), (3, 3), 0)
    side = 2 * round(_SURROUNDINGS_MM / pixel_mm / 2) + 1
    rise = cv2.morphologyEx(smooth, cv2.MORPH_TOPHAT, np.ones((side, side), np.uint8))
    ordinary = rise[plain & (image != 0)]
    low, middle = np.percentile(ordinary, [15.87, 50]) if ordinary.size else (0, 0)
    return rise > middle + _BRIGHT_IN_SPREADS * (middle - low)


def draft_tracer(image: Array, mask: Array, margins: Array, pixel_mm: float) -> Array:
    """Classes for one section, from the model's mask and its logits less the threshold's.

    Background is only what the model rejects clearly and is not bright. An axon that the model misses is the very thing
    to be taught, so it must not be drafted as background. The flanks of sure axons are, or training would widen them.
    """
    plain = margins < -_SURE_BELOW
    sure = mask & (margins > _SURE_ABOVE)
    flanks = cv2.dilate(sure.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool) & (margins < -_SURE_ABOVE)
    labels = np.zeros(mask.shape, np.uint8)
    labels[flanks | (plain & ~_stands_out(image, plain, pixel_mm))] = BACKGROUND
    labels[sure] = TRACER
    return labels


def draft_cells(cells: Array, shape: tuple[int, ...], pixel_mm: float) -> Array:
    """A dot on each cell, small enough to stay apart from its neighbours."""
    mask = np.zeros(shape, np.uint8)
    for row, column in np.rint(cells[:, :2]).astype(int).tolist():
        cv2.circle(mask, (column, row), int(_DOT_RADIUS_MM / pixel_mm), 255, -1)
    return mask


def draft_labels(source: Source, model: Model, pixel_mm: tuple[float, float], device: str = "cpu") -> Iterator[Array]:
    """Draft training labels from a model's confident predictions, for a person to correct.

    Parameters
    ----------
    source : Source
        An image file and its channels.
    model : Model
    pixel_mm : (float, float)
        A pixel's height and width.
    device : str
        A PyTorch device.

    Yields
    ------
    ndarray of uint8, shape (rows, columns)
        One for each section. For tracer, 1 is background, 2 tracer and 0 unlabelled. For cells, each has a dot of 255.
    """
    if model.finds_cells:
        detector = NetDetector(model, device=device)
        for colours in source.sections():
            yield draft_cells(detector(np.stack(colours), pixel_mm), colours[0].shape, pixel_mm[0])
        return
    segmenter, lowest = NetSegmenter(model, device=device, levels=source.levels(model)), logit(model.threshold)
    for tracer, *others in source.sections():
        background, margins = others[0] if others else None, np.full(tracer.shape, NOTHING, np.float32)
        scores = list(segmenter.scores(tracer, background, pixel_mm))
        for box, logits in scores:
            margins[box] = logits - lowest
        yield draft_tracer(tracer, segmenter.mask_of(scores, tracer.shape, pixel_mm), margins, pixel_mm[0])
