import json
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bmcr_app.core.volume import Volume
from bmcr_app.report.page import render_page
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import TemplateLibrary
from support import slab_study as slab
from support.app import bmcr_app, micr, rows_of, stamps_of, voxels
from support.browser import chromium


def table(study, name):
    return pd.read_csv(study.group / name, sep="\t", index_col=0)


def matrix(study, measure, kind, ending="matrix"):
    return table(study, f"space-Slab_atlas-Areas_stat-{measure}_desc-{kind}_{ending}.tsv")


def on_the_left(case, values):
    return values[::-1] if case.hemisphere == "R" else values


def group(root, bids, out, *words, check=True, **settings):
    return bmcr_app(bids, out, "--config", slab.write_config(root, **settings), *words, level="group", check=check)


@pytest.mark.parametrize(("kind", "seed"), [("anterograde", 0), ("streamline", 2)])
def test_columns_are_ipsi_and_contra_whichever_side_was_injected(study, kind, seed):
    found = matrix(study, "density", kind)
    assert found.shape == (10, 18)
    for case in study.cases:
        mirrored = on_the_left(case, case.density(seed))
        for area, name in slab.NAMES.items():
            for side, hemisphere in (("ipsi", "L"), ("contra", "R")):
                expected = np.nan if area == case.lost else mirrored[slab.region(area, hemisphere)].mean()
                assert found.loc[f"sub-{case.label}", f"{side}_{name}"] == pytest.approx(expected, nan_ok=True)


def test_imported_cells_give_flne_and_leave_the_other_hemisphere_unexamined(study):
    flne, cells = matrix(study, "flne", "retrograde"), matrix(study, "cells", "retrograde")
    counts = {name: study.imported[1][slab.region(area, "L")].sum() for area, name in slab.NAMES.items()}
    own = counts.pop("<b>V1</b>")
    assert cells.loc["mbca-CJ71-FB", "ipsi_<b>V1</b>"] == own
    assert np.isnan(flne.loc["mbca-CJ71-FB", "ipsi_<b>V1</b>"])
    for name, count in counts.items():
        assert flne.loc["mbca-CJ71-FB", f"ipsi_{name}"] == pytest.approx(count / sum(counts.values()))
    about = (study.group / "space-Slab_atlas-Areas_stat-share_desc-retrograde_matrix.json").read_text()
    assert "Compare the two by FLNe" in about
    assert cells.filter(like="contra_").loc["mbca-CJ71-FB"].isna().all()
    assert (
        cells.loc["sub-02_stain-DY", "contra_A2"] == np.rint(200 * study.cases[1].density(1))[slab.region(2, "L")].sum()
    )


def test_sites_have_their_area_side_and_place_on_the_left_map(study):
    sites = table(study, "space-Slab_injections.tsv")
    assert sites.kind.value_counts().to_dict() == {"anterograde": 10, "retrograde": 12}
    for case in study.cases:
        row = sites.loc[f"sub-{case.label}"]
        assert (row.hemisphere, row.area.lstrip("'")) == (case.hemisphere, slab.NAMES[case.area])
        assert row[["x", "y", "z"]].tolist() == pytest.approx(case.centre)
        middle = (4 * np.array(divmod(case.area - 1, 3)) + 1.5) * slab.STEP
        assert row[["flat_x", "flat_y"]].tolist() == pytest.approx(middle, abs=0.26)


def test_similarity_is_that_of_the_mirrored_cortex_that_both_examined(study):
    cosine, correlation = (
        table(study, f"space-Slab_stat-{s}_desc-anterograde_similarity.tsv") for s in ("cosine", "correlation")
    )
    for first, second in ((0, 9), (1, 2), (3, 5)):
        one, other = study.cases[first], study.cases[second]
        both = (slab.AREAS > 0) & ~slab.RIGHT & (one.coverage * other.coverage > 0)
        x, y = (on_the_left(case, case.density())[both] for case in (one, other))
        at = f"sub-{one.label}", f"sub-{other.label}"
        assert cosine.loc[at] == pytest.approx(x @ y / np.linalg.norm(x) / np.linalg.norm(y), abs=1e-5)
        assert correlation.loc[at] == pytest.approx(stats.pearsonr(x, y).statistic, abs=1e-5)
    across = table(study, "space-Slab_stat-cosine_desc-anterogradeRetrograde_similarity.tsv")
    assert across["mbca-CJ70-FB"].idxmax() == "sub-02"


