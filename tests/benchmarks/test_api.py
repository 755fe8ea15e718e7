"""The Python API: how soon it answers, and its examples on the whole demo."""

import json
import os
import resource
import shutil
import subprocess
import sys

import pytest

from support import ROOT, slab_study, small_demo
from support.app import bmcr
from support.manual import blocks
from support.notebook import run_notebook

BRAINS = 50
OPENING = """
import json, sys, time
import bmcr_app
open_results, opened = bmcr_app.open_results, []
sys.addaudithook(lambda event, arguments: event == "open" and opened.append(str(arguments[0])))
start = time.process_time()
results = open_results(sys.argv[1])
opening = time.process_time() - start
shown = [repr(results), *(repr(subject) for subject in results)]
rows = len(results.regions())
browsing, before = time.process_time() - start, list(opened)
results.subject("01").image("density")
print(json.dumps([opening, browsing, len(shown) - 1, rows, before, opened]))
"""


def cpu_seconds(script):
    """The least of five runs."""

    def spent():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    def once():
        before = spent()
        subprocess.run([sys.executable, "-c", script], check=True)
        return spent() - before

    return min(once() for _ in range(5))


def test_importing_takes_under_a_fifth_of_a_second(record):
    bare, ours, numpy = map(cpu_seconds, ("pass", "import bmcr_app", "import numpy"))
    first_call = cpu_seconds("from bmcr_app import open_results")
    record(python_s=bare, with_bmcr_app_s=ours, with_numpy_s=numpy, with_open_results_s=first_call)
    assert ours < 0.2 and ours < numpy


def test_opening_fifty_brains_reads_no_image(tmp_path, record):
    cases = [slab_study.Case(f"{number:02}", 1 + number % 9, "L") for number in range(1, BRAINS + 1)]
    _, out = slab_study.make_study(tmp_path, cases)
    printed = subprocess.check_output([sys.executable, "-c", OPENING, out], text=True)
    opening_s, browsing_s, brains, rows, before, after = json.loads(printed)
    images = [[name for name in names if name.endswith((".nii.gz", ".nii", ".h5"))] for names in (before, after)]
    record(
        brains=brains, opening_s=opening_s, printing_all_and_stacking_tables_s=browsing_s, images_read=len(images[0])
    )
    assert (brains, rows) == (BRAINS, BRAINS * 2 * len(slab_study.NAMES))
    assert not images[0] and images[1]


@pytest.fixture(scope="module")
def beside_the_demo(tmp_path_factory):
    """$BMCR_DEMO names a finished demo, which spares making one."""
    top = tmp_path_factory.mktemp("examples")
    if finished := os.environ.get("BMCR_DEMO"):
        shutil.copytree(finished, top / "demo")
    else:
        bmcr("demo", top / "demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(top)
        yield top


def test_the_notebook_on_the_demo(beside_the_demo):
    """The manual's pictures are copies of those that this leaves in benchmark-results."""
    (pictures := ROOT / "benchmark-results").mkdir(exist_ok=True)
    lines = run_notebook(pictures)["notebook-profile.png"].lines
    assert len(lines) == 3 and all(line.get_xdata().max() > 0.01 for line in lines)


def test_the_guide_on_the_demo(beside_the_demo):
    names = {}
    exec("".join(blocks(ROOT / "docs/how-to/python.md", "python")), names)
    assert names["mask"].any() and len(names["found"])
    brain, moved = (image.get_fdata() > 0 for image in (names["template"].mask(), names["mask_in_template"]))
    assert 2 * (brain & moved).sum() / (brain.sum() + moved.sum()) > 0.9


@pytest.mark.parametrize("name", small_demo.DOCUMENTED)
def test_the_example_on_the_demo(name, beside_the_demo):
    assert small_demo.run_examples(name) > 0
