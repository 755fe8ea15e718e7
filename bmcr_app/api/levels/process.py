"""A run in a process of its own, so that the caller keeps its threads, logging, signals and working folder.

Workers import the main module of the process that starts them. This one has none, so a script needs no main guard.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import bmcr_app
from bmcr_app.api.levels.options import RunOptions
from bmcr_app.core import errors
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.resources import settle_in

_LINES_KEPT = 20
_POSING_AS_TERMINAL = ("FORCE_COLOR", "TTY_COMPATIBLE")
"""Jupyter sets the first, which would turn the lines of progress into a bar of control codes."""


@dataclass
class _Outcome:
    error: errors.BmcrError | None = None
    doubts: list[str] = field(default_factory=list)


def _error_of(status: int, lines: list[str]) -> errors.BmcrError:
    kinds = (kind for kind in errors.BmcrError.__subclasses__() if kind.exit_code == status)
    return next(kinds, errors.BmcrError)("\n".join(lines))


def _run(options: RunOptions) -> _Outcome:
    from bmcr_app.api.levels.start import run_level

    outcome, failures, say = _Outcome(), list[str](), partial(print, flush=True)
    feedback = Feedback(say, lambda text: say(f"Warning: {text}"), fail=failures.append)
    with warnings.catch_warnings(record=True) as caught:
        try:
            if status := run_level(options, feedback):
                outcome.error = _error_of(status, failures)
        except errors.BmcrError as error:
            outcome.error = _error_of(error.exit_code, [str(error)])
        except OSError as error:
            outcome.error = errors.DiskError.of(error)
        except MemoryError:
            outcome.error = errors.BusyError("The memory ran out. Run again with more, or with fewer --nprocs.")
    doubts = (str(one.message) for one in caught if issubclass(one.category, errors.DataWarning))
    outcome.doubts = list(dict.fromkeys(doubts))
    return outcome


def _stop_with_caller() -> None:
    """The standard input closes when the caller is interrupted, and also when it is killed."""
    line = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    main = threading.get_ident()

    def wait() -> None:
        os.read(line, 1)
        signal.pthread_kill(main, signal.SIGTERM)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=wait, daemon=True).start()


def _serve(folder: Path) -> None:
    settle_in()
    _stop_with_caller()
    outcome = _run(pickle.loads((folder / "options").read_bytes()))
    (folder / "outcome").write_bytes(pickle.dumps(outcome))


def _environment() -> dict[str, str]:
    variables = {name: value for name, value in os.environ.items() if name not in _POSING_AS_TERMINAL}
    home = str(Path(bmcr_app.__file__).parents[1])
    if home != sysconfig.get_path("purelib"):  # the caller may have found this package through its own sys.path
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [home, variables.get("PYTHONPATH")]))
    return variables | {"PYTHONIOENCODING": "utf-8:backslashreplace"}


def run_apart(options: RunOptions, say: Callable[[str], None], warn: Callable[[str], None]) -> None:
    """Run a level, and raise its error if it has one. `say` gets what the command would print."""
    last: deque[str] = deque(maxlen=_LINES_KEPT)
    with tempfile.TemporaryDirectory(prefix="bmcr-app-") as folder:
        Path(folder, "options").write_bytes(pickle.dumps(options))
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import sys, {__name__} as own; own._serve(own.Path(sys.argv[1]))", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=_environment(),
            start_new_session=True,  # or Ctrl-C would reach it twice, the second time while it tidies up
        )
        try:
            for line in process.stdout or ():
                last.append(line)
                say(line.removesuffix("\n"))
        finally:
            with suppress(OSError):
                process.communicate()
        result = Path(folder, "outcome")
        outcome: _Outcome | None = pickle.loads(result.read_bytes()) if result.is_file() else None
    if outcome is None and process.returncode < 0:
        raise errors.BusyError("The run was killed, perhaps for want of memory. Start it again to resume.")
    if outcome is None:
        raise errors.BmcrError(f"The run broke off. Its last lines were:\n{''.join(last)}")
    for text in outcome.doubts:
        warn(text)
    if outcome.error:
        raise outcome.error
