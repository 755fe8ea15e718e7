"""The group level as a graph: what each step depends on, what is redone, and what it needs of the raw data."""

import json
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import nipype
import pytest
from nipype.interfaces.utility import Function

from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas
from bmcr_app.workflows import init_group_wf
from bmcr_app.workflows.engine import ResumableInterface
from bmcr_app.workflows.engine.fingerprints import paths_in
from bmcr_app.workflows.template import assembly
from support import slab_study as slab
from support.app import bmcr_app, micr, rows_of, stamps_of
from support.group import outdated, write_nissl_and_diffusion, write_recovery
from support.results import differences, visible_files
from support.steps import run_in_order
from support.versions import check_versions

CONFIG = """
[template]
iterations = 1
[registration]
transform = "rigid"
search_poses = false
effort = 0.1
[diffusion]
models = ["tensor"]
[tractography]
streamlines = 50
[group]
permutations = 99
pools.first = ["01"]
"""
TEMPLATE_STEPS = {"AverageBrains", "AssembleTemplate", "AverageDiffusion", "FitHardiModels", "TrackHardi"}
_opened = []
"""While a step is watched, this holds the list of the files that it reads."""


def _note_reading(event, arguments):
    if _opened and event == "open" and isinstance(arguments[0], str | Path) and "r" in (arguments[1] or ""):
        _opened[0].append(Path(arguments[0]).absolute())


sys.addaudithook(_note_reading)


@contextmanager
def undeclared_reads(top):
    """Gives, for each step that runs, the files below `top` that it reads but that its fingerprint does not count."""
    found, real = {}, ResumableInterface._bring_up_to_date

    def watched(step, unit):
        if _opened:  # a step within a step
            return real(step, unit)
        _opened.append([])
        try:
            return real(step, unit)
        finally:
            declared = {path for name in unit.fingerprints for path in paths_in(getattr(unit.inputs, name))}
            read = {path for path in _opened.pop() if path.is_relative_to(top) and path.exists()}
            read -= {path for path in read if path.is_relative_to(step.workspace.work_dir)}
            unknown = read - declared - set(unit.record.outputs)
            found.setdefault(type(step).__name__, set()).update(path.name for path in unknown)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ResumableInterface, "_bring_up_to_date", watched)
        yield found


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Two brains with a template, stains and diffusion, after a run of the graph in a random order."""
    top, cases = tmp_path_factory.mktemp("built"), [slab.Case("01", 2, "R"), slab.Case("02", 3, "L", 1.05)]
    bids, out = slab.make_study(top, cases, flat=False, participants={"age": [3, 5]})
    next(bids.rglob("*label-WM_mask.nii.gz")).unlink()  # flattening would take long
    for case in cases:
        write_nissl_and_diffusion(out, case)
        write_recovery(out, case.label, 0.5)
    (top / "config.toml").write_text(CONFIG)
    with undeclared_reads(top) as unknown:
        run_in_order(init_group_wf(bids, out, config=top / "config.toml", device="cpu"), seed=1)
    return SimpleNamespace(top=top, unknown=unknown)


@pytest.fixture
def copy(built, tmp_path):
    """Without the files' times, as `cp -r` makes it."""
    top = shutil.copytree(built.top, tmp_path / "copy", copy_function=shutil.copyfile)
    bids, out, config = top / "bids", top / "out", top / "config.toml"
    return SimpleNamespace(
        bids=bids,
        out=out,
        config=config,
        template=out / "templateflow" / "tpl-Study",
        outdated=lambda **options: outdated(bids, out, config=config, **options),
        run=lambda *words, **options: bmcr_app(bids, out, "--config", config, *words, level="group", **options),
    )


def test_no_step_of_the_template_reads_a_file_that_it_does_not_declare(built):
    assert TEMPLATE_STEPS | {"ReportTemplate", "PoolInjections", "WriteGroupPage"} <= built.unknown.keys()
    assert set().union(*built.unknown.values()) <= {"template_description.json"}, built.unknown  # its keys are inputs


def test_no_step_of_the_comparison_reads_a_file_that_it_does_not_declare(tmp_path):
    bids, out = slab.make_study(tmp_path, [case := slab.Case("01", 2, "R")])
    slab.write_retrograde(out, case)
    slab.write_import(out / "mbca", [slab.Case("70", 2, "L")])
    config = slab.write_config(tmp_path, **{"pools.a": ["01"]})
    with undeclared_reads(tmp_path) as unknown:
        run_in_order(init_group_wf(bids, out, config=config, device="cpu"), seed=2)
    assert {"SumTracer", "MeasureVolumes", "ListSites", "CompareProjections"} <= unknown.keys()
    assert set().union(*unknown.values()) <= {"template_description.json"}, unknown


