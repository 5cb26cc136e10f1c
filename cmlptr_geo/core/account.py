"""The account of a run's inputs: what was used, what was left out and why, and what was assumed.

Code that makes such a decision calls `used`, `left_out` or `warn`. Inside `collecting()` the entry
is kept for the caller. Outside it goes to the log, or is raised as a warning.
"""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from pathlib import PurePath
from typing import Any, Literal

from cmlptr_geo.errors import CmlptrWarning, for_user

logger = logging.getLogger(__name__)

Kind = Literal["file", "item", "layer", "date", "pixels", "note"]

_NAMES_SHOWN, _FILES_SHOWN = 12, 4  # in a line of text; JSON has them all
_collected: ContextVar[list[Entry] | None] = ContextVar("account", default=None)


@dataclass(frozen=True)
class Entry:
    """One decision about some files, catalogue items, layers or dates, or a share of the pixels.

    `reason` says what they are used as, or why they are left out, and `remedy` how to overrule
    that. `image` names the image that layers or pixels belong to. A note is its `reason` alone.
    A `share` is estimated from a sample.
    """

    kind: Kind
    names: tuple[str, ...]
    used: bool
    reason: str
    remedy: str = ""
    image: str = ""
    share: float | None = None
    warning: bool = False

    @property
    def subject(self) -> str:
        if self.share is not None:
            percent = f"about {self.share:.0%}" if self.share >= 0.01 else "under 1%"
            return f"{percent} of {self.image}"
        names = _file_list(self.names) if self.kind == "file" else _listed(_as_ranges(self.names))
        return f"{names} of {self.image}" if self.image else names

    @property
    def explanation(self) -> str:
        return f"{self.reason}; {self.remedy}" if self.remedy else self.reason

    def __str__(self) -> str:
        if self.kind == "note":
            return self.explanation
        return f"{'Using' if self.used else 'Leaving out'} {self.subject}: {self.explanation}"

    def as_warning(self) -> str:
        text = str(self)
        return text if self.kind == "note" else text[0].lower() + text[1:]

    def for_input(self, prefix: str) -> Entry:
        """With the flags of "hsi" or "msi" alone, where a remedy names those of both."""
        return replace(
            self, remedy=re.sub(r"--hsi-(\S+) or --msi-\1", rf"--{prefix}-\1", self.remedy)
        )

    def as_json(self) -> dict[str, Any]:
        return {**asdict(self), "names": list(self.names)}


Account = tuple[Entry, ...]


def used(kind: Kind, names: Iterable[object], reason: str, **details: Any) -> None:
    """Record what some files, items, layers or dates are used as. `details` are `Entry`'s."""
    if listed := tuple(dict.fromkeys(map(str, names))):
        record([Entry(kind, listed, True, reason, **details)])


def left_out(kind: Kind, names: Iterable[object], reason: str, **details: Any) -> None:
    """Record why they are not used. If they look like data or a mask, give `warning=True`, and a
    `remedy` that names the flag which overrules this."""
    if listed := tuple(dict.fromkeys(map(str, names))):
        record([Entry(kind, listed, False, reason, **details)])


def warn(message: str) -> None:
    """Record a warning that is about no list of things."""
    record([Entry("note", (), True, message, warning=True)])


def record(entries: Iterable[Entry]) -> None:
    if (collected := _collected.get()) is not None:
        collected.extend(entries)
        return
    for entry in merged(entries):
        if entry.warning:
            warnings.warn(entry.as_warning(), CmlptrWarning, stacklevel=2)
        else:
            logger.info("%s", for_user(str(entry)))


@contextmanager
def collecting(*, silent: bool = False) -> Iterator[list[Entry]]:
    """Keep this thread's entries in a list. Unless `silent`, they are passed on at the end."""
    entries: list[Entry] = []
    token = _collected.set(entries)
    try:
        yield entries
    finally:
        _collected.reset(token)
        if not silent:
            record(entries)


@contextmanager
def warnings_only() -> Iterator[None]:
    """Keep entries out of the log, for a command that prints the account itself."""
    entries: list[Entry] = []
    try:
        with collecting(silent=True) as entries:
            yield
    finally:
        record(entry for entry in entries if entry.warning)


def merged(entries: Iterable[Entry]) -> Account:
    """In their order, with those that differ only in their names joined into one."""
    names: dict[Entry, dict[str, None]] = {}
    for entry in entries:
        names.setdefault(replace(entry, names=()), {}).update(dict.fromkeys(entry.names))
    return tuple(replace(entry, names=tuple(own)) for entry, own in names.items())


def _file_list(paths: Sequence[str]) -> str:
    """Several files by their names, with their folder once."""
    if len(paths) == 1:
        return paths[0]
    names = [PurePath(path).name for path in paths]
    ends = [match.end() for match in re.finditer(r"(?<![:/])[/\\]", paths[0])]
    shared = (end for end in ends if all(path.startswith(paths[0][:end]) for path in paths))
    folder = paths[0][: max(shared, default=1) - 1]
    if len(set(names)) < len(names):
        names = [path[len(folder) + 1 :] if folder else path for path in paths]
    return _listed(names, _FILES_SHOWN) + (f" in {folder}" if folder else "")


def _as_ranges(names: Sequence[str]) -> list[str]:
    """'band 5 to band 9' for three or more names that count upwards."""

    def place(item: tuple[int, str]) -> object:
        found = re.fullmatch(r"band (\d+)(.*)", item[1])
        return (found[2], int(found[1]) - item[0]) if found else item

    runs = ([name for _, name in run] for _, run in groupby(enumerate(names), place))
    return [text for run in runs for text in ([f"{run[0]} to {run[-1]}"] if run[2:] else run)]


def _listed(names: Sequence[str], most: int = _NAMES_SHOWN) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
