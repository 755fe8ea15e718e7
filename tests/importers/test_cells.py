"""`bmcr import cells`, on tables and drawings as people save them."""

import argparse

import numpy as np
import pytest

from bmcr_app.cli.common import guarded
from bmcr_app.cli.imports.cells import add_parser
from bmcr_app.io.plots.injections import read_injections
from bmcr_app.io.plots.plotted import read_marks
from support.app import micr

TABLE = "section,tracer,layer,column,row\n3,DY,supra,10.5,20\n4,FB,V,30,40.25\n"
SVG = (
    '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
    'xmlns:inkscape="http://www.inkscape.org/namespaces/inkscape" width="80mm" viewBox="0 0 800 600">{}</svg>'
)
OUTLINE = '<g id="outline"><path d="M 50,300 a 350,250 0 1 0 700,0 a 350,250 0 1 0 -700,0 z"/></g>'


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    (tmp_path / "bids/sub-01/micr").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    add_parser(parser.add_subparsers())

    def call(words, **files):
        for name, content in files.items():
            path = tmp_path / ".".join(name.rsplit("_", 1))
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        arguments = parser.parse_args(["cells", "bids", *words.split(), "--subject", "01"])
        status = guarded(lambda: arguments.run(arguments))
        return status, "".join(capsys.readouterr())

    return call


