"""Run each page's commands as they are printed, on stand-ins for the files that they name.

`bmcr-app` gets `--dry-run`, since what it writes is there already; tests/app runs both levels in earnest.
"""

import contextlib
import itertools
import re
import shlex
import shutil
from pathlib import Path

import pytest

from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY, Transform
from support import manual_files
from support.app import bmcr, bmcr_app
from support.manual import PAGES, commands

NOT_RUN = {
    r"template fetch|https://": "needs the network, or replaces the stand-in of MBMv3",
    r"brainminds import": "needs the network; tests/importers/test_brainminds.py runs it on stand-ins",
    r"link A B --xfm": "is run by tests/spaces/test_adopted_links.py",
    r"explore \w+$": "serves until it is stopped",
    r"--edit ": "serves until it is stopped",
    r"practice": "is run by tests/benchmarks/test_tutorial_correcting.py",
    r"--surface": "needs the real MBMv3",
    r"\$DATA|^bmcr-app (mouse|mosaic)|CCF": "is run by tests/app/test_manual.py",
    r"simulate scans|scans/sourcedata": "is run by tests/app/test_manual.py",
    r"stitchedImages": "is run by tests/io/tiles/test_tissuecyte.py",
    r"--brainglobe": "is run by tests/spaces/test_brainglobe.py",
    r"[Pp]hantom|contrast.toml": "is run by tests/app/test_tutorial_groups.py",
    r"--use-plugin": "is run by tests/app/test_cluster.py",
}
ALTERNATIVES = r"import cells BIDS plots"
"""This shows another way to import what the command before it did."""
OWN_DATASET = ("histology.md", "fmri.md", "diffusion.md", "retrograde.md", "importing.md", "tracers.md")


def prepare_study():
    """In the current folder: templates, two simulated brains in BIDS, and their results in OUT."""
    for name in ("MBMv3", "BMCR"):
        manual_files.install_template(Path("templates"), name)
    bmcr("template", "flatmap", "MBMv3", "--size", 60, 60, 8)
    sizes = ("--pixel-size", 100, "--spacing", 500, "--no-diffusion", "--no-bold")
    bmcr("simulate", "BIDS", "--template", "MBMv3", *sizes)
    shutil.rmtree("BIDS/sub-02/anat")
    Path("quick.toml").write_text("[registration]\neffort = 0.2\n[group]\ntemplate = false\n")
    for level in ("participant", "group"):
        bmcr_app("BIDS", "OUT", "--output-spaces", "MBMv3", "--config", "quick.toml", level=level)
    manual_files.write_files()
    manual_files.install_template(Path("templates"), "Study")
    library = TemplateLibrary.of(Path("templates"))
    write_link(library.get("Study"), library.get("MBMv3"), IDENTITY, {})
    shutil.copytree("BIDS/derivatives/truth", "references")
    shutil.copytree("OUT/sub-01/xfm", ".", dirs_exist_ok=True)
    for subject, (source, target) in itertools.product(("01", "02"), itertools.permutations(("dwi", "MBMv3"))):
        write_transform(xfm := Path(f"sub-{subject}_from-{source}_to-{target}_mode-image_xfm.h5"), Transform())
        write_sidecar(xfm, {"Reference": library.get("MBMv3").grid.to_json()})
    shutil.copytree("BIDS", "study")
    shutil.copytree("OUT", "results")
    for moved in ("02", "03"):
        split = ("--space", "MBMv3", "--tractogram", "bundle.tck", "--region", "Ins", "--k", 4)
        bmcr("parcellate", "split", "MBMvM", f"sub-{moved}", *split, "--random-seed", moved)


def adapt(page):
    """What only this page expects to find."""
    if page.name in OWN_DATASET:
        shutil.rmtree("BIDS")
    if page.name == "cells.md":
        shutil.rmtree("study")
        shutil.rmtree("results")
    if page.name == "retrograde.md":
        geometry = ("--pixel-size", 50, 50, "--spacing", 200, "--orientation", "RIP")
        bmcr("import", "sections", "BIDS", "--subject", "01", "--nissl", "DIR", *geometry)
    if page.name == "contrasts.md":
        Path("BIDS/participants.tsv").write_text("participant_id\tgenotype\nsub-01\tWT\nsub-02\tKO\n")
    if page.name == "registration.md":
        library = TemplateLibrary.of(Path("templates"))
        write_link(library.get("BMCR"), library.get("MBMv3"), IDENTITY, {})
    if page.name == "flatmaps.md":
        stack = nifti.read_volume(next(Path("templates/tpl-MBMv3").glob("*hemi-L_atlas-Paxinos_flatmap.nii.gz")))
        nifti.write_volume(Path("drawn.nii.gz"), stack)


def runnable(page):
    return [words for words in commands(page) if not re.search("|".join(NOT_RUN), shlex.join(words))]


def run_page(page):
    """Asserts that each command succeeds."""
    for program, *words in runnable(page):
        line = shlex.join([program, *words])
        words = [word.replace("…", "OUT/sub-01/micr/sub-01_sample-brain").replace("/scans", "scans") for word in words]
        print(line, flush=True)
        if program == "bmcr":
            bmcr(*words, *["--overwrite"] * bool(re.search(ALTERNATIVES, line)))
        else:
            bids, out, level, *options = words
            bmcr_app(bids, out, *options, "--dry-run", *["--template-name", "New"] * (level == "group"), level=level)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top = tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(top):
        patch.setenv("TEMPLATEFLOW_HOME", str(top / "templates"))
        prepare_study()
    return top


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.name)
def test_the_commands_of_a_page_run(study, page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "desk"))
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(Path.cwd() / "templates"))
    adapt(page)
    run_page(page)
