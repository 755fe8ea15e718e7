"""Reading an output folder: the files' own numbers, at their true places, and never a guess among several."""

import json
import shutil
import time

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bmcr_app
from bmcr_app import DataWarning, NoMatchError, UsageError
from bmcr_app.io.bids.corrections import APPLIED, AppliedCorrections, read_corrections
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from support import brains, small_demo, study
from support.app import micr, points_of, rows_of, save_nifti, stamps_of, voxels

XYZ = ["x", "y", "z"]
pytestmark = pytest.mark.filterwarnings("error::bmcr_app.DataWarning")


def test_maps_and_tables_are_those_of_the_files(demo, subject, capfd):
    before = stamps_of(demo)
    for space, name in ((None, "2PE"), ("Phantom", "Phantom")):
        file = micr(demo, f"space-{name}_desc-tracer_density.nii.gz", "02")
        assert np.array_equal(subject.image("density", space=space).dataobj, voxels(file))
        assert np.array_equal(subject.image("density", space).affine, nib.load(file).affine)
    for frame, ending in (
        (subject.regions(atlas="Areas"), "space-Phantom_atlas-Areas_desc-tracer_connectivity"),
        (subject.profiles(), "space-Phantom_atlas-Areas_desc-tracer_profiles"),
        (subject.cells(), "space-2PE_desc-injection_cells"),
        (subject.cells(space="Phantom"), "space-Phantom_desc-injection_cells"),
        (subject.table("quality"), "desc-tracer_quality"),
    ):
        expected = pd.read_csv(micr(demo, f"{ending}.tsv", "02"), sep="\t")
        assert len(expected)
        pd.testing.assert_frame_equal(
            frame.dropna(axis=1, how="all"), expected.dropna(axis=1, how="all"), rtol=1e-12, atol=0
        )
        assert list(frame) == list(expected)
    assert stamps_of(demo) == before
    assert capfd.readouterr() == ("", "")


def test_every_file_can_be_asked_for_by_its_row_in_the_listing(demo, subject):
    listed = subject.files.query("kind != 'transform'")
    on_disk = {path for path in (demo / "sub-02/micr").iterdir() if path.suffix != ".json"}
    assert set(listed["path"]) == on_disk
    for row in listed.drop(columns="form").fillna("").to_dict("records"):
        assert subject.path(**{key: value for key, value in row.items() if key != "path"}) == row["path"]
    assert all(word in repr(subject) for word in ("sub-02", "Phantom", "Areas", "density", "tracer_profiles"))
    assert "02" in repr(results := bmcr_app.open_results(demo)) and results._ipython_key_completions_() == ["02"]


def test_sections_are_the_raw_pixels_at_their_places(subject):
    sections, raw = subject.sections(), small_demo.tiny_brain()
    assert sections.shape == raw.shape
    assert np.array_equal(sections[:, 6], raw[:, 6])
    assert np.array_equal(subject.sections("tracer")[3, 90:100, -50:], raw[1, 3, 90:100, -50:])
    assert nib.affines.apply_affine(sections.affine, brains.CELLS) == pytest.approx(brains.world(brains.CELLS))
    assert subject.sections("mask")[brains.BUNDLE].mean() > 0.9
    cells = subject.cells()
    numbered_from_0 = cells[["section", "row", "column"]].to_numpy() - [1, 0, 0]
    assert sections.to_index(cells) == pytest.approx(numbered_from_0, abs=0.01)

    with pytest.raises(UsageError, match="backwards"):
        sections[0, 3, ::-1]

    coarse = subject.sections("tracer", level=1)
    assert coarse[4, 47, 60] == pytest.approx(raw[1, 4, 94:96, 120:122].mean(), abs=1)
    assert coarse.to_index(brains.world([4, 94.5, 120.5])) == pytest.approx([4, 47, 60])


