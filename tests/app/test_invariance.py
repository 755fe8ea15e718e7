"""The same axons give the same numbers from any microscope, by either method, in tiles or in whole sections."""

import json
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

from bmcr_app.workflows.tracer.recovery import MeasureRecovery
from support import brains
from support.app import bmcr_app, centre_of, micr, points_of, rows_of, voxels
from support.axon_brains import PIXEL_UM, SHAPE, imaged, light_of, tissue_mask, with_power
from support.steps import run_steps

LIGHT = light_of(seed=1)
SECTIONS = np.arange(SHAPE[0])
ROWS, COLUMNS = np.ogrid[-1:1:90j, -1:1:90j]
VIGNETTING = 1.1 - 0.15 * (ROWS**2 + COLUMNS**2)


@pytest.fixture(autouse=True)
def without_planting(monkeypatch):
    """The recovery test has tests of its own, and would take as long as all the rest on so small a brain."""
    monkeypatch.setattr(MeasureRecovery, "_places", lambda *_: [])


def as_it_is(counts, section, tile):
    return counts


def write(root, layout, light, detector=as_it_is):
    """`detector` turns the photons of a tile or section into the pixels of its file."""
    if layout == "tiles":
        return brains.write_tiles(
            root, light, pixel=PIXEL_UM, record=lambda own, n, i: detector(imaged(own * VIGNETTING, 6 * n + i), n, i)
        )
    brain = np.stack([detector(imaged(light[:, n], n), n, None) for n in range(light.shape[1])], axis=1)
    return brains.write_sections(root, brain, PixelSize=[PIXEL_UM, PIXEL_UM, 50])


def by_section(out, name):
    return voxels(micr(out, f"space-2PE_desc-{name}.nii.gz")).transpose(1, 0, 2)[::-1]


def sidecar(out, name):
    return json.loads(micr(out, f"space-2PE_desc-{name}.json").read_text())


def run(bids, config=""):
    (path := bids.with_name("config.toml")).write_text(config)
    done = run_steps(bids, out := bids.with_name("out"), path)
    coverage = by_section(out, "coverage_probseg")
    return SimpleNamespace(
        out=out,
        warnings=" ".join(done.warnings),
        coverage=coverage,
        tracer=by_section(out, "tracer_density") * coverage,
        intensity=by_section(out, "tracer_intensity"),
        flags={int(row["section"]): row["flags"] for row in rows_of(micr(out, "desc-tracer_quality.tsv"))},
    )


CLASSICAL = '[tracer]\nmethod = "classical"\n[cells]\nmethod = "classical"\n'


def by_both_methods(bids):
    """The second run stitches nothing."""
    return {"classical": run(bids, CLASSICAL), "unet": run(bids)}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return cache(lambda layout: by_both_methods(write(tmp_path_factory.mktemp(layout) / "bids", layout, LIGHT)))


DETECTORS = {
    "offset 2000": lambda counts: counts + 2000,
    "offset 32768, gain 3": lambda counts: 3 * counts + 32768,
    "offset 5000, dim": lambda counts: np.rint(counts / 8 + 5000).astype("u2"),
    "8 bit": lambda counts: np.rint(np.minimum(counts / 16, 255)).astype("u1"),
    "signed": lambda counts: (counts.astype(int) - 32768).astype("i2"),
    "floats near 0.8": lambda counts: (counts / 400).astype("f4"),
}
CASES = [("sections", name) for name in DETECTORS if name != "offset 2000"]
CASES += [("tiles", name) for name in ("offset 2000", "offset 5000, dim")]


@pytest.mark.parametrize(("layout", "detector"), CASES)
def test_offset_gain_and_type_of_pixel_change_nothing(tmp_path, plain, layout, detector):
    bids = write(tmp_path / "bids", layout, LIGHT, lambda counts, *_: DETECTORS[detector](counts))
    for method, found in by_both_methods(bids).items():
        expected = plain(layout)[method]
        assert expected.tracer.sum() > 100
        assert found.tracer.sum() == pytest.approx(expected.tracer.sum(), rel=0.05), method
        assert found.intensity.sum() == pytest.approx(expected.intensity.sum(), rel=0.05), method
        assert np.array_equal(found.coverage, expected.coverage)
        assert set(found.flags.values()) == {"n/a"}
    sites, cells = "space-2PE_desc-injection_mask.nii.gz", "space-2PE_desc-injection_cells.tsv"
    assert np.allclose(centre_of(micr(found.out, sites)), centre_of(micr(expected.out, sites)), atol=0.01)
    assert len(points_of(micr(found.out, cells))) == pytest.approx(len(points_of(micr(expected.out, cells))), abs=1)


@pytest.mark.parametrize("layout", ["sections", "tiles"])
def test_a_threefold_drift_of_power_changes_little(tmp_path, plain, layout):
    bids = write(tmp_path / "bids", layout, with_power(LIGHT, np.geomspace(1.5, 0.5, SHAPE[0])))
    for method, found in by_both_methods(bids).items():
        expected = plain(layout)[method]
        for half in (SECTIONS < 4, SECTIONS >= 4):
            assert found.tracer[half].sum() == pytest.approx(expected.tracer[half].sum(), rel=0.15), method
            assert found.intensity[half].sum() == pytest.approx(expected.intensity[half].sum(), rel=0.15), method
    assert sidecar(found.out, "tracer_intensity")["DriftCorrection"] == "series"


