"""Parcellation on planted parcels, at size, and on the real marmoset atlases and fibre peaks."""

import json
import os
import subprocess
import time

import numpy as np
import pytest
from parcellation.marmoset import write_marmoset
from parcellation.planted import Brain, displaced, jagged, poles_for
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.parcellation.columns import laplace_columns, tracked_columns
from bmcr_app.parcellation.overlap import Overlap, disagreement, renumber, sizes_of
from bmcr_app.parcellation.profiles import profiles_from_peaks, profiles_from_streamlines
from bmcr_app.parcellation.refine import refine
from bmcr_app.parcellation.settings import ProfileSettings, SplitSettings, TidySettings
from bmcr_app.parcellation.split import split
from bmcr_app.parcellation.tidy import raggedness, tidy
from bmcr_app.parcellation.tracking import Peaks
from bmcr_app.parcellation.voting import mode_filter
from support.app import BIN, rows_of, voxels

HARD = {"few": {"count": 8000}, "shared": {"shared": 0.7}, "gradient": {"topographic": 0.5}}


def parcellate(*words):
    """CPU seconds and peak GB of one command."""
    process = subprocess.Popen([BIN / "bmcr", "parcellate", *map(str, words)])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    return {"cpu_s": usage.ru_utime + usage.ru_stime, "gb": usage.ru_maxrss / 1e6}


def test_planted_parcels(record):
    brain, rng = Brain(), np.random.default_rng(0)
    columns, region = laplace_columns(brain.cortex, brain.white), (brain.cap().data == 1) & brain.right

    def trial(count, seed, source):
        poles = poles_for(count, seed)
        if source == "peaks":
            wanted = (columns.feet[:, 2] > 1) & columns.hemispheres["R"]
            profiles = profiles_from_peaks(Peaks.of(brain.peaks(poles)), columns, ProfileSettings(), rng, wanted)
        else:
            lines = brain.streamlines(poles, seed=seed, lowest=0.2, **{"count": 40_000, **HARD.get(source, {})})
            profiles = profiles_from_streamlines([lines], columns, ProfileSettings(), rng)
        result = split(brain.cap(), columns, profiles, {1: None}, SplitSettings(), hemi="R")
        rand = adjusted_rand_score(brain.parcels(poles).data[region], result.labels.data[region])
        return result.divisions[1, "R"].count, round(rand, 3)

    figures = {}
    for source in ("streamlines", "peaks", *HARD):
        counts = (2, 4, 6) * 5 if source in HARD else (2, 3, 4, 5, 6, 7)
        found = [trial(k, 400 + n if source in HARD else 100 + k, source) for n, k in enumerate(counts)]
        uniform = [trial(1, seed, source)[0] for seed in range(400, 406)]
        figures[source] = {"planted": counts, "found": found, "found_in_uniform": uniform}
    poles, moved_back = poles_for(8, 100, -1), []
    profiles = profiles_from_streamlines([brain.streamlines(poles, 80_000)], columns, ProfileSettings(), rng)
    for seed in range(3):
        truth, drawn = brain.parcels(poles), brain.parcels(displaced(poles, seed))
        results = (refine(*pair, columns, profiles, rng) for pair in ((drawn, truth), (truth, drawn)))
        moved_back.append([1 - result.after / result.before for result in results])
    record(**figures, moved_to_truth_and_from_it=moved_back)
    assert all(figures[source]["found_in_uniform"] == [1] * 6 for source in figures)
    for source in ("streamlines", "peaks"):
        counts, rands = zip(*figures[source]["found"], strict=True)
        assert counts == figures[source]["planted"] and min(rands) >= 0.9
    assert all(back > 0.8 > 0.2 > away for back, away in moved_back)


def test_a_region_of_20000_boundary_voxels(record, tmp_path):
    brain, poles = Brain(radius=8.8, spacing=0.2), poles_for(6, 100, -1)
    for name, volume in {"cortex": brain.cortex, "white": brain.white}.items():
        nifti.write_volume(tmp_path / f"{name}.nii", volume)
    write_streamlines(tmp_path / "fibres.tck", (brain.streamlines(poles, 100_000, draw=n) for n in range(10)))
    files = ("--white", tmp_path / "white.nii", "--tractogram", tmp_path / "fibres.tck")
    cost = parcellate("split", tmp_path / "cortex.nii", tmp_path / "out", *files, "--hemi", "R")
    region, figures = brain.cortex.data & brain.right, json.loads((tmp_path / "out" / "split.json").read_text())
    rand = adjusted_rand_score(brain.parcels(poles).data[region], voxels(tmp_path / "out" / "dseg.nii.gz")[region])
    columns = figures["Profiles"]["Columns"]
    record(**cost, **figures["Profiles"], rand=rand, dense_similarity_gb=8 * columns**2 / 1e9)
    assert columns >= 20_000
    assert cost["gb"] < 4
    assert rand >= 0.9


@pytest.fixture(scope="module")
def marmoset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("marmoset")
    return folder, write_marmoset(folder)


def warped(labels, seed, size_mm):
    """The borders displaced by a smooth field, within the same outline."""
    rng = np.random.default_rng(seed)
    coarse = rng.normal(0, size_mm / labels.grid.spacing[0], (3, 8, 10, 8))
    voxels = np.array(np.nonzero(labels.data))
    places = voxels * (np.array(coarse.shape[1:]) - 1)[:, None] / np.array(labels.grid.shape)[:, None]
    shifts = np.array([ndimage.map_coordinates(part, places) for part in coarse])
    moved, data = ndimage.map_coordinates(labels.data, voxels + shifts, order=0), labels.data.copy()
    data[tuple(voxels[:, moved != 0])] = moved[moved != 0]
    return labels.with_data(data)


