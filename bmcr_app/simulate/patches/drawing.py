"""Random fields, fibres and spots on a square canvas. Lengths are in pixels here."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from bmcr_app.core.geometry import Array


def blur(image: Array, sigma: float) -> Array:
    return cv2.GaussianBlur(image, (0, 0), sigma) if sigma > 0.2 else image


@dataclass(frozen=True)
class Canvas:
    rng: np.random.Generator
    size: int
    pixel_um: float

    @property
    def area_mm2(self) -> float:
        return (self.size * self.pixel_um / 1000) ** 2

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """Log-uniform, because most of these quantities range over decades."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def blank(self) -> Array:
        return np.zeros((self.size, self.size), np.float32)

    def field(self, scale: float, stretch: float = 1.0) -> Array:
        """Smooth noise of about unit spread, with features `scale` wide and `stretch` times as long."""
        side = int(1.5 * self.size / scale) + 6
        coarse = self.rng.standard_normal((side, side), dtype=np.float32)
        angle = self.rng.uniform(0, np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        matrix = turn / [[scale], [scale * stretch]]
        matrix = np.column_stack([matrix, side / 2 - matrix.sum(axis=1) * self.size / 2])
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(coarse, matrix, (self.size, self.size), flags=flags, borderMode=cv2.BORDER_REFLECT)

    def border(self, roughness: float) -> Array:
        """Signed distance from a line across the canvas, which wanders by `roughness`."""
        angle = self.rng.uniform(0, 2 * np.pi)
        rows, columns = np.ogrid[: self.size, : self.size]
        through = self.rng.uniform(0.1, 0.9, 2) * self.size
        distance = (rows - through[0]) * np.cos(angle) + (columns - through[1]) * np.sin(angle)
        return (distance + roughness * (self.field(90) + 0.08 * self.field(8))).astype(np.float32)

    def places(self, count: int, clustering: float = 0.0) -> Array:
        """Random (row, column) points, gathered into patches and bands as `clustering` grows."""
        points = self.rng.uniform(0, self.size - 1, (8 * count if clustering else count, 2))
        if not clustering or not count:
            return points
        odds = np.exp(clustering * self.field(self.between(25, 90), self.between(1, 5))[tuple(points.astype(int).T)])
        return points[np.argsort(self.rng.exponential(size=len(points)) / odds)[:count]]

    def walks(self, starts: Array, length: float, bend: float, heading: float | None = None) -> Array:
        """Paths (n, steps, 2) in steps of one pixel, which turn by about `bend` radians a step."""
        shape = (len(starts), max(2, int(length)))
        first = self.rng.uniform(0, 2 * np.pi, (len(starts), 1))
        if heading is not None:
            first = heading + self.rng.normal(0, 0.15, first.shape)
        angles = first + np.cumsum(self.rng.normal(0, bend, shape), axis=1)
        angles += self.rng.normal(0, 2 * bend, shape)  # a wiggle that does not change the course
        return starts[:, None] + np.cumsum(np.stack([np.sin(angles), np.cos(angles)], axis=-1), axis=1)

    def splat(self, points: Array, amounts: Array | float) -> Array:
        """Each amount shared among the four pixels round its point."""
        amounts = np.broadcast_to(amounts, points.shape[:-1]).ravel()
        points = points.reshape(-1, 2)
        keep = (amounts != 0) & (points.min(axis=1) >= 0) & (points.max(axis=1) < self.size - 1)
        (down, right), (rows, columns) = np.modf(points[keep].T)
        at = (rows * self.size + columns).astype(int)
        shares = np.stack([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
        corners = at + np.array([[0], [1], [self.size], [self.size + 1]])
        total = np.bincount(corners.ravel(), (shares * amounts[keep]).ravel(), self.size**2)
        return total.reshape(self.size, self.size).astype(np.float32)

    def lines(self, paths: Array, peaks: Array | float, sigma: float) -> Array:
        """Paths with a Gaussian cross-section whose height is `peaks`."""
        return blur(self.splat(paths, peaks), sigma) * float(np.sqrt(2 * np.pi * (sigma**2 + 1 / 6)))

    def spots(self, points: Array, peaks: Array | float, sigma: float) -> Array:
        return blur(self.splat(points, peaks), sigma) * float(2 * np.pi * (sigma**2 + 1 / 6))
