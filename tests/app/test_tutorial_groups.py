"""The tutorial on comparing groups runs as it is printed, and its results are the ones that it describes."""

import os
import re
import subprocess

import pytest

from support import ROOT
from support.app import BIN, rows_of
from support.manual import blocks

PAGE = ROOT / "docs/tutorials/comparing-groups.md"


@pytest.mark.exhaustive
def test_the_simulated_loss_is_the_only_regional_finding(tmp_path):
    (tmp_path / "make_maps.py").write_text(blocks(PAGE, "python")[0])
    (tmp_path / "contrast.toml").write_text(blocks(PAGE, "toml")[0])
    variables = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    script = "".join(blocks(PAGE, "sh"))
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr

    rows = rows_of(tmp_path / "results/group/space-Phantom_atlas-Areas_contrast-genotype_stats.tsv")
    [found] = [row for row in rows if row["q"] != "n/a" and float(row["q"]) <= 0.05]
    assert (found["name"], found["side"], found["reference"], found["group"]) == ("Parietal", "ipsi", "WT", "KO")
    assert float(found["low"]) < 1 / 3 < float(found["high"]) < 1

    printed = re.findall(r"^\| ([\w ]+) \| (ipsi) \| (.*) \|$", PAGE.read_text(), flags=re.MULTILINE)
    assert len(printed) == 2 and len(rows) == 32
    for name, side, numbers in printed:
        [row] = [row for row in rows if (row["name"], row["side"]) == (name, side)]
        measured = [float(row[column]) for column in ("ratio", "low", "high", "p", "q")]
        assert measured == pytest.approx([float(number) for number in numbers.split("|")], abs=0.01)
    assert (tmp_path / "two.png").is_file()
