"""Corrections through a run, against what they must add to a brain whose every feature is known."""

import json
import shlex
import shutil

import ants
import numpy as np
import pytest

from bmcr_app.cli import app
from bmcr_app.core.errors import DataError
from bmcr_app.workflows.engine import Record
from bmcr_app.workflows.tracer.detectors import TracerMethod
from support import brains
from support.app import bmcr_app, centre_of, micr, points_of, rows_of, stamps_of, voxels
from support.corrected import CONFIG, TO_TEMPLATE, Study, editing, feature, rectangle, write_features
from support.steps import outdated_records, plan_of

VOXEL_MM3 = 0.01 * 0.01 * 0.05
ADDED = feature(3, "add", rectangle(110, 30, 150, 50))
"""In the region Top, where there is no tracer. The bundle lies in Bottom."""


def by_region(study, column):
    rows = rows_of(micr(study.out, "space-Tiny_atlas-Halves_desc-tracer_connectivity.tsv"))
    return {name: sum(float(r[column]) for r in rows if r["name"] == name) for name in ("Top", "Bottom")}


def sidecar(study, ending):
    return json.loads(micr(study.out, f"space-2PE_{ending}.json").read_text())


def redone(before, folder):
    """The numbers of the sections or planes whose records were written again."""
    return sorted(
        int(path.stem) for path, time in stamps_of(folder).items() if path.suffix == ".json" and before[path] != time
    )


def results(study):
    files = (path for path in (study.out / "sub-01/micr").rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if path.suffix != ".json"}


def test_strokes_change_the_right_pixels_and_region_redo_only_their_sections_and_can_be_taken_back(study, monkeypatch):
    records = study.out / "sub-01/.records/sub-01_sample-brain_2PE"
    found, volumes = study.mask(), by_region(study, "projection_volume_mm3")
    in_template, original, stamps = study.mask("Tiny"), results(study), stamps_of(records)
    monkeypatch.delattr(TracerMethod, "for_section")  # neither a network nor the thresholds may run again

    path = write_features(study.annotation("desc-tracer_edits.geojson"), ADDED)
    study.run()
    expected = found.copy()
    expected[2, 30:50, 110:150] = 1
    np.testing.assert_array_equal(study.mask(), expected)
    now = by_region(study, "projection_volume_mm3")
    assert now["Top"] - volumes["Top"] == pytest.approx(800 * VOXEL_MM3, rel=0.03)
    assert now["Bottom"] == pytest.approx(volumes["Bottom"], rel=1e-4)
    assert (study.mask("Tiny") != in_template).sum() == pytest.approx(800 / 4, rel=0.15)
    assert redone(stamps, records / "segment") == redone(stamps, records / "centre-lines") == [3]
    assert 0 < len(redone(stamps, records / "sections-Tiny")) < len(list(records.glob("sections-Tiny/*.json")))
    assert redone(stamps, records / "stitch") == []

    erased = feature(5, "erase", rectangle(100, 80, 200, 110))
    write_features(path, erased)
    study.run()
    assert found[4, 80:110, 100:].sum() >= 400 and not study.mask()[4, 80:110, 100:].any()
    np.testing.assert_array_equal(study.mask()[2], found[2])
    lost = volumes["Bottom"] - by_region(study, "projection_volume_mm3")["Bottom"]
    assert lost == pytest.approx(found[4, 80:110, 100:].sum() * VOXEL_MM3, rel=0.03)

    path.unlink()
    study.run()
    assert [file.name for file, content in results(study).items() if content != original.get(file)] == []


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["classical", "unet"])
def test_a_first_run_with_strokes_gives_what_a_later_one_does(study, tmp_path_factory, method):
    study.config.write_text(CONFIG.replace('[tracer]\nmethod = "classical"', f'[tracer]\nmethod = "{method}"'))
    study.run()
    write_features(study.annotation("desc-tracer_edits.geojson"), ADDED, feature(5, "erase", rectangle(0, 0, 130, 95)))
    fresh = study.copy(tmp_path_factory.mktemp("fresh"))
    shutil.rmtree(fresh.out)
    study.run(), fresh.run()
    assert list(results(study).values()) == [
        results(fresh)[fresh.out / path.relative_to(study.out)] for path in results(study)
    ]


