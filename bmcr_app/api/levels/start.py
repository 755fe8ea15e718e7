"""Check a run's options, and start its level."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.api.levels.options import RunOptions
from bmcr_app.api.levels.participant import run_participant, tell_of_archived_subjects
from bmcr_app.core.device import resolve_device
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.resources import available_cores
from bmcr_app.io.bids.dataset import check_dataset, select_subjects
from bmcr_app.io.bids.names import RESERVED
from bmcr_app.io.bids.processed import processed_subjects
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.config import config_from, load_config
from bmcr_app.workflows.engine.drawing import check_picture_name
from bmcr_app.workflows.engine.plugins import Plugin, check_slurm, choose_plugin
from bmcr_app.workflows.planning import check_folders, select_participants
from bmcr_app.workflows.run import Run

_CORES_A_JOB = 4


def _run_of(options: RunOptions, plugin: Plugin) -> Run:
    engine: Any = options.engine
    hemisphere: Any = options.hemisphere
    given, output_dir = options.config, options.output_dir.resolve()
    config = config_from(given, Path("config")) if isinstance(given, Mapping) else load_config(given)
    if engine:
        config = replace(config, registration=replace(config.registration, engine=engine))
    if hemisphere:
        config = replace(config, histology=replace(config.histology, hemisphere=hemisphere))
    if options.no_template:
        config = replace(config, group=replace(config.group, template=False))
    if options.contrast:
        config = replace(config, contrast=replace(config.contrast, columns=tuple(options.contrast)))
    # On a cluster the options are those of the jobs. This process may have one core, and no GPU.
    cluster = plugin.cluster and replace(plugin.cluster, gpus=options.device == "cuda", max_mem_gb=options.mem_gb)
    return Run(
        bids_dir=options.bids_dir.resolve(),
        output_dir=output_dir,
        work_dir=options.work_dir.resolve() if options.work_dir else output_dir / ".work",
        config=config,
        nprocs=options.nprocs or (min(_CORES_A_JOB, os.cpu_count() or 1) if cluster else available_cores()),
        mem_gb=options.mem_gb,
        device="cpu" if cluster else resolve_device(options.device),
        seed=options.random_seed,
        cluster=cluster,
    )


def run_level(options: RunOptions, feedback: Feedback) -> int:
    """Returns the exit status. A run takes its process over: it sets thread counts, logging and the working folder."""
    check_dataset(options.bids_dir, validate=not options.skip_bids_validation)
    if options.level == "group":  # a subject's outputs are enough
        labels = select_subjects(options.bids_dir, options.participant_label, processed_subjects(options.output_dir))
    else:
        labels = select_participants(options.bids_dir, options.output_dir, options.participant_label)
    if options.write_graph:
        check_picture_name(options.write_graph)
    plugin = choose_plugin(options.plugin, options.use_plugin)
    check_folders(run := _run_of(options, plugin))
    if run.cluster and not options.dry_run:
        check_slurm()
    library, spaces = TemplateLibrary.of(options.templates_dir, run.bids_dir, run.output_dir), options.output_spaces
    if options.level == "participant" and options.template_name:
        spaces = [options.template_name, *(spaces or ())]
    for name in set(spaces or ()) - set(RESERVED):
        library.get(name)
    how: dict[str, Any] = {"dry": options.dry_run, "picture": options.write_graph}
    if options.level == "participant":
        if not options.participant_label:
            tell_of_archived_subjects(run, labels, feedback)
        return run_participant(run, library, labels, spaces, plugin, feedback, **how)
    from bmcr_app.api.levels.group import run_group
    from bmcr_app.workflows.group import DEFAULT_TEMPLATE_NAME

    name = options.template_name or DEFAULT_TEMPLATE_NAME
    return run_group(run, library, labels, spaces, name, plugin, feedback, **how)
