"""Costly work that the released commit stored is kept, unless what it was made from has changed."""

import shutil

import pytest

from bmcr_app.stpt import alignment
from bmcr_app.workflows.steps import stitching
from support.app import stamps_of
from support.released import TILED
from support.steps import run_steps


@pytest.fixture
def stitched(monkeypatch):
    """The slots that are stitched, whether or not that changes a file."""
    slots, real = [], stitching.SectionWriter
    monkeypatch.setattr(stitching, "SectionWriter", lambda store, slot: slots.append(slot) or real(store, slot))
    return slots


def rerun(study):
    run_steps(study.bids, study.out, study.config)


@pytest.mark.parametrize("times", ["kept", "new"])
def test_nothing_is_stitched_or_registered_again(stored, stitched, monkeypatch, times):
    if times == "new":
        moved = stored.out.rename(stored.top / "moved")
        shutil.copytree(moved, stored.out, copy_function=shutil.copyfile)
    monkeypatch.setattr(alignment, "match_tiles", pytest.fail)
    transforms = stamps_of(stored.out / f"sub-{TILED}/xfm")
    rerun(stored)
    assert stitched == []
    assert transforms and stamps_of(stored.out / f"sub-{TILED}/xfm") == transforms
