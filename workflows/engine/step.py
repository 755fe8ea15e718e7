"""What every node of our graphs can do: say whether it is done, and do its work."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from nipype.interfaces.base import SimpleInterface

from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.specs import as_python


@dataclass
class Status:
    """Why a step must run; or, if `reason` is None, its results.

    `sections` are those of a batch that must be done, and `share` is their part of it. `renewals` save records that
    are current, but of an older form or with the times from before a copy.
    """

    reason: str | None = None
    results: dict[str, Any] = field(default_factory=dict)
    sections: list[int] = field(default_factory=list)
    share: float = 1.0
    renewals: list[Callable[[], None]] = field(default_factory=list)


class Step(SimpleInterface):
    """A step without a `title` only passes values on, or tidies up, and is not shown to the user."""

    title = ""
    cost = Cost()
    submits_jobs = False
    """Whether it hands its work to a cluster itself, and so runs in the command."""
    guard: Callable[[], AbstractContextManager[None]] = nullcontext
    """The command sets this, to hold the subject's lock and to learn why the step failed."""

    _always_run = True

    def status(self) -> Status:
        """This only reads."""
        raise NotImplementedError

    def execute(self) -> dict[str, Any]:
        """Do what is not yet done, and give the results. This needs no nipype node."""
        raise NotImplementedError

    def given(self) -> SimpleNamespace:
        """The inputs, with a `Path` for each file and None for those that are not set."""
        return SimpleNamespace(**{name: as_python(getattr(self.inputs, name)) for name in self.inputs.trait_get()})

    def run(self, *arguments: Any, **options: Any) -> Any:
        """nipype takes Ctrl-C for this step's failure, and would go on to the next."""
        result = super().run(*arguments, **options)
        if getattr(result.runtime, "traceback", "").rstrip().endswith("KeyboardInterrupt"):
            raise KeyboardInterrupt
        return result

    def _run_interface(self, runtime: Any) -> Any:
        with self.guard():
            self._results = {name: value for name, value in self.execute().items() if value is not None}
        return runtime
