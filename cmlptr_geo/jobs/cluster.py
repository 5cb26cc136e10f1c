"""Where tiles run: in this process, on workers that the command starts, or on a joined cluster."""

from __future__ import annotations

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import dask.threaded
from dask.system import cpu_count

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs import remote
from cmlptr_geo.jobs.local_cluster import release_own_heap, starting_cluster
from cmlptr_geo.resources import machine_memory, memory_per_task
from cmlptr_geo.settings import ClusterSettings

_log = logging.getLogger(__name__)

# Threads finish this many output values in about the time that workers take to start.
_SMALL_JOB = 200_000_000
# A tile's work seldom holds Python's lock, so this many threads do not yet queue for it. They need
# no start, send no tile anywhere, and share the memory of the libraries.
_MOST_THREADS = 4
_LEAST_WORKER_MEMORY = 1_500_000_000


class Cluster:
    """Starts workers once there is enough work for them. Scenes on several threads may share it."""

    def __init__(self, settings: ClusterSettings) -> None:
        self.settings = settings
        self._stack = contextlib.ExitStack()
        self._lock = threading.Lock()
        self._values = 0
        self._starting: Future[Any] | None = None
        self._client: Any = None
        self._closed = False

    @property
    def memory_limit(self) -> int:
        """Bytes that one task may take, known before any worker has started."""
        if self.settings.memory_limit:
            return int(self.settings.memory_limit)
        if self.settings.scheduler:
            return memory_per_task()
        shares = (self.settings.workers or _default_workers(None)) + 1  # One for this process.
        return machine_memory() // shares

    def workers_for(self, values: int) -> int:
        """How many local workers a job of this many output values gets."""
        if self.settings.scheduler:
            return 0
        if self.settings.workers is not None:
            return self.settings.workers
        workers = _default_workers(self.settings.memory_limit)
        # Only a worker can be held to a limit.
        pays = cpu_count() > _MOST_THREADS or self.settings.memory_limit
        return workers if pays and workers > 1 and values > _SMALL_JOB else 0

    def join(self) -> None:
        """Connect to the scheduler, if the settings name one."""
        if self.settings.scheduler and self._client is None:
            client = remote.join(self.settings.scheduler, self.settings.wait)
            self._adopt(client)

    def expect(self, values: int, files: Sequence[Path]) -> None:
        """Announce a scene. Local workers start in the background; joined ones are checked."""
        with self._open():
            self._values += values
            workers = self.workers_for(self._values)
            if workers and self._starting is None:
                _log.debug("Starting %d workers", workers)
                self._starting = self._stack.enter_context(
                    starting_cluster(workers, self.memory_limit)
                )
        if self.settings.scheduler:
            remote.check_files(self._client, files)

    def wait(self) -> None:
        """Return when Dask computes on the workers, if there are to be any."""
        with self._open():
            if self._client is not None or self._starting is None:
                return
            if error := self._starting.exception():
                raise CmlptrError(
                    f"the workers did not start ({error.__cause__ or error});"
                    " pass --workers 0 to work in this process"
                )
            from distributed import Client

            # The scheduler lives in this process, so a tile sent through it would arrive twice.
            cluster = self._starting.result()
            self._adopt(Client(cluster, direct_to_workers=True))
            release_own_heap()

    def _adopt(self, client: Any) -> None:
        self._client = client
        self._stack.callback(client.close)
        self._stack.enter_context(dask.config.set(scheduler="dask.distributed"))

    @contextlib.contextmanager
    def _open(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise CmlptrError("the run was interrupted")
            yield

    def __enter__(self) -> Cluster:
        if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
            # Otherwise Dask imports it, which takes a third of a second, to look for a client.
            self._stack.enter_context(dask.config.set(scheduler=dask.threaded.get))
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            self._stack.close()


def _default_workers(memory_limit: str | int | None) -> int:
    """One for each core that this process may use, as far as memory allows."""
    fitting = machine_memory() // int(memory_limit or _LEAST_WORKER_MEMORY) - 1
    return max(1, min(cpu_count(), fitting))
