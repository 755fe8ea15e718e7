"""Accuracy and time beside greedy and ANTs SyN, on the same volumes in the same run."""

import subprocess
import sys

import numpy as np
import pytest
from benchmarks import registration_cases as cases
from benchmarks.registration_peers import Stopwatch, greedy, syn
from scipy.spatial.transform import Rotation

from bmcr_app.registration.quality import assess
from bmcr_app.registration.register import Channel, register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample_labels
from support import ROOT


def soundness(case, pair):
    """At every voxel of the brain: the least Jacobian, and the median round trip in voxels."""
    points, there = case.brain.grid.points()[case.brain.data], pair.moving_to_fixed
    ends, step = there.map_points(points), 0.1 * case.fixed.grid.spacing.min()
    slopes = np.stack([there.map_points(points + edge) - ends for edge in step * np.eye(3)], axis=2) / step
    misses = np.linalg.norm(pair.transform_points(ends) - points, axis=1) / case.fixed.grid.spacing.min()
    return {"least_jacobian": np.linalg.det(slopes).min(), "round_trip_voxels": np.median(misses)}


def ours(case, engine="fast", *, may_distort=False, **options):
    with Stopwatch() as watch:
        pair = register(case.fixed, case.moving, RegistrationSettings(engine), **options)
    figures = {"score": case.score(pair.moving_to_fixed), **vars(watch), **soundness(case, pair)}
    assert figures["least_jacobian"] > 0 and figures["round_trip_voxels"] < 0.1
    quality = assess(case.fixed, case.moving, pair, fixed_mask=options.get("fixed_mask"))
    assert [text for text in quality.warnings if not (may_distort and "distorts" in text)] == []
    figures["quality"] = quality.to_json()
    return figures, pair


def peer(run, case, folder):
    if run is greedy:
        pytest.importorskip("picsl_greedy")
    transform, watch = run(case, folder)
    return {"score": case.score(transform), **vars(watch)}


def test_mouse_labels(record, tmp_path):
    rows = {}
    for first, second in cases.MOUSE_PAIRS:
        case = cases.mouse_pair(first, second)
        rows[f"{first}-{second}"] = {"fast": ours(case)[0], "greedy": peer(greedy, case, tmp_path)}
        print(first, second, rows[f"{first}-{second}"])
    means = {
        name: {key: np.mean([row[name][key] for row in rows.values()]) for key in ("score", "wall", "cpu")}
        for name in ("fast", "greedy")
    }
    wins = sum(row["fast"]["score"] > row["greedy"]["score"] for row in rows.values())
    record(means=means, pairs_won=wins, pairs=rows)
    assert means["fast"]["score"] > means["greedy"]["score"]


def test_marmoset_cortex_and_time(record, tmp_path):
    case = cases.marmoset_pair()
    fast, other = ours(case)[0], peer(greedy, case, tmp_path)
    record(fast=fast, greedy=other, time_ratio=fast["cpu"] / other["cpu"])
    assert fast["score"] > other["score"] and fast["cpu"] < other["cpu"] / 2


def test_marmoset_linked_by_cortex_masks(record):
    """Structures that took no part in the fit show whether the masks bend the rest out of place."""
    case, theirs, parcels = cases.marmoset_pair(head=True), cases.mbm("MBM_subcortical"), cases.riken("Avgwmparc")
    structures = {"thalamus": (3, (10, 49)), "caudate": (8, (11, 50)), "putamen": (9, (12, 51))}
    figures = {}
    for name, channels in (("intensities", []), ("linked", [Channel(*cases.cortex_masks())])):
        figures[name], pair = ours(case, may_distort=bool(channels), fixed_mask=case.brain, channels=channels)
        carried = resample_labels(parcels, theirs.grid, pair.moving_to_fixed).data
        for structure, (own, ids) in structures.items():
            figures[name][structure] = cases.dice(theirs.data == own, np.isin(carried, ids))
    record(**figures)
    assert figures["linked"]["score"] >= 0.94
    assert all(figures["linked"][name] > figures["intensities"][name] - 0.02 for name in structures)


def test_known_warp(record, tmp_path):
    case = cases.known_warp()
    fast, other = ours(case)[0], peer(greedy, case, tmp_path)
    record(fast=fast, greedy=other)
    assert fast["score"] < other["score"]


def test_two_photon_mouse(record, tmp_path):
    case = cases.two_photon_pair()
    figures = {engine: ours(case, engine, may_distort=True)[0] for engine in ("fast", "ants")}
    quality = figures["fast"]["quality"]  # this brain has lost its paraflocculi
    assert 1 / 4 < quality["JacobianMin"] < quality["JacobianMax"] < 4 and "distorts" in quality["Warnings"][0]
    record(**figures, syn=(other := peer(syn, case, tmp_path)))
    assert all(figure["score"] >= other["score"] for figure in figures.values())


def test_stained_sections(record):
    case = cases.histology_pair()
    with Stopwatch() as watch:
        pair = register(case.fixed, case.moving)
    record(error_percent=case.score(pair.moving_to_fixed), **vars(watch))
    assert case.score(pair.moving_to_fixed) < 0.5


SUBJECTS = {
    "whole": {},
    "hemisphere": {"part": np.s_[:74, :, :]},
    "front_third": {"part": np.s_[:, :70, :]},
    "slab_2mm": {"part": np.s_[:, 90:100, :]},
    **{
        f"turned_{number}": {"turn_degrees": turn}
        for number, turn in enumerate(Rotation.random(3, random_state=0).as_rotvec(degrees=True))
    },
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_two_photon_like_marmoset(record, name):
    case = cases.two_photon_like(list(SUBJECTS).index(name), **SUBJECTS[name])
    with Stopwatch() as watch:
        pair = register(case.fixed, case.moving, fixed_mask=case.brain)
    quality = assess(case.fixed, case.moving, pair, fixed_mask=case.brain)
    record(error_um=case.score(pair.fixed_to_moving), **vars(watch), quality=quality.to_json())
    assert case.score(pair.fixed_to_moving) < 200
    turned = bool(np.linalg.norm(SUBJECTS[name].get("turn_degrees", 0)) > 50)
    assert ["LEFT AND RIGHT" in warning for warning in quality.warnings] == [True] * turned


FULL_SIZE = """
import resource, time
from benchmarks import registration_cases as cases
from bmcr_app.core.volume import Volume
from bmcr_app.registration.quality import assess
from bmcr_app.registration.register import register

def fine(volume):
    volume = volume.crop((slice(10, 136), slice(12, 186), slice(14, 116)))
    data = volume.data.repeat(4, 2).repeat(4, 1).repeat(4, 0)
    return Volume(data, volume.grid.with_spacing(volume.grid.spacing / 4).affine)

case = cases.two_photon_like(0)
fixed, mask, moving = fine(case.fixed.with_data(case.fixed.data.astype("f4"))), fine(case.brain), fine(case.moving)
options = dict(fixed_mask=mask, moving_valid=moving.with_data(moving.data < 280))
start = time.perf_counter()
pair = register(fixed, moving, **options)
assess(fixed, moving, pair, **options)
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(moving.data.size, seconds, peak, case.score(pair.fixed_to_moving))
"""


def test_a_marmoset_at_50_um_fits_in_4_gb(record):
    done = subprocess.run([sys.executable, "-c", FULL_SIZE], cwd=ROOT / "tests", stdout=subprocess.PIPE, check=True)
    figures = dict(zip(("voxels", "wall", "peak_gb", "error_um"), map(float, done.stdout.split()), strict=True))
    record(**figures)
    assert figures["peak_gb"] < 4 and figures["error_um"] < 200
