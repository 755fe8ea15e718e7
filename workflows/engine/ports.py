"""Outputs that do not exist yet, and the node that builds values from them once they do."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec
from nipype.interfaces.io import add_traits

from bmcr_app.workflows.engine.fingerprints import ManyFiles
from bmcr_app.workflows.engine.specs import Unhashed
from bmcr_app.workflows.engine.step import Status, Step


class Later:
    """A value that is known only when the graph runs."""

    __iter__ = None

    def __getitem__(self, key: Any) -> Any:
        return Call(operator.getitem, (self, key))

    def pick(self, attribute: str) -> Any:
        """One attribute of the value, so that a step depends on no more than it uses."""
        return Call(getattr, (self, attribute))

    def __bool__(self) -> bool:
        raise TypeError("This value is known only when the graph runs, so the wiring cannot branch on it.")


@dataclass(frozen=True)
class Port(Later):
    """An output of a node, or of a nested workflow."""

    source: Any
    field: str


@dataclass(frozen=True, eq=False)
class Call(Later):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a function of outputs. It is called at every run, so it must be light and only read."""
    return Call(function, arguments) if ports_in(arguments) else function(*arguments)


class Ports:
    """The outputs of a step, of all its batches, or of a nested workflow, as attributes."""

    def __init__(self, name: str, ports: Mapping[str, Port]) -> None:
        self._name = name
        vars(self).update(ports)

    def __getattr__(self, field: str) -> Any:
        raise AttributeError(f"{vars(self).get('_name')} has no output {field}.")


@dataclass(frozen=True)
class _Slot:
    name: str


def substitute(value: Any, replace: Callable[[Any], Any]) -> Any:
    """A value with each `Port` in it replaced, however deep in lists, dictionaries and dataclasses it lies."""
    if isinstance(value, Port | _Slot):
        return replace(value)
    if isinstance(value, ManyFiles | type):
        return value
    if isinstance(value, dict):
        items = {key: substitute(item, replace) for key, item in value.items()}
        return value if all(map(operator.is_, items.values(), value.values())) else items
    if type(value) in (list, tuple):
        parts = [substitute(item, replace) for item in value]
        return value if all(map(operator.is_, parts, value)) else type(value)(parts)
    if not dataclasses.is_dataclass(value):
        return value
    before = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if (after := substitute(before, replace)) is before:
        return value
    rebuilt = copy.copy(value)
    vars(rebuilt).update(after)
    if isinstance(rebuilt, Call) and not ports_in(rebuilt.arguments):
        return rebuilt.function(*rebuilt.arguments)
    return rebuilt


def ports_in(value: Any) -> list[Any]:
    found: dict[Any, None] = {}
    substitute(value, lambda port: found.setdefault(port) or port)
    return list(found)


class _Fields(Unhashed, DynamicTraitedSpec):
    pass


class Gather(Step):
    """Builds values from the outputs of other nodes, as nipype's `Merge` builds a list."""

    input_spec = _Fields
    output_spec = _Fields

    def __init__(self, values: Mapping[str, Any], names: Mapping[Port, str]) -> None:
        super().__init__()
        self._values = substitute(dict(values), lambda port: _Slot(names[port]))
        add_traits(self.inputs, list(names.values()))

    def _outputs(self) -> Any:
        return add_traits(_Fields(), list(self._values))

    def execute(self) -> dict[str, Any]:
        given = vars(self.given())
        return substitute(self._values, lambda slot: given.get(slot.name))

    def status(self) -> Status:
        return Status(results=self.execute())
