"""A brain of two spheres whose sections have known places, so that what is done with cells can be checked exactly."""

from dataclasses import dataclass, field

import numpy as np
from cortex.shapes import CENTRES, OUTER, box, brain_depth, install_brain

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.histology import SectionImage, StainSeries
from bmcr_app.io.bids.names import Names
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import Space

SHAPE, PIXEL_MM, SPACING_MM = (500, 640), np.array([0.02, 0.025]), 0.3
NUMBERS = range(1, 18)
SHIFT = np.array([10.0, -5.0, 2.0])
"""Native points are the template's, plus this."""


def spheres(tmp_path_factory):
    """The template, with flat maps. It is built once, and must not be changed."""
    root = tmp_path_factory.getbasetemp() / "spheres"
    if not root.exists():
        build_flatmaps(install_brain(root, spacing=0.2), FlatmapSettings(size=(70, 60, 10)))
    return Template("Ball", root / "tpl-Ball")


def section_y(number):
    return 0.4 - SPACING_MM * (number - 9)


def on_cortex(side, number, degrees, radius=2.2):
    """A template point on a section, so far from a sphere's centre. The angle runs from right to up."""
    across, angle = np.sqrt(radius**2 - (section_y(number) - 0.4) ** 2), np.radians(degrees)
    return CENTRES[side] + [across * np.cos(angle), section_y(number) - 0.4, across * np.sin(angle)]


def _mounting(number, flipped=()):
    """From (x, z) of the template to (column, row) of the image: a matrix and a shift."""
    angle = 0.15 * np.sin(number)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = turn @ np.diag([-1 if number in flipped else 1, -1]) / PIXEL_MM[::-1, None]
    return matrix, np.array([320 + number, 240 - number])


def pixels_of(points, number, flipped=()):
    """(column, row) of template points."""
    matrix, shift = _mounting(number, flipped)
    return np.asarray(points)[..., [0, 2]] @ matrix.T + shift


def edge_of(number, count=200, sides="LR"):
    return [np.array([on_cortex(side, number, a, OUTER) for a in np.linspace(0, 360, count)]) for side in sides]


@dataclass(frozen=True)
class KnownHistology(HistologyJob):
    flipped: tuple = ()
    found: list = field(default_factory=list)

    def placed(self, stain):
        maps = {}
        for number in (n for n in NUMBERS if not self.edit(stain, n).exclude):
            matrix, shift = _mounting(number, self.flipped)
            full = np.eye(3)  # the stage's row is -z and its column x
            full[:2, :2] = (matrix @ [[0, 1], [-1, 0]])[::-1]
            full[:2, 2] = (shift - matrix @ SHIFT[[0, 2]])[::-1]
            maps[number] = SectionMap(-section_y(number) - SHIFT[1], full, np.zeros((2, 2, 2)), np.zeros(2), np.ones(2))
        return Placement("RIP", maps)

    def tissue_outline(self, stain, number):
        sides = self.hemisphere.replace("both", "LR")
        return pixels_of(np.concatenate(edge_of(number, sides=sides)), number, self.flipped)[:, ::-1]

    def examined(self, stain=None):
        grid = box((6.6, 2.54, 3.3), (0.15, SPACING_MM, 0.15), SHIFT + np.array([0, 0.4, -0.3]))
        points = grid.points() - SHIFT
        kept = np.isin(np.rint(9 - (points[..., 1] - 0.4) / SPACING_MM), list(self.placed(stain).maps))
        cut = {"L": points[..., 0] < 0.6, "R": points[..., 0] > -0.6, "both": True}[self.hemisphere]
        return Volume(((brain_depth(points) < 1.2) & kept & cut).astype(np.float32), grid.affine)

    def detected_cells(self):
        return np.reshape(self.found, (-1, 4))

    def transforms(self, space):
        matrix = np.eye(4)
        matrix[:3, 3] = SHIFT
        return TransformPair(Transform((Linear(matrix),)), Transform((Linear(np.linalg.inv(matrix)),)))

    def journey(self, space):
        return []

    def placement(self):
        return [self.flipped, self.found, self.hemisphere]


def known_histology(run, templates, stains=("nissl",), tables_only=False, **more):
    sections = {n: SectionImage(n, run.bids_dir / f"{n}.png", SHAPE, tuple(PIXEL_MM), n * SPACING_MM) for n in NUMBERS}
    series = {stain: StainSeries(stain, sections, "RIP", SPACING_MM) for stain in stains}
    names = Names(run.output_dir, {"sub": "01", "sample": "brain"})
    return KnownHistology(
        run, names, Annotations(), [Space(t, t, (), tables_only) for t in templates], [], series, **more
    )
