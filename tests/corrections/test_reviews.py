"""The verdict on the subject's page and at the group level, and learning from checked views."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bmcr_app.api.checked_views import CheckedStudy, read_checked_examples
from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.feedback import Feedback
from bmcr_app.explorer.stores import open_store
from bmcr_app.io.bids.corrections import has_pending_corrections
from bmcr_app.io.bids.last_run import options_of_last_group_run
from bmcr_app.io.bids.reviews import Verdict, read_verdict, results_digest, review_path
from bmcr_app.io.images.store import SectionWriter
from bmcr_app.nets.examples import TRACER
from bmcr_app.nets.model import load_model, new_model
from bmcr_app.workflows.config import load_config
from support import slab_study as slab
from support.app import bmcr, bmcr_app, micr, rows_of
from support.corrected import feature, rectangle, write_features

VIEW = {"kind": "view", "section": 5, "row": 60, "column": 90, "height": 64, "width": 100}


def test_a_verdict_holds_in_a_copy_and_is_marked_once_the_results_change(study, client, processed):
    assert results_digest(study.out, "01") == results_digest(processed.out, "01")
    client.change({"kind": "verdict", "verdict": "reject", "note": "first"})
    client.change({"kind": "verdict", "verdict": "accept", "note": "<i>clean</i>"})
    verdict = read_verdict(study.bids, study.out, "01")
    assert verdict == Verdict(True, "<i>clean</i>", verdict.date, is_outdated=False)

    write_features(study.annotation("desc-tracer_edits.geojson"), feature(3, "add", rectangle(110, 30, 150, 50)))
    told = bmcr_app(study.bids, study.out, "--config", study.config).text
    page = (study.out / "sub-01.html").read_text()
    assert "changed since the review accepted them" in told and "NOT used" not in told
    assert "Accepted, but the results have changed since" in page and "&lt;i&gt;clean" in page
    assert not has_pending_corrections(study.bids, study.out, "01")
    study.annotation("desc-tracer_edits.geojson").unlink()
    assert has_pending_corrections(study.bids, study.out, "01")
    assert all(edit["outdated"] for edit in client.state()["edits"] if edit["kind"] == "verdict")


def test_the_group_level_leaves_a_rejected_brain_out_of_every_file_and_says_so(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case(f"0{n}", n, "L") for n in (1, 2, 3)], flat=False)
    config = slab.write_config(tmp_path, **{"pools.both": ["01", "sub-02"]})

    def review(label, text):
        (path := review_path(bids, label)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    review("01", f"verdict\tresults\naccept\t{results_digest(out, '02')}\n")
    review("02", "Verdict;Note\r\naccept;\r\nRejected;torn, left\r\n")
    told = bmcr_app(bids, out, "--config", config, level="group").text
    assert "review rejected them: sub-02" in told and "results of sub-01 have changed" in told
    naming = {path.name for path in out.glob("group/[!.]*") if b"sub-02" in path.read_bytes()}
    assert {name for name in naming if not name.endswith(".json")} == {"reviews.tsv"}
    rows = [[row[key] for key in ("verdict", "outdated", "note")] for row in rows_of(out / "group/reviews.tsv")]
    assert rows == [["accept", "yes", "n/a"], ["reject", "no", "torn, left"], ["n/a"] * 3]
    assert "torn, left" in (out / "group.html").read_text()

    assert options_of_last_group_run(out)[:2] == ["--template-name", "Study"]
    assert load_config(Path(options_of_last_group_run(out)[-1])) == load_config(config)

    (out / "sub-03.html").touch()
    os.utime(out / "sub-03.html", (0, 0))
    (path := micr(bids / "derivatives/annotations", "sections.tsv", "03")).parent.mkdir(parents=True)
    path.write_text("section\n2\n")
    planned = bmcr_app(bids, out, "--dry-run", level="group").text
    assert "the average of sub-01_sample-brain, sub-03_sample-brain\n" in planned
    assert "corrections of sub-03 have changed" in planned and "corrections of" not in told

    refused = bmcr_app(bids, out, "--participant-label", "02", level="group", check=False)
    assert refused.status == MissingInputError.exit_code and "every subject was rejected" in refused.text


@pytest.mark.exhaustive
def test_a_rejected_brain_leaves_the_connectome_of_areas(tmp_path):
    """The two injections into the second area differ threefold, so its weights show which were used."""
    strengths = [(1, 1), (2, 1), (3, 1), (2, 3)]
    cases = [slab.Case(f"0{n}", area, "L", strength=own) for n, (area, own) in enumerate(strengths, start=1)]
    bids, out = slab.make_study(tmp_path, cases, flat=False)
    target = int(slab.WEIGHTS[2, 3:].argmax()) + 3

    def injections_and_gain():
        bmcr_app(bids, out, "--config", slab.write_config(tmp_path), level="group")
        start = f"{out}/group/space-Slab_atlas-Areas_desc-tracer"
        weight = float(rows_of(Path(f"{start}_connectome.tsv"))[1][f"ipsi_{slab.NAMES[target]}"])
        return len(rows_of(Path(f"{start}_errors.tsv"))), weight / (0.02 * slab.WEIGHTS[2, target])

    assert injections_and_gain() == (4, pytest.approx(2, rel=0.1))
    (path := review_path(bids, "04")).parent.mkdir(parents=True)
    path.write_text("verdict\nreject\n")
    assert injections_and_gain() == (3, pytest.approx(1, rel=0.1))


def test_a_checked_view_is_labelled_as_it_was_seen_whatever_the_model_finds_later(study, client):
    def labels():
        model = new_model("tracer", "compact", seed=0)
        model = replace(model, pixel_range_mm=(0.009, 0.011))
        (example,) = read_checked_examples(model, CheckedStudy(study.out, study.bids), Feedback(warn=told.append))
        return example.labels == TRACER

    seen, told = study.mask()[4, 60:124, 90:190] > 0, []
    stroke = {"kind": "tracer", "section": 5, "action": "erase", "geometry": rectangle(0, 0, 120, 150)}
    client.change(stroke, {**stroke, "action": "add", "geometry": rectangle(100, 70, 110, 75)})
    client.change(VIEW)
    seen[:, :30], seen[10:15, 10:20] = False, True
    store = open_store(micr(study.out, "space-2PE_desc-stitched_2PE.ome.zarr"))
    SectionWriter(store.mask_of(), 4).push(np.ones((1, 150, 200), np.uint8))
    np.testing.assert_array_equal(labels(), seen)
    assert not told and seen.sum() == 50 + 300

    client.change({**stroke, "action": "add"})
    np.testing.assert_array_equal(labels(), seen)
    assert "strokes have changed since" in told[0]
    assert [edit["outdated"] for edit in client.state()["edits"] if edit["kind"] == "view"] == [True]

    SectionWriter(store, 4).push(np.full((3, 150, 200), 9, np.uint16))
    with pytest.raises(MissingInputError, match="no checked views"):
        labels()
    assert "was stitched again" in told[-1]


@pytest.mark.exhaustive
def test_the_command_trains_on_a_studys_views(study, client, tmp_path):
    words = ("train", "tracer", study.out, study.bids, tmp_path / "lab.safetensors", "--steps", 8, "--checked")
    assert "no checked views" in bmcr(*words, check=False).text
    client.change(*({**VIEW, "section": section} for section in (4, 5, 6)))
    assert "no checked views of sub-02" in bmcr(*words, "02", check=False).text
    assert "3 checked view(s) in 3 section(s)" in bmcr(*words).text
    assert load_model(tmp_path / "lab.safetensors", "tracer").pixel_range_mm[0] < 0.01
