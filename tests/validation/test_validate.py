import numpy as np
import pandas as pd
import pytest
import tifffile

from bmcr_app.core.geometry import Grid
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.io.tables.tabular import write_table
from support import slab_study as slab
from support.app import bmcr, micr, save_nifti

SCALE = 1.25
NATIVE = np.diag([SCALE] * 3 + [1]) @ slab.AFFINE
LANDMARKS = ("name", *"xyz", "template_x", "template_y", "template_z")
CASE = slab.Case("01", 2, "R", SCALE)


@pytest.fixture
def out(tmp_path):
    out = slab.make_study(tmp_path, [CASE], flat=False)[1]
    grid = Grid.of_sections((3, 40, 50), (0.05, 0.01, 0.01), (0, 0, 0), "RIP")
    store = Pyramid(micr(out, "space-2PE_desc-stitched_2PE.ome.zarr"), grid, ["background"])
    store.prepare()
    store.mask_of().prepare()
    SectionWriter(store.mask_of(), 1).push(np.pad(np.ones((1, 10, 50), np.uint8), [(0, 0), (0, 30), (0, 0)]))
    write_sidecar(store.path, {"Affine": grid.affine})
    return out


def own(out, ending):
    path = micr(out.with_name("references"), ending)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def validate(out):
    text = bmcr("validate", out, out.with_name("references")).text
    scores = pd.read_csv(out / "group" / "validation" / "scores.tsv", sep="\t", keep_default_na=False)
    return {(row.check, row.item, row.measure): row.value for row in scores.itertuples()}, text


def test_landmarks_are_scored_against_raters_and_raters_against_each_other(out):
    places = {"genu": np.array([1.0, 2, 1]), "=pole": np.array([-3.0, 1, 2])}
    for rater, shift in zip("ABC", (0.1, -0.3, 0.2), strict=True):
        rows = [(name, *(SCALE * at + (0, 0, shift + 2 * (name == "=pole"))), *at) for name, at in places.items()]
        write_table(own(out, f"to-Slab_rater-{rater}_landmarks.tsv"), LANDMARKS, rows)
    scores, text = validate(out)
    assert [scores["landmarks", "genu", m] for m in ("error_mm", "between_raters_mm")] == pytest.approx([0.2, 0.4])
    assert [scores["landmarks", name, "as_good_as_raters"] for name in ("genu", "'=pole")] == [1, 0]
    assert "Warning" not in text


def test_landmarks_in_lps_or_micrometres_or_that_guided_the_fit_are_called_out(out):
    at, path = np.array([3.0, 2, 1]), own(out, "to-Slab_landmarks.tsv")
    for target in (path, micr(out.parent / "bids" / "derivatives" / "annotations", "to-Slab_landmarks.tsv")):
        write_table(target, LANDMARKS, [("a", *(SCALE * at * (-1, -1, 1)), *at)])
    text = validate(out)[1]
    assert ("not LPS" in text, "also guide the registration" in text) == (True, True)
    write_table(path, LANDMARKS, [("a", *(1000 * at), *at)])
    assert "not µm" in bmcr("validate", out, path, check=False).text


