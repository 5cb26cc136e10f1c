"""What the command line says on stderr: as plain lines, or as JSON for another program."""

from __future__ import annotations

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click
from numba.core import event as numba_event
from tqdm import tqdm

from cmlptr_geo._version import __version__
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.jobs.job import current_scene, warnings_by_scene
from cmlptr_geo.writers import Progress

LOG_FORMAT = 1
"""Of the JSON log. New events and new keys keep the number; a changed meaning raises it."""

_log = logging.getLogger("cmlptr_geo")
_VERBOSITY, _JSON = "cmlptr_geo.verbosity", "cmlptr_geo.json"


class _Lines(logging.Handler):
    """Names the scene of a batch that a line is about, and gives each warning once."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = options

    def emit(self, record: logging.LogRecord) -> None:
        line, scene = self.format(record), current_scene.get()
        is_warning = record.levelno >= logging.WARNING
        if is_warning:
            if line in warnings_by_scene[scene]:
                return
            warnings_by_scene[scene].append(line)
        if record.levelno < _level(self.options):
            return
        if self.options.get(_JSON):
            _write_event("warning" if is_warning else "log", message=line)
            return
        if scene:
            line = f"{scene}: {line}"
        if is_warning:
            line = f"{record.levelname.title()}: {line}"
        tqdm.write(line, file=sys.stderr)


class _CompilingNotice(numba_event.Listener):
    """Numba reports a compilation only when it has found nothing in its cache."""

    said = False

    def on_start(self, event: numba_event.Event) -> None:
        if not self.said:
            self.said = True
            _log.info("Compiling for this machine; later runs reuse the result and start faster")

    def on_end(self, event: numba_event.Event) -> None:
        pass


class CommandFailure(click.ClickException):
    """Ends a command with one line. `code` tells a program what kind of failure it is."""

    def __init__(self, ctx: click.Context, message: str, code: str, status: int = 1) -> None:
        super().__init__(message)
        self.exit_code = status  # type: ignore[misc]
        self._code, self._as_json = code, ctx.meta.get(_JSON)

    def show(self, file: Any = None) -> None:
        if self._as_json:
            _write_event("error", message=self.message, code=self._code)
        else:
            super().show(file)


def json_progress(label: str) -> Progress | None:
    """A `progress(done, total)` that writes events, if the log is JSON."""
    if any(isinstance(item, _Lines) and item.options.get(_JSON) for item in _log.handlers):
        return lambda done, total: _write_event("progress", output=label, done=done, total=total)
    return None


def _write_event(event: str, **details: Any) -> None:
    if scene := current_scene.get():
        details["scene"] = scene
    sys.stderr.write(json.dumps({"event": event, **details}) + "\n")
    sys.stderr.flush()


def _level(options: dict[str, Any]) -> int:
    level = logging.INFO - 10 * options.get(_VERBOSITY, 0)
    return min(max(level, logging.DEBUG), logging.ERROR)


def _apply_verbosity(ctx: click.Context) -> None:
    # Warnings reach the handler even when it hides them, since the report lists them.
    _log.setLevel(min(_level(ctx.meta), logging.WARNING))


def verbosity_options(command: click.Command) -> click.Command:
    """Add -v, -q and --log-json, which count alike before and after the subcommand's name."""

    def count(ctx: click.Context, option: click.Parameter, times: int) -> None:
        if times:
            step = times if option.name == "verbose" else -times
            ctx.meta[_VERBOSITY] = ctx.meta.get(_VERBOSITY, 0) + step
            _apply_verbosity(ctx)

    def use_json(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
        if asked and not ctx.meta.get(_JSON):
            ctx.meta[_JSON] = True
            _write_event("start", format=LOG_FORMAT, version=__version__)

    counted = {"count": True, "callback": count}
    options: list[tuple[list[str], str, dict[str, Any]]] = [
        (["-v", "--verbose"], "Say more.", counted),
        (["-q", "--quiet"], "Show only warnings and errors; twice, only errors.", counted),
        (
            ["--log-json"],
            "Write the log, progress and errors as JSON lines.",
            {"is_flag": True, "is_eager": True, "callback": use_json},
        ),
    ]
    for flags, text, kind in options:
        command.params.append(
            click.Option(flags, show_default=False, expose_value=False, help=text, **kind)
        )
    return command


@contextlib.contextmanager
def messages_on_stderr(ctx: click.Context) -> Iterator[None]:
    """Show the package's log and all warnings."""
    handler, propagate = _Lines(ctx.meta), _log.propagate
    _apply_verbosity(ctx)
    _log.addHandler(handler)
    _log.propagate = False  # `rio` has a handler of its own, which would double each line.
    try:
        with (
            warnings.catch_warnings(),
            numba_event.install_listener("numba:compile", _CompilingNotice()),
        ):
            warnings.simplefilter("always", CmlptrWarning)
            warnings.showwarning = lambda message, *_, **__: _log.warning("%s", message)
            yield
    finally:
        warnings_by_scene.clear()
        _log.removeHandler(handler)
        _log.setLevel(logging.NOTSET)
        _log.propagate = propagate
