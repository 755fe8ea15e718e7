"""What users write beside their images is used, or is named with the reason why not."""

import json
import os
import subprocess
import sys

import pytest

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.io.bids.annotations import list_annotations
from bmcr_app.io.bids.participants import read_covariates
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.stereotaxic import read_matrix
from bmcr_app.workflows.engine import plugins


def test_every_file_among_the_annotations_falls_to_a_subject(tmp_path):
    listed = [
        "sub-01/micr/injection.roi",
        "sub-01/micr/Sub-01_desc-injection_mask.nii.gz",
        "sub-01/micr/sub-01_desc-injection_cells.json",
        "sub-01/sub-01_sections.xlsx",
        "sub-02/micr/sub-01_landmarks.tsv",
        "sub-1/micr/sub-1_sections.tsv",
        "sub-01_desc-retrograde_cells.tsv",
        "sections.tsv",
    ]
    others = [
        "README.md",
        "dataset_description.json",
        "sub-01/.DS_Store",
        "sub-01/sub-01_sections.json",
        "sub-01/micr/sub-01_desc-retrograde_cells.tsv",
        "sub-02/micr/sub-02_sections.tsv",
        "sub-03/micr/sub-03_sections.tsv",
    ]
    top = tmp_path / "derivatives/annotations"
    for path in [top / name for name in (*listed, *others)] + [tmp_path / f"sub-0{n}/micr/x" for n in (1, 2)]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    (tmp_path / "out/sub-03").mkdir(parents=True)
    assert set(list_annotations(tmp_path, tmp_path / "out", "01")) == {top / name for name in listed}


@pytest.mark.parametrize(
    ("weights", "tested"), [("350 1.200 420", False), ("0.350 1.200 2", True), ("350 1.25 9", True)]
)
def test_a_point_that_may_part_thousands_gets_a_note(tmp_path, weights, tested):
    rows = (f"sub-{n}\t{weight}\n" for n, weight in enumerate(weights.split()))
    (tmp_path / "participants.tsv").write_text("participant_id\tweight\n" + "".join(rows))
    found = read_covariates(tmp_path / "participants.tsv", "012", None)
    assert ("weight" in found.values) == tested == ("weight is '1.200'" not in " ".join(found.notes))


@pytest.mark.parametrize("text", ["plugin: " + "[" * 5000 + "]" * 5000, "plugin: 2024-13-45"], ids=["deep", "date"])
def test_yaml_that_cannot_be_built_gets_a_message(tmp_path, text):
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(UsageError, match=r"plugin\.yml is (nested too deeply|not valid YAML)"):
        plugins._read(tmp_path / "plugin.yml")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_json_is_printed_as_utf8_in_any_locale(encoding):
    script = "from bmcr_app.cli.common import print_json; print_json('\"\\xb5 \\u6d77\"')"
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed.decode("utf-8")) == "µ 海"


@pytest.mark.parametrize("spelt", ["control.", "ｃｏｎｔｒｏｌ"])
def test_a_category_that_is_spelt_two_ways_does_not_become_two(tmp_path, spelt):
    (tmp_path / "participants.tsv").write_text(f"participant_id,group\n0,control\n1,{spelt}\n2,lesion\n", "utf-8")
    found = read_covariates(tmp_path / "participants.tsv", "012", None)
    assert not found.values and "Write 'control' as above" in found.notes[0]


def test_full_width_numbers_are_read(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n１０．５,－２,3\n", "utf-8")
    assert read_table(tmp_path / "a.csv", "xyz").points().tolist() == [[10.5, -2, 3]]


def test_a_matrix_names_the_cell_that_is_no_number(tmp_path):
    (tmp_path / "a.csv").write_text("1,0,0,1.5\n0,1,0,(2.25)\n0,0,1,3\n0,0,0,1\n")
    with pytest.raises(DataError, match=r"line 2: '\(2.25\)' is not a number"):
        read_matrix(tmp_path / "a.csv")
