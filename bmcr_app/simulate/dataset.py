"""A simulated BIDS dataset. The truth about each subject lies in `derivatives/truth`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import name_of
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import BIDS_VERSION, register_subject
from bmcr_app.io.files import FORMAT_VERSION, write_json
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate import archival, bold, diffusion, layouts, microscope
from bmcr_app.simulate.labelled_brain import CellDesign, LabelledBrain
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection, random_projection
from bmcr_app.simulate.tracer_designs import DESIGNS, TracerDesign
from bmcr_app.simulate.warp import KnownWarp

_SUBSECTIONS = 4
_LANDMARKS = 300


@dataclass(frozen=True)
class Recipe:
    pixel_mm: float = 0.008
    spacing_mm: float = 0.15
    seed: int = 0
    tracer: bool = True
    diffusion: bool = True
    bold: bool = True
    designs: Sequence[str] = ("tracer",)

    def design_of(self, number: int) -> str:
        """The subjects take the designs in turn."""
        return self.designs[(number - 1) % len(self.designs)]


def _add_density(
    density: Volume, values: Array, section: int, block: microscope.EmbeddedBrain, warp: KnownWarp
) -> None:
    """Each pixel stands for a needle through the section, which is shared among the template's voxels."""
    rows, columns = np.nonzero(values)
    grid = density.grid
    needles = warp.expansion(block.world(section, rows, columns)) * block.pixel_mm**2 * block.spacing_mm
    needles *= values[rows, columns]
    for depth in (np.arange(_SUBSECTIONS) + 0.5) / _SUBSECTIONS - 0.5:
        indices = np.rint(grid.to_index(warp.to_template(block.world(section + depth, rows, columns)))).astype(int)
        indices = np.clip(indices, 0, np.array(grid.shape) - 1)
        np.add.at(density.data, tuple(indices.T), needles / _SUBSECTIONS / grid.voxel_volume)


def _write_mri(rng: np.random.Generator, names: Names, anatomy: Phantom, warp: KnownWarp) -> None:
    """The same brain in a scanner, whose axes are LPS and whose coil is brighter on one side."""
    template = anatomy.mri.grid
    spacing = 1.3 * float(template.spacing.min())
    shape = np.ceil(1.1 * np.ptp(template.corners, axis=0) / spacing).astype(int)
    affine = np.diag([-spacing, -spacing, spacing, 1.0])
    affine[:3, 3] = template.centre - affine[:3, :3] @ (shape - 1) / 2
    points = Grid(tuple(shape), affine).points()
    bias = 1 + 0.6 * (points - template.centre) @ np.array([0.6, 0.3, 0.7]) / template.extent.max()
    image = 1000 * microscope.look_up(anatomy.mri, warp.to_template(points)) * bias
    nifti.write_volume(names.path("anat", "T2w.nii.gz"), Volume(np.abs(image + rng.normal(0, 25, image.shape)), affine))


def _write_injection(truth: Names, anatomy: Phantom, projections: Sequence[Projection]) -> None:
    """Of one tracer, whose main site comes first."""
    facts: dict[str, object] = {"Template": anatomy.name, "FormatVersion": FORMAT_VERSION}
    if sites := [one for one in projections if one.glow]:
        main, cells = sites[0], np.concatenate([one.cells for one in sites])
        facts |= {
            "InjectionCentre": main.centre,
            "InjectionRadius": main.radius_mm,
            "Hemisphere": "L" if main.centre[0] < anatomy.midline else "R",
            "AreaIndex": main.area,
            "AreaName": anatomy.names.get(main.area),
            "FurtherCentres": [one.centre for one in sites[1:]],
        }
        write_table(truth.micr("cells.tsv", space=anatomy.name, desc="injection"), ("x", "y", "z"), cells)
    if projections:
        facts["Targets"] = np.concatenate([one.targets for one in projections])
    write_json(truth.micr("truth.json"), facts)


def _write_landmarks(truth: Names, anatomy: Phantom, landmarks: Array) -> None:
    columns = ("x", "y", "z", "template_x", "template_y", "template_z")
    write_table(truth.micr("landmarks.tsv", to=anatomy.name), columns, landmarks)
    description = {"Name": "Simulated truth", "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative"}
    write_json(truth.root / "dataset_description.json", {**description, "GeneratedBy": [{"Name": "bmcr simulate"}]})


def _draw(number: int, anatomy: Phantom, recipe: Recipe) -> tuple[np.random.Generator, KnownWarp, Projection]:
    """A subject's shape and its injection, and the generator for the rest of it."""
    rng = np.random.default_rng([recipe.seed, number])
    inside = anatomy.brain.grid.to_world(np.argwhere(anatomy.brain.data))
    warp = KnownWarp.random(rng, inside.mean(axis=0), float(np.ptp(inside, axis=0).max()))
    return rng, warp, random_projection(rng, anatomy, "RL"[number % 2])


def _injections(number: int, anatomy: Phantom, recipe: Recipe, first: Projection) -> dict[str, list[Projection]]:
    design = DESIGNS.get(recipe.design_of(number), TracerDesign())
    return design.injections(np.random.default_rng([recipe.seed, number, 2]), anatomy, first)


