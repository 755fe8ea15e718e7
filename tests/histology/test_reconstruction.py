"""The methods on arrays: masks, maps, and a stack that is aligned to itself."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology import volumes
from bmcr_app.histology.extent import ReferenceCuts
from bmcr_app.histology.fitting import least_area
from bmcr_app.histology.masks import find_tissue
from bmcr_app.histology.placement import Placement, stage_axes
from bmcr_app.histology.planes import Plane, mapped_grid, shift, turn
from bmcr_app.histology.reconstruction import coregister, reconstruct
from bmcr_app.histology.reference import ReferenceVolume, brain_of, bright_on_dark, is_halved_by
from bmcr_app.histology.settings import HistologySettings
from bmcr_app.io.images.raster import read_image
from bmcr_app.simulate.histology import Cutting, Microtome
from support import mounted, public_data
from support.mounted import phantom

QUICK = HistologySettings(pixels_across=64, smoothing_rounds=4).alignment
PLANE = Plane((40, 56), 0.1, (0.3, -0.2))


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def stage_points(microtome, sections, maps, region):
    found, truth = [], []
    for section, where in zip(sections, maps, strict=True):
        pixels = microtome.cells(section.number, region, 20)
        centred = (pixels - (np.array(microtome.shape(section.number)) - 1) / 2) * microtome.cutting.pixel_mm
        found.append(np.insert(where.from_image(centred), 0, where.depth_mm, axis=1))
        truth.append(microtome.locate(section.number, pixels))
    return np.concatenate(found) @ stage_axes(microtome.cutting.orientation).T, np.concatenate(truth)


@given(st.integers(0, 999), st.floats(-180, 180), st.booleans(), st.sampled_from(ORIENTATIONS))
def test_a_placed_pixel_is_the_one_that_the_volume_shows_there(seed, degrees, mirror, orientation):
    rng = np.random.default_rng(seed)
    where = PLANE.unbent(1.5, np.diag([20, 25, 1]) @ shift(rng.normal(size=2)) @ turn(degrees, mirror=mirror))
    where = replace(where, bend=ndimage.gaussian_filter(rng.normal(size=where.bend.shape), (3, 3, 0)).astype("f4"))
    assert least_area(where.bend, where.step_mm) > 0
    pixels = np.stack(mapped_grid(where, *PLANE.axes), axis=-1)
    grid = Grid.of_sections((1, *PLANE.shape), (1, 0.1, 0.1), (1.5, PLANE.axes[0][0], PLANE.axes[1][0]), orientation)
    stored = Placement.from_arrays(
        {k: np.asarray(v) for k, v in Placement(orientation, {4: where}).to_arrays().items()}
    )
    np.testing.assert_allclose(stored.place(4, pixels), grid.points().reshape(-1, 3), atol=1e-3)


def test_a_turn_is_clockwise_and_follows_the_flip():
    right_of_middle = [0, 1, 1]
    np.testing.assert_allclose((turn(90) @ right_of_middle)[:2], [-1, 0], atol=1e-9)  # shows what was on top
    np.testing.assert_allclose((turn(90, mirror=True) @ [1, 0, 1])[:2], [0, -1], atol=1e-9)  # the left comes below


@pytest.mark.parametrize(
    "kind", ["plain", "white margin", "black corners", "grey", "16 bit", "vignetted", "dark field"]
)
def test_tissue_is_found_however_the_slide_was_scanned(kind):
    microtome = Microtome(phantom().brain, Cutting(0.05, 0.3, shift_mm=0.3))
    image = np.moveaxis(microtome.stain(14, mounted.nissl_affinity()), 2, 0).astype(float)
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in image.shape[1:]), indexing="ij")
    image = {
        "plain": image,
        "white margin": np.where(np.maximum(abs(x), abs(y)) > 0.9, 255, image),
        "black corners": np.where(abs(x) + abs(y) > 1.6, 0, image),
        "grey": image.mean(axis=0, keepdims=True),
        "16 bit": image * 257,
        "vignetted": image * (1 - 0.05 * (x**2 + y**2)),
        "dark field": 255 - image,
    }[kind]
    assert dice(find_tissue(image)[1], microtome.cut(14, [])[0] > 0.5) > 0.96


@pytest.mark.parametrize("fluorescent", [False, True])
@pytest.mark.parametrize("noise", [0, 2])
def test_a_blank_slide_has_no_tissue(fluorescent, noise):
    image = np.random.default_rng(0).normal(20 if fluorescent else 235, noise, (3, 80, 90))
    assert not find_tissue(image, fluorescent=fluorescent)[1].any()


def test_the_pale_brainstem_of_a_real_section_is_tissue():
    (path,) = (public_data("nissl-mouse-stack") / "NisslDown").glob("*_0564.jpg")
    mask = find_tissue(read_image(path)[0])[1]
    assert ndimage.label(mask)[1] == 1
    assert 0.25 < mask.mean() < 0.45  # the cerebellum alone fills a fifth


def test_a_template_of_dark_tissue_on_white_gives_the_same_brain():
    stained = phantom().mri.with_data(240 - 90 * phantom().mri.data)
    assert dice(brain_of(bright_on_dark(stained)).data, phantom().brain.data) > 0.94


def test_without_a_template_a_banana_is_aligned_but_stays_curved():
    grid = Grid.of_sections((120, 70, 50), (0.1, 0.1, 0.1), (0, -3.5, -2.5), "RIP")
    x, y, z = np.moveaxis(grid.points(), -1, 0)
    z = z - 1.5 * np.cos((y + 6) / 12 * np.pi * 1.3)
    inside = (x / 2) ** 2 + (z / 1.2) ** 2 < 1
    banana, stripes = Volume(inside, grid.affine), Volume(0.5 + 0.5 * np.sin(4 * x) * np.cos(5 * z + x), grid.affine)
    microtome = Microtome(banana, Cutting(0.1, 0.15, shift_mm=0.3, bend_mm=0.02))
    sections = mounted.as_mounted(microtome, stripes)
    found, truth = stage_points(microtome, sections, reconstruct(sections, "RIP", QUICK).maps, banana)
    errors = (found - truth)[:, [0, 2]].reshape(len(sections), -1, 2).mean(axis=1)
    assert np.ptp(truth[:, 2]) > 4
    assert errors.std(axis=0).max() < 0.2  # straightened, it would be 0.7
    assert np.abs(np.diff(errors, axis=0)).mean() < 0.04  # as mounted, it is 0.3


@pytest.mark.parametrize(("orientation", "part"), [("RIP", slice(2, 15)), ("PSL", slice(None))])
def test_any_cutting_plane_and_any_part_of_a_brain_reach_the_template(orientation, part):
    brain = phantom()
    microtome = Microtome(brain.brain, Cutting(0.1, 0.3, orientation, (2, 3), 0.9, 0.05, 0.2, bend_mm=0.04))
    sections = mounted.as_mounted(microtome, mounted.nissl_affinity(), microtome.numbers[part])
    template = ReferenceVolume.of(brain.brain, brain.mri)
    maps = reconstruct(sections, orientation, QUICK, template).maps
    pair = coregister(sections, maps, orientation, QUICK, template)
    found, truth = stage_points(microtome, sections, maps, brain.cortex)
    assert np.median(mounted.misses(pair.transform_points(found), truth)) < 0.1
    assert mounted.misses(pair.inverse().transform_points(pair.transform_points(found)), found).max() < 0.02


@pytest.mark.parametrize(("way", "doubt"), [(0, None), (0, "in reverse order"), (180, "upside down")])
def test_a_series_that_is_the_wrong_way_round_is_told_from_a_right_one(way, doubt):
    microtome = Microtome(phantom().brain, Cutting(0.15, 0.5, shift_mm=0, turn_degrees=0, bend_mm=0.03))
    sections = mounted.as_mounted(microtome, mounted.nissl_affinity())
    if doubt == "in reverse order":
        sections = [replace(one, depth_mm=-one.depth_mm) for one in reversed(sections)]
    profile = ReferenceCuts(ReferenceVolume.of(phantom().brain, phantom().mri), stage_axes("RIP"))
    assert profile.locate_stack(sections, [PLANE.unbent(0, turn(way))] * len(sections))[1] == doubt


def test_a_guessed_midline_through_one_hemisphere_is_noticed():
    half = mounted.left_of(phantom().brain)
    assert is_halved_by(half, -1.4)
    assert not is_halved_by(half, 0) and not is_halved_by(phantom().brain, 0)


def test_uneven_sections_fill_their_span_but_not_the_place_of_a_lost_one():
    depths, planes = np.array([0, 0.4, 0.9, 1.2, 2.0, 2.4]), np.arange(-10, 60) * 0.05
    covered = volumes.slab_weights(depths, 0.4, planes, 0.05).sum(axis=0)
    np.testing.assert_allclose(covered[(planes > -0.15) & (planes < 1.35)], 1, atol=1e-5)
    assert not covered[(planes > 1.44) & (planes < 1.76)].any()
    inside = (planes >= 0) & (planes <= 2.4)
    np.testing.assert_allclose(
        (depths @ volumes.blend_weights(depths, 0.4, planes, 0.05))[inside], planes[inside], atol=1e-3
    )
