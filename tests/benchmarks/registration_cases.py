"""The image pairs on which registration is benchmarked, and how each is scored."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bmcr_app.api.register_inputs import read_image_file
from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.nifti import read_labels, read_mask, read_volume
from bmcr_app.spaces.resample import resample, resample_labels
from support import public_data

MOUSE_PAIRS = list(itertools.combinations(range(1, 7), 2))


@dataclass(frozen=True)
class Case:
    """`score` takes the transform that resamples the moving image onto the fixed one."""

    fixed: Volume
    moving: Volume
    brain: Volume
    score: Callable


def dice(a, b):
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def in_vivo(volume, spacing_mm=0.5):
    """As a scanner would see it: blurred by that much (FWHM), on voxels of that size."""
    sigma = spacing_mm / np.sqrt(8 * np.log(2)) / volume.grid.spacing
    grid = volume.grid.with_spacing(spacing_mm)
    indices = np.moveaxis(volume.grid.to_index(grid.points()), -1, 0)
    blurred = ndimage.gaussian_filter(volume.data.astype(np.float32), sigma)
    return Volume(ndimage.map_coordinates(blurred, indices, order=1), grid.affine)


def mouse_pair(first, second):
    """Mean Dice of the labelled structures."""
    folder = public_data("mri-mouse-fvb-labelled")
    names = [f"FVB_NCrl_in_vivo_{number}.nii.gz" for number in (first, second)]
    fixed, moving = (read_volume(folder / "template" / name) for name in names)
    truth, labels = (read_labels(folder / "label" / name) for name in names)

    def score(transform):
        carried = resample_labels(labels, truth.grid, transform).data
        return float(np.mean([dice(truth.data == i, carried == i) for i in np.unique(truth.data)[1:]]))

    return Case(fixed, moving, truth.with_data(truth.data > 0), score)


def mbm(name):
    return read_volume(public_data("marmoset-mbm3") / f"{name}.nii.gz")


def mbm_brain():
    return read_mask(public_data("marmoset-mbm3") / "Pitt_marmoset.mask.nii.gz")


def riken(name):
    return read_volume(public_data("marmoset-riken") / "RIKEN25" / f"{name}.nii.gz")


def cortex_masks():
    """Of Marmoset Brain Mapping, and of the RIKEN average."""
    tissue, parcels = mbm("TissueSeg6"), riken("Avgwmparc")
    cortex = np.isin(parcels.data, (3, 42)) | ((parcels.data >= 1000) & (parcels.data < 3000))
    return tissue.with_data(tissue.data == 1), parcels.with_data(cortex)


def marmoset_pair(*, head=False, contrast="T2w"):
    """Cortex Dice between two populations' averages. Without `head` the fixed image is cut to its brain."""
    fixed, brain = mbm("Pitt_marmoset.T2W"), mbm_brain()
    truth, cortex = cortex_masks()
    return Case(
        fixed if head else fixed.with_data(fixed.data * brain.data),
        riken(f"MarmosetRIKEN25_{contrast}_restore_0.2mm_brain"),
        brain,
        lambda transform: dice(truth.data, resample_labels(cortex, truth.grid, transform).data),
    )


def smooth_warp(grid, seed, *, rms_mm=0.6, width_mm=3.0):
    """Where each voxel of a grid goes: smoothed noise, on top of a small turn, stretch and shift."""
    rng = np.random.default_rng(seed)
    noise = [ndimage.gaussian_filter(rng.normal(size=grid.shape), width_mm / grid.spacing, mode="wrap") for _ in "xyz"]
    moves = np.stack(noise, axis=-1)
    moves *= rms_mm / np.sqrt((moves**2).sum(axis=-1).mean())
    linear = np.eye(3) + rng.normal(0, 0.03, (3, 3))
    return (grid.points() - grid.centre) @ linear.T + grid.centre + rng.normal(0, rms_mm, 3) + moves


