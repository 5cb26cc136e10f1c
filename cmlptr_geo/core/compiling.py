"""Compiled loops. They are serial, since Dask supplies the parallelism."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

# All of fast arithmetic but the assumption that there is no NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


class _ForgivingCache(FunctionCache):
    """Numba's own cache ends the run when its disk is full, although the function is ready."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use, and kept on disk if Numba finds a folder that it can write."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no such folder
        dispatcher._cache = _ForgivingCache(function)  # what `cache=True` sets
    return dispatcher
