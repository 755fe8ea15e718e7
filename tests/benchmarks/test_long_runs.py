"""How the cost of a run grows, and what a rerun costs. Wall times need a quiet machine."""

import os
import re
import time
from collections import Counter
from functools import cache, partial

import numpy as np
import pytest

from bmcr_app.io.bids.dataset import index_subject
from bmcr_app.io.files import read_json
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.tile_table import write_tile_table
from bmcr_app.workflows.engine import records
from support import brains, missed
from support.app import bmcr_app
from support.measured_runs import measured_run


def study(root, sections, subjects=1, repeats=10):
    """Sections of 1,500 × 2,000 pixels of 2 µm by default, which the U-Nets read. All are links to twelve files."""
    brain = brains.tiny_brain()
    for subject in range(1, subjects + 1):
        brains.write_sections(root, brain[:, :0], f"{subject:02}", PixelSize=[2, 2, 50])
        for number in range(sections):
            source = root / f"sourcedata/{number % 12}.tif"
            if not source.exists():
                source.parent.mkdir(exist_ok=True)
                brains.write_tiff(source, np.tile(brain[:, (number + 4) % 12], (repeats, repeats)))
            (root / f"sub-{subject:02}/micr/sub-{subject:02}_sample-brain_chunk-{number + 1}_2PE.ome.tif").symlink_to(
                source
            )
    return root


@cache
def ten_times(tmp_path_factory, more):
    """A small run, a run of ten times the `more`, its rerun, and what the dry run says that it needs."""
    tmp_path = tmp_path_factory.mktemp(more)
    sizes = {"sections": 4, "subjects": 1, "repeats": 10 if more == "sections" else 4}
    small = measured_run(study(tmp_path / "1", **sizes), tmp_path / "out1", "--nprocs", 1)
    bids = study(tmp_path / "10", **{**sizes, more: 10 * sizes[more]})
    large, again = (measured_run(bids, tmp_path / "out10", "--nprocs", 1) for _ in range(2))
    needs = bmcr_app(bids, tmp_path / "unused", "--dry-run").text.partition("From scratch")[2]
    written_gb = 1e-9 * sum(path.stat().st_size for path in (tmp_path / "out10").rglob("*"))
    return small, large, again, needs, written_gb


@pytest.mark.parametrize("more", ["sections", "subjects"])
def test_ten_times_the_work(tmp_path_factory, record, more):
    small, large, again, needs, written_gb = ten_times(tmp_path_factory, more)
    ratios = {"time": large.cpu_s / small.cpu_s, "memory": large.peak_gb / small.peak_gb}
    runs = {"small": vars(small), "large": vars(large), "again": vars(again)}
    record(**runs, **ratios, rerun=again.cpu_s / large.cpu_s, written_gb=written_gb, estimate=needs)
    assert large.peak_gb <= float(re.search(r"up to ([\d.]+) GB", needs)[1])
    assert ratios["time"] <= 11
    assert ratios["memory"] <= 1.1


@pytest.mark.parametrize("more", ["sections", pytest.param("subjects", marks=missed("loading libraries takes 2 s"))])
def test_a_rerun_takes_a_tenth(tmp_path_factory, more):
    _, large, again, *_ = ten_times(tmp_path_factory, more)
    assert again.cpu_s < 0.1 * large.cpu_s


def tiny_study(root, subjects, sections):
    """Sections of 50 × 50 pixels in two channels, so that nearly all the time goes to the graph and its records."""
    brain = brains.tiny_brain()[:2, :, ::3, ::4]
    for subject in range(1, subjects + 1):
        brains.write_sections(root, brain[:, np.arange(sections) % 12], f"{subject:02}")
    return root


def test_fifty_subjects_against_five(tmp_path, record, monkeypatch):
    """It takes over an hour. $BMCR_TINY_STUDY, as in `1 20`, gives a smaller number of subjects and of sections."""
    subjects, sections = map(int, os.environ.get("BMCR_TINY_STUDY", "5 600").split())
    read, seconds = Counter(), {}
    monkeypatch.setattr(records, "read_json", lambda path: read.update([path]) or read_json(path))
    bmcr_app(tiny_study(tmp_path / "warm-up", 1, 4), tmp_path / "warm-up-out")  # so that no import is counted
    for count in (subjects, 10 * subjects):
        run = partial(bmcr_app, tiny_study(tmp_path / f"bids{count}", count, sections), tmp_path / f"out{count}")
        seconds["first", count] = cpu_seconds(run, 1)[0]
        read.clear()
        seconds["again", count] = cpu_seconds(run, 1)[0]
    ratios = {which: seconds[which, 10 * subjects] / seconds[which, subjects] for which in ("first", "again")}
    record(**ratios, seconds={str(key): value for key, value in seconds.items()}, most_reads=max(read.values()))
    assert len(read) >= 10 * subjects * sections
    assert max(read.values()) <= 3  # the walk reads each once, and planning a few
    assert max(ratios.values()) <= 11


