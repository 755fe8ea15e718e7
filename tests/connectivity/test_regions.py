import numpy as np
import pytest

from bmcr_app.connectivity.regions import COLUMNS, AxonMaps, TracerMaps, region_tables
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair

BIG = 614454277


@pytest.fixture(scope="module")
def table():
    """The subject is half the template's size. Regions are slabs along y, and the midline is at x = 1.9."""
    labels = np.zeros((20, 40, 10), np.int32)
    labels[:, :10], labels[:, 10:20], labels[:, 20:30], labels[:, 30:] = 1, BIG, 3, 4
    template = np.diag([0.2, 0.2, 0.2, 1])
    coverage, density, site = np.ones((20, 30, 10)), np.zeros((20, 30, 10)), np.zeros((20, 30, 10), bool)
    site[:10, :5] = True
    density[site], density[10:, 10:20], density[:10, 10:20] = 1, 0.3, 0.1
    coverage[10:, 10:15] = coverage[:10, 20:] = density[10:, 10:15] = 0
    volumes = [Volume(data, np.diag([0.1, 0.1, 0.1, 1])) for data in (coverage, density, density / 2, site)]
    cells = np.array([[0.2, 0.2, 0.2], [0.3, 0.2, 0.2], [1.5, 1.8, 0.2], [50, 0, 0]])
    unresolved = site.copy()
    unresolved[:10, 10:12] = True
    axons = AxonMaps(volumes[0].with_data(100 * density), volumes[0].with_data(unresolved), spacing_mm=0.025)
    maps = TracerMaps(*volumes, cells=cells, axons=axons)
    pair = TransformPair(Transform((Linear(np.diag([0.5, 0.5, 0.5, 1])),)), Transform((Linear(np.diag([2, 2, 2, 1])),)))
    rows = region_tables(maps, {"A": Atlas(Volume(labels, template), {1: "One", BIG: "Big"})}, pair, 1.9)["A"]
    return {(row[0], row[2]): dict(zip(COLUMNS, row, strict=True)) for row in rows}


def test_regions_are_measured_in_the_subjects_own_size(table):
    expected = {"name": "One", "volume_mm3": 1, "tracer_volume_mm3": 0.5, "density": 0.5, "intensity": 0.25}
    expected |= {"share": 0, "injection_overlap": 1, "cells": 2, "coverage": 1, "index": 1, "hemisphere": "L"}
    expected |= {"length_mm": np.nan, "unresolved_volume_mm3": 0.5}
    expected |= {"projection_volume_mm3": 0, "strength": 0, "strength_per_cell": 0, "acronym": None}
    assert table[1, "L"] == pytest.approx(expected, nan_ok=True)
    assert table[1, "R"]["density"] == 0


def test_gaps_lower_the_coverage_but_not_the_density(table):
    row = table[BIG, "R"]
    assert [row[key] for key in ("density", "coverage", "volume_mm3", "cells")] == pytest.approx([0.3, 0.5, 0.5, 1])
    assert [table[BIG, side]["share"] for side in "LR"] == pytest.approx([0.4, 0.6])


def test_strength_is_the_projection_for_each_mm3_of_site_and_each_cell(table):
    site_mm3, cells, row = 0.5, 4, table[BIG, "R"]
    assert row["projection_volume_mm3"] == pytest.approx(0.15)
    assert [row["strength"], row["strength_per_cell"]] == pytest.approx([0.15 / site_mm3, 0.15 / cells])


def test_length_is_that_in_the_imaged_sections_with_what_is_unresolved_beside_it(table):
    sections, mm2 = 1 / 0.025, {"L": 1, "R": 0.5}
    assert table[BIG, "L"]["length_mm"] == pytest.approx(10 * sections * mm2["L"])
    assert table[BIG, "R"]["length_mm"] == pytest.approx(30 * sections * mm2["R"])
    assert [table[BIG, side]["unresolved_volume_mm3"] for side in "LR"] == pytest.approx([0.02, 0])
    assert table[1, "R"]["length_mm"] == 0


@pytest.mark.parametrize("region", [(3, "L"), (4, "L"), (4, "R")])
def test_what_was_not_imaged_is_missing_and_not_zero(table, region):
    row = table[region]
    assert (row["name"], row["coverage"]) == (str(region[0]), 0)
    assert np.isnan([row[key] for key in list(COLUMNS)[3:] if key not in ("coverage", "acronym")]).all()