def test_planted_agreement_and_reciprocity_are_found(study):
    pairs = table(study, "space-Slab_desc-retrograde_pairs.tsv")
    assert pairs.loc["sub-04", "partner"] == "sub-04_stain-DY"
    assert pairs.distance_mm.max() < 1e-6
    assert pairs[["cosine", "regions_spearman", "reciprocal"]].min().min() > 0.9
    tests = table(study, "space-Slab_tests.tsv")
    planted = tests.drop("Are nearer injections more alike?")
    assert len(planted) == 2 * 2 * 4 + 2 * 2
    assert planted.p.max() < 0.05
    assert tests.caveat.notna().is_monotonic_increasing
    assert set(tests[tests.caveat.isna()].test) == {"Mantel", "whitened", "beyond distance"}
    assert tests[tests.test.str.contains("BMCR")].caveat.str.contains("too small").tolist() == [True] * 4
    both_ways = table(study, "space-Slab_atlas-Areas_desc-anterograde_reciprocity.tsv").loc["A1"].set_index("other")
    assert both_ways.loc["A3", "back"] == pytest.approx(matrix(study, "share", "anterograde").loc["sub-03", "ipsi_A1"])


def test_the_connectome_of_areas_has_the_planted_weights_as_a_matrix_and_as_graphml(study):
    start = "space-Slab_atlas-Areas_desc-tracer_"
    weights, graph = table(study, f"{start}connectome.tsv"), nx.read_graphml(study.group / f"{start}connectome.graphml")
    gain = np.array([np.mean([c.strength for c in study.cases if c.area == area]) for area in slab.NAMES])
    expected = 0.02 * gain[:, None] * slab.WEIGHTS[1:, 1:]
    np.fill_diagonal(expected, np.nan)
    expected[2, 8] = np.nan  # the one injection into the third area did not image the ninth
    assert weights.to_numpy()[:, :9] == pytest.approx(expected, rel=0.1, nan_ok=True)
    assert graph.nodes["ipsi_5"] == {"index": 5, "name": "<b>V1</b>", "side": "ipsi", "status": "informed"}
    assert graph["ipsi_2"]["contra_3"]["weight"] == pytest.approx(expected[1, 2] / 5, rel=0.1)
    assert graph.number_of_edges() == (weights > 0).sum(axis=None)
    assert table(study, f"{start}errors.tsv").error.dropna().index.tolist() == ["sub-01", "sub-10"]


def test_an_injections_nearest_and_most_similar_are_those_into_its_area_on_either_side(study):
    rows = table(study, "space-Slab_neighbours.tsv").loc["sub-02"]
    for rank in ("site_rank", "pattern_rank"):
        assert set(rows[rows[rank] <= 2].other) == {"sub-02_stain-DY", "mbca-CJ70-FB"}
    assert rows.sort_values("site_rank").distance_mm[:3].tolist() == pytest.approx([0, 0, 2])
    assert "Similar injections in Slab" in (study.out / "group.html").read_text()


def test_pools_take_the_maximum_and_mean_of_what_was_examined(study):
    whole, pooled = matrix(study, "density", "anterograde"), matrix(study, "density", "anterograde", "pools")
    assert np.allclose(pooled.loc["first_mean"], whole.loc[["sub-01", "sub-10"]].mean())
    assert np.allclose(pooled.loc["mixed_max"], whole.loc[["sub-03", "sub-04"]].max())
    members = [on_the_left(case, np.where(case.coverage, case.density(), np.nan)) for case in study.cases[2:4]]
    volume = voxels(study.group / "space-Slab_desc-mixedAnterogradeMean_intensity.nii.gz")
    assert np.allclose(volume, np.nanmean(members, axis=0) / 2, atol=1e-6)
    stack = voxels(study.group / "hemi-L_space-Slab_desc-mixedAnterogradeMaxContra_flatmap.nii.gz")
    assert np.allclose(stack, np.nanmax(members, axis=0)[::-1][*slab.VOXELS["L"], slab.CORTEX], atol=1e-6)


