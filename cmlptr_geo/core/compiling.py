"""Compiled loops. They are serial, since Dask supplies the parallelism."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# All of fast arithmetic but the assumption that there is no NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use, and kept on disk if Numba finds a folder that it may write."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
