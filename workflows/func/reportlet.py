"""The parts of a subject's page for a BOLD run, and for combined runs."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.mri_outputs import ClusterSummary, FunctionalMatrixFiles
from bmcr_app.report import bold
from bmcr_app.report.bold_results import TaskResponses, Underlay, map_parts, matrix_parts
from bmcr_app.report.page import Part
from bmcr_app.report.references import LIU
from bmcr_app.workflows.engine import Inputs, Value, traits
from bmcr_app.workflows.func.statmaps import Statmaps
from bmcr_app.workflows.reporting import RegisteredImage, Reportlet


class _ResultInputs(Inputs):
    maps = Value(Statmaps, desc="in the first output space, or else in the run's own")
    clusters = Value(list[ClusterSummary])
    matrices = Value(list[FunctionalMatrixFiles])
    main_atlases = Value(list[tuple[str, str | None]], desc="of each output space")
    settings = Value(FmriSettings)


class ReportRun(Reportlet):
    version = 1
    modality = "Functional MRI"
    references = (LIU,)

    class input_spec(_ResultInputs):
        run = Value(bold.RunQuality)
        on_anatomy = Value(tuple[Path, Path, Path, dict[str, Any]] | None, desc="the arguments of its part")
        registered = Value(list[RegisteredImage])
        registration_text = traits.Str()
        responses = Value(TaskResponses | None, desc="of a run that has a task")
        confounds_removed = traits.List(traits.Str)
        low_passed = traits.Bool()

    def parts(self, inputs: Any) -> Iterator[Part]:
        yield bold.run_part(inputs.run)
        if inputs.on_anatomy:
            yield bold.on_anatomy_part(*inputs.on_anatomy)
        for one in inputs.registered:
            yield bold.on_template_part(one.moved, one.template, one.contrast, one.route.quality)
        if inputs.registered:
            underlay = Underlay.of_template(inputs.registered[0].template, inputs.registered[0].contrast)
        else:
            underlay = Underlay.of_run(inputs.run.mean, inputs.run.mask)
        yield from map_parts(inputs.clusters, inputs.maps, underlay, inputs.settings, inputs.responses)
        yield from matrix_parts(inputs.matrices, inputs.main_atlases)

    def methods(self, inputs: Any) -> str:
        settings = inputs.settings
        nuisance = bold.nuisance_words(settings, inputs.confounds_removed, inputs.low_passed)
        if inputs.responses:
            analysis = bold.task_sentences(settings, nuisance)
        else:
            analysis = bold.rest_sentences(settings, nuisance, regions=bool(inputs.matrices), seeds=bool(inputs.maps))
        realignment = bold.realignment_sentences(inputs.run.timing, settings)
        return " ".join(filter(None, (realignment, inputs.registration_text, analysis)))


class ReportCombinedRuns(Reportlet):
    version = 1
    modality = "Functional MRI"

    class input_spec(_ResultInputs):
        first_run = Value(RegisteredImage, desc="in the space of the maps, which it gives their underlay")
        has_task = traits.Bool(mandatory=True)

    def parts(self, inputs: Any) -> Iterator[Part]:
        underlay = Underlay.of_template(inputs.first_run.template, inputs.first_run.contrast)
        yield from map_parts(inputs.clusters, inputs.maps, underlay, inputs.settings)
        yield from matrix_parts(inputs.matrices, inputs.main_atlases)

    def methods(self, inputs: Any) -> str:
        return bold.combination_sentence(inputs.first_run.template.name, task=inputs.has_task)
