"""From a user's tables to the outputs, through sections whose places are known exactly."""

import json
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from cortex.shapes import INNER, OUTER
from histology import cells_scene
from histology.cells_scene import (
    PIXEL_MM,
    SHIFT,
    known_histology,
    known_outputs,
    on_cortex,
    pixels_of,
    spheres,
)

from bmcr_app.core.errors import BmcrError
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.report.page import render_page
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine import Flow
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.reportlets import read_reportlet
from bmcr_app.workflows.retrograde.planning import plan_retrograde
from bmcr_app.workflows.retrograde.workflow import init_retrograde_wf
from bmcr_app.workflows.run import Run
from support.app import bmcr, micr, points_of, rows_of, stamps_of, voxels
from support.results import results_of
from support.steps import run_in_order
from support.versions import check_versions

CELLS, INJECTIONS = "desc-retrograde_cells.tsv", "injections.tsv"
FRONT, BACK, TOP = (4, 180), (14, 180), (9, 90)


def row(tracer, side, number, degrees, radius=2.2, layer=""):
    return number, tracer, layer, *pixels_of(on_cortex(side, number, degrees, radius), number)


def site(tracer, side, number, degrees, area="", stated=None):
    return tracer, stated or side, number, *pixels_of(on_cortex(side, number, degrees), number), area


def save(root, ending, header, rows):
    path = micr(root / "bids/derivatives/annotations", ending)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join("\t".join(map(str, line)) for line in [header.split(), *rows]))


def process(
    root,
    templates,
    cells=None,
    sites=None,
    header="section tracer layer column row",
    *,
    settings=None,
    centre=None,
    drawn=False,
    flipped=(),
    found=(),
    shift=SHIFT,
    **histology,
):
    """Plan and run the branch. `centre` is the anterograde injection's. The report is made if it is `drawn`."""
    if cells:
        save(root, CELLS, header, cells)
    if sites:
        save(root, INJECTIONS, "tracer hemisphere section column row area", sites)
    run = Run(root / "bids", root / "out", root / "work", Config(retrograde=RetrogradeSettings(**settings or {})))
    sections = known_histology(run, templates, **histology)
    planning = Planning(run, SimpleNamespace(label="01"), None, templates, [sections])
    samples, flow = list(plan_retrograde(planning)), Flow("subject", run, run.records_of("01"))
    for sample in samples:
        flow.nest(init_retrograde_wf(sample, known_outputs(sections, root / "known", flipped, found, shift), centre))
    flow.drop(*planning.obsolete)
    workflow = flow.finish()
    results = run_in_order(workflow, skipped=() if drawn else Reportlet).values()
    of_steps = (text for one in results for text in one.get("warnings") or ())
    warnings = [*planning.notes, *(note for sample in samples for note in sample.notes), *of_steps]
    report = next((read_reportlet(one["reportlet"]) for one in results if "reportlet" in one), None)
    return SimpleNamespace(out=run.output_dir, warnings=" ".join(warnings), report=report, workflow=workflow)


def regions(result, tracer="DY"):
    rows = rows_of(micr(result.out, "space-Ball_atlas-Cones_desc-retrograde_connectivity.tsv"))
    return {(one["name"][:4], one["hemisphere"]): one for one in rows if one["tracer"] == tracer}


def total_of(path):
    return voxels(path).sum() * np.prod(nib.load(path).header.get_zooms())


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return spheres(tmp_path_factory)


@pytest.fixture(scope="module")
def two_tracers(tmp_path_factory, ball):
    cells = [
        *[row("DY", "L", *FRONT, layer="supra")] * 3,
        row("DY", "L", *FRONT, layer="infra"),
        row("dy", "L", *FRONT, radius=OUTER + 0.3),
        row("DY", "L", *FRONT, radius=INNER - 0.09),
        *[row("DY", "L", *BACK)] * 2,
        *[row("DY", "L", 8, 120, radius=2.5)] * 7,
        *[row("DY", "R", *TOP)] * 2,
        row("DY", "L", 9, 0, radius=0.1),
        *[row("=FB", "R", *BACK)] * 4,
        row("=FB", "R", *TOP),
        (99, "DY", "", 10, 10),
        (5, "DY", "", 640, 10),
        (5, "DY", "", 10, -1),
        row("DY", "L", 12, 180),
    ]
    sites = [site("DY", "L", *TOP), site("=fb", "R", *BACK)]
    return process(tmp_path_factory.mktemp("cells"), [ball], cells, sites, excluded=[12], drawn=True)


