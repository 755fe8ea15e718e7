"""Diffusion MRI: real fibres against real tracer, our time beside MRtrix3's, and memory at a marmoset's size."""

import itertools
import json
import multiprocessing
import os
import re
import resource
import shutil
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage, stats
from sklearn.metrics import roc_auc_score

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import hardi, models, mrtrix_workdir, preprocessing
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images.volume_series import write_series
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.simulate import diffusion
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.simulate.projection import random_projection
from bmcr_app.simulate.warp import KnownWarp
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows.template.hardi import average_parts
from support import public_data
from support.app import bmcr, bmcr_app, rows_of, voxels
from support.dwi import config, degrees, describe
from support.fibres import real_areas, real_peaks, real_tractogram

BMCR = diffusion.protocol((1000, 3000, 5000), 128, 6)


def plain(area):
    """The matrix writes A1-2 and PGa-IPa, and the atlas A1//2 and PGa/Ipa."""
    return re.sub(r"\W", "", area.casefold())


def pairs_of(name):
    lines = (public_data("marmoset-retrograde") / f"cfd/marmoset_brain_connectivity_1_0_{name}_matrix.txt").read_text()
    return {(plain(a), plain(b)): float(value) for a, b, value in map(str.split, lines.splitlines())}


def test_real_fibres_are_read_with_the_right_axes(record):
    """In the outer cortex, fibres are radial. Of the 24 ways to flip and swap their axes, only one shows that."""
    peaks = real_peaks()
    axes = peaks.data[..., :3]
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(axes.any(axis=3)))
    depth = ndimage.gaussian_filter(depth, 1.5)
    outer = (sample_nearest(real_areas()[0], peaks.grid.points()) > 0) & (depth > 1.5) & (depth < 4) & axes.any(axis=3)
    radial = np.stack(np.gradient(depth), axis=-1)[outer] @ np.linalg.inv(peaks.affine[:3, :3])
    ways = itertools.product(itertools.permutations(range(3)), (np.ones(3), *(1 - 2 * np.eye(3))))
    as_read, *others = (np.median(degrees(axes[outer][:, order] * signs, radial)) for order, signs in ways)
    record(degrees_from_radial=as_read, best_of_the_other_ways=min(others))
    assert as_read < 0.5 * min(others)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1)], ids=["as read", "y flipped"])
def test_real_fibres_against_retrograde_tracer(tmp_path, record, signs):
    """Streamlines that end in one area and pass through another, as a share of all that do so from the first.

    The flipped fibres are a control: what they score too is no merit of the true ones.
    """
    labels, names = real_areas()
    counts = np.zeros((256, 256))
    for batch in read_streamlines(real_tractogram(tmp_path, 300_000, signs=signs)):
        # The tracer matrix is of one hemisphere, so each streamline counts within the side that an end lies on.
        areas, ends = (
            sample_nearest(labels, p) + 256 * (p[..., 0] > 0).astype(int) for p in (batch.points, batch.ends)
        )
        owner, passed = np.divmod(np.unique(512 * batch.owners + areas), 512)
        for end in ends[owner].T:
            same = end // 256 == passed // 256
            np.add.at(counts, (end[same] % 256, passed[same] % 256), 1)
    counts = (counts + counts.T) * (1 - np.eye(256))
    shares = counts / counts[:, 1:].sum(axis=1, keepdims=True).clip(1)
    ids, tracer, distances = (
        {plain(n): i for i, n in names.items()},
        pairs_of("fln"),
        pairs_of("interareal_distance"),
    )
    pairs = [pair for pair in tracer if pair[0] != pair[1] and set(pair) <= ids.keys() and pair in distances]
    fln, far = (np.array([table[pair] for pair in pairs]) for table in (tracer, distances))
    tracked = np.array([shares[ids[target], ids[source]] for target, source in pairs])
    ranks = stats.rankdata([fln, tracked, far], axis=1)
    precision, both = np.linalg.inv(np.corrcoef(ranks)), (fln > 0) & (tracked > 0)
    figures = {
        name: {
            "spearman": stats.spearmanr(score, fln).statistic,
            "pearson_with_log_fln_where_both_connect": np.corrcoef(logged[both], np.log(fln[both]))[0, 1],
            "roc_auc": roc_auc_score(fln > 0, score),
        }
        for name, score, logged in (("tractography", tracked, np.log(tracked.clip(1e-12))), ("distance", -far, -far))
    }
    partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
    targets = len({target for target, _ in pairs})
    record(
        **figures, spearman_given_distance=partial, pairs=len(pairs), targets=targets, connected_in_both=int(both.sum())
    )
    assert min(signs) < 0 or (figures["tractography"]["spearman"] > 0.3 and partial > 0)


