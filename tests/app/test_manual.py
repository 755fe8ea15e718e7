"""What the manual tells a user to type is accepted, and what it points to exists."""

import re
import shlex
import subprocess

import pytest

from bmcr_app.cli import app, tools
from bmcr_app.workflows.config import load_config
from support import ROOT, public_data
from support.app import BIN, micr, voxels
from support.manual import PAGES, blocks, commands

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
    assert {*ROOT.glob("docs/*.md"), *ROOT.glob("docs/img/*")} - reached == set()


@pytest.mark.exhaustive
def test_the_walk_through_public_data_runs_as_it_is_printed(tmp_path):
    script = blocks(ROOT / "docs/first-brain.md", "sh")[-1]
    data, *_ = map(public_data, re.findall(r"\$DATA/([\w-]+)", script))
    prelude = f"DATA={shlex.quote(str(data.parent))}; PATH={shlex.quote(str(BIN))}:$PATH\n"
    done = subprocess.run(["sh", "-ec", prelude + script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    ours = voxels(micr(tmp_path / "mouse-results", "space-Allen_desc-coverage_probseg.nii.gz"))
    template = voxels(next(tmp_path.glob("templates/tpl-Allen/*_2PE.nii.gz")))
    assert ours[template > template.mean()].mean() > 0.9
    assert "Stitching" in (tmp_path / "mosaic-results/sub-01.html").read_text()
