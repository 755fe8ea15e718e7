"""Names and inheritance agree with pybids, and where they are our own, this shows what pybids would lose."""

import json

import pytest
from bids.layout import BIDSLayout, parse_file_entities

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.inheritance import inherited_keys
from bmcr_app.io.bids.names import file_name, parse_name

ENTITIES = {"sub": "01", "ses": "a", "task": "rest", "run": "01"}
RUN = "sub-01/ses-a/func/sub-01_ses-a_task-rest_run-01_bold"


@pytest.fixture
def dataset(tmp_path):
    sidecars = {
        "dataset_description": {"Name": "peer", "BIDSVersion": "1.10.0"},
        "task-rest_bold": {"RepetitionTime": 3, "EchoTime": 0.02, "TaskName": "rest"},
        "task-other_bold": {"FlipAngle": 10},
        "sub-01/sub-01_task-rest_bold": {"EchoTime": 0.03},
        RUN: {"RepetitionTime": 2},
        RUN.replace("run-01", "run-02"): {"RepetitionTime": 9},
    }
    (tmp_path / RUN).parent.mkdir(parents=True)
    (tmp_path / f"{RUN}.nii.gz").touch()
    for stem, keys in sidecars.items():
        (tmp_path / f"{stem}.json").write_text(json.dumps(keys))
    return tmp_path


def ours(root):
    return inherited_keys(root, (root / RUN).parent, ENTITIES, "bold")[0]


def theirs(root):
    return dict(BIDSLayout(root, validate=False).get_metadata(str(root / f"{RUN}.nii.gz")))


def test_the_same_keys_are_inherited(dataset):
    assert ours(dataset) == theirs(dataset) == {"RepetitionTime": 2, "EchoTime": 0.03, "TaskName": "rest"}


def test_pybids_fails_on_a_sidecar_that_notepad_saved_as_unicode(dataset):
    (dataset / f"{RUN}.json").write_text('{"RepetitionTime": 2}', encoding="utf-16")
    assert ours(dataset)["RepetitionTime"] == 2
    with pytest.raises(OSError, match="JSON"):
        theirs(dataset)


def test_pybids_lets_the_last_of_two_values_win(dataset):
    (dataset / f"{RUN}.json").write_text('{"RepetitionTime": 2, "RepetitionTime": 2000}')
    assert theirs(dataset)["RepetitionTime"] == 2000
    with pytest.raises(DataError, match="given as 2 and as 2000"):
        ours(dataset)


def test_pybids_reads_our_names_but_drops_entities_that_tell_results_apart():
    entities = {"sub": "01", "task": "rest", "space": "T", "seed": "V1", "stat": "z"}
    name = file_name(entities, "statmap.nii.gz")
    assert parse_name(name) == (entities, "statmap", ".nii.gz")
    found = parse_file_entities(f"/{name}", config=["bids", "derivatives"])
    assert found == {"subject": "01", "task": "rest", "space": "T", "suffix": "statmap", "extension": ".nii.gz"}
