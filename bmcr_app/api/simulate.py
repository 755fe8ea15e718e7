"""Write a dataset with known truth."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.cells import import_cells
from bmcr_app.importers.options import ImportTarget, StatedGeometry
from bmcr_app.importers.sections import import_sections
from bmcr_app.io import units
from bmcr_app.io.bids.raw import describe_raw
from bmcr_app.io.files import atomic
from bmcr_app.io.images import nifti
from bmcr_app.io.plots.plotted import PlotDefaults
from bmcr_app.simulate import archival, labelled_brain
from bmcr_app.simulate.dataset import Recipe, simulate_archival, simulate_cells_subject, simulate_subject
from bmcr_app.simulate.phantom import Phantom, make_phantom
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas, Template, TemplateLibrary

_PIXELS_ACROSS = 1200
_MOST_PIXELS = 2e10


def _phantom_of(template: Template, atlas: str | None) -> Phantom:
    """T1w stands in for autofluorescence where it can, so that subjects differ in contrast from a T2w target."""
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
    phantom = make_phantom()
    contents = TemplateContents(
        images={"2PE": phantom.autofluorescence, "T2w": phantom.mri},
        masks={"brain": phantom.brain, "cortex": phantom.cortex, "WM": phantom.white},
        atlases={"Areas": Atlas(phantom.areas, phantom.names)},
        description={"Species": "none", "License": "BSD-3-Clause", "Midline": phantom.midline, "Simulated": True},
    )
    install(bids / "derivatives" / "templateflow", phantom.name, contents)
    return phantom


def _add_histology(bids: Path, number: int, phantom: Phantom, recipe: Recipe, feedback: Feedback) -> None:
    """The slides and plots stay in `sourcedata`, as examples of what a lab imports."""
    feedback.say(f"Simulating sub-{number:02}")
    folder = bids / "sourcedata" / "archive"
    simulate_archival(bids, folder, number, phantom, recipe)
    cutting = archival.cutting_for(phantom)
    pixel_um, spacing_um = (float(f"{1000 * size:g}") for size in (cutting.pixel_mm, cutting.spacing_mm))
    geometry = StatedGeometry(cutting.orientation, (pixel_um, pixel_um), spacing_um)
    target = ImportTarget(bids, f"{number:02}", sample="brain")
    import_sections(target, geometry, {}, {"nissl": folder / archival.SLIDES}, feedback=feedback)
    plots = [folder / archival.CELLS]
    import_cells(target, plots, PlotDefaults(), injections=folder / archival.INJECTIONS, feedback=feedback)


def simulate_study(
    bids: Path,
    *,
    designs: Sequence[str] = ("tracer",),
    subjects: int = 2,
    seed: int = 0,
    pixel_size_um: float | None = None,
    spacing_um: float = 150,
    tracer: bool = True,
    diffusion: bool = True,
    bold: bool = True,
    histology: bool = False,
    template: str | None = None,
    atlas: str | None = None,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Simulate two-photon brains into a new folder, with the truth in `derivatives/truth`.

    Parameters
    ----------
    bids
        A new or empty folder.
    designs
        The subjects take them in turn. `tracer` is BMCR's, and `tracer_designs.DESIGNS` has its variants. `cells` is a
        retrograde virus with an injection channel, and `cleared` is Fos in a light-sheet stack. Those two have no MRI.
    subjects
        The number of two-photon brains.
    seed
        The same seed gives the same result.
    pixel_size_um
        By default, what gives 1,200 pixels along the brain.
    spacing_um
        The distance between sections.
    tracer
        Give each brain an injection.
    diffusion, bold
        Give the even subjects these scans.
    histology
        Add a brain of Nissl sections with plotted cells.
    template, atlas
        Make the subjects of this template, with injections in that atlas's areas. By default a phantom is used.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    bids = bids.resolve()
    if bids.exists() and any(bids.iterdir()):
        raise UsageError(f"{bids} is not empty. Give a new folder.")
    model = TemplateLibrary.of(templates_dir).get(template) if template else None
    with atomic(bids) as staging:
        phantom = _phantom_of(model, atlas) if model else _install_phantom(staging)
        extent = phantom.brain.grid.extent
        pixel_mm = units.pixel_mm(pixel_size_um or round(extent.max() * 1000 / _PIXELS_ACROSS), "--pixel-size")
        spacing_mm = units.spacing_mm(spacing_um, "--spacing")
        recipe = Recipe(pixel_mm, spacing_mm, seed, tracer=tracer, diffusion=diffusion, bold=bold, designs=designs)
        if extent.prod() / pixel_mm**2 / spacing_mm > _MOST_PIXELS:
            raise UsageError(f"That is past the limit of {_MOST_PIXELS:,.0f} pixels a brain. Choose larger pixels.")
        describe_raw(staging, "Simulated tracer study")
        for number in range(1, subjects + 1):
            feedback.say(f"Simulating sub-{number:02}")
            if (design := recipe.design_of(number)) in labelled_brain.DESIGNS:
                simulate_cells_subject(staging, number, phantom, recipe, labelled_brain.DESIGNS[design])
            else:
                simulate_subject(staging, number, phantom, recipe)
    if histology:
        _add_histology(bids, subjects + 1, phantom, recipe, feedback)
    feedback.say(f"Wrote {subjects + histology} subject(s) to {bids}. The truth is in derivatives/truth.")
