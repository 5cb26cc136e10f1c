"""Tiles done and time left, on stderr."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

from tqdm import tqdm

from cmlptr_geo.cli.messages import json_progress
from cmlptr_geo.jobs.job import current_scene
from cmlptr_geo.writers import Progress

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_PROGRESS_LINES = 10
_COUNTS = "{n}/{total} tiles, {elapsed} elapsed, {remaining} left"


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Yield `progress(done, total)`: a bar on a terminal, and elsewhere a line now and then."""
    if as_events := json_progress(label):
        yield as_events
        return
    if not (sys.stderr.isatty() and _log.isEnabledFor(logging.INFO)):
        yield _ProgressLines(label)
        return
    bar: tqdm | None = None

    def progress(done: int, total: int) -> None:
        nonlocal bar
        if bar is None:
            bar = tqdm(
                desc=label,
                total=total,
                initial=done,  # Tiles kept from an earlier run must not count towards the pace.
                leave=current_scene.get() is None,
                smoothing=0.1,
                bar_format="{l_bar}{bar}| " + _COUNTS,
            )
        bar.update(done - bar.n)

    try:
        yield progress
    finally:
        if bar is not None:
            bar.close()


class _ProgressLines:
    """A bar's carriage returns would garble a log file."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._kept: int | None = None
        self._start = self._due = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._kept is None:
            self._kept = done
        if now >= self._due or done == total:
            self._due = now + _SECONDS_BETWEEN_PROGRESS_LINES
            form = _COUNTS if done > self._kept else "{n}/{total} tiles"
            counts = tqdm.format_meter(
                done, total, now - self._start, initial=self._kept, bar_format=form
            )
            _log.info("%s: %s", self._label, counts)
