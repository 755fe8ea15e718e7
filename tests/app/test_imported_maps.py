"""Imported maps through the participant run, the group level and the Explorer, against what was planted."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bmcr_app.io.bids.processed_injections import find_injections
from support.app import bmcr, bmcr_app, centre_of, micr, points_of, save_nifti, stamps_of, voxels
from support.brainminds import WARPS, ball, real_box, toy_labels, write_average, write_case, write_itk

FINE, GRID, COARSE = real_box(0.25), real_box(0.5), real_box(1.0)
TO_MBM = np.array([0.0, -2.0, 1.5])
SITE, TARGET = np.array([-3.0, 11.0, 0.0]), (3, 3, 0)
CASE, OWN = "R010029", "coarse"


def table(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One injection of the release, and a coarser map without a site whose tracer is mostly on the right."""
    root = tmp_path_factory.mktemp("imported")
    top, bids, out, templates = root / "BMCR_v02", root / "bids", root / "out", ("--templates-dir", root / "tf")
    labels, brain = toy_labels(*GRID, TO_MBM)
    areas = save_nifti(root / "areas.nii.gz", labels, GRID[1])
    white = save_nifti(root / "white.nii.gz", (brain & ~np.isin(labels, (1, 2))).astype("u1"), GRID[1])
    masks = ("--cortex", f"{areas}:1,2", "--white", white, "--midline", 0)
    bmcr("template", "import", "MBMv3", "--atlas", f"Areas={areas}", *masks, *templates)
    bmcr("template", "flatmap", "MBMv3", "--size", 60, 60, 6, *templates)
    write_average(top, toy_labels(*FINE)[0], FINE[1], toy_labels(*GRID)[1], GRID[1])
    write_itk(top / WARPS / "STPT_2_MBM.h5", -TO_MBM)
    write_itk(top / WARPS / "MBM_2_STPT.h5", TO_MBM)
    planted = write_case(top, "A8aV-R01_0029-TT22", GRID, FINE[1], SITE, TARGET)
    bmcr("template", "fetch", "BMCR", "--source", top, *templates)
    bmcr("brainminds", "import", bids, "--source", top, *templates)
    coarse = np.float32(0.5) * ball(*COARSE, (5, 0, 4), 2.5)
    density = save_nifti(root / "coarse.nii", coarse, COARSE[1])
    stated = ("--origin", "Another lab", "--citation", "Other A (2020).")
    bmcr("import", "map", bids, "--subject", OWN, "--space", "BMCR", "--density", density, *stated, *templates)
    bmcr_app(bids, out, *templates)
    return SimpleNamespace(root=root, bids=bids, out=out, planted=planted, coarse=coarse)


def test_a_map_keeps_its_values_and_reaches_every_linked_space(study):
    out, planted = study.out, study.planted
    assert np.abs(voxels(micr(out, "space-BMCR_desc-tracer_density.nii.gz", CASE)) - planted.density).max() < 1e-4
    assert centre_of(micr(out, "space-MBMv3_desc-injection_mask.nii.gz", CASE)) == pytest.approx(
        SITE + TO_MBM, abs=0.15
    )
    assert (
        np.abs(points_of(micr(out, "space-MBMv3_desc-injection_cells.tsv", CASE)) - planted.cells - TO_MBM).max() < 0.01
    )
    regions = table(micr(out, "space-MBMv3_atlas-Areas_desc-tracer_connectivity.tsv", CASE)).set_index("index")
    in_nucleus = planted.density[toy_labels(*GRID)[0] == 4].sum() * 0.5**3
    assert regions.loc[4, "tracer_volume_mm3"] == pytest.approx(in_nucleus, rel=1e-3)
    assert regions["intensity"].isna().all()
    assert voxels(micr(out, "hemi-R_space-MBMv3_desc-tracerDensity_flatmap.nii.gz", OWN)).max() > 0.4
    assert not voxels(micr(out, "hemi-L_space-MBMv3_desc-tracerDensity_flatmap.nii.gz", OWN)).any()
    assert voxels(micr(out, "space-BMCR_desc-tracer_density.nii.gz", OWN)).sum() / 8 == pytest.approx(
        study.coarse.sum(), rel=0.01
    )


