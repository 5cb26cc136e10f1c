"""Worker processes on this machine: quick to start, quick to stop, and on loopback only."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask
import psutil

from cmlptr_geo.jobs.failures import quieten_dask

_WORKER_MODULE = "cmlptr_geo.jobs.worker"
_LOOPBACK = "127.0.0.1"

# Workers are forked from one process that has done the imports, where forking is safe.
_START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)

# By default glibc maps each large array afresh, so every tile would fault in and zero its pages
# again. With one heap that is seldom trimmed, the next tile reuses them.
_REUSED_HEAP = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**29),
}

_MALLOPT = {"MALLOC_ARENA_MAX": -8, "MALLOC_MMAP_MAX_": -4, "MALLOC_TRIM_THRESHOLD_": -1}

_DASK_CONFIG = {
    "distributed.worker.multiprocessing-method": _START_METHOD,
    # The writer bounds the tiles in flight. A worker that paused over its reused heap would
    # never go on, and spilling a tile costs more than solving it.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
}


@contextlib.contextmanager
def starting_cluster(workers: int, memory_limit: int) -> Iterator[Future[Any]]:
    """Start a LocalCluster in the background, and close it on the way out."""
    with _environment({**_REUSED_HEAP, **os.environ, **_ONE_THREAD}):
        if _START_METHOD == "forkserver":
            _start_fork_server()
        # The pool is left first, so a start that is under way ends before the cluster is closed.
        with contextlib.ExitStack() as stack, ThreadPoolExecutor(1, "cluster-start") as pool:
            yield pool.submit(_local_cluster, stack, workers, memory_limit)


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def reuse_own_heap() -> None:
    """The same for this process, which solves or receives tiles. It is too late for variables."""
    with contextlib.suppress(OSError, AttributeError, TypeError, ValueError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        for name, parameter in _MALLOPT.items():
            mallopt(parameter, int(os.environ.get(name, _REUSED_HEAP[name])))


def release_own_heap() -> None:
    """Give back what calibration has freed, which is more than receiving tiles will need."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # not glibc
        ctypes.CDLL(None).malloc_trim(0)


def _start_fork_server() -> None:
    from multiprocessing import forkserver, resource_tracker

    forkserver.set_forkserver_preload([_WORKER_MODULE])
    # The tracker frees the semaphores that killed workers leave, and need not say so.
    filters = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker:UserWarning"]
    with _environment({"PYTHONWARNINGS": ",".join(filter(None, filters))}):
        resource_tracker.ensure_running()  # It resets the signal mask, so it goes first.
    others = psutil.Process().children()
    # Ctrl-C reaches every process of the group, but only this one is to act on it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    for server in set(psutil.Process().children()).difference(others):
        atexit.register(_stop_fork_server, server)


def _stop_fork_server(server: psutil.Process) -> None:
    """Left alone it outlives the command by a moment, and holds its pipes open meanwhile."""
    with contextlib.suppress(psutil.NoSuchProcess):
        server.kill()
        server.wait()


def _local_cluster(stack: contextlib.ExitStack, workers: int, memory_limit: int) -> Any:
    from distributed import LocalCluster, Nanny

    class AbruptNanny(Nanny):
        """Does not let its worker finish a tile that nobody will collect."""

        async def kill(self, *args: Any, **options: Any) -> None:
            if self.process is not None and self.process.is_alive():
                await self.process.process.kill()  # type: ignore[union-attr]
            await super().kill(*args, **options)

    log_level = quieten_dask()
    stack.enter_context(dask.config.set(_DASK_CONFIG))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        worker_class=AbruptNanny,
        host=_LOOPBACK,
        dashboard_address=None,
        # Even without a dashboard the scheduler opens an HTTP port, by default 8787.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=log_level,
        preload=[_WORKER_MODULE, *dask.config.get("distributed.worker.preload")],
    )
    stack.callback(cluster.close)
    return cluster
