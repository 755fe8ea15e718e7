"""The Boutiques descriptor, by which platforms run a BIDS App. It is made from the parser, so the two agree."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.api.levels.options import LEVELS
from bmcr_app.cli.common import positive_float, positive_int, seed

_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "participant_label": "SubjectLabel",
    "help": "Help",
    "version": "ToolVersion",
}
"""The names that the BIDS execution specification reserves."""
_WRITTEN = ("output_dir", "work_dir", "write_graph")
_TYPES: dict[Any, dict[str, Any]] = {
    Path: {"type": "File"},
    positive_int: {"type": "Number", "integer": True, "minimum": 1},
    positive_float: {"type": "Number", "minimum": 0, "exclusive-minimum": True},
    seed: {"type": "Number", "integer": True, "minimum": 0},
}
_EXITS = {
    1: "A fault of the program",
    16: "The dataset is not valid BIDS",
    17: "Unknown analysis level",
    18: "No subject matches",
    64: "Wrong usage",
    65: "Bad input data",
    66: "An input is missing",
    73: "The output cannot be created",
    74: "Reading or writing failed",
    75: "A passing failure; the same command resumes",
    130: "Stopped by a signal; the same command resumes",
}


def _input(action: argparse.Action) -> dict[str, Any]:
    name = _IDS.get(action.dest, action.dest)
    found: dict[str, Any] = {"id": name, "name": action.dest.replace("_", " "), "description": action.help}
    found |= {"value-key": f"[{name}]", "optional": not action.required, "type": "String"}
    if flags := [flag for flag in action.option_strings if flag.startswith("--")]:
        found["command-line-flag"] = flags[0]
    if action.nargs == 0:
        return {**found, "type": "Flag"}
    if action.dest not in _WRITTEN:  # a platform wants each File to exist beforehand
        found |= _TYPES.get(action.type, {})
    if choices := LEVELS if action.dest == "level" else action.choices:
        found["value-choices"] = list(choices)
    if action.dest == "bids_dir":
        return {**found, "list": True, "min-list-entries": 1, "max-list-entries": 1}
    return {**found, "list": True} if action.nargs == "+" else found


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    inputs = [_input(action) for action in parser._actions if action.help != argparse.SUPPRESS]
    inputs.sort(key=lambda one: one["optional"])
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(one["value-key"] for one in inputs)]),
        "container-image": {"type": "docker", "image": f"bmcr-app:{__version__}", "entrypoint": True},
        "inputs": inputs,
        "output-files": [{"id": "derivatives", "name": "BIDS derivatives", "path-template": "[OutputLocation]"}],
        "error-codes": [{"code": code, "description": text} for code, text in _EXITS.items()],
        "tags": {"domain": ["neuroimaging", "microscopy"], "application-type": "bids"},
        "custom": {"BIDSAppSpecVersion": "0.0.1"},
    }


class PrintDescriptor(argparse.Action):
    def __init__(self, option_strings: list[str], **options: Any) -> None:
        super().__init__(option_strings, nargs=0, **options)

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()
