"""Parameters of the connectome."""

from dataclasses import dataclass

from bmcr_app.core.limits import check_ranges


@dataclass(frozen=True)
class ConnectomeSettings:
    search_mm: float = 0.6
    """How far from a streamline's end the centre of a labelled voxel may lie."""
    sparsity: float = 0.2
    """The fraction of all pairs of regions that graph measures and the connectogram keep, strongest first."""

    def __post_init__(self) -> None:
        check_ranges(self, search_mm=(0, 10), sparsity=(0.001, 1))
