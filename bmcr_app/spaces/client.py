"""The templateflow client, kept from filling folders with placeholders."""

from __future__ import annotations

import importlib
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

_HOME = "TEMPLATEFLOW_HOME"


def _import_with_decoy_home() -> None:
    """Importing templateflow fills $TEMPLATEFLOW_HOME as a client fills its root."""
    home = os.environ.get(_HOME)
    with tempfile.TemporaryDirectory() as decoy:
        (Path(decoy) / "occupied").touch()
        os.environ[_HOME] = decoy
        try:
            importlib.import_module("templateflow")
        finally:
            del os.environ[_HOME]
            if home is not None:
                os.environ[_HOME] = home


def open_client(root: Path) -> Any:
    """A client for `root`. It writes 2,540 empty files into a root that is missing or empty, so give it neither."""
    if "templateflow" not in sys.modules:
        _import_with_decoy_home()
    import templateflow

    return templateflow.TemplateFlowClient(root, use_datalad=False, autoupdate=False)


def client_files(root: Path, name: str) -> list[Path]:
    """The files with content that the client finds for a template. It never downloads."""
    return [path for path in open_client(root).ls(name) if path.is_file() and path.stat().st_size]
