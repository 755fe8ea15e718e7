"""`bmcr import mri`, and what a BOLD run must state before any work starts."""

import json

import nibabel as nib
import numpy as np
import pytest

from bmcr_app.io.bids.bold import read_timing
from support.app import bmcr, bmcr_app, rows_of, save_nifti, validator_errors, voxels

AFFINE = np.diag([-0.5, 0.5, 1.0, 1.0])
EVENTS = "onset\tduration\ttrial_type\n10\t8.5\tleft hand\n30\t8\ttone\n"
FUNC = "bids/sub-01/func/sub-01_task-touch"


@pytest.fixture
def top(tmp_path):
    series = np.random.default_rng(0).integers(500, 900, (12, 12, 4, 30), np.int16)
    save_nifti(tmp_path / "bold.nii.gz", series, AFFINE)
    (tmp_path / "events.tsv").write_text(EVENTS)
    return tmp_path


def import_mri(top, *words, check=True):
    words = [top / word if "." in word and not word[0].isdigit() else word for word in map(str, words)]
    return bmcr("import", "mri", top / "bids", "--subject", "01", *words, check=check)


def import_task(top, *words, check=True):
    return import_mri(top, "--bold", "bold.nii.gz", "--task", "touch", "--events", "events.tsv", *words, check=check)


def test_every_kind_is_imported_as_valid_bids(top):
    series = voxels(top / "bold.nii.gz")
    save_nifti(top / "on.nii", series[..., 0] // 2, AFFINE)
    save_nifti(top / "off.nii", series[..., 0], AFFINE)
    save_nifti(top / "dwi.nii", series[..., :4], AFFINE)
    (top / "dwi.bval").write_text("0\n1000\n1000\n1000\n")
    (top / "dwi.bvec").write_text("0,0,0\n1,0,0\n0,0.6,0.8\n0,0,-1\n")
    (top / "bold.json").write_text('{"RepetitionTime": 2, "SliceTiming": [0, 1, 0.5, 1.5], "PatientName": "x"}')
    import_task(top, "--dwi", "dwi.nii", "--mt-on", "on.nii", "--mt-off", "off.nii")
    for run in (1, 2):
        import_mri(top, "--bold", "bold.nii.gz", "--repetition-time", "2.5", "--run", run)
    assert validator_errors(top / "bids") == []
    image = nib.load(top / f"{FUNC}_bold.nii.gz")
    assert (image.get_fdata() == series).all() and (image.affine == AFFINE).all() and image.header["pixdim"][4] == 2
    keys = json.loads((top / f"{FUNC}_bold.json").read_text())
    assert keys == {"TaskName": "touch", "RepetitionTime": 2, "SliceTiming": [0, 1, 0.5, 1.5]}
    assert np.loadtxt(top / "bids/sub-01/dwi/sub-01_dwi.bvec").T.tolist() == [
        [0, 0, 0],
        [1, 0, 0],
        [0, 0.6, 0.8],
        [0, 0, -1],
    ]
    assert json.loads((top / "bids/sub-01/anat/sub-01_mt-off_MTR.json").read_text()) == {"MTState": False}
    assert "--overwrite" in import_task(top, check=False).text
    assert "Give every run of it a number" in import_task(top, "--run", 2, check=False).text
    assert "Swap --mt-on" in import_mri(top, "--mt-on", "off.nii", "--mt-off", "on.nii", check=False).text


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffOnset;Duration;Trial_Type\r\n30;8;tone\r\n\r\n10,0;8,5; left hand \r\n",
        'Session 3\n\ncondition,duration,onset\n"left hand",8.5,1e1\ntone,8,30\n,,\n',
    ],
)
def test_events_are_read_as_people_save_them(top, text):
    (top / "events.tsv").write_text(text, newline="")
    import_task(top, "--repetition-time", 2)
    rows = [list(row.values())[:3] for row in rows_of(top / f"{FUNC}_events.tsv")]
    assert rows == [["10", "8.5", "left hand"], ["30", "8", "tone"]]