def test_the_templates_results_change_only_with_its_steps_versions(built):
    workflow = init_group_wf(built.top / "bids", built.top / "out", config=built.top / "config.toml", device="cpu")
    check_versions("template", workflow)


def test_the_comparisons_results_change_only_with_its_steps_versions(study):
    check_versions("comparison", init_group_wf(study.bids, study.out, config=study.config, device="cpu"))


def set_key(path, **keys):
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | keys))


def brighten(path):
    volume = nifti.read_volume(path)
    nifti.write_volume(path, volume.with_data(0.9 * volume.data))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def slab_file(copy, name):
    return copy.bids / "derivatives/templateflow/tpl-Slab" / name


CHANGES = {
    "nothing": (lambda c: None, set()),
    "the work folder is deleted": (lambda c: shutil.rmtree(c.out / ".work"), set()),
    "a background image": (lambda c: brighten(micr(c.out, "space-2PE_desc-background_2PE.nii.gz")), {"AverageBrains"}),
    "a stain": (lambda c: brighten(micr(c.out, "space-2PE_desc-nissl_BF.nii.gz")), {"AssembleTemplate"}),
    "a diffusion baseline": (lambda c: brighten(next(c.out.glob("sub-01/dwi/*dwiref*"))), {"AverageDiffusion"}),
    "the intensity's divisor": (
        lambda c: set_key(micr(c.out, "space-2PE_desc-tracer_intensity.json"), StrongestSignal=7),
        {"SumTracer"},
    ),
    "a table's normalisation": (
        lambda c: set_key(micr(c.out, "space-Slab_atlas-Areas_desc-tracer_connectivity.json"), Normalisation="other"),
        {"TabulateRegions"},
    ),
    "a map's normalisation": (
        lambda c: set_key(micr(c.out, "space-Slab_desc-tracer_intensity.json"), Normalisation="other"),
        {"PoolInjections"},
    ),
    "a recovery test": (lambda c: set_key(micr(c.out, "desc-tracer_recovery.json"), FalseArea=1), {"TabulateQuality"}),
    "a registration's quality": (
        lambda c: set_key(next(c.out.glob("sub-01/xfm/*to-Slab*.json")), Quality={"Similarity": 0.1}),
        {"TabulateQuality"},
    ),
    "an injection's side": (
        lambda c: set_key(micr(c.out, "space-Slab_desc-injection_mask.json"), Hemisphere="L"),
        {"TabulateRegions"},
    ),
    "an age": (lambda c: edit(c.bids / "participants.tsv", "5", "6"), {"CorrelateCovariates"}),
    "a region's name": (
        lambda c: edit(slab_file(c, "tpl-Slab_atlas-Areas_dseg.tsv"), "A7", "V7"),
        {"AssembleTemplate", "CountRegions", "TabulateRegions"},
    ),
    "the midline": (
        lambda c: set_key(slab_file(c, "template_description.json"), Midline=0.5),
        {"AssembleTemplate", "CountRegions", "TabulateRegions"},
    ),
    "the rounds": (lambda c: edit(c.config, "iterations = 1", "iterations = 2"), {"AverageBrains"}),
    "the models": (lambda c: edit(c.config, '["tensor"]', '["tensor", "csd"]'), {"FitHardiModels"}),
    "the streamlines": (lambda c: edit(c.config, "streamlines = 50", "streamlines = 60"), {"TrackHardi"}),
    "the permutations": (lambda c: edit(c.config, "= 99", "= 199"), {"TabulateQuality", "TabulateRegions"}),
    "another level's setting": (lambda c: edit(c.config, "[group]", "[stitching]\nrefine = 'never'\n[group]"), set()),
    "a table is deleted": (lambda c: (c.out / "group/space-Slab_injections.tsv").unlink(), {"ListSites"}),
    "a link is deleted": (lambda c: next(c.template.glob("*.h5")).unlink(), {"AssembleTemplate"}),
}


@pytest.mark.parametrize("what", CHANGES)
def test_a_change_outdates_the_steps_that_use_it_and_no_others(copy, what):
    change, expected = CHANGES[what]
    change(copy)
    assert copy.outdated() == expected


def test_other_subjects_or_another_seed_outdate_the_template_but_no_brains_measures(copy):
    for options in ({"participant_label": ["01"]}, {"random_seed": 1}):
        assert copy.outdated(**options) == {"AverageBrains", "TabulateQuality", "TabulateRegions"}


