"""BIDS inheritance: the sidecars, gradient tables and event tables that apply to a file.

pybids finds the same sidecars, but cannot index a dataset with one that Notepad saved as Unicode, and lets the last of
two values of a key win (tests/io/bids/test_bids_peer.py). It would also have to index every tile first.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import is_stray, read_json


def applying_files(root: Path, folder: Path, entities: Mapping[str, str], ending: str) -> list[Path]:
    """Files with an ending such as `dwi.bval`, from the dataset's root down to `folder`. The last overrules."""
    found = []
    for level in reversed([folder, *folder.parents][: len(folder.relative_to(root).parts) + 1]):
        names = [name for name in os.listdir(level) if name.endswith(ending) and "_chunk-" not in name]  # noqa: PTH208
        applying = [name for name in names if not is_stray(name) and parse_name(name)[0].items() <= entities.items()]
        found += [level / name for name in sorted(applying, key=len)]
    return found


def inherited_keys(root: Path, folder: Path, entities: Mapping[str, str], suffix: str) -> tuple[dict[str, Any], Path]:
    """The keys of the sidecars that apply, and the file to name in a message about them."""
    files = applying_files(root, folder, entities, f"{suffix}.json")
    keys = {key: value for file in files for key, value in read_json(file).items()}
    own = "_".join([*(f"{key}-{value}" for key, value in entities.items()), f"{suffix}.json"])
    return keys, files[-1] if files else folder / own
