"""Cells as other programs export them."""

import numpy as np
import pytest
from PIL import Image

from bmcr_app.io.plots.plotted import read_marks
from bmcr_app.simulate.histology import Cutting
from support.app import bmcr, micr
from support.mounted import import_folder

QUPATH = "Image\tObject type\tClassification\tROI\tCentroid X µm\tCentroid Y µm\tNucleus: Area\n"
RING = [(1000 + 900 * np.cos(angle), -700 + 600 * np.sin(angle)) for angle in np.linspace(0, 6, 12)]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "bids/sub-01/micr").mkdir(parents=True)

    def call(files, *words):
        (tmp_path / "plots").mkdir(exist_ok=True)
        for name, content in files.items():
            (tmp_path / "plots" / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        paths = [tmp_path / "plots" / name for name in files] or [tmp_path / "plots"]
        outcome = bmcr(
            "import", "cells", tmp_path / "bids", *paths, "--subject", "01", "--overwrite", *words, check=False
        )
        if not outcome.status:
            outcome.marks = read_marks(micr(tmp_path / "bids/derivatives/annotations", "desc-retrograde_cells.tsv"))
            cells = outcome.marks.of_kind("cell")
            columns = (cells.section, cells.tracer, *cells.xy.T, cells.unit)
            outcome.cells = list(zip(*(column.tolist() for column in columns), strict=True))
        return outcome

    return call


def qupath(*rows):
    return QUPATH + "".join(f"{image}\t{kind}\t{name}\tPolygon\t{x}\t{y}\t55.1\n" for image, kind, name, x, y in rows)


def cell_counter(image, **types):
    """Each type is a list of (x, y, z)."""
    groups = ""
    for number, (name, markers) in enumerate(types.items(), 1):
        title = "" if name.startswith("type") else f"<Name>{name}</Name>"
        places = "".join(
            f"<Marker><MarkerX>{x}</MarkerX><MarkerY>{y}</MarkerY><MarkerZ>{z}</MarkerZ></Marker>"
            for x, y, z in markers
        )
        groups += f"<Marker_Type><Type>{number}</Type>{title}{places}</Marker_Type>"
    properties = f"<Image_Properties><Image_Filename>{image}</Image_Filename></Image_Properties>"
    return f"<CellCounter_Marker_File>{properties}<Marker_Data>{groups}</Marker_Data></CellCounter_Marker_File>"


def mbf(*parts):
    sections = '<section sid="S1" name="Section 12"/><section sid="S2" name="Section 18"/>'
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?><mbf version="4.0" xmlns="http://www.mbfbioscience.com/2007/neurolucida">'
        f"<filefacts>{sections}</filefacts>{''.join(parts)}</mbf>"
    ).encode("latin-1")


def traced(tag, name, points, sid="S1", z=0):
    places = "".join(f'<point x="{x}" y="{y}" z="{z}" d="1" sid="{sid}"/>' for x, y in points)
    return f'<{tag} name="{name}">{places}</{tag}>'


def images(*corners):
    own = (
        f'<image><filename>C:\\a\\{i}.tif</filename><coord x="{x}" y="{y}" z="{z}"/></image>'
        for i, (x, y, z) in enumerate(corners)
    )
    return f"<images>{''.join(own)}</images>"


def test_qupath_gives_sections_by_image_and_tracers_by_class_and_only_detections_count(run):
    rows = [
        ("m12 s3.tif", "Cell", "FB", 810, 610),
        ("m12 s5.tif", "Detection", "DY supra: Positive", 1210.5, 900.25),
        ("m12 s5.tif", "Cell", "", 7, 8),
        ("m12 s5.tif", "Cell", "DY: Negative", 1, 1),
        ("m12 s5.tif", "Annotation", "Region*", 2, 2),
    ]
    found = run({"measurements.tsv": qupath(*rows)}, "--tracer", "FR")
    assert found.cells == [(3, "FB", 810, 610, "um"), (5, "DY", 1210.5, 900.25, "um"), (5, "FR", 7, 8, "um")]
    assert found.marks.layer.tolist() == ["", "supragranular", ""]
    assert "1 of the type annotation" in found.text and "'DY: Negative' were not read" in found.text


