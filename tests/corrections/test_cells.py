"""A user's cells on top of those that were detected, whatever is later found or left out."""

import numpy as np
import pytest

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.stpt.corrections import edit_cells
from support.app import micr, points_of
from support.corrected import feature, rectangle, write_features

CANVAS = Grid.of_sections((4, 100, 100), (0.05, 0.002, 0.002), (0, 0, 0), "RIP")
DETECTED = np.array([[1, 20, 45, 0.9], [1, 20, 55, 0.8]])


def edited(added=(), deleted=(), excluded=np.s_[:0], detected=DETECTED):
    imaged = Volume(np.ones(CANVAS.shape), CANVAS.affine)
    imaged.data[excluded] = 0
    points = (CANVAS.to_world(np.reshape(places, (-1, 3))) for places in (added, deleted))
    return edit_cells(detected, *points, CANVAS, imaged, "cells.tsv")


def test_a_cell_that_was_added_and_is_then_detected_counts_once():
    cells, warnings = edited(added=[(1, 21, 46), (1, 20, 60), (2, 20, 55)])
    np.testing.assert_allclose(cells[:, :3], [(1, 20, 55), (1, 21, 46), (1, 20, 60), (2, 20, 55)], atol=1e-6)
    assert warnings == ["1 added cell(s) lie within 6 µm of a detected cell, and are counted in its place."]
    assert len(edited(added=[(1, 21, 46)], detected=DETECTED[:0])[0]) == 1


def test_edits_in_an_excluded_region_neither_add_a_cell_nor_take_a_neighbour():
    cells, warnings = edited(added=[(1, 70, 10)], deleted=[(1, 20, 45)], excluded=np.s_[:, :, :50])
    np.testing.assert_array_equal(cells, DETECTED[1:])
    assert warnings == ["1 added cell(s) lie where nothing was imaged, and are not counted."]


@pytest.mark.exhaustive
def test_the_deletion_of_a_cell_that_a_trimmed_site_leaves_out_takes_no_other(study):
    table = micr(study.out, "space-2PE_desc-injection_cells.tsv")
    found = points_of(table)
    study.config.write_text(study.config.read_text() + "[injection]\nmargin_um = 50\n")
    trimmed = feature(1, "erase", rectangle(60, 0, 200, 150), last_section=12)
    write_features(study.annotation("desc-injection_edits.geojson"), trimmed)
    study.run()
    left = points_of(table)
    distances = np.linalg.norm(found[:, None] - left, axis=-1).min(axis=1)
    x, y, z = found[(distances > 0.001) & (distances < 0.045)][0]
    study.annotation("desc-injection_cells.tsv").write_text(f"x\ty\tz\taction\n{x}\t{y}\t{z}\tdelete\n")
    study.run()
    np.testing.assert_array_equal(points_of(table), left)
