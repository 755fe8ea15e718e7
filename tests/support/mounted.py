"""Mounted sections with known places, cut from the phantom or from a real brain, and imported as a user would."""

from functools import cache, partial

import numpy as np

from bmcr_app.histology.masks import find_tissue
from bmcr_app.histology.planes import MountedSection, SectionLayers, for_comparing
from bmcr_app.io.files import write_text
from bmcr_app.io.images import nifti
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.routes import follow
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import IDENTITY
from bmcr_app.workflows.histology.acquisition import HistologyAcquisition
from bmcr_app.workflows.histology.files import TissueMasks, read_placement
from support.app import bmcr, rows_of
from support.steps import plan_of, run_plan

phantom = cache(make_phantom)
QUICK = "[full_resolution]\nenabled = false\n[histology]\npixels_across = 64\nsmoothing_rounds = 4\n"


def nissl_affinity():
    """Grey matter takes the dye and the ventricle none, whereas the MRI shows the ventricle brightest."""
    light = phantom().autofluorescence
    return light.with_data(np.clip((light.data - 0.5) / 0.7, 0, 1))


def left_of(mask, midline=0.0):
    return mask.with_data(mask.data & (mask.grid.points()[..., 0] < midline))


def install_phantom(root, name="Brain", mask=None):
    brain = phantom()
    mask = mask or brain.brain
    image, atlases = brain.mri.with_data(brain.mri.data * mask.data), {"Areas": Atlas(brain.areas, brain.names)}
    return install(root, name, TemplateContents({"T2w": image}, {"brain": mask}, atlases, {"Midline": 0.0}))[0]


def as_mounted(microtome, affinity, numbers=None, dye="nissl"):
    """Sections as the science functions take them."""
    cutting, sections = microtome.cutting, []
    for number in numbers or microtome.numbers:
        signal, mask = find_tissue(np.moveaxis(microtome.stain(number, affinity, dye), 2, 0))
        picture = SectionLayers(np.array([mask, for_comparing(signal[0], mask)], "f4"), np.full(2, cutting.pixel_mm))
        if mask.any():
            sections.append(MountedSection(number, number * cutting.spacing_mm, picture, np.eye(3)))
    return sections


def import_folder(bids, folder, cutting, *more, stain="nissl", subject="01", check=True):
    pixel, spacing = cutting.pixel_mm * 1000, cutting.spacing_mm * 1000
    geometry = ("--pixel-size", pixel, pixel, "--spacing", spacing, "--orientation", cutting.orientation)
    return bmcr("import", "sections", bids, "--subject", subject, *geometry, f"--{stain}", folder, *more, check=check)


def annotate(bids, ending, text):
    path = bids / "derivatives/annotations/sub-01/micr" / f"sub-01_sample-brain_{ending}"
    write_text(path, text)
    return path


def plan_histology(bids, out, templates=None, config=QUICK):
    write_text(out.parent / "config.toml", config)
    plan = plan_of(bids, out, out.parent / "config.toml", templates)
    return plan, next(job for job in plan.acquisitions if isinstance(job, HistologyAcquisition))


class PlacedSections:
    """Reads what a run has made of a sample's sections."""

    def __init__(self, done, histology):
        self.histology, self.results = histology, partial(done.results, acquisition=histology)
        self.warnings = " ".join(done.warnings)

    def placement(self, stain):
        return read_placement(self.results(f"place-{stain}").aligned.placement)

    def place(self, stain, number, pixels):
        return self.placement(stain).place(number, pixels)

    def tissue_outline(self, stain, number):
        return TissueMasks(self.results(f"masks-{stain}").masks).outline(number)

    def examined(self):
        return nifti.read_volume(self.results(f"volumes-{self.histology.lead}").volumes.coverage)

    def flags(self, stain):
        return {int(row["section"]): row["flags"].split(", ") for row in rows_of(self.results(f"place-{stain}").table)}

    @property
    def transforms(self):
        """To the first output space, if there is one."""
        spaces = self.histology.spaces
        return follow([self.results(f"register-{spaces[0].name}").transforms]) if spaces else IDENTITY


def run_histology(bids, out, templates=None, config=QUICK, seed=None):
    """All steps, in this process and without the report."""
    plan, histology = plan_histology(bids, out, templates, config)
    return PlacedSections(run_plan(plan, seed=seed), histology)


def returned_cells(job, microtome, region, numbers, stain="nissl", mounting=0, each=20):
    """Where cells on those sections are put in the first output space, or the native one, and where they came from."""
    pixels = {number: microtome.cells(number, region, each, mounting) for number in numbers}
    found = np.concatenate([job.place(stain, number, own) for number, own in pixels.items()])
    truth = np.concatenate([microtome.locate(number, own, mounting) for number, own in pixels.items()])
    return job.transforms.transform_points(found), truth


def misses(found, truth):
    return np.linalg.norm(found - truth, axis=1)