def test_points_go_where_the_run_took_them_which_is_where_they_belong(demo, subject):
    written = points_of(micr(demo, "space-Phantom_desc-injection_cells.tsv", "02"))
    cells = subject.cells()
    for moved in (subject.to_space(cells)[XYZ], subject.to_space(cells[XYZ].to_numpy().tolist(), "Phantom")):
        assert np.asarray(moved) == pytest.approx(written, abs=1e-5)
    assert written == pytest.approx(cells[XYZ].to_numpy() - small_demo.CENTRE, abs=0.05)
    pd.testing.assert_frame_equal(cells, subject.cells())
    assert subject.to_space(subject.cells("Phantom").iloc[0], "Phantom") == pytest.approx(written[0])
    back = subject.to_space(subject.cells("Phantom"), "2PE")
    assert back[XYZ].to_numpy() == pytest.approx(cells[XYZ].to_numpy(), abs=1e-4)
    assert subject.to_space(subject.cells("Phantom"), "Phantom")[XYZ].to_numpy() == pytest.approx(written)


def test_an_atlas_comes_back_into_the_brain_with_its_ids(subject, template):
    moved, stored = subject.to_space(template.atlas(), "2PE"), subject.image("atlas")
    assert np.allclose(moved.affine, stored.affine)
    assert np.mean(np.asarray(moved.dataobj) == np.asarray(stored.dataobj)) > 0.99
    assert set(np.unique(moved.dataobj)) == {0, 1, 2, 3, 4}


def test_points_go_on_along_links_and_back(boxes):
    subject, in_box = boxes["01"], np.array([[1.0, 2, -1], [np.nan, 0, 0]])
    own = in_box + study.TO_NATIVE
    for source, space, given, expected in (
        (None, None, own, in_box),
        (None, "Other", own, in_box + study.TO_OTHER),
        ("Other", "2PE", in_box + study.TO_OTHER, own),
        (boxes.template("Box"), boxes.template("Other"), in_box, in_box + study.TO_OTHER),
    ):
        moved = subject.to_space(given, space, source=source)
        assert moved[0] == pytest.approx(expected[0], abs=1e-5) and np.isnan(moved[1]).all()


def test_a_row_knows_its_space_and_points_are_not_left_unmoved_in_silence(subject):
    own, row = subject.cells()[XYZ].to_numpy()[0], subject.cells("Phantom").iloc[0]
    assert subject.to_space(row, "2PE") == pytest.approx(own, abs=0.01)
    with pytest.warns(DataWarning, match="is not moved"):
        subject.to_space(row[XYZ].tolist(), "2PE")


def test_what_is_found_in_one_brain_is_refused_by_another(subject, boxes):
    found = bmcr_app.detect_cells(subject.sections("injection", level=1), model="classical")
    for points in (found, subject.cells().iloc[0]):
        for call in (boxes["01"].to_space, boxes["01"].sections().to_index):
            with pytest.raises(UsageError, match="own space of sub-02"):
                call(points)


def test_results_find_the_template_of_their_study_and_not_its_namesake(subject, template, boxes, tmp_path, monkeypatch):
    shutil.copytree(boxes.template("Other").folder, namesake := tmp_path / "tpl-Phantom")
    for path in list(namesake.iterdir()):
        path.rename(path.with_name(path.name.replace("tpl-Other", "tpl-Phantom")))
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    assert bmcr_app.get_template("Phantom").folder == namesake
    cells = subject.to_space(subject.cells())
    for data in (cells.head(3), subject.image("injection", "Phantom")):
        pd.testing.assert_frame_equal(bmcr_app.whereami(data), bmcr_app.whereami(data, template))
    with pytest.warns(DataWarning, match="outside the flattened cortex"):
        flat = bmcr_app.to_flatmap(cells, "Phantom").dropna(subset=XYZ)
    back = bmcr_app.from_flatmap(flat)
    assert len(back) and back[XYZ].to_numpy() == pytest.approx(cells.loc[back.index, XYZ].to_numpy(), abs=0.02)
    with pytest.warns(DataWarning) as caught:
        bmcr_app.from_flatmap(flat, boxes.template("Box"))
    assert "lies on the flatmap of Phantom" in str(caught[0].message)
    assert bmcr_app.from_flatmap(subject.image("tracer_density_flatmap", hemi="R")).shape == template.shape


