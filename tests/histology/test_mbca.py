"""`bmcr mbca import`, from saved replies and from a server on this machine. The live service is never contacted."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import nibabel as nib
import numpy as np
import pytest
from cortex.shapes import install_brain
from histology.cells_scene import on_cortex, spheres

from bmcr_app.core.volume import Volume
from bmcr_app.histology.retrograde.areas import NearestVoxel, find_area
from bmcr_app.histology.retrograde.mbca import looks_reversed
from bmcr_app.importers import mbca_client
from bmcr_app.io.images import nifti
from bmcr_app.io.plots import mbca
from bmcr_app.io.tables.label_tables import read_region_names
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import Atlas, Template
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair
from support import public_data
from support.app import bmcr, points_of, rows_of, stamps_of, voxels

ROSTRAL = np.array([0.0, 12.0, 9.0])
"""Stereotaxic coordinates are the spheres', plus this."""
CENTRE, CELLS = on_cortex("L", 9, 90), np.array([on_cortex("L", 4, 180 + i) for i in range(30)])
HEADERS = ["case_id", "tracer_id", "target", "source", "M-L", "A-P", "D-V", "laminar position"]


def listing(*ids):
    x, y, z = CENTRE + ROSTRAL
    place = {"M-L": f"{-x:.2f}", "A-P": f"{y:.2f}", "D-V": f"{z:.2f}", "area": "A10", "memo": "=1"}
    return {"injections": [{"id": name, "display_name": name.replace("X", ""), **place} for name in ids]}


def cells(name, caudal=-1, points=CELLS, width=8):
    places = [[f"{-x:+.2f}", f"{caudal * y:+.2f}", f"{z:+.2f}"] for x, y, z in points + ROSTRAL]
    rows = [[*name.split("-"), "A10", "A9", *place, (1, 1, -1, 0, 1)[i % 5]][:width] for i, place in enumerate(places)]
    return {"headers": HEADERS[:width], "cells": rows, "total_cells": len(rows)}


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    root = tmp_path_factory.mktemp("mbca")
    ball = Template("Ball", shutil.copytree(spheres(tmp_path_factory).folder, root / "tpl-Ball"))
    there, back = np.eye(4), np.eye(4)
    there[:3, 3], back[:3, 3] = ROSTRAL, -ROSTRAL
    origin = install_brain(root, "MBCA", spacing=0.3, offset=ROSTRAL)
    write_link(origin, ball, TransformPair(Transform((Linear(there),)), Transform((Linear(back),))), {})
    return root


@pytest.fixture
def run(templates, tmp_path):
    def call(source, *words):
        words = ("--source", source, "--templates-dir", templates, *words)
        return bmcr("mbca", "import", tmp_path / "out", *words, check=False)

    return call


