"""Unpacked copies of compressed inputs, so that a window is not inflated from the file's start.

Each process has a folder under the temporary one, removed when it ends. Processes on one machine
use each other's copies, and clear the folders of those that were killed.
"""

from __future__ import annotations

import getpass
import os
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import psutil

from cmlptr_geo.errors import CmlptrError

_KEPT_BYTES = 8 * 2**30  # above this, a batch's older copies make way
_BLOCK = 2**20
_NEWEST_ALWAYS_KEPT = 64  # the files of the pair being fused
_lock = threading.Lock()
_unpacking: WeakValueDictionary[str, Any] = WeakValueDictionary()  # a lock for each key in use


def unpacked(
    key: str, stream: Callable[[], AbstractContextManager[Any]], size: int, name: object
) -> Path:
    """A file called `key` with the stream's bytes: at most one more than the expected `size`."""
    with _lock:
        own_lock = _unpacking.setdefault(key, threading.RLock())
    with own_lock:
        for folder in _root().iterdir():
            if (folder / key).is_file():
                return folder / key
        folder = own_folder()
        with _lock:
            _make_room(folder, size, name)
        partial = folder / f"{key}.part"
        try:
            with stream() as source, partial.open("wb") as target:
                left = size + 1
                while left and (block := source.read(min(left, _BLOCK))):
                    left -= target.write(block)
            return partial.replace(folder / key)
        finally:
            partial.unlink(missing_ok=True)


def own_folder() -> Path:
    """This process's folder, which only its user can read."""
    with _lock:
        root = _root()
        folder = root / str(os.getpid())
        if not folder.exists():
            for other in root.iterdir():
                if other.name.isdigit() and not psutil.pid_exists(int(other.name)):
                    shutil.rmtree(other, ignore_errors=True)
            folder.mkdir()
            # Unlike atexit, this also runs when a worker process ends.
            Finalize(None, shutil.rmtree, (folder,), {"ignore_errors": True}, exitpriority=0)
        return folder


def _root() -> Path:
    posix = hasattr(os, "getuid")
    user = os.getuid() if posix else getpass.getuser()
    root = Path(tempfile.gettempdir()) / f"cmlptr-unpacked-{user}-{socket.gethostname()}"
    root.mkdir(mode=0o700, exist_ok=True)
    if posix and (root.is_symlink() or root.stat().st_uid != user):
        raise CmlptrError(f"{root} belongs to another user; set TMPDIR to a folder of your own")
    return root


def _make_room(folder: Path, size: int, name: object) -> None:
    kept, states = 0, {}
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # another thread has just finished and renamed it
            states[path] = path.stat()
    for age, path in enumerate(sorted(states, key=lambda path: -states[path].st_mtime)):
        kept += states[path].st_size
        if kept > _KEPT_BYTES and age >= _NEWEST_ALWAYS_KEPT:
            with suppress(OSError):
                path.unlink()
    free = shutil.disk_usage(folder).free
    if size > free:
        raise CmlptrError(
            f"{name} unpacks to {size / 1e9:.1f} GB, but the temporary folder has"
            f" {free / 1e9:.1f} GB free; set TMPDIR to a larger disk"
        )