def test_points_of_another_space_unit_or_brain_are_noticed(subject, template, boxes):
    with pytest.raises(UsageError, match="own space of sub-02"):
        boxes["01"].to_space(subject.cells())
    in_other_brain = boxes["01"].to_space(pd.DataFrame([[0, 0, 0]], columns=XYZ), "2PE", source="Box")
    with pytest.raises(UsageError, match="own space of sub-01"):
        subject.to_space(in_other_brain)
    with pytest.raises(UsageError, match="lies in the space Phantom"):
        subject.to_space(subject.cells("Phantom"), "Phantom", source="2PE")
    for data in (subject.cells().head(3), subject.image("injection")):
        with pytest.raises(UsageError, match="lies in the space 2PE"):
            bmcr_app.whereami(data, template)
        with pytest.raises(UsageError, match="lies in the space 2PE"):
            bmcr_app.to_flatmap(data, template, "L")
    with pytest.warns(DataWarning, match="outside the image"):
        subject.to_space(brains.CELLS)
    with pytest.warns(DataWarning, match="in µm"):
        subject.to_space(subject.cells()[XYZ].to_numpy() * 1000)


@pytest.mark.parametrize(
    ("call", "there_are"),
    [
        (lambda results: results.subject("2"), "02"),
        (lambda results: results.subject("02", session="a"), "Leave out `session`"),
        (lambda results: results.subject("02", sample="a"), "brain"),
        (lambda results: results.template("MBMv3"), "Phantom"),
        (lambda results: results.template().atlas("Paxinos"), "Areas"),
        (lambda results: results.template().image("T2w"), "2PE"),
        (lambda results: results.regions("Paxinos"), "Areas"),
        (lambda results: results.group_table("matrices"), "matrix"),
        (lambda results: results["02"].image("densty"), "density"),
        (lambda results: results["02"].image("density", space="MBMv3"), "2PE, Phantom"),
        (lambda results: results["02"].image("density", tracer="GFP"), "Leave out `tracer`"),
        (lambda results: results["02"].regions(atlas="Paxinos"), "Areas"),
        (lambda results: results["02"].regions(space="MBMv3"), "Phantom"),
        (lambda results: results["02"].profiles(atlas="Paxinos"), "Areas"),
        (lambda results: results["02"].cells(kind="retrograde"), "injection"),
        (lambda results: results["02"].cells(space="MBMv3"), "2PE, Phantom"),
        (lambda results: results["02"].sections("green"), "background, tracer, injection, mask"),
        (lambda results: results["02"].sections(space="MBMv3"), "2PE"),
        (lambda results: results["02"].to_space([0, 0, 0], "MBMv3"), "Phantom"),
        (lambda results: bmcr_app.whereami([0, 0, 0], results.template(), atlas="Paxinos"), "Areas"),
        (lambda results: bmcr_app.get_template("MBMv3", results.template().folder.parent), "Phantom"),
        (lambda results: bmcr_app.open_results(results.folder / "sourcedata/raw"), "raw dataset"),
        (lambda results: bmcr_app.open_results(results.folder / "logs"), "no results"),
    ],
)
def test_an_unknown_name_is_answered_with_those_there_are(demo, call, there_are):
    with pytest.raises(bmcr_app.BmcrError, match=there_are):
        call(bmcr_app.open_results(demo))


def write_brain(out, value, *, space="2PE", **entities):
    """A density of one value, a table of regions that holds it, and transforms that shift by as much."""
    names = Names(out, {"sub": "01", "sample": "brain", **entities}, is_channel="stain" in entities)
    save_nifti(Output.TRACER_DENSITY.path(names, space=space), np.full((2, 2, 2), value, np.float32), np.eye(4))
    rows = f"index\tname\tdensity\tacronym\n1\tNA\t{value}\t8\n2\t'=A1\tn/a\t01\n"
    Output.TRACER_REGIONS.path(names, space="T", atlas="A").write_text(rows)
    study.write_shift(names.xfm(space, "T"), names.xfm("T", space), np.full(3, float(value)))
    return names


