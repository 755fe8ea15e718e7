"""The real marmoset fibre peaks and Paxinos areas of `marmoset-mbm3/older-fib`."""

import gzip

import numpy as np
from scipy.io import loadmat

from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.mrtrix import mrtrix
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import read_region_names
from support import public_data


def real_peaks():
    """Three peaks a voxel as nine volumes, in RAS, each as long as its quantitative anisotropy."""
    with gzip.open(public_data("marmoset-mbm3") / "older-fib" / "Pitt_marmoset.fib.gz") as stream:
        fib = loadmat(stream)
    shape, affine = tuple(fib["dimension"][0]), fib["trans"].T.astype(float)
    directions = fib["odf_vertices"].T * np.sign(np.diag(affine)[:3])  # the file's follow its voxel axes
    peaks = [directions[fib[f"index{n}"].ravel("F")] * fib[f"fa{n}"].ravel("F")[:, None] for n in range(3)]
    return Volume(np.hstack(peaks).reshape(*shape, 9, order="F").astype(np.float32), affine)


def real_areas():
    """Paxinos areas at 80 µm in the same space, and their names. The hemispheres share ids; the midline is x = 0."""
    folder = public_data("marmoset-mbm3") / "older-fib"
    return nifti.read_labels(folder / "vPaxinos.nii.gz"), read_region_names(folder / "vPaxinos.txt")


def real_tractogram(folder, count, seed=0, cutoff=0.05, signs=(1, 1, 1)):
    """Deterministic streamlines from seeds all over the brain, as a .tck file in `folder`. `signs` flip axes."""
    peaks = real_peaks()
    peaks = peaks.with_data(peaks.data * np.tile(signs, 3))
    nifti.write_volume(folder / "peaks.nii", peaks)
    nifti.write_volume(folder / "seeds.nii", peaks.with_data(np.linalg.norm(peaks.data[..., :3], axis=3) > cutoff))
    lengths = ("-minlength", 2, "-maxlength", 70, "-step", 0.15, "-angle", 50)
    seeds = ("-seed_image", folder / "seeds.nii", "-select", count, "-cutoff", cutoff)
    mrtrix("tckgen", "-algorithm", "FACT", folder / "peaks.nii", folder / "real.tck", *seeds, *lengths, seed=seed)
    return folder / "real.tck"
