"""Denoising and the removal of Gibbs ringing, by MRtrix3, on parts of a series so that memory stays bounded."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import bounding_box
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.io.images.volume_series import ScratchSeries

_PART_VALUES = 150_000_000
_WIDEST_PATCH = 5
"""MRtrix3 would take 9 voxels for 390 volumes, which costs some twenty times as much."""


def denoise(workdir: MrtrixWorkdir, source: ScratchSeries, target: ScratchSeries, mask: Array) -> Array:
    """Denoise a series by Marchenko-Pastur PCA, with `dwidenoise`, in patches of at most 5³ voxels.

    Parameters
    ----------
    workdir
        Where MRtrix3 runs.
    source, target
        The series on disk, and the one that receives its denoised copy.
    mask
        The voxels to denoise, as a boolean array.

    Returns
    -------
    The standard deviation of the noise in each voxel.

    References
    ----------
    Veraart et al. (2016), NeuroImage 142: 394–406.
    """
    widest = 3 if source.count <= 27 else _WIDEST_PATCH
    patch = [min(widest, size - 1 + size % 2) for size in mask.shape]
    x, y, z = bounding_box(mask, widest - 1)
    depth = max(widest, _PART_VALUES // (mask[x, y, 0].size * source.count) - 2 * widest)
    noise = np.zeros(mask.shape, np.float32)
    for volume in range(source.count):
        target.write(volume, source.read(volume))
    for first in range(z.start, z.stop, depth):
        core = slice(first, min(first + depth, z.stop))
        planes = slice(max(first - widest + 1, 0), min(core.stop + widest - 1, mask.shape[2]))
        wanted = np.zeros(mask.shape, bool)
        wanted[..., core] = mask[..., core]
        wanted = wanted[x, y, planes]
        if not wanted.any():
            continue
        slab = np.empty((*wanted.shape, source.count), np.float32, order="F")
        for volume in range(source.count):
            slab[..., volume] = source.read(volume, planes)[x, y]
        workdir.put("part.nii", slab)
        workdir.put("mask.nii", wanted)
        del slab
        options = ("-mask", "mask.nii", "-noise", "noise.nii", "-extent", ",".join(map(str, patch)))
        workdir.run("dwidenoise", "part.nii", "clean.nii", *options)
        noise[x, y, planes][wanted] = workdir.get("noise.nii")[wanted]
        for volume, clean in enumerate(np.moveaxis(workdir.get("clean.nii"), 3, 0)):
            data = target.read(volume, planes)
            data[x, y][wanted] = clean[wanted]
            target.write(volume, data, planes.start)
    return noise


def remove_gibbs_ringing(workdir: MrtrixWorkdir, series: ScratchSeries, mask: Array, slice_axis: int) -> None:
    """Remove Gibbs ringing by local subvoxel shifts (Kellner et al. 2016), in place, in slices that touch the mask."""
    planes = bounding_box(mask)[slice_axis]
    box = tuple(planes if axis == slice_axis else slice(None) for axis in range(3))
    axes = ",".join(str(axis) for axis in range(3) if axis != slice_axis)
    step = max(1, _PART_VALUES // 4 // mask[box].size)
    for volumes in (range(start, min(start + step, series.count)) for start in range(0, series.count, step)):
        workdir.put("part.nii", np.stack([series.read(volume)[box] for volume in volumes], axis=3))
        workdir.run("mrdegibbs", "part.nii", "clean.nii", "-axes", axes)
        clean = workdir.get("clean.nii").reshape(*mask[box].shape, -1)
        for number, volume in enumerate(volumes):
            data = series.read(volume)
            data[box] = clean[..., number]
            series.write(volume, data)
