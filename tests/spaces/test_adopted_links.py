"""`bmcr template link --xfm`."""

import h5py
import numpy as np
import pytest

from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import TemplateLibrary
from support.app import bmcr, save_nifti
from support.brainminds import real_box, toy_labels, write_itk

GRID, SHIFT = real_box(0.5), np.array([1.0, -2.0, 1.5])


@pytest.fixture
def link(tmp_path):
    """A and B have cortex masks, and C, which lies as B does, has none."""
    for name, shift in (("A", np.zeros(3)), ("B", SHIFT), ("C", SHIFT)):
        labels, brain = toy_labels(*GRID, shift)
        image = save_nifti(tmp_path / f"{name}.nii", brain.astype("f4"), GRID[1])
        cortex = ("--cortex", f"{save_nifti(tmp_path / 'labels.nii', labels, GRID[1])}:1,2") * (name != "C")
        bmcr(
            "template", "import", name, "--image", f"T2w={image}", *cortex, "--midline", 0, "--templates-dir", tmp_path
        )

    def call(fixed, *pairs):
        files = [[write_itk(tmp_path / f"{n}{i}.h5", one) for i, one in enumerate(two)] for n, two in enumerate(pairs)]
        flags = [word for two in files for word in ("--xfm", *two)]
        return bmcr("template", "link", "A", fixed, *flags, "--templates-dir", tmp_path, check=False)

    return call


@pytest.mark.parametrize("fixed", "BC")
def test_a_chain_that_fits_is_stored_both_ways(link, tmp_path, fixed):
    outcome = link(fixed, (-SHIFT / 4, SHIFT / 4), (-0.75 * SHIFT, 0.75 * SHIFT))
    assert outcome.status == 0
    assert "SWAP" not in outcome.text
    assert ("only the outlines" in outcome.text) == (fixed == "C")
    pair = route(TemplateLibrary.of(tmp_path), "A", fixed)
    assert pair.transform_points(np.zeros(3)) == pytest.approx(SHIFT)
    assert pair.moving_to_fixed.map_points(SHIFT) == pytest.approx(np.zeros(3))


def test_a_loose_fit_is_stored_with_a_warning(link):
    near = SHIFT + np.array([0, 0.5, 0.5])
    outcome = link("B", (-near, near))
    assert (outcome.status, "a Dice of only" in outcome.text) == (0, True), outcome.text


@pytest.mark.usefixtures("link")
def test_a_mirror_image_fits_a_symmetric_brain_and_so_is_warned_of(tmp_path):
    files = [write_itk(tmp_path / "there.h5", SHIFT * (1, -1, -1)), write_itk(tmp_path / "back.h5", SHIFT)]
    for path in files:
        with h5py.File(path, "r+") as file:
            file["TransformGroup/1/TransformParameters"][0] = -1
    assert (
        "SWAP LEFT AND RIGHT" in bmcr("template", "link", "A", "B", "--xfm", *files, "--templates-dir", tmp_path).text
    )


def test_transforms_that_do_not_fit_are_refused_with_the_cause(link, tmp_path):
    moved = SHIFT + np.array([0, 2, 2])
    for fixed, pair, cause in (
        ("B", (SHIFT, -SHIFT), "wrong way round"),
        ("B", (-moved, moved), "cortex masks overlap with a Dice of 0."),
        ("C", (-moved, moved), "brain masks overlap with a Dice of 0."),
        ("B", (-SHIFT, SHIFT + np.array([0, 0.7, 0])), "are not inverses"),
    ):
        outcome = link(fixed, pair)
        assert (outcome.status, cause in outcome.text) == (65, True), outcome.text
    assert not list(tmp_path.glob("tpl-*/*.h5"))
