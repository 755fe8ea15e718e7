"""Check a run's options, and start its level."""

from __future__ import annotations

import argparse
import os
from dataclasses import replace

from bmcr_app.cli.participant import run_participant, tell_of_archived_subjects
from bmcr_app.core.device import resolve_device
from bmcr_app.core.resources import available_cores
from bmcr_app.io.bids.dataset import check_dataset, select_subjects
from bmcr_app.io.bids.names import RESERVED
from bmcr_app.io.bids.processed import processed_subjects
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.engine.drawing import check_picture_name
from bmcr_app.workflows.engine.plugins import Plugin, check_slurm, choose_plugin
from bmcr_app.workflows.planning import check_folders, select_participants
from bmcr_app.workflows.run import Run

_CORES_A_JOB = 4


def _options(arguments: argparse.Namespace, plugin: Plugin) -> Run:
    config, output_dir = load_config(arguments.config), arguments.output_dir.resolve()
    if arguments.engine:
        config = replace(config, registration=replace(config.registration, engine=arguments.engine))
    if arguments.hemisphere:
        config = replace(config, histology=replace(config.histology, hemisphere=arguments.hemisphere))
    if arguments.no_template:
        config = replace(config, group=replace(config.group, template=False))
    if arguments.contrast:
        config = replace(config, contrast=replace(config.contrast, columns=tuple(arguments.contrast)))
    mem_gb = arguments.mem_gb or (arguments.mem_mb and arguments.mem_mb / 1024)
    # On a cluster the options are those of the jobs. This process may have one core, and no GPU.
    cluster = plugin.cluster and replace(plugin.cluster, gpus=arguments.device == "cuda", max_mem_gb=mem_gb)
    return Run(
        bids_dir=arguments.bids_dir.resolve(),
        output_dir=output_dir,
        work_dir=arguments.work_dir.resolve() if arguments.work_dir else output_dir / ".work",
        config=config,
        nprocs=arguments.nprocs or (min(_CORES_A_JOB, os.cpu_count() or 1) if cluster else available_cores()),
        mem_gb=mem_gb,
        device="cpu" if cluster else resolve_device(arguments.device),
        seed=arguments.random_seed,
        cluster=cluster,
    )


def run_level(level: str, arguments: argparse.Namespace) -> int:
    check_dataset(arguments.bids_dir, validate=not arguments.skip_bids_validation)
    if level == "group":  # a subject's outputs are enough
        labels = select_subjects(
            arguments.bids_dir, arguments.participant_label, processed_subjects(arguments.output_dir)
        )
    else:
        labels = select_participants(arguments.bids_dir, arguments.output_dir, arguments.participant_label)
    if arguments.write_graph:
        check_picture_name(arguments.write_graph)
    plugin = choose_plugin(arguments.plugin, arguments.use_plugin)
    check_folders(run := _options(arguments, plugin))
    if run.cluster and not arguments.dry_run:
        check_slurm()
    library, spaces = TemplateLibrary.of(arguments.templates_dir, run.bids_dir, run.output_dir), arguments.output_spaces
    if level == "participant" and arguments.template_name:
        spaces = [arguments.template_name, *(spaces or ())]
    for name in set(spaces or ()) - set(RESERVED):
        library.get(name)
    how = {"dry": arguments.dry_run, "picture": arguments.write_graph}
    if level == "participant":
        if not arguments.participant_label:
            tell_of_archived_subjects(run, labels)
        return run_participant(run, library, labels, spaces, plugin, **how)
    from bmcr_app.cli.group import run_group
    from bmcr_app.workflows.group import DEFAULT_TEMPLATE_NAME

    name = arguments.template_name or DEFAULT_TEMPLATE_NAME
    return run_group(run, library, labels, spaces, name, plugin, **how)
