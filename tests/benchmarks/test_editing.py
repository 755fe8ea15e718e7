"""What saving a stroke costs: on a small store and on one of BMCR's size, and with 1,000 strokes in the file."""

import time
import tracemalloc

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.io.images.store import Pyramid
from support import study
from support.corrected import editing

SMALL, FULL = (12, 1024, 1024), (800, 15952, 19216)
TIMED, POINTS = 40, 60


def _write_study(root, shape):
    """A stroke reads no pixel, so the store has none."""
    bids, out = root / "bids", root / "out"
    path, grid = (
        study.micr(out, "01", "space-2PE_desc-stitched_2PE.ome.zarr"),
        Grid.of_sections(shape, (0.05, 0.0014, 0.0014), (0, 0, 0), "RIP"),
    )
    store = Pyramid(path, grid, ["background", "tracer"])
    for pyramid in (store, store.mask_of()):
        pyramid.prepare()
        pyramid.seal([1000] * len(pyramid.channels))
    study.write_json(
        path.with_name(path.name.replace(".ome.zarr", ".json")), {"Affine": grid.affine, "ChannelRoles": store.channels}
    )
    study.micr(out, "01", "desc-stitched_tiles.tsv").write_text(
        "section\n" + "".join(f"{n + 1}\n" for n in range(shape[0]))
    )
    study.write_json(out / "dataset_description.json", {"DatasetLinks": {"raw": bids.as_uri()}})
    bids.mkdir()
    return bids, out


def _draw(client, shape, rng):
    """The CPU milliseconds of one save, in the server and its client."""
    line = rng.uniform(100, min(shape[1:]) - 100, 2) + rng.normal(0, 2, (POINTS, 2)).cumsum(axis=0)
    geometry, section = {"type": "LineString", "coordinates": line.tolist()}, int(rng.integers(shape[0])) + 1
    start = time.process_time()
    answer = client.change({"kind": "tracer", "section": section, "action": "add", "geometry": geometry, "width": 5})
    assert answer["status"] == 200
    return 1000 * (time.process_time() - start)


def _cost(client, shape, rng):
    milliseconds = float(np.median([_draw(client, shape, rng) for _ in range(TIMED)]))
    tracemalloc.start()
    _draw(client, shape, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"ms": milliseconds, "peak_mb": peak / 2**20}


def test_a_stroke_saves_as_fast_on_a_full_size_store_and_hardly_slower_as_the_thousandth(tmp_path, record):
    rng = np.random.default_rng(0)
    with editing(*_write_study(tmp_path / "small", SMALL)) as client:
        small = _cost(client, SMALL, rng)
    with editing(*_write_study(tmp_path / "full", FULL)) as client:
        full = _cost(client, FULL, rng)
        for _ in range(1000 - TIMED):
            _draw(client, FULL, rng)
        thousandth = _cost(client, FULL, rng)
    (path,) = tmp_path.glob("full/bids/derivatives/annotations/sub-01/micr/*")
    record(small=small, full=full, thousandth=thousandth, file_mb=path.stat().st_size / 2**20)
    assert full["ms"] < 1.5 * small["ms"] and full["peak_mb"] < 1.5 * small["peak_mb"]
    assert thousandth["ms"] < 1.6 * full["ms"] and thousandth["peak_mb"] < 1.6 * full["peak_mb"]
