"""The template that the released commit built took hours, and is not built again without cause."""

import shutil

from support.app import bmcr_app, stamps_of
from support.group import outdated

BUILDING = {"AverageBrains", "AssembleTemplate", "FlattenTemplate"}


def test_the_released_template_stays_even_in_a_copy_whose_raw_data_is_archived(released_study, tmp_path):
    top = shutil.copytree(released_study.top, tmp_path / "copy", copy_function=shutil.copyfile)
    for folder in top.glob("bids/sub-*"):
        shutil.rmtree(folder)
    before = stamps_of(top / "out/templateflow")
    bmcr_app(top / "bids", top / "out", "--config", top / "config.toml", level="group")
    assert stamps_of(top / "out/templateflow") == before
    page = (top / "out/group.html").read_text()
    assert "Link to Tiny" in page and "Both should fall towards 0." in page
    assert outdated(top / "bids", top / "out", config=top / "config.toml") == set()


def test_the_released_template_is_built_again_once_its_settings_or_its_subjects_change(stored):
    assert not outdated(stored.bids, stored.out, config=stored.config) & BUILDING
    assert "AverageBrains" in outdated(stored.bids, stored.out, config=stored.config, participant_label=["01"])
    assert "AverageBrains" in outdated(stored.bids, stored.out)
