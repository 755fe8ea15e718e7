"""Length, direction and recovery through the whole run, on planted axons."""

import json
from urllib.parse import parse_qsl
from urllib.request import urlopen

import numpy as np
import pytest
from lxml import html
from numcodecs import Blosc

from bmcr_app.explorer.stores import open_store
from support.app import bmcr_app, micr, rows_of, voxels
from support.browser import serving
from support.planted_axons import length_in, plant, sidecar, simulated_tissue, write_dataset
from support.steps import run_steps

PIXEL_UM, DEGREES = (1.2, 1.6), 30
ALONG = np.array([0, np.cos(np.radians(DEGREES)), -np.sin(np.radians(DEGREES))])  # columns run forward, rows down
CLASSICAL = '[tracer]\nmethod = "classical"\n'


def beside_agar(channels):
    """Agar shows the dark level."""
    agar = np.random.default_rng(0).poisson(8, (*channels.shape[:3], 100))
    return np.concatenate([channels, agar.astype(channels.dtype)], axis=3)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Four sagittal sections with straight axons, and a fifth that is black."""
    top = tmp_path_factory.mktemp("axons")
    channels, length_mm = plant(simulated_tissue((4, 400, 300)), PIXEL_UM, count=2, degrees=DEGREES)
    channels = np.pad(beside_agar(channels), ((0, 0), (0, 1), (0, 0), (0, 0)))
    bmcr_app(write_dataset(top / "bids", channels, PIXEL_UM, AnatomicalOrientation="AIL"), top / "out")
    return top / "bids", top / "out", length_mm


def test_the_maps_hold_the_planted_length_and_direction(planted):
    _, out, length_mm = planted
    assert length_in(out) == pytest.approx(length_mm, rel=0.15)
    assert sidecar(out, "space-2PE_desc-axonLength_density")["LengthMm"] == pytest.approx(length_in(out), rel=1e-4)
    length, vectors = (
        voxels(micr(out, f"space-2PE_desc-{n}.nii.gz")) for n in ("axonLength_density", "axon_orientation")
    )
    assert vectors.shape == (*length.shape, 3)
    assert np.median(vectors[length > 10] @ ALONG) > 0.95
    assert voxels(micr(out, "space-2PE_desc-axonUnresolved_mask.nii.gz")).sum() < 0.1 * np.count_nonzero(length)


def test_recovery_rises_with_brightness_in_the_sections_that_are_alive(planted):
    rows, keys = rows_of(micr(planted[1], "desc-tracer_recovery.tsv")), sidecar(planted[1], "desc-tracer_recovery")
    shares = {float(row["brightness"]): float(row["share_found"]) for row in rows}
    assert shares[0.125] < 0.5 < 0.95 < min(shares[4], shares[16], shares[64])
    assert 0.125 < keys["FaintestFound"] < 2
    assert keys["FalseArea"] < 1e-4
    assert keys["Sections"] == [1, 2, 3, 4]
    assert float(rows[-1]["counts"]) == pytest.approx(64 * 300, rel=0.1)


def test_the_report_shows_them(planted):
    page = (planted[1] / "sub-01.html").read_text()
    assert f"{length_in(planted[1]):.1f} mm" in page
    assert "Faintest axon found" in page
    assert "<dt>No signal</dt><dd>5</dd>" in page
    assert "Recovery is poor" not in page


def test_the_reports_links_hold_in_the_site_and_a_flagged_section_leads_to_its_plane(planted):
    stored = html.parse(planted[1] / "sub-01.html")
    with serving(planted[1]) as url:
        served = html.fromstring(urlopen(f"{url}sub-01.html").read())
    assert served.xpath("//a/@href") == stored.xpath("//a/@href")
    (link,) = served.xpath("//section[.//h2='Section quality']//td/a[.='5']/@href")
    place = np.array(dict(parse_qsl(link.partition("#")[2]))["at"].split(","), float)
    grid = open_store(micr(planted[1], "space-2PE_desc-stitched_2PE.ome.zarr")).grid
    assert grid.to_index(place)[0] == pytest.approx(4, abs=0.01)


def test_the_explorer_colours_a_direction_whatever_its_sign(planted):
    with serving(planted[1]) as url:
        (space,) = json.load(urlopen(f"{url}data/catalogue.json"))["spaces"]
        layers = {layer["kind"]: layer for layer in space["brains"][0]["layers"]}
        plane = urlopen(f"{url}data/{layers['direction']['stack']}/2.bin").read()
    assert all("stack" in layers[kind] for kind in ("length", "unresolved"))
    colours = np.frombuffer(Blosc().decode(plane), np.float32).reshape(3, -1)
    assert np.median(colours[:, colours.any(axis=0)], axis=1) == pytest.approx(np.abs(ALONG), abs=0.05)


@pytest.mark.parametrize(
    ("thresholds", "warning"),
    [("high_threshold = 3000", "of the synthetic axons"), ("high_threshold = 10", "tissue without tracer was marked")],
)
def test_the_runs_own_bad_thresholds_are_warned_of(planted, tmp_path, thresholds, warning):
    (config := tmp_path / "config.toml").write_text(f"{CLASSICAL}{thresholds}\n")
    assert any(warning in text for text in run_steps(planted[0], tmp_path / "out", config).warnings)


def test_an_offset_and_a_gain_change_neither_recovery_nor_length(tmp_path):
    channels = beside_agar(plant(simulated_tissue((2, 300, 300)), 1.4, count=2)[0])
    (config := tmp_path / "config.toml").write_text(CLASSICAL)
    found = []
    for name, pixels in (("plain", channels), ("moved", 2 * channels + 5000)):
        run_steps(write_dataset(tmp_path / name, pixels, 1.4), out := tmp_path / f"{name}-out", config)
        keys = sidecar(out, "desc-tracer_recovery")
        found.append([length_in(out), keys["FaintestFound"], keys["ShareFound"]])
    assert found[1] == pytest.approx(found[0], rel=0.05)
