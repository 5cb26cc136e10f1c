"""`--help` for commands with many options: the common ones first, and the rest by task."""

from __future__ import annotations

import textwrap
from collections.abc import Collection
from typing import Any

import click

from cmlptr_geo.cli.options import SettingOption

_COMMON, _MESSAGES = "Common options", "Messages"
_WIDEST_FLAG = 26  # characters; the help of a longer flag starts on the next line


class GroupedCommand(click.Command):
    """Its own options and the settings named in `common` come first."""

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
