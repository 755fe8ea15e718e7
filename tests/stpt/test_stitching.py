import re

import numpy as np
import pytest
import zarr
from scipy import ndimage

from bmcr_app.stpt import alignment
from bmcr_app.stpt.blending import blend_section, blend_weights
from bmcr_app.stpt.settings import ShadingSettings, StitchSettings
from bmcr_app.stpt.shading import Shading
from bmcr_app.stpt.survey import choose_patches, survey_tiles
from support import public_data
from support.app import bmcr, micr, rows_of
from support.steps import run_steps

SHAPE = (96, 96)
STAGE = np.indices((7, 7)).reshape(2, -1).T * 72 + 10


def scene(seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((560, 560)), 1.5)
    return 1000 * (1 + 0.15 * noise / noise.std())


def cut(image, places):
    return [image[row : row + SHAPE[0], column : column + SHAPE[1]] for row, column in places]


def blended(*arguments):
    return zip(*((band.copy(), imaged) for band, imaged in blend_section(*arguments)), strict=True)


def survey(tiles, **shading):
    return survey_tiles(
        lambda _, tile: [tiles[tile]],
        choose_patches([STAGE * 0.002], 600),
        shape=SHAPE,
        pixel_mm=(0.002, 0.002),
        roles=("background",),
        stage_known=True,
        stitching=StitchSettings(),
        correction=ShadingSettings(**shading),
    )


def test_drifting_tiles_are_placed_to_a_fraction_of_a_pixel_despite_a_blank_and_a_missing_one():
    true = STAGE + np.random.default_rng(1).integers(-4, 5, STAGE.shape)
    tiles = cut(scene(), true)
    tiles[10], tiles[30] = np.random.default_rng(2).poisson(10, SHAPE), None
    matches = alignment.match_tiles(tiles.__getitem__, STAGE, SHAPE, np.array([12, 12]))
    errors = np.delete(alignment.fit_positions(STAGE, matches, SHAPE)[0] - true, [10, 30], axis=0)
    assert np.abs(errors - errors.mean(axis=0)).max() < 0.3


def test_an_exact_stage_is_left_alone_and_a_drifting_one_is_noticed():
    assert not survey(cut(scene(), STAGE)).refine
    assert survey(cut(scene(), STAGE + np.random.default_rng(1).integers(-3, 4, STAGE.shape))).refine


def test_shading_and_dark_level_are_recovered_from_a_few_tiles_with_anatomy():
    rows, columns = np.ogrid[-1:1:96j, -1:1:96j]
    field = 1 - 0.25 * (rows - 0.2) ** 2 - 0.15 * columns**2
    field /= field.mean()
    y, x = np.indices((560, 560))
    tissue = scene() * (np.hypot(y - 270, x - 270) < 200) * (0.7 + x / 800) + 30
    found = survey([tile * field + 100 for tile in cut(tissue, STAGE)]).fields[0]
    assert np.abs(found.field / field - 1).max() < 0.05
    assert found.dark == pytest.approx(100, abs=5)


def test_the_papers_mean_leaves_out_tracer():
    field = np.linspace(0.8, 1.2, 96) * np.ones(SHAPE)
    tiles = [500 * field for _ in STAGE]
    tiles[0] = np.where(np.eye(96) > 0, 60000, tiles[0])
    assert np.allclose(survey(tiles, method="mean").fields[0].field, field, atol=1e-4)


def test_blending_reads_each_tile_once_hides_borders_and_marks_gaps():
    image, asked = np.rint(scene()).astype(np.uint16), []

    def load(tile):
        asked.append(tile)
        spoilt = np.pad(cut(image, STAGE)[tile][4:-4, 4:-4], 4, constant_values=3000)
        return None if tile == 8 else [spoilt]

    weights = blend_weights(SHAPE, alignment.overlap_width(STAGE, SHAPE), np.array([5, 5]))
    bands, imaged = blended(load, STAGE, weights, [None], image.shape, 64)
    stitched, imaged = np.concatenate(bands, axis=1)[0].astype(int), np.concatenate(imaged)
    assert sorted(asked) == list(range(len(STAGE)))
    assert np.abs(stitched - image)[200:520, 200:520].max() <= 1
    assert not imaged[106:154, 106:154].any()
    assert imaged[10:538, 10:538].sum() == 528**2 - 48**2