def test_results_change_only_with_a_version(two_tracers):
    check_versions("retrograde", two_tracers.workflow)


def test_cells_return_to_where_they_were_in_both_spaces(two_tracers):
    truth = on_cortex("L", *FRONT)
    assert np.allclose(points_of(micr(two_tracers.out, f"space-Ball_{CELLS}"))[0], truth, atol=1e-3)
    assert np.allclose(points_of(micr(two_tracers.out, f"space-BF_{CELLS}"))[0], truth + SHIFT, atol=1e-3)


def test_one_table_gives_area_depth_and_flat_place_and_moves_cells_just_outside(two_tracers):
    rows = rows_of(micr(two_tracers.out, f"space-Ball_{CELLS}"))
    inside, above, below, deep = rows[8], rows[4], rows[5], rows[17]
    assert list(inside)[:4] == ["x", "y", "z", "tracer"]
    assert (inside["area"], inside["hemisphere"], inside["distance_to_cortex"]) == ("top", "L", "0")
    assert float(inside["depth_from_pia"]) == pytest.approx(0.3, abs=0.07)
    assert float(inside["depth_from_pia_normalised"]) == pytest.approx(0.25, abs=0.06)
    assert (above["area"], above["depth_from_pia"], above["depth_from_pia_normalised"]) == ("front", "0", "0")
    assert float(above["distance_to_cortex"]) == pytest.approx(0.3, abs=0.12)
    assert np.allclose([float(above[a]) for a in "xyz"], on_cortex("L", *FRONT, OUTER + 0.3), atol=1e-3)
    assert np.isfinite([float(one[axis]) for one in (inside, above, below) for axis in ("flat_x", "flat_y")]).all()
    assert below["area"] == "front" and float(below["depth_from_pia_normalised"]) > 0.95
    assert (deep["area"], deep["depth_from_pia"], deep["flat_x"]) == ("n/a",) * 3
    assert float(deep["distance_to_cortex"]) == pytest.approx(INNER - 0.1, abs=0.15)


def test_flne_leaves_out_the_injected_area_and_tracers_stay_apart(two_tracers):
    dy, fb = regions(two_tracers), regions(two_tracers, "'=FB")
    assert [dy[name, "L"]["cells"] for name in ("fron", "back", "top")] == ["6", "2", "7"]
    assert [dy[name, "L"]["flne"] for name in ("fron", "back", "top")] == ["0.75", "0.25", "n/a"]
    assert (dy["top", "R"]["flne"], dy["top", "R"]["share"], dy["top", "L"]["injected"]) == ("n/a", "0.2", "yes")
    assert [fb[name, "R"]["flne"] for name in ("fron", "back", "top")] == ["0", "n/a", "1"]
    assert [dy[name, "L"]["supragranular_fraction"] for name in ("fron", "back")] == ["0.75", "n/a"]
    assert fb["back", "R"]["supragranular_fraction"] == fb["back", "R"]["supragranular_cells"] == "n/a"
    top = dy["top", "L"]
    assert float(top["density"]) == pytest.approx(7 / float(top["volume_mm3"]), rel=1e-5)
    assert float(top["volume_mm3"]) / float(top["coverage"]) == pytest.approx(
        np.pi / 3 * (OUTER**3 - INNER**3), rel=0.1
    )


def test_cells_without_a_place_are_counted_and_listed(two_tracers):
    lost = rows_of(micr(two_tracers.out, "desc-unplaced_cells.tsv"))
    assert [one["reason"] for one in lost] == [
        "unknown section",
        "outside image",
        "outside image",
        "section not placed",
    ]
    assert "1 of 27 plotted cells lie on sections that do not exist (99)" in two_tracers.warnings
    assert "2 of 27 plotted cells lie outside" in two_tracers.warnings
    placed = rows_of(micr(two_tracers.out, f"space-Ball_{CELLS}"))
    assert sorted(int(one["cell"]) for one in [*placed, *lost]) == list(range(1, 28))


