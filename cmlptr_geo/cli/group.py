"""The `cmlptr` command: it loads its subcommands when asked, and turns mistakes into one line."""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

import click

from cmlptr_geo._version import __version__
from cmlptr_geo.cli.messages import CommandFailure, messages_on_stderr, verbosity_options
from cmlptr_geo.errors import naming_flags
from cmlptr_geo.jobs.failures import EXPECTED, describe
from cmlptr_geo.jobs.local_cluster import reuse_own_heap
from cmlptr_geo.writers.commit.journal import CannotResume

_MODULE_OF_COMMAND = {
    "fuse": "fuse",
    "batch": "batch",
    "convert": "convert",
    "info": "info",
    "demo": "experiments",
    "simulate": "experiments",
    "evaluate": "experiments",
    "qgis": "qgis",
}
_GDAL_CACHE_MEGABYTES = 128


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


@contextlib.contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextlib.contextmanager
def _one_line_failures(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except click.UsageError as error:
        if type(error).__name__ == "NoArgsIsHelpError":  # Click 8.2 and later show help this way.
            raise
        path = error.ctx.command_path if error.ctx else "cmlptr"
        raise CommandFailure(
            ctx, f"{error.format_message()} (see '{path} --help')", "usage", 2
        ) from None
    except BrokenPipeError:  # Click ends quietly when the reader of a pipe has left.
        raise
    except EXPECTED as error:
        code = "cannot-resume" if isinstance(error, CannotResume) else "failed"
        raise CommandFailure(ctx, describe(error), code) from None
    except KeyboardInterrupt as error:
        number = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
        notes = getattr(error, "__notes__", [])
        raise CommandFailure(
            ctx, "; ".join(["interrupted", *notes]), "interrupted", 128 + number
        ) from None


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_OF_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _MODULE_OF_COMMAND and cmd_name not in self.commands:
            module = importlib.import_module(f"cmlptr_geo.cli.{_MODULE_OF_COMMAND[cmd_name]}")
            self.add_command(verbosity_options(getattr(module, cmd_name)))
        return self.commands.get(cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with naming_flags(), _one_line_failures(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with (
            naming_flags(),
            _one_line_failures(ctx),
            _unwinding_on_sigterm(),
            messages_on_stderr(ctx),
        ):
            return super().invoke(ctx)


@verbosity_options
@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cmlptr", message="%(prog)s %(version)s")
def cmlptr() -> None:
    """Fuse a coarse hyperspectral scene with a sharp multispectral image.

    \b
    cmlptr demo                                        # try it on a small scene
    cmlptr fuse ENMAP.ZIP SENTINEL2.SAFE -o fused.tif  # fuse your own pair
    cmlptr qgis install                                # or do that from QGIS
    """
    # GDAL's default is 5% of the machine's memory in each process. Workers inherit this.
    os.environ.setdefault("GDAL_CACHEMAX", str(_GDAL_CACHE_MEGABYTES))


def main() -> None:
    reuse_own_heap()
    gc.freeze()  # What the imports made lasts for good, so collections need not walk it.
    try:
        cmlptr(prog_name="cmlptr")
    finally:
        gc.freeze()  # The collections that Python runs as it exits would only cost time.