def test_a_dry_run_says_what_is_redone_why_and_for_how_long(copy):
    edit(copy.config, "iterations = 1", "iterations = 2")
    before, text = stamps_of(copy.out), copy.run("--dry-run").text
    assert "To redo: Averaging 2 2PE image(s), because iterations changed from 1 to 2." in text
    assert "Then, as far as their inputs change: Linking Study to Slab" in text and "  time    " in text
    assert stamps_of(copy.out) == before


@pytest.mark.parametrize("archived", [["sub-02"], ["sub-01", "sub-02"]])
def test_subjects_whose_raw_data_is_archived_still_count(copy, archived):
    for name in archived:
        shutil.rmtree(copy.bids / name)
    text = copy.run("--dry-run", "--participant-label", "01", "02").text
    assert "All are done." in text and f"raw data: {', '.join(archived)}." in text
    assert copy.outdated() == set()


def test_with_nothing_left_but_the_description_the_template_stays_and_every_brain_is_measured(copy):
    (copy.out / "logs/spaces.json").write_text(json.dumps({"OutputSpaces": ["Slab"], "Folders": []}))
    for name in ("sub-01", "sub-02", "derivatives"):
        shutil.rmtree(copy.bids / name)
    before, text = stamps_of(copy.template), copy.run().text
    assert "Study was not built again, because Slab was not found" in text and stamps_of(copy.template) == before
    assert [row["brain"] for row in rows_of(copy.out / "group/quality.tsv")] == ["sub-01", "sub-02"]


def test_a_new_atlas_is_inherited_without_averaging_again_or_losing_what_was_added(copy, monkeypatch):
    own = nifti.read_volume(copy.template / "tpl-Study_res-1_2PE.nii.gz")
    install(
        copy.template.parent, "Study", TemplateContents(atlases={"Own": Atlas(own.with_data(1 * (own.data > 0.5)), {})})
    )
    assert not copy.outdated() & TEMPLATE_STEPS
    halves = Atlas(Volume(slab.BRAIN * (1 + (slab.AREAS > 0)), slab.AFFINE), {})
    install(slab_file(copy, "").parent, "Slab", TemplateContents(atlases={"Halves": halves}))
    before = visible_files(copy.template)

    def broken(*_):
        raise DataError("It broke.")

    with monkeypatch.context() as patch:
        patch.setattr(assembly, "inherited_contents", broken)
        assert copy.run(check=False).status == 65
    assert visible_files(copy.template) == before
    diffusion = {path: time for path, time in stamps_of(copy.template).items() if "dwi" in path.name}
    assert "Averaging" not in copy.run().text
    assert differences(visible_files(copy.template), before) == [
        "tpl-Study_atlas-Halves_dseg.tsv",
        "tpl-Study_res-1_atlas-Halves_dseg.nii.gz",
    ]
    assert diffusion and diffusion.items() <= stamps_of(copy.template).items()


def test_the_hardi_template_stays_without_its_scans_but_goes_if_they_prove_wrong(copy):
    series = copy.template / "tpl-Study_desc-hardi_dwi.nii.gz"
    for folder in copy.out.glob("sub-*/dwi"):
        folder.rename(folder.with_name(".aside"))
    assert "HARDI template of Study is from an earlier run" in copy.run().text and series.exists()
    for folder in copy.out.glob("sub-*/.aside"):
        set_key(next(folder.rename(folder.with_name("dwi")).glob("*_dwi.json")), GradientsLookWrong=True)
    assert "gradient table looks wrong" in copy.run().text
    assert not series.exists() and not list(copy.template.glob("*tractogram*"))


def count_brains(rows):
    return len(rows)


@pytest.mark.parametrize("plugin", ["Linear", pytest.param("MultiProc", marks=pytest.mark.exhaustive)])
def test_nipypes_own_plugins_give_the_commands_results_and_feed_a_users_node(tmp_path, plugin):
    bids, out = slab.make_study(tmp_path, [slab.Case("01", 2, "R")], flat=False)
    config, other = slab.write_config(tmp_path), shutil.copytree(out, tmp_path / "other")
    outer, own = nipype.Workflow("outer", base_dir=tmp_path), nipype.Node(Function(function=count_brains), "own")
    outer.connect(init_group_wf(bids, out, config=config, device="cpu"), "outputnode.quality", own, "rows")
    outer.config["execution"]["poll_sleep_duration"] = 0.01
    done = outer.run(plugin, plugin_args={"n_procs": 1})
    assert [node.result.outputs.out for node in done if node.name == "own"] == [1]
    bmcr_app(bids, other, "--config", config, level="group")
    assert differences(visible_files(out), visible_files(other)) == []


def test_results_change_only_with_a_version(built):
    top = built.top
    check_versions("group", init_group_wf(top / "bids", top / "out", config=top / "config.toml", device="cpu"))