@pytest.mark.parametrize(("keyword", "entity"), [("tracer", "stain"), ("sample", "sample"), ("session", "ses")])
def test_several_tracers_samples_or_sessions_must_be_chosen_from(tmp_path, keyword, entity):
    for value, name in ((1, "a"), (2, "NA")):
        write_brain(tmp_path, value, **{entity: name})
    results = bmcr_app.open_results(tmp_path)
    subject = results.subject("01")
    calls = [subject.image, subject.regions, *[lambda: subject.to_space([0, 0, 0])] * (keyword != "tracer")]
    for call in calls:
        with pytest.raises(UsageError, match=f"{keyword}='a'.*{keyword}='NA'|{keyword}='NA'.*{keyword}='a'"):
            call()
    assert subject.image("density", **{keyword: "NA"}).get_fdata().max() == 2
    assert subject.regions(**{keyword: "a"})["density"][0] == 1
    assert results.regions().dropna(subset="density").set_index(keyword)["density"].to_dict() == {"a": 1, "NA": 2}
    if keyword != "tracer":
        assert subject.to_space([0, 0, 0], **{keyword: "a"}) == pytest.approx([1, 1, 1])
        assert results.subject("01", **{keyword: "NA"}).to_space([0, 0, 0]) == pytest.approx([2, 2, 2])


def test_a_sample_without_a_transform_does_not_borrow_the_others(tmp_path):
    write_brain(tmp_path, 1, sample="left")
    names = write_brain(tmp_path, 2, sample="right")
    for path in (names.xfm("2PE", "T"), names.xfm("T", "2PE")):
        path.unlink()
    subject = bmcr_app.open_results(tmp_path).subject("01")
    with pytest.raises(UsageError, match="more than one brain"):
        subject.to_space([0, 0, 0], "T")
    with pytest.raises(NoMatchError, match="no transform"):
        subject.to_space([0, 0, 0], "T", sample="right")


def test_labels_stay_text_and_an_imported_map_has_its_own_space(tmp_path):
    write_brain(tmp_path, 3, space="imported")
    subject = bmcr_app.open_results(tmp_path).subject("01")
    table = subject.regions()
    assert table[["name", "acronym"]].to_numpy().tolist() == [["NA", "8"], ["=A1", "01"]]
    assert table["index"].dtype.kind == "i" and np.isnan(table["density"][1])
    assert (subject.own_space, subject.image("density").get_fdata().max()) == ("imported", 3)


def test_retrograde_tracers_are_told_apart_by_column_and_by_name(boxes):
    subject = boxes["01"]
    assert subject.tracers == ["DY", "F B"]
    assert [len(subject.cells(tracer=name)) for name in (None, "DY", "F B")] == [4, 3, 1]
    assert [subject.image("retrograde_density", "Box", tracer=name).get_fdata().max() for name in ("DY", "F B")] == [
        40,
        0,
    ]
    with pytest.raises(NoMatchError, match="DY, F B"):
        subject.cells(tracer="CTB")
    with pytest.raises(UsageError, match="no density in its own space"):
        subject.image("density")
    assert subject.sections("nissl", "Box").channels == ["red", "green", "blue"]


def test_group_tables_are_those_of_the_files(demo):
    matrix = bmcr_app.open_results(demo).group_table("matrix", stat="density")
    (row,) = rows_of(demo / "group/space-Phantom_atlas-Areas_stat-density_desc-anterograde_matrix.tsv")
    assert {name: str(cell) for name, cell in matrix.iloc[0].items() if name == "injection" or 0 < cell < 1} == {
        name: cell if name == "injection" else str(float(cell))
        for name, cell in row.items()
        if cell not in ("0", "n/a")
    }


