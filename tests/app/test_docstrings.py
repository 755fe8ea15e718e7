"""Each numpydoc docstring lists exactly the parameters that its function takes."""

import ast
import re

import pytest

from support import ROOT

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", flags=re.MULTILINE)


def documented(docstring):
    """The names under Parameters and Other Parameters, or None if there is no such section."""
    _, *parts = SECTION.split(docstring)
    sections = [text for title, text in zip(parts[::2], parts[1::2], strict=True) if title.endswith("Parameters")]
    if not sections:
        return None
    entries = re.findall(r"^\S[^:\n]*", "\n".join(sections), flags=re.MULTILINE)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


def taken(node):
    """The parameters of a function, or of a class's `__init__`, or else a dataclass's fields."""
    if isinstance(node, ast.ClassDef):
        for member in node.body:
            if isinstance(member, ast.FunctionDef) and member.name == "__init__":
                return taken(member)
        return {member.target.id for member in node.body if isinstance(member, ast.AnnAssign)}
    arguments = [child for child in ast.iter_child_nodes(node.args) if isinstance(child, ast.arg)]
    return {argument.arg for argument in arguments} - {"self", "cls"}


def faults(source):
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            continue
        names = documented(ast.get_docstring(node) or "")
        if names is not None:
            yield from (f"{node.name} has no parameter {name}" for name in sorted(names - taken(node)))
            yield from (f"{node.name} does not document {name}" for name in sorted(taken(node) - names))


def test_docstrings_list_the_parameters_of_their_signatures():
    sources = {path: path.read_text() for top in ("bmcr_app", "workflows") for path in (ROOT / top).rglob("*.py")}
    numpydoc = {path: source for path, source in sources.items() if "Parameters\n" in source}
    assert numpydoc
    assert [f"{path.relative_to(ROOT)}: {fault}" for path, source in numpydoc.items() for fault in faults(source)] == []


@pytest.mark.parametrize(
    ("signature", "expected"),
    [
        ("self, fixed, moving, *, seed=lambda _: 0, **options", []),
        ("fixed, moving, **options", ["fit has no parameter seed"]),
        ("fixed, moving, mask, seed, **options", ["fit does not document mask"]),
    ],
)
def test_a_missing_or_an_extra_parameter_is_found(signature, expected):
    source = f'''
def fit({signature}):
    """Fit.

    Parameters
    ----------
    fixed, moving
        Images: one each.
    seed : int
        The seed.
    **options
        The rest.

    Returns
    -------
    matrix
    """
'''
    assert list(faults(source)) == expected
