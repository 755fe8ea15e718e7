"""Stacks of planes with known cells, and the cells that the whole-brain method finds in a stack."""

from dataclasses import replace

import numpy as np
import tifffile
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist

from bmcr_app.nets.model import shipped_model
from bmcr_app.simulate.somata import Somata, without_overlaps
from bmcr_app.stpt.calibration import calibrate_image
from bmcr_app.stpt.cell_merging import merge_profiles
from bmcr_app.stpt.classical import whole_section_threshold
from bmcr_app.workflows.tracer.detectors import CellMethod
from support import public_data

PIXEL_MM = 0.002
NETWORK = CellMethod(5.5, shipped_model("cells"), integers=True)
BOTH = replace(NETWORK, adds_spots=True)
HESSIAN = CellMethod(5.5, None)


def cellfinder(channel):
    folder = public_data("stpt-cellfinder") / "detection" / "crop_planes" / channel
    return np.stack([tifffile.imread(path) for path in sorted(folder.glob("*.tif"))])


def scattered(rng, shape, spacing_mm, cells_a_mm3, light):
    """The cells lie wholly within the stack."""
    size = (np.array(shape) - 1) * (spacing_mm, PIXEL_MM, PIXEL_MM) - 0.016
    return Somata.at(rng, without_overlaps(0.008 + size * rng.random((int(size.prod() * cells_a_mm3), 3))), light)


def light_of(somata, shape, spacing_mm):
    return np.stack([somata.in_plane(plane * spacing_mm, shape[1:], PIXEL_MM) for plane in range(shape[0])])


def simulated_tissue(rng, shape):
    grain = ndimage.gaussian_filter(rng.standard_normal(shape), (0, 2, 2))
    return 200 * (1 + 0.05 * grain / grain.std())


def profiles_in(signal, background, method=NETWORK, *, subtract=True):
    pixel_mm = (PIXEL_MM, PIXEL_MM)
    fit = calibrate_image(signal[0], background[0], pixel_mm).tracer
    threshold = whole_section_threshold(fit, method.scale_um / 1000, pixel_mm)
    return [
        method.for_whole_section(fit, threshold, behind.__getitem__ if subtract else None)(plane, pixel_mm)
        for plane, behind in zip(signal, background, strict=True)
    ]


def merged_mm(profiles, spacing_mm):
    """The cells' centres, along planes, rows and columns."""
    spacing = np.array([spacing_mm, PIXEL_MM, PIXEL_MM])
    return merge_profiles(range(len(profiles)), profiles.__getitem__, spacing, 0.015)[:, :3] * spacing


def matched(found, truth, radius_mm=0.008):
    """How many pair off one to one."""
    near = sparse.csr_array(cdist(found, truth) <= radius_mm)
    return int((sparse.csgraph.maximum_bipartite_matching(near) >= 0).sum())
