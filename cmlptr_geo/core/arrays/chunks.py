"""Cut windows out of an array inside a Dask graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import product
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np

from cmlptr_geo.core.grid import Window, is_empty


def window_tasks(data: Any, windows: Mapping[tuple[Hashable, ...], Window]) -> dict[Any, Any]:
    """Tasks that give each key its window of (band, y, x) values; None for an empty window.

    Dask's own overlap cannot do this: it knows one depth, on chunks of its own choosing.
    """
    lazy = isinstance(data, da.Array)
    edges = [np.cumsum((0, *sizes)) for sizes in data.chunks] if lazy else []
    tasks: dict[Any, Any] = {}
    for key, window in windows.items():
        if is_empty(window):
            tasks[key] = None
        elif lazy:
            tasks.update(_gather(key, data.name, edges, (slice(0, len(data)), *window)))
        else:
            tasks[key] = data[:, *window]
    return tasks


def _gather(key: tuple, array_name: str, edges: list[np.ndarray], box: tuple) -> dict[Any, Any]:
    """Tasks that cut a box out of each chunk it touches, where the chunk is, and join the parts."""
    cuts = [_cuts(along, span) for along, span in zip(edges, box, strict=True)]
    part = (f"part-{key[0]}", *key[1:])
    tasks: dict[Any, Any] = {}
    for chunk in product(*cuts):
        inner = tuple(along[i] for along, i in zip(cuts, chunk, strict=True))
        tasks[*part, *chunk] = (getitem, (array_name, *chunk), inner)
    bands, rows, cols = cuts
    tasks[key] = (np.block, [[[(*part, b, r, c) for c in cols] for r in rows] for b in bands])
    return tasks


def _cuts(edges: np.ndarray, span: slice) -> dict[int, slice]:
    """The chunks along one axis that a span touches, and its part of each."""
    first = int(np.searchsorted(edges, span.start, "right")) - 1
    return {
        i: slice(max(span.start - int(edges[i]), 0), span.stop - int(edges[i]))
        for i in range(first, int(np.searchsorted(edges, span.stop)))
    }
