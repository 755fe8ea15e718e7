"""Reconstruction of a real mouse series, and of sections cut from a real marmoset template."""

import resource
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.masks import find_tissue
from bmcr_app.histology.matching import match_sections
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.planes import MountedSection, SectionLayers, for_comparing
from bmcr_app.histology.reconstruction import coregister, reconstruct
from bmcr_app.histology.reference import ReferenceVolume, brain_of
from bmcr_app.histology.settings import HistologySettings
from bmcr_app.io.images import nifti
from bmcr_app.io.images.raster import read_image
from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.resample import resample, resample_labels, sample_nearest
from support import mounted, public_data
from support.app import bmcr, bmcr_app, micr, voxels

MISHAPS = {"turned": {20: 170, 41: 80}, "torn": (30, 55)}


def cpu_seconds():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def neighbour_correlation(volume, axis):
    """Between consecutive sections, over the tissue of both, once the slow changes within each are taken out."""
    planes = np.moveaxis(volume, axis, 0).astype("f4")
    detail = planes - ndimage.gaussian_filter(planes, (0, 4, 4))
    both = ndimage.binary_erosion((planes[1:] > 0.03) & (planes[:-1] > 0.03), np.ones((1, 7, 7)))
    return np.corrcoef(detail[1:][both], detail[:-1][both])[0, 1]


def test_histology_mouse(record, tmp_path):
    sections, allen = public_data("nissl-mouse-stack") / "NisslDown", next(public_data("stpt-allen-template").iterdir())
    bids, out, templates = tmp_path / "bids", tmp_path / "out", ("--templates-dir", tmp_path / "templates")
    bmcr("template", "import", "Allen", "--image", f"2PE={allen}", *templates)
    geometry = (
        "--pixel-size",
        58.88,
        58.88,
        "--spacing",
        20,
        "--orientation",
        "RSP",
        "--number-pattern",
        r"(\d{4})\.jpg",
    )
    wall, cpu = time.perf_counter(), cpu_seconds()
    bmcr("import", "sections", bids, "--subject", "01", "--nissl", sections, *geometry)
    bmcr_app(bids, out, *templates)
    wall, cpu = time.perf_counter() - wall, cpu_seconds() - cpu
    ours, brain = voxels(micr(out, "space-Allen_desc-nissl_mask.nii.gz")) > 0, voxels(allen)
    brain = ndimage.binary_fill_holes(brain > 0.25 * np.median(brain[brain > brain.mean()]))
    dice = 2 * (ours & brain).sum() / (ours.sum() + brain.sum())
    before = neighbour_correlation(voxels(micr(out, "stain-nissl_desc-unaligned_BF.nii.gz")), 2)
    after = neighbour_correlation(voxels(micr(out, "space-BF_desc-nissl_BF.nii.gz")), 1)
    record(dice=dice, likeness_before=before, likeness_after=after, core_hours=cpu / 3600, cpu_s=cpu, wall_s=wall)
    assert dice >= 0.93
    assert after > 5 * before


def test_histology_cost_by_sections(record):
    files = sorted((public_data("nissl-mouse-stack") / "NisslDown").glob("*.jpg"), key=lambda path: path.name[-8:])
    allen = nifti.read_volume(next(public_data("stpt-allen-template").iterdir()))
    sections, seconds, settings = [], {}, HistologySettings().alignment
    for index, path in enumerate(files):
        signal, mask = find_tissue(read_image(path)[0])
        picture = SectionLayers(np.array([mask, for_comparing(signal[0], mask)], "f4"), np.full(2, 0.05888))
        sections.append(MountedSection(index, 0.08 * index, picture, np.eye(3)))
    template = ReferenceVolume.of(brain_of(allen), allen)
    for some in (sections[::4], sections[::2], sections):
        start = time.process_time()
        result = reconstruct(some, "RSP", settings, template)
        coregister(some, result.maps, "RSP", settings, template, result.to_world)
        seconds[len(some)] = time.process_time() - start
    exponent = np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0]
    record(cpu_s=seconds, exponent=exponent)
    assert exponent < np.log10(11)  # ten times the sections may cost eleven times the time, as in every long run


@pytest.fixture(scope="module")
def marmoset():
    """The stain follows the inverse of T1w, and the template that it is registered to is T2w."""
    folder = public_data("marmoset-mbm3")
    t1, t2 = (nifti.read_volume(folder / f"Pitt_marmoset.{name}.nii.gz") for name in ("T1W", "T2W"))
    mask, areas = nifti.read_mask(folder / "Pitt_marmoset.mask.nii.gz"), nifti.read_labels(folder / "Paxinos.nii.gz")
    low, high = np.percentile(t1.data[mask.data], (5, 98))
    fluid = nifti.read_labels(folder / "TissueSeg6.nii.gz").data == 4
    affinity = t1.with_data((np.clip((high - t1.data) / (high - low), 0, 1) * ~fluid).astype("f4"))
    return mask, t2, affinity, areas, float(mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))[0])


