"""The account of a run's inputs: what was used, what was left out and why, and what was assumed.

Code that makes such a decision calls `used`, `left_out` or `warn`. Inside `collecting()` the entry
is kept for the caller. Outside it goes to the log, or is raised as a warning.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from cmlptr_geo.errors import CmlptrWarning, for_user

logger = logging.getLogger(__name__)

Kind = Literal["file", "item", "layer", "date", "pixels", "note"]

_NAMES_SHOWN = 12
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
        names = ", ".join(self.names[:_NAMES_SHOWN])
        if len(self.names) > _NAMES_SHOWN:
            names += f" and {len(self.names) - _NAMES_SHOWN} more"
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


def merged(entries: Iterable[Entry]) -> Account:
    """In their order, with those that differ only in their names joined into one."""
    names: dict[Entry, dict[str, None]] = {}
    for entry in entries:
        names.setdefault(replace(entry, names=()), {}).update(dict.fromkeys(entry.names))
    return tuple(replace(entry, names=tuple(own)) for entry, own in names.items())
