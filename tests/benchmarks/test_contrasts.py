"""Contrasts and the connectome of areas on made-up studies, and what a contrast of 50 brains costs.

The defaults were chosen on the seeds 1 and 2.
"""

import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import fields, store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics import area_connectome
from bmcr_app.statistics.contrasts.ratios import estimate_ratios
from bmcr_app.statistics.permutation import Permuter
from support import slab_study as slab
from support.app import BIN, micr, rows_of
from support.contrast_studies import World, outcomes
from support.planted_connectomes import planted_study, recovery

HARDER = {
    "278 regions": World(),
    "four against four": World((4, 4), 100),
    "one group scatters three times as much": World(regions=100, unequal=3),
    "four that scatter three times as much against twelve": World((12, 4), 100, unequal=3),
    "one group's injections are twice as large": World(regions=100, larger=2),
    "whole brains scatter by 30%": World(regions=100, whole_brain=0.3),
    "faint regions scatter more, and a fifth of the values are zero": World(regions=100, faint_scatter=1, zeros=0.2),
    "heavy tails": World(regions=100, tails=3),
    "a tenth was not imaged": World(regions=30, missing=0.1),
    "six pairs": World(regions=100, litters=0.5),
}


def test_six_against_six(record):
    loss, null = outcomes(World(regions=100), 1 / 3, 2000, seed=100), outcomes(World(regions=100), 1, 2000, seed=101)
    record(loss=loss, null=null)
    assert loss["found"] >= 0.9 and 0.93 <= loss["covered"] <= 0.97 and null["any_false"] <= 0.06


def test_harder_studies(record):
    count = 400
    found = {
        name: {
            "loss": outcomes(world, 1 / 3, count // 4, seed=102, permutations=199),
            "null": outcomes(world, 1, count, seed=103, permutations=199),
        }
        for name, world in HARDER.items()
    }
    record(**found)
    by_chance = stats.binom.ppf(0.999, count, 0.05) / count
    assert {name for name, own in found.items() if own["null"]["any_false"] > by_chance} == set()


def test_against_nilearn(record):
    """Its maximum t is neither moderated nor Welch's, so with 50 animals the two should nearly agree."""
    values, design = World((25, 25), 1300).study(np.random.default_rng(104), 1)
    values[25:, :200] *= np.linspace(0.6, 1, 200)
    started = time.process_time()
    ours = estimate_ratios(values, design, Permuter())
    middle = time.process_time()
    peer = permuted_ols(design.tested[:, None], np.log(values), design.covariates, n_perm=10_000, random_state=0)
    seconds = {"cpu_seconds": middle - started, "nilearn_cpu_seconds": time.process_time() - middle}
    mine, theirs = ours.q < 0.05, 10 ** -peer["logp_max_t"][0] < 0.05
    record(**seconds, found=mine.sum(), nilearn_found=theirs.sum(), both=(mine & theirs).sum())
    assert (mine & theirs).sum() >= 0.9 * max(mine.sum(), theirs.sum()) > 50
    assert seconds["cpu_seconds"] < 5 * seconds["nilearn_cpu_seconds"]


def test_a_planted_connectome(record):
    rows = []
    for seed in range(100):
        weights, shares, strengths = planted_study(np.random.default_rng([105, seed]))
        ours, plain = (
            area_connectome.fit_connectome(own, strengths) for own in (shares, area_connectome.main_areas(shares))
        )
        alike = plain.weights + 0 * ours.weights
        informed, straddling = (ours.status == area_connectome.INFORMED).sum(), (shares.max(axis=1) < 0.9).mean()
        rows.append((recovery(ours.weights, weights), recovery(alike, weights), informed, straddling))
    ours, plain, informed, straddling = np.transpose(rows)
    error = area_connectome.relative_error(area_connectome.leave_one_out(shares, strengths), strengths)
    record(
        r=[ours.mean(), ours.min()],
        main_area_r=[plain.mean(), plain.max()],
        better=np.mean(ours > plain),
        informed=informed.mean(),
        straddling=straddling.mean(),
        last_error=error,
    )
    assert ours.mean() >= 0.95 and (ours > plain).all()


def enlarge_flatmaps(bids, out, cases, size=(500, 500, 50), pixel_mm=0.05):
    """Stacks as large as a marmoset's, in which each brain lacks a strip of its own."""
    template, rng = Template("Slab", bids / "derivatives/templateflow/tpl-Slab"), np.random.default_rng(106)
    affine = np.diag([pixel_mm, pixel_mm, 1 / size[2], 1])
    affine[2, 3] = 0.5 / size[2]
    pixels = np.moveaxis(np.indices(size[:2]), 0, -1)
    inside = np.linalg.norm(pixels - size[0] / 2, axis=-1) < size[0] / 2 - 3
    for hemi, sign in (("L", -1), ("R", 1)):
        positions = np.empty((inside.sum(), size[2], 3), np.float32)
        positions[..., :2] = ((pixels[inside] / size[0] * 5.5 + 0.25) * (sign, 1) + (slab.MIDLINE, -3))[:, None]
        positions[..., 2] = np.linspace(1.3, 2.2, size[2])
        flatmap = Flatmap(hemi, slab.MIDLINE, Grid(size, affine), inside, positions)
        fields.write_forward(store.FlatmapFiles(template, hemi).forward, flatmap)
    for case in cases:
        direction, offset = rng.normal(size=2), rng.uniform(-200, 200)
        seen = inside & (np.abs((pixels - size[0] / 2) @ direction / np.linalg.norm(direction) - offset) > 8)
        density = seen * rng.lognormal(-4, 0.2, (size[0] // 10, size[1] // 10)).repeat(10, 0).repeat(10, 1)
        for desc, values in (("tracerDensity", density), ("coverage", seen)):
            left, right = (micr(out, f"hemi-{hemi}_space-Slab_desc-{desc}_flatmap.nii.gz", case.label) for hemi in "LR")
            nifti.write_volume(
                left, Volume(np.asfortranarray(values.astype("f4")[..., None] * np.ones(size[2], "f4")), affine)
            )
            shutil.copy(left, right)


def cost_of(*words):
    """CPU seconds, and the peak in GB."""
    process = subprocess.Popen([BIN / "bmcr-app", *words, "--nprocs", "1", "--device", "cpu"])
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def test_fifty_brains(record, tmp_path):
    cases = [slab.Case(f"{n:02}", 2, "LR"[n // 2 % 2], 1 + n / 500) for n in range(1, 51)]
    bids, out = slab.make_study(tmp_path, cases, participants={"genotype": ["KO", "WT"] * 25})
    enlarge_flatmaps(bids, out, cases)
    words = (bids, out, "group", "--config", slab.write_config(tmp_path, permutations=10_000))
    (plain, _), (seconds, peak) = cost_of(*words), cost_of(*words, "--contrast", "genotype")
    squares = rows_of(out / "group" / "space-Slab_contrast-genotype_desc-flatmap_stats.tsv")
    record(group_cpu_seconds=plain, contrast_cpu_seconds=seconds, peak_gb=peak, squares=len(squares))
    assert len(squares) > 6000 and peak < 4
    assert seconds < 4 * plain
    assert np.mean([float(row["p"]) < 0.05 for row in squares]) == pytest.approx(0.05, abs=0.04)