def test_real_tidy_and_refine(record, marmoset):
    folder, registered = marmoset
    rng, start = np.random.default_rng(0), time.process_time()
    tissue, atlas, *others = (
        nifti.read_labels(folder / f"{name}.nii") for name in ("TissueSeg6", "MBM_vM", "RikenBMA", "Paxinos")
    )
    riken, paxinos = (one.with_data(renumber(one.data, Overlap.of(one.data, atlas.data).largest())) for one in others)
    columns = laplace_columns(tissue.with_data(tissue.data == 1), tissue.with_data(tissue.data == 3))
    peaks = Peaks.of(nifti.read_volume(folder / "peaks.nii", components=True))
    tracked, share = tracked_columns(columns, peaks, rng)
    drawn, tidied, sizes = jagged(atlas, 0), {}, sizes_of(atlas.data)
    for name, method in {
        "none": lambda labels: labels,
        "mode_filter": lambda labels: mode_filter(labels, 0.3),
        "laplace": lambda labels: tidy(labels, columns, TidySettings()),
        "tracked": lambda labels: tidy(labels, tracked, TidySettings()),
        "paper": lambda labels: tidy(labels, tracked, TidySettings("boundary")),
    }.items():
        clean, mended = method(atlas), method(drawn)
        left = sizes_of(clean.data)
        ratios = np.array([left.get(index, 0) / size for index, size in sizes.items()])
        tidied[name] = {
            "changed": disagreement(clean.data, atlas.data),
            "resized_by_a_quarter": np.sum(abs(ratios - 1) > 0.25),
            "erased": np.sum(ratios == 0),
            "jagged_against_clean": disagreement(mended.data, clean.data),
            "jagged_against_published": disagreement(mended.data, atlas.data),
            "border_mm2": [raggedness(one, columns)["BorderAreaMm2"] for one in (clean, mended)],
        }
    profiles = profiles_from_peaks(peaks, columns, ProfileSettings(), rng)
    flipped = Peaks(peaks.directions * np.float32([1, -1, 1]), peaks.grid)
    control, displaced_atlas = profiles_from_peaks(flipped, columns, ProfileSettings(), rng), warped(atlas, 0, 0.6)
    refined = {}
    for name, first, second, fibres in (
        ("riken", atlas, riken, profiles),
        ("displaced_to_published", displaced_atlas, atlas, profiles),
        ("published_to_displaced", atlas, displaced_atlas, profiles),
        ("displaced_to_published_with_y_flipped", displaced_atlas, atlas, control),
        ("published_to_displaced_with_y_flipped", atlas, displaced_atlas, control),
    ):
        result = refine(first, second, columns, fibres, rng)
        refined[name] = {
            "disagreement": [result.before, result.after],
            "decoys": result.decoys.tolist(),
            "repeated_and_by_chance": [result.repeated, result.repeated_by_chance],
            "against_paxinos": [disagreement(one.data, paxinos.data) for one in (first, result.labels)],
        }
    record(
        registered_areas_agree=registered,
        tracked_share=share,
        tidy=tidied,
        refine=refined,
        riken_against_paxinos=disagreement(riken.data, paxinos.data),
        cpu_s=time.process_time() - start,
    )
    for name in ("laplace", "tracked"):
        assert tidied[name]["jagged_against_clean"] < tidied["mode_filter"]["jagged_against_clean"]
    assert refined["displaced_to_published"]["disagreement"][1] < refined["published_to_displaced"]["disagreement"][1]


def test_real_split(record, marmoset):
    """Both hemispheres, and the right one again with another seed."""
    folder, _ = marmoset
    files = ("--cortex", f"{folder}/TissueSeg6.nii:1", "--white", f"{folder}/TissueSeg6.nii:3")
    files += ("--peaks", folder / "peaks.nii")
    cost = parcellate("split", folder / "MBM_vM.nii", folder / "split", *files)
    parcellate("split", folder / "MBM_vM.nii", folder / "again", *files, "--hemi", "R", "--seed", 1)

    def counts_of(run, side):
        rows = (row for row in rows_of(folder / run / "split.tsv") if row["chosen"] == "True")
        return {int(row["index"]): int(row["k"]) for row in rows if row["hemisphere"] == side}

    counts = {"R": counts_of("split", "R"), "L": counts_of("split", "L"), "R_again": counts_of("again", "R")}
    names = ("MBM_vM.nii", "MBM_vH.nii", "split/dseg.nii.gz", "again/dseg.nii.gz")
    coarse, fine, found, again = (voxels(folder / name) for name in names)
    right = (np.arange(len(found)) >= len(found) // 2)[:, None, None] & (coarse[::-1] == coarse)

    def within_regions(other, regions):
        """The mean adjusted Rand index of the right hemisphere's parts of each region."""
        own = [right & (coarse == index) for index in regions]
        return {"regions": len(own), "rand": np.mean([adjusted_rand_score(found[one], other[one]) for one in own])}

    divided = [index for index, k in counts["R"].items() if k > 1]
    published = [index for index in divided if np.sort(np.bincount(fine[coarse == index]))[-2] > 3 / 0.2**3]
    record(
        **cost,
        tried={name: len(its) for name, its in counts.items()},
        divided={name: sum(k > 1 for k in its.values()) for name, its in counts.items()},
        regions={name: 54 + sum(k - 1 for k in its.values()) for name, its in counts.items()},
        same_count={name: sum(its[index] == k for index, k in counts["R"].items()) for name, its in counts.items()},
        against_another_seed=within_regions(again, divided),
        against_the_left=within_regions(found[::-1], divided),
        against_the_published_106=within_regions(fine, published),
    )
    assert all(len(np.unique(coarse[found == index])) == 1 for index in sizes_of(found))
    assert within_regions(again, divided)["rand"] > 0.5