def test_density_maps_keep_the_count_and_flatmaps_the_side(two_tracers):
    for space in ("BF", "Ball"):
        for name, count in (("DY_*retrograde", 18), ("DY_*supragranular", 3), ("FB_*retrograde", 5)):
            path = micr(two_tracers.out, f"stain-{name.replace('*', f'space-{space}_desc-')}_density.nii.gz")
            assert total_of(path) == pytest.approx(count, rel=1e-4)
    assert not list(two_tracers.out.rglob("*stain-FB*supragranular*"))
    stacks = [
        micr(two_tracers.out, f"stain-FB_hemi-{h}_space-Ball_desc-retrogradeDensity_flatmap.nii.gz") for h in "LR"
    ]
    assert not voxels(stacks[0]).any() and voxels(stacks[1]).any()
    for path in micr(two_tracers.out, "").parent.glob("*.[nt]*"):
        assert json.loads(path.with_name(path.name.split(".")[0] + ".json").read_text())["Description"]


def test_the_report_shows_cells_and_keeps_names_as_text(two_tracers):
    page = render_page("sub-01", two_tracers.report.parts)
    assert page.count("<img") == 3 and "4 of 27" in page and "back $x$, hemisphere R" in page
    assert "600 µm outside the cortex" in two_tracers.report.methods


def test_a_rerun_writes_nothing_and_removed_cells_leave_no_results(tmp_path):
    first = process(tmp_path, [], [row("DY", "L", *TOP)], drawn=True)
    before = stamps_of(first.out)
    assert "No injection of DY" in first.warnings and stamps_of(process(tmp_path, [], drawn=True).out) == before
    assert len(first.report.parts) == 1
    plots = micr(tmp_path / "bids/derivatives/annotations", CELLS)
    plots.rename(plots.with_suffix(".xlsx"))
    assert "cells.xlsx is NOT used" in process(tmp_path, []).warnings
    assert not stamps_of(first.out)


def test_the_experts_area_wins_and_a_wrong_side_is_loud(tmp_path, ball):
    cells = [row(tracer, "L", *place) for tracer in ("DY", "FB", "FR") for place in (FRONT, BACK, TOP)]
    sites = [site("DY", "L", *TOP, "Front"), site("FB", "L", *TOP, "frnt", stated="right")]
    result = process(tmp_path, [ball], cells, sites, hemisphere="L")
    assert [regions(result)[name, "L"]["flne"] for name in ("fron", "back", "top")] == ["n/a", "0.5", "0.5"]
    assert regions(result, "FB")["top", "L"]["injected"] == "yes"
    assert {one["flne"] for one in regions(result, "FR").values()} == {"n/a"}
    for text in ("lands in top of Cones, but is given as Front", "Is 'front' meant?", "LEFT AND RIGHT may be swapped"):
        assert text in result.warnings
    uncut = regions(result)["top", "R"]
    assert (uncut["cells"], uncut["density"], uncut["coverage"]) == ("n/a", "n/a", "0")
    assert not list(result.out.rglob("*hemi-R*"))


def test_injections_have_stereotaxic_coordinates_once_the_template_has(tmp_path, ball):
    copy = shutil.copytree(ball.folder, tmp_path / "tf" / ball.folder.name)
    rows, table = ([row("DY", "L", *FRONT)], [site("DY", "L", *TOP)]), "space-Ball_desc-retrograde_injections.tsv"
    before = process(tmp_path, [Template(ball.name, copy)], *rows)
    assert "stereotaxic_ap" not in rows_of(micr(before.out, table))[0]
    bmcr("template", "stereotaxic", ball.name, "--origin", 1, -2, 3, "--templates-dir", copy.parent)
    after = process(tmp_path, [Template(ball.name, copy)], sites=rows[1])
    places = points_of(micr(after.out, table), [f"stereotaxic_{axis}" for axis in ("ml", "ap", "dv")])
    assert np.allclose(places, points_of(micr(after.out, table)) - (1, -2, 3), atol=1e-3)