@pytest.mark.parametrize("image", ["Mouse 12 section 2 FB.tif", "slide7.czi - Scene #1 s2", "002.ome.tif"])
def test_the_section_is_told_from_the_other_numbers_in_an_images_name(run, image):
    table = f"Image\tCentroid X px\tCentroid Y px\n{image}\t40.5\t30.5\n"
    assert run({"cells.tsv": table}, "--tracer", "FB").cells == [(2, "FB", 40, 30, "px")]


def test_fijis_results_for_single_images_take_their_sections_from_the_labels_without_the_summary(run):
    rows = ["1,cj7_004.tif:0001-0123,12,10.5,20,1", "2,cj7_009.tif:0002-0456,12,30,40,1"]
    rows += [f"{n},{word},12,20,30,1" for n, word in enumerate(("Mean", "SD", "Min", "Max"), 3)]
    found = run({"Results.csv": "\n".join([" ,Label,Area,XM,YM,Slice", *rows])}, "--tracer", "DY", "--units", "um")
    assert found.cells == [(4, "DY", 10.5, 20, "um"), (9, "DY", 30, 40, "um")]


def test_fijis_slice_1_gives_way_to_the_files_name_and_any_other_must_agree_with_it(run):
    words, table = ("--tracer", "DY", "--units", "px"), " ,X,Y,Slice\n1,10,20,{}\n"
    assert run({"cj7_s12.csv": table.format(1)}, *words).cells[0][0] == 12
    assert run({"cj7.csv": table.format(1)}, *words).cells[0][0] == 1
    files = {"cj7_s12.csv": table.format(3)}
    refused = run(files, *words)
    assert refused.status == 65 and "section(s) 3, but the name 'cj7_s12.csv' says section 12" in refused.text
    assert [run(files, *words, "--sections-from", one).cells[0][0] for one in ("name", "column")] == [12, 3]


def test_cell_counters_table_is_read_in_pixels_and_by_plane_whatever_the_channel(run):
    header = " ,Type,Slice,X,Y,Value,C-pos,Z-pos,T-pos,X(micron),Y(micron),Z(micron)\n"
    files = {"Results.csv": header + "1,1,4,10,20,99,2,2,1,5,10,50\n2,3,5,30,40,99,1,3,1,15,20,100\n"}
    found = run(files, "--marker", "Type 1=DY", "--marker", "type 3=FB infra")
    assert found.cells == [(2, "DY", 10, 20, "px"), (3, "FB", 30, 40, "px")]
    assert found.marks.layer.tolist() == ["", "infragranular"]
    assert "Type 1 (1), Type 3 (1) are ALL taken as DY" in run(files, "--tracer", "DY").text
    assert run(files, "--tracer", "DY", "--ignore", "Type 3").cells == [(2, "DY", 10, 20, "px")]
    assert "have only Type 1, Type 3" in run(files, "--marker", "Type 2=DY").text


def test_cell_counters_xml_for_each_section_is_numbered_by_its_image(run, tmp_path):
    for number in (10, 20):
        content = cell_counter(f"cj7_{number}.tif", DY=[(number, 5, 1)], type2=[(7, 8, 1)], type3=[])
        run({f"CellCounter_{'ab'[number > 10]}.xml": content, "meta.xml": "<OME/>"})
    found = run({}, "--tracer", "FB")
    assert found.cells == [
        (10, "DY", 10, 5, "px"),
        (10, "FB", 7, 8, "px"),
        (20, "DY", 20, 5, "px"),
        (20, "FB", 7, 8, "px"),
    ]
    assert "not read as plots, such as meta.xml" in found.text


def test_the_planes_of_a_stack_are_the_sections_in_order_and_cellfinder_counts_them_from_0(run, tmp_path):
    (tmp_path / "slides").mkdir()
    for number in (10, 20, 40):
        Image.new("L", (8, 8)).save(tmp_path / "slides" / f"{number}.png")
    import_folder(tmp_path / "bids", tmp_path / "slides", Cutting(0.05, 0.04), "--number-pattern", r"(\d+)")
    by_hand = cell_counter("stack.tif", type1=[(1, 2, 1), (3, 4, 3)])
    assert run({"a.xml": by_hand}, "--tracer", "DY").cells == [(10, "DY", 1, 2, "px"), (40, "DY", 3, 4, "px")]
    found = run({"a.xml": cell_counter("placeholder.tif", type1=[(5, 6, 1)], type2=[(1, 2, 1)])}, "--tracer", "DY")
    assert found.cells == [(20, "DY", 1, 2, "px")] and "1 candidates that cellfinder rejected" in found.text


