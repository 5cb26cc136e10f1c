"""Add a step to each tile of a Dask graph, run it on the user's scheduler, and collect the results.

Dask does not slow down for a slow consumer, and an output must not pile up in memory while the
disk catches up. Local schedulers wait by themselves, because storing is a task of the graph. On a
cluster only this process can store, so the graph is handed over a few tiles at a time.
"""

from __future__ import annotations

import contextvars
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from queue import SimpleQueue
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from cmlptr_geo.core.factors import Tile, is_blank_tile
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.resources import one_blas_thread

Index = tuple[int, ...]
Step = Callable[[Tile | None], Any]
"""What a worker does with a tile, which is None if it has no data."""
Consumer = Callable[[Index, Any], object]

# One is spare, so that no thread idles while a result is being stored.
_TILES_PER_THREAD = 2
_COPY_SECONDS = 3


def cluster_client(scheduler: Any = None) -> Any:
    """The distributed client that Dask would compute on, or None."""
    client = getattr(get_scheduler(scheduler=scheduler), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def compute_tiles(
    tiles: da.Array, name: str, steps: Mapping[Index, Step], consume: Consumer, scheduler: Any
) -> None:
    """Call `consume(index, step(tile))` in this process as each tile is finished, one at a time.

    `name` is that of the steps' tasks. `scheduler` is as in `dask.compute`.
    """
    name = f"cmlptr-{name}-{tokenize(tiles.name, list(steps.values()))}"
    keys: dict[Key, Index] = {(name, *index): index for index in steps}
    tasks = {
        key: Task(key, _run_step, steps[index], TaskRef((tiles.name, *index)))
        for key, index in keys.items()
    }
    needed: list[Any] = [tiles]
    graph = HighLevelGraph.from_collections(name, tasks, needed).cull(set(keys))
    if client := cluster_client(scheduler):
        with _waiting_for_cluster():
            _on_cluster(client, graph, keys, consume)
    else:
        _on_this_machine(get_scheduler(scheduler=scheduler, cls=da.Array), graph, keys, consume)


def _run_step(step: Step, tile: Tile) -> Any:
    with one_blas_thread():
        return step(None if is_blank_tile(tile) else tile)


def _on_this_machine(
    get: Callable[..., Any], graph: HighLevelGraph, keys: Mapping[Key, Index], consume: Consumer
) -> None:
    name, store = f"cmlptr-store-{tokenize(list(keys))}", _Store(consume)
    tasks: dict[Key, Task] = {
        (name, *index): Task((name, *index), store, index, TaskRef(key))
        for key, index in keys.items()
    }

    def store_returned(key: Key, returned: Any, *_: Any) -> None:
        while key in tasks and returned:
            store(*returned.pop())

    # Callbacks given to `get` replace the active ones, such as a ProgressBar.
    options: dict[str, Any] = {
        "callbacks": [*Callback.active, (None, None, None, store_returned, None)]
    }
    with ExitStack() as stack:
        if get is dask.threaded.get and not dask.config.get("pool", None):
            # In Dask's own pool, tasks would go on writing files after a failure.
            threads = dask.config.get("num_workers", None) or CPU_COUNT
            options["pool"] = stack.enter_context(ThreadPoolExecutor(threads, "cmlptr"))
        stack.callback(store.close)
        results = get({**graph, **tasks}, list(tasks), **options)
        for key, returned in zip(tasks, results, strict=True):  # if `get` ignores callbacks
            store_returned(key, returned)


class _Store:
    """The task that consumes a result. A copy in another process returns the result instead."""

    def __init__(self, consume: Consumer | None = None) -> None:
        self._consume, self._context = consume, contextvars.copy_context()
        self._lock, self._is_open = threading.Lock(), True

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, ()

    def __call__(self, index: Index, result: Any) -> list[tuple[Index, Any]]:
        if self._consume is None:
            return [(index, result)]
        with self._lock:
            if self._is_open:
                self._is_open = False  # and stays so if this fails
                self._context.run(self._consume, index, result)
                self._is_open = True
        return []

    def close(self) -> None:
        with self._lock:
            self._is_open = False


def _on_cluster(
    client: Any, graph: HighLevelGraph, keys: Mapping[Key, Index], consume: Consumer
) -> None:
    parts, waiting = _GraphParts(client, graph), deque(keys)
    running: dict[Key, Any] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    try:
        if 1 < len(keys) < _most_in_flight(client):
            parts.copy_to_workers(needed_by=len(keys))
        while waiting or running:
            room = _most_in_flight(client) - len(running)  # workers come and go
            for future in parts.submit([waiting.popleft() for _ in range(min(room, len(waiting)))]):
                running[future.key] = future
                future.add_done_callback(finished.put)
            future = finished.get()
            consume(keys[future.key], future.result())  # Dask reruns it if its worker has died
            running.pop(future.key).release()
    finally:
        for future in (*running.values(), *parts.shared.values()):
            future.release()


def _most_in_flight(client: Any) -> int:
    """Dask spreads tasks that share an input only if there are more than two for each thread."""
    return _TILES_PER_THREAD * max(1, sum(client.nthreads().values())) + 1


class _GraphParts:
    """Submits a graph in parts. What later parts need too is kept in `shared`, and runs once."""

    def __init__(self, client: Any, graph: HighLevelGraph) -> None:
        self.shared: dict[Key, Any] = {}
        self._client, self._layers, self._unsent = client, graph.layers, dict(graph)
        self._layer_of = {key: name for name, layer in graph.layers.items() for key in layer}
        # The future of a persisted chunk counts itself as a dependency.
        self._needs = {key: get_dependencies(self._unsent, key) - {key} for key in self._unsent}
        self._users = Counter(need for needs in self._needs.values() for need in needs)

    def submit(self, keys: list[Key]) -> list[Any]:
        """Futures for keys that have not been submitted yet."""
        if not keys:
            return []
        tasks, reused, stack = {}, {}, list(keys)
        while stack:
            key = stack.pop()
            if key in self.shared:
                reused[key] = self.shared[key]
            elif key in self._unsent:
                tasks[key] = self._unsent.pop(key)
                self._users.subtract(self._needs[key])
                stack.extend(self._needs[key])
        kept = [key for key in tasks if self._users[key] and key not in keys]
        futures = self._client.get(self._annotated(tasks | reused), [*keys, *kept], sync=False)
        self.shared.update(zip(kept, futures[len(keys) :], strict=True))
        for key in reused:
            if not self._users[key]:
                self.shared.pop(key).release()
        return futures[: len(keys)]

    def copy_to_workers(self, needed_by: int) -> None:
        """Give every worker the model, or a few tiles would all queue at the one that has it."""
        from distributed import wait

        keys = [k for k, users in self._users.items() if users >= needed_by and not self._needs[k]]
        if futures := self.submit(keys):
            self.shared.update(zip(keys, futures, strict=True))
            options = {"allow_other_workers": True, "pure": False}
            copies = [
                self._client.submit(len, futures, workers=worker, **options)
                for worker in self._client.nthreads()
            ]
            with suppress(TimeoutError):  # a busy worker is not worth waiting for
                wait(copies, timeout=_COPY_SECONDS)

    def _annotated(self, tasks: Mapping[Key, Any]) -> HighLevelGraph:
        """The tasks in their own layers, since that is where Dask keeps annotations."""
        grouped: dict[str, dict[Key, Any]] = defaultdict(dict)
        for key, task in tasks.items():
            grouped[self._layer_of[key]][key] = task
        layers = {
            name: MaterializedLayer(own, self._layers[name].annotations)
            for name, own in grouped.items()
        }
        dependencies = {
            name: {self._layer_of[n] for key in own for n in self._needs[key] if n in tasks}
            - {name}
            for name, own in grouped.items()
        }
        return HighLevelGraph(layers, dependencies)


@contextmanager
def _waiting_for_cluster() -> Iterator[None]:
    from distributed import CancelledError, worker_client
    from distributed.comm import CommClosedError

    with ExitStack() as stack:
        # If this is itself a task, it gives up its worker's thread, which the tiles may need.
        with suppress(ValueError):
            stack.enter_context(worker_client())
        try:
            yield
        except (CancelledError, CommClosedError) as error:
            raise CmlptrError("the cluster dropped the run; check its scheduler") from error
