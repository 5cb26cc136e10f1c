"""The settings as Python shows them: in signatures, in docstrings and in messages."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from cmlptr_geo.settings.base import Settings, flag_of

_Function = TypeVar("_Function", bound=Callable[..., Any])


def shows_keywords(
    *groups: type[Settings], only: Collection[str] | None = None
) -> Callable[[_Function], _Function]:
    """Spell out a function's `**settings` for `help()` and completion.

    The signature gets a keyword for each setting of the groups, or for those named in `only`, and
    the docstring gets their help. The function itself still checks what it is given.
    """
    shown = [item for cls in groups for item in fields(cls) if only is None or item.name in only]

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        own = [item for item in signature.parameters.values() if item.kind != item.VAR_KEYWORD]
        keywords = [
            inspect.Parameter(
                item.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=item.default,
                annotation=item.type,
            )
            for item in shown
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        lines = [inspect.getdoc(function) or "", "", "Other Parameters", "----------------"]
        for item in shown:
            lines += [item.name, textwrap.indent(textwrap.fill(item.metadata["help"], 88), "    ")]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


def keywords_of_flags(cls: type[Settings]) -> dict[str, str]:
    """How a message in Python spells each flag of a group."""
    spelling = {}
    hints = get_type_hints(cls)
    for name in cls.names():
        flag, hint = flag_of(name), hints[name]
        spelling[flag] = f"`{name}`"
        if hint is bool:
            spelling[flag] = f"`{name}=True`"
            spelling[flag_of(name, "no")] = f"`{name}=False`"
        elif get_origin(hint) is Literal:
            spelling |= {f"{flag} {choice}": f'`{name}="{choice}"`' for choice in get_args(hint)}
    return spelling


def keywords_of_input_flags(cls: type[Settings]) -> dict[str, str]:
    """The same for the flags that `cmlptr fuse` has once for each input."""
    spelling = {}
    for prefix, path in [("hsi", "hsi"), ("msi", "msi"), ("either", "path")]:
        for name in cls.names():
            flag = flag_of(name, prefix)
            spelling[flag] = f"`open_raster({path}, {name}=...)`"
            spelling[f"{flag} none"] = f'`open_raster({path}, {name}="none")`'
    return spelling