def stored(kind="cell"):
    return read_marks(micr("bids/derivatives/annotations", "desc-retrograde_cells.tsv")).of_kind(kind)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ","),
        "\ufeffCase CJ1, plotted in May\r\n\r\n" + TABLE.upper().replace("\n", "\r\n") + ",,,,\r\n",
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace("column,row", "X (px),Y (px)").replace("section", "Section number").replace(",V,", ",-1,"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(run, content):
    assert run("a.csv", a_csv=content)[1].startswith("Imported 2 cells (1 DY, 1 FB) on 2 section(s)")
    cells = stored()
    assert cells.xy.tolist() == [[10.5, 20], [30, 40.25]] and cells.section.tolist() == [3, 4]
    assert cells.layer.tolist() == ["supragranular", "infragranular"] and set(cells.unit) == {"px"}


@pytest.mark.parametrize(
    ("content", "words", "message"),
    [
        (TABLE.replace("column,row", "x,y"), "", "nothing says where its cells lie"),
        (TABLE, "--units um", "must agree, but say px and um"),
        (TABLE, "--mirrored", "no outline and no fiducials"),
        (TABLE.replace("DY", ""), "", "line 2 names no tracer"),
        (TABLE.replace("FB", "D-Y"), "", "differ only in punctuation"),
        (TABLE.replace("supra", "02-Mar"), "", "line 2: layer is '02-Mar'"),
        (TABLE.replace("supra", "1").replace(",V,", ",0,"), "", "only the layers 0 and 1"),
        (TABLE.replace("\n3,", "\nr3a,"), "", "line 2: section is 'r3a'"),
        (TABLE.replace("10.5", ""), "", "line 2: column is ''"),
        (TABLE.replace("10.5", '"1,024"').replace("30", "980"), "", "thousands separators"),
        (TABLE.replace("row", "z"), "", "no 'row'"),
        (TABLE.replace("section", "plate"), "", "does not say which section"),
        (TABLE.split("\n")[0], "", "no rows"),
        ("nothing of use", "", "needs a header"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_its_cause(run, tmp_path, content, words, message):
    status, text = run(f"a.csv {words}", a_csv=content)
    assert status == 65 and message in text and "a.csv" in text
    assert not (tmp_path / "bids/derivatives").exists()


def test_files_for_each_section_join_but_none_counts_twice_or_replaces_an_import_unasked(run):
    files = {"cj7_s10_csv": "x,y\n1,2\n", "cj7_s14_csv": "x,y\n3,4\n", "cj7_s010_csv": "x,y\n1,2\n"}
    words = "cj7_s10.csv cj7_s14.csv --tracer DY --units um --examined 10-14/2"
    assert run(words, **files)[0] == 0
    assert stored().section.tolist() == [10, 14] and stored("examined").section.tolist() == [10, 12, 14]
    assert "--overwrite" in run(words)[1]
    assert "both plot DY on section 10" in run(f"cj7_s010.csv {words} --overwrite")[1]


def test_svg_markers_of_every_shape_give_their_centres_through_nested_transforms(run):
    drawing = f"""<defs><path id="dot" d="M-2,-2 h4 v4 h-4 z"/></defs>{OUTLINE}
      <g id="layer2" inkscape:label="DY" transform="translate(100,50) scale(2)">
        <circle cx="10" cy="20" r="1"/><rect x="29" y="39" width="2" height="2"/>
        <g id="g12" transform="rotate(90)"><use xlink:href="#dot" x="60" y="-50"/></g>
        <g id="infragranular"><line x1="69" x2="71" y1="80" y2="80"/><line x1="70" x2="70" y1="79" y2="81"/></g>
        <path d="M0,0 L300,200"/><circle cx="1" cy="1" r="1" style="display:none"/><text>+</text>
      </g>
      <g id="FB_supra"><path d="M200,100 m-2,0 h4 m-2,-2 v4 M300,100 m-2,0 a2,2 0 1 0 4,0 a2,2 0 1 0 -4,0"/></g>
      <g id="vessels"><circle cx="5" cy="5" r="1"/></g><g id="Legend"><circle cx="9" cy="9" r="1"/></g>"""
    status, text = run("s7.svg s8.svg --ignore vessels", s7_svg=SVG.format(drawing), s8_svg=SVG.format(OUTLINE))
    cells = stored()
    assert status == 0 and cells.tracer.tolist() == ["DY"] * 4 + ["FB"] * 2
    assert np.allclose(cells.xy, [[120, 90], [160, 130], [200, 170], [240, 210], [200, 100], [300, 100]], atol=0.01)
    assert cells.layer.tolist() == [""] * 3 + ["infragranular"] + ["supragranular"] * 2
    assert all(reason in text for reason in ("too large for cells", "1 hidden", "1 texts", "'Legend'"))
    assert np.allclose(np.linalg.norm((stored("outline").xy - [400, 300]) / [350, 250], axis=1), 1, atol=0.01)
    assert stored("examined").section.tolist() == [7, 8]


def test_a_plot_over_its_image_needs_no_alignment_whatever_the_images_size(run):
    drawing = '<image x="100" y="0" width="400" height="200"/><g id="DY"><circle cx="200" cy="150" r="2"/></g>'
    assert run("s7.svg", s7_svg=SVG.format(drawing + OUTLINE))[0] == 0
    assert np.allclose(stored().xy, [[0.25, 0.75]]) and stored().unit[0] == "image"


def test_drawn_fiducials_find_their_pixels_by_name(run):
    drawing = """<g id="fiducials"><circle id="a" cx="1" cy="2" r="3"/><circle id="b" cx="700" cy="4" r="3"/></g>
        <g id="DY"><circle cx="200" cy="150" r="2"/></g>"""
    assert "fiducial 'a' on section 7" in run("s7.svg", s7_svg=SVG.format(drawing))[1]
    assert run("s7.svg --fiducials f.csv", f_csv="section,name,column,row\n7,b,70,8\n7,a,10,20\n")[0] == 0
    assert stored("fiducial").pixel.tolist() == [[10, 20], [70, 8]]


@pytest.mark.parametrize(
    ("drawing", "message"),
    [
        ("<g>", "cannot be read as SVG"),
        ('<path id="p" d="M 1"/>', "<path> 'p' that cannot be read"),
        ('<g id="g1"><use xlink:href="#g1"/></g>', "past the limit"),
        ('<circle cx="1" cy="1" r="1"/>' + OUTLINE, "no cells"),
    ],
)
def test_a_drawing_that_cannot_be_read_is_refused(run, drawing, message):
    status, text = run("s7.svg", s7_svg=SVG.format(drawing))
    assert status == 65 and message in text and "s7.svg" in text


def test_injections_keep_their_outline_side_and_area(run):
    table = "Tracer;Hemisphere;Section;Column;Row;Area\nDY;left;3;1,5;2;A10\ndy;;3;5;2;\nDY;;3;5;6;\nFR;R;4;7;8;\n"
    status, text = run(". --injections i.csv", a_csv=TABLE, i_csv=table)
    assert len(stored()) == 2
    dy, fr = read_injections(micr("bids/derivatives/annotations", "injections.tsv"))
    assert (dy.hemisphere, dy.area, dy.marks.xy.tolist()) == ("L", "A10", [[1.5, 2], [5, 2], [5, 6]])
    assert (status, fr.hemisphere, fr.area) == (0, "R", "") and "FR was injected, but no cell has it" in text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("DY,L,3,1,2\nDY,R,9,1,2", "One tracer has one injection"),
        ("DY,L,3,1,2\nDY,L,3,5,6", "two points on section 3"),
        ("DY,ipsi,3,1,2", "hemisphere is 'ipsi'"),
        ("DY,,3,1,2", "has no hemisphere"),
        ("DY,L,3,1,2", "x and y in a plot's frame"),
    ],
)
def test_an_unclear_injection_is_refused(run, rows, message):
    status, text = run("a.csv --injections i.csv", a_csv=TABLE, i_csv=f"tracer,hemisphere,section,x,y\n{rows}")
    assert status == 65 and message in text
