"""What a user may choose about retrogradely labelled cells."""

from __future__ import annotations

from dataclasses import dataclass

from bmcr_app.core.limits import check_ranges


@dataclass(frozen=True)
class RetrogradeSettings:
    reach_um: float = 600.0
    """A cell this near to the cortex is assigned to the nearest area. The default is Majka's mean mapping error."""
    max_misfit_um: float = 500.0
    """A plot whose outline or fiducials miss their section by more than this, on average, is not placed."""
    plotted_on: str | None = None
    """The series whose images the plots refer to: nissl, backlit or retrograde. By default the first of them."""
    detected_tracer: str = "Cre"
    """The name of the tracer whose cells the network finds in the retrograde sections."""

    def __post_init__(self) -> None:
        check_ranges(self, reach_um=(0, 5000), max_misfit_um=(10, 5000))
        if self.plotted_on not in (None, "nissl", "backlit", "retrograde"):
            raise ValueError(f"plotted_on is {self.plotted_on!r}, but must be nissl, backlit or retrograde")
        if not (self.detected_tracer.isascii() and self.detected_tracer.isalnum()):
            raise ValueError(f"detected_tracer is {self.detected_tracer!r}, but may hold only letters and digits")
