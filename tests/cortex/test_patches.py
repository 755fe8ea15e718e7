"""Patches and layers in the left sphere, whose flat map stretches it a good deal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cortex.shapes import CENTRES, INNER, OUTER

from bmcr_app.cortex.files import store
from bmcr_app.cortex.laminar import laminar_index, passing_label
from bmcr_app.cortex.patch_tables import LAYER_COLUMNS, layer_rows, patch_rows
from bmcr_app.cortex.patches import find_patches
from bmcr_app.cortex.settings import PatchSettings
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report import charts
from bmcr_app.report.tracer import targets_part
from support.app import micr

MIDDLE = (INNER + OUTER) / 2
GROUND = 0.02
NAMES = {1: "front", 2: "back", 70000: "top"}
PLANTED = {"front": ((-0.5, 1, 0), 1.0), "back": ((-0.5, -1, -0.5), 0.7), "top": ((-0.4, 0, 1), 0.45)}
"""The direction of each cone from the sphere's centre, and its width at mid-thickness."""
DEPTHS = np.arange(0.025, 1, 0.05)


@pytest.fixture(scope="module")
def flatmap(ball_flatmaps):
    return ball_flatmaps["L"]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def arc_mm(flatmap, direction):
    """From a direction, along the mid-thickness sphere, for each voxel."""
    return MIDDLE * np.arccos((unit(flatmap.positions - CENTRES["L"]) @ unit(np.array(direction))).clip(-1, 1))


def cone(flatmap, name):
    return arc_mm(flatmap, PLANTED[name][0]) < PLANTED[name][1] / 2


def from_pia(flatmap):
    return (OUTER - np.linalg.norm(flatmap.positions - CENTRES["L"], axis=-1)) / (OUTER - INNER)


def noisy(values, seed=0):
    return values * np.random.default_rng(seed).gamma(2, 0.5, values.shape)


def tables(ball, flatmap, values, coverage=None, site=None):
    split = find_patches(flatmap.fill(values), flatmap, PatchSettings(), coverage, site)
    atlas = store.load_atlas_stack(ball, "Cones", "L")
    patches = pd.DataFrame(patch_rows(split, flatmap, atlas, NAMES, 0.5))
    layers = pd.DataFrame(layer_rows(split, flatmap, atlas, NAMES, coverage or flatmap.mask, 0.3))
    return split, patches, layers.set_index("name", drop=False)


def test_columns_have_their_place_width_volume_and_layers(ball, flatmap):
    upper = from_pia(flatmap) < 0.5
    added = 0.1 * (cone(flatmap, "front") + cone(flatmap, "top")) + 0.2 * cone(flatmap, "back") * upper
    values = noisy(GROUND + added)
    split, patches, layers = tables(ball, flatmap, values)
    assert patches.area.tolist() == list(PLANTED) and set(patches.truncated) == {"no"}
    for patch, (direction, width) in zip(patches.itertuples(), PLANTED.values(), strict=True):
        assert [patch.x, patch.y, patch.z] == pytest.approx(CENTRES["L"] + MIDDLE * unit(np.array(direction)), abs=0.12)
        assert patch.width_mm == pytest.approx(width, rel=0.15)
        assert patch.diffuse_density == pytest.approx(GROUND, rel=0.1)
        density, inner = (0.2, MIDDLE) if patch.area == "back" else (0.1, INNER)
        volume = density * 2 * np.pi * (1 - np.cos(width / 2 / MIDDLE)) * (OUTER**3 - inner**3) / 3
        assert (patch.tracer_volume_mm3, patch.strength) == pytest.approx((volume, volume / 0.5), rel=0.2)
    assert patches.laminar_index.tolist() == pytest.approx([0, 1, 0], abs=0.12)
    assert (patches.depth_15[1], patches.depth_85[1]) == pytest.approx((0.2, 0), abs=0.03)
    assert np.allclose((split.columnar.data + split.diffuse.data)[flatmap.inside], values, atol=1e-6)
    assert split.diffuse.data[flatmap.inside][added > 0].mean() == pytest.approx(GROUND, rel=0.2)
    assert layers.patches.tolist() == [1, 1, 1]
    assert layers.patch_volume_mm3.sum() == pytest.approx(patches.tracer_volume_mm3.sum(), rel=0.01)


