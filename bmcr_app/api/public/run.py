"""The BIDS App from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal

from bmcr_app.api.levels.options import RunOptions, level_named
from bmcr_app.api.levels.process import run_apart
from bmcr_app.api.public.manners import (
    DEVICES,
    PathLike,
    as_count,
    as_number,
    as_path,
    as_seed,
    as_words,
    check_choice,
    path_or_none,
    public,
    warn,
)
from bmcr_app.api.public.study import StudyResults
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET
from bmcr_app.registration.settings import ENGINES


def _plain(value: Any) -> Any:
    """As TOML would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value) if isinstance(value, os.PathLike) else value


@public
def run(
    bids: PathLike,
    out: PathLike,
    level: str = "participant",
    *,
    participant_label: str | Iterable[str] | None = None,
    output_spaces: str | Iterable[str] | None = None,
    templates_dir: PathLike | None = None,
    config: PathLike | Mapping[str, Mapping[str, Any]] | None = None,
    template_name: str | None = None,
    no_template: bool = False,
    contrast: str | Iterable[str] | None = None,
    engine: Literal["fast", "ants"] | None = None,
    hemisphere: Literal["L", "R", "both"] | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    device: str = "auto",
    work_dir: PathLike | None = None,
    plugin: str | None = None,
    use_plugin: PathLike | None = None,
    random_seed: int = 0,
    dry_run: bool = False,
    write_graph: PathLike | None = None,
    skip_bids_validation: bool = False,
    verbose: bool = False,
) -> StudyResults:
    """Run the pipeline, as `bmcr-app BIDS OUT LEVEL` does. Steps that are done already are skipped.

    The work is done in a separate process, so it changes nothing in yours, and a script needs no main guard.
    Interrupting the call stops that process and its workers, and the same call resumes the run.

    Parameters
    ----------
    bids
        The raw dataset, which is only read.
    out
        The folder for the results.
    level
        `participant` processes each subject. `group` compares them, and builds their template.
    participant_label
        One label or several. By default all subjects.
    output_spaces
        One template or several. By default those of the last run, or the only template that there is.
    templates_dir
        A folder of `tpl-*` folders, which is searched first.
    config
        A TOML file of settings, or the same as a dictionary of tables, such as `{"registration": {"effort": 2}}`.
    template_name, no_template, contrast, engine, hemisphere
        As the command's flags of those names.
    nprocs, mem_gb
        The cores, and the memory in GB, for the whole run. By default all that are available.
    device
        `auto`, `cpu` or `cuda`.
    work_dir, plugin, use_plugin, random_seed, write_graph, skip_bids_validation
        As the command's flags of those names.
    dry_run
        Only check the inputs, and print what would be done and how long it would take.
    verbose
        Print the progress and the warnings, as the command does.

    Returns
    -------
    StudyResults
        The output folder, opened. Read its `warnings`, which are those of the reports.

    Raises
    ------
    BmcrError
        If any subject fails, once the others are done. Its class is that of the first failure.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.

    Examples
    --------
    >>> results = bmcr_app.run("demo/sourcedata/raw", "demo", config="demo/sourcedata/demo.toml")
    >>> results.subject("02").report.name
    'sub-02.html'
    """
    check_choice(engine, "engine", (None, *ENGINES))
    check_choice(hemisphere, "hemisphere", (None, "L", "R", "both"))
    check_choice(device, "device", DEVICES)
    if (labels := as_words(participant_label)) == []:  # a filter that matched nobody must not start everybody
        raise UsageError("`participant_label` is empty. Name a subject, or give None for all.")
    options = RunOptions(
        bids_dir=as_path(bids, "bids"),
        output_dir=as_path(out, "out"),
        level=level_named(str(level)),
        participant_label=labels,
        output_spaces=as_words(output_spaces),
        templates_dir=path_or_none(templates_dir, "templates_dir"),
        template_name=template_name and str(template_name),
        no_template=no_template,
        contrast=as_words(contrast),
        work_dir=path_or_none(work_dir, "work_dir"),
        config=_plain(config) if isinstance(config, Mapping) else path_or_none(config, "config"),
        engine=engine,
        hemisphere=hemisphere,
        nprocs=None if nprocs is None else as_count(nprocs, "nprocs"),
        mem_gb=None if mem_gb is None else as_number(mem_gb, "mem_gb", above=0),
        device=device,
        plugin=plugin,
        use_plugin=path_or_none(use_plugin, "use_plugin"),
        random_seed=as_seed(random_seed),
        dry_run=dry_run,
        write_graph=path_or_none(write_graph, "write_graph"),
        skip_bids_validation=skip_bids_validation,
    )
    results = StudyResults(options.output_dir.resolve(), options.templates_dir and options.templates_dir.resolve())
    run_apart(options, partial(print, flush=True) if verbose or dry_run else QUIET.say, warn)
    return results
