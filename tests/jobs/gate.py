"""A Dask worker preload that lets a test stop a run at a known point, however fast tiles are.

Each worker runs a few tasks, leaves a file named after its process in the folder `TEST_GATE`, and
waits until that folder holds a file called `open`.
"""

import itertools
import os
import time
from pathlib import Path

FREE_TASKS = 6  # Enough for what all tiles share, and for a few of them.


def dask_setup(worker):
    folder = Path(os.environ["TEST_GATE"])
    executor = worker.executors["default"]
    submit, started = executor.submit, itertools.count()

    def gated(function, *args, **options):
        if next(started) >= FREE_TASKS:
            (folder / str(os.getpid())).touch()
            while not (folder / "open").exists():
                time.sleep(0.02)
        return function(*args, **options)

    executor.submit = lambda *args, **options: submit(gated, *args, **options)
