"""Cost and memory on full-size sections: 19,000 × 16,000 pixels, three channels, 720-pixel tiles, 40% tissue.

Each measurement runs in a process of its own with one thread, as a worker does, and counts CPU seconds.
"""

import json
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cv2
import networkx as nx
import numpy as np
import pytest
import tifffile
import zarr
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Grid
from bmcr_app.core.resources import limit_threads
from bmcr_app.io.images.store import Pyramid
from bmcr_app.spaces.sections import coronal_grid
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.engine.walk import flatten, hand_on
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.stores import PLANES_AT_ONCE, write_planes
from bmcr_app.workflows.tracer.stitching import init_stitching_wf
from bmcr_app.workflows.tracer.workflow import init_tracer_wf
from support.app import micr
from support.brains import write_json
from support.steps import plan_of

TILE, STEP, PIXEL, GRID = 720, 544, 1.385, (29, 35)
SHAPE = tuple((n - 1) * STEP + TILE for n in GRID)
PLACES = [(r * STEP, c * STEP) for c in range(GRID[1]) for r in range(GRID[0])[:: -1 if c % 2 else 1]]
SECTIONS = 600


def write_tiles(folder):
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[:TILE, :TILE]
    field = (1.1 - 0.6 * ((rows / TILE - 0.5) ** 2 + (columns / TILE - 0.5) ** 2)).astype("f4")
    grain = np.tile(cv2.GaussianBlur(rng.standard_normal((STEP, STEP), "f4"), (0, 0), 3), (2, 2))[:TILE, :TILE]
    axons, cells = np.zeros(SHAPE, "u1"), np.zeros(SHAPE, "u1")
    for start in rng.normal(0.5, 0.12, (1500, 2)) * SHAPE[::-1]:
        cv2.polylines(
            axons,
            [(start + np.cumsum(rng.normal(rng.normal(0, 20, 2), 12, (30, 2)), axis=0)).astype("i4")],
            False,
            1,
            2,
        )
    for x, y in rng.normal((9000, 5000), 250, (900, 2)).astype(int):
        cv2.circle(cells, (int(x), int(y)), 5, 1, -1)
    for number, (top, left) in enumerate(PLACES):
        y, x, box = (
            (rows + top).astype("f4"),
            (columns + left).astype("f4"),
            np.s_[top : top + TILE, left : left + TILE],
        )
        tissue = (((2 * y / SHAPE[0] - 1) ** 2 + (2 * x / SHAPE[1] - 1) ** 2) < 0.51) * (1 + grain)
        site = 2000 * np.exp(-((y - 5000) ** 2 + (x - 9000) ** 2) / 2 / 300**2) + np.float32(4000) * cells[box]
        for channel, light in enumerate(
            (400 * tissue, tissue * (350 + np.float32(1500) * axons[box]) + site, 90 * tissue + site)
        ):
            light = light * field + 8
            noisy = np.clip(light + np.sqrt(light) * rng.standard_normal(light.shape, "f4"), 0, None)
            tifffile.imwrite(folder / f"day-time-{number}_{channel + 1:02}.tif", noisy.astype("u2"))


def dataset(root, tiles, sections):
    """Every section is a link to the same tiles."""
    folder = root / "sourcedata/sub-01/tissuecyte"
    write_json(folder.with_suffix(".json"), {"AnatomicalOrientation": "RIP", "StageAxes": ["+Y", "+X"]})
    folder.mkdir()
    keys = {"mrows": GRID[0], "mcolumns": GRID[1], "mrowres": STEP * PIXEL, "mcolumnres": STEP * PIXEL}
    keys |= {"xres": PIXEL, "yres": PIXEL, "sectionres": 50}
    (folder / "Mosaic_b.txt").write_text("\n".join(f"{key}:{value}" for key, value in keys.items()))
    for number in range(1, sections + 1):
        (folder / f"b-{number:04}").symlink_to(tiles)
    return root


def _measured(function, *arguments):
    limit_threads(1)
    result = function(*arguments)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return result, int(peak.split()[1]) / 2**20