def test_neurolucidas_markers_are_measured_from_the_corner_of_their_sections_image(run):
    first, second = traced("marker", "DY", [(110, 180), (150, -20)]), traced("marker", "Marker 2", [(5, -7)], "S2", -50)
    found = run({"cj7.xml": mbf(images((100, 200, 0), (0, 0, -50)), first, second)}, "--tracer", "FB")
    assert found.cells == [(12, "DY", 10, 20, "um"), (12, "DY", 50, 220, "um"), (18, "FB", 5, 7, "um")]
    assert not found.marks.mirrored.any() and "MISPLACED" not in found.text
    assert "corner is 500 µm away" in run({"cj7.xml": mbf(images((0, 0, 0), (300, 400, 0)), first)}).text


def test_a_tracing_with_an_outline_keeps_its_frame_whose_y_runs_upward(run, tmp_path):
    cell, sample = traced("marker", "DY", [(800, -600)]), '<contour name="V1"><property name="Stereology"/></contour>'
    found = run({"cj7.xml": mbf(traced("contour", "Section outline", RING), cell, sample)})
    assert found.cells == [(12, "DY", 800, -600, "um")] and found.marks.mirrored.all()
    assert len(found.marks.of_kind("outline")) == len(RING) and "NOT scaled up" in found.text
    (tmp_path / "edge.csv").write_text("section,x,y\n" + "".join(f"12,{x},{y}\n" for x, y in RING))
    found = run({"cj7.xml": mbf(images((0, 0, 0)), cell)}, "--outlines", tmp_path / "edge.csv")
    assert found.cells == [(12, "DY", 800, -600, "um")] and found.marks.mirrored.all()


DOT = traced("marker", "DY", [(1, -2)])


@pytest.mark.parametrize(
    ("name", "content", "words", "message"),
    [
        ("a.tsv", qupath(("s1.tif", "Annotation", "", 1, 2)), "", "holds no detections"),
        ("a.tsv", qupath(("s1.tif", "Annotation", "", 1, 2)).replace("Polygon", "Points"), "", "only their centroid"),
        ("a.tsv", qupath(("a.tif", "Cell", "DY", 1, 2), ("b.tif", "Cell", "DY", 1, 2)), "", "several images"),
        ("s2.tsv", qupath(("s3.tif", "Cell", "DY", 1, 2)), "", "section(s) 3, but the name 's2.tsv' says section 2"),
        ("12.tsv", qupath(("cj7.tif", "Cell", "DY", 1, 2)), "", "section(s) 7, but the name '12.tsv' says section 12"),
        ("a.tsv", qupath(("s3.tif", "Cell", "Positive", 1, 2)), "", "Give --tracer"),
        ("a.tsv", qupath(("s3.tif", "Cell", "DY", 1, 2)), "--units px", "must agree"),
        ("a.xml", cell_counter("s3.tif", DY=[(1, 2, 1), (1, 2, 2)]), "", "1, 2, but the name 's3.tif' says section 3"),
        ("a.xml", cell_counter("s3.tif", DY=[(1, "x", 1)]), "", "MarkerY is 'x'"),
        ("a.xml", cell_counter("s3.tif", DY=[(1, 2, 1)]), "--units um", "is in px"),
        ("a.xml", cell_counter("s3.tif", DY=[]), "", "holds no cells"),
        ("a.xml", cell_counter("placeholder.tif", type1=[(1, 2, 1)]), "", "only candidates"),
        ("a.xml", mbf(DOT), "", "nothing says where its cells lie"),
        ("a.xml", mbf(images((0, 0, 0))), "", "holds no cells"),
        ("a.xml", mbf(DOT.replace("S1", "S9")), "", "lies in no section"),
        ("a.xml", mbf(DOT).replace(b"Section 18", b"Last"), "", "End the name of each with its own number"),
        ("a.xml", mbf(DOT)[:-9], "", "cannot be read as XML"),
        ("a.xml", "<OME/>", "", "XML of the kind 'OME'"),
        ("a.csv", "[[1, 2], [3, 4]]", "", "holds JSON"),
        ("a.csv", mbf(DOT), "", "holds XML"),
    ],
)
def test_an_export_that_could_be_misread_is_refused_with_its_cause(run, name, content, words, message):
    outcome = run({name: content}, *words.split())
    assert outcome.status == 65 and message in outcome.text and name in outcome.text