@pytest.mark.parametrize(("layout", "offset"), [("sections", 0), ("tiles", 2000)])
def test_dead_sections_channels_and_tiles_are_named_gaps_and_stay_in_the_store(tmp_path, plain, layout, offset):
    def failing(counts, section, tile):
        counts = counts + offset
        if section == 0:
            counts[:] = 0
        elif section == 2:
            counts[1] = np.random.default_rng(tile).poisson(2, counts[1].shape) + offset
        elif section == 8 and tile in (None, 2):
            counts[:, *(np.s_[60:, 55:145] if tile is None else np.s_[:, :])] = 0
        return counts

    good = [1, 3, 4, 5, 6, 7, 9]
    for method, found in by_both_methods(write(tmp_path / "bids", layout, LIGHT, failing)).items():
        expected = plain(layout)[method]
        assert found.tracer[good].sum() == pytest.approx(expected.tracer[good].sum(), rel=0.05), method
        assert np.array_equal(found.coverage[good], expected.coverage[good])
        assert not found.coverage[[0, 2]].any()
        assert 81 <= (expected.coverage - found.coverage)[8].sum() <= 100  # a tile is 9 × 9 bins
        assert {n: flag for n, flag in found.flags.items() if flag != "n/a"} == {1: "dead", 3: "dead", 9: "gap"}
        assert "Section 1, 3 has no signal" in found.warnings
        assert "Section 9 has a gap" in found.warnings
    stored = zarr.open_array(micr(found.out, "space-2PE_desc-stitched_2PE.ome.zarr") / "0")
    assert np.median(stored[0, 2][tissue_mask()[2]]) == pytest.approx(offset + 410, abs=20)
    assert not zarr.open_array(micr(found.out, "space-2PE_desc-stitched_2PE.ome.zarr") / "labels/tracer/0")[0, 2].any()


def test_excluded_sections_change_no_other(tmp_path, plain):
    def garbled(counts, section, _):
        return np.random.default_rng(section).integers(0, 30_000, counts.shape, "u2") if section < 4 else counts

    bids = write(tmp_path / "bids", "sections", LIGHT, garbled)
    (table := micr(bids / "derivatives/annotations", "sections.tsv")).parent.mkdir(parents=True)
    table.write_text("section\n1\n2\n3\n4\n")
    found = run(bids, CLASSICAL)
    assert np.array_equal(found.tracer[4:], plain("sections")["classical"].tracer[4:])
    assert all("excluded" in found.flags[number] for number in (1, 2, 3, 4))
    assert "Section" not in found.warnings


def test_a_tracer_channel_that_is_dead_throughout_is_not_seen_and_the_run_finishes(tmp_path):
    bids = write(
        tmp_path / "bids", "sections", LIGHT[:, 3:7], lambda counts, *_: counts * np.uint16([[[1]], [[0]], [[1]]])
    )
    assert "tracer channel has no signal in any section" in bmcr_app(bids, out := tmp_path / "out").text
    assert not by_section(out, "coverage_probseg").any()
    assert by_section(out, "injection_mask").any()


def test_a_saturated_core_does_not_darken_far_regions(tmp_path, plain):
    """The core reaches beyond the site that the injection channel shows."""
    z, y, x = np.indices(SHAPE)
    light = LIGHT.copy()
    light[1] += 60_000 * np.exp(-((((10 * (z - 5)) ** 2 + (y - 55) ** 2 + (x - 65) ** 2) / 30**2) ** 4)) * 1.08
    found = run(write(tmp_path / "bids", "sections", light, lambda counts, *_: np.minimum(counts, 16_383)), CLASSICAL)
    far = np.s_[:, 12:]
    assert found.intensity[far].sum() == pytest.approx(plain("sections")["classical"].intensity[far].sum(), rel=0.35)
    assert sidecar(found.out, "tracer_intensity")["SaturatedCoreMm3"] > 0


def test_the_normalisation_is_a_setting_that_the_sidecar_names(tmp_path):
    light = LIGHT.copy()
    light[1, 0, 70:80, 100:110] += 20_000
    bids = write(tmp_path / "bids", "sections", light)
    usual = run(bids, CLASSICAL)
    keys, outside = sidecar(usual.out, "tracer_intensity"), by_section(usual.out, "injection_mask") == 0
    assert keys["Normalisation"] == "percentile99"
    assert np.mean(usual.intensity[outside & (usual.tracer > 0)] == 1) == pytest.approx(0.01, abs=0.003)

    found = run(bids, f'{CLASSICAL}[intensity]\nnormalise = "maximum"\nconnected = true\ndilation_um = 0')
    assert sidecar(found.out, "tracer_intensity")["Normalisation"] == "maximum"
    assert sidecar(found.out, "tracer_intensity")["StrongestSignal"] == pytest.approx(20_000, rel=0.05)
    assert (found.intensity == 1).sum() == 1
    connected = by_section(found.out, "tracerConnected_density")
    assert connected.any() and np.array_equal(connected, found.tracer * (connected > 0))
    run(bids, CLASSICAL)
    assert not list(found.out.rglob("*Connected*"))
