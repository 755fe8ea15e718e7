"""What a step needs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Cost:
    """Rough needs of a step, for the scheduler and for the time left. `seconds` are those of one core.

    `mem_gb` is the peak of its whole process, `gpu` says that it uses a GPU if the run has one, and `disk_gb` is what
    it leaves in the output folder. A step with the default cost is not worth a job on a cluster.
    """

    seconds: float = 0.5
    mem_gb: float = 0.4
    threads: int = 1
    gpu: bool = False
    disk_gb: float = 0.0

    def times(self, count: float) -> Cost:
        """Of so many such steps, one after the other."""
        return replace(self, seconds=self.seconds * count, disk_gb=self.disk_gb * count)


@dataclass(frozen=True, eq=False)
class Task:
    """A step as the estimates see it. It waits for those in `after`, and lies in the dotted `workflow`."""

    name: str
    subject: str
    title: str
    cost: Cost
    after: tuple[Task, ...]
    workflow: str = field(default="", kw_only=True)
