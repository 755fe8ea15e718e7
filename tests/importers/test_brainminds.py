"""The Brain/MINDS release, from stand-ins on a loopback server or on disk. The real one is never asked."""

import json
import shutil

import numpy as np
import pytest

from bmcr_app.importers.brainminds.release import listing
from bmcr_app.spaces import download
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.template import linking
from support import public_data
from support.app import bmcr, points_of, save_nifti, stamps_of, voxels
from support.brainminds import (
    AVERAGE,
    FULL,
    LICENCE,
    WARPS,
    real_box,
    serving,
    toy_labels,
    write_average,
    write_case,
    write_itk,
)

FINE, SMALL = real_box(0.25), real_box(0.5)
TO_MBM = np.array([1.0, -2.0, 1.5])
"""Where the stand-in of our MBMv3 lies."""
DSI_ORIGIN = np.array([0, -11.3, -9.7])
CASES = {
    "A8aV-R01_0029-TT22": ((-3.5, 9, 1), 1),
    "A8aV-R01_0030-TT23": ((-3, 11, 0), 0),
    "A9-R01_0053-TT32": ((-2, -3, 4), 1),
}
TARGET = (3, 3, 0)
TRACER = (
    "BMCR_core_data/Processed_tracer_data/A9-R01_0053-TT32/3D_stacks_small/anterograde_tracer_positive_voxels.nii.gz"
)


def write_warps(top, shift):
    write_itk(top / WARPS / "STPT_2_MBM.h5", -shift, SMALL)
    write_itk(top / WARPS / "MBM_2_STPT.h5", shift, SMALL)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    top = tmp_path_factory.mktemp("bucket") / "BMCR_v02"
    write_average(top, toy_labels(*FINE)[0], FINE[1], toy_labels(*SMALL)[1], SMALL[1])
    write_warps(top, TO_MBM - DSI_ORIGIN)
    truth = {
        name: write_case(top, name, SMALL, FINE[1], site, TARGET, first_index=first)
        for name, (site, first) in CASES.items()
    }
    return top, truth


