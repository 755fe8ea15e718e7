"""The study of boxes, with what the Explorer's controls need besides: more spaces, channels, flatmaps and reports."""

import shutil

import nibabel as nib
import numpy as np

from bmcr_app.io.images.store import Pyramid
from support import study
from support.app import save_nifti
from support.study import BRAIN, EXTENT, NUCLEUS, SITES, TO_OTHER, TRACER, inside, lattice, micr

TO_MRI = np.array([-7.0, 2.0, 3.0])
SITE_GLOW, CELL_BODY = 20_000, 50_000
"""Grey values of the injection channel, whose usual window is 1,000."""
CELL = np.array([[-1.8, -1.2, 1.2], [-1.6, -0.6, 1.4]])
STAIN = {"red": (900, 500), "green": (800, 200), "blue": (950, 700)}
"""A pale stain: each channel's value around the nucleus and in it, out of 1,000."""
WEAKER = 0.25
"""The right flatmap of every layer, against the left."""
GAP = slice(40, 42)
"""The rows of the third brain's left flatmap, at y = -1.1, that an excluded section leaves partly examined."""


def _write_spaces(out):
    grid = lattice("LPS", 0.2, EXTENT + TO_OTHER)
    brain = np.float32(inside(BRAIN + TO_OTHER, *grid))
    save_nifti(micr(out, "02", "space-Other_desc-background_2PE.nii.gz"), brain, grid[1])
    grid = lattice("LPS", 0.2, EXTENT + TO_MRI)
    nucleus, brain = (np.float32(inside(box + TO_MRI, *grid)) for box in (NUCLEUS, BRAIN))
    save_nifti(out / "sub-01/anat/sub-01_space-T2w_desc-preproc_T2w.nii.gz", nucleus, grid[1])
    save_nifti(micr(out, "01", "space-T2w_desc-background_2PE.nii.gz"), brain, grid[1])
    ways = ("from-Box_to-T2w", "from-T2w_to-Box")
    study.write_shift(*(out / f"sub-01/xfm/sub-01_{way}_mode-image_xfm.h5" for way in ways), TO_MRI)


def _write_third_brain(out):
    """Its tracer has a name, and was injected at the very place of the first brain's."""
    grid = lattice("PIR", (0.2, 0.05, 0.05))
    site = inside(TRACER["01"], *grid)
    injection = np.where(inside(CELL, *grid), CELL_BODY, SITE_GLOW * site)
    path = micr(out, "03", "space-Box_desc-stitched_2PE.ome.zarr")
    study.write_store(path, grid[1], {"tracer:GFP": 500 * site, "injection": injection}, site)
    unnamed, named = (Pyramid(path, None, ()).mask_of(name).path for name in ("", "GFP"))
    unnamed.rename(named)
    stain = {colour: np.where(inside(NUCLEUS, *grid), dark, pale) for colour, (pale, dark) in STAIN.items()}
    study.write_store(micr(out, "03", "space-Box_desc-nisslSections_BF.ome.zarr"), grid[1], stain)
    for ending in ("tracer_density.nii.gz", "injection_mask.nii.gz"):
        shutil.copy(micr(out, "01", f"space-Box_desc-{ending}"), micr(out, "03", f"stain-GFP_space-Box_desc-{ending}"))
    study.write_json(micr(out, "03", "stain-GFP_space-Box_desc-injection_mask.json"), {"Centre": SITES["01"]})


def _write_flatmaps(out):
    left = np.asarray(nib.load(micr(out, "01", "hemi-L_space-Box_desc-tracerDensity_flatmap.nii.gz")).dataobj) > 0
    examined = np.ones(left.shape, np.float32)
    examined[GAP] = 0.3
    save_nifti(micr(out, "03", "hemi-L_space-Box_desc-coverage_flatmap.nii.gz"), examined, study.FLAT[1])
    for hemi, box in (("L", np.float32(left)), ("R", np.float32(WEAKER * left[::-1]))):
        ending = f"hemi-{hemi}_space-Box_desc-{{}}_flatmap.nii.gz".format
        stacks = {
            micr(out, "01", ending("tracerIntensity")): 0.8 * box,
            micr(out, "01", f"stain-DY_{ending('retrogradeDensity')}"): 400 * box,
            out / f"sub-01/dwi/sub-01_{ending('streamlineDensity')}": 6 * box,
            micr(out, "03", f"stain-GFP_{ending('tracerDensity')}"): 0 * box,
        }
        for path, values in stacks.items():
            save_nifti(path, values, study.FLAT[1])


def write_fuller_study(plain, out):
    """From a copy of what `study.write_study` wrote."""
    shutil.copytree(plain, out)
    _write_spaces(out)
    _write_third_brain(out)
    _write_flatmaps(out)
    for page in ("sub-01.html", "sub-03.html", "group.html"):
        (out / page).write_text(f"<title>{page}</title>")
    return out