@pytest.mark.parametrize(
    "orientation", ["SAL", *(pytest.param(one, marks=pytest.mark.exhaustive) for one in ("LPI", "ARS"))]
)
def test_an_added_rectangle_lies_where_it_was_drawn_even_on_black_pixels(tmp_path, orientation):
    brain, study = brains.tiny_brain(tracer=False)[:2, 2:8], Study(tmp_path)
    brain[1, 2, 30:50:2, 110:150:3] = 0  # as a detector that counts photons gives them
    brains.write_sections(study.bids, brain, AnatomicalOrientation=orientation)
    study.config.write_text(CONFIG)
    write_features(study.annotation("desc-tracer_edits.geojson"), ADDED)
    (study.bids / "derivatives/templateflow").mkdir()
    study.run()
    assert sidecar(study, "desc-tracer_density")["TracerVolumeMm3"] == pytest.approx(800 * VOXEL_MM3, rel=1e-4)
    directions = {"R": (1, 0, 0), "A": (0, 1, 0), "S": (0, 0, 1), "L": (-1, 0, 0), "P": (0, -1, 0), "I": (0, 0, -1)}
    centre = np.array([1.295, 0.395, 0.15]) @ [directions[letter] for letter in orientation]
    np.testing.assert_allclose(centre_of(micr(study.out, "space-2PE_desc-tracer_density.nii.gz")), centre, atol=1e-4)


def test_a_mistake_in_the_strokes_stops_the_run_before_any_work(processed, tmp_path):
    bids = shutil.copytree(processed.bids, tmp_path / "bids")
    write_features(
        Study(tmp_path).annotation("desc-tracer_edits.geojson"), feature(3, "add", rectangle(1100, 300, 1500, 500))
    )
    refused = bmcr_app(bids, tmp_path / "out", check=False)
    assert refused.status == DataError.exit_code and "feature 1: it lies at columns 1100 to 1500" in refused.text
    assert not (tmp_path / "out").exists()


def test_every_tool_reaches_the_results_by_the_command_that_the_page_is_given(study, client):
    site, cells = (
        micr(study.out, "space-2PE_desc-injection_mask.nii.gz"),
        micr(study.out, "space-2PE_desc-injection_cells.tsv"),
    )
    found = points_of(cells)
    points = brains.world([(3, 40, 100), (9, 110, 60), (6, 75, 170)])
    offsets = np.array([[0, 0, 0], [0, 0, 0], [0, 0.1, 0]])
    new_cell = brains.world((6, 70, 60)).tolist()
    client.change({"kind": "tracer", "section": 3, "action": "add", "geometry": ADDED["geometry"]})
    client.change(
        {"kind": "site", "section": 10, "last_section": 11, "action": "add", "geometry": rectangle(150, 60, 170, 80)}
    )
    client.change({"kind": "exclude", "section": 9, "action": "add", "geometry": rectangle(20, 100, 40, 120)})
    client.change({"kind": "section", "section": 1})
    cell = {"kind": "cell", "of": "injection"}
    client.change(cell | {"action": "add", "point": new_cell}, cell | {"action": "delete", "point": found[0].tolist()})
    pairs = zip(points.tolist(), (points + TO_TEMPLATE + offsets).tolist(), strict=True)
    last = client.change(*({"kind": "landmark", "template": "Tiny", "point": a, "template_point": b} for a, b in pairs))
    assert last["pending"]["count"] == 9

    assert app.main([*shlex.split(last["pending"]["command"])[1:], "--nprocs", "1"]) == 0
    assert sidecar(study, "desc-tracer_density")["Method"] == "classical"
    assert study.mask()[2, 30:50, 110:150].all()
    assert sidecar(study, "desc-injection_mask")["Sites"][1]["VolumeMm3"] == pytest.approx(2 * 400 * VOXEL_MM3)
    assert voxels(site)[30:34, 1:3, 14:18].all()
    coverage = voxels(micr(study.out, "space-2PE_desc-coverage_probseg.nii.gz"))
    assert not coverage[:, 11].any() and (coverage[:, :11] == 0).sum() == 16 and not coverage[4:8, 3, 6:10].any()
    distances = np.linalg.norm(points_of(cells)[:, None] - [new_cell, found[0]], axis=-1).min(axis=0)
    assert distances[0] < 1e-4 and distances[1] > 0.02

    state = client.state()
    assert state["pending"]["count"] == 0 and not any(edit["pending"] for edit in state["edits"])
    errors = [edit["error_mm"] for edit in state["edits"] if edit["kind"] == "landmark"]
    by_ants, to_lps = (
        ants.read_transform(str(next(study.out.glob("sub-01/xfm/*from-Tiny_*.h5")))),
        np.array([-1, -1, 1]),
    )
    moved = np.array([by_ants.apply_to_point(point) for point in points * to_lps]) * to_lps
    np.testing.assert_allclose(errors, np.linalg.norm(moved - points - TO_TEMPLATE - offsets, axis=1), atol=1e-4)
    np.testing.assert_allclose(errors, np.linalg.norm(offsets, axis=1), atol=0.05)  # a voxel
    page = (study.out / "sub-01.html").read_text()
    assert "NOT used" not in page and all(f"{error:.3f}" in page for error in errors)
    assert "strokes that add tracer: 1" in page and "landmark pairs: 3" in page and "deleted infected cells: 1" in page

    stroke = next(edit for edit in state["edits"] if edit["kind"] == "tracer")
    removed = client.change(remove=[stroke["id"]])
    assert (removed["pending"]["count"], removed["pending"]["removed"]) == (1, 1)
    assert client.undo(removed)["pending"]["count"] == 0


