import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.io import files
from bmcr_app.io.tables.label_tables import read_region_names
from bmcr_app.io.tables.matrices import matrix_table, read_matrix
from bmcr_app.io.tables.separators import separator_of
from bmcr_app.io.tables.tabular import as_written, read_table, write_table
from support.app import rows_of


@given(
    points=st.lists(st.tuples(*[st.integers(-99999, 99999)] * 3), min_size=1, max_size=5),
    style=st.sampled_from([("\t", "."), (",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    title=st.sampled_from(["", "Cells of 3 May\n", "Cells, May\n", "Cells; May\n", "\n\n", "sep=;\n"]),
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
        ("name,x,y,z\na,1,2,3\nb,1,2,3\nTotal,2,4,6", "line 4: name is 'Total'"),
        ('x,y,z,note\n1,2,3,"open\n4,5,6,b\n', "line 2: .* unclosed quotation mark"),
        ('{"x": [1], "y": [2], "z": [3]}', "holds JSON"),
        ("Image\tx y z\na.tif\t1 2 3\n", "needs a header"),
        ("a,b,c,n\nx,y,z,1\n1,2,3,4\n", "needs a header"),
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


@pytest.mark.parametrize(
    ("text", "separator"),
    [
        ("Cells of 3 May\nImage,Centroid X,Centroid Y\nMouse 12 a.tif,8,6\n", ","),
        ("Cells of 3 May\nx, y, z\n1, 2, 3\n", ","),
        ("x,\ty\n1,\t2\n", ","),
        ("x,note\n1,a;b\n2,c;d\n", ","),
        ('x,note\n1,"a\tb\nc\td"\n', ","),
        ("Cells, May\nx;y\n1,5;2,5\n3,5;4,5\n", ";"),
        ("By A, B\nOn May 3, 2020\nOf CJ1, left\nx\ty\n1\t2\n", "\t"),
        ("My subjects\nParticipant ID\nsub-01\n", "\t"),
        ("x y\n1,5 2,5\n", " "),
        ('x name\n1 "a, b"\n2 "c, d"\n', " "),
    ],
)
def test_a_table_has_one_separator_of_its_own(text, separator):
    assert separator_of(text) == separator


@pytest.mark.parametrize("title", ["", "Detections of section 2 in x and y\n"])
def test_words_inside_headings_and_cells_are_never_columns(tmp_path, title):
    """As QuPath exports it. Split at spaces, the cells would all lie at (12, 2)."""
    rows = "Mouse 12 section 2 FB.tif\t810.0\t610.0\n" * 2
    (tmp_path / "s2.tsv").write_text(f"{title}Image\tCentroid X µm\tCentroid Y µm\n{rows}", encoding="utf-8")
    with pytest.raises(DataError, match="needs a header"):
        read_table(tmp_path / "s2.tsv", "xy")
    assert read_table(tmp_path / "s2.tsv", ("image",)).numbers("centroid x µm".casefold()).tolist() == [810, 810]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["一次視覚野", "前頭前野", "海馬"]),
        ("cp932", ["扁桃体", "視床"]),
        ("cp932", ["オス", "メス"]),
        ("cp1252", ["Crête", "Noyau caudé"]),
        ("cp1252", ["Größe in µm", "37°C"]),
        ("cp1252", ["Brodmann’s area"]),
        ("utf-16", ["海馬", "Crête"]),
        ("utf-8", ["海馬", "Crête"]),
    ],
)
def test_names_are_read_in_the_encodings_that_labs_use(tmp_path, encoding, names):
    rows = "".join(f"{index},{name}\n" for index, name in enumerate(names, start=1))
    (tmp_path / "names.csv").write_text(f"index,name\n{rows}", encoding=encoding)
    assert list(read_region_names(tmp_path / "names.csv").values()) == names


def test_an_accent_far_down_a_file_still_decides_its_encoding(tmp_path):
    (tmp_path / "t.csv").write_text("x,n\n" + "1,plain\n" * 40_000 + "2,é\n", encoding="cp1252")
    assert read_table(tmp_path / "t.csv", "x").columns["n"][-1] == "é"


@pytest.mark.parametrize(("encoding", "name"), [("cp932", "小脳"), ("cp932", "海馬"), ("cp1251", "Кора")])
def test_a_guessed_encoding_is_told_with_what_it_gave(tmp_path, caplog, monkeypatch, encoding, name):
    monkeypatch.setattr(files, "_guesses_told", set())
    (tmp_path / "names.csv").write_text(f"index,name\n1,{name}\n", encoding=encoding)
    read = read_region_names(tmp_path / "names.csv")[1]
    assert "names.csv is not Unicode" in caplog.text and repr(read) in caplog.text


def test_a_matrix_comes_back_with_its_names_gaps_and_digits(tmp_path):
    matrix = np.array([[123456789, np.nan, 0.1], [1, 2, 3], [4, 5, 6e-9]])
    for names in (["NA", "=A_L", "null"], ["01", "2", "3"]):
        write_table(tmp_path / "m.tsv", *matrix_table(names, matrix))
        nodes, values = read_matrix(tmp_path / "m.tsv")
        assert nodes == names and np.array_equal(values, matrix, equal_nan=True)


def test_what_pandas_would_lose_of_a_users_table(tmp_path):
    """Why the csv module splits them. Should this fail, pandas can take over."""
    too_long = "x,y,z\n1,5,2,5,3,5\n"  # refused above, with the cause
    assert pd.read_csv(io.StringIO(too_long)).to_numpy().tolist() == [[5, 3, 5]]
    noted = 'x,note\n1,"two\nlines"\n2,b\n'
    (tmp_path / "t.csv").write_text(noted)
    assert read_table(tmp_path / "t.csv", "x").lines[-1] == 4 != pd.read_csv(io.StringIO(noted)).index[-1] + 2
    titled = "Cells of 3 May\nx,y\n1,2\n"
    assert separator_of(titled) == ","
    with pytest.raises(csv.Error, match="Could not determine"):
        csv.Sniffer().sniff(titled)
