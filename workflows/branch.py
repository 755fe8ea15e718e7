"""What a kind of data must provide to take part in the participant run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.dataset import Subject
from bmcr_app.io.images import nifti
from bmcr_app.report.page import Part
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import Job, Run, Space
from bmcr_app.workflows.spaces import plan_routes

J = TypeVar("J", bound=Job)
_SIZE_RATIO = (1 / 30, 5)


@dataclass(frozen=True)
class Planning:
    """What a branch plans from. `jobs` are those of the branches before it; `notes` takes warnings of no one job.

    Planning writes nothing. A branch leaves what must be written before the graph runs in `preparations`.
    """

    run: Run
    subject: Subject
    library: TemplateLibrary
    templates: Sequence[Template]
    jobs: list[Job] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    preparations: list[Callable[[], None]] = field(default_factory=list)

    def spaces_for(self, contrast: str, grid: Grid, where: object) -> list[Space]:
        """The output spaces of an image with that contrast and extent."""
        spaces = plan_routes(self.library, self.templates, contrast)
        for space in spaces:
            size, its_size = grid.extent.max(), space.anchor.grid.extent.max()
            if not _SIZE_RATIO[0] < size / its_size < _SIZE_RATIO[1]:
                raise DataError(
                    f"{where} is {size:.3g} mm across, but the template {space.anchor.name} is {its_size:.3g} mm. "
                    "Check the pixel size and its unit, or choose another space."
                )
            for image, _ in space.template.atlases.values():
                nifti.read_grid(image)
        return spaces


@dataclass(frozen=True)
class Branch(Generic[J]):
    """Branches are planned and wired by rising `stage`, and reported by rising `prominence`."""

    stage: int
    prominence: int
    job_type: type[J]
    plan: Callable[[Planning], Iterable[J]]
    """Checks all that can be checked, before any long work."""
    wire: Callable[[Graph, J], Nodes]
    """Adds a job's steps, and returns those that the report waits for."""
    describe: Callable[[J], str]
    """One line about a job's input."""
    records: Callable[[J], list[str]]
    """The steps whose warnings the report shows. Others may be left from an earlier run."""
    parts: Callable[[J], Iterable[Part]]
    methods: Callable[[J], str]
    references: Sequence[str] = ()


def unused_annotations(annotations: Annotations, spaces: Sequence[Space]) -> list[str]:
    anchors = {f"landmarks-{space.anchor.name}" for space in spaces}
    idle = [path for kind, path in annotations.files.items() if kind.startswith("landmarks-") and kind not in anchors]
    return [
        *(f"The annotation {path.name} is NOT used: its name is not one that is known." for path in annotations.unused),
        *(f"The annotation {path.name} is NOT used: nothing is registered to that template." for path in idle),
    ]


def registration_cost(job: Job, voxels: int) -> Cost:
    voxels = min(voxels, job.run.config.registration.max_working_voxels)
    return Cost(8 + voxels * 8e-6, 1 + voxels * 2.5e-7, job.run.nprocs, gpu=True)
