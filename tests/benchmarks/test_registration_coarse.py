"""A sharp template and a scan as coarse as one in vivo, beside our own affine stage and greedy."""

from dataclasses import replace

import numpy as np
import pytest
from benchmarks import registration_cases as cases
from benchmarks.registration_peers import Stopwatch, greedy

from bmcr_app.registration.register import register
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.transforms import Transform
from support import missed

SUBCORTEX = {3: (10, 49), 8: (11, 50), 9: (12, 51), 1: (17, 53), 2: (18, 54)}
"""Thalamus, caudate, putamen, hippocampus and amygdala: the id in Marmoset Brain Mapping, and those of RIKEN."""


def coarse(case, spacing_mm=0.5):
    return replace(case, moving=cases.in_vivo(case.moving, spacing_mm))


def our_stages(case):
    """The transforms by name, and the CPU time of both."""
    with Stopwatch() as watch:
        warp = register(case.fixed, case.moving).moving_to_fixed
    return {"warp": warp, "affine": Transform(warp.steps[1:])}, watch.cpu


def beside_greedy(case, folder):
    pytest.importorskip("picsl_greedy")
    transforms, seconds = our_stages(case)
    transforms["greedy"], watch = greedy(case, folder)
    return transforms, seconds / watch.cpu


def subcortical_dice(transform):
    theirs = cases.mbm("MBM_subcortical")
    carried = resample_labels(cases.riken("Avgwmparc"), theirs.grid, transform).data
    return np.mean([cases.dice(theirs.data == own, np.isin(carried, ids)) for own, ids in SUBCORTEX.items()])


def test_known_warp_at_half_a_millimetre(record, tmp_path):
    case = coarse(cases.known_warp())
    transforms, time_ratio = beside_greedy(case, tmp_path)
    errors_um = {name: case.score(transform) for name, transform in transforms.items()}
    record(errors_um=errors_um, time_ratio=time_ratio)
    assert errors_um["warp"] < min(errors_um["affine"], errors_um["greedy"]) and time_ratio < 0.5


def test_the_warp_beats_the_affine_stage_on_every_coarse_mouse(record):
    rows = []
    for pair in cases.MOUSE_PAIRS:
        case = coarse(cases.mouse_pair(*pair), 0.375)
        rows.append({name: case.score(transform) for name, transform in our_stages(case)[0].items()})
    record(means={name: np.mean([row[name] for row in rows]) for name in rows[0]}, pairs=rows)
    assert all(row["warp"] > row["affine"] for row in rows)


@pytest.fixture(scope="module")
def marmoset(tmp_path_factory):
    case = coarse(cases.marmoset_pair())
    transforms, time_ratio = beside_greedy(case, tmp_path_factory.mktemp("greedy"))
    return {
        "cortex": {name: case.score(transform) for name, transform in transforms.items()},
        "subcortex": {name: subcortical_dice(transform) for name, transform in transforms.items()},
        "time_ratio": time_ratio,
    }


def test_marmoset_at_half_a_millimetre(marmoset, record):
    record(**marmoset)
    subcortex = marmoset["subcortex"]
    assert subcortex["warp"] > max(subcortex["affine"], subcortex["greedy"]) and marmoset["time_ratio"] < 0.5
    assert marmoset["cortex"]["warp"] > 0.751  # the affine stage without resolution matching


@missed("RIKEN's cortex is drawn a third thinner, so Dice rewards greedy for inflating it")
def test_cortex_dice_at_half_a_millimetre_is_ahead_of_greedy(marmoset):
    assert marmoset["cortex"]["warp"] > marmoset["cortex"]["greedy"]
