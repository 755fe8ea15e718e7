"""Plots aligned by their outlines, on real shapes."""

import time
from itertools import pairwise

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import filters, measure

from bmcr_app.histology.retrograde.plot_alignment import fit_outline
from support import public_data


def edges(mask, pixel_mm):
    smooth = ndimage.gaussian_filter(np.pad(ndimage.binary_fill_holes(mask), 3).astype(float), 1)
    lines = [(line - 3) * pixel_mm for line in measure.find_contours(smooth, 0.5)]
    return [line for line in lines if len(line) > 0.2 * max(map(len, lines))]


def turned(degrees):
    angle = np.radians(degrees)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_bent_plots_of_marmoset_sections(record):
    """Each plot is turned by up to 45°, stretched by up to 10%, bent by 0.1 mm (RMS) and traced with 30 µm of shake."""
    mask = np.asarray(nib.load(public_data("marmoset-mbm3") / "Pitt_marmoset.mask.nii.gz").dataobj) > 0
    rng, errors, mirrored, start = np.random.default_rng(1), [], 0, time.process_time()
    for plane in np.flatnonzero(mask.sum(axis=(0, 2)) > 300)[::4]:
        lines, cells = edges(mask[:, plane], 0.2), np.argwhere(mask[:, plane])[::5] * 0.2
        waves, phases = rng.normal(0, 0.3, (2, 2)), rng.uniform(0, 7, 2)
        linear = 1000 * np.diag([rng.uniform(0.9, 1.1), 1]) @ turned(rng.uniform(-45, 45))

        def drawn(points, waves=waves, phases=phases, linear=linear):
            return (points + 0.1 * np.sin(points @ waves + phases)) @ linear

        traced = [drawn(line[::3] + rng.normal(0, 0.03, line[::3].shape)) for line in lines]
        fit = fit_outline(traced, np.concatenate(lines))
        errors.append(np.median(np.linalg.norm(fit.apply(drawn(cells)) - cells, axis=1)))
        mirrored += fit.mirrored
    seconds = (time.process_time() - start) / len(errors)
    record(plots=len(errors), median_mm=np.median(errors), worst_mm=max(errors), mirrored=mirrored, cpu_s_each=seconds)
    assert np.median(errors) < 0.15 and not mirrored


def test_real_nissl_outlines_against_their_neighbours(record):
    """The truth is unknown, but sections were mounted upright, so a fit must undo the turn that is added here."""
    files = sorted(public_data("nissl-mouse-stack").rglob("*.jpg"), key=lambda path: path.stem[-4:])
    rng, outcomes = np.random.default_rng(2), []
    for pair in list(pairwise(files))[::3]:
        greys = [ndimage.gaussian_filter(np.asarray(Image.open(path).convert("L"), float), 1) for path in pair]
        own, other = (edges(grey < (filters.threshold_otsu(grey) + np.median(grey[:5])) / 2, 0.05888) for grey in greys)
        turn = turned(rng.uniform(-45, 45))
        fit = fit_outline([line[::4] @ turn.T for line in other], np.concatenate(own))
        left = fit.linear @ turn
        outcomes.append((fit.misfit_mm, fit.mirrored, abs(np.degrees(np.arctan2(left[1, 0], left[0, 0]))) > 25))
    misfits, mirrored, askew = np.array(outcomes).T
    record(plots=len(misfits), median_misfit_mm=np.median(misfits), mirrored=mirrored.sum(), askew=askew.sum())
    assert np.median(misfits) < 0.1 and askew.mean() < 0.1
