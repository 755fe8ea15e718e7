import http.server
import json
import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest

from bmcr_app.core.geometry import Grid
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair
from support import public_data
from support.app import bmcr, points_of, rows_of, save_nifti, voxels

GRID = Grid.of_sections((20, 24, 30), (0.2,) * 3, (0, 0, 5), "LIA")


@pytest.fixture
def files(tmp_path):
    """A brain whose midline, at x = −7.5, is neither 0 nor the middle of its grid."""
    brain = (((GRID.points() - (-7.5, 2, -2.3)) / (2, 1.6, 1.9)) ** 2).sum(axis=-1) < 1
    labels = brain * np.where(GRID.points()[..., 1] > 2, 614454277, 7).astype(np.int32)
    save_nifti(tmp_path / "image, new.nii.gz", brain * np.float32(90), GRID.affine)
    save_nifti(tmp_path / "labels.nii.gz", labels, GRID.affine)
    (tmp_path / "names.txt").write_text("614454277 Front\n")
    return tmp_path


def install(files, name, *more, image="image, new.nii.gz", check=True):
    words = ("--image", f"T2w={files / image}", "--templates-dir", files / "tf", *more)
    return bmcr("template", "import", name, *words, check=check)


def test_the_templateflow_client_reads_an_imported_template(files):
    labels = files / "labels.nii.gz"
    outcome = install(
        files, "A", "--mask", labels, "--cortex", f"{labels}:7", "--atlas", f"Two={labels},{files}/names.txt"
    )
    assert "named by number" in outcome.text
    script = (
        "from templateflow import api; import json;"
        "print(json.dumps([api.get_metadata('A'), *(str(api.get('A', **q)) for q in (dict(suffix='T2w', resolution=1),"
        "dict(atlas='Two', extension='nii.gz'), dict(atlas='Two', extension='tsv'), dict(label='cortex')))]))"
    )
    environment = {**os.environ, "TEMPLATEFLOW_HOME": str(files / "tf")}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    description, image, atlas, names, cortex = json.loads(printed)
    assert description["Midline"] == pytest.approx(-7.5, abs=0.02)
    assert voxels(image).max() == 90
    assert np.array_equal(voxels(atlas), voxels(labels))
    assert np.array_equal(voxels(cortex), voxels(labels) == 7)
    assert rows_of(names) == [{"index": "7", "name": "7"}, {"index": "614454277", "name": "Front"}]
    assert [path.name for path in (files / "tf").iterdir()] == ["tpl-A"]
    assert "atlases   Two" in bmcr("template", "list", "--templates-dir", files / "tf").text
    assert not os.path.exists(os.environ["TEMPLATEFLOW_HOME"])  # noqa: PTH110


def test_an_atlas_without_a_table_is_added_later_and_named_by_number(files):
    install(files, "A")
    bmcr("template", "import", "A", "--atlas", f"Bare={files}/labels.nii.gz", "--templates-dir", files / "tf")
    assert TemplateLibrary.of(files / "tf").get("A").atlas("Bare").names == {7: "7", 614454277: "614454277"}


@pytest.mark.parametrize("mistake", ["reserved", "empty mask", "elsewhere", "micrometres", "fractions"])
def test_a_refused_import_leaves_nothing_behind(files, mistake):
    data, affine = voxels(files / "labels.nii.gz"), GRID.affine
    other = files / "other.nii.gz"
    name, words, cause, content = {
        "reserved": ("flatmap", (), "reserved", (data, affine)),
        "empty mask": ("A", ("--mask", other), "empty mask", (0 * data, affine)),
        "elsewhere": ("A", ("--atlas", f"B={other}"), "mostly outside", (data, np.diag([0.2, 0.2, 0.2, 1]))),
        "micrometres": (
            "A",
            ("--image", f"T1w={other}"),
            "not the size of a brain",
            (data, np.diag([200, 200, 200, 1])),
        ),
        "fractions": ("A", ("--atlas", f"B={other}"), "not a label image", ((data > 0) * 0.5, affine)),
    }[mistake]
    save_nifti(other, *content)
    outcome = install(files, name, *words, check=False)
    assert outcome.status in (64, 65)
    assert cause in outcome.text
    assert not list(files.glob("tf/*"))