def test_simulated_bundles_against_their_tracer(tmp_path, record):
    """On a seed that no default was chosen on."""
    bids, out, figures = tmp_path / "bids", tmp_path / "out", {}
    bmcr("simulate", bids, "--seed", 7, "--no-bold", "--pixel-size", 16, "--spacing", 200)
    for name, settings in (("default", {}), ("unsmoothed", {"smoothing_um": 0}), ("global", {"method": "global"})):
        tables = config(tmp_path, tractography=settings, full_resolution={"enabled": False})
        bmcr_app(bids, out, "--participant-label", "02", *tables)
        rows = rows_of(out / "sub-02/dwi/sub-02_space-Phantom_desc-tracer_scores.tsv")
        wanted = ("roc_auc", "average_precision", "distance_roc_auc")
        figures[name] = {r["level"]: {key: float(r[key]) for key in wanted} for r in rows if r["distance"] == "all"}
    record(**figures)
    assert min(level["roc_auc"] for level in figures["default"].values()) >= 0.9


def cpu_seconds(tmp_path, spacing_mm):
    """Of a whole participant run with the defaults, on the phantom with BMCR's 3 × 128 directions."""
    rng, phantom = np.random.default_rng(0), make_phantom()
    grid, trunks = (
        diffusion.scanner_grid(phantom, spacing_mm),
        [t for s in "LRLR" for t in random_projection(rng, phantom, s).trunks],
    )
    tissue = diffusion.DiffusionPhantom(rng, phantom, KnownWarp.random(rng, np.zeros(3), 8), trunks, grid)
    describe(tmp_path / "bids")
    diffusion.write_dwi(rng, Names(tmp_path / "bids", {"sub": "01"}), tissue, grid, BMCR)
    install(tmp_path / "spaces", "T", TemplateContents({"T2w": phantom.mri}, {"brain": phantom.brain}))
    seconds, real = Counter(), mrtrix_workdir.mrtrix

    def timed(command, *words, **options):
        before = sum(os.times()[2:4])
        real(command, *words, **options)
        seconds[command] += sum(os.times()[2:4]) - before

    before = sum(os.times()[:2])
    with mock.patch.object(mrtrix_workdir, "mrtrix", timed):
        bmcr_app(tmp_path / "bids", tmp_path / "out", "--templates-dir", tmp_path / "spaces")
    ours = sum(os.times()[:2]) - before
    brain = int(voxels(tmp_path / "out/sub-01/dwi/sub-01_space-dwi_desc-brain_mask.nii.gz").sum())
    return {"brain_voxels": brain, "ours": ours, "mrtrix": seconds, "ratio": ours / seconds.total()}


def test_our_time_beside_mrtrix(tmp_path, record):
    """At 2% and 7% of a marmoset's voxels. Imports, motion and the report cost the same at any size."""
    small, large = (cpu_seconds(tmp_path / str(spacing), spacing) for spacing in (0.2, 0.12))
    record(small=small, large=large)
    assert large["ratio"] <= 0.25


