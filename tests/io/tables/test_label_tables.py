import openpyxl
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.core.labels import LabelTable
from bmcr_app.io.tables.label_tables import read_label_table, read_label_tables, write_label_table
from bmcr_app.io.tables.tabular import read_table
from support import public_data


def read(tmp_path, text, **choice):
    (tmp_path / "t.txt").write_text(text)
    return read_label_table(tmp_path / "t.txt", **choice)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n1\tV1\t#FF0000\n2\tMT\t#00ff10\n",
        "Label;Region name;Red;Green;Blue\n1;V1;255;0;0\n;;;;\n2;MT;0;255;16\n",
        'ID,Label,RGB\n1,V1,"1, 0, 0"\n2,MT,"0, 1, 0.063"\n',
        '# IDX -R- -G- -B- -A-- VIS MSH LABEL\n0 0 0 0 0 0 0 "Clear"\n1 255 0 0 1 1 1 "V1"\n2 0 255 16 0.5 1 1 "MT"',
        "1,255,0,0,1,1,1,V1\r\n2,0,255,16,1,1,1,MT\r\n",
        "#No. Label Name: R G B A\n1 V1 255 0 0 255\n2  MT  0 255 16 255\n",
    ],
)
def test_colours_are_read_from_each_kind_of_table(tmp_path, text):
    assert read(tmp_path, text) == LabelTable({1: "V1", 2: "MT"}, colours={1: "#ff0000", 2: "#00ff10"})


@pytest.mark.parametrize(
    "text",
    [
        "index,name,parent\n1,V1,Visual\n2,MT,visual\n3,A4,Motor\n",
        "index,name,parent id,parent name\n1,V1,1,Visual\n2,MT,1,Visual\n3,A4,2,Motor\n",
        "id,name,parent_id\n9,Brain,\n7,Visual,9\n8,Motor,9\n1,V1,7\n2,MT,7\n3,A4,8\n",
        "id,name,parent\n7,Visual,\n8,Motor,\n1,V1,Visual\n2,MT,Visual\n3,A4,Motor\n",
        "Lobes,,Areas\nName,Label,Name,Label\nVisual,1,V1,1\n,,MT,2\nMotor,2,A4,3\n",
        "Name,Label,Name,Label\nVisual,1,V1,1\nVisual,1,MT,2\nMotor,2,A4,3\n",
    ],
)
def test_parents_are_read_however_they_are_written(tmp_path, text):
    table = read(tmp_path, text, ids={1, 2, 3})
    assert [table.coarser.names[table.parents[index]] for index in (1, 2, 3)] == ["Visual", "Visual", "Motor"]
    assert table.coarser.coarser is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tname\tcolor\n1\tV1\treddish", "line 2: color is 'reddish'"),
        ("index\tname\n1,000\tV1", "thousands"),
        ("index\tcolor\n1\t#ff0000", "names no regions"),
        ("2\tV2\n1,203\tV1", "line 2"),
        ('1 255 0 0 1 1 1 "V1"\n2 255 0 0 1 1 1 "V2"\n3 255 0 "V3"', "line 3"),
        ("index,name,parent\n1,V1,A\n1,V1,B", "both 'A' and 'B'"),
        ("A,,B\nid,name,id,name\n1,V1,1,Thalamus", "Choose from A, B"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, text)


def test_a_written_table_comes_back_whole(tmp_path):
    table = LabelTable({1: "=V1", 2: 'a "b", c'}, {2: "B"}, {1: "#012345"}, "Lobes", {1: 7})
    write_label_table(tmp_path / "t.tsv", table)
    assert read_label_table(tmp_path / "t.tsv") == table


def test_a_workbooks_sheet_is_chosen_by_title_file_name_or_ids(tmp_path):
    cortex, deep = [["My atlas"], [], ["ID", "Name"], [1.0, "V1"], [2, 46]], [["ID", "Name"], [1, "Pu"]]
    path = workbook(tmp_path / "t.xlsx", Cortex=cortex, Deep=deep, Points=[list("XYZ"), [1.5, 2, 3]])
    assert read_label_table(path, title="cortex").names == {1: "V1", 2: "46"}
    assert read_label_table(path, ["my_deep.nii.gz"], {1, 2}).names == {1: "Pu"}
    assert read_label_table(path, ["labels.nii.gz"], {1, 2}).title == "Cortex"
    assert read_table(path, "xyz").points().tolist() == [[1.5, 2, 3]]
    assert read_label_table(workbook(path, Bare=[[1, "V1"], [2, "Area 2"]])).names == {1: "V1", 2: "Area 2"}
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(DataError, match="Save it again"):
        read_label_table(path)


def test_only_the_three_cortical_levels_of_a_published_workbook_nest():
    tables = read_label_tables(public_data("marmoset-mbm3") / "atlas_labels.xlsx")
    nested = {table.title: table.coarser.title for table in tables if table.coarser}
    assert nested == {"MBM_cortex_vH": "MBM_cortex_vM", "MBM_cortex_vM": "MBM_cortex_vL"}
    assert len(tables) == 6
