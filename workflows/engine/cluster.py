"""Jobs on SLURM: what they ask for, and their way through the queue. nipype's plugin and pydra's worker both use it."""

from __future__ import annotations

import math
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import bmcr_app
from bmcr_app.core.errors import BusyError, UsageError
from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.fingerprints import checksums, digest

_TRIES = 3
_KILLED = 128  # a shell adds this to the number of the signal
_MEMORY = ("--mem", "--mem-per-cpu", "--mem-per-gpu")  # sbatch refuses any two of them
_ON_CLUSTER = re.compile(r"(?: on cluster |;)(\S+)")  # follows the job's number; the second form is --parsable's


@cache
def source_digest() -> str:
    """Of the whole program, by which a job knows that it runs the same one as the command that submitted it."""
    top = Path(bmcr_app.__file__).parent
    files = sorted({*top.rglob("*.py"), *(top / "workflows").rglob("*.py")})  # in a checkout, that is a link
    return digest(checksums(files))


def _options(words: Sequence[str]) -> set[str]:
    return {word.partition("=")[0] for word in words}


def _without_memory(words: Sequence[str]) -> list[str]:
    """A value follows its option after `=`, or as the next word."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if before not in _MEMORY and word.partition("=")[0] not in _MEMORY]


@dataclass(frozen=True)
class Cluster:
    """The `plugin_args` of SLURM (docs/how-to/cluster.md). The last two come from --device and --mem-gb."""

    sbatch_args: str = ""
    gpu_args: str = "--gres=gpu:1"
    python: str = ""
    template: str = "#!/bin/bash"
    max_jobs: int = 100
    job_minutes: float = 10.0
    poll_seconds: float = 30.0
    max_tries: int = 2
    retry_timeout: float = 2.0
    jobid_re: str = r"Submitted batch job ([0-9]+)"
    gpus: bool = False
    max_mem_gb: float | None = None

    def request(self, cost: Cost, tries: int = 0) -> list[str]:
        """Estimates come from one machine, so a job asks for more, and for more again after it was killed.

        The user's own arguments come last, where they overrule these.
        """
        mem_gb = min((1.25 * cost.mem_gb + 0.5) * 2**tries, self.max_mem_gb or math.inf)
        minutes = (10 + 4 * cost.seconds / 60) * 2**tries
        given = self._own_arguments(gpu=self.gpus and cost.gpu)
        directives = " ".join(re.findall(r"^#SBATCH ([^#\n]*)", self.template, re.MULTILINE)).split()
        # The command line overrules the same option in the template, but is refused beside a rival one.
        taken = _options(given) | (_options(directives) - {"--mem"})
        cores = [] if "--cpus-per-gpu" in taken else [f"--cpus-per-task={cost.threads}"]
        memory = [] if taken.intersection(_MEMORY) else [f"--mem={math.ceil(mem_gb * 1024)}M"]
        return ["--nodes=1", "--ntasks=1", *cores, *memory, f"--time={math.ceil(minutes)}", *given]

    def _own_arguments(self, *, gpu: bool) -> list[str]:
        """Memory that `gpu_args` asks for replaces that of `sbatch_args`."""
        general, for_gpu = shlex.split(self.sbatch_args), shlex.split(self.gpu_args) if gpu else []
        return [*(_without_memory(general) if _options(for_gpu).intersection(_MEMORY) else general), *for_gpu]


def check_source(source: str) -> None:
    if source != source_digest():
        raise UsageError(
            f"The jobs run another version of bmcr-app, with {sys.executable}. Build the image from the same source "
            "as the program that submits them."
        )


@dataclass(eq=False)
class Ticket:
    """One step in the queue. `number` and `cluster` are SLURM's, and change when the step is submitted again."""

    script: Path
    cost: Cost
    number: str = ""
    cluster: str = ""
    tries: int = 0
    polls_missed: int = 0

    @property
    def status_file(self) -> Path:
        return self.script.with_suffix(".status")

    @property
    def log(self) -> Path:
        return self.script.with_suffix(".log")