def test_volumes_follow_the_warps_and_what_was_not_imaged_has_none(study):
    quality, volumes = table(study, "quality.tsv"), table(study, "space-Slab_atlas-Areas_volumes.tsv")
    for case in study.cases:
        row, voxel = quality.loc[f"sub-{case.label}"], (slab.STEP * case.scale) ** 3
        assert row.brain_volume_mm3 == pytest.approx(slab.BRAIN.sum() * voxel, rel=1e-4)
        assert row.tracer_volume_mm3 == pytest.approx(case.density().sum() * voxel, rel=1e-4)
        assert row.injection_volume_mm3 == pytest.approx(32 * voxel, rel=1e-4)
        assert row.intensity_median == pytest.approx(50)
        own = volumes.loc[f"sub-{case.label}"]
        assert own.volume_mm3.tolist() == pytest.approx(
            np.where(own["index"] == case.lost, np.nan, 32 * voxel), rel=1e-4, nan_ok=True
        )
    assert quality.outliers.dropna().to_dict() == {"sub-03": "imaged", "sub-07": "similarity"}


def test_planted_covariates_are_found_and_an_idle_one_is_not(study):
    found, quality = table(study, "covariates.tsv").set_index("outcome", append=True), table(study, "quality.tsv")
    ages = pd.read_csv(study.bids / "participants.tsv", sep="\t").age
    row = found.loc["age", "tracer_volume_mm3"]
    assert row.pearson == pytest.approx(stats.pearsonr(ages, quality.tracer_volume_mm3).statistic, abs=1e-5)
    assert row.spearman == pytest.approx(stats.spearmanr(ages, quality.tracer_volume_mm3).statistic, abs=1e-5)
    assert row.pearson_p < 0.02
    males = found.loc["sex: male against female", "brain_volume_mm3 (2PE)"]
    assert (males.pearson > 0.9, males.pearson_p < 0.03) == (True, True)
    assert found.loc["<i>=cage"].pearson_q.min() > 0.05
    assert table(study, "space-Slab_atlas-Areas_covariates.tsv").loc["sex: male against female"].pearson.min() > 0.9


def test_every_file_has_a_sidecar_and_no_cell_is_a_formula(study):
    for path in study.group.glob("*_*"):
        assert json.loads((study.group / f"{path.name.partition('.')[0]}.json").read_text())["Sources"], path
    cells = [cell for path in study.group.glob("*.tsv") for row in rows_of(path) for cell in (*row, *row.values())]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]


def test_an_unchanged_rerun_writes_nothing(study):
    before = stamps_of(study.group), (study.out / "group.html").stat().st_mtime_ns
    assert "Comparing" not in bmcr_app(study.bids, study.out, "--config", study.config, level="group").text
    assert (stamps_of(study.group), (study.out / "group.html").stat().st_mtime_ns) == before


def test_the_page_sorts_marks_and_keeps_names_as_text(study):
    with chromium() as browser:
        page, problems = browser.new_page(), []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.goto((study.out / "group.html").as_uri())
        quality = page.locator("section", has=page.get_by_role("heading", name="Quality"))
        assert quality.locator("td.marked").all_inner_texts() == ["0.944", "0.3"]
        order = table(study, "quality.tsv").intensity_sum.sort_values().index.tolist()
        for expected in (order, order[::-1]):
            quality.get_by_role("button", name="Summed intensity").press("Enter")
            assert quality.locator("tbody td:first-child").all_inner_texts() == expected
        assert page.locator("main b, main i").count() == 0
        assert page.get_by_role("cell", name="<b>V1</b>").count() > 0
        assert all((study.out / link).is_file() for link in page.locator(".files a").all_text_contents())
        assert not problems


