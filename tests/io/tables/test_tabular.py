import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.io.tables.label_tables import read_region_names
from bmcr_app.io.tables.tabular import as_written, read_table, write_table
from support.app import rows_of


@given(
    points=st.lists(st.tuples(*[st.integers(-99999, 99999)] * 3), min_size=1, max_size=5),
    style=st.sampled_from([("\t", "."), (",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    title=st.sampled_from(["", "Cells of 3 May\n", "\n\n", "sep=;\n"]),
    case=st.sampled_from([str.lower, str.upper]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path_factory, points, style, title, case, newline, encoding):
    values, (separator, mark) = np.array(points) / 1000, style
    lines = [
        case(separator.join("xyzn")),
        *(separator.join([*(f"{v}".replace(".", mark) for v in row), "é"]) for row in values),
    ]
    path = tmp_path_factory.getbasetemp() / "points.csv"
    path.write_bytes((title + newline.join(lines)).encode(encoding))
    table = read_table(path, "xyz")
    assert np.array_equal(table.points(), values)
    assert set(table.columns["n"]) == {"é"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n1,5,2,5,3,5", "decimal commas"),
        ("x\ty\tz\n1\t2 mm\t3", "line 2: y is '2 mm'"),
        ("x\ty\tz\n1,234\t2\t3\n1.5\t2\t3", "same decimal mark"),
        ("x\ty\tz\n42\t2\t3\n1,074\t2\t3", "line 3: x is '1,074'"),
        ("x\ty\tz\n1\tnan\t3", "'nan'"),
        ("x\ty\tz\n# a remark\n#REF!\t\t", "line 3: x is '#REF!'"),
        ("x\ty\tz\tX\n1\t2\t3\t4", "twice"),
        ("1\t2\t3", "needs a header"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "t.tsv").write_text(text)
    with pytest.raises(DataError, match=cause):
        read_table(tmp_path / "t.tsv", "xyz").points()


def test_names_stay_text_in_a_spreadsheet_and_come_back_unchanged(tmp_path):
    write_table(tmp_path / "t.tsv", ("index", "name", "x"), [(1, "=SUM(A1)", -1.5), (2, "a\tb", np.nan)])
    assert [list(row.values()) for row in rows_of(tmp_path / "t.tsv")] == [
        ["1", "'=SUM(A1)", "-1.5"],
        ["2", "a b", "n/a"],
    ]
    assert read_region_names(tmp_path / "t.tsv")[1] == "=SUM(A1)"


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n0\tnone\t#000000\n1\tArea 1\t#ff0000\n614454277\tV1\t#00ff00\n",
        "My atlas\n\nName;ID\nArea 1;1\nV1;614454277\n",
        "1 Area 1\r\n614454277\tV1\r\n",
        '1,"Area 1"\n614454277,V1\n',
        '# ITK-SNAP\n 0 0 0 0 0 0 0 "Clear Label"\n 1 255 0 0 1 1 1 "Area 1"\n 614454277 0 9 0 0.5 1 1 "V1"\n',
    ],
)
def test_region_names_are_read_from_each_kind_of_table(tmp_path, text):
    (tmp_path / "names.txt").write_text(text)
    assert read_region_names(tmp_path / "names.txt") == {1: "Area 1", 614454277: "V1"}


def test_a_region_with_two_names_is_refused(tmp_path):
    (tmp_path / "names.txt").write_text("1 A\n1 B\n")
    with pytest.raises(DataError, match="both 'A' and 'B'"):
        read_region_names(tmp_path / "names.txt")


def test_a_heading_may_be_typed_as_words(tmp_path):
    (tmp_path / "t.csv").write_text("Participant ID,Body weight\nsub-01,350\n")
    table = read_table(tmp_path / "t.csv", ("participant_id",))
    assert table.columns == {"participant_id": ["sub-01"], "body weight": ["350"]}


def test_both_encodings_of_an_accent_are_one_name():
    assert as_written("Cre\u0302te") == as_written("Cr\u00eate") != "Crete"
