"""The memory and the threads that one task may use."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")

_lock = threading.Lock()
_shared_limit = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. Any number of threads may be inside at once.

    Some libraries keep the limit for each thread, and some for the whole process. For those, the
    first thread in sets it and the last one out lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit_process(_shared_limit)
        _users += 1
    try:
        with _limit_blas():
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _shared_limit.close()


def _limit_process(until: ExitStack) -> None:
    """Only the thread that set a process-wide limit can lift it, so one is kept for that."""
    keeper, limit = until.enter_context(ThreadPoolExecutor(1)), ExitStack()
    keeper.submit(lambda: limit.enter_context(_limit_blas())).result()
    until.callback(lambda: keeper.submit(limit.close).result())


def _limit_blas() -> AbstractContextManager[object]:
    return _controller(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _controller(module_count: int) -> ThreadpoolController:
    """Looking for libraries is slow, and only an import brings a new one."""
    return ThreadpoolController()


def memory_per_task() -> int:
    """Bytes for each thread of the active client's tightest worker, or else of this process."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # no client
            workers = distributed.default_client().scheduler_info(n_workers=-1)["workers"].values()
            if shares := [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]:
                return int(min(shares))
    return machine_memory() // (dask.config.get("num_workers", None) or CPU_COUNT)


def machine_memory() -> int:
    """The machine's bytes, or the fewer that a container or a SLURM job is allowed."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limit_files() -> Iterator[Path]:
    """Those of this process's control groups and of all above them, in versions 2 and 1."""
    groups = {Path()}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups.update((group, *group.parents))
    for group in groups:
        yield _CGROUP_ROOT / group / "memory.max"
        yield _CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"
