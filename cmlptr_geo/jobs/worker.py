"""What a local worker loads before its first tile."""

import gc
import signal

from distributed import Worker

import cmlptr_geo.fusion
import cmlptr_geo.writers  # noqa: F401


def dask_setup(worker: Worker) -> None:
    """Dask calls this in each worker process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The command stops its workers itself.
    gc.freeze()  # Collections would otherwise walk, and so copy, the pages shared since the fork.
