"""Sections cut from a brain that was imaged by two-photon tomography."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.simulate.histology_fluorescence import fluoresce
from bmcr_app.spaces.resample import resample, sample_nearest
from bmcr_app.workflows.histology.detection import read_detections
from bmcr_app.workflows.histology.workflow import init_histology_wf
from support import mounted
from support.app import bmcr, bmcr_app, micr, rows_of, validator_errors
from support.mounted import misses, phantom, returned_cells, run_histology
from support.versions import FITTED, check_versions

STAGE = Grid.of_sections((88, 76, 96), (0.1, 0.08, 0.08), (0.1, 0, 0), "RIP")
NISSL = Cutting(
    0.06, 0.5, shrinkage=0.92, shift_mm=0.2, bend_mm=0.06, turned={5: 140, 11: -80}, flipped=(8,), torn=(10,)
)
BACKLIT = replace(NISSL, shrinkage=0.97)
RETROGRADE = replace(NISSL, pixel_mm=0.02, spacing_mm=1.5, turned={3: 100}, flipped=(4,), torn=())
NUMBERS = [n for n in range(3, 16) if n != 7]


def specimen():
    """The phantom on the microscope's grid, with vessels and a tracer that make its two sides differ."""
    grid = Grid(STAGE.shape, STAGE.affine.copy())
    grid.affine[:3, 3] += phantom().brain.grid.centre - STAGE.centre
    brain, light, cortex = (
        resample(v, grid).data for v in (phantom().brain, phantom().autofluorescence, phantom().cortex)
    )
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=grid.shape), (1.2, 1.8, 1.8))
    light *= 1 - 0.5 * np.clip(noise / noise.std() - 0.7, 0, 1)
    tracer = brain * (0.3 * light + 6 * np.exp(-((grid.points() - (-1.5, 0, 1)) ** 2 / (1, 9, 1)).sum(axis=-1)))
    return [Volume(data, STAGE.affine) for data in (brain > 0.5, cortex > 0.5, light, tracer)]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    root, (brain, cortex, light, tracer) = tmp_path_factory.mktemp("stpt"), specimen()
    for name, volume in (("background", light), ("tracer", tracer)):
        (root / name).mkdir()
        for index, plane in enumerate(np.random.default_rng(0).poisson(10 + 400 * volume.data).astype("u2")):
            tifffile.imwrite(root / name / f"{index + 1}.tif", plane)
    channels = ("--background", root / "background", "--tracer", root / "tracer", "--orientation", "RIP")
    bmcr("import", "sections", root / "bids", "--subject", "01", "--pixel-size", 80, 80, "--spacing", 100, *channels)
    cutters = {
        name: Microtome(brain, one)
        for name, one in (("nissl", NISSL), ("backlit", BACKLIT), ("retrograde", RETROGRADE))
    }
    cutters["nissl"].write(
        root / "nissl", NUMBERS, light.with_data(np.clip(light.data - 0.4, 0, 1) ** 2 * 2), mounting=1
    )
    cutters["backlit"].write(root / "backlit", NUMBERS[1:], light.with_data(np.clip(1.1 - light.data, 0, 1)), "backlit")
    (root / "retrograde").mkdir()
    for number in (2, 3, 4):
        image = fluoresce(cutters["retrograde"], number, light, tracer, np.zeros((0, 2)))
        tifffile.imwrite(root / "retrograde" / f"{number}.tif", image, metadata={"axes": "CYX"}, ome=True)
    for stain, cutter in cutters.items():
        mounted.import_folder(root / "bids", root / stain, cutter.cutting, stain=stain)
    job = run_histology(root / "bids", root / "out", config=mounted.QUICK.replace("64", "96"))
    return SimpleNamespace(root=root, out=root / "out", job=job, cutters=cutters, cortex=cortex, brain=brain)


def test_all_three_stains_beside_a_two_photon_series_are_valid_bids(case):
    assert validator_errors(case.root / "bids") == []


@pytest.mark.parametrize(
    ("stain", "numbers", "mounting"), [("nissl", NUMBERS, 1), ("backlit", NUMBERS[1:], 0), ("retrograde", (2, 3, 4), 0)]
)
def test_every_section_finds_its_plane_though_turned_flipped_or_torn(case, stain, numbers, mounting):
    for number in numbers:
        found, truth = returned_cells(case.job, case.cutters[stain], case.cortex, [number], stain, mounting)
        assert np.abs(found[:, 1] - truth[:, 1]).max() < 0.11, number
        assert np.median(misses(found, truth)) < 0.12, number


