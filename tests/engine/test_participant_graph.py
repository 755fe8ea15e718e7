"""The whole graph of a subject in tiles: in any order, under nipype's plugins, and from version to version."""

import json
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import nibabel as nib
import pytest

from bmcr_app.stpt import blending
from bmcr_app.workflows.engine import records
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.tracer import stitched_sections
from support import brains, versions
from support.app import bmcr, bmcr_app, micr, stamps_of
from support.released import CONFIG, write_template_files
from support.results import differences, results_of, visible_files
from support.steps import plan_of, run_steps

WITH_A_USERS_NODE = """
import sys, nipype
from bmcr_app.workflows import init_participant_wf

def count(in_file, out_file):
    import nibabel, pathlib
    pathlib.Path(out_file).write_text(str(nibabel.load(in_file).shape))

bids, out, plugin, note = sys.argv[1:]
workflow, mine = init_participant_wf(bids, out, device="cpu"), nipype.Node(nipype.Function(function=count), "mine")
mine.inputs.out_file = note
workflow.connect(workflow.get_node("sub_01_wf"), "tracer_sample_brain_wf.outputnode.density", mine, "in_file")
workflow.config["execution"]["poll_sleep_duration"] = 0.05
workflow.run(plugin, plugin_args={"n_procs": 2})
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top = tmp_path_factory.mktemp("graph")
    bids, files = brains.write_tiles(top / "bids", brains.tiny_brain()), top / "files"
    write_template_files(files)
    images = ("--image", f"2PE={files}/image.nii.gz", "--atlas", f"Areas={files}/areas.nii.gz,{files}/areas.tsv")
    bmcr("template", "import", "Tiny", *images, "--mask", files / "brain.nii.gz", "--templates-dir", top / "spaces")
    (top / "config.toml").write_text(CONFIG)
    options = {"config": top / "config.toml", "templates": top / "spaces"}
    run_steps(bids, top / "out", **options)
    return SimpleNamespace(bids=bids, out=top / "out", options=options)


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_any_valid_order_gives_the_same_results(study, tmp_path, seed):
    run_steps(study.bids, tmp_path / "out", seed=seed, **study.options)
    assert differences(results_of(tmp_path / "out"), results_of(study.out)) == []


def test_results_change_only_with_a_version(study):
    versions.check_versions("tracer", init_subject_wf(plan_of(study.bids, study.out, **study.options)))


def test_that_check_names_the_step_that_changed_and_not_those_after_it(tmp_path, monkeypatch):
    bids = brains.write_tiles(tmp_path / "bids", brains.tiny_brain()[:2, 5:7])

    def observed(out):
        return versions.observe(init_subject_wf(run_steps(bids, out).plan))

    def brighter(*arguments):
        return ((band + band // 50, imaged) for band, imaged in blending.blend_section(*arguments))

    before = observed(tmp_path / "before")
    monkeypatch.setattr(stitched_sections, "blend_section", brighter)
    after = observed(tmp_path / "after")
    assert list(versions.culprits(after, before)) == ["StitchSections (sub-01_sample-brain_2PE/stitch/*)"]
    after["sub-01_sample-brain_2PE/stitch/*"]["version"] += 1
    assert versions.culprits(after, before) == {}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Without a template, and made by the command."""
    top = tmp_path_factory.mktemp("plain")
    bmcr_app(bids := brains.write_sections(top / "bids", brains.tiny_brain()[:2, 4:8]), top / "out")
    return bids, top / "out"


@pytest.mark.parametrize("plugin", ["MultiProc", pytest.param("Linear", marks=pytest.mark.exhaustive)])
def test_nipypes_plugins_give_the_commands_results_and_run_a_users_node(plain, tmp_path, plugin):
    (bids, expected), out = plain, tmp_path / "out"
    (script := tmp_path / "mine.py").write_text(WITH_A_USERS_NODE)
    command = [sys.executable, script, bids, out, plugin, tmp_path / "shape"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert differences(visible_files(out), visible_files(expected)) == []
    assert (tmp_path / "shape").read_text() == str(nib.load(micr(out, "space-2PE_desc-tracer_density.nii.gz")).shape)
    assert "All are done." in bmcr_app(bids, out, "--dry-run").text


def test_a_run_and_a_dry_run_say_what_is_redone_why_and_for_how_long(plain, tmp_path):
    bids, out = plain[0], shutil.copytree(plain[1], tmp_path / "out", copy_function=shutil.copyfile)
    (config := tmp_path / "config.toml").write_text("[tracer]\nlow_threshold = 2000\nhigh_threshold = 3000")
    before = stamps_of(out)
    dry = bmcr_app(bids, out, "--config", config, "--dry-run", "--write-graph", tmp_path / "graph.dot").text
    assert stamps_of(out) == before
    real = bmcr_app(bids, out, "--config", config).text.partition("%]")[0]
    for text in (dry, real):
        assert re.search(r"To redo: .*, because low_threshold changed from None to 2000", text)
        assert "1 min on 1 core" in text
        assert not re.search("(To redo|Then).*Stitching", text)
    colours = dict(re.findall(r'label="([^"]+)", fillcolor="([^"]+)"', (tmp_path / "graph.dot").read_text()))
    assert colours["Stitching"] == "white" != colours["Writing the report"]


def test_an_unchanged_rerun_reads_each_record_a_bounded_number_of_times(study, tmp_path, monkeypatch):
    out, read = shutil.copytree(study.out, tmp_path / "out"), []
    words = ("--config", study.options["config"], "--templates-dir", study.options["templates"])
    bmcr_app(study.bids, out, *words)
    monkeypatch.setattr(records, "read_json", lambda path: read.append(path) or json.loads(path.read_text()))
    bmcr_app(study.bids, out, *words)
    assert len(set(read)) > 40
    assert max(map(read.count, read)) <= 3  # the walk reads each once, and planning a few
