"""What the manual tells a user to type is accepted, and what it points to exists."""

import os
import re
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bmcr_app.cli import app, tools
from bmcr_app.io.files import read_json
from bmcr_app.workflows.config import load_config
from support import ROOT, public_data
from support.app import BIN, micr, rows_of, voxels
from support.manual import PAGES, blocks, commands
from support.manual_files import install_template

PROGRAMS = {"bmcr": tools, "bmcr-app": app}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_every_command_is_one_that_the_parser_takes(page):
    for program, *words in commands(page):
        try:
            PROGRAMS[program].build_parser().parse_args(words)
        except SystemExit as stop:
            assert stop.code == 0, words


def test_every_config_example_loads(tmp_path):
    examples = [text for page in PAGES for text in blocks(page, "toml")]
    assert examples
    for text in examples:
        for name in re.findall(r'"([\w.-]+\.safetensors)"', text):
            (tmp_path / name).touch()
        (tmp_path / "example.toml").write_text(text)
        load_config(tmp_path / "example.toml")


def test_links_lead_somewhere_and_every_page_and_picture_is_linked():
    reached, broken = set(), []
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            reached.add(target := (page.parent / name).resolve() if name else page)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert broken == []
    assert {*ROOT.glob("docs/**/*.md"), *ROOT.glob("docs/img/*")} - reached == set()


def run_as_printed(script, folder):
    """With a template installed already, as the first steps of the manual leave one."""
    install_template(folder / "home", "MBMv3")
    data = [public_data(name) for name in re.findall(r"\$DATA/([\w-]+)", script)]
    variables = {
        "DATA": str(data[0].parent) if data else "",
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "TEMPLATEFLOW_HOME": str(folder / "home"),
    }
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.exhaustive
def test_the_public_mosaic_runs_as_it_is_printed(tmp_path):
    (script,) = (text for text in blocks(ROOT / "docs/how-to/importing.md", "sh") if "mosaic" in text)
    run_as_printed(script, tmp_path)
    assert "Stitching" in (tmp_path / "mosaic-results/sub-01.html").read_text()


@pytest.mark.exhaustive
def test_the_marmoset_tutorial_runs_as_it_is_printed_and_gives_the_table_that_it_shows(tmp_path):
    page = ROOT / "docs/tutorials/first-marmoset.md"
    *steps, _with_your_own_brain = blocks(page, "sh")
    script = "".join(steps).replace("bmcr explore results", "bmcr explore results --export site")  # or it never ends
    printed = run_as_printed(script, tmp_path)
    assert blocks(page, "text")[0] in printed
    assert (tmp_path / "flatmap.png").is_file() and (tmp_path / "site/index.html").is_file()

    table = tmp_path / re.search(r"`(results/\S+\.tsv)`", page.read_text())[1]
    rows = {(row["name"], row["hemisphere"]): row for row in rows_of(table)}
    truth = read_json(next(tmp_path.glob("scans/derivatives/truth/sub-02/micr/*_truth.json")))
    assert (truth["AreaName"], truth["Hemisphere"]) == ("Ventral prefrontal", "R")
    assert float(rows["Ventral prefrontal", "R"]["injection_overlap"]) > 0.9
    shown = re.findall(r"^\| (.+) \| ([LR]) \| (\S+) \| (\S+) \| (\S+) \|$", page.read_text(), flags=re.MULTILINE)
    assert {row[:2] for row in shown} == set(sorted(rows, key=lambda region: -float(rows[region]["share"]))[:5])
    for name, side, *values in shown:
        found = [float(rows[name, side][column]) for column in ("share", "density", "strength")]
        assert found == pytest.approx(list(map(float, values)), rel=0.2)


@pytest.mark.exhaustive
def test_the_mouse_tutorial_runs_as_it_is_printed_and_ends_with_allens_regions(tmp_path):
    printed = run_as_printed("".join(blocks(ROOT / "docs/tutorials/mouse.md", "sh")), tmp_path)
    out = tmp_path / "mouse-results"
    template = voxels(next(tmp_path.glob("home/tpl-CCF/*_2PE.nii.gz")))
    assert voxels(micr(out, "space-CCF_desc-coverage_probseg.nii.gz"))[template > template.mean()].mean() > 0.9
    labelled, tissue = voxels(next(tmp_path.glob("home/tpl-CCF/*atlas-CCF_*.nii.gz"))) > 0, template > template.mean()
    assert labelled[tissue].mean() > 0.98  # without --voxel-size, the image juts out at the sides

    own = micr(out, "space-2PE_atlas-CCFsummary_dseg.nii.gz")
    labels, voxel_mm3 = voxels(own), np.prod(nib.load(own).header.get_zooms())
    rows = rows_of(micr(out, "space-CCF_atlas-CCFsummary_desc-regions_volumes.tsv"))
    for acronym, index in (("CP", 672), ("VISli", 312782574), ("PN", 607344830)):
        sides = [row for row in rows if row["acronym"] == acronym]
        assert [(int(row["index"]), row["hemisphere"]) for row in sides] == [(index, "L"), (index, "R")]
        volume = sum(float(row["volume_mm3"]) for row in sides)
        assert volume == pytest.approx(np.count_nonzero(labels == index) * voxel_mm3, rel=0.05)
    image = voxels(micr(out, "space-2PE_desc-background_2PE.nii.gz"))
    assert image[labels == 1009].mean() < 0.8 * image[labels == 672].mean()  # fibre tracts are dark

    assert [row["acronym"] for row in rows_of(tmp_path / "divisions.tsv")][::2] == ["Isocortex", "CB", "TH", "HPF"]
    assert "Caudoputamen (CP)" in printed
    assert "CCFsummary on this brain" in (out / "sub-01.html").read_text()
    assert "Wang Q" in (out / "logs/CITATION.md").read_text()
