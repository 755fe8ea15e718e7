"""Whole-brain cells: counts and false cells in real tissue, their cost, and the memory that many planes take."""

import time
import tracemalloc

import numpy as np
import pytest
import tifffile

from bmcr_app.io.files import write_json
from bmcr_app.nets.inference import NetDetector
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.stpt.levels import Autofluorescence, centre_and_noise
from support import planted_cells as planted
from support.app import micr, rows_of
from support.labelled_sets import cell_scores, tissuecyte
from support.steps import run_steps

CELLS = "space-2PE_desc-labelled_cells.tsv"


def write_stack(bids, channels, roles, spacing_um=5, pixel_um=2):
    path = micr(bids, "SPIM.ome.tif")
    path.parent.mkdir(parents=True)
    stack = np.stack(channels, axis=1).astype(np.uint16)
    tifffile.imwrite(path, stack, photometric="minisblack", metadata={"axes": "ZCYX"})
    keys = {"PixelSize": [pixel_um, pixel_um, spacing_um], "PixelSizeUnits": "um", "AnatomicalOrientation": "RIP"}
    write_json(micr(bids, "SPIM.json"), {**keys, "ChannelRoles": roles})
    return bids


def cells_in(folder, background, signal):
    run_steps(write_stack(folder / "bids", [background, signal], ["background", "cells"]), folder / "out")
    return rows_of(micr(folder / "out", CELLS))


def test_cellfinders_planes_and_their_unlabelled_channel(tmp_path, record):
    """With the channels exchanged, the real tissue without label has a real second channel to be held against."""
    signal, background = map(planted.cellfinder, ("ch0", "ch1"))
    cells, false = cells_in(tmp_path / "real", background, signal), cells_in(tmp_path / "false", signal, background)
    area_mm2, profiles = background.size * planted.PIXEL_MM**2, sum(int(row["planes"]) for row in cells)
    alone = planted.merged_mm(planted.profiles_in(background, signal, subtract=False), 0.005)
    record(cells=len(cells), profiles=profiles, false=len(false), false_without_background=len(alone), mm2=area_mm2)
    assert profiles / 10 < len(cells) < profiles / 4  # as many as one plane shows, and far fewer than all show
    assert len(false) / area_mm2 < 0.1


@pytest.mark.parametrize("step_um", [2, 5, 10])
def test_counts_of_cells_planted_in_real_tissue(step_um, record):
    """The ten real planes come again, turned and mirrored, so that none lies on its like."""
    crop, figures = planted.cellfinder("ch1")[:, 200:456, 330:586], {}
    views = np.concatenate([np.rot90(one, turn, (1, 2)) for one in (crop, crop[:, ::-1]) for turn in range(4)])
    tissue = views[: 100 // step_um + 1]
    for name, a_mm3, light in (("sparse", 5000, 600), ("crowded", 30_000, 600), ("bright", 12_000, 5000)):
        rng = np.random.default_rng(0)
        somata = planted.scattered(rng, tissue.shape, step_um / 1000, a_mm3, light)
        signal = tissue + rng.poisson(planted.light_of(somata, tissue.shape, step_um / 1000))
        found = planted.merged_mm(planted.profiles_in(signal, tissue, subtract=False), step_um / 1000)
        figures[name] = {
            "true": len(somata.centres),
            "found": len(found),
            "right": planted.matched(found, somata.centres),
        }
    record(**figures)
    assert all(abs(one["found"] / one["true"] - 1) < 0.1 for one in figures.values())


def test_the_rules_cost_no_real_cells(record):
    """The crops have one channel, and each is its own section."""
    crops, pixel_mm, ruled = tissuecyte("test"), (0.001, 0.001), []
    for one in crops:
        fit = Autofluorescence(0, *centre_and_noise(one.image.ravel()[::7]))
        ruled.append(planted.NETWORK.for_whole_section(fit, 0, None)(one.image, pixel_mm))
    network = NetDetector(load_model(shipped_model("cells"), "cells"))
    truths, plain = [one.truth for one in crops], [network(one.image, pixel_mm) for one in crops]
    empty = sum(len(found) for one, found in zip(crops, ruled, strict=True) if "empty" in one.name)
    scores = {"network": cell_scores(plain, truths, 8), "with_rules": cell_scores(ruled, truths, 8)}
    record(**scores, in_empty_crops=empty)
    assert scores["with_rules"]["f1"] > scores["network"]["f1"] - 0.005  # two or three cells


@pytest.mark.parametrize("pixel_um", [1.4, 2, 4, 8])
def test_a_cells_channel_costs_no_more_than_a_tracer_channel(tmp_path, record, pixel_um):
    """All steps but the report, on the same pixels. A small run first loads the libraries and the networks."""
    signal, background = (np.tile(planted.cellfinder(name)[:4], (1, 3, 3)) for name in ("ch0", "ch1"))
    seconds = {}
    for size, part in (("small", np.s_[:2, :300, :300]), ("large", np.s_[:])):
        for role in ("other", "tracer", "cells"):
            folder, start = tmp_path / size / role, time.process_time()
            channels, roles = [background[part], signal[part]], ["background", role]
            run_steps(write_stack(folder / "bids", channels, roles, pixel_um=pixel_um), folder / "out")
            seconds[role] = time.process_time() - start
    ratio = (seconds["cells"] - seconds["other"]) / (seconds["tracer"] - seconds["other"])
    record(**seconds, ratio=ratio)
    assert ratio <= 1


def test_memory_does_not_grow_with_the_planes(tmp_path, record):
    """The peak of what Python and NumPy hold during a whole run."""
    signal, background = (planted.cellfinder(name)[:, :400, :400] for name in ("ch0", "ch1"))
    peaks_mb = {}
    for repeats in (1, 1, 6):  # the first loads the libraries
        folder = tmp_path / f"{repeats}-{len(peaks_mb)}"
        channels = [np.tile(one, (repeats, 1, 1)) for one in (background, signal)]
        write_stack(folder / "bids", channels, ["background", "cells"])
        if peaks_mb:
            tracemalloc.start()
        run_steps(folder / "bids", folder / "out")
        peaks_mb[f"planes_{10 * repeats}"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    added_mb = 50 * 2 * signal[0].nbytes / 1e6
    record(**peaks_mb, added_pixels_mb=added_mb)
    assert peaks_mb["planes_60"] - peaks_mb["planes_10"] < 0.1 * added_mb
