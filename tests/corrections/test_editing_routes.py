"""What the server saves, what it keeps of files written by hand, and whom it refuses."""

import json
import os
import shutil
from contextlib import closing

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bmcr_app.core.errors import UsageError
from bmcr_app.explorer.editing.editor import Editor
from bmcr_app.explorer.site import ExplorerSite
from bmcr_app.io.bids.annotations import find_annotations, read_cell_edits, read_section_marks
from bmcr_app.simulate.histology import Cutting
from bmcr_app.workflows.reporting import write_unfinished
from support import brains, mounted
from support.app import bmcr, micr, rows_of, save_nifti, stamps_of, voxels
from support.corrected import Client, Study, editing, feature, rectangle, write_features

STROKE = {"kind": "tracer", "section": 3, "action": "add", "geometry": rectangle(110, 30, 150, 50)}
CELL = {"kind": "cell", "of": "injection", "action": "add", "point": [0.6, -0.35, -0.55]}
VIEW = {"kind": "view", "section": 5, "row": 60, "column": 90, "height": 64, "width": 100}
EVERY_KIND = [
    STROKE,
    {**STROKE, "kind": "site", "geometry": {"type": "LineString", "coordinates": [[5, 5], [50, 9]]}, "width": 8},
    {**STROKE, "kind": "exclude"},
    {"kind": "section", "section": 12},
    CELL,
    {"kind": "landmark", "template": "Tiny", "point": [0.6, -0.35, -0.55], "template_point": [0.8, 0.45, 1.1]},
    VIEW,
    {"kind": "verdict", "verdict": "reject", "note": '=1+1 "torn"\t<b>ここ</b>'},
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_kind_is_saved_in_the_annotations_alone_and_can_be_undone_and_redone(study, client):
    before, answers = stamps_of(study.root), [client.change(edit) for edit in EVERY_KIND]
    edits, saved = client.state()["edits"], contents(study.annotations)
    assert sorted(edit["id"] for edit in edits) == sorted(answer["added"][0]["id"] for answer in answers)
    for edit, (added,) in zip(EVERY_KIND, (answer["added"] for answer in answers), strict=True):
        assert added.items() >= (edit | ({"note": '=1+1 "torn" <b>ここ</b>'} if "note" in edit else {})).items()
    assert {path: time for path, time in stamps_of(study.root).items() if path not in saved} == before
    assert answers[-1]["pending"]["count"] == 6

    undone = [client.undo(answer) for answer in answers]
    assert contents(study.annotations) == {} and undone[-1]["pending"]["count"] == 0
    assert [client.undo(answer)["status"] for answer in undone] == [200] * len(EVERY_KIND)
    assert contents(study.annotations) == saved


def test_features_written_by_hand_keep_their_properties_and_their_place(study, client):
    drawn = [feature(3, "add", rectangle(0, 0, 9, n), by="Müller", colour=[1, 2]) | {"id": n} for n in (5, 6, 7)]
    content = {"type": "FeatureCollection", "name": "mine", "features": drawn}
    (path := study.annotation("desc-tracer_edits.geojson")).write_text(json.dumps(content, indent=2), "utf-16")
    first, second, third = (edit["id"] for edit in client.state()["edits"])
    added, removed = client.change(STROKE), client.change(remove=[second])
    assert json.loads(path.read_text())["features"][:2] == drawn[::2]
    assert [(edit["id"], edit["before"]) for edit in client.undo(removed)["added"]] == [(second, third)]
    client.undo(added)
    assert json.loads(path.read_text()) == content and client.state()["edits"][0]["id"] == first


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_spreadsheets_table_keeps_its_title_columns_separator_and_decimal_commas(study, client, encoding):
    text = 'Zellen von Müller\r\n\r\nAction;X;Y;Z;Why\r\nadd;0,5;-0,3;-0,5;"dim; but\r\nclear"\r\n# so far\r\n'
    (path := study.annotation("desc-injection_cells.csv")).write_bytes(text.encode(encoding))
    client.state()
    added = client.change(CELL)
    assert path.read_bytes().decode("utf-8-sig") == f"{text}add;0,6000;-0,3500;-0,5500;n/a\r\n"
    assert read_cell_edits(path)[0].tolist() == [[0.5, -0.3, -0.5], CELL["point"]]
    assert client.change({**CELL, "action": "delete"})["removed"] == [added["added"][0]["id"]]
    assert path.read_bytes().decode("utf-8-sig") == text


def test_a_row_that_would_spoil_a_table_is_not_saved(study, client):
    (path := study.annotation("desc-injection_cells.tsv")).write_text(text := "x\ty\tz\taction\n0,5\t-0.3\t-0.5\tadd\n")
    client.state()
    refused = client.change(CELL)
    assert refused["status"] == 422 and "same decimal mark" in refused["error"]
    assert contents(study.annotations) == {path: text.encode()}


def test_a_section_is_marked_in_the_row_that_it_has_and_its_note_stays(study, client):
    (path := study.annotation("sections.tsv")).write_text("section\texclude\tnote\n2\tno\tlooked at\n4\tx\tfold\n")
    (listed,) = client.state()["edits"]
    client.change({"kind": "section", "section": 2}, {"kind": "section", "section": 7}, remove=[listed["id"]])
    assert path.read_text() == "section\texclude\tnote\n2\tyes\tlooked at\n4\tno\tfold\n7\tyes\tn/a\n"
    assert read_section_marks(path)[1] == [(2, "yes"), (4, "no"), (7, "yes")]
    refused = client.change(*({"kind": "section", "section": number} for number in range(1, 13)))
    assert refused["status"] == 400 and "last section" in refused["error"] and len(rows_of(path)) == 3


def test_a_second_tab_and_a_hand_are_noticed_and_a_repeated_request_saves_once(study, client):
    other, request = Client(client.server), client.request(add=[STROKE])
    first = client.ask("/edit/change", request)
    assert client.ask("/edit/change", request) == first
    assert other.change(CELL)["code"] == "changed" and len(other.state()["edits"]) == 1
    path = study.annotation("desc-tracer_edits.geojson")
    path.write_text(path.read_text().replace('"section":3', '"section":4'))
    assert other.change(STROKE)["status"] == 409
    assert [edit["section"] for edit in other.state()["edits"]] == [4] and other.change(STROKE)["status"] == 200


def test_a_failed_save_says_so_leaves_the_file_whole_and_can_be_repeated(study, client, monkeypatch):
    client.change(STROKE)
    saved, request = contents(study.annotations), client.request(add=[STROKE])

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        failed = client.ask("/edit/change", request)
    assert (failed["status"], failed["code"]) == (500, "failed") and "No space left" in failed["error"]
    assert contents(study.annotations) == saved
    assert client.ask("/edit/change", request)["pending"]["count"] == 2


def test_a_broken_file_is_named_and_left_alone_and_the_other_tools_go_on(study, client):
    path = write_features(study.annotation("desc-tracer_edits.geojson"), feature(3, "paint", STROKE["geometry"]))
    before = path.read_bytes()
    assert "feature 1: its property action is 'paint'" in client.state()["problems"][0]
    assert client.change(STROKE)["status"] == 422 and path.read_bytes() == before
    assert client.change(CELL)["status"] == 200
    write_features(path, feature(13, "add", STROKE["geometry"]))
    assert "there is no section 13" in client.state()["problems"][0]


def test_a_drawn_image_is_pending_and_cannot_be_removed(study, client):
    site = micr(study.out, "space-2PE_desc-injection_mask.nii.gz")
    shutil.copy(site, study.annotation("desc-injection_mask.nii.gz"))
    (edit,) = client.state()["edits"]
    assert (edit["kind"], edit["pending"], client.change(remove=[edit["id"]])["status"]) == ("file", True, 400)


def test_results_that_may_hold_a_removed_correction_are_not_called_current(study):
    study.annotation("sections.tsv").write_text("section\n2\n")
    with editing(study.bids, study.out) as client:
        (study.out / "sub-01/.records/last-run.json").unlink()  # as bmcr-app 0.1.0 left them
        (edit,) = client.state()["edits"]
        removed = client.change(remove=[edit["id"]])
        assert (removed["pending"]["count"], removed["pending"]["removed"]) == (1, 1)
        study.run()
        assert client.state()["pending"]["count"] == 0
        write_unfinished(study.out, "01")
        assert client.state()["pending"]["count"] == 1


def test_a_second_series_of_the_sample_has_corrections_of_its_own(tmp_path):
    first, second = {"sub": "01", "sample": "brain"}, {"sub": "01", "sample": "brain", "acq": "2"}
    study = Study(tmp_path)
    own = [study.annotation(f"{start}desc-tracer_edits.geojson") for start in ("", "acq-2_", "stain-GFP_")]
    for path in own:
        path.touch()
    assert find_annotations(study.bids, first, others=[second]).files == {"tracer": own[0]}
    assert find_annotations(study.bids, second, others=[first]).files == {"tracer": own[1]}
    assert not find_annotations(study.bids, second | {"stain": "GFP"}, required="stain", others=[first]).files


def test_bad_requests_are_refused_in_words_and_nothing_is_written(study, client):
    many = {"type": "LineString", "coordinates": [[n % 100, 1] for n in range(20_001)]}
    refusals = [
        (client.change({**STROKE, "section": 13}), 400, "no section 13"),
        (client.change({**STROKE, "geometry": rectangle(200, 0, 220, 9)}), 400, "off the section"),
        (client.change({**STROKE, "stain": "../GFP"}), 400, "no channel"),
        (client.change({**STROKE, "geometry": many, "width": 3}), 413, "20,000 points"),
        (client.change({**CELL, "point": [9, 9, 9]}), 400, "inside the image"),
        (client.change({**CELL, "point": [float("nan"), 0, 0]}), 400, "three numbers"),
        (client.change({**VIEW, "height": 91}), 400, "from 64 to 90"),
        (client.change({"kind": "verdict", "verdict": "maybe"}), 400, "accept or reject"),
        (client.change({"kind": "mounted", "section": 1}), 400, "takes no correction"),
        (client.change(STROKE, CELL), 400, "one kind"),
        (client.change(), 400, "needs a list"),
        (client.change(remove=["none"]), 404, "no longer there"),
        (client.undo({"undo": "none"}), 404, "no longer be undone"),
        (client.ask("/edit/change", client.request(add=[STROKE], space="Tiny")), 404, "own space"),
        (client.ask("/edit/change", b"[1"), 400, "JSON object"),
        (client.ask("/edit/change", b" " * (2**20 + 1)), 413, "1 MB"),
    ]
    assert [(answer["status"], words in answer["error"]) for answer, _, words in refusals] == [
        (status, True) for _, status, _ in refusals
    ]
    assert not study.annotations.exists()


def test_only_this_machines_own_page_with_the_token_can_write(study):
    with editing(study.bids, study.out, names=["lab"], origins=["http://viewer.test"]) as client:
        request, own = client.request(add=[STROKE]), f"http://127.0.0.1:{client.server.port}"
        assert client.server.link == f"{own}/#token={client.server.token}"
        assert client.server.token not in json.dumps([client.state(), client.ask("/data/catalogue.json")])
        for headers, status in [
            ({"Authorization": ""}, 401),
            ({"Authorization": "Bearer é"}, 401),
            ({"Origin": "http://viewer.test"}, 403),
            ({"Origin": "null"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Host": "lab", "Origin": "http://lab"}, 403),
        ]:
            assert client.ask("/edit/change", request, **headers)["status"] == status
        assert not study.annotations.exists()
        assert client.ask("/edit/change", request, Origin=own)["status"] == 200


def test_only_the_dataset_that_the_results_were_made_from_is_edited_and_never_by_an_export(processed, tmp_path):
    other = brains.write_sections(tmp_path / "other", brains.tiny_brain(seed=1))
    with closing(ExplorerSite(processed.out)) as site:
        assert "editable" not in site.catalogue
        for wrong, words in (
            (other, "is not the dataset from which"),
            (processed.out, "cannot be recognised as the dataset from which .* the same options and --config"),
            (tmp_path / "none", "from which"),
        ):
            with pytest.raises(UsageError, match=words):
                Editor(site, wrong)
    refused = bmcr("explore", processed.out, "--edit", processed.bids, "--export", tmp_path / "site", check=False)
    assert refused.status and "not allowed with" in refused.text


def test_a_page_that_is_loaded_after_a_run_shows_its_results(study, client):
    def top_of_density():
        spaces = client.ask("/data/catalogue.json")["spaces"]
        layers = {layer["id"]: layer for brain in spaces[0]["brains"] for layer in brain["layers"]}
        return client.ask(f"/data/{layers['sub-01/density']['stack']}/about.json")

    before, path = top_of_density(), micr(study.out, "space-Tiny_desc-tracer_density.nii.gz")
    save_nifti(path, voxels(path) / 4, nib.load(path).affine)
    os.utime(study.out / "sub-01.html")
    assert "Reload it" in client.change(VIEW)["error"] and client.change(STROKE)["status"] == 200
    assert top_of_density() != before and client.ask("/data/catalogue.json")["editable"]
    assert client.change(VIEW)["status"] == 200


def test_a_mounted_section_is_flipped_in_a_copy_of_the_exported_table_whose_other_cells_stay(tmp_path):
    bids, out, config = tmp_path / "bids", tmp_path / "out", "[histology]\npixels_across = 48\nsmoothing_rounds = 1\n"
    rows, columns = np.indices((60, 72))
    slide = np.where((np.hypot(rows - 30, (columns - 36) / 1.3) < 20)[..., None], (140, 140, 200), 238).astype(np.uint8)
    slide[np.hypot(rows - 26, columns - 22) < 6] = 70
    (tmp_path / "slides").mkdir()
    for number in (1, 2, 3):
        Image.fromarray(slide).save(tmp_path / "slides" / f"{number}.png")
    mounted.import_folder(bids, tmp_path / "slides", Cutting(0.05, 0.1), stain="nissl")
    mounted.run_histology(bids, out, config=config)
    link = {"DatasetLinks": {"raw": bids.as_uri()}}
    brains.write_json(out / "dataset_description.json", link)
    exported, table = (micr(top, "desc-nissl_BFsections.tsv") for top in (out, bids / "derivatives/annotations"))
    with editing(bids, out, "sub-01/BF") as client:
        flip = {"kind": "mounted", "stain": "nissl", "section": 2, "flip": True}
        client.undo(client.change(flip))
        assert not table.exists()
        before = rows_of(shutil.copy(exported, table))
        assert [one["section"] for one in client.state()["mounted"]] == [1, 2, 3]
        client.change(flip)
        turned = client.change({"kind": "mounted", "stain": "nissl", "section": 2, "rotate": -90})
        assert rows_of(table) == [before[0], before[1] | {"flip": "yes", "rotate": "270"}, before[2]]
        assert (len(turned["removed"]), turned["pending"]["count"]) == (1, 1)
        mounted.run_histology(bids, out, config=config)
        assert (rows_of(exported)[1]["flip"], rows_of(exported)[1]["rotate"]) == ("yes", "270")
        client.change(remove=[turned["added"][0]["id"]])
        assert rows_of(table) == before


def test_empty_notes_are_no_marks_and_a_title_row_is_no_header(study, client):
    (sections := study.annotation("sections.tsv")).write_text("section\tnote\n3\t\n")
    (cells := study.annotation("desc-injection_cells.tsv")).write_text(text := "Section\tall\nx\ty\tz\taction\n")
    client.state()
    assert [client.change(edit)["status"] for edit in ({"kind": "section", "section": 5}, CELL)] == [200, 200]
    assert read_section_marks(sections)[1] == [(3, "yes"), (5, "yes")]
    assert cells.read_text() == f"{text}0.6\t-0.35\t-0.55\tadd\n"
