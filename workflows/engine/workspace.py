"""Where a run reads and writes, and what it may use. Of all this, only the backend changes results, a little."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path

from bmcr_app.core.device import backend_of
from bmcr_app.workflows.engine.cluster import Cluster


@dataclass(frozen=True)
class Workspace:
    """Paths are absolute. On a cluster, `nprocs` and `mem_gb` are those of one job."""

    bids_dir: Path
    output_dir: Path
    work_dir: Path
    _: KW_ONLY
    nprocs: int = 1
    mem_gb: float | None = None
    device: str = "cpu"
    cluster: Cluster | None = None

    @property
    def workspace(self) -> Workspace:
        """Without the settings that a subclass adds, which no step may see."""
        return Workspace(**{item.name: getattr(self, item.name) for item in fields(Workspace)})

    @property
    def backend(self) -> str:
        """`cpu` or `cuda`: where the steps that can use a GPU compute, here or in a cluster's jobs."""
        return "cuda" if self.cluster and self.cluster.gpus else backend_of(self.device)

    def uri(self, path: Path) -> str:
        """A file's name as a BIDS URI, which stays true when folders move."""
        for dataset, root in (("", self.output_dir), ("raw", self.bids_dir)):
            if path.is_relative_to(root):
                return f"bids:{dataset}:{path.relative_to(root).as_posix()}"
        return Path(*path.parts[-2:]).as_posix()