def test_detected_cells_join_the_plotted_ones(tmp_path, ball):
    found = [[4, *pixels_of(on_cortex("R", *FRONT), 4)[::-1], 0.9], [40, 1, 1, 0.8]]
    cells = [(*row("DY", "L", *TOP), "mine", "V1")]
    header = "section tracer layer column row note area"
    result = process(tmp_path, [ball], cells, header=header, stains=("nissl", "retrograde"), found=found)
    plotted, detected = rows_of(micr(result.out, f"space-Ball_{CELLS}"))
    assert [plotted[key] for key in ("origin", "note", "plot_area", "area")] == ["plotted", "mine", "V1", "top"]
    assert [detected[key] for key in ("tracer", "score", "area", "hemisphere")] == ["Cre", "0.9", "front", "R"]
    assert "1 detected cells" in result.warnings


def test_detected_cells_take_the_anterograde_injection(tmp_path, ball):
    centre, series = on_cortex("R", *TOP) + SHIFT, SimpleNamespace(own="2PE")
    found = [[place[0], *pixels_of(on_cortex("R", *place), place[0])[::-1], 1] for place in (FRONT, TOP)]
    result = process(
        tmp_path, [ball], stains=("retrograde",), found=found, tracer=series, centre=centre, hemisphere="R"
    )
    assert [regions(result, "Cre")[name, "R"]["flne"] for name in ("fron", "back", "top")] == ["1", "0", "n/a"]
    assert micr(result.out, "space-2PE_desc-retrograde_density.nii.gz").is_file()


def test_a_space_that_is_only_linked_gets_region_tables_alone(tmp_path, ball):
    result = process(tmp_path, [ball], [row("DY", "L", *TOP)], tables_only=True)
    assert regions(result)["top", "L"]["cells"] == "1" and len(list(result.out.rglob("*space-Ball*"))) == 2


def stage(points):
    """Where a digitiser has them: in µm, turned a little, far from its zero, and with y downward."""
    return np.asarray(points)[..., [0, 2]] @ [[950, 200], [200, -950]] + [31000, -12000]


def plot(number, cells, convert=stage):
    rows = [(number, "DY", "cell", "", *convert(cell)) for cell in cells]
    for part, edge in enumerate(cells_scene.edge_of(number, 25)):
        rows += [(number, "", "outline", part, *point) for point in convert(edge)]
    return rows


def test_outlines_align_plots_also_on_flipped_sections_and_say_what_was_examined(tmp_path, ball):
    truth = [on_cortex("L", 8, 120), on_cortex("R", 9, 30)]
    save(
        tmp_path,
        INJECTIONS,
        "tracer hemisphere section x_um y_um",
        [
            ("DY", "L", 9, *stage(on_cortex("L", 9, 90) + d))
            for d in 0.2 * np.array([[1, 0, 0], [0, 0, 1], [-1, 0, 0], [0, 0, -1]])
        ],
    )
    cells = [*plot(8, truth[:1]), *plot(9, truth[1:]), *plot(10, [])]
    result = process(tmp_path, [ball], cells, header="section tracer mark part x_um y_um", flipped=(9,), drawn=True)
    assert np.abs(points_of(micr(result.out, f"space-Ball_{CELLS}")) - truth).max() < 0.03
    centre = points_of(micr(result.out, "space-Ball_desc-retrograde_injections.tsv"))
    assert np.abs(centre - on_cortex("L", 9, 90)).max() < 0.03
    assert "section 9 lie on flipped sections" in result.warnings and "upside" not in result.warnings
    examined = voxels(micr(result.out, "space-BF_desc-examined_probseg.nii.gz")).any(axis=(0, 2))
    assert examined.sum() == 3
    assert "plots that fit their sections worst" in render_page("", result.report.parts[:1])


def test_a_plot_with_y_upward_is_placed_right_once_that_is_stated(tmp_path):
    truth, header = on_cortex("L", 8, 120), "section tracer mark part x y"
    rows = plot(8, [truth], lambda points: stage(points) * [1, -1])
    result = process(tmp_path, [], [(*one, "yes") for one in rows], header=f"{header} mirrored")
    assert np.abs(points_of(micr(result.out, f"space-BF_{CELLS}")) - SHIFT - truth).max() < 0.03


