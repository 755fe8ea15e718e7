"""After a user mends a mistake, the same folder holds what a fresh run gives, or the report says what is old."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import copy_file
from bmcr_app.workflows.reporting import write_unfinished
from support import brains
from support.app import bmcr, bmcr_app, micr, save_nifti
from support.results import differences, results_of
from support.steps import plan_of, run_steps

BRAIN = brains.tiny_brain()[:, 4:8]


def set_keys(sidecar, **keys):
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | keys))


def unlike_a_fresh_run(bids, out):
    for folder in (out, fresh := out.with_name("fresh")):
        run_steps(bids, folder)
    return differences(results_of(out), results_of(fresh))


def write_scan(bids, ending):
    ball = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0) < 9
    image = np.random.default_rng(0).normal(10 + 100 * ball, 3).astype("f4")
    return save_nifti(bids / f"sub-01/anat/sub-01_{ending}.nii.gz", image, np.diag([0.5, 0.5, 0.5, 1]))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["background", "injection", "tracer"], ["background", "tracer", "injection"]),
        (["background", "tracer", "other"], ["background", "other", "injection"]),
        (["background", "tracer", "injection"], ["background", "cells", "injection"]),
        (["background", "tracer:A", "cells"], ["background", "cells:A", "other"]),
    ],
)
def test_corrected_channel_roles(tmp_path, before, after):
    run_steps(bids := brains.write_sections(tmp_path / "bids", BRAIN, ChannelRoles=before), out := tmp_path / "out")
    set_keys(micr(bids, "2PE.json"), ChannelRoles=after)
    assert unlike_a_fresh_run(bids, out) == []


def test_a_stain_that_is_a_brain_of_its_own_is_no_former_channel_before_it_is_stitched(tmp_path):
    bids, out = brains.write_sections(tmp_path / "bids", BRAIN[:, :2]), tmp_path / "out"
    for path in list(bids.glob("sub-01/micr/*")):
        shutil.copy(path, path.with_name(path.name.replace("sample-brain", "sample-brain_stain-A")))
    for acquisition in (acquisitions := plan_of(bids, out).acquisitions):
        acquisition.records.mkdir(parents=True)  # as a run leaves them that is stopped early
    assert len(acquisitions) == 2 and not plan_of(bids, out).obsolete


def test_tiles_replaced_by_whole_sections_that_lie_apart(tmp_path):
    run_steps(bids := brains.write_tiles(tmp_path / "bids", brains.tiny_brain()), out := tmp_path / "out")
    for path in bids.glob("sub-01/micr/*"):
        if (number := int(path.name.split("chunk-")[1].partition("_")[0])) not in (31, 38):
            path.unlink()
        elif path.suffix == ".tif":
            brains.write_tiff(path, BRAIN[:, number % 4])
    with pytest.raises(DataError, match="images have another size"):
        run_steps(bids, out)
    shutil.rmtree(micr(out, "space-2PE_desc-stitched_2PE.ome.zarr"))  # so that no archived section is left to lose
    assert unlike_a_fresh_run(bids, out) == []


def test_a_scan_that_was_renamed(tmp_path):
    brains.write_json(tmp_path / "bids/dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    scan = write_scan(bids := tmp_path / "bids", "acq-a_MTRmap")
    run_steps(bids, out := tmp_path / "out")
    scan.rename(scan.with_name("sub-01_acq-b_MTRmap.nii.gz"))
    assert unlike_a_fresh_run(bids, out) == []


def test_corrected_roles_of_fluorescent_sections(tmp_path):
    (tmp_path / "cre").mkdir()
    for number in range(2):
        tifffile.imwrite(tmp_path / f"cre/{number}.tif", BRAIN[:, number, ::2, ::2], metadata={"axes": "CYX"}, ome=True)
    words = ("--subject", "01", "--pixel-size", 60, 60, "--spacing", 200, "--orientation", "RIP")
    roles = ("--retrograde-roles", "background", "retrograde", "other")
    bmcr("import", "sections", bids := tmp_path / "bids", *words, "--retrograde", tmp_path / "cre", *roles)
    run_steps(bids, out := tmp_path / "out")
    set_keys(micr(bids, "stain-cre_FLUO.json"), ChannelRoles=["background", "other", "retrograde"])
    assert unlike_a_fresh_run(bids, out) == []


def test_outputs_whose_input_is_gone_are_kept_and_named_until_they_are_deleted(tmp_path):
    bids, out = brains.write_sections(tmp_path / "bids", BRAIN[:1, :2]), tmp_path / "out"
    write_scan(bids, "MTRmap")
    run_steps(bids, out)
    shutil.rmtree(bids / "sub-01/anat")
    name = "sub-01_space-T2w_desc-brain_mask.nii.gz"
    assert "from an earlier run" in bmcr_app(bids, out).text
    assert name in (out / "sub-01.html").read_text()
    (config := tmp_path / "config.toml").write_text("[group]\ntemplate = false")
    assert "from an earlier run" in bmcr_app(bids, out, "--config", config, "--dry-run", level="group").text
    shutil.rmtree(out / "sub-01/anat")
    assert "from an earlier run" not in bmcr_app(bids, out).text
    assert name not in (out / "sub-01.html").read_text()


def test_a_subject_whose_last_run_failed_is_not_averaged(tmp_path):
    bids, out = brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:1]), tmp_path / "out"
    run_steps(bids, out)
    (bids / "sub-02").mkdir()
    for path in out.glob("sub-01/micr/*.nii.gz"):
        copy_file(path, Path(str(path).replace("sub-01", "sub-02")))
    text = bmcr_app(bids, out, "--dry-run", level="group").text
    assert "the average of sub-01_sample-brain, sub-02_sample-brain\n" in text
    assert re.search(r"Steps: Averaging 2 2PE image\(s\); .*Writing the report.*\n.*\n.*\n +time", text)
    write_unfinished(out, "02")
    assert "the average of sub-01_sample-brain\n" in bmcr_app(bids, out, "--dry-run", level="group").text


@pytest.mark.parametrize(
    "name",
    [
        "micr/sub-01_sample-brian_sections.tsv",
        "sub-01_sample-brain_sections.tsv",
        "anat/sub-01_sample-brain_sections.tsv",
        "ses-1/micr/sub-01_ses-1_sample-brain_sections.tsv",
    ],
)
def test_a_correction_that_belongs_to_nothing_is_named(tmp_path, name):
    bids = brains.write_sections(tmp_path / "bids", BRAIN)
    (path := bids / "derivatives/annotations/sub-01" / name).parent.mkdir(parents=True)
    path.write_text("section\n2\n")
    assert f"{path.name} is NOT used" in " ".join(plan_of(bids, tmp_path / "out").all_notes)
