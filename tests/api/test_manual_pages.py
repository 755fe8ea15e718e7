import runpy

import numpy as np

from support import ROOT
from support.app import micr, rows_of
from support.notebook import run_notebook


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(ROOT / "docs/generate_python.py")["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run: python docs/generate_python.py"


def test_the_notebook_runs_and_plots_the_profile_that_the_run_wrote(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(demo.parent)
    line = run_notebook(tmp_path)["notebook-profile.png"].lines[0]
    rows = rows_of(micr(demo, "space-Phantom_atlas-Areas_desc-tracer_profiles.tsv", "02"))
    own = [row for row in rows if f"{row['name']} ({row['hemisphere']})" == line.get_label()]
    written = [[float(row[column]) for column in ("density", "depth_from_pia_normalised")] for row in own]
    assert np.array_equal(line.get_xydata(), written) and line.get_xdata().max() > 0
