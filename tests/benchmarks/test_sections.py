"""Cost and memory at real size: sections of 19,216 × 15,952 pixels with real texture, and a template at 50 µm.

Each measurement runs in a process of its own with one thread, as a worker does, and counts CPU seconds. No disk here
holds a whole brain. So every volume step runs at full size, on a brain whose sections are already at 50 µm, and the
steps for a section or a plane run on a few and are multiplied.
"""

import json
import math
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor

import numcodecs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.resources import limit_threads
from bmcr_app.io.images.store import Pyramid
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.engine.fingerprints import checksums
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.stores import PLANES_AT_ONCE, write_planes
from bmcr_app.workflows.tracer.stitching import init_stitching_wf
from bmcr_app.workflows.tracer.workflow import init_tracer_wf
from support import missed
from support.app import bmcr_app, micr
from support.large_brain import NAME, write_large_study
from support.measured_runs import measured_run
from support.real_sections import Mosaic
from support.step_costs import LOADED_GB, peak_memory_gb, time_steps
from support.steps import plan_of

MOSAIC, SECTIONS, PLANES = Mosaic(), 600, 800
STACKED = 14
"""So many sections lie under four tilted planes."""
EACH_SECTION = {"stitch": 1, "segment": 1, "centre-lines": 1, "calibrate": 1, "detect": 0.1}
"""The share of sections that each step is done for. An injection with its margin spans a tenth."""
ONCE = ("survey", "recovery")


def _with_one_thread(function, *arguments):
    import torch  # noqa: F401  (a worker loads it once, for hundreds of sections)

    limit_threads(1)
    return function(*arguments)


def in_worker(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_with_one_thread, function, *arguments).result()


def seconds_of(steps):
    return {name: round(step.seconds, 2) for name, step in steps.items()}


def peak_of(steps):
    return max(step.peak_gb for step in steps.values())


def run_series(bids, init_wf):
    (series,) = plan_of(bids, bids / "out").acquisitions
    return time_steps(init_wf(series))


def run_subject(bids):
    plan = plan_of(bids, bids / "out", templates=bids / "derivatives/templateflow")
    return time_steps(init_subject_wf(plan), reportlets=True)


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    in_worker(MOSAIC.write_tiles, folder := tmp_path_factory.mktemp("tiles"))
    return folder


@pytest.fixture(scope="module")
def one_section(tiles, tmp_path_factory):
    bids = MOSAIC.dataset(tmp_path_factory.mktemp("one"), tiles, 1)
    return bids, in_worker(run_series, bids, init_tracer_wf)


@pytest.fixture(scope="module")
def large_study(tmp_path_factory):
    return in_worker(write_large_study, tmp_path_factory.mktemp("large"))


@pytest.fixture(scope="module")
def large_brain(large_study):
    return large_study, in_worker(run_subject, large_study)


@pytest.fixture(scope="module")
def baseline(tiles, tmp_path_factory):
    return in_worker(MOSAIC.read_and_compress, tiles, tmp_path_factory.mktemp("baseline") / "plain")


def tiles_to_maps(steps):
    return sum(step.seconds * EACH_SECTION.get(name, 1) for name, step in steps.items() if name not in ONCE)


def test_tiles_to_tracer_maps_against_reading_and_compressing(one_section, baseline, record):
    steps = one_section[1]
    ratio = tiles_to_maps(steps) / baseline
    record(baseline_s=baseline, seconds=seconds_of(steps), ratio=ratio, peak_gb=peak_of(steps))
    assert steps["stitch"].seconds / baseline <= 3
    assert peak_of(steps) < 4


def test_tiles_to_tracer_maps_take_six_times_as_long_as_reading_and_compressing(one_section, baseline):
    assert tiles_to_maps(one_section[1]) <= 6 * baseline


def test_memory_for_ten_times_the_sections(tiles, tmp_path, record):
    one, ten = (in_worker(run_series, MOSAIC.dataset(tmp_path / str(n), tiles, n), init_stitching_wf) for n in (1, 10))
    record(peak_gb={"1": peak_of(one), "10": peak_of(ten)}, time_ratio=ten["stitch"].seconds / one["stitch"].seconds)
    assert peak_of(ten) < 1.1 * peak_of(one)


def stacked_store(bids):
    """The one stitched section with its mask, linked into each slot of a thicker store."""
    keys = json.loads(micr(bids / "out", "space-2PE_desc-stitched_2PE.json").read_text())
    grid = Grid((STACKED, *MOSAIC.shape), np.array(keys["Affine"]))
    own = Pyramid(micr(bids / "out", "space-2PE_desc-stitched_2PE.ome.zarr"), grid, keys["ChannelRoles"])
    stack = Pyramid(bids / "stack.ome.zarr", grid, own.channels)
    for source, pyramid in zip((own, *own.masks), (stack, *stack.masks), strict=True):
        pyramid.prepare()
        for section in source.path.glob("*/c/*/0"):
            (folder := pyramid.path / section.parent.relative_to(source.path)).mkdir(parents=True)
            for slot in range(STACKED):
                (folder / str(slot)).symlink_to(section)
    return stack


def copy_plane(pyramid, plane, path):
    """The baseline: decompress the chunks of a plane's channels, and write them through Blosc again."""
    array, codec = pyramid.array(), numcodecs.Blosc("zstd", 1, numcodecs.Blosc.BITSHUFFLE)
    numcodecs.blosc.use_threads = False
    start = time.process_time()
    with path.open("wb") as stream:
        for channel, row, column in np.ndindex(3, *(math.ceil(size / 512) for size in array.shape[2:])):
            if (chunk := array.chunk(channel, plane, row, column)) is not None:
                stream.write(codec.encode(chunk))
    return time.process_time() - start


