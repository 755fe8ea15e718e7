"""Rules of the source's layout that import-linter cannot see."""

import ast
import re
from collections import defaultdict

from support import ROOT

METHODS = (
    *("anatomy", "connectivity", "cortex", "diffusion", "fmri", "histology", "parcellation", "registration"),
    *("statistics", "stpt"),
)


def modules(*folders):
    for folder in folders:
        for path in sorted((ROOT / folder).rglob("*.py")):
            yield path.resolve().relative_to(ROOT).as_posix(), ast.parse(path.read_text(encoding="utf-8"))


def test_a_public_class_name_has_one_meaning():
    homes = defaultdict(set)
    for name, tree in modules("bmcr_app", "workflows"):
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].add(name)
    assert homes["Grid"] == {"bmcr_app/core/geometry.py"}
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_no_message_of_a_method_names_a_flag():
    """`cortex/files` keeps a template's flatmaps, and is no method."""
    naming = {
        name
        for name, tree in modules(*(f"bmcr_app/{package}" for package in METHODS))
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and re.search(r" --[a-z]", node.value)
    }
    assert {name.rpartition("/")[0] for name in naming} == {"bmcr_app/cortex/files"}