def test_corrections_that_are_not_applied_and_a_rejection_are_told(demo, tmp_path):
    out = shutil.copytree(demo, tmp_path / "out", ignore=shutil.ignore_patterns("sourcedata", ".work", "*.zarr"))
    study.write_json(
        out / "dataset_description.json", {"DatasetType": "derivative", "DatasetLinks": {"raw": tmp_path.as_uri()}}
    )
    subject, top = bmcr_app.open_results(out).subject("02"), tmp_path / "derivatives/annotations"
    (edits := top / "sub-02/micr/sub-02_sample-brain_desc-injection_cells.tsv").parent.mkdir(parents=True)
    edits.write_text("x\ty\tz\taction\n0.6\t-0.35\t-0.55\tdelete\n")
    with pytest.warns(DataWarning, match=f"do not hold the latest corrections in {edits.name}"):
        subject.cells()
    digests = {edits.relative_to(top).as_posix(): [one.digest for one in read_corrections(edits)]}
    study.write_json(out / "sub-02/.records" / APPLIED, AppliedCorrections(digests).to_json())
    subject.cells()
    (top / "sub-02/sub-02_review.tsv").write_text("verdict\naccept\nreject\n")
    edits.unlink()
    with pytest.warns(DataWarning) as caught:
        subject.regions()
    assert ["rejected" in str(one.message) for one in caught] == [True, False]


@pytest.mark.exhaustive
def test_a_cell_is_corrected_from_python(demo, tmp_path):
    out = shutil.copytree(demo, tmp_path / "demo")
    study.write_json(
        out / "dataset_description.json",
        json.loads((demo / "dataset_description.json").read_text())
        | {"DatasetLinks": {"raw": (out / "sourcedata/raw").as_uri()}},
    )
    subject = bmcr_app.open_results(out).subject("02")
    cells, edits = (
        subject.cells(),
        micr(out / "sourcedata/raw/derivatives/annotations", "desc-injection_cells.tsv", "02"),
    )
    edits.parent.mkdir(parents=True)
    cells[XYZ].head(1).assign(action="delete").to_csv(edits, sep="\t", index=False)
    with pytest.warns(DataWarning, match="latest corrections"):
        assert len(subject.cells()) == len(cells)
    bmcr_app.run(out / "sourcedata/raw", out, config=out / "sourcedata/demo.toml", nprocs=1)
    assert len(subject.cells()) == len(cells) - 1
    with pytest.warns(DataWarning, match="Run the group level again"):
        bmcr_app.open_results(out).group_table("quality")


def test_outdated_and_unfinished_results_are_not_passed_off_as_current(demo, tmp_path):
    out = tmp_path / "copy"
    shutil.copytree(demo, out, ignore=shutil.ignore_patterns("sourcedata", ".work"), copy_function=shutil.copyfile)
    subject, record = bmcr_app.open_results(out).subject("02"), out / "sub-02/.records/report.json"
    left = subject.path("density", "Phantom").relative_to(out).as_posix()

    stored = json.loads(record.read_text())
    stored["Results"]["leftovers"] = [left]
    bmcr_app.open_results(out).group_table("quality")
    stored["Outputs"]["../../sub-02.html"][1] = time.time_ns() + 10**10
    record.write_text(json.dumps(stored))
    with pytest.warns(DataWarning, match="sub-02 changed since"):
        bmcr_app.open_results(out).group_table("quality")
    subject.image("density")
    with pytest.warns(DataWarning, match="left from an earlier run") as caught:
        subject.image("density", "Phantom")
    assert caught[0].filename == __file__

    sidecar = next(out.glob("sub-02/xfm/*from-2PE*.json"))
    sidecar.write_text(json.dumps({**json.loads(sidecar.read_text()), "Quality": {"Warnings": ["It has failed."]}}))
    subject.cells()
    with pytest.warns(DataWarning, match="from 2PE to Phantom: It has failed"):
        subject.regions()

    (subject.sections().path / "zarr.json").write_text('{"attributes": {}}')
    with pytest.raises(bmcr_app.DataError, match="unfinished"):
        subject.sections()

    from bmcr_app.workflows.reporting import write_unfinished

    write_unfinished(out, "02")
    with pytest.warns(DataWarning, match="has not finished"):
        subject.cells()
