"""Find where along a volume a series lies, and how much it has shrunk, by an exhaustive search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology.placement import SectionMap
from bmcr_app.histology.planes import MountedSection, Plane, SectionLayers, shift, turn
from bmcr_app.histology.reference import ReferenceVolume
from bmcr_app.histology.similarity import LocalCorrelation, Target, slopes, soften

_UNIT = Plane((40, 40), 0.05)  # for pictures that are scaled to an area of 1
_PROBES, _CUTS = 24, 96
_DEPTH_SCALES = np.exp(np.linspace(-0.45, 0.45, 31))
_CLEARLY_BETTER = 0.04


def spread_over(count: int, most: int) -> list[int]:
    """Up to `most` indices, evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _unit_image(picture: SectionLayers, matrix: Array) -> Array:
    """A picture centred and scaled to an area of 1, so that only its shape and its pattern count."""
    size = np.sqrt(picture.area_mm2)
    small, centred = picture.reduced(float(size) * _UNIT.step_mm), shift(picture.centroid_mm / size)
    centred[:2, :2] = matrix[:2, :2]
    return SectionLayers(small.layers, small.pixel_mm / size).seen(_UNIT.unbent(0, centred), _UNIT, slice(1, 2))[0]


def _edges(image: Array) -> Array:
    edges = soften(np.hypot(*slopes(image, 1))).ravel()
    return edges / max(float(np.linalg.norm(edges)), 1e-9)


@dataclass(frozen=True, order=True)
class Extent:
    """A section of some depth lies at `offset_mm + depth_scale * depth`, and is `growth` times larger there."""

    merit: float
    offset_mm: float
    depth_scale: float
    growth: float


class ReferenceCuts:
    """Small cuts all along a reference. `axes` are the stage's, in RAS."""

    def __init__(self, reference: ReferenceVolume, axes: Array) -> None:
        self.axes, (self.middle, extent) = axes, reference.box(axes)
        plane, to_world = Plane.covering(extent[1:], extent[1:].max() / 64, self.middle[1:]), np.eye(4)
        to_world[:3, :3] = axes
        self.depths = self.middle[0] + extent[0] * np.linspace(-0.5, 0.5, _CUTS)
        self.sizes, self._cuts = np.zeros(_CUTS), dict[int, Array]()
        for index, depth in enumerate(self.depths):
            layers = np.array([reference.cut(to_world, depth, plane, layer) for layer in (0, 1)])
            cut = SectionLayers(layers, np.full(2, plane.step_mm))
            self.sizes[index] = np.sqrt(cut.area_mm2)
            if self.sizes[index] > 3 * plane.step_mm:
                self._cuts[index] = _unit_image(cut, np.eye(2))
        self._correlations = {index: LocalCorrelation(Target(cut), _UNIT) for index, cut in self._cuts.items()}

    def _compare(self, picture: SectionLayers, poses: Sequence[Array]) -> Array:
        """A section's local cross-correlation with each cut. Only the two poses whose edges agree best are scored."""
        images, row = [soften(_unit_image(picture, pose)) for pose in poses], np.zeros(_CUTS)
        edges = np.array([_edges(image) for image in images])
        for index, correlation in self._correlations.items():
            best = np.argsort(edges @ _edges(self._cuts[index]))[-2:] if len(poses) > 1 else np.zeros(1, int)
            row[index] = max(correlation.score(images[i]) for i in best)
        return row

    def _best(self, sections: Sequence[MountedSection], rows: Sequence[Array], scales: Array) -> Extent:
        own = np.sqrt([section.picture.area_mm2 for section in sections])
        depths, found = np.array([section.depth_mm for section in sections]), []
        centres = np.linspace(self.depths[0], self.depths[-1], 3 * _CUTS)
        for scale in scales:
            at = centres[:, None] + scale * (depths - depths.mean())
            sizes = np.interp(at, self.depths, self.sizes, left=0, right=0)
            growth = np.clip(sizes @ own / (own @ own), 0.4, 2.5)
            misfit = np.abs(sizes / growth[:, None] - own).mean(axis=1) / own.mean()
            alike = np.average([np.interp(at[:, i], self.depths, row, 0, 0) for i, row in enumerate(rows)], 0, own)
            merit = alike - 0.5 * misfit - 0.1 * (np.log(abs(scale)) ** 2 + np.log(growth) ** 2)
            top = int(np.argmax(merit))
            found.append(Extent(merit[top], centres[top] - scale * depths.mean(), scale, growth[top]))
        return max(found)

    def locate_stack(
        self,
        sections: Sequence[MountedSection],
        maps: Sequence[SectionMap],
        rivals: Mapping[str, ReferenceVolume] | None = None,
    ) -> tuple[Array, str | None]:
        """A first matrix from an aligned stack's stage to the reference, and how it would fit clearly better.

        That may be upside down, in reverse order, or on one of the `rivals`, which are named for the user.
        """
        probes, ways, found = spread_over(len(sections), _PROBES), {"": (self, 0), "upside down": (self, 180)}, {}
        ways |= {name: (ReferenceCuts(rival, self.axes), 0) for name, rival in (rivals or {}).items()}
        for way, (profile, degrees) in ways.items():
            rows = [profile._compare(sections[i].picture, [maps[i].matrix @ turn(degrees)]) for i in probes]
            for order, sign in (("", 1), ("in reverse order", -1)):
                name = " and ".join(filter(None, (way, order)))
                found[name] = profile._best([sections[i] for i in probes], rows, sign * _DEPTH_SCALES)
        told, best, to_world = found[""], max(found, key=found.__getitem__), np.eye(4)
        to_world[:3, :3] = self.axes * [told.depth_scale, told.growth, told.growth]
        to_world[:3, 3] = self.axes @ [told.offset_mm, *self.middle[1:]]
        return to_world, best if found[best].merit > told.merit + _CLEARLY_BETTER else None

    def locate_loose(self, sections: Sequence[MountedSection]) -> tuple[Extent, str | None]:
        """The same for sections of this very brain, which may lie any way round but are as far apart as is stated."""
        probes = [sections[i] for i in spread_over(len(sections), _PROBES // 2)]
        poses = [turn(degrees, mirror=mirror) for degrees in range(0, 360, 10) for mirror in (False, True)]
        rows = [self._compare(section.picture, poses) for section in probes]
        told, free = (self._best(probes, rows, scales) for scales in (np.ones(1), np.r_[_DEPTH_SCALES, -_DEPTH_SCALES]))
        if free.merit < told.merit + _CLEARLY_BETTER:
            return told, None
        return told, "in reverse order" if free.depth_scale < 0 else f"at {free.depth_scale:.2f} times their spacing"