def test_a_symmetric_plot_with_y_upward_is_warned_of_if_that_is_not_stated(tmp_path, monkeypatch):
    def crested(number, count=200, sides="LR"):
        """Unlike the spheres, a brain has a top and a bottom."""
        return [edge + np.maximum(edge[:, 2:], 0) * [0, 0, 0.6] for edge in round_edge(number, count, sides)]

    round_edge = cells_scene.edge_of
    monkeypatch.setattr(cells_scene, "edge_of", crested)
    rows = plot(8, [on_cortex("L", 8, 120)], lambda points: stage(points) * [1, -1])
    assert "left and right are SWAPPED" in process(tmp_path, [], rows, header="section tracer mark part x y").warnings


def test_lengths_are_measured_from_the_images_corner(tmp_path):
    truth = on_cortex("R", 7, 10)
    x, y = (pixels_of(truth, 7) + 0.5) * PIXEL_MM[::-1]
    for header, scale in (("x_mm y_mm", 1), ("X(µm) Y(µm)", 1000)):
        result = process(tmp_path, [], [(7, "DY", x * scale, y * scale)], header=f"section tracer {header}")
        assert np.allclose(points_of(micr(result.out, f"space-BF_{CELLS}")), truth + SHIFT, atol=1e-3)
    assert "off the tissue" in process(tmp_path, [], [(7, "DY", x, y)], header="section tracer x_um y_um").warnings


def test_a_plot_of_another_shape_is_not_placed(tmp_path, ball):
    angles = np.linspace(0, 2 * np.pi, 30)
    rows = [(8, "DY", "cell", 0, 0), *((8, "", "outline", np.cos(a), np.sin(a)) for a in angles)]
    result = process(tmp_path, [ball], rows, header="section tracer mark x y", drawn=True)
    assert "1 of 1 plotted cells are in plots that do not fit" in result.warnings
    assert not rows_of(micr(result.out, f"space-Ball_{CELLS}"))
    assert {one["cells"] for one in regions(result).values()} == {"n/a"}
    assert len(result.report.parts) == 2


def test_a_bad_table_stops_the_run_while_it_is_planned(tmp_path):
    with pytest.raises(BmcrError, match=r"cells\.tsv, line 2: layer is 'middle'"):
        process(tmp_path, [], [row("DY", "L", *TOP, layer="middle")])
    assert not (tmp_path / "out").exists()


def rename_an_area(template):
    table = template.atlases["Cones"][1]
    table.write_text(table.read_text().replace("front", "fore"))


def move_the_midline(template):
    description = template.folder / "template_description.json"
    description.write_text(json.dumps({**json.loads(description.read_text()), "Midline": -2.5}))


def test_after_each_change_a_rerun_gives_what_a_first_run_would(tmp_path, ball):
    """The changes add up, so that each costs two runs."""
    folder = shutil.copytree(
        ball.folder, tmp_path / "tf" / ball.folder.name, ignore=shutil.ignore_patterns("*flatmap*")
    )
    cells = [row("DY", "L", *FRONT), row("DY", "L", *BACK), row("DY", "L", *FRONT, radius=OUTER + 0.3)]
    given = {"cells": cells, "sites": [site("DY", "L", *TOP)], "stains": ("nissl", "retrograde")}
    changes = [
        {"cells": [*cells, row("DY", "R", *TOP)]},
        {"sites": [site("DY", "L", *TOP, "front")]},
        {"settings": {"reach_um": 100}},
        {"found": [[4, *pixels_of(on_cortex("R", *FRONT), 4)[::-1], 0.9]]},
        {"centre": on_cortex("R", *TOP) + SHIFT},
        {"shift": SHIFT + 0.2},
        {"excluded": [14]},
        {"hemisphere": "L"},
        rename_an_area,
        move_the_midline,
        {"settings": {"detected_tracer": "GFP"}},
        {"tables_only": True},
        {"tables_only": False},
    ]
    before = results_of(process(tmp_path, [Template(ball.name, folder)], **given).out)
    for number, change in enumerate(changes):
        given |= change(Template(ball.name, folder)) or {} if callable(change) else change
        roots = (tmp_path, tmp_path / str(number))
        again, first = (results_of(process(root, [Template(ball.name, folder)], **given).out) for root in roots)
        assert again == first != before, change
        before = again
