import json
import re
import shlex

import nibabel as nib
import numpy as np
import pytest

from bmcr_app.connectivity import regions, retrograde
from bmcr_app.core.errors import UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.spaces.client import client_files
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.levels import coarser_levels
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import Atlas, TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY
from bmcr_app.workflows.spaces import plan_routes
from support import public_data
from support.app import bmcr, rows_of, save_nifti, voxels
from support.slabs import FINE, GRID, LOBES, install_slabs


@pytest.fixture
def box(tmp_path):
    return install_slabs(tmp_path / "tf")


def test_the_nih_atlas_has_its_three_levels_from_the_finest_image(tmp_path):
    folder = public_data("marmoset-nih-v1")
    published = {level: nib.load(folder / f"NIH_cortex_{level}_150um.nii.gz") for level in ("vL", "vM", "vH")}
    published = {level: image.slicer[::3, ::3, ::3] for level, image in published.items()}
    nib.save(published["vH"], tmp_path / "labels.nii.gz")
    atlas = f"vH={tmp_path}/labels.nii.gz,{folder}/NIH_labels_cortex_and_subcortical.xlsx"
    printed = bmcr("template", "import", "NIH", "--atlas", atlas, "--templates-dir", tmp_path).text
    assert "vL (13) > vM (54) > vH (106)" in printed and "Warning" not in printed
    template = TemplateLibrary.of(tmp_path).get("NIH")
    for level, count in (("vL", 13), ("vM", 54), ("vH", 106)):
        ours, theirs = template.atlas(level).labels.data, published[level].get_fdata()
        assert len(np.unique(ours)) == count + 1
        assert np.mean((ours == theirs)[theirs > 0]) > 0.995
    assert {level: ids[99] for level, ids in coarser_levels(template, "vH").items()} == {"vM": 50, "vL": 13}
    assert template.atlas("vM").abbreviations[50] == "V5"
    assert set(template.folder.iterdir()) == set(client_files(tmp_path, "NIH"))


def test_a_merged_level_follows_its_atlas_but_a_given_one_is_kept(tmp_path):
    (tmp_path / "t.csv").write_text("id,name,parent\n1,a,Back\n2,b,Back\n3,c,Front\n4,d,Front\n5,e,Front")

    def add(name, data, table=f",{tmp_path}/t.csv"):
        words = ("--atlas", f"{name}={save_nifti(tmp_path / 'a.nii', data, GRID.affine)}{table}", "--midline", 1)
        printed = bmcr("template", "import", "T", *words, "--templates-dir", tmp_path).text
        return printed, TemplateLibrary.of(tmp_path).get("T").atlas("AParent").labels.data

    data, lobes = FINE.labels.data, np.uint8([0, 1, 1, 2, 2, 2])
    assert np.array_equal(add("A", data)[1], lobes[data])
    assert np.array_equal(add("A", data[:, ::-1])[1], lobes[data[:, ::-1]])
    printed, kept = add("AParent", lobes[data], "")
    assert "A is not kept as a level below AParent" in printed
    assert np.array_equal(add("A", data[..., ::-1])[1], kept)


def test_a_space_of_labels_alone_is_reached_only_through_one_with_an_image(box):
    with pytest.raises(UsageError, match="labels only"):
        plan_routes(TemplateLibrary.of(box.folder.parent), [box], "2PE")
    other = install(box.folder.parent, "Scan", TemplateContents({"T2w": FINE.labels}, description={"Midline": 1}))[0]
    write_link(box, other, IDENTITY, {})
    spaces = plan_routes(TemplateLibrary.of(box.folder.parent), [box], "2PE")
    assert [(one.name, one.anchor.name, one.tables_only) for one in spaces] == [
        ("Box", "Scan", False),
        ("Scan", "Scan", True),
    ]


def rolled(box, header, rows, *words, check=True):
    source, output = box.folder.parent / "space-Box_atlas-Fine_connectivity.tsv", box.folder.parent / "out.tsv"
    write_table(source, header, rows)
    outcome = bmcr("atlas", "rollup", source, output, "--templates-dir", box.folder.parent, *words, check=check)
    return rows_of(output) if check else outcome.text


def assert_same(found, header, rows):
    assert len(found) == len(rows)
    for one, row in zip(found, rows, strict=True):
        for column, value in zip(header, row, strict=True):
            if isinstance(value, str | None):
                assert one[column] == ("n/a" if value is None else value)
            else:
                assert float(one[column].replace("n/a", "nan")) == pytest.approx(value, rel=1e-4, nan_ok=True), column


@pytest.fixture(scope="module")
def measured():
    """The right of V2 and all of the left PFC are not imaged."""
    rng, (x, y, _) = np.random.default_rng(0), np.moveaxis(GRID.points(), 3, 0)
    coverage = rng.random(GRID.shape) * ~(((x > 1) & (y > 1) & (y < 3)) | ((x < 1) & (y > 6.4)))
    maps = (coverage, rng.random(GRID.shape) * y / 9, rng.random(GRID.shape), (y < 1.5) & (x < 1))
    cells = GRID.to_world(np.argwhere(maps[3])[::9])
    axons = regions.AxonMaps(*(Volume(data, GRID.affine) for data in (y * maps[2], maps[2] > 0.8)), spacing_mm=0.05)
    maps = regions.TracerMaps(*(Volume(data, GRID.affine) for data in maps), cells, axons)
    return regions.region_tables(maps, {"Fine": FINE, "Lobes": LOBES}, IDENTITY, 1)


