"""Checks of where a call is to write, made before its long work."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from bmcr_app.core.errors import OutputError, UsageError


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    """Inputs are never changed."""
    for source in inputs:
        if source is not None and source.resolve() == output.resolve():
            raise UsageError(f"{output} is also an input. Give another name for the output.")


def require_writable_folder(folder: Path) -> None:
    """It need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OutputError(f"{nearest} is not a folder that can be written to. Give another one for DIR.")


def require_writable(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OutputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