def test_one_subject_without_flat_maps_is_told_what_needs_more(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    assert "1 injection(s)" in group(tmp_path, bids, out, "--dry-run").text
    assert not (out / "group").exists()
    text = group(tmp_path, bids, out).text
    for said in (
        "outliers needs 5",
        "similarity needs 2, a test of similarity needs 4, and there is 1.",
        "reciprocity needs 2",
        "animals needs 4",
        "needs flat maps",
    ):
        assert said in text
        assert said in (out / "group.html").read_text()
    assert "Warning" not in text
    assert len(rows_of(out / "group" / "space-Slab_atlas-Areas_stat-density_desc-anterograde_matrix.tsv")) == 1


def test_whoever_cannot_be_compared_is_named_and_old_results_go(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case(f"0{n}", n, "L") for n in range(1, 5)], flat=False)
    group(tmp_path, bids, out)
    similarity = out / "group" / "space-Slab_stat-cosine_desc-anterograde_similarity.tsv"
    assert "regions of the main atlas" in similarity.with_suffix(".json").read_text()
    (out / "sub-01.html").write_text(render_page("sub-01", [], errors=["It broke."]))
    micr(out, "space-Slab_desc-injection_mask.json", "02").write_text("{}")
    shutil.rmtree(out / "sub-03" / "xfm")
    for path in (out / "sub-03" / "micr").glob("*space-Slab*"):
        path.unlink()
    text = group(tmp_path, bids, out).text
    for said in ("last run failed: sub-01", "side is unknown: sub-02", "not in it: sub-03"):
        assert said in text
    assert not similarity.exists()
    install(
        bids / "derivatives" / "templateflow", "Slab", TemplateContents({"2PE": Volume(2.0 * slab.BRAIN, slab.AFFINE)})
    )
    assert "earlier form of it: sub-02, sub-04" in group(tmp_path, bids, out).text
    assert not list((out / "group").glob("*matrix*"))


