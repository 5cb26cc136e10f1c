"""Click options that commands share. Most come from a settings class, so none is defined twice."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

import click

from cmlptr_geo.settings import Settings
from cmlptr_geo.settings.base import flag_of

_Command = Callable[..., Any]
_INPUTS = {"hsi": "the cube", "msi": "the fine images"}


class Finite(click.FloatRange):
    """A range that also keeps out NaN and infinity."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class SettingOption(click.Option):
    """The option of a setting. `section` is its heading in --help."""

    def __init__(self, *args: Any, section: str, **options: Any) -> None:
        super().__init__(*args, **options)
        self.section = section


def settings_options(
    cls: type[Settings], argument: str, prefix: str = "", **renamed: str
) -> Callable[[_Command], _Command]:
    """Give a command one option a field; it receives the checked settings as `argument`.

    With `prefix="hsi"`, the field `nodata` becomes `--hsi-nodata`. `renamed` gives other flags.
    """
    hints = get_type_hints(cls)
    section = f"{cls.title} {_INPUTS[prefix]}" if prefix else cls.title

    def flag(name: str) -> str:
        return renamed.get(name) or flag_of(name, prefix)

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def with_settings(*args: Any, **options: Any) -> Any:
            values = {name: options.pop(f"{argument}_{name}") for name in cls.names()}
            return command(*args, **options, **{argument: cls.from_keywords(values, flag)})

        for item in reversed(fields(cls)):
            key = f"{argument}_{item.name}"
            _option(item, hints[item.name], flag(item.name), key, section)(with_settings)
        return with_settings

    return decorate


def _option(
    item: Field[Any], hint: Any, flag: str, key: str, section: str
) -> Callable[[_Command], _Command]:
    text, metavar = item.metadata["help"], item.metadata["metavar"]
    option = functools.partial(
        click.option, cls=SettingOption, section=section, help=text, metavar=metavar
    )
    if hint is bool:
        switch = f"{flag}/--no-{flag[2:]}" if item.default else flag
        return option(switch, key, is_flag=True, default=item.default)
    if metavar == "NAME=VALUE":
        return option(flag, key, multiple=True, callback=_pairs, help=f"{text} May be repeated.")
    kinds = get_args(hint) or (hint,)
    kind: Any
    if get_origin(hint) is Literal:
        kind = click.Choice(kinds, case_sensitive=False)
    elif get_origin(kinds[0]) is tuple:
        kind = get_args(kinds[0])
    else:
        kind = kinds[0]
    return option(flag, key, type=kind, default=item.default, show_default=True)


def _pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str] | None:
    pairs = {}
    for pair in given:
        name, _equals, value = pair.partition("=")
        if not name.strip() or not value.strip():
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE, as in COMPRESS=ZSTD")
        pairs[name] = value.strip()
    return pairs or None
