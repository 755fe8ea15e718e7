"""Worker processes that fail one at a time, and never outlive the run."""

from __future__ import annotations

import fcntl
import multiprocessing
import multiprocessing.forkserver
import multiprocessing.util
import os
import signal
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from multiprocessing.connection import Connection
from queue import PriorityQueue
from typing import Any

from bmcr_app.core.errors import BusyError
from bmcr_app.core.resources import limit_threads
from bmcr_app.workflows.engine.gpus import Slot, run_in_slot

_LONGEST_SOCKET_FOLDER = 70


def _serve(pipe: Connection) -> None:
    # The kernel sends SIGIO to this process and its programs once the run's end of the sentinel closes. That ends
    # them even after SIGKILL to the run, and in the middle of compiled code.
    os.setpgid(0, 0)
    if parent := multiprocessing.parent_process():
        fcntl.fcntl(parent.sentinel, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(parent.sentinel, fcntl.F_SETFL, os.O_ASYNC)
        if not parent.is_alive():
            return
    # Under any other method, a lock made by a library has a name, and Python warns of it once the worker is ended.
    multiprocessing.set_start_method("fork", force=True)
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((function(*arguments), None))
            except Exception as error:
                pipe.send((None, error))


def start_loading() -> None:
    """Start the process that workers are forked from. It loads the libraries while the caller goes on."""
    limit_threads(1)  # workers inherit it; a step that is given more threads raises it
    multiprocessing.set_forkserver_preload(["bmcr_app.workflows.engine.worker"])
    if len(tempfile.gettempdir()) > _LONGEST_SOCKET_FOLDER:  # as a job's $TMPDIR may be
        usual, tempfile.tempdir = tempfile.tempdir, "/tmp"
        try:
            multiprocessing.util.get_temp_dir()
        finally:
            tempfile.tempdir = usual
    multiprocessing.forkserver.ensure_running()


class _Worker:
    def __init__(self) -> None:
        # A plain fork deadlocks once PyTorch has started its threads.
        context = multiprocessing.get_context("forkserver")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            self._pipe.send((function, arguments))
            result, error = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise BusyError(
                "A worker was killed, perhaps because memory ran out. Run the same command again to resume, with "
                "fewer --nprocs or a lower --mem-gb."
            ) from None
        if error:
            raise error
        return result

    def end(self) -> None:
        if self._process.pid and self._process.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.join()


def _has_failed(result: Any) -> bool:
    """nipype returns a node's error instead of raising it. After some errors a CUDA context fails at every call."""
    return isinstance(result, dict) and bool(result.get("traceback"))


class Pool:
    """Python's own pool breaks as a whole when one worker is killed, and its workers live on when the run is.

    An idle worker keeps the libraries and memory of its last step. Without `reuse`, each step gets a new one. Each of
    the `slots` has a worker of its own, and no other touches a GPU.
    """

    def __init__(self, workers: int, *, reuse: bool, slots: Sequence[Slot] = ()) -> None:
        start_loading()
        self._threads, self._reuse = ThreadPoolExecutor(workers), reuse
        self._lock, self._closed = threading.Lock(), False
        self._idle, self._busy = defaultdict[int | None, list[_Worker]](list), set[_Worker]()
        self._slots, self._free_slots = slots, PriorityQueue[int]()
        for number in range(len(slots)):
            self._free_slots.put(number)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._threads.submit(self._call, function, arguments)

    def submit_to_gpu(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """The call waits for a free slot."""
        return self._threads.submit(self._call_in_slot, function, arguments)

    def _call_in_slot(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        number = self._free_slots.get()
        try:
            return self._call(run_in_slot, (self._slots[number], function, *arguments), number)
        finally:
            self._free_slots.put(number)

    def _call(self, function: Callable[..., Any], arguments: tuple[Any, ...], slot: int | None = None) -> Any:
        with self._lock:
            if self._closed:
                raise BusyError("The run was stopped.")
            worker, sound = self._idle[slot].pop() if self._idle[slot] else _Worker(), False
            self._busy.add(worker)
        try:
            result = worker.call(function, arguments)
            sound = slot is None or not _has_failed(result)
            return result
        finally:
            with self._lock:
                self._busy.remove(worker)
                if sound and self._reuse and not self._closed:
                    self._idle[slot].append(worker)
                else:
                    worker.end()

    def shutdown(self) -> None:
        """End every worker at once, busy or not."""
        with self._lock:
            self._closed = True
            for worker in chain(*self._idle.values(), self._busy):
                worker.end()
            self._idle.clear()
        self._threads.shutdown(cancel_futures=True)