def seen_at(volume, points, order=3):
    indices = np.moveaxis(volume.grid.to_index(points), -1, 0)
    return volume.with_data(ndimage.map_coordinates(volume.data.astype(np.float32), indices, order=order).clip(0))


def known_warp(seed=0):
    """Median error in µm over the brain. The fixed image is the warped one, so the true mapping needs no inverse."""
    moving, brain = mbm("Pitt_marmoset.T2W"), mbm_brain()
    moving = moving.with_data(moving.data * brain.data)
    truth = smooth_warp(moving.grid, seed)
    inside = seen_at(brain, truth, order=1).data > 0.5

    def score(transform):
        found = transform.map_points(moving.grid.points()[inside])
        return float(1000 * np.median(np.linalg.norm(found - truth[inside], axis=1)))

    return Case(seen_at(moving, truth), moving, brain.with_data(inside), score)


def two_photon_pair():
    """Correlation inside the template's brain."""
    planes = np.stack([tifffile.imread(p) for p in sorted(public_data("stpt-brainreg-mouse").glob("brain/*.tif"))])
    grid = Grid.of_sections(planes.shape, (0.05, 0.04, 0.04), (0, 0, 0), "RIA")
    moving = coarsen(Volume(planes, grid.affine), 0.05)
    fixed = read_volume(public_data("stpt-allen-template") / "allen_template_50um.nii.gz")
    brain = ndimage.binary_fill_holes(fixed.data > 0.1 * np.percentile(fixed.data, 99))

    def score(transform):
        return float(np.corrcoef(fixed.data[brain], resample(moving, fixed.grid, transform).data[brain])[0, 1])

    return Case(fixed, moving, fixed.with_data(brain), score)


def two_photon_like(seed, *, turn_degrees=(6, -4, 9), part=np.s_[:, :, :]):
    """A simulated subject against the T2w head: a bare, shrunk and bent brain in coronal sections, with the T1w
    image's contrast, shading and noise, and its origin at a corner. The score is the median error in µm."""
    t1, brain, rng = mbm("Pitt_marmoset.T1W"), mbm_brain(), np.random.default_rng(seed)
    truth = smooth_warp(t1.grid, seed, rms_mm=0.5)
    inside = seen_at(brain, truth, order=1).data
    shading = np.exp((t1.grid.points() - t1.grid.centre) @ rng.normal(0, 0.02, 3))
    values = 20 + inside * shading * (40 + seen_at(t1, truth).data) + rng.normal(0, 4, inside.shape)
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = 0.92 * Rotation.from_rotvec(turn_degrees, degrees=True).as_matrix(), (30, -40, -20)
    moving = Volume(values.astype(np.float32), pose @ t1.affine).crop(part)
    scored = inside[part] > 0.5

    def score(to_template):
        found = to_template.map_points(moving.grid.points()[scored][::7])
        return float(1000 * np.median(np.linalg.norm(found - truth[part][scored][::7], axis=1)))

    return Case(mbm("Pitt_marmoset.T2W"), moving, brain, score)


def histology_pair():
    """Median landmark error, in percent of the diagonal. The pixel size is arbitrary."""
    stem = public_data("histology-landmarks") / "lesions_" / "scale-5pc" / "Izd2-29-041-w35_"
    fixed, moving = (read_image_file(Path(f"{stem}{stain}.jpg"), 10) for stain in ("HE", "proSPC"))
    tables = (np.loadtxt(f"{stem}{stain}.csv", delimiter=",", skiprows=1)[:, 1:] for stain in ("HE", "proSPC"))
    here, there = (fixed.grid.to_world(np.c_[pixels, np.zeros(len(pixels))]) for pixels in tables)

    def score(transform):
        error = np.median(np.linalg.norm(transform.map_points(here) - there, axis=1))
        return float(100 * error / np.linalg.norm(fixed.grid.extent[:2]))

    return Case(fixed, moving, fixed.with_data(fixed.data < 230), score)
