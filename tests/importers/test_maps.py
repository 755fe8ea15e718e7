"""`bmcr import map`: what is stored, and what is refused."""

import json

import nibabel as nib
import numpy as np
import pytest
import tifffile

from support.app import bmcr, centre_of, save_nifti, voxels
from support.brainminds import ball, real_box, toy_labels

SHAPE, AFFINE = GRID = real_box(0.5)
LABELS, BRAIN = toy_labels(*GRID)
SITE = ball(*GRID, (-5, 10, 2), 1.2) & BRAIN
DENSITY = np.maximum(SITE, 0.05 * np.isin(LABELS, (1, 3))).astype("f4")


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    """Labels only, with unlabelled white matter."""
    folder = tmp_path_factory.mktemp("templates")
    labels = save_nifti(folder / "labels.nii", LABELS, AFFINE)
    bmcr("template", "import", "Toy", "--atlas", f"Areas={labels}", "--templates-dir", folder)
    return folder


@pytest.fixture
def bring(templates, tmp_path):
    def call(density, *words, affine=AFFINE, site=None):
        if isinstance(density, np.ndarray):
            density = save_nifti(tmp_path / "density.nii", density, affine)
        if site is not None:
            words += ("--injection", save_nifti(tmp_path / "site.nii", site.astype("f4"), affine))
        where = ("--subject", "01", "--space", "Toy", "--templates-dir", templates)
        return bmcr("import", "map", tmp_path / "bids", *where, "--density", density, *words, check=False)

    return call


def stored(tmp_path, name):
    return tmp_path / "bids/sourcedata/sub-01/map" / name


def test_a_padded_8_bit_stack_in_allens_axes_lands_on_the_same_voxels(bring, tmp_path):
    def stack(name, values):  # planes run right, rows down and columns back
        tifffile.imwrite(tmp_path / name, np.pad(values.transpose(0, 2, 1)[:, ::-1, ::-1] * 255, 3).astype("f4"))
        return tmp_path / name

    words = [stack("tracer.tif", DENSITY), "--injection", stack("site.tif", SITE), "--orientation", "PIR"]
    words += ["--voxel-size", 500, 500, 500]
    assert "--scale 255" in bring(*words).text
    assert "--crop 3" in bring(*words, "--scale", 255).text
    outcome = bring(*words, "--scale", 255, "--crop", 3)
    assert (outcome.status, "on the left" in outcome.text, "Warning" in outcome.text) == (0, True, False)
    for name, truth in (("density.nii.gz", DENSITY), ("injection.nii.gz", SITE)):
        image = nib.as_closest_canonical(nib.load(stored(tmp_path, name)))
        assert image.affine == pytest.approx(AFFINE, abs=1e-4)
        assert np.abs(image.get_fdata() - truth).max() < 1e-6
    assert "--overwrite" in bring(DENSITY).text


def test_what_was_not_imaged_is_kept_apart_from_what_has_no_tracer(bring, tmp_path):
    gaps = DENSITY.copy()
    gaps[:, 30], gaps[:, 40] = -1, np.nan
    assert "left side" in bring(gaps).text
    assert np.flatnonzero(~voxels(stored(tmp_path, "coverage.nii.gz")).all(axis=(0, 2))).tolist() == [30, 40]
    assert voxels(stored(tmp_path, "density.nii.gz")).min() == 0
    assert json.loads(stored(tmp_path, "map.json").read_text())["Hemisphere"] == "L"


def test_a_site_on_another_grid_keeps_its_place_or_is_warned_of(bring, tmp_path):
    fine = real_box(0.25)
    site = save_nifti(tmp_path / "fine.nii", ball(*fine, (-5, 10, 2), 1.2).astype("u1"), fine[1])
    assert "Warning" not in bring(DENSITY, "--injection", site, "--orientation", "RAS").text
    assert centre_of(stored(tmp_path, "injection.nii.gz")) == pytest.approx([-5, 10, 2], abs=0.1)

    cut_off = bring(DENSITY[:, :56], "--injection", site, "--overwrite").text
    assert "Strengths are divided by the second" in cut_off
    box = save_nifti(tmp_path / "box.nii", SITE[15:24, 51:60, 27:36].astype("u1"), AFFINE)
    assert "its place is a guess" in bring(DENSITY, "--injection", box, "--centre", "--overwrite").text


def scaled(factor):
    return np.diag([factor, factor, factor, 1]) @ AFFINE


def moved(mm):
    return AFFINE + np.outer([0, 1, 0, 0], [0, 0, 0, mm])


@pytest.mark.parametrize(
    ("density", "options", "cause"),
    [
        (DENSITY, {"affine": scaled(1000)}, "--units um"),
        (DENSITY, {"affine": scaled(2)}, "--voxel-size 500 500 500"),
        (DENSITY[:, ::-1], {}, "LPS or RPS"),
        (DENSITY[:, :, ::-1], {}, "LAI or RAI"),
        (DENSITY.transpose(0, 2, 1), {}, "LSA or RSA"),
        (DENSITY, {"affine": moved(12)}, "origin"),
        (DENSITY * 100, {}, "percentages"),
        (DENSITY * 1e6, {}, "segmented first"),
        (np.log10(DENSITY + 1e-4), {}, "logarithmic"),
        (DENSITY * 0, {}, "no tracer"),
        (DENSITY, {"site": ball(*GRID, (12, 20, 9), 1)}, "outside the brain"),
        (DENSITY, {"site": BRAIN}, "too much of the brain"),
        (DENSITY, {"site": SITE * 0}, "empty"),
    ],
)
def test_a_wrong_map_is_refused_with_its_cause(bring, tmp_path, density, options, cause):
    outcome = bring(density, **options)
    assert (outcome.status, cause in outcome.text) == (65, True), outcome.text
    assert not (tmp_path / "bids").exists()


def test_a_swap_of_left_and_right_shows_against_the_stated_side(bring):
    assert "swapped" in bring(DENSITY[::-1], "--hemisphere", "L", site=SITE[::-1]).text
    assert "no more tracer" in bring(DENSITY, site=SITE[::-1]).text
