"""Find MRtrix3 and run its commands."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from bmcr_app.core.errors import BmcrError, MissingInputError
from bmcr_app.core.gradients import MAX_BASELINE_B

_LINES_SHOWN = 8


class MrtrixError(BmcrError):
    """A command failed. The message holds its own words."""


def require_mrtrix() -> Path:
    """The folder of MRtrix3's commands: the one that our installer makes, or else the one on the path."""
    search = os.pathsep.join([str(Path(sys.prefix, "mrtrix3", "bin")), os.environ.get("PATH", "")])
    if found := shutil.which("tckgen", path=search):
        return Path(found).absolute().parent
    raise MissingInputError(
        "Diffusion MRI and tractography need MRtrix3, and its command tckgen is not on the PATH. Install it with "
        "`sudo apt-get install mrtrix3`, or without root with `conda install -c conda-forge mrtrix3`."
    )


def mrtrix(command: str, *words: object, threads: int = 1, seed: int = 0, cwd: Path | None = None) -> str:
    """Run a command, replacing its outputs, and return what it prints. With one thread, a seed fixes the result."""
    folder = require_mrtrix()
    environment = {
        **os.environ,
        "PATH": os.pathsep.join([str(folder), os.environ.get("PATH", "")]),  # its scripts call its programs
        "MRTRIX_RNG_SEED": str(seed),
    }
    options = ["-force", "-quiet", "-nthreads", str(threads if threads > 1 else 0)]
    options += ["-config", "BZeroThreshold", str(MAX_BASELINE_B + 0.5)]
    call = [str(folder / command), *map(str, words), *options]
    done = subprocess.run(call, capture_output=True, text=True, errors="replace", env=environment, cwd=cwd, check=False)
    if done.returncode:
        lines = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", done.stderr).splitlines()
        said = [line.strip() for line in lines if line.strip()][-_LINES_SHOWN:]
        killed = f"It was ended by signal {-done.returncode}, perhaps because memory ran out."
        raise MrtrixError(f"MRtrix3's {command} failed. {' '.join(said) or (killed if done.returncode < 0 else '')}")
    return done.stdout