@pytest.mark.parametrize("case", ["whole", "hemisphere", "majka", "frontal"])
def test_histology_marmoset(record, tmp_path, marmoset, case):
    """`majka` has one hemisphere and a template of that alone at 40 × 500 × 40 µm; `frontal` is the front third."""
    mask, image, affinity, areas, midline = marmoset
    brain, half = (mask, False) if case == "whole" else (mounted.left_of(mask, midline), True)
    if case == "majka":
        box = brain.grid.crop(ndimage.find_objects(ndimage.binary_dilation(brain.data, iterations=4).view("u1"))[0])
        grid = box.with_spacing((0.04, 0.5, 0.04))
        image, mask = resample(image.with_data(image.data * brain.data), grid), resample_labels(brain, grid)
    install(
        tmp_path / "templates",
        "MBM",
        TemplateContents({"T2w": image}, {"brain": mask}, description={"Midline": midline}),
    )
    shape = {"tilt_degrees": (4, -3), "shrinkage": 0.88, "individuality_mm": 0.25, "flipped": (12, 47) * half}
    microtome = Microtome(brain, Cutting(0.1, 0.4, **shape, **MISHAPS), seed=len(case))
    numbers = [n for n in microtome.numbers if n not in (25, 60) and (case != "frontal" or n < 32)]
    microtome.write(tmp_path / "slides", numbers, affinity)
    mounted.import_folder(tmp_path / "bids", tmp_path / "slides", microtome.cutting, *["--hemisphere", "L"] * half)
    start = cpu_seconds()
    job = mounted.run_histology(
        tmp_path / "bids", tmp_path / "out", tmp_path / "templates", "[full_resolution]\nenabled = false"
    )
    seconds = cpu_seconds() - start
    placed = [number for number in numbers if number in job.placement("nissl").maps]
    found, truth = mounted.returned_cells(job, microtome, areas.with_data(areas.data > 0), placed, each=60)
    errors, cortex = mounted.misses(found, truth), areas.data > 0
    nearest = areas.with_data(areas.data[tuple(ndimage.distance_transform_edt(~cortex, return_indices=True)[1])])
    right = [np.mean(sample_nearest(one, found) == sample_nearest(one, truth)) for one in (areas, nearest)]
    figures = {"median_mm": np.median(errors), "p95_mm": np.percentile(errors, 95), "cells": len(errors)}
    record(**figures, right_area=right[0], right_nearest_area=right[1], cpu_s=seconds, warnings=job.warnings)
    assert np.median(errors) < 0.2
    assert right[1] >= 0.9


def test_histology_two_photon(record):
    """Every tenth plane of a real two-photon mouse brain, restained, and a quarter of them mishandled."""
    files = sorted(public_data("stpt-brainreg-mouse").rglob("*.tif*"))
    data = np.concatenate([read_image(path)[:, 0] for path in files]).astype("f4")
    grid = Grid.of_sections(data.shape, (0.05, 0.04, 0.04), (0, 0, 0), "RIA")
    light = Volume(data, grid.affine)
    brain = brain_of(light)
    low, high = np.percentile(data[brain.data], (2, 98))
    affinity = light.with_data(np.sin(np.clip((data - low) / (high - low), 0, 1) * 2.4))  # not even monotonic
    cutting = Cutting(0.04, 0.5, "RIA", shrinkage=0.92, shift_mm=0.4, bend_mm=0.08)
    microtome = Microtome(brain, replace(cutting, turned={6: 170, 15: -75}, flipped=(9, 18), torn=(12, 20)))
    sections, start = mounted.as_mounted(microtome, affinity), time.process_time()
    result = match_sections(
        sections,
        ReferenceVolume.of(brain, light, sectioned=True),
        "RIA",
        np.arange(len(data)) * 0.05,
        HistologySettings().alignment,
    )
    seconds, errors, depths = time.process_time() - start, {}, []
    for section, where in zip(sections, result.maps, strict=True):
        pixels = microtome.cells(section.number, brain, 100)
        plane = where.from_image((pixels - (np.array(microtome.shape(section.number)) - 1) / 2) * cutting.pixel_mm)
        found, truth = (
            np.insert(plane, 0, where.depth_mm, axis=1) @ stage_axes("RIA").T,
            microtome.locate(section.number, pixels),
        )
        errors[section.number] = np.median(mounted.misses(found, truth))
        depths.append(abs(found[0, 1] - truth[0, 1]))
    flags = {s.number: v.flags for s, v in zip(sections, result.qualities, strict=True) if v.flags}
    figures = {"median_mm": np.median(list(errors.values())), "worst_section_mm": max(errors.values())}
    record(
        **figures,
        right_plane=np.mean(np.array(depths) < 0.03),
        cpu_s_a_section=seconds / len(sections),
        flags=str(flags),
    )
    assert figures["median_mm"] < 0.05