@pytest.fixture
def saved(tmp_path):
    def save(replies, **files):
        (tmp_path / "saved").mkdir(exist_ok=True)
        for name, content in {"injections": listing(*replies), **replies, **files}.items():
            (tmp_path / "saved" / f"{name}.json").write_text(json.dumps(content))
        return tmp_path / "saved"

    return save


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = parse_qs(urlsplit(self.path).query).get("injection_id", ["injections"])[0]
        self.server.asked.append(name)
        fault = next(self.server.faults.get(name, iter(())), None)
        body = json.dumps(listing("CJ1X-DY", "CJ2-FB") if name == "injections" else cells(name)).encode()
        body = b"<html>Back soon</html>" if fault == "page" else body
        self.send_response(fault if isinstance(fault, int) else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:50] if fault == "cut" else body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(mbca_client, "_FIRST_WAIT_S", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as own:
        own.asked, own.faults, own.url = [], {}, f"http://127.0.0.1:{own.server_port}/api/v1/"
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def test_cells_reach_a_linked_space_as_tables_densities_and_flatmaps(run, saved, tmp_path):
    assert run(saved({"CJ1X-DY": cells("CJ1X-DY")}), "--output-spaces", "Ball").status == 0
    out = tmp_path / "out"
    stem = f"{out}/sub-CJ1X/micr/sub-CJ1X_sample-brain_stain-DY"
    table = f"{stem}_space-Ball_desc-retrograde_cells.tsv"
    assert np.abs(points_of(table) - CELLS).max() < 0.006
    assert {(one["area"], one["hemisphere"], one["mbca_area"]) for one in rows_of(table)} == {("front", "L", "A9")}
    assert np.abs(points_of(out / "space-Ball_injections.tsv") - CENTRE).max() < 0.006
    for what, count in (("total", 30), ("supragranular", 18), ("infragranular", 6)):
        for size in (100, 400):
            image = nib.load(f"{stem}_space-Ball_res-{size}um_desc-{what}_density.nii.gz")
            density = image.get_fdata()
            assert np.allclose(image.header.get_zooms(), size / 1000)
            assert density.sum() * (size / 1000) ** 3 == pytest.approx(count, rel=1e-4)
            middle = np.average(np.argwhere(density), axis=0, weights=density[density > 0])
            assert np.abs(nib.affines.apply_affine(image.affine, middle) - CELLS.mean(axis=0)).max() < 0.2
        path = f"{stem}_hemi-L_space-Ball_desc-{what}Density_flatmap.nii.gz"
        peak = nib.affines.apply_affine(nib.load(path).affine, np.argwhere(voxels(path) == voxels(path).max())[0])
        assert np.linalg.norm(points_of(table, ("flat_x", "flat_y")) - peak[:2], axis=1).min() < 0.3
    before = stamps_of(out / "sub-CJ1X")
    assert run(tmp_path / "saved", "--output-spaces", "Ball").status == 0 and stamps_of(out / "sub-CJ1X") == before


def test_passing_trouble_is_tried_again_and_replies_are_cached(run, server, tmp_path):
    server.faults = {"injections": iter([405]), "CJ1X-DY": iter([503, "cut", "page", 429])}
    assert run(server.url, "--injection", "cj1-dy").status == 0
    assert server.asked == ["injections"] * 2 + ["CJ1X-DY"] * 5
    assert run(server.url, "--injection", "CJ1").status == run(tmp_path / "out/sourcedata", "--no-cells").status == 0
    assert len(server.asked) == 7
    (tmp_path / "out/sourcedata/cells/CJ1X-DY.json").write_text("{")
    assert run(server.url, "--injection", "CJ1").status == run(server.url, "--no-cells", "--refresh").status == 0
    assert server.asked[7:] == ["CJ1X-DY", "injections"]


def test_an_import_that_the_server_broke_off_resumes(run, server, tmp_path):
    server.faults = {"CJ2-FB": iter([500] * mbca_client.ATTEMPTS)}
    broken, done = run(server.url), stamps_of(tmp_path / "out/sub-CJ1X")
    assert broken.status == 75 and "again to resume" in broken.text and done
    server.asked.clear()
    assert run(server.url).status == 0 and server.asked == ["CJ2-FB"]
    assert stamps_of(tmp_path / "out/sub-CJ1X") == done and (tmp_path / "out/sub-CJ2").is_dir()


def test_an_injection_that_the_server_refuses_does_not_hold_up_the_others(run, server, tmp_path):
    server.faults = {"CJ1X-DY": iter([400])}
    outcome = run(server.url)
    assert outcome.status == 65 and "NOT imported (CJ1X-DY)" in outcome.text and "answers 400" in outcome.text
    assert server.asked.count("CJ1X-DY") == 1 and (tmp_path / "out/sub-CJ2").is_dir()


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (cells("CJ1-DY", width=4), "leave the positions out"),
        (cells("CJ1-DY", caudal=1), "A-P must be positive caudal"),
        (cells("CJ1-DY", points=CELLS * 1000), "cannot be mm in a marmoset's brain"),
        (cells("CJ1-DY", points=CELLS - [0, 0, 9]), "lie in or near the brain"),
        (cells("CJ9-FB"), "holds cells of 'CJ9-FB'"),
        ({**cells("CJ1-DY"), "total_cells": 31}, "total_cells is 31"),
        ({"status": "Failure", "message": "not found"}, "has no list of cells, but 'not found'"),
    ],
)
def test_a_reply_that_would_give_wrong_maps_is_refused(run, saved, tmp_path, reply, message):
    outcome = run(saved({"CJ1-DY": reply}))
    assert outcome.status == 65 and message in outcome.text and "CJ1-DY.json" in outcome.text
    assert not (tmp_path / "out/sub-CJ1").exists()


def test_mistakes_of_use_are_named_before_any_maps(run, saved, tmp_path):
    source = saved({"CJ1-DY": cells("CJ1-DY", points=CELLS[:0])})
    assert "Atlas's own template" in run(source, "--from", "Ball").text
    assert "Try CJ1-DY" in run(source, "--injection", "CJ1-DX").text
    assert "does not exist" in run(tmp_path / "nowhere").text
    assert not (tmp_path / "out").exists()
    assert "lists no cells for CJ1-DY" in run(source).text
    (tmp_path / "out/dataset_description.json").write_text('{"Name": "Mine"}')
    assert "holds another dataset" in run(source).text


def test_the_portals_injections_lie_by_their_areas_in_another_atlas():
    """Marmoset Brain Mapping is in nearly the same pose, so a shift alone must fit, and only with the right signs."""
    injections = mbca.read_injections(
        public_data("marmoset-retrograde") / "margulies/injection_locations_on_flatmap.txt"
    )
    folder = public_data("marmoset-mbm3")
    atlas = Atlas(nifti.read_labels(folder / "Paxinos.nii.gz"), read_region_names(folder / "Paxinos.txt"))
    areas = np.array([find_area(atlas, one.area) for one in injections])
    assert len(injections) == 143 and injections[0].id == "CJ70X-DY" and None not in areas
    voxels_ = np.argwhere(atlas.labels.data)
    ids, places = atlas.labels.data[tuple(voxels_.T)], atlas.labels.grid.to_world(voxels_)
    middles = np.array([places[(ids == area) & (places[:, 0] < 0)].mean(axis=0) for area in areas])
    centres = np.array([one.centre for one in injections])
    shifted = centres + np.median(middles - centres, axis=0) * [0, 1, 1]
    distances = np.zeros(143)
    for area in set(areas):
        nearest = NearestVoxel(Volume(atlas.labels.data == area, atlas.labels.affine), 0)
        distances[areas == area] = nearest.find(shifted[areas == area], np.full((areas == area).sum(), "L"))[1]
    assert np.median(distances) < 0.1 and np.percentile(distances, 90) < 0.5


def test_a_sign_cannot_be_judged_near_the_interaural_line():
    around = np.random.default_rng(0).normal(0, 2, (200, 3))
    assert looks_reversed(around + np.array([-5, -12, 9]), np.array([-5, 12, 9]))
    assert not looks_reversed(around + np.array([-5, -1, 9]), np.array([-5, 1, 9]))
