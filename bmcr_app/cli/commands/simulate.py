"""`bmcr simulate`: a dataset with its ground truth."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, add_templates_dir, positive_float, positive_int, seed
from bmcr_app.core.errors import UsageError

if TYPE_CHECKING:
    from bmcr_app.simulate.dataset import Recipe
    from bmcr_app.simulate.phantom import Phantom
    from bmcr_app.spaces.templates import Template

_PIXELS_ACROSS = 1200
_MOST_PIXELS = 2e10


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("simulate", help="make a dataset with known truth")
    parser.add_argument("bids", type=Path, metavar="BIDS", help="a new or empty folder")
    parser.add_argument("--subjects", type=positive_int, default=2, metavar="N", help="default: 2")
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="default: 0")
    parser.add_argument("--pixel-size", type=positive_float, metavar="UM", help="default: 8 for the phantom")
    parser.add_argument("--spacing", type=positive_float, default=150, metavar="UM", help="of sections (default: 150)")
    parser.add_argument("--no-tracer", action="store_true", help="brains without an injection")
    parser.add_argument("--no-diffusion", action="store_true", help="leave out the even subjects' diffusion MRI")
    parser.add_argument("--no-bold", action="store_true", help="leave out their fMRI")
    parser.add_argument("--histology", action="store_true", help="one more brain: Nissl sections with plotted cells")
    parser.add_argument("--template", metavar="T", help="make the subjects of this template instead of the phantom")
    parser.add_argument("--atlas", metavar="A", help="the template's atlas in which injections get an area")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _anatomy_of(template: Template, atlas: str | None) -> Phantom:
    """T1w stands in for autofluorescence where it can, so that subjects differ in contrast from a T2w target."""
    import numpy as np

    from bmcr_app.io.images import nifti
    from bmcr_app.simulate.phantom import Phantom

    brain, cortex, white = (template.mask(kind) for kind in ("brain", "cortex", "WM"))
    atlas = atlas or next((name for name in ("Paxinos", *template.atlases) if name in template.atlases), "")
    if not (brain and cortex and white) or atlas not in template.atlases:
        raise UsageError(f"{template.folder} needs brain, cortex and white-matter masks and the atlas {atlas!r}.")
    light = next(template.images[name] for name in ("2PE", "T1w", *template.images) if name in template.images)
    images = [nifti.read_volume(path) for path in (light, template.closest_image("T2w"))]
    scaled = [one.with_data((one.data * brain.data / np.median(one.data[cortex.data])).astype("f4")) for one in images]
    areas = template.atlas(atlas)
    return Phantom(
        template.name, scaled[0], scaled[1], brain, cortex, white, areas.labels, areas.names, template.midline
    )


def _install_phantom(bids: Path) -> Phantom:
    from bmcr_app.simulate.phantom import make_phantom
    from bmcr_app.spaces.install import TemplateContents, install
    from bmcr_app.spaces.templates import Atlas

    phantom = make_phantom()
    contents = TemplateContents(
        images={"2PE": phantom.autofluorescence, "T2w": phantom.mri},
        masks={"brain": phantom.brain, "cortex": phantom.cortex, "WM": phantom.white},
        atlases={"Areas": Atlas(phantom.areas, phantom.names)},
        description={"Species": "none", "License": "BSD-3-Clause", "Midline": phantom.midline, "Simulated": True},
    )
    install(bids / "derivatives" / "templateflow", phantom.name, contents)
    return phantom


def _add_histology(bids: Path, number: int, anatomy: Phantom, recipe: Recipe) -> int:
    """The slides and plots stay in `sourcedata`, as examples of what a lab imports."""
    from bmcr_app.cli import tools
    from bmcr_app.simulate import archival
    from bmcr_app.simulate.dataset import simulate_archival

    print(f"Simulating sub-{number:02}", flush=True)
    folder, cutting = bids / "sourcedata" / "archive", archival.cutting_for(anatomy)
    simulate_archival(bids, folder, number, anatomy, recipe)
    pixel, spacing = (f"{1000 * size:g}" for size in (cutting.pixel_mm, cutting.spacing_mm))
    geometry = ("--pixel-size", pixel, pixel, "--spacing", spacing, "--orientation", cutting.orientation)
    for words in (
        ("sections", bids, "--nissl", folder / archival.SLIDES, *geometry),
        ("cells", bids, folder / archival.CELLS, "--injections", folder / archival.INJECTIONS),
    ):
        if status := tools.main(["import", *map(str, words), "--subject", f"{number:02}"]):
            return status
    return 0


def _run(arguments: argparse.Namespace) -> int:
    from bmcr_app.io import units
    from bmcr_app.io.bids.raw import describe_raw
    from bmcr_app.io.files import atomic
    from bmcr_app.simulate.dataset import Recipe, simulate_subject
    from bmcr_app.spaces.templates import TemplateLibrary

    bids = arguments.bids.resolve()
    if bids.exists() and any(bids.iterdir()):
        raise UsageError(f"{bids} is not empty. Give a new folder.")
    template = TemplateLibrary.of(arguments.templates_dir).get(arguments.template) if arguments.template else None
    with atomic(bids) as staging:
        anatomy = _anatomy_of(template, arguments.atlas) if template else _install_phantom(staging)
        extent = anatomy.brain.grid.extent
        pixel = units.pixel_mm(arguments.pixel_size or round(extent.max() * 1000 / _PIXELS_ACROSS), "--pixel-size")
        spacing = units.spacing_mm(arguments.spacing, "--spacing")
        wanted = {name: not getattr(arguments, f"no_{name}") for name in ("tracer", "diffusion", "bold")}
        recipe = Recipe(pixel, spacing, arguments.seed, **wanted)
        if extent.prod() / pixel**2 / recipe.spacing_mm > _MOST_PIXELS:
            raise UsageError(f"That is past the limit of {_MOST_PIXELS:,.0f} pixels a brain. Choose larger pixels.")
        describe_raw(staging, "Simulated tracer study")
        for number in range(1, arguments.subjects + 1):
            print(f"Simulating sub-{number:02}", flush=True)
            simulate_subject(staging, number, anatomy, recipe)
    count = arguments.subjects + arguments.histology
    if arguments.histology and (status := _add_histology(bids, count, anatomy, recipe)):
        return status
    print(f"Wrote {count} subject(s) to {bids}. The truth is in derivatives/truth.")
    return 0
