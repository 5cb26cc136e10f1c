"""The two places where a writer's tasks run: threads of this process, and a Dask cluster."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from cmlptr_geo.errors import CmlptrError

_SPREAD_SECONDS = 3


def active_client() -> Any:
    """The distributed client that Dask would compute on, or None."""
    return getattr(get_scheduler(), "__self__", None)


@dataclass
class _Threads:
    executor: ThreadPoolExecutor
    count: int

    def threads(self) -> int:
        return self.count

    def submit(
        self, job: Callable[..., Any], needs: Iterable[Future[Any]], *, is_tile: bool
    ) -> Future[Any]:
        # What a job needs is ahead of it in the queue, so waiting for that cannot deadlock.
        return self.executor.submit(lambda: job(*(need.result() for need in needs)))

    def collect(self, future: Future[Any]) -> Any:
        return future.result()

    def drop(self, future: Future[Any]) -> None:
        future.cancel()


@contextmanager
def on_threads() -> Iterator[_Threads]:
    serial = get_scheduler() is dask.get
    count = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
    executor = ThreadPoolExecutor(count, thread_name_prefix="cmlptr")
    try:
        yield _Threads(executor, count)
    finally:
        executor.shutdown(cancel_futures=True)


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._has_spread = False

    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))  # workers come and go

    def submit(self, job: Callable[..., Any], needs: Iterable[Any], *, is_tile: bool) -> Any:
        needs = list(needs)
        if is_tile and needs and not self._has_spread:
            self._spread(needs)
        name = "tile" if is_tile else "shared"
        return self._client.submit(job, *needs, key=f"{name}-{uuid.uuid4().hex}")

    def _spread(self, needs: list[Any]) -> None:
        """Left alone, the scheduler gives all first tiles to the worker that has what they share.

        Tiles themselves are never pinned: Dask strands a pinned task if all workers are gone for
        a moment, even one that may run elsewhere.
        """
        from distributed import wait

        self._has_spread = True
        copies = [
            self._client.submit(len, needs, workers=name, allow_other_workers=True, pure=False)
            for name in self._client.nthreads()
        ]
        with suppress(TimeoutError):
            wait(copies, timeout=_SPREAD_SECONDS)

    def drop(self, future: Any) -> None:
        future.release()

    def collect(self, future: Any) -> Any:
        try:
            return future.result()  # waits for a second run if the worker has died meanwhile
        finally:
            self.drop(future)


@contextmanager
def on_cluster(client: Any) -> Iterator[_Cluster]:
    from distributed import CancelledError
    from distributed.comm import CommClosedError

    try:
        yield _Cluster(client)
    except (CancelledError, CommClosedError) as error:
        raise CmlptrError(
            "the cluster dropped the run; check its scheduler, then pass --resume"
        ) from error
