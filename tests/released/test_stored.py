"""What the released commit stored opens whole with today's commands."""

import json
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from urllib.request import urlopen

import numpy as np
import pytest
import tifffile
import zarr

from support.app import bmcr, bmcr_app, micr, points_of, rows_of, stamps_of, voxels
from support.released import PIXEL_UM, TILED, WHOLE, lost_outputs, output_names, run_released

STORE = "space-2PE_desc-stitched_2PE.ome.zarr"
DENSITY = "space-Tiny_desc-tracer_density.nii.gz"
FLATMAP = "hemi-L_space-Tiny_desc-tracerDensity_flatmap.nii.gz"


def both_levels(study, out):
    bmcr_app(study.bids, out, "--config", study.config, "--output-spaces", "Tiny")
    bmcr_app(study.bids, out, "--config", study.config, level="group")


def stitched(out, subject):
    return zarr.open_array(micr(out, STORE, subject) / "0", mode="r")[:]


@contextmanager
def explorer(out):
    main = "from bmcr_app.cli.tools import main; raise SystemExit(main())"
    command = [sys.executable, "-c", main, "explore", out, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[1]
        finally:
            process.send_signal(signal.SIGTERM)


def fetch(url):
    with urlopen(url) as response:
        return response.read()


def link_targets(catalogue):
    """The ids that a copied link can hold."""
    for space in catalogue["spaces"]:
        yield from ((space["id"], atlas["id"]) for atlas in space["atlases"])
        layers = (layer for brain in space["brains"] for layer in brain["layers"])
        yield from ((space["id"], layer["id"]) for layer in layers if "missing" not in layer)


def resources(entry, place=()):
    """Each id of data in a catalogue, by its place there. The ids are hashes, which only the catalogue hands out."""
    if isinstance(entry, str) and re.fullmatch("[0-9a-f]{12}", entry):
        yield place, entry
    elif isinstance(entry, dict):
        for key, value in entry.items():
            yield from resources(value, (*place, key))
    elif isinstance(entry, list):
        for number, item in enumerate(entry):
            key = item.get("id", item.get("name", number)) if isinstance(item, dict) else number
            yield from resources(item, (*place, key))


def test_both_levels_run_again_and_lose_nothing(released_study, stored):
    raw = stamps_of(stored.bids)
    both_levels(stored, stored.out)
    assert stamps_of(stored.bids) == raw
    assert lost_outputs(output_names(released_study.out), stored.out) == []
    for subject in (TILED, WHOLE):
        assert np.array_equal(stitched(stored.out, subject), stitched(released_study.out, subject))
        maps = [voxels(micr(study.out, DENSITY, subject)).ravel() for study in (stored, released_study)]
        assert np.corrcoef(*maps)[0, 1] > 0.95
    then, today = (tomllib.loads((study.out / "logs/config.toml").read_text()) for study in (released_study, stored))
    del then["format_version"]
    assert [(table, key) for table in then for key in then[table] if key not in today[table]] == []
    assert today["registration"]["effort"] == then["registration"]["effort"] == 0.1


def test_the_group_level_takes_the_subjects_as_they_were_stored(released_study, stored):
    table = "group/space-Tiny_atlas-Areas_stat-density_desc-anterograde_matrix.tsv"
    (stored.out / table).unlink()
    bmcr_app(stored.bids, stored.out, "--config", stored.config, "--no-template", level="group")
    then, today = rows_of(released_study.out / table), rows_of(stored.out / table)
    assert len(then) == 2
    assert [{column: row[column] for column in then[0]} for row in today] == then


def test_the_stored_settings_and_group_template_serve_a_new_plan(stored):
    words = ("--config", stored.out / "logs/config.toml", "--output-spaces", "Study", "--dry-run")
    assert "Nothing was written" in bmcr_app(stored.bids, stored.out, *words).text


def test_the_explorer_answers_at_every_released_address(released_study):
    site = released_study.top / "site"
    then = json.loads((site / "data/catalogue.json").read_text())
    stores = [path for path in site.glob("sub-*/**/*") if path.is_file()]
    assert stores and {one for _, one in resources(then)} == {folder.name for folder in site.glob("data/*/")}
    with explorer(released_study.out) as url:
        assert b"<title>" in fetch(url) == fetch(f"{url}index.html")
        assert [path for path in stores if fetch(f"{url}{path.relative_to(site)}") != path.read_bytes()] == []
        pages = sorted(released_study.out.glob("*.html"))
        assert pages and all(fetch(url + page.name) == page.read_bytes() for page in pages)
        linked = {name for page in pages for name in re.findall(r'href="\./([^"]+\.(?:tsv|svg))"', page.read_text())}
        assert linked and all(fetch(url + name) == (released_study.out / name).read_bytes() for name in linked)
        today = json.loads(fetch(f"{url}data/catalogue.json"))
        ids = dict(resources(today))
        for old, new in {(old, ids[place]) for place, old in resources(then)}:
            for path in (site / "data" / old).iterdir():
                fetch(f"{url}data/{new}/{path.name}")  # raises unless it is served
    assert set(link_targets(then)) - set(link_targets(today)) == set()


def test_a_released_export_is_replaced_by_todays(stored):
    site = stored.top / "site"
    (page := site / "index.html").write_text("old")
    bmcr("explore", stored.out, "--export", site)
    assert "<title>" in page.read_text()


@pytest.mark.parametrize(
    ("kind", "source"),
    [
        ("flatmap", FLATMAP),
        ("profile", FLATMAP),
        ("profile", "space-Tiny_atlas-Areas_desc-tracer_profiles.tsv"),
        ("section", DENSITY),
        ("section", "space-Tiny_desc-stitched_2PE.ome.zarr"),
        ("matrix", "space-Tiny_atlas-Areas_stat-density_desc-anterograde_matrix.tsv"),
        ("sites", "space-Tiny_injections.tsv"),
    ],
)
def test_figures_are_drawn_from_the_stored_results(released_study, tmp_path, kind, source):
    out = released_study.out
    path = out / "group" / source if kind in ("matrix", "sites") else micr(out, source)
    bmcr("figure", kind, path, tmp_path / "figure.svg")
    assert "<svg" in (tmp_path / "figure.svg").read_text()
    assert rows_of(tmp_path / "figure.tsv")


def test_templates_and_transforms_give_the_released_answers(released_tree, stored):
    (points := stored.top / "points.tsv").write_text("x\ty\tz\n-0.6\t0.1\t0.3\n0.5\t-0.2\t-0.3\n")
    xfm = next(stored.out.glob("sub-01/xfm/*from-Tiny_to-2PE*.h5"))
    library = ("--templates-dir", stored.templates)
    commands = {
        "subject": ("transform", "--xfm", xfm, points),
        "flat": ("transform", "--from", "Tiny", "--to", "flatmap", *library, points),
        "regions": ("whereami", "--space", "Tiny", "--points", points, *library, "--output"),
    }
    run_released(
        released_tree, *(("bmcr", *words, stored.top / f"{name}-then.tsv") for name, words in commands.items())
    )
    for name, words in commands.items():
        bmcr(*words, stored.top / f"{name}.tsv")
        then, today = rows_of(stored.top / f"{name}-then.tsv"), rows_of(stored.top / f"{name}.tsv")
        assert then and [{column: row[column] for column in then[0]} for row in today] == then
    assert np.isfinite(points_of(stored.top / "subject.tsv")).all()


def test_a_stored_model_gives_the_released_mask(released_study, tmp_path):
    words = ("--model", released_study.model, "--pixel-size", PIXEL_UM, "--device", "cpu")
    bmcr("segment", released_study.top / "section.tif", tmp_path / "mask.tif", *words)
    then = tifffile.imread(released_study.top / "mask.tif")
    assert 0.02 < then.mean() < 0.2
    assert np.array_equal(tifffile.imread(tmp_path / "mask.tif"), then)


def test_training_goes_on_from_a_stored_model(released_study, tmp_path):
    top, words = released_study.top, ("--steps", 1, "--pixel-size", PIXEL_UM, "--device", "cpu")
    model = tmp_path / "further.safetensors"
    bmcr("train", "tracer", top / "images", top / "labels", model, "--start", released_study.model, *words)
    assert model.read_bytes() != released_study.model.read_bytes()
