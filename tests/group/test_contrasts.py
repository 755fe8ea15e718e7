"""`group --contrast` on made-up outputs: five wild types against five knockouts that have lost most of a projection."""

import json
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bmcr_app.io.bids.processed import processed_subjects
from bmcr_app.io.bids.reviews import review_path
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.settings import ContrastSettings, GroupSettings
from bmcr_app.workflows import init_group_wf
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine.walk import walk
from bmcr_app.workflows.group import plan_group
from bmcr_app.workflows.planning import open_run
from support import slab_study as slab
from support.app import bmcr_app, micr
from support.group import outdated, write_recovery

WEAKENED, ABOLISHED, UNSEEN, UNLABELLED = 5, 7, 9, int(np.flatnonzero(slab.WEIGHTS[2, 1:] == 0)[0]) + 1
GENOTYPES = ["WT", "ko", "wt", "KO", "WT ", "KO", "WT", "KO", "WT", "KO", "n/a"]
STATS = "space-Slab_atlas-Areas_contrast-genotype_stats.tsv"


def read(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    root, rng, cases = tmp_path_factory.mktemp("contrast"), np.random.default_rng(3), []
    for n, genotype in enumerate(GENOTYPES):
        factors = ((WEAKENED, 1 / 9), (ABOLISHED, 0)) if genotype.upper() == "KO" else ()
        scale, strength = rng.uniform(0.9, 1.1, 2)
        cases.append(slab.Case(f"{n + 1:02}", 2, "LR"[n // 2 % 2], scale, strength, factors=factors))
    cases[0].lost = UNSEEN
    columns = {"genotype": GENOTYPES, "age": [3, 7, 2, 9, 4, 8, 5, 10, 6, 1, 2], "litter": list("aabbccddeef")}
    bids, out = slab.make_study(root, cases, participants=columns)
    for case in cases:
        slab.write_profiles(out, case)
    config = slab.write_config(root, covariates=[])
    text = bmcr_app(bids, out, "--config", config, "--contrast", "genotype", level="group").text
    return SimpleNamespace(root=root, group=out / "group", cases=cases, text=text)


@pytest.fixture
def copy(tested, tmp_path):
    root = shutil.copytree(tested.root, tmp_path / "copy")
    bids, out = root / "bids", root / "out"

    def run(column, *words, settings="", check=True):
        config = slab.write_config(root, covariates=[])
        config.write_text(f"{config.read_text()}\n[contrast]\n{settings}")
        return bmcr_app(bids, out, "--config", config, "--contrast", column, *words, level="group", check=check)

    return SimpleNamespace(bids=bids, out=out, run=run)


def test_the_loss_is_found_on_the_injected_side_whichever_that_was(tested):
    stats = read(tested.group / STATS)
    assert list(stats.columns[:8]) == ["index", "name", "side", "ratio", "low", "high", "p", "q"]
    found = stats[stats.q < 0.05].set_index(["index", "side"])
    assert set(found.index) == {(WEAKENED, "ipsi"), (ABOLISHED, "ipsi")}
    weakened, abolished = found.loc[WEAKENED, "ipsi"], found.loc[ABOLISHED, "ipsi"]
    assert (weakened.group, weakened.reference, weakened.n) == ("WT", "ko", 10)
    assert weakened.low < 9 < weakened.high and weakened.ratio == pytest.approx(9, rel=0.15)
    assert (abolished.ratio, abolished.high, abolished.zeros) == (np.inf, np.inf, 5) and abolished.low > 5


def test_what_was_not_imaged_is_no_zero_and_what_has_no_label_no_test(tested):
    stats = read(tested.group / STATS).set_index(["index", "side"])
    assert stats.loc[(UNSEEN, "ipsi"), ["n", "n_group", "zeros"]].tolist() == [9, 4, 0]
    assert stats.loc[(UNLABELLED, "contra"), "note"] == "no label in any animal"
    assert stats.loc[(UNLABELLED, "contra"), ["ratio", "p", "q"]].isna().all()


def test_statsmodels_gives_the_same_ratio_from_the_table_of_values(tested):
    values = read(tested.group / STATS.replace("stats", "values"))
    volumes = [32 * (slab.STEP * case.scale) ** 3 for case in tested.cases[:10]]
    assert values.injection_volume_mm3.tolist() == pytest.approx(volumes, rel=1e-5)
    design = np.column_stack([np.ones(10), values.genotype == "WT", np.log(volumes)])
    peer = sm.OLS(np.log(values[f"ipsi_{slab.NAMES[WEAKENED]}"].to_numpy()), design).fit()
    ours = read(tested.group / STATS).set_index(["index", "side"]).loc[WEAKENED, "ipsi"]
    assert ours.ratio == pytest.approx(np.exp(peer.params[1]), rel=1e-4)


def test_the_loss_is_found_at_each_depth_and_in_its_place_on_the_flat_map(tested):
    depths = read(tested.group / STATS.replace("_stats", "_desc-depth_stats"))
    found = depths[depths.q < 0.05]
    assert sorted(zip(found["index"], found.side, found.depth_from, strict=True)) == [
        (area, "ipsi", depth) for area in (WEAKENED, ABOLISHED) for depth in (0, 0.5)
    ]
    areas, name = (
        slab.AREAS[*slab.VOXELS["L"], slab.CORTEX.start],
        "hemi-L_space-Slab_contrast-genotype_desc-{}_statmap",
    )
    ratio, q, other = (
        nib.load(tested.group / f"{name.format(desc)}.nii.gz").get_fdata()[..., 0]
        for desc in ("ipsiRatio", "ipsiQ", "contraQ")
    )
    assert np.array_equal(q < 0.05, np.isin(areas, (WEAKENED, ABOLISHED))) and not (other < 0.05).any()
    assert np.median(ratio[areas == WEAKENED]) == pytest.approx(9, rel=0.15)
    squares = read(tested.group / "space-Slab_contrast-genotype_desc-flatmap_stats.tsv")
    voxels = slab.GRID.to_index(squares[squares.q < 0.05][list("xyz")].to_numpy()).round().astype(int)
    assert set(slab.AREAS[*voxels.T]) == {WEAKENED, ABOLISHED}


def test_spellings_and_animals_without_a_value_are_named_and_the_sidecar_names_the_method(tested):
    assert "WT and wt are taken as one group" in tested.text and "gives no genotype for them: sub-11." in tested.text
    assert "too few" not in tested.text and "differ" not in tested.text.replace("values differ", "")
    about = json.loads((tested.group / STATS).with_suffix(".json").read_text())
    assert about["Measure"] == "strength" and "maximum statistic" in about["Correction"]
    assert about["Comparisons"][0]["Covariates"] == ["injection volume"]
    page = (tested.group.parent / "group.html").read_text()
    assert "Each point is an animal" in page and "<b>V1</b>" not in page


def test_an_animal_more_or_less_measures_no_other_again(copy):
    config = Config(
        group=GroupSettings(template=False, permutations=499, covariates=()),
        contrast=ContrastSettings(columns=("genotype",)),
    )
    assert outdated(copy.bids, copy.out, config=config) == set()
    case = slab.Case("12", 2, "L")
    (copy.bids / "participants.tsv").write_text((copy.bids / "participants.tsv").read_text() + "sub-12\tWT\t1\tf\n")
    slab.write_anterograde(copy.out, Template("Slab", copy.bids / "derivatives/templateflow/tpl-Slab"), case)
    pending = walk(init_group_wf(copy.bids, copy.out, config=config, device="cpu"), "").pending
    records = [task.step.record_path for task in pending if hasattr(task.step, "record_path")]
    measured = [path.name for path in records if path.parent.name == "brains"]
    assert any("squares" in name for name in measured) and all(name.startswith("sub-12") for name in measured)


@pytest.fixture
def four_against_four(tmp_path):
    """Without flat maps. The mutants have a ninth of one projection."""
    rng, genotypes = np.random.default_rng(1), ["control", "mutant"] * 4
    cases = [
        slab.Case(f"0{n + 1}", 2, "LR"[n // 4], *rng.uniform(0.9, 1.1, 2), factors=((WEAKENED, 1 / 9),) * (n % 2))
        for n in range(8)
    ]
    columns = {"genotype": genotypes, "sex": "FFMMFFMM"}
    return (*slab.make_study(tmp_path, cases, flat=False, participants=columns), cases)


def contrasts_planned(bids, out, **settings):
    config = Config(group=GroupSettings(template=False), contrast=ContrastSettings(**settings))
    run, library = open_run(bids, out, None, config, None, 1, "cpu", 0)
    return plan_group(run, library, processed_subjects(out), None, "Study")


def test_a_later_run_keeps_a_contrast_up_to_date_with_its_own_settings(four_against_four, tmp_path):
    bids, out, _ = four_against_four
    config, people, path = slab.write_config(tmp_path, covariates=[]), bids / "participants.tsv", out / "group" / STATS
    turned = tmp_path / "turned.toml"
    turned.write_text(f'{config.read_text()}\n[contrast]\ngroups.genotype = ["mutant", "control"]')

    bmcr_app(bids, out, "--config", turned, "--contrast", "genotype", level="group")
    found = read(path).query("q < 0.05")
    assert (found["index"].tolist(), found.side.tolist(), found.n.tolist()) == ([WEAKENED], ["ipsi"], [8])
    assert found.ratio.item() == pytest.approx(9, rel=0.15) and found.q.item() == pytest.approx(2 / 70, rel=1e-4)
    plain = Config(group=GroupSettings(template=False, permutations=499, covariates=()))
    assert outdated(bids, out, config=plain) == set()
    assert "keeps the settings" in " ".join(contrasts_planned(bids, out, depths=2).notes)

    people.write_text(people.read_text().replace("sub-01\tcontrol", "sub-01\tn/a"))
    bmcr_app(bids, out, "--config", config, "--contrast", "sex", level="group")
    loss = read(path).set_index(["index", "side"]).loc[WEAKENED, "ipsi"]
    assert (loss.n, loss.reference) == (7, "mutant") and loss.ratio == pytest.approx(9, rel=0.15)

    people.write_text(people.read_text().replace("genotype", "line"))
    before, text = path.read_bytes(), bmcr_app(bids, out, "--config", config, level="group").text
    assert path.read_bytes() == before and "are those of an earlier run" in text and "no column 'genotype'" in text
    page = (out / "group.html").read_text()
    assert "Contrast of sex" in page and "Contrast of genotype" not in page and "may be out of date" in page
    assert "a bundle that grazes" in page

    for own in out.glob("group/*_contrast-genotype_*"):
        own.unlink()
    plan = contrasts_planned(bids, out)
    assert [one.entities["contrast"] for one in plan.contrasts] == ["sex"] and not plan.held_contrasts


@pytest.mark.exhaustive
def test_a_rejected_animal_leaves_the_contrast_that_an_earlier_run_made(four_against_four, tmp_path):
    bids, out, _ = four_against_four
    config, path = slab.write_config(tmp_path, covariates=[]), out / "group" / STATS
    bmcr_app(bids, out, "--config", config, "--contrast", "genotype", level="group")
    assert read(path).n.max() == 8
    (review := review_path(bids, "02")).parent.mkdir(parents=True)
    review.write_text("verdict\nreject\n")
    bmcr_app(bids, out, "--config", config, level="group")
    loss = read(path).set_index(["index", "side"]).loc[WEAKENED, "ipsi"]
    assert (loss.n, loss.n_group, loss.group) == (7, 3, "mutant") and loss.ratio == pytest.approx(1 / 9, rel=0.15)
    values = (out / "group" / STATS.replace("stats", "values")).read_text()
    assert "sub-01" in values and "sub-02" not in values


def test_an_animal_that_has_lost_every_projection_is_not_left_out(four_against_four):
    bids, out, _ = four_against_four
    table = micr(out, "space-Slab_atlas-Areas_desc-tracer_connectivity.tsv", "02")
    read(table).assign(strength=0, projection_volume_mm3=0).to_csv(table, sep="\t", na_rep="n/a", index=False)
    site = micr(out, "space-Slab_desc-injection_mask.json", "02")
    site.write_text(json.dumps(json.loads(site.read_text()) | {"VolumeMm3": 4}))
    (contrast,) = contrasts_planned(bids, out, columns=("genotype",)).contrasts
    assert (contrast.measure, len(contrast.animals), contrast.animals[1].volume_mm3) == ("strength", 8, 4)


def test_brains_of_different_section_spacing_get_a_warning(four_against_four):
    bids, out, cases = four_against_four
    for last_mm, warned in ((0.051, False), (0.1, True)):
        for case, spacing in zip(cases, [0.05] * 7 + [last_mm], strict=True):
            sidecar = micr(out, "space-2PE_desc-axonLength_density.json", case.label)
            sidecar.write_text(json.dumps({"SectionSpacingMm": spacing}))
        text = " ".join(contrasts_planned(bids, out).all_notes)
        assert ("strength_per_cell" in text, "100 µm: sub-08)" in text) == (warned, warned)


@pytest.mark.exhaustive
def test_pairs_a_chosen_reference_a_second_sample_and_another_measure(copy):
    for path in sorted((copy.out / "sub-01").rglob("*sample-brain*")):
        shutil.copy(path, path.with_name(path.name.replace("sample-brain", "sample-other")))
    settings = 'pairs = "litter"\ngroups.genotype = ["wt", "KO"]\nmeasures = ["density"]'
    text = copy.run("genotype", settings=settings).text
    assert "its injections are averaged: sub-01, sub-01_sample-other." in text
    assert "too few animals for any result to survive correction" in text and "32 permutations" in text
    for name in (STATS, STATS.replace("_stats", "_stat-density_stats")):
        stats = read(copy.out / "group" / name).set_index(["index", "side"])
        assert stats.q.min() == 2 / 32 and stats.n.max() == 10 and stats.n[UNSEEN, "ipsi"] == 8
        assert stats.ratio[WEAKENED, "ipsi"] == pytest.approx(1 / 9, rel=0.2) and stats.ratio[ABOLISHED, "ipsi"] == 0


@pytest.mark.exhaustive
def test_two_tracers_and_retrograde_cells_of_one_animal_are_tested_apart(tested, copy):
    for path in sorted(copy.out.glob("sub-*/micr/*")):
        if "background" not in path.name and "probseg" not in path.name:
            shutil.copy(path, path.with_name(path.name.replace("sample-brain", "sample-brain_stain-tdT")))
            path.rename(path.with_name(path.name.replace("sample-brain", "sample-brain_stain-GFP")))
    for case in tested.cases:
        slab.write_retrograde(copy.out, case)
    assert "averaged" not in copy.run("genotype", settings='measures = ["cells"]').text
    assert not (copy.out / "group" / STATS).exists()
    for name in (
        f"stain-GFP_{STATS}",
        f"stain-tdT_{STATS}",
        STATS.replace("_stats", "_stat-cells_desc-retrograde_stats"),
    ):
        stats = read(copy.out / "group" / name).set_index(["index", "side"])
        assert stats.n.max() == 10 and stats.q[ABOLISHED, "ipsi"] < 0.05 < stats.q[ABOLISHED, "contra"]


@pytest.mark.exhaustive
def test_without_sites_density_is_tested_and_the_side_with_more_label_is_ipsilateral(copy):
    for path in copy.out.glob("sub-*/micr/*desc-injection_*"):
        path.unlink()
    for path in copy.out.glob("sub-*/micr/*connectivity.tsv"):
        read(path).assign(strength=np.nan).to_csv(path, sep="\t", na_rep="n/a", index=False)
    assert "sub-01 (L), sub-02 (L), sub-03 (R)" in copy.run("genotype").text
    assert json.loads((copy.out / "group" / STATS).with_suffix(".json").read_text())["Measure"] == "density"
    stats = read(copy.out / "group" / STATS).set_index(["index", "side"])
    assert stats.ratio[WEAKENED, "ipsi"] == pytest.approx(9, rel=0.15)


def test_groups_whose_sites_or_recovery_differ_get_a_warning(copy):
    for case, genotype in zip(range(1, 11), GENOTYPES, strict=False):
        knockout = genotype.upper() == "KO"
        write_recovery(copy.out, f"{case:02}", 1.5 if knockout else 0.5)
        path = micr(copy.out, "space-Slab_desc-injection_mask.json", f"{case:02}")
        about = json.loads(path.read_text())
        about["Centre"][1] += 0.6 * knockout
        path.write_text(json.dumps(about))
    text = copy.run("genotype", "--dry-run").text
    assert "sites differ between ko and WT: their mean centres are 0.6 mm apart" in text
    assert "recovery of synthetic axons differs between ko and WT" in text and "3 times as bright" in text


@pytest.mark.parametrize(
    ("column", "settings", "status", "said"),
    [
        ("genotyp", "", 64, "Its columns are: genotype, age, litter."),
        ("genotype", 'covariates = ["weight"]', 64, "has no column 'weight'"),
        ("genotype", 'groups.genotype = ["WT", "HET"]', 64, "is only: ko, WT"),
        ("genotype", 'pairs = "genotype"', 64, "is confounded with"),
        ("genotype", 'measures = ["volume"]', 64, "Choose from: density, share"),
    ],
)
def test_mistakes_are_refused_before_any_work(copy, column, settings, status, said):
    outcome = copy.run(column, settings=settings, check=False)
    assert (outcome.status, said in outcome.text) == (status, True), outcome.text
