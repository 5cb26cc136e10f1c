"""Options made from the settings, so that none is defined twice, and their groups in --help."""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Callable, Collection
from dataclasses import Field, fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

import click

from cmlptr_geo.settings import Settings
from cmlptr_geo.settings.base import flag_of

_Command = Callable[..., Any]
_INPUTS = {"hsi": "the cube", "msi": "the fine images"}
_COMMON, _MESSAGES = "Common options", "Messages"
_WIDEST_FLAG = 26  # characters; the help of a longer flag starts on the next line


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


class GroupedCommand(click.Command):
    """Lists its own options and the settings named in `common` first, and the rest by task."""

    def __init__(self, *args: Any, common: Collection[str] = (), **options: Any) -> None:
        super().__init__(*args, **options)
        self._common = common

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[click.Parameter]] = {}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option):
                sections.setdefault(self._section(option), []).append(option)
        for title, options in sections.items():
            with formatter.section(title):
                if all(option.opts[0].startswith("--msi-") for option in options):
                    # They repeat the cube's, which stand just above.
                    names = " ".join(option.opts[0] for option in options)
                    formatter.write_text("The same options, for MSI:")
                    formatter.write(_wrapped(names, formatter))
                else:
                    rows = filter(None, (option.get_help_record(ctx) for option in options))
                    formatter.write_dl(list(rows), col_max=_WIDEST_FLAG)

    def _section(self, option: click.Option) -> str:
        if isinstance(option, SettingOption) and option.opts[0] not in self._common:
            return option.section
        return _COMMON if option.expose_value else _MESSAGES


def _wrapped(flags: str, formatter: click.HelpFormatter) -> str:
    """Click's own wrapping would break a flag at its hyphens."""
    indent = " " * formatter.current_indent
    wrapper = textwrap.TextWrapper(formatter.width, indent, indent, break_on_hyphens=False)
    return wrapper.fill(flags) + "\n"
