"""The templateflow client, kept from filling folders with placeholders."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock


def open_client(root: Path) -> Any:
    """A client for `root`. It writes 2,540 empty files into a root that is missing or empty, so give it neither."""
    if "templateflow" not in sys.modules:
        # Importing it does the same to $TEMPLATEFLOW_HOME.
        with tempfile.TemporaryDirectory() as decoy, mock.patch.dict(os.environ, TEMPLATEFLOW_HOME=decoy):
            (Path(decoy) / "occupied").touch()
            import templateflow
    import templateflow

    return templateflow.TemplateFlowClient(root, use_datalad=False, autoupdate=False)


def client_files(root: Path, name: str) -> list[Path]:
    """The files with content that the client finds for a template. It never downloads."""
    return [path for path in open_client(root).ls(name) if path.is_file() and path.stat().st_size]
