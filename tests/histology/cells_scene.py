"""A brain of two spheres whose sections have known places, so that what is done with cells can be checked exactly."""

from types import SimpleNamespace

import numpy as np
from cortex.shapes import CENTRES, OUTER, box, brain_depth, install_brain

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.histology import SectionImage, StainSeries
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.section_edits import Edit
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.engine import Record
from bmcr_app.workflows.histology.acquisition import HistologyAcquisition, Stain
from bmcr_app.workflows.histology.archive import SeriesInventory
from bmcr_app.workflows.histology.files import PlacedSeries
from bmcr_app.workflows.registration import Route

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


def _placement(numbers, flipped):
    maps = {}
    for number in numbers:
        matrix, shift = _mounting(number, flipped)
        full = np.eye(3)  # the stage's row is -z and its column x
        full[:2, :2] = (matrix @ [[0, 1], [-1, 0]])[::-1]
        full[:2, 2] = (shift - matrix @ SHIFT[[0, 2]])[::-1]
        maps[number] = SectionMap(-section_y(number) - SHIFT[1], full, np.zeros((2, 2, 2)), np.zeros(2), np.ones(2))
    return Placement("RIP", maps)


def _coverage(numbers, hemisphere):
    grid = box((6.6, 2.54, 3.3), (0.15, SPACING_MM, 0.15), SHIFT + np.array([0, 0.4, -0.3]))
    points = grid.points() - SHIFT
    kept = np.isin(np.rint(9 - (points[..., 1] - 0.4) / SPACING_MM), numbers)
    cut = {"L": points[..., 0] < 0.6, "R": points[..., 0] > -0.6, "both": True}[hemisphere]
    return Volume(((brain_depth(points) < 1.2) & kept & cut).astype(np.float32), grid.affine)


def known_histology(run, templates, stains=("nissl",), tables_only=False, excluded=(), **more):
    """What planning finds of such sections."""
    sections = {n: SectionImage(n, run.bids_dir / f"{n}.png", SHAPE, tuple(PIXEL_MM), n * SPACING_MM) for n in NUMBERS}
    edits, found = dict.fromkeys(excluded, Edit(exclude=True)), {}
    for stain in stains:
        inventory = SeriesInventory(stain, {}, "RIP", SPACING_MM, None, (stain,))
        found[stain] = Stain(StainSeries(stain, sections, "RIP", SPACING_MM), edits, inventory)
    names = Names(run.output_dir, {"sub": "01", "sample": "brain"})
    spaces = [Space(template, template, (), tables_only) for template in templates]
    return HistologyAcquisition(run, names, Annotations(), spaces, [], found, **more)


def known_outputs(histology, folder, flipped=(), found=(), shift=SHIFT):
    """What the histology workflow would hand on, as files in a folder. `shift` is the registration's."""
    series = histology.stains[histology.lead].series
    numbers = [number for number in NUMBERS if not series.correction(number).exclude]
    placement = Record(folder / "placement.json").write_arrays(**_placement(numbers, flipped).to_arrays())
    edges = {n: np.concatenate(edge_of(n, sides=histology.hemisphere.replace("both", "LR"))) for n in NUMBERS}
    outlines = {f"outline{n}": pixels_of(edge, n, flipped)[:, ::-1] for n, edge in edges.items()}
    masks = Record(folder / "masks.json").write_arrays(**outlines)
    nifti.write_volume(folder / "coverage.nii.gz", _coverage(numbers, histology.hemisphere))
    matrix, leg = np.eye(4), (folder / "onward.h5", folder / "back.h5")
    matrix[:3, 3] = shift
    write_transform(leg[0], Transform((Linear(matrix),)))
    write_transform(leg[1], Transform((Linear(np.linalg.inv(matrix)),)))
    return SimpleNamespace(
        placed=dict.fromkeys(histology.stains, PlacedSeries(series, masks, placement, folder / "coverage.nii.gz")),
        routes={space.name: Route.to(space, [leg], None) for space in histology.spaces},
        detections=Record(folder / "detections.json").write_arrays(cells=np.reshape(found, (-1, 4))),
    )