def test_an_empty_file_of_strokes_and_a_checked_view_redo_no_result(study, client):
    client.change({"kind": "view", "section": 5, "row": 60, "column": 90, "height": 64, "width": 100})
    write_features(study.annotation("desc-tracer_edits.geojson"))
    plan = plan_of(study.bids, study.out, study.config, study.bids / "derivatives/templateflow")
    assert "NOT used" not in " ".join(plan.all_notes)
    assert outdated_records(plan, "*") <= {"sub-01_sample-brain_2PE/report"}


@pytest.mark.exhaustive
def test_a_redrawn_site_stays_as_it_was_wherever_nothing_was_drawn(study):
    path = micr(study.out, "space-2PE_desc-injection_mask.nii.gz")
    expected = voxels(path)
    everything, outline = feature(7, "erase", rectangle(0, 0, 200, 150)), feature(7, "add", rectangle(40, 30, 95, 80))
    write_features(study.annotation("desc-injection_edits.geojson"), everything, outline)
    study.run()
    expected[:, 5], expected[8:19, 5, 14:24] = 0, 1
    np.testing.assert_array_equal(voxels(path), expected)


def test_named_channels_take_their_own_strokes_and_cells_and_a_stroke_counts_as_axon(tmp_path):
    study, plain = Study(tmp_path), brains.tiny_brain(tracer=False)[:, 4:7]
    roles = ["background", "tracer:GFP", "tracer:tdT", "cells:Fos"]
    brains.write_sections(study.bids, plain[[0, 1, 2, 1]], ChannelRoles=roles, PixelSize=[2, 2, 50])
    study.config.write_text(CONFIG)
    (study.bids / "derivatives/templateflow").mkdir(parents=True)
    line = feature(2, "add", {"type": "LineString", "coordinates": [[50, 70.5], [150, 70.5]]}, width=3)
    unnamed = write_features(study.annotation("desc-tracer_edits.geojson"), line)
    with pytest.raises(DataError, match="does not say which channel it corrects"):
        study.run()
    unnamed.rename(study.annotation("stain-tdT_desc-tracer_edits.geojson"))
    study.annotation("desc-labelled_cells.tsv").write_text("x\ty\tz\taction\n0.2\t-0.1\t-0.15\tadd\n")
    study.run()

    def length_mm(stain):
        return voxels(micr(study.out, f"stain-{stain}_space-2PE_desc-axonLength_density.nii.gz")).sum() * 0.05**2

    assert length_mm("GFP") == 0 and length_mm("tdT") == pytest.approx(0.2, rel=0.05)
    cells = rows_of(micr(study.out, "stain-Fos_space-2PE_desc-labelled_cells.tsv"))
    assert [(one["section"], one["row"], one["column"]) for one in cells if one["planes"] == "0"] == [
        ("2", "75", "100")
    ]
    with editing(study.bids, study.out) as client:
        state = client.state()
        assert (state["tracers"], state["cellChannels"], state["pending"]["count"]) == (["GFP", "tdT"], ["Fos"], 0)
        assert {(edit["kind"], edit["stain"]) for edit in state["edits"]} == {("tracer", "tdT"), ("cell", "Fos")}


@pytest.mark.exhaustive
def test_a_run_that_stops_while_it_applies_a_stroke_leaves_no_trace_of_it(study, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    found = study.mask()
    path = write_features(study.annotation("desc-tracer_edits.geojson"), feature(1, "add", ADDED["geometry"]))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Record, "write_arrays", full)
        study.run()
    assert not found[0].any() and study.mask()[0].any()
    path.unlink()
    study.run()
    np.testing.assert_array_equal(study.mask(), found)