def test_a_real_mosaic_is_stitched_like_fiji_and_without_a_grid(tmp_path):
    """Tiles and registered positions are BaSiCPy's."""
    source, bids, out = public_data("mosaic-basic-brain"), tmp_path / "bids", tmp_path / "out"
    words = ("--subject", "01", "--orientation", "RIP", "--pixel-size", 2, 2)
    bmcr("import", "tiles", bids, source / "TileConfiguration.txt", *words)
    run_steps(bids, out)
    ours = {
        row["tile"]: np.array([row["column"], row["row"]], int) for row in rows_of(micr(out, "desc-stitched_tiles.tsv"))
    }
    fiji = re.findall(r"(\S+tif); ; \((.*), (.*)\)", (source / "TileConfiguration.registered.txt").read_text())
    errors = np.array([ours[name] - (float(x), float(y)) for name, x, y in fiji])
    distance = np.median(np.linalg.norm(errors - np.median(errors, axis=0), axis=1))

    # Folded onto one tile, the tissue averages out and a grid adds up.
    section = zarr.open_array(micr(out, "space-2PE_desc-stitched_2PE.ome.zarr") / "0")[0, 0]
    tiles = np.array([section[y : y + 512, x : x + 512] for x, y in ours.values()], float)
    tiles = tiles[np.percentile(tiles, 3, axis=(1, 2)) > 3000]
    folded = np.median(tiles / tiles.mean(axis=(1, 2), keepdims=True), axis=0).reshape(8, 64, 8, 64).mean(axis=(1, 3))
    # Across the 52 pixels in which tiles overlap, tissue should be no brighter on one side than on the other.
    steps = [np.median(np.log(side[:, 46] / side[:, 6])) for side in (tiles, tiles.swapaxes(1, 2))]
    print(f"from Fiji {distance:.2f} pixels; folded variation {folded.std():.3f}; steps at seams {np.round(steps, 3)}")
    assert distance < 2
    assert folded.std() < 0.03
    assert np.abs(steps).max() < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_blending_in_blocks_gives_the_weighted_mean_even_where_a_tile_reaches_one_pixel_into_a_block(seed):
    rng, canvas = np.random.default_rng(seed), (161, 1121)
    places = np.array([[0, 929], [63, 1023], [65, 1025], [61, 932], *rng.integers(0, (65, 1025), (20, 2))])
    tiles = rng.integers(1, 60_000, (len(places), 1, *SHAPE), np.uint16)
    weights, sums = blend_weights(SHAPE, np.array([24, 24]), np.array([4, 4])), np.zeros((2, *canvas))
    for (row, column), (tile,) in zip(places, tiles, strict=True):
        sums[:, row : row + SHAPE[0], column : column + SHAPE[1]] += weights * tile, weights
    bands, imaged = blended(tiles.__getitem__, places, weights, [None], canvas, 64)
    np.testing.assert_array_equal(np.vstack(imaged), sums[1] > 0)
    np.testing.assert_allclose(np.hstack(bands)[0], sums[0] / np.maximum(sums[1], 1e-12), atol=0.52)


def test_blending_divides_by_the_field_and_keeps_the_dark_level_and_a_dead_channel():
    image, field = scene(), np.linspace(0.7, 1.3, SHAPE[1], dtype=np.float32) * np.ones(SHAPE, np.float32)
    tiles = [[np.rint(field * tile + 200).astype("u2"), np.full(SHAPE, 77, "u2")] for tile in cut(image, STAGE)]
    weights, fields = blend_weights(SHAPE, np.array([24, 24]), np.array([4, 4])), [Shading(field, dark=200)] * 2
    ((band, imaged),) = blend_section(tiles.__getitem__, STAGE, weights, fields, image.shape, 1024)
    np.testing.assert_allclose(band[0][imaged], image[imaged] + 200, atol=1.3)
    assert (band[1] == 77 * imaged).all()


@pytest.mark.parametrize(("grain", "noise", "matches"), [(0.5, 0.5, True), (2, 2, True), (1, 30, False)])
def test_a_wide_search_in_halved_strips_gives_what_trying_every_shift_does(monkeypatch, grain, noise, matches):
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.standard_normal((300, 460)), grain)
    texture /= texture.std()
    first, second = (
        np.rint(9000 + 30 * (texture[box] + rng.normal(0, noise, (256, 256)))).astype("u2")
        for box in (np.s_[20:276, :256], np.s_[33:289, 169:425])
    )
    found = alignment.measure_shift(first, second, np.array([0, 176]), np.array([31, 31]))
    monkeypatch.setattr(alignment, "_WIDE_SEARCH", np.inf)
    expected = alignment.measure_shift(first, second, np.array([0, 176]), np.array([31, 31]))
    assert (found is not None) == (expected is not None) == matches
    if matches:
        np.testing.assert_allclose(found[0], (13, -7), atol=0.3)
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-3)
