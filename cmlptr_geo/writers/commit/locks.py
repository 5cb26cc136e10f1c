"""One run at a time on a target: a lock in the folder where its output grows."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.writers.commit.target import disk_errors, workspace_path

logger = logging.getLogger(__name__)

_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())


@contextmanager
def reserved(targets: Iterable[Path]) -> Iterator[None]:
    """Lock targets ahead of the writers that this thread will call for them."""
    targets = tuple(targets)
    with ExitStack() as stack:
        for target in targets:
            stack.enter_context(locked(target))
        stack.callback(_reserved.reset, _reserved.set(targets))
        yield


@contextmanager
def locked(target: Path) -> Iterator[None]:
    """Hold the target's folder, which is removed at the end if nothing else is in it."""
    if target in _reserved.get():
        yield
        return
    folder = workspace_path(target)
    with disk_errors(target):
        descriptor = _lock(folder, target)
    try:
        yield
    finally:
        refused = not _tidy(folder)
        os.close(descriptor)
        if refused:  # Windows deletes no open file, and so none that another run has locked since
            _tidy(folder)


def _tidy(folder: Path) -> bool:
    """Remove a folder that holds only its lock. False if the lock may not be deleted."""
    try:
        if [entry.name for entry in folder.iterdir()] == ["lock"]:
            (folder / "lock").unlink()
            folder.rmdir()
    except OSError as error:
        return not isinstance(error, PermissionError)
    return True


def _lock(folder: Path, target: Path) -> int:
    """A descriptor that holds the folder's lock, which the system frees when the process dies."""
    path = folder / "lock"
    while True:
        # Everything in the folder gets deleted, so it has to be one that a run made.
        if folder.exists() and not path.exists() and (folder.is_file() or any(folder.iterdir())):
            raise CmlptrError(f"{folder} is in the way of writing {target.name}; move it away")
        folder.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):  # a run that is just ending takes the folder with it
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            if not _try_lock(descriptor):
                os.close(descriptor)
                raise CmlptrError(
                    f"another run is writing {target}; wait for it, or choose another name"
                )
            if path.exists() and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
            os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        logger.warning("This file system has no locks (%s): run one job at a time", error.strerror)
    return True