def test_masks_and_regions_get_their_dice(out):
    half = slab.region(2, "R") & (slab.POINTS[..., 2] < 1.7)
    save_nifti(own(out, "space-2PE_desc-injection_mask.nii.gz"), half.astype(np.uint8), NATIVE)
    save_nifti(own(out, "label-cortex_mask.nii.gz"), np.roll(slab.AREAS > 0, -1, 2).astype(np.uint8), NATIVE)
    save_nifti(own(out, "atlas-Areas_dseg.nii.gz"), slab.AREAS * slab.RIGHT, NATIVE)
    save_nifti(own(out, "space-Slab_desc-tracer_density.nii.gz"), 2 * CASE.density(), slab.AFFINE)
    drawn = np.zeros((40, 50), np.uint8)
    drawn[:5], drawn[5:8], drawn[8:10], drawn[20:25], drawn[30:] = 2, 255, 3, 2, 1
    tifffile.imwrite(own(out, "plane-1_desc-tracer_mask.tif"), drawn)
    own(out, "notes.docx").touch()
    scores, text = validate(out)
    expected = {
        ("injection mask", "n/a", "dice"): 2 / 3,
        ("injection mask", "n/a", "recall"): 1,
        ("injection mask", "n/a", "error_mm"): SCALE * slab.STEP / 2,
        ("cortex mask", "n/a", "dice"): 0.5,
        ("regions of Areas", "A3", "dice"): 2 / 3,
        ("tracer density", "n/a", "volume_ratio"): 0.5,
        ("tracer density", "n/a", "correlation"): 1,
        ("tracer mask", "plane 1", "precision"): 5 / 7,
        ("tracer mask", "plane 1", "recall"): 0.5,
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert "notes.docx" in text


def test_centres_and_counts_are_scored_as_majka_does(out):
    slab.write_retrograde(out, CASE)
    rows = [("01", *(CASE.centre + np.array((0.3, 0.4, 0))), None, "a2", "A"), ("sub-01", -2, 0, 1.75, "dy", "A3", "B")]
    header = ("participant_id", *"xyz", "tracer", "area", "rater")
    write_table(out.with_name("references") / "space-Slab_injections.tsv", header, [*rows, ("02", 0, 0, 0)])
    counts = {name: np.rint(200 * CASE.density(1))[slab.region(i, "R")].sum() for i, name in slab.NAMES.items()}
    expert = [("A2", 9999), ("A3", 30), ("A7 + A8", 60), ("=1+1", 10)]
    write_table(own(out, "atlas-Areas_desc-retrograde_connectivity.tsv"), ("name", "cells"), expert)
    scores, text = validate(out)
    measures = ("error_mm", "same_hemisphere", "same_area")
    found = [scores["injection centres", rater, measure] for rater in "AB" for measure in measures]
    assert found == pytest.approx([0.5, 1, 1, 4, 0, 0])
    assert "Line 4 of space-Slab_injections.tsv is not scored" in text
    automatic = np.array([counts["A3"], counts["A7"] + counts["A8"], counts["=1+1"]])
    assert scores["cells by area", "A7 + A8 R", "expert_percent"] == pytest.approx(60)
    assert scores["cells by area", "A3 R", "automatic_percent"] == pytest.approx(100 * automatic[0] / automatic.sum())
    assert f"correlation: median {np.corrcoef(automatic, [30, 60, 10])[0, 1]:.3g}" in text


def test_the_counts_of_a_channel_of_cells_need_no_injection_but_then_their_sides(out):
    ending, ids = "stain-Fos_space-Slab_atlas-Areas_desc-labelled_counts.tsv", {v: k for k, v in slab.NAMES.items()}
    rows = [(ids["A3"], "L", "Fos", 10, None), (ids["A3"], "R", "Fos", 500, None), (ids["A7"], "R", "Fos", 30, None)]
    write_table(micr(out, ending), ("index", "hemisphere", "tracer", "cells", "injected"), rows)
    write_table(own(out, ending), ("name", "hemisphere", "cells"), [("A3", "L", 20), ("A7", "R", 80)])
    scores, _ = validate(out)
    assert [scores["cells by area", "A3 L", f"{whose}_percent"] for whose in ("automatic", "expert")] == [25, 20]
    write_table(own(out, ending), ("name", "cells"), [("A3", 20), ("A7", 80)])
    assert "hemisphere" in bmcr("validate", out, own(out, ending), check=False).text


@pytest.mark.parametrize("count", ["1,300", "1.300"])
def test_a_count_with_a_thousands_separator_is_not_taken_for_a_fraction(out, count):
    slab.write_retrograde(out, CASE)
    (path := own(out, "atlas-Areas_desc-retrograde_connectivity.tsv")).write_text(f"name\tcells\nA7\t60\nA3\t{count}")
    assert f"line 3: cells is '{count}'" in bmcr("validate", out, path, check=False).text


def test_cells_match_once_and_only_in_the_sections_that_were_marked(out):
    found = [(0.1, -0.05, 0), (0.105, -0.05, 0), (0.3, -0.05, 0), (0.2, -0.1, 0), (0.4, -0.05, 0)]
    write_table(micr(out, "space-2PE_desc-injection_cells.tsv"), "xyz", found)
    write_table(own(out, "desc-injection_cells.tsv"), "xyz", [(0.1, -0.07, 0), (0.3, -0.05, 0.01), (0.2, -0.05, 0)])
    scores = validate(out)[0]
    assert [scores["injection cells", "n/a", m] for m in ("precision", "recall")] == pytest.approx([2 / 4, 2 / 3])


def test_a_merged_cell_is_scored_in_each_section_that_shows_it(out):
    found = [(0.1, -0.1, 0, 3), (0.3, -0.1, 0, 1), (0.2, -0.125, 0, 2)]
    write_table(micr(out, "space-2PE_desc-labelled_cells.tsv"), (*"xyz", "planes"), found)
    write_table(own(out, "desc-labelled_cells.tsv"), "xyz", [(0.1, -0.05, 0), (0.3, -0.05, 0), (0.2, -0.15, 0)])
    scores = validate(out)[0]
    assert [scores["labelled cells", "n/a", m] for m in ("precision", "recall")] == pytest.approx([2 / 3, 2 / 3])


def test_a_folder_with_nothing_to_score_is_an_error(out):
    write_table(own(out, "to-Other_landmarks.tsv"), LANDMARKS, [("a", 0, 0, 0, 0, 0, 0)])
    outcome = bmcr("validate", out, out.with_name("references"), check=False)
    assert (outcome.status, "not registered to Other" in outcome.text) == (66, True)
    assert not (out / "group").exists()