def test_routes_chain_links_in_order_and_notice_a_replaced_image(files):
    for name in "ABCD":
        install(files, name)
    library = TemplateLibrary.of(files / "tf")
    moves = {"AB": np.array([[2.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]), "CB": np.eye(4)}
    moves["CB"][0, 3] = 1
    for (moving, fixed), matrix in moves.items():
        pair = TransformPair(Transform((Linear(np.linalg.inv(matrix)),)), Transform((Linear(matrix),)))
        write_link(library.get(moving), library.get(fixed), pair, {})
    (files / "in.tsv").write_text("x\ty\tz\n3\t1\t1\n")

    def carry(source, target, check=True):
        words = (files / "in.tsv", files / "out.tsv", "--from", source, "--to", target, "--templates-dir", files / "tf")
        return bmcr("transform", *words, check=check)

    carry("A", "C")
    assert np.allclose(points_of(files / "out.tsv"), [[5, 1, 1]])
    carry("C", "A")
    assert np.allclose(points_of(files / "out.tsv"), [[2, 1, 1]])
    assert "bmcr template link A D" in carry("A", "D", check=False).text
    install(files, "B", image="labels.nii.gz")
    assert "was replaced" in carry("A", "B", check=False).text


@pytest.fixture
def mirror():
    """A loopback server that breaks off its first reply for the T2w image, and lets the client resume."""
    folder, asked = public_data("marmoset-mbm3"), []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            body = (folder / self.path.rpartition("/")[2]).read_bytes()[start:]
            asked.append((self.path, start))
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if "damaged" in self.path:
                body = body[::-1]
            self.wfile.write(body[:100_000] if "T2W" in self.path and not start else body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def test_fetch_resumes_shows_the_licence_and_installs_every_atlas(tmp_path, mirror):
    address, asked = mirror
    outcome = bmcr("template", "fetch", "MBMv3", "--source", address, "--templates-dir", tmp_path)
    assert ("/Pitt_marmoset.T2W.nii.gz", 100_000) in asked
    assert "CC BY-NC-SA 4.0" in outcome.text
    assert [path.name for path in tmp_path.iterdir()] == ["tpl-MBMv3"]
    template, source = TemplateLibrary.of(tmp_path).get("MBMv3"), public_data("marmoset-mbm3")
    assert len(template.atlases) == len(list(source.glob("*.txt"))) - 1
    assert template.midline == pytest.approx(0, abs=0.01)
    assert np.array_equal(template.atlas("Paxinos").labels.data, voxels(source / "Paxinos.nii.gz"))
    assert np.array_equal(template.mask("cortex").data, voxels(source / "TissueSeg6.nii.gz") == 1)
    tracts = template.atlas("MBMwm")
    assert tracts.names[6].startswith("ac[")
    assert voxels(source / "MBM_wm.nii.gz")[..., 5][tracts.labels.data == 6].all()


def test_a_wrong_checksum_installs_nothing(tmp_path, mirror):
    copy = shutil.copytree(public_data("marmoset-mbm3"), tmp_path / "copy", copy_function=shutil.copyfile)
    (copy / "Paxinos.txt").write_text("1 other")
    for source in (copy, f"{mirror[0]}/damaged"):
        outcome = bmcr(
            "template", "fetch", "MBMv3", "--source", source, "--templates-dir", tmp_path / "tf", check=False
        )
        assert outcome.status == 65
        assert "checksum" in outcome.text
        assert not list(tmp_path.glob("tf/*"))


def test_an_unknown_published_name_lists_the_known_ones(tmp_path):
    outcome = bmcr("template", "fetch", "Nonesuch", "--templates-dir", tmp_path, check=False)
    assert "MNI152Lin" in outcome.text
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("midline", ["-7500", "nan"])
def test_a_midline_that_would_put_the_whole_brain_on_one_side_is_refused(files, midline):
    outcome = install(files, "A", f"--midline={midline}", check=False)
    assert outcome.status == 64 and "Give it in mm" in outcome.text


def test_a_region_that_the_templates_grid_is_too_coarse_for_is_named(files):
    fine = GRID.with_spacing(0.2 / 3)
    labels = np.ones(fine.shape, np.uint8)
    labels[30, 30, 30] = 2
    save_nifti(files / "fine.nii.gz", labels, fine.affine)
    (files / "fine.txt").write_text("1 Brain\n2 Speck\n")
    assert "Speck" in install(files, "A", "--atlas", f"Fine={files}/fine.nii.gz,{files}/fine.txt").text