@pytest.mark.parametrize("fall_mm", [1.0, 2.0, np.inf])
def test_a_smooth_field_has_no_patches_even_beside_a_gap(flatmap, fall_mm):
    field = 0.003 + 0.2 * np.exp(-((arc_mm(flatmap, (-1, 0.3, 0.2)) / fall_mm) ** 2) / 2)
    imaged = np.abs(flatmap.positions[..., 1] - 1.8) > 0.2
    for values in (field, noisy(field), field * (from_pia(flatmap) < 0.3), 0 * field):
        stacks = flatmap.fill(values * imaged), flatmap.fill(1.0 * imaged)
        assert not find_patches(stacks[0], flatmap, PatchSettings(), stacks[1]).patches


def test_the_site_and_a_thin_sheet_are_no_patches_and_a_cut_one_says_so(ball, flatmap):
    sheet = cone(flatmap, "top") * (np.abs(from_pia(flatmap) - 0.3) < 0.05)
    imaged = flatmap.positions[..., 2] > CENTRES["L"][2] - 0.15
    values = (GROUND + 0.1 * cone(flatmap, "front") + sheet) * imaged
    patches = tables(ball, flatmap, values, flatmap.fill(1.0 * imaged))[1]
    assert patches[["area", "truncated"]].to_numpy().tolist() == [["front", "yes"]]
    assert tables(ball, flatmap, values, flatmap.fill(1.0 * imaged), flatmap.fill(cone(flatmap, "front")))[1].empty


@pytest.mark.parametrize(
    ("profile", "share", "index"),
    [
        (np.ones(20), 0, 0),
        (1.0 * (DEPTHS < 0.4), 0, 1),
        (1.0 * (DEPTHS > 0.5), 0, -1),
        (1.0 * (np.abs(DEPTHS - 0.7) < 0.1), 0, -1),
        (1.0 * (DEPTHS > 0.75), 1, np.nan),
        (1.0 * (np.abs(DEPTHS - 0.9) < 0.05), 1, np.nan),
        (1 + 10.0 * (DEPTHS > 0.9), 0.5, 0),
        (np.where(DEPTHS > 0.5, 1, np.nan), 0, np.nan),
    ],
)
def test_only_label_that_stays_in_the_deepest_layers_is_passing(profile, share, index):
    passing = passing_label(profile, DEPTHS, 0.3)
    assert passing.sum() / np.nansum(profile) == pytest.approx(share)
    assert laminar_index(profile - passing, DEPTHS) == pytest.approx(index, nan_ok=True)
    assert not passing_label(profile, DEPTHS, 0).any()


def test_a_bundle_that_grazes_the_cortex_does_not_top_the_targets(ball, flatmap, tmp_path, monkeypatch):
    bundle = 0.9 * (arc_mm(flatmap, PLANTED["back"][0]) < 1) * np.exp((from_pia(flatmap) - 1) / 0.06).clip(0, 1)
    _, patches, layers = tables(ball, flatmap, 0.08 * cone(flatmap, "front") + bundle)
    layers["share"] = layers.target_volume_mm3 + layers.passing_volume_mm3
    assert layers.share.back > layers.share.front and patches.area.tolist() == ["front"]
    write_table(tmp_path / "layers.tsv", LAYER_COLUMNS, layers[list(LAYER_COLUMNS)].to_numpy())
    columns = ["index", "name", "hemisphere", "share", "volume_mm3"]
    others = [[8, "fiber tracts", "L", 5, 1], [9, "thalamus", "L", layers.share.front / 2, 1]]
    write_table(regions := micr(tmp_path, "connectivity.tsv"), columns, [*layers[columns].to_numpy(), *others])
    figures, draw = [], charts.targets_figure
    monkeypatch.setattr(charts, "targets_figure", lambda *given: figures.append(draw(*given)) or figures[0])
    targets_part("Ball", "Cones", regions, tmp_path / "layers.tsv")
    assert [name.get_text() for name in figures[0].axes[0].get_yticklabels()][:3] == ["front", "thalamus", "back"]


def test_widths_must_leave_room_for_a_patch():
    with pytest.raises(ValueError, match="less than most_width_mm"):
        replace(PatchSettings(), least_width_mm=2)