@pytest.mark.parametrize(
    ("events", "words", "message"),
    [
        (EVENTS, (), "does not state its repetition time. Give --repetition-time"),
        (EVENTS, ("--repetition-time", 2000), "perhaps 2."),
        (
            EVENTS + "61\t1\ttone\n",
            ("--repetition-time", 2),
            "line 4: an event lasts from 61 to 62 s, beyond the run's end",
        ),
        (EVENTS + "50\t20\ttone\n", ("--repetition-time", 2), "The run is 60 s long (30 volumes of 2 s)"),
        ("onset\tduration\n10000\t8000\n", ("--repetition-time", 2), "not milliseconds"),
        (EVENTS + "50\t-2\ttone\n", ("--repetition-time", 2), "duration is '-2'"),
        (EVENTS + "50\t2\tTone\n", ("--repetition-time", 2), "trial_type is 'Tone'"),
        (EVENTS + "50\t2\ttone.\n", ("--repetition-time", 2), "trial_type is 'tone.'"),
        (EVENTS, ("--bval", "events.tsv"), "--bval belongs with --dwi"),
    ],
)
def test_a_bad_import_names_the_cause_and_writes_nothing(top, events, words, message):
    (top / "events.tsv").write_text(events)
    outcome = import_task(top, *words, check=False)
    assert outcome.status in (64, 65) and message in outcome.text and not (top / "bids").exists()


@pytest.mark.parametrize(
    ("ending", "content", "message"),
    [
        ("bold.json", '{"TaskName": "touch"}', 'has no repetition time. Add "RepetitionTime", in seconds, to'),
        ("bold.json", '{"RepetitionTime": "2"}', "RepetitionTime is '2'"),
        ("bold.json", '{"RepetitionTime": 2, "SliceTiming": [0, 500, 1000, 1500]}', "Give 4 times in seconds"),
        ("bold.json", '{"RepetitionTime": 1}', "beyond the run's end"),
        ("events.tsv", "onset\tduration\ttrial_type\n0\t30\ta\n30\t30\tb\n", "leaves no baseline"),
        ("events.tsv", "onset\tduration\ttrial_type\n20\t9\ta\n20\t9\tb\n", "'a' cannot be told from"),
    ],
)
def test_a_bad_run_is_refused_before_any_work(top, ending, content, message):
    import_task(top, "--repetition-time", 2)
    (top / f"{FUNC}_{ending}").write_text(content)
    outcome = bmcr_app(top / "bids", top / "out", check=False)
    assert outcome.status == 65 and message in " ".join(outcome.text.split()) and not list(top.glob("out/**/*.nii.gz"))


def test_timing_and_events_are_inherited_and_rest_blocks_are_the_baseline(top):
    import_task(top, "--repetition-time", 2)
    (top / f"{FUNC}_bold.json").rename(top / "bids/task-touch_bold.json")
    (top / f"{FUNC}_events.tsv").unlink()
    (top / "bids/task-touch_events.tsv").write_text(
        "onset\tduration\ttrial_type\n0\t20\tRest\n20\t20\ta\n40\t20\tRest\n"
    )
    assert "30 volumes of 2 s, task with a\n" in bmcr_app(top / "bids", top / "out", "--dry-run").text


def test_slice_times_follow_the_slice_axis_that_the_header_names(top):
    image = nib.load(top / "bold.nii.gz")
    image = nib.Nifti1Image(np.asarray(image.dataobj)[:, :4], AFFINE)
    image.header.set_dim_info(slice=1)
    nib.save(image, top / "bold.nii.gz")
    keys = {"RepetitionTime": 2, "SliceTiming": [0, 1, 0.5, 1.5]}
    assert read_timing(top / "bold.nii.gz", keys, top / "bold.json", []).slice_axis == 1
    (top / "bold.json").write_text(json.dumps(keys))
    import_task(top)
    assert json.loads((top / f"{FUNC}_bold.json").read_text())["SliceEncodingDirection"] == "j"
