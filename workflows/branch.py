"""What a kind of data must provide to take part in the participant run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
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
from bmcr_app.workflows.engine import Workflow
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import plan_routes

A = TypeVar("A", bound=Acquisition)
_SIZE_RATIO = (1 / 30, 5)


@dataclass(frozen=True)
class Planning:
    """What a branch plans from. `acquisitions` are those of the branches before it, and `notes` takes warnings."""

    run: Run
    subject: Subject
    library: TemplateLibrary
    templates: Sequence[Template]
    acquisitions: list[Acquisition] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    obsolete: list[Path] = field(default_factory=list)
    """Folders of records whose steps no longer exist. Their outputs are removed once all else is done."""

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
class Branch(Generic[A]):
    """Branches are reported by rising `prominence`."""

    prominence: int
    kind: type[A]
    plan: Callable[[Planning], Iterable[A]]
    """Checks all that can be checked, before any long work. It writes nothing."""
    wire: Callable[[A, Mapping[str, Any]], Workflow]
    """Is also given the outputs of the earlier acquisitions, by their labels. The `outputnode` needs a `reportlet`."""
    describe: Callable[[A], str]
    """One line about an acquisition's input."""


def unused_annotations(annotations: Annotations, spaces: Sequence[Space]) -> list[str]:
    anchors = {f"landmarks-{space.anchor.name}" for space in spaces}
    idle = [path for kind, path in annotations.files.items() if kind.startswith("landmarks-") and kind not in anchors]
    return [
        *(f"The annotation {path.name} is NOT used: its name is not one that is known." for path in annotations.unused),
        *(f"The annotation {path.name} is NOT used: nothing is registered to that template." for path in idle),
    ]
