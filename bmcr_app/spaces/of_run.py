"""The spaces that a finished run used, and where its templates lie, as its output folder tells."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from bmcr_app.io.files import read_json
from bmcr_app.spaces.templates import TemplateLibrary, templateflow_home


def _json_or_nothing(path: Path) -> dict[str, Any]:
    return read_json(path) if path.is_file() else {}


def latest_spaces(root: Path) -> list[str]:
    """Those of the latest run. Files in others may be older."""
    return list(_json_or_nothing(root / "logs" / "spaces.json").get("OutputSpaces", ()))


def find_library(root: Path, templates_dir: Path | None) -> TemplateLibrary:
    """The folders that the run took its templates from, and then the usual ones."""
    description = _json_or_nothing(root / "dataset_description.json")
    link = urlparse(description.get("DatasetLinks", {}).get("raw", ""))
    datasets = [root / "sourcedata" / "raw"]
    if link.scheme == "file":
        datasets.append(Path(url2pathname(link.path)))
    given = [] if templates_dir is None else TemplateLibrary.of(templates_dir).roots[:1]
    remembered = _json_or_nothing(root / "logs" / "spaces.json").get("Folders", ())
    roots = (
        *given,
        *map(Path, remembered),
        *(dataset / "derivatives" / "templateflow" for dataset in datasets),
        root / "templateflow",
        templateflow_home(),
    )
    return TemplateLibrary(tuple(dict.fromkeys(roots)))
