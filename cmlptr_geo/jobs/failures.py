"""Tell the failures that a user can mend from faults of the program, and word them."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator

from rasterio.errors import RasterioError

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError

EXPECTED = (CmlptrError, OSError, RasterioError, MemoryError)


def describe(error: BaseException) -> str:
    """One line that says what went wrong, fit for a log or a summary."""
    if isinstance(error, MemoryError):
        text = "out of memory; use a smaller --tile or fewer --workers"
    elif isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, EXPECTED):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    text = "; ".join([text, *getattr(error, "__notes__", [])])
    return without_credentials(" ".join(line.strip() for line in text.splitlines()))


def quieten_dask() -> int:
    """Dask logs tracebacks for failures that we report in a line, so only -v shows its log.

    Importing `distributed` sets the levels, so call this after that. Returns the level chosen.
    """
    verbose = logging.getLogger(__name__).isEnabledFor(logging.DEBUG)
    level = logging.WARNING if verbose else logging.CRITICAL
    # Its event loop also complains of transfers that an interrupt has cut short.
    for name in ("distributed", "distributed.client", "asyncio", "tornado"):
        logging.getLogger(name).setLevel(level)
    return level


@contextlib.contextmanager
def worker_deaths_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        distributed = sys.modules.get("distributed")  # Slow to import, and unused without workers.
        if distributed and isinstance(error, distributed.KilledWorker):
            message = (
                "one worker after another died on the same tile, most likely for lack of memory;"
                " give them more (--memory-limit, or fewer --workers), or use a smaller --tile"
            )
            raise CmlptrError("; ".join([message, *getattr(error, "__notes__", [])])) from error
        raise
