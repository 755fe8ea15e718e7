"""What the server and the export give out, what they refuse, and how they say so."""

import gzip
import hashlib
import json
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from urllib.parse import urlparse

import numpy as np
import pytest
import tensorstore

from bmcr_app.explorer.site import ExplorerSite
from support import ROOT, study
from support.app import BIN, bmcr, stamps_of
from support.browser import serving

STORE = "sub-01/micr/sub-01_sample-brain_space-Box_desc-stitched_2PE.ome.zarr"


def ask(url, address, method="GET", **headers):
    connection = HTTPConnection(urlparse(url).netloc)
    connection.request(method, address, headers=headers)
    response = connection.getresponse()
    body = response.read()
    connection.close()
    return response.status, body, response.headers


def layers_of(url):
    spaces = json.loads(ask(url, "/data/catalogue.json")[1])["spaces"]
    return {layer["id"]: layer for brain in spaces[0]["brains"] for layer in brain["layers"]}


def test_the_command_serves_on_loopback_until_it_is_stopped_and_writes_nothing(out):
    before = stamps_of(out.parent)
    command = [BIN / "python", "-c", "from bmcr_app.cli.tools import main; raise SystemExit(main())"]
    with subprocess.Popen(
        [*command, "explore", out, "--port", "0"],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            url = process.stdout.readline().split()[1]
            assert urlparse(url).hostname == "127.0.0.1" and b"<title>" in ask(url, "/")[1]
            assert ask(url, f"/data/{layers_of(url)['sub-01/density']['volume']}/volume.bin")[0] == 200
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0 and stamps_of(out.parent) == before


def test_a_port_in_use_gets_a_clear_message(out):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        outcome = bmcr("explore", out, "--port", port, check=False)
    assert outcome.status == 75 and f"Port {port} is in use" in outcome.text


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--port", "70000"], 64, "is not a port"),
        (["--participant-label", "7"], 18, "no subject '7'. Choose from: 01, 02"),
        (["--spaces", "MNI"], 64, "Choose from: Box, native"),
        (["--templates-dir", "nowhere"], 66, "is not a folder"),
    ],
)
def test_mistakes_are_named(out, words, status, message):
    outcome = bmcr("explore", out, *words, check=False)
    assert outcome.status == status and message in outcome.text


def test_a_folder_without_results_is_refused(tmp_path):
    assert "holds no results" in bmcr("explore", tmp_path, check=False).text
    assert "is not a folder" in bmcr("explore", tmp_path / "absent", check=False).text


def test_only_its_own_names_and_allowed_origins_are_answered(out):
    with serving(out, names=["Lab-Box"], origins=["https://viewer.example/"]) as url:
        for host in ("localhost:1", "127.0.0.1", "[::1]:80", "lab-box:8642"):
            assert ask(url, "/", Host=host)[0] == 200
        for host in ("other.example", "localhost.other.example", "127.0.0.1.example:80", "192.0.2.1", ""):
            assert ask(url, f"/{STORE}/zarr.json", Host=host)[0] == 403
        for origin, allowed in (("https://viewer.example", True), ("https://other.example", False)):
            assert ("Access-Control-Allow-Origin" in ask(url, f"/{STORE}/zarr.json", Origin=origin)[2]) == allowed


def test_it_only_reads_and_gives_out_nothing_but_the_site(own_out):
    private = own_out.parent / "private.json"
    private.write_text('"private"')
    (own_out / STORE / "0/c/0/3/0/0").unlink()
    (own_out / STORE / "0/c/0/3/0/0").symlink_to(private)
    linked = study.micr(own_out, "02", "space-Box_desc-tracer_density.nii.gz")
    linked.symlink_to(linked.rename(own_out.parent / "moved.nii.gz"))
    with serving(own_out) as url:
        assert {ask(url, f"/{STORE}/zarr.json", method)[0] for method in ("PUT", "POST", "DELETE", "PATCH")} == {405}
        stack = layers_of(url)["sub-01/density"]["stack"]
        addresses = ["/../private.json", "/%2e%2e/private.json", f"/{private}", f"/{STORE}/../../../../private.json"]
        addresses += [f"/{STORE}/0/c/0/3/0/0", f"/{STORE}/", "/logs/spaces.json", "/%00", "/js/../../install.sh"]
        addresses += [f"/data/{stack}/{name}" for name in ("30.bin", "-1.bin", "x.bin", "..")]
        assert {address: ask(url, address)[0] for address in addresses} == dict.fromkeys(addresses, 404)
        assert "missing" in layers_of(url)["sub-02/density"]


def test_ranges_follow_the_standard(url, out):
    address = f"{STORE}/0/c/0/19/0/0"
    whole = (out / address).read_bytes()
    for wanted, part in {"3-9": whole[3:10], "-20": whole[-20:], "5-": whole[5:], "0-99999999": whole}.items():
        assert ask(url, f"/{address}", Range=f"bytes={wanted}")[:2] == (206, part)
    assert ask(url, f"/{address}", Range=f"bytes={len(whole)}-")[0] == 416
    assert ask(url, f"/{address}", "HEAD")[2]["Content-Length"] == str(len(whole))


