"""Costly work that the released commit stored is kept, unless what it was made from has changed."""

import re
import shutil

import pytest

from bmcr_app.stpt import alignment
from bmcr_app.workflows.tracer import stitched_sections
from support import brains
from support.app import bmcr_app, micr, stamps_of
from support.released import TILED, WHOLE, run_released
from support.steps import run_steps

STORE = "space-2PE_desc-stitched_2PE.ome.zarr"


@pytest.fixture
def stitched(monkeypatch):
    """The slots that are stitched, whether or not that changes a file."""
    slots, real = [], stitched_sections.SectionWriter
    monkeypatch.setattr(stitched_sections, "SectionWriter", lambda store, slot: slots.append(slot) or real(store, slot))
    return slots


def with_new_times(folder):
    shutil.copytree(folder.rename(folder.with_name("moved")), folder, copy_function=shutil.copyfile)


def outdated(study, subject):
    words = ("--config", study.config, "--dry-run", "--participant-label", subject)
    return re.findall(r"To redo: (.*), because", bmcr_app(study.bids, study.out, *words).text)


@pytest.mark.parametrize(("subject", "how"), [(TILED, "in place"), (WHOLE, "copied"), (TILED, "archived")])
def test_nothing_is_stitched_again_now_or_after_a_later_copy(stored, stitched, subject, how):
    if how == "copied":
        with_new_times(stored.out)
    elif how == "archived":
        shutil.rmtree(stored.bids / f"sub-{subject}/micr")
    shards = stamps_of(micr(stored.out, STORE, subject) / "0")
    run_steps(stored.bids, stored.out, stored.config, subject=subject)
    if how == "in place":
        with_new_times(stored.bids)
        assert outdated(stored, subject) == []
    assert stitched == []
    assert stamps_of(micr(stored.out, STORE, subject) / "0") == shards


def test_a_changed_image_shard_or_setting_is_still_outdated(stored):
    image = micr(stored.bids, "chunk-3_2PE.ome.tif", WHOLE)
    content = bytearray(image.read_bytes())
    content[len(content) // 2] ^= 1
    image.write_bytes(content)
    (micr(stored.out, STORE, WHOLE) / "0/c/1/7/0/0").unlink()
    assert outdated(stored, WHOLE)[0] == "Stitching (section 3, 8)"
    stored.config.write_text("[stitching]\ncrop_um = 30")
    assert outdated(stored, TILED)[0] == "Stitching (section 1–12)"
    stored.config.write_text("[shading]\nchannels = []")
    assert outdated(stored, TILED)[0] == "Checking tile illumination and positions"


def test_raw_data_that_was_copied_before_the_upgrade_is_stitched_aside_and_changes_no_shard(stored):
    """That release noted only sizes and times, so nothing else can show that the copy is the same."""
    with_new_times(stored.bids)
    shards = stamps_of(micr(stored.out, STORE, TILED) / "0")
    run_steps(stored.bids, stored.out, stored.config, subject=TILED)
    assert stamps_of(micr(stored.out, STORE, TILED) / "0") == shards


def test_aligned_tiles_are_not_aligned_again(released_tree, tmp_path, stitched, monkeypatch):
    bids, out = brains.write_in_place(tmp_path / "bids", brains.tiny_brain()[:1, 5:7]), tmp_path / "out"
    (config := tmp_path / "config.toml").write_text('[stitching]\nrefine = "always"')
    run_released(released_tree, ("bmcr-app", bids, out, "participant", "--nprocs", 1, "--config", config))
    assert list(out.glob("sub-01/.records/*/align/*.json"))
    monkeypatch.setattr(alignment, "match_tiles", pytest.fail)
    run_steps(bids, out, config)
    assert stitched == []
