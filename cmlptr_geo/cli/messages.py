"""What the command line says on stderr: log lines and warnings."""

from __future__ import annotations

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator

import click
from tqdm import tqdm

from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.jobs.job import current_scene

_log = logging.getLogger("cmlptr_geo")
_VERBOSITY = "cmlptr_geo.verbosity"


class _PlainLines(logging.Handler):
    """Names the scene of a batch that a line is about, and gives each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record)
        if scene := current_scene.get():
            line = f"{scene}: {line}"
        if record.levelno >= logging.WARNING:
            if line in self._warned:
                return
            self._warned.add(line)
            line = f"{record.levelname.title()}: {line}"
        tqdm.write(line, file=sys.stderr)


def _apply_verbosity(ctx: click.Context) -> None:
    level = logging.INFO - 10 * ctx.meta.get(_VERBOSITY, 0)
    _log.setLevel(min(max(level, logging.DEBUG), logging.ERROR))


def verbosity_options(command: click.Command) -> click.Command:
    """Add -v and -q, which count alike before and after the subcommand's name."""

    def count(ctx: click.Context, option: click.Parameter, times: int) -> None:
        if times:
            step = times if option.name == "verbose" else -times
            ctx.meta[_VERBOSITY] = ctx.meta.get(_VERBOSITY, 0) + step
            _apply_verbosity(ctx)

    for flags, text in [
        (["-v", "--verbose"], "Say more."),
        (["-q", "--quiet"], "Show only warnings and errors; twice, only errors."),
    ]:
        command.params.append(
            click.Option(
                flags, count=True, show_default=False, expose_value=False, callback=count, help=text
            )
        )
    return command


@contextlib.contextmanager
def messages_on_stderr(ctx: click.Context) -> Iterator[None]:
    """Show the package's log and all warnings as plain lines."""
    handler, propagate = _PlainLines(), _log.propagate
    _apply_verbosity(ctx)
    _log.addHandler(handler)
    _log.propagate = False  # `rio` has a handler of its own, which would double each line.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CmlptrWarning)
            warnings.showwarning = lambda message, *_, **__: _log.warning("%s", message)
            yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(logging.NOTSET)
        _log.propagate = propagate