def test_a_tracer_table_rolls_up_to_what_is_measured_at_the_coarser_level(box, measured):
    found = rolled(box, regions.COLUMNS, measured["Fine"])
    assert_same(found, regions.COLUMNS, measured["Lobes"])
    assert (found[4]["name"], found[4]["density"], found[4]["coverage"]) == ("Front", "n/a", "0")


def test_flne_leaves_out_all_of_the_coarser_injected_area(box, measured):
    rng, tables = np.random.default_rng(1), {"Fine": [], "Lobes": []}
    for tracer, injected in (("DY", 1), ("FB", 4)):
        areas, sides, layers = (rng.choice(v, 300) for v in ([1, 3, 4], ["L", "R"], ["supragranular", "infragranular"]))
        for name, atlas, own in (("Fine", FINE, lambda index: index), ("Lobes", LOBES, FINE.parents.get)):
            cells = retrograde.LabelledCells(
                tracer, np.array([own(i) for i in areas]), sides, layers, (own(injected), "L")
            )
            examined = {(row[0], row[2]): (row[4], row[5]) for row in measured[name]}
            tables[name] += retrograde.connectivity_rows(cells, atlas, atlas.names, examined)
    expected = sorted(tables["Lobes"], key=lambda row: row[0])
    assert_same(rolled(box, retrograde.COLUMNS, tables["Fine"]), retrograde.COLUMNS, expected)


def test_passing_streamlines_are_not_added_and_own_columns_need_a_rule(box):
    header = ("index", "density", "streamlines", "endpoints", "Spines", "note")
    rows = [(1, 3, 5, 2, 1, "a"), (2, 6, 7, 3, 2, "b"), (3, 1, 4, 1, None, "a"), (4, None, 0, 0, None, "a")]
    expected = [(10, "Back", 5, np.nan, 5, 3), (20, "Middle", 1, 4, 1, np.nan)]
    found = rolled(box, header, rows, "--sum", "spines")
    assert_same(found, ("index", "name", *header[1:5]), expected)
    assert "Left out, as no rule applies: spines, note" in rolled(box, header, rows, check=False)
    assert rolled(box, ("Index", "Density", "Volume (mm³)"), [(1, 1, 3), (2, 5, 1)])[0]["Density"] == "2"
    assert "no rule applies: count" in rolled(box, ("index", "count"), [(1, 1), (2, 1)], check=False)
    assert "--by" in rolled(box, header, rows * 2, check=False)
    assert "Write 'V1'" in rolled(box, ("index", "name"), [(1, "Thalamus")], check=False)


def test_any_atlas_that_holds_whole_regions_is_a_level(box):
    halves, across = np.uint8([0, 1, 1, 1, 2, 2])[FINE.labels.data], 1 + (GRID.points()[..., 0] > 1).astype(np.uint8)
    atlases = {name: Atlas(FINE.labels.with_data(data), {}) for name, data in (("Halves", halves), ("Across", across))}
    install(box.folder.parent, "Box", TemplateContents(atlases=atlases))
    table = ("index", "cells"), [(index, index) for index in FINE.names]
    assert [row["cells"] for row in rolled(box, *table, "--to", "Halves")] == ["6", "9"]
    assert "not a coarser level: 50% of V1" in rolled(box, *table, "--to", "Across", check=False)


def test_exports_name_the_same_voxels_with_ids_that_fit(box, tmp_path):
    ids = np.int32([0, 7, 614454277, 8, 0, 0])[FINE.labels.data]
    atlas = Atlas(FINE.labels.with_data(ids), {7: "a b", 8: "a b", 614454277: '<"V2">'}, colours={7: "#010203"})
    install(box.folder.parent, "Box", TemplateContents(atlases={"Big": atlas}))
    assert "renumbered" in bmcr("atlas", "export", "Box", tmp_path / "x", "--templates-dir", box.folder.parent).text
    assert np.array_equal(voxels(tmp_path / "x/Box_Lobes.nii.gz"), LOBES.labels.data)
    original = json.loads((tmp_path / "x/Box_Big.json").read_text())["OriginalIds"]
    assert np.array_equal(np.array([0, *original.values()])[voxels(tmp_path / "x/Box_Big.nii.gz")], ids)
    snap = [shlex.split(line, comments=True) for line in (tmp_path / "x/Box_Big_itksnap.txt").read_text().splitlines()]
    assert snap[3] == ["1", "1", "2", "3", "1", "1", "1", "a b"] and snap[5][::7] == ["3", "<'V2'>"]
    afni = (tmp_path / "x/Box_Big.niml.lt").read_text()
    assert re.findall(r'"(\d+)" "(.*)"', afni) == [("1", "a_b__1"), ("2", "a_b__2"), ("3", "V2")]
    assert 'ni_dimen="3"' in afni
