"""Areas, distances, densities and FLNe, against brute force and published values."""

import csv
from collections import defaultdict

import numpy as np
import pytest
from cortex.shapes import box
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.connectivity.retrograde import COLUMNS, LabelledCells, connectivity_rows
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.areas import CellLocator, NearestVoxel, find_area
from bmcr_app.histology.retrograde.density import density_map, only_sections
from bmcr_app.spaces.templates import Atlas
from support import public_data


@given(st.integers(0, 10_000), st.sampled_from([(0.04, 0.5, 0.04), (0.2, 0.2, 0.2), (-0.1, 0.1, 0.3)]))
def test_distance_is_that_to_the_nearest_voxel_however_long_the_voxels(seed, spacing):
    rng, affine = np.random.default_rng(seed), np.diag([*spacing, 1.0])
    affine[0, 3] = 10
    grid = Grid((16, 7, 12), affine)
    mask = np.linalg.norm((np.moveaxis(np.indices(grid.shape), 0, -1) - rng.uniform(3, 6, 3)) / (5, 2, 4), axis=-1) < 1
    points = grid.to_world(rng.uniform(-1, grid.shape, (50, 3)))
    gaps = np.maximum(np.abs(points[:, None] - grid.to_world(np.argwhere(mask))) - np.abs(spacing) / 2, 0)
    _, distance = NearestVoxel(Volume(mask, affine), 0).find(points, np.full(50, "R"))
    assert np.abs(distance - np.linalg.norm(gaps, axis=2).min(axis=1)).max() < 0.15 * np.abs(spacing).min()


@pytest.fixture(scope="module")
def slab():
    """Cortex between z = 0 and 1 with areas 1 and 2, then a stretch that no area names. Below lie 7 and 9."""
    grid = box((2, 3, 2), 0.1)
    x, y, z = np.moveaxis(grid.points(), -1, 0)
    cortex, nucleus = (z > 0) & (z < 1) & ((x < -0.3) | (x > 0.1)), (z < -0.2) & (y < -2)
    white = (z < 0) & ~nucleus
    labels = np.select([cortex & (y < 0), cortex & (y < 1), nucleus, white], [1, 2, 7, 9])
    atlas = Atlas(Volume(labels, grid.affine), {})
    return CellLocator(0.0, {"A": atlas}, Volume(cortex, grid.affine), Volume(white, grid.affine))


@pytest.mark.parametrize(
    ("point", "side", "expected"),
    [
        pytest.param((1, -1, 0.5), "", (1, "R", 0), id="inside"),
        pytest.param((1, 0.5, 1.5), "", (2, "R", 0.5), id="just above the pia"),
        pytest.param((1, 0.5, 1.7), "", (0, "R", 0.7), id="out of reach"),
        pytest.param((1, -1, -0.2), "", (1, "R", 0.2), id="just into labelled white matter"),
        pytest.param((1, -1, -1.5), "", (9, "R", 1.5), id="deep in white matter"),
        pytest.param((1, -2.5, -0.3), "", (7, "R", 0.3), id="in a nucleus near the cortex"),
        pytest.param((1, 1.5, 0.5), "", (0, "R", 0), id="in cortex that the atlas leaves out"),
        pytest.param((-0.05, -1, 0.5), "", (1, "L", 0.25), id="never across the midline"),
        pytest.param((0.2, -1, 0.5), "L", (1, "L", 0.5), id="back into the only hemisphere that was cut"),
        pytest.param((1, -1, 0.5), "L", (1, "R", 0), id="too far across to be held"),
    ],
)
def test_which_cells_are_moved_to_the_nearest_area(slab, point, side, expected):
    found = slab.locate(np.array([point]), side)
    assert (found.areas["A"][0], found.hemisphere[0], round(found.distance_mm[0], 3)) == expected


def test_an_experts_spelling_finds_its_area_and_no_other():
    atlas = Atlas(None, {1: "A1/A2", 2: "A8Av", 3: "AIP", 4: "A3a", 5: "PE", 6: "Pe"})
    names = ("A1-2", "8aV", "area 8Av", "aip", "IP", "3a", "3", "Pe", "pe")
    assert [find_area(atlas, name) for name in names] == [1, 2, 2, 3, None, 4, None, 6, None]


def test_even_labelling_on_sparse_sections_gives_an_even_density():
    grid = box((0.5, 1, 0.5), (1, 0.1, 1))
    points = np.array([[0, y, 0] for y in (-0.75, -0.25, 0.25, 0.75)] * 10)
    assert np.allclose(density_map(points, grid, np.array([0, -0.5, 0])).data, 20)


def test_coverage_is_cut_to_the_sections_examined_even_if_unevenly_spaced():
    grid = box((0.5, 0.5, 0.5), (1, 0.1, 1), (0, -0.5, 0))
    whole = Volume(np.ones(grid.shape, np.float32), grid.affine)
    kept = only_sections(whole, np.array([0, -1, 0]), {1: 0.1, 2: 0.3, 5: 0.8}, {2})
    assert kept.data.ravel()[::-1].tolist() == [0, 0, 1, 1, 1, 0.5, 0, 0, 0, 0]


def test_flne_reproduces_that_of_the_connectivity_atlas():
    """The published table omits what FLNe must leave out, so such cells are added: intrinsic, contralateral, deep."""
    path = public_data("marmoset-retrograde") / "margulies/marmoset_brain_architecture_all_injections.txt"
    injections = defaultdict(list)
    with path.open() as stream:
        for row in csv.DictReader(stream):
            injections[row["case_id"], row["tracer_id"], row["target"]].append(row)
    names = sorted({row["source"] for rows in injections.values() for row in rows})
    ids, errors = {name: index for index, name in enumerate(names, 1)}, []
    atlas, examined = Atlas(None, dict(enumerate(names, 1))), {(i, side): (1, 1) for i in ids.values() for side in "LR"}
    for (_, tracer, target), rows in injections.items():
        counts = {(ids[row["source"]], "L"): int(float(row["cell_count"])) for row in rows}
        counts |= {(ids[target], "L"): 900, (ids[target], "R"): 70, (500, "L"): 40, (0, "L"): 10}
        areas, sides = (np.repeat(values, list(counts.values())) for values in zip(*counts, strict=True))
        cells = LabelledCells(tracer, areas, sides, np.full(len(areas), ""), (ids[target], "L"))
        table = [
            dict(zip(COLUMNS, row, strict=True)) for row in connectivity_rows(cells, atlas, ids.values(), examined)
        ]
        flne = {row["name"]: row["flne"] for row in table if row["hemisphere"] == "L"}
        errors += [abs(flne[row["source"]] - float(row["flne"])) for row in rows]
        assert np.isnan(flne[target])
    assert (len(injections), len(errors)) == (143, 16_445) and np.max(errors) < 1e-12