def test_spaces_that_no_brain_is_in_change_nothing_and_a_lost_one_is_named(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    templates = bids / "derivatives" / "templateflow"
    install(templates, "Other", TemplateContents({"T2w": Volume(1.0 * slab.BRAIN, slab.AFFINE)}))
    for words in ((), ("--output-spaces", "Other")):
        assert "Compared in Slab" in group(tmp_path, bids, out, "--dry-run", *words).text
    shutil.rmtree(templates / "tpl-Slab")
    assert "Nothing is compared in Slab" in group(tmp_path, bids, out).text
    assert float(rows_of(out / "group" / "quality.tsv")[0]["tracer_volume_mm3"]) > 0


def test_a_sliver_of_a_region_does_not_pass_for_the_whole(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    path = micr(out, "space-Slab_atlas-Areas_desc-tracer_connectivity.tsv")
    own = pd.read_csv(path, sep="\t")
    own["coverage"] = np.where((own["name"] == "A7") & (own.hemisphere == "L"), 0.01, 0.2)
    own.to_csv(path, sep="\t", index=False)
    for least, blank in ((0.25, ["contra_A7"]), (0, [])):
        group(tmp_path, bids, out, least_coverage=least)
        share, coverage = (
            rows_of(out / "group" / f"space-Slab_atlas-Areas_stat-{name}_desc-anterograde_matrix.tsv")[0]
            for name in ("share", "coverage")
        )
        assert ([name for name, cell in share.items() if cell == "n/a"], coverage["contra_A7"]) == (blank, "0.01")


def test_a_pools_member_is_never_both_a_subject_and_an_area(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("9", 2, "R")], flat=False)
    assert "Write sub-9 or A9" in group(tmp_path, bids, out, check=False, **{"pools.a": ["9"]}).text


def test_tracer_volumes_of_two_methods_are_not_mixed_silently(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R"), slab.Case("02", 3, "L")], flat=False)
    for label, method in (("01", "unet"), ("02", "classical")):
        micr(out, "space-2PE_desc-tracer_density.json", label).write_text(
            json.dumps({"Calibration": {"Method": method}})
        )
    assert "different methods (unet: sub-01; classical: sub-02)" in group(tmp_path, bids, out).text


def test_a_template_stays_as_it_is_once_the_subjects_have_moved_into_it(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    next(bids.rglob("*label-WM_mask.nii.gz")).unlink()  # flattening would take long
    (config := tmp_path / "quick.toml").write_text("[template]\niterations = 1\n[registration]\ntransform = 'rigid'")
    assert "Linking Study to Slab" in bmcr_app(bids, out, "--config", config, level="group").text
    before = stamps_of(out / "templateflow")
    (out / "logs" / "spaces.json").write_text(json.dumps({"OutputSpaces": ["Study"], "Folders": []}))
    for words in ((), ("--output-spaces", "Study")):
        bmcr_app(bids, out, "--config", config, *words, level="group")
        assert stamps_of(out / "templateflow") == before
    assert list((out / "templateflow").glob("*/*atlas-Areas_dseg.nii.gz"))
    for path in list(out.glob("sub-01/xfm/*.h5")):
        shutil.copy(path, path.with_name(path.name.replace("Slab", "Study")))
    slab.write_anterograde(out, TemplateLibrary.of(None, bids).get("Slab"), slab.Case("02", 3, "L"))
    (bids / "sub-02").mkdir()
    assert "its average lacks sub-02" in bmcr_app(bids, out, "--config", config, level="group").text
    assert stamps_of(out / "templateflow") == before and "Link to Slab" in (out / "group.html").read_text()


def test_a_brain_is_not_outdated_by_a_contrast_that_it_was_not_registered_to(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    about = json.loads((path := next(out.glob("sub-01/xfm/*to-Slab*.json"))).read_text())
    about["ImageDigests"]["T2w"] = "earlier"
    for contrast, outdated in (("2PE", False), ("T2w", True)):
        path.write_text(json.dumps(about | {"Sources": [f"bids::tpl-Slab/tpl-Slab_res-1_{contrast}.nii.gz"]}))
        assert ("earlier form" in group(tmp_path, bids, out, "--dry-run").text) == outdated


def test_an_mri_that_is_also_registered_to_the_microscopy_is_measured(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R", 1.1)], flat=False)
    for path in list(out.glob("sub-01/xfm/*")):
        shutil.copy(path, path.with_name(path.name.replace("_sample-brain", "").replace("2PE", "T2w")))
        shutil.copy(path, path.with_name(path.name.replace("Slab", "T2w")))
    group(tmp_path, bids, out)
    volumes = {row["modality"]: row["brain_volume_mm3"] for row in rows_of(out / "group" / "quality.tsv")}
    assert volumes == {"2PE": volumes["2PE"], "T2w": volumes["2PE"]} and volumes["2PE"] != "n/a"


def test_brains_too_thin_for_a_template_are_still_measured(tmp_path):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    save = micr(out, "space-2PE_desc-background_2PE.nii.gz")
    slab.nifti.write_volume(save, Volume(np.ones((20, 2, 20)), slab.AFFINE))
    assert "No template was built" in group(tmp_path, bids, out, template=True).text
    assert len(rows_of(out / "group" / "quality.tsv")) == 1


@pytest.mark.parametrize(
    ("settings", "status", "said"),
    [
        ({"pools.a": ["A11"]}, 64, "'A11' in a is not an injection, subject or area"),
        ({"covariates": ["weight"]}, 64, "has only: participant_id, age"),
        ({"mbca": "nowhere"}, 66, "which is not a folder"),
        ({"permutations": 5}, 64, "between 99"),
    ],
)
def test_wrong_settings_are_refused_before_any_work(study, tmp_path, settings, status, said):
    before = stamps_of(study.group)
    outcome = group(tmp_path, study.bids, study.out, check=False, template=True, **settings)
    assert (outcome.status, said in outcome.text) == (status, True), outcome.text
    assert stamps_of(study.group) == before and not (study.out / "templateflow").exists()
