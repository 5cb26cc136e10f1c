"""The record of the tiles that are finished, in the folder where an output grows.

The record is JSON, one entry a line behind its CRC-32. The first line says what is being written.
Nothing is flushed to disk along the way: a tile is believed only if its checksum holds.
"""

from __future__ import annotations

import json
import shutil
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from cmlptr_geo.core.stamps import InputChanged
from cmlptr_geo.errors import CmlptrError, CmlptrWarning, for_user
from cmlptr_geo.writers.commit.locks import locked
from cmlptr_geo.writers.commit.target import workspace_path

JOURNAL_VERSION = 1
_MOST_QUOTED = 40  # characters of a changed value and its old one, in a message
HOW_TO_RESUME = "add --resume"
_AFRESH = "leave out --resume to start afresh"

Record = dict[str, Any]


class CannotResume(CmlptrError):
    """What an earlier run left does not belong to this one."""


class MethodChanged(CmlptrError):
    """The tiles that an earlier run left are those of another method."""


class TilesDiscarded(CmlptrWarning):
    """A run starts afresh where an earlier one had finished some tiles."""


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
        check_method(self.target, identity["version"])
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


@contextmanager
def open_journal(target: Path) -> Iterator[Journal]:
    """Hold the target's folder. It outlasts the block only if that fails with tiles finished.

    The error then says how to go on.
    """
    journal, is_worth_keeping = Journal(target), False
    with locked(target):
        try:
            yield journal
        except InputChanged:
            raise  # any of the tiles may have read the other file
        except BaseException as error:
            is_worth_keeping = unfinished_run(target) is not None
            if is_worth_keeping and journal.records:
                _mention_resuming(error, len(journal.records))
            raise
        finally:
            if not is_worth_keeping:
                with suppress(OSError):
                    journal.clear()


def _mention_resuming(error: BaseException, count: int) -> None:
    advice = f"{HOW_TO_RESUME} to keep the tiles that are finished ({count} so far)"
    if isinstance(error, CmlptrError):
        error.args = (f"{error.args[0]}; then {advice}",)
    else:
        error.add_note(for_user(advice))


def unfinished_run(target: Path) -> Record | None:
    """The identity of the run that has finished some tiles of `target`, if there is one."""
    entries = list(islice(_read(workspace_path(target) / "journal"), 2))
    return entries[0].get("identity", {}) if len(entries) == 2 else None


def same_method(release: str, other: str) -> bool:
    """The method changes only with the first two numbers of a version."""
    return release.split(".")[:2] == other.split(".")[:2]


def check_method(target: Path, release: str) -> None:
    """Refuse to add tiles of this `release` to those of another method."""
    begun_by = (unfinished_run(target) or {}).get("version", release)
    if not same_method(begun_by, release):
        raise MethodChanged(
            f"cannot resume {target}: it was begun by version {begun_by}, and the method has"
            f" changed; delete {workspace_path(target)} to start afresh"
        )


def _line(entry: Record) -> bytes:
    text = json.dumps(entry, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _read(path: Path) -> Iterator[Record]:
    """The entries up to the first damaged one."""
    with suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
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
        brief = len(f"{old}{new}") <= _MOST_QUOTED
        yield f"{name} was {old}, now {new}" if brief else name
