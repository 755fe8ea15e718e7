"""What a kind of data must provide to take part in the participant run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.dataset import Subject
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.acquisition import Acquisition, Space
from bmcr_app.workflows.registration import registration_cost
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import plan_routes

__all__ = ["Branch", "Planning", "registration_cost", "unused_annotations"]
J = TypeVar("J", bound=Acquisition)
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
    jobs: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    obsolete: list[Path] = field(default_factory=list)
    """Folders of records whose steps no longer exist. Their outputs are removed once all else is done."""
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
    wire: Callable[[Any, Any], Any]
    """Given the acquisition and the outputs of the earlier ones by their labels, returns its workflow.

    Its `outputnode` must have a `reportlet`. A branch with `records` is instead given a `Graph` and its job.
    """
    describe: Callable[[J], str]
    """One line about an acquisition's input."""
    records: Callable[[J], list[str]] | None = None
    parts: Any = None
    methods: Any = None
    references: Sequence[str] = ()


def unused_annotations(annotations: Annotations, spaces: Sequence[Space]) -> list[str]:
    anchors = {f"landmarks-{space.anchor.name}" for space in spaces}
    idle = [path for kind, path in annotations.files.items() if kind.startswith("landmarks-") and kind not in anchors]
    return [
        *(f"The annotation {path.name} is NOT used: its name is not one that is known." for path in annotations.unused),
        *(f"The annotation {path.name} is NOT used: nothing is registered to that template." for path in idle),
    ]