@pytest.fixture(scope="module")
def templates(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("templates")
    outcome = bmcr("template", "fetch", "BMCR", "--source", release[0], "--templates-dir", folder)
    assert "MBMv3 is not installed" in outcome.text
    return folder


@pytest.fixture
def copy(release, tmp_path):
    return shutil.copytree(release[0], tmp_path / "copy")


@pytest.fixture
def with_mbm(tmp_path):
    labels, brain = toy_labels(*SMALL, TO_MBM)
    image = save_nifti(tmp_path / "t2.nii.gz", brain.astype("f4"), SMALL[1])
    cortex = f"{save_nifti(tmp_path / 'labels.nii.gz', labels, SMALL[1])}:1,2"
    folder = tmp_path / "templates"
    bmcr("template", "import", "MBMv3", "--image", f"T2w={image}", "--cortex", cortex, "--templates-dir", folder)
    return folder


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(download, "time", type("Impatient", (), {"sleep": staticmethod(lambda _: None)}))


def bring(bids, source, templates, *words, check=True):
    return bmcr("brainminds", "import", bids, "--source", source, "--templates-dir", templates, *words, check=check)


def test_the_shipped_names_and_sizes_are_the_listings():
    tree = json.loads((public_data("brainminds-release") / "bucket_listing.json").read_text())["BMCR_v02"]
    assert len(listing()["CaseSizes"]) == len(tree["BMCR_core_data"]["Processed_tracer_data"]) == 52
    for name, size in listing()["Sizes"].items():
        entry = tree
        for part in name.split("/"):
            entry = entry[part]
        assert entry["Size"] == size


def test_fetch_states_the_size_resumes_and_adopts_the_warps_at_our_origin(release, with_mbm):
    before = stamps_of(with_mbm / "tpl-MBMv3")
    with serving(release[0].parent, lambda path, start: "STPT_2_MBM" in path and not start) as (address, asked):
        text = bmcr("template", "fetch", "BMCR", "--source", address, "--templates-dir", with_mbm).text
    assert text.index("To download") < text.index(LICENCE) < text.index("Fetching BMCR_STPT_template")
    assert any(start for path, start in asked if "STPT_2_MBM" in path)
    assert not any("dMRI" in path for path, _ in asked)
    assert sorted(path.name for path in with_mbm.iterdir()) == ["tpl-BMCR", "tpl-MBMv3"]
    assert stamps_of(with_mbm / "tpl-MBMv3") == before

    library = TemplateLibrary.of(with_mbm)
    template, (labels, brain) = library.get("BMCR"), toy_labels(*SMALL)
    assert "published warps" in text
    assert route(library, "BMCR", "MBMv3").transform_points([-5, 10, 2]) == pytest.approx([-4, 8, 3.5], abs=1e-3)
    assert (template.mask("cortex").data == np.isin(labels, (1, 2))).mean() > 0.97
    assert (template.mask().data == brain).mean() > 0.98
    assert template.atlas("BMCR").names[3] == "Region 3"
    assert voxels(template.find("BF", desc="nissl")).max() == pytest.approx(30)
    assert template.find("BF", desc="backlit")
    assert (template.folder / "LICENSE").read_text() == LICENCE


def test_warps_that_do_not_fit_give_way_to_a_registration(copy, with_mbm, monkeypatch):
    registered = []
    monkeypatch.setattr(linking, "link_templates", lambda *two, **_: registered.append(two[:2]) or {"Warnings": []})
    write_warps(copy, TO_MBM + np.array([0, 3, 2]))
    text = bmcr("template", "fetch", "BMCR", "--source", copy, "--templates-dir", with_mbm).text
    assert "do not fit" in text
    assert "anew" in text
    assert [[template.name for template in two] for two in registered] == [["BMCR", "MBMv3"]]
    assert not list(with_mbm.rglob("*.h5"))


def test_the_diffusion_files_come_on_request(copy, tmp_path):
    for name in ("FA", "mD", "aD", "rD"):
        save_nifti(copy / AVERAGE / f"dMRI/dti/dti_{name}.nii", toy_labels(*SMALL)[1] * np.float32(0.3), SMALL[1])
    shutil.copyfile(next(copy.rglob("track.tck")), copy / AVERAGE / "dMRI/merged_sym.tck")
    bmcr("template", "fetch", "BMCR", "--source", copy, "--templates-dir", tmp_path / "tf", "--diffusion")
    template = TemplateLibrary.of(tmp_path / "tf").get("BMCR")
    assert template.find("dwimap", desc="fa")
    assert template.find("tractogram", (".tck",), desc="global")
    assert (copy / AVERAGE / "dMRI/merged_sym.tck").is_file()


def test_injections_are_chosen_by_area_and_their_scale_and_indices_are_found(release, templates, tmp_path):
    with serving(release[0].parent) as (address, _):
        assert "Give an id" in bring(tmp_path, address, templates, "--injection", "V1", check=False).text
        listed = bring(tmp_path, address, templates, "--injection", "r01_0053", "--dry-run").text
        assert "1 injection(s)" in listed
        assert not list(tmp_path.iterdir())
        text = bring(tmp_path, address, templates, "--injection", "R01_0029", "--injection", "TT23").text
    assert LICENCE in text
    assert "another size than the listing" in text
    assert bring(tmp_path, release[0], templates, "--injection", "A8aV").text.count("already imported") == 2
    assert [path.name for path in sorted(tmp_path.glob("sourcedata/sub-*"))] == ["sub-R010029", "sub-R010030"]
    for name, folder in zip(CASES, sorted(tmp_path.glob("sourcedata/sub-*/map")), strict=False):
        keys, planted = json.loads((folder / "map.json").read_text()), release[1][name]
        assert (keys["Scale"], keys["Hemisphere"], keys["Warnings"]) == (pytest.approx(FULL), "L", [])
        assert np.abs(voxels(folder / "density.nii.gz") - planted.density).max() < 1e-4
        assert np.abs(points_of(folder / "cells.tsv") - planted.cells).max() < 1e-3
        assert (folder / "streamlines.tck").is_file()
    assert not list(tmp_path.glob(".download*"))


def test_the_finer_maps_come_on_request(templates, tmp_path):
    planted = write_case(tmp_path / "copy", "A9-R01_0053-TT32", FINE, FINE[1], (-2, -3, 4), TARGET)
    small = next(tmp_path.rglob("3D_stacks_small"))
    small.rename(small.with_name("3D_stacks"))
    bring(tmp_path / "study", tmp_path / "copy", templates, "--resolution", 50)
    folder = tmp_path / "study/sourcedata/sub-R010053/map"
    assert np.abs(voxels(folder / "density.nii.gz") - planted.density).max() < 1e-4
    assert np.abs(points_of(folder / "cells.tsv") - planted.cells).max() < 1e-3


def test_a_broken_download_is_never_taken_for_a_whole_one(release, copy, templates, tmp_path):
    bids, chosen = tmp_path / "study", ("--injection", "A9")
    with serving(copy, lambda path, _: "positive" in path) as (address, _):
        assert bring(bids, address, templates, *chosen, check=False).status == 75
    assert not list(bids.glob("sourcedata/sub-*"))
    with serving(copy) as (address, asked):
        bring(bids, address, templates, *chosen)
    assert any(start for path, start in asked if "positive" in path)

    for name in (TRACER, "BMCR_core_data/meta_data/A9-R01_0053-TT32/meta/track.tck"):
        (copy / name).write_bytes((release[0] / name).read_bytes()[:-24])
        with serving(copy) as (address, _):
            for source in (address, copy):
                outcome = bring(tmp_path / "other", source, templates, *chosen, check=False)
                assert (outcome.status, "cut short" in outcome.text) == (65, True)
        shutil.copyfile(release[0] / name, copy / name)
    assert not list(tmp_path.glob("other/sourcedata/sub-*"))


def test_cells_and_streamlines_that_miss_the_site_are_left_out(copy, templates, tmp_path):
    meta = copy / "BMCR_core_data/meta_data/A9-R01_0053-TT32/meta"
    shutil.copytree(copy / "BMCR_core_data/meta_data/A8aV-R01_0029-TT22/meta", meta, dirs_exist_ok=True)
    text = bring(tmp_path / "study", copy, templates, "--injection", "A9").text
    assert "cells are left out" in text
    assert "streamlines are left out" in text
    assert len(list(tmp_path.glob("study/sourcedata/sub-*/map/*"))) == 3