def in_worker(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def read_and_write(tiles, path):
    """The baseline: paste the tiles over one another, and write one level with the same chunks and codec."""
    start = time.process_time()
    codec = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle")
    array = zarr.create_array(
        path, shape=(3, *SHAPE), dtype="u2", chunks=(1, 512, 512), shards=(1, 4096, 4096), compressors=codec
    )
    for channel in range(3):
        section = np.zeros(SHAPE, "u2")
        for number, (top, left) in enumerate(PLACES):
            section[top : top + TILE, left : left + TILE] = tifffile.imread(
                tiles / f"day-time-{number}_{channel + 1:02}.tif"
            )
        array[channel] = section
    return time.process_time() - start


def run_stage(bids, stage):
    """CPU seconds by record. Tracing finds the stitching done, and does not count it."""
    (series,), seconds = plan_of(bids, bids / "out").acquisitions, Counter()
    graph = flatten(init_stitching_wf(series) if stage == "stitching" else init_tracer_wf(series))
    for node in nx.topological_sort(graph):
        if isinstance(step := node.interface, Reportlet):
            hand_on(graph, node, {"warnings": []})
            continue
        start, outdated = time.process_time(), hasattr(step, "record_path") and step.status().reason
        hand_on(graph, node, step.execute())
        if outdated:
            seconds[step.record_path.stem] += time.process_time() - start
    return dict(seconds)


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    in_worker(write_tiles, folder := tmp_path_factory.mktemp("tiles"))
    return folder


@pytest.fixture(scope="module")
def one_section(tiles, tmp_path_factory):
    bids = dataset(tmp_path_factory.mktemp("one"), tiles, 1)
    return bids, *in_worker(run_stage, bids, "stitching")


@pytest.fixture(scope="module")
def ten_sections(tiles, tmp_path_factory):
    bids = dataset(tmp_path_factory.mktemp("ten"), tiles, 10)
    return bids, *in_worker(run_stage, bids, "stitching")


def test_stitching_against_reading_and_writing(tiles, one_section, tmp_path, record):
    baseline, (_, seconds, peak) = in_worker(read_and_write, tiles, tmp_path / "plain.zarr")[0], one_section
    ratio = (sum(seconds.values()) - seconds["survey"]) / baseline
    record(
        baseline_s=baseline,
        seconds=seconds,
        ratio=ratio,
        ratio_with_survey=sum(seconds.values()) / baseline,
        peak_gb=peak,
    )
    assert ratio <= 3
    assert peak < 4


def test_a_brain_of_600_sections_by_extrapolation(one_section, record):
    bids, stitching, _ = one_section
    tracing, peak = in_worker(run_stage, bids, "tracing")
    once = ("survey", "label-arrays", "labels")
    hours = {name: took * (1 if name in once else SECTIONS) / 3600 for name, took in {**stitching, **tracing}.items()}
    hours["detect"] /= 10  # an injection with its margin spans 60 sections
    record(core_hours=hours, total_core_hours=sum(hours.values()), peak_gb=peak)
    assert sum(hours.values()) <= 12
    assert peak < 4


def test_memory_for_ten_times_the_sections(one_section, ten_sections, record):
    record(
        peak_gb={"1": one_section[2], "10": ten_sections[2]},
        time_ratio=ten_sections[1]["stitch"] / one_section[1]["stitch"],
    )
    assert ten_sections[2] < 1.1 * one_section[2]


def resample_tilted(bids):
    """The middle planes of a 9,666 × 8,166 section stack, tilted so that they cross all ten source sections."""
    keys = json.loads(micr(bids / "out", "space-2PE_desc-stitched_2PE.json").read_text())
    store = micr(bids / "out", "space-2PE_desc-stitched_2PE.ome.zarr")
    source = Pyramid(
        store, Grid(zarr.open_array(store / "0").shape[1:], np.array(keys["Affine"])), keys["ChannelRoles"]
    )
    extent = Grid((145, 2, 122), np.diag([0.2, 0.2, 0.2008, 1]))
    grid, matrix = coronal_grid(extent, 0.003, 0.05), np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", (0.7, 3, 0.7), degrees=True).as_matrix()
    matrix[:3, 3] = source.grid.centre - matrix[:3, :3] @ grid.centre
    (target := Pyramid(bids / "resampled.ome.zarr", grid, source.channels)).prepare()
    start = time.process_time()
    write_planes([source], [target], Transform((Linear(matrix),)), range(2, 2 + PLANES_AT_ONCE))
    assert target.level(3)[0, 3].mean() > 80
    return grid.shape, (time.process_time() - start) / PLANES_AT_ONCE


def test_full_resolution_in_template_space(ten_sections, record):
    (shape, seconds), peak = in_worker(resample_tilted, ten_sections[0])
    record(plane=shape[1:], seconds_a_plane=seconds, core_hours_for_800=seconds * 800 / 3600, peak_gb=peak)
    assert peak < 4
