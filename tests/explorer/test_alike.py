"""The injections that are most like a chosen one."""

from contextlib import closing

import pytest

from bmcr_app.explorer.neighbours import neighbours
from bmcr_app.explorer.site import ExplorerSite
from bmcr_app.explorer.verdicts import review_marks
from bmcr_app.io.bids.reviews import review_path
from bmcr_app.io.tables.tabular import write_table
from support import study
from support.browser import Tab, is_coloured, pixels_of, serving

HEADER = ("injection", "kind", "other", "other_kind", "distance_mm", "cosine", "site_rank", "pattern_rank")


def test_the_groups_ids_are_matched_with_the_injections_that_are_shown(tmp_path):
    others = [("sub-01_stain-DY_run-2", "retrograde"), ("mbca-CJ7-FB", "retrograde"), ("sub-09", "anterograde")]
    rows = [("sub-01_stain-GFP", "anterograde", *other, 0.5, None, 1, None) for other in others]
    write_table(tmp_path / "group" / "space-Box_neighbours.tsv", HEADER, rows)
    names = {"atlas/sub-CJ7 FB": True, "sub-01 GFP": False, "sub-01_run-2 DY": True}
    shown = [{"name": name, "retrograde": retrograde} for name, retrograde in names.items()]
    assert neighbours(tmp_path, "Box", shown) == [{"of": 1, "other": n, "distance": 0.5, "siteRank": 1} for n in (2, 0)]
    assert neighbours(tmp_path, "Other", shown) == []


def test_they_are_listed_with_their_flatmaps_side_by_side(window, own_out):
    rows = [
        ("sub-01", "anterograde", "sub-02", "anterograde", 2.47, 0.41, 1, 1),
        ("sub-01", "anterograde", "sub-01_stain-DY", "retrograde", 3.3, None, 2, None),
    ]
    write_table(own_out / "group" / "space-Box_neighbours.tsv", HEADER, rows)
    with serving(own_out) as url:
        tab = Tab(window, url).open("space=Box")
        tab.click("#compare")

        def title(panel):
            return tab.page.evaluate(f"document.querySelector('#{panel} canvas').texts").pop()[0]

        def has_tracer(panel):
            picture = pixels_of(tab.page.locator(f"#{panel} canvas").screenshot())
            return is_coloured(picture, "#00ffff").sum() > 100

        assert tab.text("#nearest ol").split() == ["sub-02", "2.47", "mm", "sub-01", "DY", "3.30", "mm"]
        assert tab.text("#similar ol").split() == ["sub-02", "cosine", "0.41"]
        assert title("chosen").startswith("sub-01, left") and title("similar").startswith("sub-02, right, mirrored")
        assert has_tracer("chosen") and not has_tracer("similar")  # all of the second brain's tracer is on the left
        tab.click("#nearest button >> nth=1")
        assert title("nearest") == "sub-01 DY has no flatmap."
        assert not tab.errors + tab.problems
        tab.close()


def test_a_verdict_comes_from_the_dataset_or_without_it_from_the_group_level(tmp_path):
    bids, out, subjects = tmp_path / "bids", tmp_path / "out", ("01", "02", "03")
    study.write_json(out / "dataset_description.json", {"DatasetLinks": {"raw": bids.as_uri()}})
    assert review_marks(out, None, subjects) == {}
    write_table(out / "group" / "reviews.tsv", ("participant_id", "verdict"), [("sub-01", "reject"), ("sub-02", None)])
    assert review_marks(out, None, subjects) == {"sub-01": "rejected"}
    for subject, verdicts in zip(subjects, (("reject", "accept"), ("reject",), ("maybe",)), strict=True):
        write_table(review_path(bids, subject), ("verdict",), zip(verdicts))
    assert review_marks(out, None, subjects) == {"sub-02": "rejected", "sub-03": "review unreadable"}


@pytest.mark.exhaustive
def test_a_rejected_brain_is_marked_among_the_brains_and_the_injections(window, own_out, tmp_path):
    pairs = [("sub-01", "sub-02"), ("sub-02", "sub-01")]
    rows = [(one, "anterograde", other, "anterograde", 2.47, 0.41, 1, 1) for one, other in pairs]
    write_table(own_out / "group" / "space-Box_neighbours.tsv", HEADER, rows)
    study.write_json(own_out / "dataset_description.json", {"DatasetLinks": {"raw": (tmp_path / "bids").as_uri()}})
    with serving(own_out) as url:
        write_table(review_path(tmp_path / "bids", "02"), ("verdict",), [("reject",)])
        tab = Tab(window, url).open("space=Box&at=-1.4,-0.9,1.4")
        assert tab.page.locator("#brains summary:has(mark:text('rejected')) span").all_inner_texts() == ["sub-02"]
        tab.click("#ask")
        assert "sub-02 (rejected)" in tab.text("#reach") and tab.text("#reach").count("rejected") == 1
        tab.click("#compare")
        assert tab.page.locator("#alike-of option").all_inner_texts() == ["sub-01", "sub-02 (rejected)"]
        assert all("sub-02 (rejected)" in tab.text(f"#{panel} ol") for panel in ("nearest", "similar"))
        assert not tab.errors + tab.problems
        tab.close()


def test_what_cannot_be_read_is_not_passed_off_as_absent(own_out):
    write_table(own_out / "group" / "space-Box_neighbours.tsv", HEADER[:2], [("sub-01", "anterograde")])
    study.micr(own_out, "01", "space-2PE_desc-stitched_2PE.json").unlink()
    with closing(ExplorerSite(own_out)) as site:
        (space,), (problem,) = site.catalogue["spaces"], site.catalogue["problems"]
    assert "could not be read" in space["noNeighbours"] and "space-Box_neighbours.tsv" in space["noNeighbours"]
    assert problem.startswith("sub-01_sample-brain_space-2PE_desc-stitched_2PE.ome.zarr is unfinished")
