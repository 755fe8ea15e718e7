"""A mistake gets one plain message with the file, the cause and the fix, before any work."""

import errno
import json
import os
from dataclasses import replace

import pytest
import tifffile

from bmcr_app.workflows.config import Config, load_config, to_toml
from bmcr_app.workflows.derivatives import claimed
from bmcr_app.workflows.engine.fingerprints import Fingerprint
from support import brains
from support.app import bmcr_app, micr, stamps_of
from support.steps import plan_of

BRAIN = brains.tiny_brain()[:, 4:8]


@pytest.fixture
def bids(tmp_path):
    return brains.write_sections(tmp_path / "bids", BRAIN)


def refused(bids, *words, out=None, **options):
    out, before = out or bids.parent / "out", stamps_of(bids.parent)
    outcome = bmcr_app(bids, out, *words, check=False, **options)
    assert stamps_of(bids.parent) == before
    assert "Traceback" not in outcome.text
    assert outcome.text.lower().count("error") == 1
    return outcome.status, outcome.text


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (("--participant_label", "02"), 18, "no subject '02'. Choose from: 01"),
        (("--output-spaces", "Atlantis"), 64, "no space 'Atlantis'"),
        (("--templates-dir", "nowhere"), 66, "nowhere is not a folder"),
        (("--config", "absent.toml"), 66, "absent.toml does not exist"),
        (("--plugin", "Slurp"), 64, "no plugin 'Slurp'"),
        (("--n_cpus", "0"), 64, "'0' is not a whole number"),
    ],
)
def test_wrong_options(bids, words, status, said):
    found, text = refused(bids, *words)
    assert (found, said in text) == (status, True), text


def test_no_dataset_a_wrong_level_and_a_group_before_its_participants(bids):
    assert refused(bids.with_name("absent"))[0] == 66
    assert refused(bids, level="everyone")[0] == 17
    assert "Run the participant level" in refused(bids, level="group")[1]
    (bids / "dataset_description.json").unlink()
    assert refused(bids)[0] == 16
    assert "4 sections" in bmcr_app(bids, bids.parent / "out", "--skip-bids-validation", "--dry-run").text
    assert not (bids.parent / "out").exists()


@pytest.mark.parametrize("place", ["", "sub-01/out", "sub-01/micr", "sourcedata/out", "derivatives/annotations"])
def test_an_output_folder_in_the_raw_data(bids, place):
    assert "lies in the raw data" in refused(bids, out=bids / place)[1]


def test_an_output_folder_that_holds_another_dataset(bids):
    other = brains.write_sections(bids.with_name("other"), BRAIN)
    assert "holds another dataset" in refused(bids, out=other)[1]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"PixelSize": None}, "PixelSize is missing"),
        ({"PixelSize": [0.0014, 0.0014, 0.05]}, "0.0014 µm is outside 0.1 to 500 µm. If the value is in mm, write 1.4"),
        ({"PixelSizeUnits": "mm"}, "If 10 µm is meant"),
        ({"PixelSize": [10, 10]}, "no third value"),
        ({"PixelSize": "10, 10, 50"}, "'10, 10, 50'"),
        ({"PixelSize": [10, float("nan"), 50]}, "nan µm"),
        ({"PixelSizeUnits": "pixel"}, "'pixel' is not a unit"),
        ({"AnatomicalOrientation": "RRP"}, "'RRP' is not an orientation"),
        ({"AnatomicalOrientation": None, "anatomicalOrientation": "LIP"}, "Spell it AnatomicalOrientation"),
        ({"ChannelRole": ["background", "injection", "tracer"]}, "Spell it ChannelRoles"),
        ({"ChannelRoles": ["red", "green", "blue"]}, "['red', 'green', 'blue']"),
    ],
)
def test_wrong_sidecars(bids, change, said):
    path = micr(bids, "2PE.json")
    keys = {**json.loads(path.read_text()), **change}
    path.write_text(json.dumps({key: value for key, value in keys.items() if value is not None}))
    status, text = refused(bids)
    assert (status, path.name in text, said in text) == (65, True, True), text


