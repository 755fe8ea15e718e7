"""Write reference/python.md from the API's docstrings, and tutorials/notebook.md from the notebook."""

from __future__ import annotations

import inspect
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path

import bmcr_app

DOCS = Path(__file__).parent
GROUPS = {
    "Running the pipeline": ["run"],
    "Reading results": ["open_results", "StudyResults", "SubjectResults", "SectionArray"],
    "Tracer and cells in your own images": ["segment_tracer", "detect_cells"],
    "Registration and transforms": ["register", "Registration", "apply_transform", "to_flatmap", "from_flatmap"],
    "Templates and atlases": ["get_template", "TemplateSpace", "whereami"],
}
INTRODUCTION = """\
# Python API

This page lists every public name of `import bmcr_app`. `make docs` writes it from the docstrings, which `help()`
shows too. [Working in Python](../how-to/python.md) explains what the functions have in common, and
[Results in a notebook](../tutorials/notebook.md) shows them at work.

The examples run in the folder that holds the results of `bmcr demo demo`, after these imports:

```python
import nibabel
import numpy as np

import bmcr_app
```
"""
_WIDTH = 100


def _line(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _summary(one: object) -> str:
    return re.split(r"(?<=\.)\s", inspect.getdoc(one), maxsplit=1)[0]


def _entries(section: str) -> Iterator[tuple[str, str]]:
    """The headings of a numpydoc section, each with the text that is indented below it."""
    for heading, text in re.findall(r"^(\S.*)\n?((?: .*\n?)*)", section, re.MULTILINE):
        yield heading, _line(text)


def _signature(name: str, function: object) -> str:
    own = inspect.signature(function)
    plain = [one.replace(annotation=one.empty) for one in own.parameters.values() if one.name != "self"]
    words = str(inspect.Signature(plain)).replace("'", '"')[1:-1].split(", ")
    if len(line := f"{name}({', '.join(words)})") <= _WIDTH:
        return line
    lines = [""]
    for word in words:
        if len(lines[-1]) + len(word) > _WIDTH:
            lines.append("")
        lines[-1] += f" {word},"
    return "\n".join([f"{name}(", *(f"   {line}" for line in lines), ")"])


def _docstring(one: object) -> Iterator[str]:
    text, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(one), flags=re.MULTILINE)
    yield from (text.strip(), "")
    for title, body in zip(parts[::2], map(str.strip, parts[1::2]), strict=True):
        if title == "Parameters":
            yield from ("| Parameter | Meaning |", "|---|---|")
            for heading, meaning in _entries(body):
                names, _, kind = heading.partition(" : ")
                kind = kind and f"*{kind[0].upper()}{kind[1:]}.* ".replace("*Nibabel", "*A nibabel")
                yield f"| {', '.join(f'`{name}`' for name in names.split(', '))} | {kind}{meaning} |"
        elif title in ("Returns", "Raises"):
            yield from (f"**{title}** {_linked(kind)}. {meaning}".strip() for kind, meaning in _entries(body))
        elif title == "Examples":
            yield from ("```pycon", body, "```")
        else:
            yield f"**{title}:** {_line(body)}"
        yield ""


def _linked(name: str) -> str:
    return f"[`{name}`](#{name.lower()})" if name in itertools.chain(*GROUPS.values()) else name


def _function(title: str, call: str, function: object) -> Iterator[str]:
    yield from (title, "", "```python", _signature(call, function), "```", "")
    yield from _docstring(function)


def _class(name: str, kind: type) -> Iterator[str]:
    members = {key: one for key, one in vars(kind).items() if not key.startswith("_")}
    yield from (f"### `{name}`", "")
    yield from _docstring(kind)
    yield from ("| Attribute | Meaning |", "|---|---|")
    yield from (f"| `{key}` | {_line(one.__doc__)} |" for key, one in members.items() if isinstance(one, property))
    yield ""
    for key, one in members.items():
        if inspect.isfunction(one):
            yield from _function(f"#### `{name}.{key}`", key, one)


def _errors() -> Iterator[str]:
    yield from ("## Errors and warnings", "", "| Class | Exit status | Meaning |", "|---|---|---|")
    for name in bmcr_app.__all__:
        if name not in itertools.chain(*GROUPS.values()):
            kind = getattr(bmcr_app, name)
            yield f"| `{name}` | {getattr(kind, 'exit_code', 'none')} | {_line(kind.__doc__)} |"


def reference() -> Iterator[str]:
    yield from (INTRODUCTION, "| Name | Purpose |", "|---|---|")
    for name in itertools.chain(*GROUPS.values()):
        yield f"| {_linked(name)} | {_line(_summary(getattr(bmcr_app, name)))} |"
    yield ""
    for title, names in GROUPS.items():
        yield from (f"## {title}", "")
        for name in names:
            one = getattr(bmcr_app, name)
            yield from (
                _class(name, one) if inspect.isclass(one) else _function(f"### `{name}`", f"bmcr_app.{name}", one)
            )
    yield from _errors()


def notebook() -> Iterator[str]:
    """A cell's metadata names the picture in `img` that it draws from the demo."""
    cells = json.loads((DOCS / "tutorials/notebook.ipynb").read_text(encoding="utf-8"))["cells"]
    for number, cell in enumerate(cells):
        text = "".join(cell["source"])
        if number == 0:
            text = text.replace("\n## ", "\nTo run it yourself, download [notebook.ipynb](notebook.ipynb).\n\n## ", 1)
        yield from (f"```python\n{text}\n```" if cell["cell_type"] == "code" else text, "")
        if picture := cell["metadata"].get("picture"):
            yield from (f"![{picture['alt']}](../img/{picture['file']})", "")
    yield "[Working in Python](../how-to/python.md) goes on from here."
    yield "The [Python API](../reference/python.md) lists every call."


def pages() -> dict[Path, str]:
    lines = {"reference/python.md": reference(), "tutorials/notebook.md": notebook()}
    return {DOCS / name: "\n".join(own) + "\n" for name, own in lines.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