def test_its_own_streamlines_end_where_they_were_drawn_to(study):
    regions = table(micr(study.out, "space-MBMv3_atlas-Areas_desc-streamline_connectivity.tsv", CASE))
    assert regions.loc[regions["density"].idxmax(), "index"] == 4


def test_the_page_says_where_a_map_is_from_and_a_rerun_does_nothing(study):
    page = (study.out / f"sub-{OWN}.html").read_text()
    assert all(text in page for text in ("Another lab", "Other A (2020).", "the right side", "Flatmaps in MBMv3"))
    before = stamps_of(study.out / f"sub-{CASE}" / "micr")
    bmcr_app(study.bids, study.out)
    assert stamps_of(study.out / f"sub-{CASE}" / "micr") == before


def test_the_group_compares_them_marks_them_and_builds_no_template(study):
    text = bmcr_app(study.bids, study.out, level="group").text
    sites = table(study.out / "group/space-MBMv3_injections.tsv").set_index("injection")
    assert sites.loc[f"sub-{OWN}", ["hemisphere", "imported_from"]].tolist() == ["R", "Another lab"]
    assert sites.loc[f"sub-{CASE}", ["hemisphere", "imported_from"]].tolist() == [
        "L",
        "Brain/MINDS, A8aV-R01_0029-TT22",
    ]
    assert len(table(study.out / "group/space-MBMv3_atlas-Areas_stat-density_desc-anterograde_matrix.tsv")) == 2
    quality = table(study.out / "group/quality.tsv").set_index("brain")
    assert set(quality["modality"]) == {"imported"}
    assert quality["brain_volume_mm3"].isna().all()
    assert quality.loc[f"sub-{OWN}", "tracer_volume_mm3"] == pytest.approx(study.coarse.sum())
    assert not (study.out / "templateflow").exists()
    warnings = {line.partition(" numbers left and right")[0] for line in text.splitlines() if "Warning" in line}
    assert warnings == {"Warning: The atlas BMCR in BMCR", "Warning: The atlas Areas in MBMv3"}, text
    assert "Other A (2020)." in (study.out / "group.html").read_text()


def test_the_explorer_lists_them_as_imported(study):
    bmcr("explore", study.out, "--export", study.root / "site")
    spaces = {one["id"]: one for one in json.loads((study.root / "site/data/catalogue.json").read_text())["spaces"]}
    assert spaces.keys() == {"BMCR", "MBMv3"}
    assert {one["name"]: one.get("imported") for one in spaces["MBMv3"]["brains"]}[f"sub-{OWN}"] == "Another lab"
    assert len(spaces["MBMv3"]["injections"]) == 2


def test_a_replaced_import_leaves_no_site_for_the_group_to_take_its_side_from(study, tmp_path):
    templates, density = ("--templates-dir", study.root / "tf"), study.root / "coarse.nii"
    for words in (("--injection", density), ("--overwrite", "--hemisphere", "L")):
        where = (tmp_path / "bids", "--subject", "01", "--space", "BMCR")
        bmcr("import", "map", *where, "--density", density, *words, *templates)
        bmcr_app(tmp_path / "bids", tmp_path / "out", "--output-spaces", "BMCR", *templates)
    [injection] = find_injections(tmp_path / "out", "01", ["BMCR"])
    assert (injection.hemisphere, injection.centres) == ("L", {})
    assert not list(tmp_path.glob("out/sub-01/micr/*injection*"))


def test_an_unlinked_space_is_named_and_a_replaced_template_is_refused(study, tmp_path):
    def plan(*words):
        only = ("--participant-label", OWN, "--dry-run", "--templates-dir", tmp_path / "tf")
        return bmcr_app(study.bids, tmp_path / "out", *only, *words, check=False)

    shutil.copytree(study.root / "tf", tmp_path / "tf", ignore=shutil.ignore_patterns("*_xfm.h5"))
    assert "bmcr template link BMCR MBMv3" in plan("--output-spaces", "MBMv3").text
    shutil.rmtree(tmp_path / "tf/tpl-BMCR")
    moved = save_nifti(tmp_path / "moved.nii", toy_labels(*GRID)[0], np.diag([0.5, 0.5, 0.5, 1]))
    bmcr("template", "import", "BMCR", "--atlas", f"Areas={moved}", "--templates-dir", tmp_path / "tf")
    assert "imported into another BMCR" in plan().text