def test_only_the_mishandled_sections_are_said_to_be_flipped_or_turned(case):
    flags = {int(row["section"]): row["flags"] for row in rows_of(micr(case.out, "desc-backlit_BFsections.tsv"))}
    assert [number for number, text in flags.items() if "was flipped" in text] == [8]
    assert [number for number, text in flags.items() if "was turned" in text] == [5, 11]


def test_volumes_lie_on_the_two_photon_grid_and_a_lost_section_is_a_gap_in_the_coverage(case):
    background = nifti.read_volume(micr(case.out, "space-2PE_desc-background_2PE.nii.gz"))
    for stain in ("nissl", "backlit"):
        assert nifti.read_grid(micr(case.out, f"space-2PE_desc-{stain}_BF.nii.gz")).matches(background.grid)
    cutter = case.cutters["nissl"]
    lost, kept = (cutter.locate(n, cutter.cells(n, case.cortex, 30)) for n in (7, 9))
    assert sample_nearest(case.job.examined(), lost).max() == 0
    assert sample_nearest(case.job.examined(), kept).min() == pytest.approx(1)
    assert not list(case.out.glob("sub-01/*/*space-BF*"))


def test_group_averages_both_stains_in_its_template(case, tmp_path):
    shutil.copytree(case.out, tmp_path / "out")
    config = tmp_path / "config.toml"
    config.write_text(
        '[template]\niterations = 1\nspacing_um = 200\n[registration]\ntransform = "affine"\nsearch_poses = false\n'
    )
    bmcr_app(case.root / "bids", tmp_path / "out", "--config", config, level="group")
    folder = tmp_path / "out/templateflow/tpl-Study"
    light = nifti.read_volume(folder / "tpl-Study_res-1_2PE.nii.gz").data
    for stain, sign in (("nissl", 1), ("backlit", -1)):
        mean = nifti.read_volume(folder / f"tpl-Study_res-1_desc-{stain}_BF.nii.gz").data
        inside = ndimage.binary_erosion((mean > 0.1) & (light > 0.3), iterations=2)
        assert sign * np.corrcoef(mean[inside], light[inside])[0, 1] > 0.7
        np.testing.assert_allclose(mean, mean[::-1], atol=1e-3)


def test_sections_cut_in_another_plane_are_refused(case, tmp_path):
    shutil.copytree(case.root / "bids", tmp_path / "bids")
    sidecar = micr(tmp_path / "bids", "stain-nissl_BF.json")
    sidecar.write_text(sidecar.read_text().replace("RIP", "PIR"))
    outcome = bmcr_app(tmp_path / "bids", tmp_path / "out", check=False)
    assert outcome.status == 65
    assert "not cut in the plane of the others (RIP)" in outcome.text


def test_the_network_finds_retrograde_cells_on_the_tissue_and_the_page_counts_them(tmp_path):
    mask, light = (Volume(v.data, np.diag([0.2, 1, 0.2, 1]) @ v.affine) for v in (phantom().brain, phantom().mri))
    cutter = Microtome(mask, Cutting(0.004, 0.5, shift_mm=0.08, bend_mm=0))
    planted = np.unique(cutter.cells(8, mask, 30) // 20 * 20, axis=0)
    image = fluoresce(cutter, 8, light, light, np.r_[planted, [[15, 15]]])
    (tmp_path / "cre").mkdir()
    tifffile.imwrite(tmp_path / "cre/1.tif", image[::-1], metadata={"axes": "CYX"}, ome=True)
    roles = ("--retrograde-roles", "tracer", "retrograde")
    mounted.import_folder(tmp_path / "bids", tmp_path / "cre", cutter.cutting, *roles, stain="retrograde")
    bmcr_app(tmp_path / "bids", tmp_path / "out")
    records = tmp_path / "out/sub-01/.records/sub-01_sample-brain_BF"
    cells, seen = read_detections(records / "cells.npz"), read_detections(records / "cells/00001.npz")
    distances = np.linalg.norm(cells[:, None, 1:3] - planted, axis=2)
    assert (distances.min(axis=0) < 2).mean() >= 0.9
    assert (distances.min(axis=1) < 2).all()
    specks = len(seen) - len(cells)  # the planted one; the glass's noise gives another in about every second image
    assert specks in (1, 2) and np.linalg.norm(seen[:, :2] - 15, axis=1).min() < 2
    assert f"without {specks} specks on the glass" in (tmp_path / "out/sub-01.html").read_text()
    _, histology = mounted.plan_histology(tmp_path / "bids", tmp_path / "out", config="")
    check_versions("detection", init_histology_wf(histology), FITTED)