def peak_gb(function, *words):
    """In a new process: its own peak and that of its largest child, which it may hold at once."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, function, *words).result()


def measured(function, *words):
    function(*words)
    # ru_maxrss starts from the parent's peak. So it only bounds a child's, and our own is read from the kernel's VmHWM.
    own = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return own / 2**20, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20


def write_marmoset(bids):
    """The real marmoset's fibres at 0.2 mm, in Liu's field of view."""
    peaks, rng, affine = real_peaks(), np.random.default_rng(0), np.diag([0.2, 0.2, 0.2, 1])
    affine[:3, 3] = peaks.grid.centre - 0.2 * np.array([71.5, 95.5, 71.5])
    grid = Grid((144, 192, 144), affine)
    axes = np.stack([sample_nearest(peaks.with_data(peaks.data[..., i]), grid.points()) for i in range(3)], axis=3)
    inside = axes.any(axis=3)
    axes, noise = axes[inside] / 0.5, rng.standard_normal((*grid.shape[:2], 1000), np.float32)

    def volume(number):
        data = 25 * noise[..., number : number + grid.shape[2]]
        data[inside] += 1000 * np.exp(-BMCR.bvals[number] * (2e-4 + 4e-4 * (axes @ BMCR.directions[number]) ** 2))
        return np.abs(data)

    describe(bids)
    stem = bids / "sub-01/dwi/sub-01_dwi"
    write_series(stem.with_suffix(".nii"), grid, len(BMCR), map(volume, range(len(BMCR))))
    write_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), BMCR, affine)
    return int(inside.sum())


def run_sparingly(top):
    """The participant level with every array and file at full size, but with loops cut that would take hours.

    dwidenoise gets whole slabs and a thinned mask, mrdegibbs and the resampling run once, and voxel-wise fits work on
    1,000 voxels. What they would hold at once does not depend on how often they run.
    """
    real, each_row, undo, noddi = (
        mrtrix_workdir.mrtrix,
        mrtrix_workdir.MrtrixWorkdir.each_row,
        preprocessing.undo_motion,
        models.noddi_maps,
    )
    calls = Counter()

    def mrtrix(command, *words, cwd, **options):
        calls[command] += 1
        if command == "dwidenoise":
            mask = (workdir := mrtrix_workdir.MrtrixWorkdir(cwd)).get("mask.nii")
            workdir.put("mask.nii", mask * (np.arange(mask.size).reshape(mask.shape) % 997 == 0))
        if command != "mrdegibbs" or calls[command] == 1:
            real(command, *words, cwd=cwd, **options)
        if command in ("dwidenoise", "mrdegibbs"):
            shutil.copyfile(cwd / "part.nii", cwd / "clean.nii")

    def spread(rows, count):
        return rows[np.arange(count) % len(rows)]

    def some_rows(workdir, words, outputs, rows, columns=slice(None)):
        workdir.put_rows(rows[: mrtrix_workdir._BATCH_VALUES // rows.shape[1]][:, columns])
        found = each_row(workdir, words, outputs, rows[:: 1 + len(rows) // 1000], columns)
        return [spread(one, len(rows)) for one in found]

    def undo_once(data, matrix, region):
        calls["undo"] += 1
        return undo(data, matrix, region) if calls["undo"] == 1 else data * region.data

    def some_noddi(signal, gradients, axes, **options):
        return {
            name: spread(own, len(signal))
            for name, own in noddi(signal[:1000], gradients, axes[:1000], **options).items()
        }

    mrtrix_workdir.mrtrix, mrtrix_workdir.MrtrixWorkdir.each_row = mrtrix, some_rows
    preprocessing.undo_motion, models.noddi_maps, models._SAMPLE = undo_once, some_noddi, 5000
    bmcr_app(top / "bids", top / "out", *config(top, tractography={"streamlines": 16, "min_length_mm": 0.5}))


def test_memory_of_a_marmoset_scan(tmp_path, record):
    count = write_marmoset(tmp_path / "bids")
    ours, mrtrix = peak_gb(run_sparingly, tmp_path)
    fitted = json.loads((tmp_path / "out/sub-01/.records/sub-01_dwi/models.json").read_text())["Results"]["maps"]
    shutil.rmtree(tmp_path)
    record(our_peak_gb=ours, mrtrix_peak_gb=mrtrix, brain_voxels=count, raw_gb=144 * 192 * 144 * len(BMCR) * 4 / 2**30)
    assert len(fitted) == 4 and ours + mrtrix < 8


def test_template_memory_does_not_grow_with_the_subjects(tmp_path, record):
    layout = hardi.HardiSampling(Volume(np.ones((40, 40, 40), bool), np.eye(4)), [1000, 3000, 5000])
    parts = [tmp_path / f"{number}" for number in range(30)]
    for seed, part in enumerate(parts):
        np.random.default_rng(seed).random((32_000, 2, 194), np.float32).astype(np.float16).tofile(part)
    few, many = (peak_gb(average_parts, parts[:count], layout)[0] for count in (3, 30))
    record(peak_gb_with_3=few, peak_gb_with_30=many)
    assert many < 1.1 * few
