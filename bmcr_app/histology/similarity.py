"""Squared local normalised cross-correlation, with its Gauss-Newton model.

Nissl, backlit, autofluorescence and MRI differ in what is bright, but share their edges. Where only one image has an
edge, as at a tear, a window explains nothing and pulls nowhere.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.planes import Plane

_WINDOW = (7, 7)
_NOISE = 1e-3  # the variance below which a window counts as flat, where tissue spans about 1


def _mean(image: Array) -> Array:
    return cv2.blur(image, _WINDOW, borderType=cv2.BORDER_REPLICATE)


def soften(image: Array) -> Array:
    return cv2.GaussianBlur(image, (3, 3), 0.7)


def slopes(image: Array, step_mm: float) -> tuple[Array, Array]:
    """Change per mm along rows and along columns."""
    return tuple(cv2.Sobel(image, -1, dx, 1 - dx, ksize=1, scale=0.5 / step_mm) for dx in (0, 1))


@dataclass(frozen=True, eq=False)
class Target:
    """An image on the finest plane that one layer of a section should resemble.

    With `same_contrast`, only what is bright in both counts.
    """

    image: Array
    weight: float = 1.0
    layer: int = 1
    same_contrast: bool = False


class LocalCorrelation:
    """Squared local normalised cross-correlation of images with one target, in windows of 7 × 7 pixels."""

    def __init__(self, target: Target, plane: Plane) -> None:
        image = target.image
        if image.shape != plane.shape:
            image = cv2.resize(image, plane.shape[::-1], interpolation=cv2.INTER_AREA)
        self.target, self._image = target, soften(image)
        self._mean = _mean(self._image)
        self._variance = np.maximum(_mean(self._image**2) - self._mean**2, 0) + _NOISE

    def _windows(self, image: Array) -> tuple[Array, Array, Array]:
        mean = _mean(image)
        covariance = _mean(image * self._image) - mean * self._mean
        if self.target.same_contrast:
            np.maximum(covariance, 0, out=covariance)
        return mean, np.maximum(_mean(image * image) - mean * mean, 0) + _NOISE, covariance

    def score(self, image: Array) -> float:
        """The mean squared correlation, from 0 to 1, over the windows in which either image is not flat."""
        _, variance, covariance = self._windows(image)
        shown = 1 - _NOISE / np.maximum(variance, self._variance)
        return float((covariance**2 / (variance * self._variance)).sum() / max(shown.sum(), 1.0))

    def pull(self, image: Array) -> tuple[Array, Array]:
        """The derivative of the score by each pixel's value, and a Gauss-Newton approximation of its curvature."""
        mean, variance, covariance = self._windows(image)
        towards = covariance / (variance * self._variance)
        against = towards * covariance / variance
        fading = _mean(against)
        gain = self._image * _mean(towards) - image * fading - _mean(towards * self._mean - against * mean)
        # A window's own line absorbs about half of any change, which the plain model overlooks.
        return self.target.weight * gain, (0.6 * self.target.weight) * fading