def write_diffusion(names: Names, number: int, anatomy: Phantom, recipe: Recipe) -> None:
    """An even subject holds the bundles of its own injections and of the subject's before it, on both sides."""
    drawn = {one: _draw(one, anatomy, recipe) for one in (number, number - 1)}
    tracers = [own for one, (*_, first) in drawn.items() for own in _injections(one, anatomy, recipe, first).values()]
    trunks = [trunk for own in tracers for projection in own for trunk in projection.trunks]
    trunks += [trunk * (-1, 1, 1) + (2 * anatomy.midline, 0, 0) for trunk in trunks]
    rng, warp, _ = drawn[number]
    grid = diffusion.scanner_grid(anatomy, 2 * float(anatomy.brain.grid.spacing.min()))
    diffusion.write_dwi(
        rng, names, diffusion.DiffusionPhantom(rng, anatomy, warp, trunks, grid), grid, diffusion.protocol()
    )


def simulate_subject(root: Path, number: int, anatomy: Phantom, recipe: Recipe) -> None:
    """Odd subjects are BIDS chunks from a drifting stage, injected on the left.

    Even ones are TissueCyte folders, injected on the right, and also have structural, diffusion and functional MRI.
    """
    (rng, warp, drawn), odd = _draw(number, anatomy, recipe), bool(number % 2)
    design, injections = DESIGNS[recipe.design_of(number)], _injections(number, anatomy, recipe, drawn)
    injections = {role: own if recipe.tracer else [] for role, own in injections.items()}
    names = Names(root, {"sub": f"{number:02}", "sample": "brain"})
    grid = anatomy.brain.grid
    inside = grid.to_world(np.argwhere(anatomy.brain.data))
    block = microscope.EmbeddedBrain.around(warp.to_subject(inside[::7]), recipe.pixel_mm, recipe.spacing_mm)
    fields = microscope.vignetting(rng, len(design.roles))
    density, length = ({role: Volume(np.zeros(grid.shape), grid.affine) for role in injections} for _ in range(2))
    write = layouts.write_chunks if odd else layouts.write_tissuecyte
    sections = microscope.image_sections(rng, anatomy, warp, block, design, injections)
    for section, (channels, tracers) in enumerate(sections):
        tiles = microscope.cut_tiles(rng, channels, block, fields, drift=odd, ceiling=design.ceiling)
        write(names, block, section, tiles, design.roles)
        for role, tracer in tracers.items():
            _add_density(density[role], tracer.positive, section, block, warp)
            _add_density(length[role], tracer.axon_mm / block.pixel_mm**2, section, block, warp)
    if not odd:
        scanned = Names(root, {"sub": names.entities["sub"]})
        _write_mri(rng, scanned, anatomy, warp)
        if recipe.diffusion:
            write_diffusion(scanned, number, anatomy, recipe)
        if recipe.bold:
            bold.simulate_bold(np.random.default_rng([recipe.seed, number, 1]), scanned, anatomy, warp)
    register_subject(root, names.entities)

    truth = Names(root / "derivatives" / "truth", names.entities)
    for role, projections in injections.items():
        own = truth.of_channel(name_of(role))
        nifti.write_volume(own.micr("density.nii.gz", space=anatomy.name, desc="tracer"), density[role])
        nifti.write_volume(own.micr("density.nii.gz", space=anatomy.name, desc="axonLength"), length[role])
        _write_injection(own, anatomy, projections)
    places = inside[rng.choice(len(inside), _LANDMARKS, replace=False)]
    # The stage's zero is the world's, and the first section lies one spacing behind it.
    on_stage = warp.to_subject(places) - block.corner - (0, block.spacing_mm, 0)
    _write_landmarks(truth, anatomy, np.hstack([on_stage, places]))


def simulate_cells_subject(root: Path, number: int, anatomy: Phantom, recipe: Recipe, design: CellDesign) -> None:
    """A brain whose cells lie where the axons of the same subject of a tracer study end."""
    rng, warp, projection = _draw(number, anatomy, recipe)
    names = Names(root, {"sub": f"{number:02}", "sample": "brain"})
    brain = LabelledBrain.draw(rng, design, (anatomy, warp, projection), recipe.pixel_mm, recipe.spacing_mm)
    brain.write(rng, names)
    register_subject(root, names.entities)

    truth, columns = Names(root / "derivatives" / "truth", names.entities), brain.truth()
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_table(truth.micr("cells.tsv", space=anatomy.name, desc="labelled"), list(columns), rows)
    places = anatomy.brain.grid.to_world(rng.choice(np.argwhere(anatomy.brain.data), _LANDMARKS, replace=False))
    _write_injection(truth, anatomy, [projection] if brain.has_site else [])
    _write_landmarks(truth, anatomy, np.hstack([brain.on_stage(places), places]))


def simulate_archival(root: Path, folder: Path, number: int, anatomy: Phantom, recipe: Recipe) -> None:
    """Write slides and plots into `folder`. The injection lies where the first subject's does."""
    projection = _draw(1, anatomy, recipe)[2]
    cells = archival.write_archival(folder, anatomy, projection, recipe.seed)
    truth = Names(root / "derivatives" / "truth", {"sub": f"{number:02}", "sample": "brain"})
    write_table(truth.micr("cells.tsv", space=anatomy.name, desc="retrograde"), ("x", "y", "z"), cells)
