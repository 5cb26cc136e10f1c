"""The folder where an output grows, with a lock and a record of the tiles that are finished.

The record is JSON, one entry a line behind its CRC-32. The first line says what is being written.
Nothing is flushed to disk along the way: a tile is believed only if its checksum holds.
"""

from __future__ import annotations

import json
import logging
import os
import shutil
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.writers.target import disk_errors, workspace_path

logger = logging.getLogger(__name__)

JOURNAL_VERSION = 1
_AFRESH = "leave out --resume to start afresh"

Record = dict[str, Any]


class CannotResume(CmlptrError):
    """What an earlier run left does not belong to this one."""


class Journal:
    """What a run has finished. `state` is empty until a run is begun or resumed."""

    def __init__(self, target: Path) -> None:
        self.target = target
        self.folder = workspace_path(target)
        self.state: Record = {}
        self.records: list[Record] = []
        self._path = self.folder / "journal"
        self._header: Record = {}

    def resume(self, identity: Mapping[str, Any]) -> None:
        """Take up an earlier run of the same `identity`, if there is one."""
        entries = list(_read(self._path))
        if not entries:
            return
        header, *records = entries
        if header.get("version") != JOURNAL_VERSION:
            raise CannotResume(
                f"cannot resume {self.target}: its state has version {header.get('version')}, "
                f"not {JOURNAL_VERSION}; {_AFRESH}"
            )
        changes = list(_changes(header["identity"], json.loads(json.dumps(identity))))
        if changes:
            raise CannotResume(
                f"cannot resume {self.target}: inputs or settings changed ({changes[0]}); {_AFRESH}"
            )
        self._header, self.state, self.records = header, header["state"], records

    def begin(self, identity: Mapping[str, Any], state: Record) -> None:
        """Drop whatever an earlier run left."""
        self.clear()
        self._header = {"version": JOURNAL_VERSION, "identity": identity, "state": state}
        self.state = state
        self.keep([])

    def keep(self, records: Iterable[Record]) -> None:
        """Forget all but these records, and any torn line with them."""
        self.records = list(records)
        fresh = self._path.with_suffix(".new")
        fresh.write_bytes(b"".join(map(_line, [self._header, *self.records])))
        fresh.replace(self._path)

    def add(self, record: Record) -> None:
        with self._path.open("ab") as file:
            file.write(_line(record))
        self.records.append(record)

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)  # first, so that it never outlasts what it describes
        for entry in self.folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != "lock":
                entry.unlink()

    def worth_keeping(self) -> bool:
        return sum(1 for _ in _read(self._path)) > 1


@contextmanager
def open_journal(target: Path) -> Iterator[Journal]:
    """Hold the target's folder. It outlasts the block only if that fails with tiles finished."""
    journal = Journal(target)
    with disk_errors(target):
        lock = _lock(journal.folder, target)
    finished = False
    try:
        yield journal
        finished = True
    finally:
        with suppress(OSError):
            if finished or not journal.worth_keeping():
                journal.clear()
                (journal.folder / "lock").unlink()
                journal.folder.rmdir()
        os.close(lock)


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


def _line(entry: Record) -> bytes:
    text = json.dumps(entry, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _read(path: Path) -> Iterator[Record]:
    """The entries up to the first damaged one."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            checksum, _, text = line.rstrip(b"\n").partition(b" ")
            if checksum != b"%08x" % zlib.crc32(text):
                return
            yield json.loads(text)


def _changes(old: Any, new: Any, name: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**new, **old}:
            yield from _changes(old.get(key), new.get(key), f"{name} {key}".strip())
    elif json.dumps(old) != json.dumps(new):  # as text, so that NaN equals itself
        brief = len(f"{old}{new}") <= 40
        yield f"{name} was {old}, now {new}" if brief else name
