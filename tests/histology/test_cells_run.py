"""Simulated slides and plots, from the imports to the page, through the real reconstruction."""

import numpy as np
from skimage.measure import find_contours

from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.spaces.resample import sample_nearest
from support import mounted
from support.app import bmcr, bmcr_app, micr, points_of, rows_of

CUTTING = Cutting(0.1, 0.4, shrinkage=0.9, shift_mm=0.25, bend_mm=0.04)


def drawing(outline, cells):
    """An SVG plot with a turn and a scale of its own. Points are (row, column) pixels."""
    points = " ".join(f"{x:.2f},{y:.2f}" for y, x in outline)
    dots = "".join(f'<circle cx="{x}" cy="{y}" r="0.3"/>' for y, x in cells)
    shapes = f'<polygon id="outline" points="{points}"/><g id="FB supra">{dots}</g>'
    return f'<svg xmlns="http://www.w3.org/2000/svg"><g transform="rotate(12) scale(7 7.3)">{shapes}</g></svg>'


def test_cells_from_a_table_and_from_drawings_reach_their_areas(tmp_path):
    brain, bids, out, plots = mounted.phantom(), tmp_path / "bids", tmp_path / "out", tmp_path / "plots"
    microtome = Microtome(mounted.left_of(brain.brain), CUTTING)
    microtome.write(tmp_path / "slides", microtome.numbers, mounted.nissl_affinity())
    mounted.import_folder(bids, tmp_path / "slides", CUTTING, "--hemisphere", "L")
    mounted.install_phantom(bids / "derivatives/templateflow")
    pixels = {number: microtome.cells(number, brain.cortex, 30) for number in microtome.numbers[5:-5:3]}
    plots.mkdir()
    for number, cells in pixels.items():
        outline = max(find_contours(microtome.cut(number, [])[0], 0.5), key=len)
        (plots / f"plot_{number}.svg").write_text(drawing(outline[::4], cells))
    rows = [f"{number};DY;{x};{y}".replace(".", ",") for number, cells in pixels.items() for y, x in cells]
    (plots / "table.csv").write_text("\n".join(["Section;Tracer;Column;Row", *rows, "999;DY;5;5"]))
    injected = list(pixels)[1]
    y, x = pixels[injected][0]
    (tmp_path / "sites.csv").write_text(f"tracer,hemisphere,section,column,row\nDY,L,{injected},{x},{y}")
    (tmp_path / "quick.toml").write_text(mounted.QUICK)
    imported = bmcr("import", "cells", bids, plots, "--subject", "01", "--injections", tmp_path / "sites.csv")
    assert "1 cell(s) lie on sections that sub-01_sample-brain lacks (999)" in imported.text
    printed = bmcr_app(bids, out, "--config", tmp_path / "quick.toml").text

    table = micr(out, "space-Brain_desc-retrograde_cells.tsv")
    truth = np.concatenate([microtome.locate(number, cells) for number, cells in pixels.items()])
    areas = sample_nearest(brain.areas, truth)
    for tracer in ("DY", "FB"):
        own = np.array([row["tracer"] == tracer for row in rows_of(table)])
        found = np.array([row["area_index"] for row in rows_of(table)])[own]
        assert np.median(mounted.misses(points_of(table)[own], truth)) < 0.15
        assert np.mean((found == areas.astype(str))[areas > 0]) > 0.85
    regions = rows_of(micr(out, "space-Brain_atlas-Areas_desc-retrograde_connectivity.tsv"))
    assert np.isclose(sum(float(row["flne"]) for row in regions if row["flne"] != "n/a"), 1)
    assert {row["cells"] for row in regions if row["hemisphere"] == "R"} == {"n/a"}
    page = (out / "sub-01.html").read_text()
    assert "sections that do not exist (999)" in page and "Retrograde cells in Brain" in page
    assert "SWAPPED" not in printed + page
