import logging
import subprocess
import sys
import warnings
from pathlib import Path

import click
import pytest

import cmlptr_geo
from cmlptr_geo.cli import cmlptr
from cmlptr_geo.cli.messages import verbosity_options
from cmlptr_geo.cli.progress import progress_bar
from tests.jobs.commands import invoke, refusal, succeed


@pytest.fixture
def command(monkeypatch):
    """Make a function the subcommand `trial`."""

    def add(function):
        trial = verbosity_options(click.Command("trial", callback=function))
        monkeypatch.setitem(cmlptr.commands, "trial", trial)

    return add


@pytest.mark.parametrize(
    ("arguments", "lines"),
    [
        ("trial", ["news", "Warning: doubt"]),
        ("-v trial", ["detail", "news", "Warning: doubt"]),
        ("trial -q", ["Warning: doubt"]),
        ("-q trial -q", []),
    ],
)
def test_messages_are_plain_lines_on_stderr(command, arguments, lines):
    def talk():
        logging.getLogger("cmlptr_geo.trial").debug("detail")
        logging.getLogger("cmlptr_geo.trial").info("news")
        for _ in range(2):
            warnings.warn("doubt", cmlptr_geo.CmlptrWarning, stacklevel=1)

    command(talk)
    result = succeed(*arguments.split())
    assert (result.stdout, result.stderr.splitlines()) == ("", lines)
    assert logging.getLogger("cmlptr_geo").handlers == []


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (cmlptr_geo.CmlptrError("two\n  lines"), "Error: two lines"),
        (PermissionError(13, "Permission denied", "a.tif"), "Error: a.tif: Permission denied"),
        (
            OSError("no https://me:key@example.invalid/a?sig=1"),
            "Error: no https://example.invalid/a",
        ),
        (MemoryError(), "Error: out of memory; use a smaller --tile or fewer --workers"),
    ],
)
def test_what_a_user_can_mend_is_one_line(command, error, line):
    def fail():
        raise error

    command(fail)
    assert refusal("trial") == line


def test_a_fault_of_the_program_keeps_its_traceback(command):
    command(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        invoke("trial")


def test_wrong_usage_is_one_line():
    assert "No such command" in refusal("fuze")
    assert "--nope" in refusal("--nope")


def test_help_lists_every_command():
    listed = succeed("--help").stdout.split("Commands:")[1]
    names = {line.split()[0] for line in listed.strip().splitlines()}
    assert names == {"fuse", "batch", "convert", "info", "demo", "simulate", "evaluate"}


@pytest.mark.parametrize("launcher", [["cmlptr"], ["rio", "cmlptr"]], ids=" ".join)
def test_the_installed_commands_run(launcher):
    program = Path(sys.executable).with_name(launcher[0])
    done = subprocess.run([program, *launcher[1:], "--version"], capture_output=True, text=True)
    assert done.stdout == f"cmlptr {cmlptr_geo.__version__}\n", done.stderr


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(command, terminal):
    def work():
        sys.stderr.isatty = lambda: terminal
        with progress_bar("a.tif") as progress:
            for done in range(5, 9):
                progress(done, 8)

    command(work)
    text = succeed("trial").stderr
    assert "5/8 tiles" in text and "8/8 tiles" in text
    assert ("\r" in text) == ("100%" in text) == terminal
