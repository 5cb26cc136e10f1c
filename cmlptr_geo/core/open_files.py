"""The rasters that this process keeps open between reads, within one budget for all threads.

Neighbouring tiles read the same blocks, which GDAL caches only while the file is open. A file is
lent to one thread at a time, and is closed when it has lain idle for a second, so that Windows can
replace it.
"""

from __future__ import annotations

import atexit
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

IDLE_SECONDS = 1.0
_MOST_FILES = 256
_SHARE_OF_LIMIT = 0.25  # the rest is for outputs, sockets, and the files that a VRT opens


@dataclass(frozen=True, eq=False)
class _IdleFile:
    key: Hashable
    handle: Any
    since: float


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: list[_IdleFile] = []  # the oldest first
        self.lent = 0
        self.is_watched = False

    def take(self, key: Hashable) -> Any | None:
        """An idle handle of this file; or None, once there is room to open it."""
        with self.lock:
            self.lent += 1
            for entry in reversed(self.idle):
                if entry.key == key:
                    self.idle.remove(entry)
                    return entry.handle
            while self.idle and len(self.idle) + self.lent > _budget():
                self.idle.pop(0).handle.close()
            return None

    def give_back(self, key: Hashable, handle: Any | None) -> None:
        with self.lock:
            self.lent -= 1
            if handle is None:
                return
            self.idle.append(_IdleFile(key, handle, time.monotonic()))
            if not self.is_watched:
                self.is_watched = True
                threading.Thread(target=self._watch, name="cmlptr-close-files", daemon=True).start()

    def close_idle(self, seconds: float) -> None:
        with self.lock:
            while self.idle and time.monotonic() - self.idle[0].since >= seconds:
                self.idle.pop(0).handle.close()

    def _watch(self) -> None:
        while True:
            time.sleep(IDLE_SECONDS / 2)
            self.close_idle(IDLE_SECONDS)
            with self.lock:
                if not self.idle:
                    self.is_watched = False
                    return


_pool = _Pool()


@contextmanager
def borrowed(key: Hashable, open_file: Callable[[], Any]) -> Iterator[Any]:
    """An open file for this thread alone. One whose use has failed is not lent again."""
    pool, kept = _pool, None
    handle = pool.take(key)
    try:
        if handle is None:
            handle = open_file()
        yield handle
        kept = handle
    finally:
        pool.give_back(key, kept)
        if kept is None and handle is not None:
            handle.close()


def close_idle() -> None:
    """Close every file that is not being read now."""
    _pool.close_idle(0)


def _budget() -> int:
    limit = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
    return min(int(limit * _SHARE_OF_LIMIT), _MOST_FILES) if limit > 0 else _MOST_FILES


def _start_afresh() -> None:
    """A forked child would share each file's position with its parent."""
    global _pool
    _pool = _Pool()


atexit.register(close_idle)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