def resample_tilted(bids):
    """Planes of 9,667 × 8,166 pixels, as in BMCR's template: seconds for each without and with the tracer's mask."""
    source, extent = stacked_store(bids), Grid((145, 2, 122), np.diag([0.2, 0.2, 0.2008, 1]))
    grid, matrix = coronal_grid(extent, 0.003, 0.05), np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", (0.7, 3, 0.7), degrees=True).as_matrix()
    matrix[:3, 3] = source.grid.centre - matrix[:3, :3] @ grid.centre
    target, planes = Pyramid(bids / "resampled.ome.zarr", grid, source.channels), range(2, 2 + PLANES_AT_ONCE)
    seconds = {}
    for name, own, written in (("channels", source, target), ("mask", *source.masks, *target.masks)):
        written.prepare()
        start = time.process_time()
        write_planes([own], [written], Transform((Linear(matrix),)), planes)
        checksums([shard for plane in planes for shard in written.shards(plane)])
        seconds[name] = (time.process_time() - start) / PLANES_AT_ONCE
    assert target.level(3)[0, 3].mean() > 30
    assert target.masks[0].level(3)[0, 3].any()
    seconds["baseline"] = np.mean([copy_plane(target, plane, bids / "plain") for plane in planes])
    return seconds, sum(shard.stat().st_size for shard in target.shards(3)) * 1e-9, peak_memory_gb()


@pytest.fixture(scope="module")
def plane(one_section):
    return in_worker(resample_tilted, one_section[0])


def test_a_full_resolution_plane_against_reading_and_writing_it(plane, record):
    seconds, disk_gb, peak = plane
    record(seconds=seconds, ratio=seconds["channels"] / seconds["baseline"], disk_gb=disk_gb, peak_gb=peak)
    assert peak < 4


@missed("four times: reading the sections that a plane crosses and writing its pyramid take most of three")
def test_a_full_resolution_plane_takes_three_times_as_long_as_reading_and_writing_it(plane):
    assert plane[0]["channels"] <= 3 * plane[0]["baseline"]


def test_a_brain_at_50_um_in_a_template_on_bmcrs_grid(large_brain, record):
    steps = large_brain[1]
    minutes, estimate = (sum(getattr(one, key) for one in steps.values()) / 60 for key in ("seconds", "estimate_s"))
    peaks = {name: (round(step.peak_gb, 2), round(step.estimate_gb, 2)) for name, step in steps.items()}
    record(core_minutes=minutes, estimate=estimate, seconds=seconds_of(steps), peak_and_estimate_gb=peaks)
    assert minutes <= 10
    assert peak_of(steps) <= 6
    assert 0.7 <= estimate / minutes <= 1.3


@pytest.mark.parametrize("run", ["one_section", "large_brain"])
def test_no_step_takes_more_memory_than_mem_gb_sets_aside_for_it(run, request):
    steps = request.getfixturevalue(run)[1]
    assert {name: step for name, step in steps.items() if step.added_gb > step.estimate_gb - LOADED_GB} == {}


def test_mem_gb_holds_while_several_workers_take_full_size_sections(tiles, tmp_path, record):
    run = measured_run(MOSAIC.dataset(tmp_path / "bids", tiles, 3), tmp_path / "out", "--nprocs", 4, "--mem-gb", 3.7)
    record(peak_gb=run.peak_gb, large_workers=run.large_workers)
    assert run.large_workers >= 2
    assert run.peak_gb <= 3.7


def test_mem_gb_holds_while_several_workers_take_full_size_volumes(large_study, tmp_path, record):
    templates = large_study / "derivatives/templateflow"
    run = measured_run(large_study, tmp_path / "out", "--templates-dir", templates, "--nprocs", 4, "--mem-gb", 8)
    record(peak_gb=run.peak_gb, large_workers=run.large_workers)
    assert run.large_workers >= 2
    assert run.peak_gb <= 8


@pytest.fixture(scope="module")
def whole_brain_hours(one_section, plane, large_brain):
    """By step. What the volume steps take for a brain at 50 µm, they take for any."""
    section, (seconds, *_) = one_section[1], plane
    whole = {name: step.seconds for name, step in large_brain[1].items()}
    whole |= {name: section[name].seconds * share * SECTIONS for name, share in EACH_SECTION.items()}
    whole |= {name: whole.get(name, 0) + section[name].seconds for name in ONCE}
    whole[f"sections-{NAME}"] = PLANES * (seconds["channels"] + seconds["mask"])
    return {name: took / 3600 for name, took in whole.items()}


def test_the_dry_run_of_a_whole_brain_is_near_its_cost(tiles, large_brain, whole_brain_hours, tmp_path, record):
    bids, templates = MOSAIC.dataset(tmp_path / "bids", tiles, SECTIONS), large_brain[0] / "derivatives/templateflow"
    said = bmcr_app(bids, tmp_path / "out", "--templates-dir", templates, "--nprocs", 1, "--dry-run").text
    hours, estimate = sum(whole_brain_hours.values()), float(re.search(r"time +([\d.]+) h", said)[1])
    record(core_hours=hours, estimate=estimate, by_step=whole_brain_hours, said=said.partition("From scratch")[2])
    assert hours - whole_brain_hours[f"sections-{NAME}"] <= 12
    assert 0.7 <= estimate / hours <= 1.3


@missed("see docs/methods/benchmarks.md: reading, compressing and the network alone take most of that")
def test_a_whole_brain_takes_five_core_hours(whole_brain_hours):
    assert sum(whole_brain_hours.values()) <= 5