def test_images_of_mixed_shape(bids):
    brains.write_tiff(micr(bids, "chunk-3_2PE.ome.tif"), BRAIN[:, 0, :100])
    text = refused(bids)[1]
    assert "chunk-3_2PE.ome.tif has 3 channels and 200 × 100 pixels" in text
    assert "200 × 150" in text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[tracer]\nlow_treshold = 3", "unknown key 'low_treshold' in [tracer]. Did you mean 'low_threshold'?"),
        ("crop_um = 3", "It belongs under [stitching]"),
        ("[stiching]\ncrop_um = 3", "Did you mean 'stitching'?"),
        ("[injection]\nsmoothing_um = 0.15", "smoothing_um is 0.15, but must lie between 10"),
        ("[tracer]\nmethod = 'magic'", "method is 'magic'"),
        ("[tracer]\nlow_threshold = true", "low_threshold is True"),
        ("[tracer]\nmethod = classical", "not valid TOML"),
        ("[tracer]\nmodel = 'config.toml'", "config.toml"),
        ("format_version = 99", "newer bmcr-app"),
    ],
)
def test_wrong_configs(bids, text, said):
    (config := bids.parent / "config.toml").write_text(text)
    status, printed = refused(bids, "--config", config)
    assert (status in (64, 65), said in printed, "config.toml" in printed) == (True, True, True), printed


def test_the_config_that_a_run_stores_gives_its_settings_back(tmp_path):
    (path := tmp_path / "config.toml").write_bytes(b"\xef\xbb\xbf[tracer]\r\nlow_threshold = 100\r\n")
    config = load_config(path)
    path.write_text(to_toml(config))
    assert load_config(path) == config != Config()
    assert Fingerprint(load_config(path)).content == Fingerprint(config).content, "or a run with it redoes its work"


def test_one_failed_subject_does_not_stop_the_others(bids):
    for subject in ("02", "03"):
        brains.write_sections(bids, BRAIN, subject)
    micr(bids, "2PE.json").write_text("{")
    for path in bids.glob("sub-02/micr/*.tif"):  # the headers are sound, so this one fails only once it runs
        tifffile.imwrite(path, BRAIN[:, 0], photometric="minisblack", metadata={"axes": "CYX"}, compression="zlib")
        content = path.read_bytes()
        path.write_bytes(content[:2000] + bytes(5000) + content[7000:])
    outcome = bmcr_app(bids, out := bids.parent / "out", check=False)
    assert outcome.status == 65
    assert "Error in sub-01" in outcome.text
    assert "Traceback" not in outcome.text
    assert "can be read" in (out / "sub-02.html").read_text()
    assert micr(out, "space-2PE_desc-tracer_density.nii.gz", "03").exists()
    assert "Finished" in (out / "sub-03.html").read_text()


def test_a_link_to_tiles_that_are_not_mounted(bids):
    (bids / "sourcedata/sub-01").mkdir(parents=True)
    (bids / "sourcedata/sub-01/sample-left_tissuecyte").symlink_to(bids.parent / "archive")
    status, text = refused(bids)
    assert (status, "archive, which is not there" in text) == (66, True)


def test_a_subject_that_cannot_be_listed_does_not_stop_the_others(bids, monkeypatch):
    def listing(folder, real=os.listdir):
        if "sub-01" in str(folder):
            raise PermissionError(errno.EACCES, "Permission denied", str(folder))
        return real(folder)

    brains.write_sections(bids, BRAIN, "02")
    monkeypatch.setattr(os, "listdir", listing)
    outcome = bmcr_app(bids, bids.parent / "out", "--dry-run", check=False)
    assert (outcome.status, "Error in sub-01" in outcome.text, "sub-02\n" in outcome.text) == (74, True, True)


def test_two_studies_never_share_a_subjects_scratch_files(bids):
    run = replace(plan_of(bids, bids.parent / "first").run, work_dir=bids.parent / "work")
    with claimed(run, "sub-01"):
        outcome = bmcr_app(bids, bids.parent / "second", "--work-dir", run.work_dir, check=False)
    assert (outcome.status, "sub-01 in the work folder" in outcome.text) == (75, True)


def test_two_processes_never_work_on_one_subject(bids):
    with claimed(plan_of(bids, out := bids.parent / "out").run, "sub-01"):
        outcome = bmcr_app(bids, out, check=False)
    assert (outcome.status, "Another process is working on sub-01" in outcome.text) == (75, True)
