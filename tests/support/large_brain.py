"""A template on BMCR's real grid, made from its label volume, and a brain of 600 sections that is already at 50 µm."""

import cv2
import nibabel as nib
import numpy as np
from scipy import ndimage

from support import public_data
from support.app import bmcr, save_nifti
from support.brains import write_json, write_tiff

NAME = "Large"
_SECTIONS, _ROWS, _COLUMNS = 600, 442, 532
"""The 50 µm grid of 600 full-size sections."""
_COARSE = 4
_SITE_MM, _SITE_RADIUS_MM = np.array([5.0, 4.0, 5.5]), 0.8


def _anatomy(labels):
    """A brightness for each region, and white matter in what they enclose, at a quarter of the resolution."""
    coarse = labels[::_COARSE, ::_COARSE, ::_COARSE]
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(coarse > 0, 4), iterations=4))[4:-4, 4:-4, 4:-4]
    shades = np.random.default_rng(0).uniform(250, 500, int(labels.max()) + 1).astype("f4")
    image = np.where(coarse > 0, shades[coarse], np.float32(160) * brain)
    return ndimage.gaussian_filter(image, 0.6)


def _enlarged(coarse, shape):
    image = np.empty(shape, "f4", order="F")
    for plane, depth in enumerate(np.minimum(np.arange(shape[2]) / _COARSE, coarse.shape[2] - 1.001)):
        low, share = int(depth), np.float32(depth % 1)
        image[:, :, plane] = cv2.resize((1 - share) * coarse[..., low] + share * coarse[..., low + 1], shape[1::-1])
    return image


def _write_subject(bids, image, affine, step):
    """The template, smaller, bent and noisy, with an injection and tracer in a sixth of the brain."""
    rng, stem, pixel_mm = np.random.default_rng(1), bids / "sub-01/micr/sub-01_sample-brain", 0.05 * step
    write_json(bids / "dataset_description.json", {"Name": "large", "BIDSVersion": "1.10.0"})
    keys = {"PixelSize": [1000 * pixel_mm] * 3, "PixelSizeUnits": "um", "AnatomicalOrientation": "RIP"}
    write_json(stem.with_name(f"{stem.name}_2PE.json"), keys)
    sections, *shape = (size // step for size in (_SECTIONS, _ROWS, _COLUMNS))
    rows, columns = ((along - along.mean()) * pixel_mm for along in np.indices(shape, "f4"))
    centre = nib.affines.apply_affine(affine, (np.array(image.shape) - 1) / 2)
    targets = cv2.resize(rng.standard_normal((12, 12), "f4"), shape[::-1], interpolation=cv2.INTER_CUBIC) > 0.9
    for section in range(sections):
        y = centre[1] - 1.15 * (section - sections / 2) * pixel_mm
        x = centre[0] + 1.05 * columns + 0.4 * np.sin(rows / 3 + y / 4)
        z = centre[2] - 1.05 * rows + 0.4 * np.cos(columns / 3 - y / 5)
        i, j, k = ((along - affine[axis, 3]) / affine[axis, axis] for axis, along in enumerate((x, y, z)))
        tissue = cv2.remap(np.ascontiguousarray(image[:, round(j)]), k.astype("f4"), i.astype("f4"), cv2.INTER_LINEAR)
        away = (x - _SITE_MM[0]) ** 2 + (y - _SITE_MM[1]) ** 2 + (z - _SITE_MM[2]) ** 2
        site = np.exp(-away / _SITE_RADIUS_MM**2).astype("f4")
        axons = (tissue > 100) & targets & (rng.random(shape, "f4") < 0.4)
        light = (
            np.stack([tissue, 0.8 * tissue + np.float32(900) * axons + 9000 * site, 0.2 * tissue + 4000 * site]) + 20
        )
        noisy = light + 0.5 * np.sqrt(light) * rng.standard_normal(light.shape, "f4")
        write_tiff(f"{stem}_chunk-{section + 1}_2PE.ome.tif", noisy.astype("u2"))


def write_large_study(root, step=1):
    """The dataset, with the template among its derivatives. `step` makes both so many times coarser."""
    source = nib.load(public_data("brainminds-release") / "atlas_segmentation.nii.gz")
    labels, affine = np.asarray(source.dataobj), source.affine @ np.diag([step, step, step, 1])
    image = _enlarged(_anatomy(labels), labels.shape)[::step, ::step, ::step]
    bids, templates = root / "bids", root / "bids/derivatives/templateflow"
    templates.mkdir(parents=True)
    _write_subject(bids, image, affine, step)
    files = {"image": image, "mask": (image > 80).view("u1"), "labels": labels[::step, ::step, ::step]}
    for name, data in files.items():
        save_nifti(root / f"{name}.nii", data, affine)
    given = ("--image", f"2PE={root}/image.nii", "--mask", root / "mask.nii", "--atlas", f"BMA={root}/labels.nii")
    bmcr("template", "import", NAME, *given, "--templates-dir", templates)
    for name in files:
        (root / f"{name}.nii").unlink()
    return bids