def test_text_is_zipped_and_shards_are_not_and_every_reply_has_the_guarding_headers(url, out):
    zipped = {"Accept-Encoding": "gzip"}
    status, body, headers = ask(url, "/js/main.js", **zipped)
    assert (status, gzip.decompress(body)) == (200, (ROOT / "resources/explorer/js/main.js").read_bytes())
    assert headers["Content-Type"] == "text/javascript; charset=utf-8"
    shard = f"{STORE}/0/c/0/19/0/0"
    assert ask(url, f"/{shard}", **zipped)[1] == (out / shard).read_bytes()
    assert ask(url, "/js/main.js", Range="bytes=0-999", **zipped)[1] == gzip.decompress(body)[:1000]
    for address in ("/", "/absent", f"/{shard}"):
        headers = ask(url, address)[2]
        assert (headers["X-Content-Type-Options"], headers["Cache-Control"]) == ("nosniff", "no-cache")
        assert headers["Content-Security-Policy"] == "frame-ancestors 'self'"


def test_an_allowed_origin_may_ask_for_ranges_and_a_star_allows_none(out):
    viewer = {"Origin": "https://viewer.example"}
    preflight = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
    with serving(out, origins=[viewer["Origin"], "*"]) as url:
        status, _, headers = ask(url, f"/{STORE}/zarr.json", "OPTIONS", **viewer, **preflight)
        assert (status, headers["Access-Control-Allow-Origin"]) == (200, viewer["Origin"])
        assert ask(url, f"/{STORE}/zarr.json", **viewer)[2]["Access-Control-Expose-Headers"] == "Content-Range"
        assert "Access-Control-Allow-Origin" not in ask(url, "/", Origin="https://other.example")[2]


def test_tiles_do_not_wait_for_images_that_are_being_made(out, monkeypatch):
    waiting, arrived, release = 60, threading.Semaphore(0), threading.Event()  # more than Starlette has threads

    def slow(*_):
        arrived.release()
        release.wait(20)
        return b""

    monkeypatch.setattr(ExplorerSite, "made_file", slow)
    with serving(out) as url, ThreadPoolExecutor(waiting) as clients:
        slow_ones = [clients.submit(ask, url, "/data/any/volume.bin") for _ in range(waiting)]
        try:
            assert all(arrived.acquire(timeout=10) for _ in slow_ones)
            assert ask(url, f"/{STORE}/0/c/0/19/0/0", Range="bytes=0-9")[0] == 206
            assert not any(one.done() for one in slow_ones)
        finally:
            release.set()


def test_another_zarr_reader_opens_the_stores_over_http(url):
    """Neuroglancer's authors wrote this reader."""
    shape, affine = study.lattice("PIR", (0.2, 0.01, 0.01))
    for array, channel, value in (("0", 1, 500), ("labels/tracer/0", 0, 1)):
        store = {"driver": "zarr3", "kvstore": {"driver": "http", "base_url": f"{url}{STORE}/{array}/"}}
        section = tensorstore.open(store).result()[channel, 19, :, :450].read().result()
        assert np.array_equal(section, value * study.inside(study.TRACER["01"], shape, affine)[19, :, :450])
    assert json.loads(ask(url, f"/{STORE}/zarr.json")[1])["attributes"]["ome"]["version"] == "0.5"


def test_a_damaged_map_is_named_without_its_folder(own_out):
    path = study.micr(own_out, "01", "space-Box_desc-tracer_density.nii.gz")
    path.write_bytes(path.read_bytes()[:-60])
    with serving(own_out) as url:
        status, body, _ = ask(url, f"/data/{layers_of(url)['sub-01/density']['stack']}/about.json")
    assert status == 500 and body.decode().startswith(f"{path.name} is damaged")


def test_without_its_template_a_space_still_shows_its_sections(own_out):
    (own_out / "logs/spaces.json").unlink()
    with serving(own_out) as url:
        space = json.loads(ask(url, "/data/catalogue.json")[1])["spaces"][0]
        assert "stack" in layers_of(url)["sub-01/mask"]
    assert "--templates-dir" in space["noAtlas"] and "--templates-dir" in space["flat"]["missing"]


def test_an_export_holds_what_was_chosen_and_no_path_and_replaces_only_an_export(out, tmp_path):
    site, chosen = tmp_path / "site", ("--participant-label", "sub-02", "--spaces", "Box")
    bmcr("explore", out, "--export", site, *chosen)
    assert [path.name for path in site.glob("sub-*")] == ["sub-02"]
    assert not any(str(out.parent) in path.read_text() for path in site.rglob("*.json"))
    bmcr("explore", out, "--export", site, *chosen)
    (site / "notes.txt").write_text("mine")
    for folder in (site, site / "notes.txt", out, out.parent):
        before = stamps_of(site), stamps_of(out)
        assert "Export to a new folder" in bmcr("explore", out, "--export", folder, check=False).text
        assert (stamps_of(site), stamps_of(out)) == before


def test_the_bundled_viewers_are_the_pinned_ones_with_their_licences():
    vendor = ROOT / "resources/explorer/vendor"
    pinned = {vendor / line.split()[1]: line.split()[0] for line in (vendor / "SHA256SUMS").read_text().splitlines()}
    assert {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in vendor.rglob("*.js")} == pinned
    assert all(any(path.parent.glob("LICENSE*")) for path in pinned)
