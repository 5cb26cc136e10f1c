"""The one exception and the one warning that the package raises on purpose.

A message names a setting by its flag, as in "pass --overwrite". Shown in Python, it names the
keyword instead: "pass `overwrite=True`".
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

KEYWORD_OF_FLAG: dict[str, str] = {}
"""How Python spells each flag, or each flag with one of its choices. `settings` fills this in."""

_FLAG = re.compile(r"(?<![^\s(])(--[a-z]+(?:-[a-z]+)*)( \w+)?")
_FLAG_OF_EITHER_INPUT = re.compile(r"--hsi-([a-z-]+)(?:,| or| and) --msi-\1(?![\w-])")
_on_command_line = False


class CmlptrError(ValueError):
    """Something the user can fix. The message names the input, the value found and the remedy."""

    def __str__(self) -> str:
        return for_user(super().__str__())


class CmlptrWarning(UserWarning):
    """The run goes on, but the input is doubtful or an estimate fell back to its default."""

    def __str__(self) -> str:
        return for_user(super().__str__())


def for_user(message: str) -> str:
    """The message as it is on the command line, and with keywords for its flags in Python."""
    if _on_command_line:
        return message
    return _FLAG.sub(_keyword, _FLAG_OF_EITHER_INPUT.sub(r"--either-\1", message))


def _keyword(match: re.Match[str]) -> str:
    flag, next_word = match.groups("")
    return KEYWORD_OF_FLAG.get(flag + next_word) or KEYWORD_OF_FLAG.get(flag, flag) + next_word


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Keep the flags in messages, on every thread, while a command runs."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before
