"""Winding, beaded axons of known length in tissue, drawn by neither the simulator nor the recovery test."""

import json

import nibabel as nib
import numpy as np
import tifffile
from scipy import ndimage

from support import public_data
from support.app import micr
from support.brains import write_sections

SPACING_UM = 50
_BLUR_UM = 0.6
_STEP_UM = 0.2
_FINER = 3


def simulated_tissue(shape, seed=0):
    """Background and tracer channels: (2, section, row, column)."""
    rng = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), (0, 3, 3))
    return rng.poisson(np.multiply.outer([400, 300], 1 + 0.08 * texture / texture.std()))


def real_tissue(sections):
    """cellfinder's unlabelled two-photon channel. The next plane, 5 µm deeper, stands for the background channel."""
    paths = sorted((public_data("stpt-cellfinder") / "detection/crop_planes/ch1").glob("*.tif"))
    planes = np.array([tifffile.imread(path) for path in paths[: 2 * sections]])
    return np.maximum([planes[1::2], planes[::2]], 1)


def _axon(rng, size_um, degrees):
    """A random walk that keeps its heading for about 100 µm, or a straight line. It ends near the image's border."""
    steps = round(rng.uniform(0.2, 0.6) * size_um.min() / _STEP_UM)
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, np.sqrt(2 * _STEP_UM / 100), steps))
    heading = (
        ndimage.gaussian_filter1d(heading, 2 / _STEP_UM) if degrees is None else np.full(steps, np.radians(degrees))
    )
    points = np.cumsum(_STEP_UM * np.column_stack([np.sin(heading), np.cos(heading)]), axis=0)
    points += rng.uniform(0.25, 0.75, 2) * size_um - points.mean(axis=0)
    inside = ((points > 0.03 * size_um) & (points < 0.97 * size_um)).all(axis=1)
    beads = ndimage.gaussian_filter1d(rng.standard_normal(steps), 2 / _STEP_UM)
    return points[inside], np.exp(0.25 * beads / beads.std())[inside]


def plant(tissue, pixel_um, *, count, degrees=None, seed=0):
    """Add so many axons to each section, 3 to 20 times as bright as tissue. Returns the channels, and mm of axon."""
    rng, pixel_um, channels = np.random.default_rng(seed), np.broadcast_to(pixel_um, 2), tissue.astype(float)
    (rows, columns), length_mm, level = tissue.shape[2:], 0, np.median(tissue[1])
    for section in channels[1]:
        fine = np.zeros((rows * _FINER, columns * _FINER))
        for _ in range(count):
            points, beads = _axon(rng, pixel_um * section.shape, degrees)
            brightness = level * np.exp(rng.uniform(np.log(3), np.log(20)))
            np.add.at(fine, tuple((points / pixel_um * _FINER).astype(int).T), brightness * beads)
            length_mm += len(points) * _STEP_UM / 1000
        light = ndimage.gaussian_filter(fine, _BLUR_UM / pixel_um * _FINER)
        width_um = max(np.sqrt(2 * np.pi) * _BLUR_UM, pixel_um.mean())
        light = light.reshape(rows, _FINER, columns, _FINER).sum(axis=(1, 3)) * _STEP_UM * width_um / pixel_um.prod()
        section += rng.poisson(light)
    return np.minimum(channels, 65535).astype(np.uint16), length_mm


def write_dataset(root, channels, pixel_um, **keys):
    height, width = np.broadcast_to(pixel_um, 2).tolist()
    geometry = {"PixelSize": [width, height, SPACING_UM], "ChannelRoles": ["background", "tracer"]}
    return write_sections(root, channels, **geometry, **keys)


def sidecar(out, name):
    return json.loads(micr(out, f"{name}.json").read_text())


def length_in(out):
    """The length in all sections, in mm, from the native maps."""
    length, coverage = (
        nib.load(micr(out, f"space-2PE_desc-{name}.nii.gz")) for name in ("axonLength_density", "coverage_probseg")
    )
    voxel_mm3 = np.prod(length.header.get_zooms())
    return float((length.get_fdata() * coverage.get_fdata()).sum() * voxel_mm3 / (SPACING_UM / 1000))
