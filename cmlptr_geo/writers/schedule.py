"""Run a step on each chunk of a Dask array, a few chunks at a time, and hand back the results.

All that only one chunk needs runs in one task with the step, so uncompressed pixels neither travel
nor wait. What several chunks need runs once, and is held until the last of them is done.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Hashable, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from queue import SimpleQueue
from typing import Any

import dask
import dask.array as da
from dask.core import get_dependencies
from dask.task_spec import DataNode

from cmlptr_geo.writers.pools import active_client, on_cluster, on_threads

Index = tuple[int, ...]
Step = Callable[[Any], Any]

# One is spare, so that no thread idles while a result is being stored.
_TASKS_PER_THREAD = 2


@dataclass(repr=False)
class _Job:
    """A part of the graph that runs as one task. It is called with the values of `needs`."""

    key: Any
    graph: dict[Any, Any]
    needs: list[Hashable]
    step: Step | None = None

    def __call__(self, *values: Any) -> Any:
        given = {key: DataNode(key, value) for key, value in zip(self.needs, values, strict=True)}
        (value,) = dask.core.get(self.graph | given, [self.key])
        return self.step(value) if self.step else value


@dataclass(frozen=True)
class _Result:
    """The key of a chunk's step."""

    index: Index


def run_steps(data: da.Array, steps: Mapping[Index, Step]) -> Generator[tuple[Index, Any]]:
    """Yield each index with `step(chunk)` as it is finished. Closing this cancels the rest."""
    client = active_client()
    with on_cluster(client) if client else on_threads() as pool:
        # A persisted array has some futures already.
        futures = {future.key: future for future in client.futures_of(data)} if client else {}
        jobs = _split(data, steps, futures)
        users = Counter(key for job in jobs.values() for key in job.needs)
        waiting = deque(_Result(index) for index in steps)
        running: set[_Result] = set()
        finished: SimpleQueue[_Result] = SimpleQueue()

        def submit(key: Hashable) -> Any:
            if key not in futures:
                job = jobs.pop(key)
                needs = [submit(need) for need in job.needs]
                futures[key] = pool.submit(job, needs, is_tile=job.step is not None)
                for need in job.needs:
                    users[need] -= 1
                    if not users[need]:
                        del futures[need]  # the tasks that use it keep it for as long as they must
            return futures[key]

        def top_up() -> None:
            room = _TASKS_PER_THREAD * pool.threads() - len(running)
            for _ in range(min(len(waiting), room)):
                key = waiting.popleft()
                running.add(key)
                submit(key).add_done_callback(lambda _, key=key: finished.put(key))

        try:
            top_up()
            while running:
                key = finished.get()
                running.remove(key)
                top_up()
                yield key.index, pool.collect(futures.pop(key))
        finally:
            for key in running & futures.keys():
                pool.drop(futures[key])
            futures.clear()


def _split(
    data: da.Array, steps: Mapping[Index, Step], persisted: Mapping[Hashable, Any]
) -> dict[Hashable, _Job]:
    """The jobs that the steps need: one for each, and one for each key that several jobs need."""
    graph = {**data.__dask_optimize__(data.dask, data.__dask_keys__()), **persisted}
    jobs: dict[Hashable, _Job] = {}
    owners: dict[Hashable, set[Hashable]] = defaultdict(set)
    for index, step in steps.items():
        key = (data.name, *index)
        jobs[_Result(index)] = _Job(key, {}, [], step)
        owners[key].add(_Result(index))

    needs = {key: () if key in persisted else get_dependencies(graph, key) for key in graph}
    for key in reversed(list(TopologicalSorter(needs).static_order())):
        users = owners.pop(key, None)
        if not users:
            continue
        if len(users) == 1 and key not in persisted:
            owner = users.pop()
        else:
            for user in users:
                jobs[user].needs.append(key)
            owner = key
            jobs[key] = _Job(key, {}, [])
        jobs[owner].graph[key] = graph[key]
        for need in needs[key]:
            owners[need].add(owner)
    return jobs