def test_two_workers_against_one(tmp_path, record):
    """Memory is not sampled: that takes a tenth of a core, which only two workers would miss."""
    bids = study(tmp_path / "bids", 48, subjects=2)
    one, two = (measured_run(bids, tmp_path / f"out{n}", "--nprocs", n, memory=False) for n in (1, 2))
    record(one_wall_s=one.wall_s, two_wall_s=two.wall_s, speedup=one.wall_s / two.wall_s)
    assert one.wall_s / two.wall_s >= 1.7


def test_mem_gb_holds_with_many_workers(tmp_path, record):
    bids = study(tmp_path / "bids", 4, subjects=3)
    free, held = (measured_run(bids, tmp_path / f"out{gb}", "--nprocs", 6, "--mem-gb", gb) for gb in (20, 1.7))
    record(peak_gb={"20": free.peak_gb, "1.7": held.peak_gb})
    assert held.peak_gb <= 1.7 < free.peak_gb


def write_empty_tiles(root, layout, sections, grid=(29, 35)):
    """Tiles of three channels without content, since indexing opens none."""
    count, keys = (
        grid[0] * grid[1],
        {"PixelSize": [1.4, 1.4, 50], "PixelSizeUnits": "um", "AnatomicalOrientation": "RIP"},
    )
    places = np.array(list(np.ndindex(grid))) * 750
    if layout == "chunks":
        for number in range(sections * count):
            matrix, stem = np.eye(4), root / f"sub-01/micr/sub-01_sample-brain_chunk-{number}_2PE"
            matrix[:3, 3] = *places[number % count], number // count * 50
            placed = {"ChunkTransformationMatrix": matrix.tolist(), "ChunkTransformationMatrixAxis": list("XYZ")}
            brains.write_json(stem.with_suffix(".json"), keys | placed)
            stem.with_suffix(".ome.tif").touch()
        return
    top, listed = root / "sourcedata/sub-01" / layout, []
    brains.write_json(top.with_suffix(".json"), keys)
    header = f"mrows:{grid[0]}\nmcolumns:{grid[1]}\n"
    for section in range(1, sections + 1):
        (folder := top / f"b-{section:04}").mkdir(parents=True)
        tiles = range((section - 1) * count, section * count)
        files = [[f"{folder.name}/10092015-1010-{tile}_{channel:02}.tif" for channel in (1, 2, 3)] for tile in tiles]
        (first := folder / "empty").touch()
        for file in (file for own in files for file in own):
            os.link(first, f"{top}/{file}")
        (folder / f"Mosaic_{folder.name}.txt").write_text(
            header + "".join(f"XPos7500:{x}0\nYPos0:{y}0\n" for x, y in places)
        )
        listed.append(Section(section, 0, [own[0] for own in files], files, places / 1000))
    (top / "Mosaic_b.txt").write_text(header)
    if layout == "tiles":
        write_tile_table(top / "tiles.tsv", listed)


def cpu_seconds(call, times):
    """The least of several, and the result."""
    took = []
    for _ in range(times):
        start, result = time.process_time(), call()
        took.append(time.process_time() - start)
    return min(took), result


SIDECARS = missed("each chunk has a sidecar, and opening a file takes longer than listing it")


@pytest.mark.parametrize(
    ("layout", "sections"), [("tissuecyte", 330), ("tiles", 330), pytest.param("chunks", 50, marks=SIDECARS)]
)
def test_indexing_against_listing(tmp_path, record, layout, sections):
    write_empty_tiles(tmp_path, layout, sections)
    listing, files = cpu_seconds(lambda: sum(len(names) for *_, names in os.walk(tmp_path)), 3)
    indexing, subject = cpu_seconds(lambda: index_subject(tmp_path, "01"), 1 if layout == "chunks" else 3)
    record(files=files, listing_s=listing, indexing_s=indexing, ratio=indexing / listing)
    if [len(section.names) for section in subject.series[0].sections] != [1015] * sections:
        pytest.fail("tiles were lost")  # not an assertion, which would pass for the missed goal
    assert indexing < 2 * listing