def _slurm(*words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", check=False)


@dataclass
class Queue:
    """A job tells of its end through a file, so SLURM is asked seldom, about all jobs at once."""

    cluster: Cluster
    folder: Path
    _open: set[Ticket] = field(default_factory=set)
    _polled: float = field(default_factory=time.monotonic)

    def submit(self, name: str, arguments: Sequence[object], cost: Cost) -> Ticket:
        """Run Python with those arguments."""
        ticket, python = Ticket(self.folder / f"{name}.sh", cost), self.cluster.python or shlex.quote(sys.executable)
        lines = [
            self.cluster.template.rstrip(),
            f"{python} {shlex.join(map(str, arguments))} && status=0 || status=$?",
            f"echo $status > {shlex.quote(str(ticket.status_file))}",
            "exit $status",
        ]
        ticket.script.write_text("\n".join(lines) + "\n", encoding="utf-8")
        self._sbatch(ticket)
        return ticket

    def _sbatch(self, ticket: Ticket) -> None:
        ticket.status_file.unlink(missing_ok=True)
        names = (f"--job-name={ticket.script.stem}", f"--output={str(ticket.log).replace('%', '%%')}")
        words = ["sbatch", *names, *self.cluster.request(ticket.cost, ticket.tries), str(ticket.script)]
        for retries in range(self.cluster.max_tries + 1):
            time.sleep(retries * self.cluster.retry_timeout)
            answer = _slurm(*words)
            if not answer.returncode and (found := re.search(self.cluster.jobid_re, answer.stdout)):
                ticket.number, ticket.tries, ticket.polls_missed = found[1], ticket.tries + 1, 0
                elsewhere = _ON_CLUSTER.match(answer.stdout, found.end(1))
                ticket.cluster = elsewhere[1] if elsewhere else ""
                self._open.add(ticket)
                return
        raise UsageError(
            f"SLURM refused a job: {' '.join((answer.stderr or answer.stdout).split())}. Check sbatch_args, --nprocs "
            f"and --mem-gb. The command was: {shlex.join(words)}"
        )

    def _by_cluster(self) -> Iterator[tuple[list[str], list[Ticket]]]:
        """The words that name each cluster, and its open tickets. A job's number means nothing elsewhere."""
        for name in sorted({ticket.cluster for ticket in self._open}):
            yield ["-M", name] if name else [], [ticket for ticket in self._open if ticket.cluster == name]

    def _poll(self) -> None:
        if time.monotonic() - self._polled < self.cluster.poll_seconds:
            return
        for where, tickets in self._by_cluster():
            answer = _slurm("squeue", *where, "-h", "-o", "%i", "-j", ",".join(ticket.number for ticket in tickets))
            if not answer.returncode or "Invalid job id" in answer.stderr:  # a busy controller tells nothing
                queued = set(answer.stdout.split())
                for ticket in tickets:
                    ticket.polls_missed = 0 if ticket.number in queued else ticket.polls_missed + 1
        self._polled = time.monotonic()

    def is_pending(self, ticket: Ticket) -> bool:
        """A job that was killed, for its memory or time or with its node, is submitted again."""
        self._poll()
        status = ticket.status_file.read_text().strip() if ticket.status_file.exists() else ""
        if not status and ticket.polls_missed < 3:  # a shared file system may be a minute late
            return True
        self._open.remove(ticket)
        if status == "0":
            return False
        if status and not _KILLED < int(status) < 255:
            lines = ticket.log.read_text(errors="replace").strip().splitlines() if ticket.log.exists() else []
            raise UsageError(
                f"Job {ticket.number} could not run its step: {''.join(lines[-1:])}. Check python and template in "
                f"the plugin file, and that every node sees the folders. See {ticket.log}."
            )
        if ticket.tries == _TRIES:
            request = shlex.join(self.cluster.request(ticket.cost, _TRIES - 1))
            raise BusyError(
                f"Job {ticket.number} was killed {_TRIES} times, the last time with {request}. See {ticket.log}. Ask "
                "for more in sbatch_args, and run the same command again to resume."
            )
        self._sbatch(ticket)
        return True

    def cancel(self) -> None:
        """End the jobs that are still waiting or running."""
        for where, tickets in self._by_cluster():
            with suppress(OSError):
                _slurm("scancel", *where, *(ticket.number for ticket in tickets))
        self._open.clear()
