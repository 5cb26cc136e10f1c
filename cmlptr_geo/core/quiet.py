"""Ignore a library's warnings in one thread only.

`warnings.catch_warnings` saves and restores the filters of the whole process, so two threads that
use it at once can leave each other's filters in place for good. Here one filter stays installed,
and matches only what the current thread has asked to ignore.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_categories: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored_warnings", default=())
_installing = threading.Lock()


class _MatchesIgnored(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _categories.get())


class IgnoredInThisThread(Warning, metaclass=_MatchesIgnored):
    """The filter's category. It counts as a base class of whatever `ignoring` names."""


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Ignore these kinds of warning in this thread, and leave other threads alone."""
    with _installing:
        # The first filter that matches decides, and others may have been put in front since.
        if not warnings.filters or warnings.filters[0][2] is not IgnoredInThisThread:
            warnings.simplefilter("ignore", IgnoredInThisThread)
    token = _categories.set((*_categories.get(), *categories))
    try:
        yield
    finally:
        _categories.reset(token)
