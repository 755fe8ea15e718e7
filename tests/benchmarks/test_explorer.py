"""The Explorer on a study of BMCR's size: 50 sparse stores of 9,666 × 8,166 × 800, and maps of 50 µm."""

import json
import os
import re
import shutil
import signal
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlparse

import nibabel as nib
import numpy as np
import pytest
import zarr

from bmcr_app.core.geometry import Grid
from bmcr_app.io.images.shards import CHUNK
from bmcr_app.io.images.store import Pyramid, SectionWriter
from support import study
from support.app import save_nifti
from support.browser import Tab, chromium

SUBJECTS = 50
FULL, SMALL = (800, 8166, 9666), (100, 3072, 3072)
STORE = "space-Big_desc-stitched_2PE.ome.zarr"


def _affine(shape):
    """The middle section is at y = 0, and the corner of the fourth chunk at x = z = 0, whatever the shape."""
    return np.array(
        [[0, 0, 0.003, -4.6065], [-0.05, 0, 0, 0.05 * (shape[0] // 2)], [0, -0.003, 0, 4.6065], [0, 0, 0, 1]]
    )


def _write_store(path, shape):
    """One section is filled from edge to edge with noise, which compresses worse than any brain."""
    store, rng = (
        Pyramid(path, Grid(shape, _affine(shape)), ["background", "tracer", "injection"]),
        np.random.default_rng(0),
    )
    patch = rng.normal(600, 150, (3, CHUNK // 4, CHUNK // 4)).repeat(4, 1).repeat(4, 2) + rng.normal(
        0, 40, (3, CHUNK, CHUNK)
    )
    band = np.tile(patch.clip(0).astype(np.uint16), (1, 1, -(-shape[2] // CHUNK)))[..., : shape[2]]
    for pyramid, pixels in ((store, band), (store.mask_of(), (band[1:2] > 950).astype(np.uint8))):
        pyramid.prepare()
        writer = SectionWriter(pyramid, shape[0] // 2)
        for top in range(0, shape[1], CHUNK):
            writer.push(pixels[:, : shape[1] - top])
        pyramid.seal([1200] * len(pyramid.channels))
    for level in range(1, store.levels):  # averaging the tiled patch would leave coarse levels that repeat, and shrink
        array = store.level(level, "r+")
        array[0, shape[0] // 2] = (
            rng.normal(600, 150, array.shape[2:]).clip(0) if level > 1 else array[0, shape[0] // 2]
        )
    sidecar = {"Affine": _affine(shape), "ChannelRoles": store.channels}
    study.write_json(path.with_name(path.name.replace(".ome.zarr", ".json")), sidecar)


def _write_study(out, shape, subjects):
    """Every subject has the same files, as hard links."""
    _write_store(study.micr(out, "01", STORE), shape)
    corners = Grid(shape, _affine(shape)).corners
    size, affine = study.lattice("RAS", 0.05, np.array([corners.min(axis=0), corners.max(axis=0)]))
    x, y, _ = (np.broadcast_to(along, size) for along in np.ogrid[tuple(slice(n) for n in size)])
    start = out / "templateflow/tpl-Big/tpl-Big"
    labels = np.zeros(size, np.int16, order="F")
    for k in range(size[2]):
        labels[..., k] = (
            1 + (x[..., k] + y[..., k] // 3) // 70 + 12 * (y[..., k] // 90) + 120 * ((k + x[..., k] // 4) // 90)
        )
    save_nifti(f"{start}_res-1_atlas-Areas_dseg.nii.gz", labels, affine)
    nib.save(nib.Nifti1Image(labels, affine, dtype=np.float32), f"{start}_res-1_2PE.nii.gz")
    Path(f"{start}_atlas-Areas_dseg.tsv").write_text(
        "index\tname\n" + "".join(f"{i}\tArea {i}\n" for i in range(1, 999))
    )
    study.write_json(start.parent / "template_description.json", {"Midline": 0})
    density = np.zeros(size, np.float32, order="F")
    part = density[: size[0] // 3, size[1] // 3 : 2 * size[1] // 3, -size[2] // 3 :]
    part[:] = np.random.default_rng(1).random(part.shape, np.float32) ** 8
    save_nifti(study.micr(out, "01", "space-Big_desc-tracer_density.nii.gz"), density, affine)
    save_nifti(study.micr(out, "01", "space-Big_desc-injection_mask.nii.gz"), np.ones((2, 2, 2), np.uint8), affine)
    study.write_json(study.micr(out, "01", "space-Big_desc-injection_mask.json"), {"Centre": [0, 0, 0]})
    for number in range(2, subjects + 1):
        folder = shutil.copytree(out / "sub-01", out / f"sub-{number:02}", copy_function=os.link)
        for path in (folder / "micr").iterdir():
            path.rename(path.with_name(path.name.replace("sub-01", f"sub-{number:02}")))
    return out


@contextmanager
def _server(out):
    command = [sys.executable, "-c", "from bmcr_app.cli.tools import main; main()", "explore", out, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[1], process.pid
        finally:
            process.send_signal(signal.SIGTERM)


def _peak_mb(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def _cpu_seconds(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def _cost_of_view(browser, url, view, **options):
    """With an empty cache. The page's own files count; so do the headers."""
    tab, requests = Tab(browser, url, **options), []
    tab.context.on("requestfinished", lambda request: requests.append(request))
    tab.open(view)
    sizes = {request: request.sizes() for request in requests if request.url.startswith("http")}
    moved = {request: size["responseBodySize"] + size["responseHeadersSize"] for request, size in sizes.items()}
    assert not tab.errors + tab.problems
    tab.close()
    tiles = [size for request, size in moved.items() if ".ome.zarr" in request.url]
    return {"mb": sum(moved.values()) / 1e6, "requests": len(moved), "tiles_mb": sum(tiles) / 1e6}


def _tile_costs(url, pid, store):
    """CPU milliseconds of the server, and the wall time at the client, against zarr reading the same chunks here."""
    array, key = zarr.open_array(store / "0", mode="r"), f"0/c/0/{FULL[0] // 2}/0/0"
    index = struct.unpack("<128q", (store / key).read_bytes()[-1028:-4])
    address, connection = "/" + "/".join([*store.parts[-3:], key]), HTTPConnection(urlparse(url).netloc)
    times, before, reading_cpu = {"served": [], "read": []}, _cpu_seconds(pid), 0.0
    for chunk in np.tile(np.arange(64), 20).tolist():
        offset, length, (row, column) = *index[2 * chunk : 2 * chunk + 2], divmod(chunk, 8)
        start = time.perf_counter()
        connection.request("GET", address, headers={"Range": f"bytes={offset}-{offset + length - 1}"})
        assert len(connection.getresponse().read()) == length
        middle, cpu = time.perf_counter(), time.process_time()
        array[0, FULL[0] // 2, row * CHUNK : (row + 1) * CHUNK, column * CHUNK : (column + 1) * CHUNK]
        reading_cpu += time.process_time() - cpu
        times["served"].append(middle - start)
        times["read"].append(time.perf_counter() - middle)
    cpu = {"served": _cpu_seconds(pid) - before, "read": reading_cpu}
    figures = {f"{name}_wall_ms": 1000 * np.median(values) for name, values in times.items()}
    return figures | {f"{name}_cpu_ms": 1000 * seconds / len(times[name]) for name, seconds in cpu.items()}


def _get(url, address):
    connection = HTTPConnection(urlparse(url).netloc)
    connection.request("GET", address)
    response = connection.getresponse()
    assert response.status == 200
    return response.read()


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return _write_study(tmp_path_factory.mktemp("large"), FULL, SUBJECTS)


def test_explorer_views_and_tiles(large, tmp_path, record):
    near = "at=0,0,0&field=0,0,2"
    with chromium() as browser:
        with _server(large) as (url, pid):
            figures = {"start_cpu_s": _cpu_seconds(pid), "first_view": _cost_of_view(browser, url, "")}
            figures["first_view_cpu_s"] = _cpu_seconds(pid) - figures["start_cpu_s"]
            screen = {"viewport": {"width": 1920, "height": 1080}, "device_scale_factor": 2}
            figures["first_view_4k"] = _cost_of_view(browser, url, "", **screen)
            figures["near_large"] = _cost_of_view(browser, url, near)
            figures["tile"] = _tile_costs(url, pid, study.micr(large, "01", STORE))
            figures["peak_mb"] = _peak_mb(pid)
        with _server(_write_study(tmp_path, SMALL, 2)) as (url, _):
            figures["near_small"] = _cost_of_view(browser, url, near)
    record(**figures)
    assert figures["first_view"]["mb"] < 5 and figures["peak_mb"] < 500
    assert figures["near_large"]["mb"] < 1.25 * figures["near_small"]["mb"]
    assert figures["tile"]["served_cpu_ms"] < 2 * figures["tile"]["read_cpu_ms"]


def test_explorer_memory_in_search_volumes_and_reach(large, record):
    with _server(large) as (url, pid):
        space = json.loads(_get(url, "/data/catalogue.json"))["spaces"][0]
        layers = {layer["id"]: layer for brain in space["brains"] for layer in brain["layers"]}
        work = {
            "search": [f"{space['atlases'][0]['regions']}/places.json"],
            "three_volumes": [
                f"{layers[one]['volume']}/volume.bin" for one in ("template/2PE", "sub-01/background", "sub-01/mask")
            ],
            "reach_of_4": [f"{injection['signal']}/400.bin" for injection in space["injections"][:4]],
            "reach_again": [f"{injection['signal']}/401.bin" for injection in space["injections"][:4]],
        }
        figures = {}
        for name, addresses in work.items():
            before = _cpu_seconds(pid)
            moved = sum(len(_get(url, f"/data/{address}")) for address in addresses)
            figures[name] = {"cpu_s": _cpu_seconds(pid) - before, "mb": moved / 1e6, "peak_mb": _peak_mb(pid)}
    record(**figures)
    assert figures["reach_again"]["peak_mb"] < 500
