"""The package's face: what it offers, what it loads, and the examples in its docstrings."""

import inspect
import re
import subprocess
import sys

import pytest

import bmcr_app
from bmcr_app.core import errors
from support import ROOT, small_demo
from support.small_demo import DOCUMENTED

STARTS_A_PROCESS = pytest.param("run", marks=pytest.mark.exhaustive)


@pytest.mark.parametrize("name", [STARTS_A_PROCESS if name == "run" else name for name in DOCUMENTED])
def test_the_example_runs(name, demo, monkeypatch):
    monkeypatch.chdir(demo.parent)
    assert small_demo.run_examples(name) > 0


@pytest.mark.parametrize("name", [name for name, one in DOCUMENTED.items() if inspect.isfunction(one)])
def test_every_parameter_is_typed_and_described(name):
    signature, text = inspect.signature(DOCUMENTED[name]), inspect.getdoc(DOCUMENTED[name])
    parameters = [one for one in signature.parameters.values() if one.name != "self"]
    section = re.search(r"Parameters\n-+\n(.*?)\n\nReturns\n", text, re.DOTALL)[1]
    described = {
        word.lstrip("*")
        for line in re.findall(r"^\S[^:\n]*", section, re.MULTILINE)
        for word in line.strip().split(", ")
    }
    assert described == {one.name for one in parameters}
    assert signature.empty not in (signature.return_annotation, *(one.annotation for one in parameters))


def test_editors_are_told_of_the_same_names():
    stub = (ROOT / "bmcr_app/__init__.pyi").read_text()
    told = {name: home for home, name in re.findall(r"^from (\S+) import (\w+) as \2$", stub, re.MULTILINE)}
    assert told == {name: getattr(bmcr_app, name).__module__ for name in bmcr_app.__all__}


def test_importing_loads_no_library_and_lists_the_names_for_completion():
    script = "import sys, bmcr_app; print(*dir(bmcr_app)); print(*sys.modules)"
    names, modules = map(str.split, subprocess.check_output([sys.executable, "-c", script], text=True).splitlines())
    assert not {"numpy", "pandas", "nibabel", "bmcr_app.api"} & set(modules)
    assert set(names) >= {"run", "open_results", "segment_tracer", "detect_cells", "register", "apply_transform"}
    assert set(names) >= {
        "to_flatmap",
        "whereami",
        "get_template",
        *(one.__name__ for one in errors.BmcrError.__subclasses__() if one.__module__ == errors.__name__),
    }
    with pytest.raises(AttributeError, match="open_result"):
        bmcr_app.open_result  # noqa: B018
