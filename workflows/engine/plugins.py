"""Where steps run: the choice made by --plugin and --use-plugin."""

from __future__ import annotations

import json
import re
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bmcr_app.core.errors import UsageError
from bmcr_app.io.files import read_text
from bmcr_app.workflows.engine.cluster import Cluster

_OWN = ("MultiProc", "Linear", "SLURM")
_LOCAL_LIMITS = {"n_procs": (int,), "memory_gb": (int, float)}
_SLURM_KEYS = [item.name for item in fields(Cluster)][:-2]


@dataclass(frozen=True)
class Plugin:
    name: str = "MultiProc"
    arguments: Mapping[str, Any] = field(default_factory=dict)
    cluster: Cluster | None = None


def _read(file: Path) -> dict[str, Any]:
    import yaml

    try:
        content = yaml.safe_load(read_text(file, max_bytes=2**20).replace("\xa0", " "))  # as pasted from a web page
    except (yaml.YAMLError, ValueError) as error:
        raise UsageError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise UsageError(f"{file} is nested too deeply. Give only the keys plugin and plugin_args.") from None
    valid = isinstance(content, dict) and content.keys() <= {"plugin", "plugin_args"}
    if not valid or not isinstance(content.get("plugin_args") or {}, dict):
        raise UsageError(f"{file} must be YAML with the keys plugin and plugin_args, and no others.")
    return content


def _known(name: str) -> str:
    if own := next((own for own in _OWN if own.lower() == name.lower()), None):
        return own
    from nipype.pipeline import plugins

    # Those that submit a whole graph return before it has run, and the run would pass for finished.
    names = [item[:-6] for item in dir(plugins) if item.endswith("Plugin")]
    usable = [one for one in names if not issubclass(getattr(plugins, f"{one}Plugin"), plugins.base.GraphPluginBase)]
    known = {one.lower(): one for one in usable if one != "Debug"}
    if name.lower() not in known:
        raise UsageError(f"There is no plugin {name!r} that can be used. Choose from: {', '.join(known.values())}.")
    return known[name.lower()]


def _cluster(arguments: Mapping[str, Any], file: Path) -> Cluster:
    for key in arguments:
        if key not in _SLURM_KEYS:
            raise UsageError(f"{file}: unknown key {key!r} in plugin_args. Choose from: {', '.join(_SLURM_KEYS)}.")
    try:
        given = {key: value for key, value in arguments.items() if value is not None}
        cluster = TypeAdapter(Cluster).validate_json(json.dumps(given, default=str))
        shlex.split(f"{cluster.sbatch_args} {cluster.gpu_args}")
        re.compile(cluster.jobid_re)
    except ValidationError as error:
        problem = error.errors()[0]
        raise UsageError(f"{file}: {problem['loc'][0]} is {problem['input']!r}. {problem['msg']}.") from None
    except (ValueError, re.error) as error:
        raise UsageError(f"{file}: sbatch_args, gpu_args or jobid_re cannot be read: {error}.") from None
    for key in ("max_jobs", "job_minutes", "poll_seconds"):
        if not getattr(cluster, key) > 0:
            raise UsageError(f"{file}: {key} is {getattr(cluster, key)!r}, but must be above 0.")
    if not cluster.template.startswith("#!"):
        cluster = replace(cluster, template=read_text(file.parent / cluster.template, max_bytes=2**20))
    if not cluster.template.startswith("#!"):
        raise UsageError(f"{file}: the template must begin with a line such as #!/bin/bash.")
    return replace(cluster, max_tries=max(cluster.max_tries, 0), retry_timeout=max(cluster.retry_timeout, 0))


def choose_plugin(name: str | None, file: Path | None) -> Plugin:
    """From `--plugin`, and a YAML file with the keys `plugin` and `plugin_args`."""
    content = _read(file) if file else {}
    name, arguments = _known(str(name or content.get("plugin", "MultiProc")).strip()), content.get("plugin_args") or {}
    for key in _LOCAL_LIMITS.keys() & arguments.keys():
        if type(arguments[key]) not in _LOCAL_LIMITS[key] or not arguments[key] > 0:
            raise UsageError(f"{file}: {key} is {arguments[key]!r}. Write a number above 0, without quotes.")
    if name != "SLURM":
        return Plugin(name, arguments)
    return Plugin(name, cluster=_cluster(arguments, file) if file else Cluster())


def check_slurm() -> None:
    if missing := [program for program in ("sbatch", "squeue") if not shutil.which(program)]:
        raise UsageError(
            f"The SLURM plugin needs {missing[0]}, which is not on PATH. Start the run on a login node, outside "
            "the container; docs/how-to/cluster.md shows how."
        )
