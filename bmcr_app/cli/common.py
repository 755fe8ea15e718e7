"""What both programs share: the parser's manners, common options, and how a mistake is shown."""

from __future__ import annotations

import argparse
import io
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from bmcr_app.core.errors import BmcrError, BusyError, DataWarning, DiskError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.resources import settle_in

Commands = Any
"""What `ArgumentParser.add_subparsers` returns."""

_INTERRUPTED = 130


class _Store(argparse.Action):
    """argparse's own action lets the last of two values win in silence."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        earlier = parser.given.get(self.dest, values)
        if self.dest in parser.given and self.nargs in ("+", "*"):
            values = [*earlier, *values]
        elif earlier != values:
            first, second = (" ".join(map(str, one)) if isinstance(one, list) else one for one in (earlier, values))
            twice = f"{option_string} is given twice, as {first} and as {second}"
            if self._names_an_input():
                parser.error(f"{twice}, but only one can be used. Give one, and run the command again for the other.")
            warn(f"{twice}. The last is used.")  # scripts append a setting to overrule their own
        parser.given[self.dest] = values
        setattr(namespace, self.dest, values)

    def _names_an_input(self) -> bool:
        is_file = self.type is Path and self.dest not in ("work_dir", "templates_dir")
        return is_file or self.metavar == "SOURCE" or self.dest == "tracer"


class Parser(argparse.ArgumentParser):
    """Exits with 64 on wrong usage, because the BIDS execution specification reserves argparse's 2.

    A flag that is given twice drops no value: lists are joined, a second input is refused, and a setting is warned of.
    """

    def __init__(self, *words: Any, **options: Any) -> None:
        super().__init__(*words, **options)
        self.given: dict[str, Any] = {}
        self.register("action", None, _Store)

    def parse_known_args(self, *words: Any, **options: Any) -> Any:
        self.given.clear()
        return super().parse_known_args(*words, **options)

    def parse_args(self, *words: Any, **options: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # clusters often have an ASCII locale, and we print µm
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().parse_args(*words, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def print_json(text: str) -> None:
    """JSON is UTF-8, whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="")


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def positive_float(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def add_templates_dir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--templates-dir",
        "--templates_dir",
        type=Path,
        metavar="DIR",
        help="the folder of installed templates, in TemplateFlow's layout",
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", choices=("auto", "cpu", "cuda"), default="auto", help="where to compute (default: a GPU if any)"
    )


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _say(line: str) -> None:
    print(line, flush=True)


def _fail(line: str) -> None:
    print(line, file=sys.stderr)


def _track(items: Sequence[Any], title: str) -> Iterable[Any]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    return track(items, description=title, console=console, transient=True, disable=not console.is_terminal)


TERMINAL = Feedback(_say, warn, _track, _fail)


@contextmanager
def _stoppable() -> Iterator[None]:
    """`docker stop`, a job's time limit and a closed terminal end a command as tidily as Ctrl-C."""
    main = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in (signal.SIGTERM, signal.SIGHUP) if main and signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _printing_data_warnings() -> Iterator[None]:
    """Each once, however often its file is read."""
    show_others, told = warnings.showwarning, set[str]()

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, DataWarning):
            show_others(message, category, *where)
        elif str(message) not in told:
            told.add(str(message))
            warn(str(message))

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def guarded(action: Callable[[], int | None]) -> int:
    """Run a command and give its exit status. A user's mistake is one message, never a traceback."""
    settle_in()
    try:
        with _stoppable(), _printing_data_warnings():
            return action() or 0
    except (BmcrError, OSError) as error:
        told = DiskError.of(error) if isinstance(error, OSError) else error
        print(f"Error: {told}", file=sys.stderr)
        return told.exit_code
    except MemoryError:
        print("Error: The memory ran out. Run the same command again with more, or fewer --nprocs.", file=sys.stderr)
        return BusyError.exit_code
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return _INTERRUPTED
