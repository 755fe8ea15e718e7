"""The atlases of Marmoset Brain Mapping v3, registered to the real fibre peaks, as files for the commands."""

import shutil

import numpy as np

from bmcr_app.io.images import nifti
from bmcr_app.registration.register import register
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import resample_labels
from support import public_data
from support.fibres import real_areas, real_peaks

ATLASES = ("MBM_vM", "MBM_vH", "RikenBMA", "Paxinos", "TissueSeg6")


def write_marmoset(folder):
    """Returns how often the registered Paxinos areas agree with those that come with the peaks."""
    source, peaks = public_data("marmoset-mbm3"), real_peaks()
    anisotropy = peaks.with_data(np.linalg.norm(peaks.data[..., :3], axis=3))
    pair = register(anisotropy, nifti.read_volume(source / "Pitt_marmoset.QA.nii.gz"))
    grid = upright_grid(peaks.grid, 0.2)
    nifti.write_volume(folder / "peaks.nii", peaks)
    for name in ATLASES:
        labels = resample_labels(nifti.read_labels(source / f"{name}.nii.gz"), grid, pair.moving_to_fixed)
        nifti.write_volume(folder / f"{name}.nii", labels)
        shutil.copyfile(source / f"{name}.txt", folder / f"{name}.txt")
    moved, own = nifti.read_labels(folder / "Paxinos.nii").data, resample_labels(real_areas()[0], grid).data
    return float(np.mean((moved == own)[(moved != 0) & (own != 0)]))
