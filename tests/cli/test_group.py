import json
import logging
import re
import subprocess
import sys
import warnings
from pathlib import Path

import click
import numba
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
    assert names == {"fuse", "batch", "convert", "info", "demo", "simulate", "evaluate", "qgis"}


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


def test_the_json_log_has_every_message_as_an_event(command):
    def work():
        logging.getLogger("cmlptr_geo.trial").info("news")
        warnings.warn("doubt", cmlptr_geo.CmlptrWarning, stacklevel=1)
        with progress_bar("a.tif") as progress:
            progress(1, 2)
        raise cmlptr_geo.CmlptrError("pass --overwrite")

    command(work)
    result = invoke("trial", "--log-json")
    assert result.exit_code == 1
    assert [json.loads(line) for line in result.stderr.splitlines()] == [
        {"event": "start", "format": 1, "version": cmlptr_geo.__version__},
        {"event": "log", "message": "news"},
        {"event": "warning", "message": "doubt"},
        {"event": "progress", "output": "a.tif", "done": 1, "total": 2},
        {"event": "error", "message": "pass --overwrite", "code": "failed"},
    ]
    last = invoke("--log-json", "trial", "--nope").stderr.splitlines()[-1]
    assert json.loads(last)["code"] == "usage"


def test_only_a_run_that_compiles_says_so(command):
    kernel = numba.njit(lambda: 1)
    command(lambda: kernel())
    assert succeed("trial").stderr.startswith("Compiling")
    assert succeed("trial").stderr == ""


def test_help_starts_with_an_example_and_a_few_options_and_keeps_every_flag():
    text = succeed("fuse", "--help").stdout
    introduction, common, *_ = re.split(r"^\w[\w ]+:$", text, flags=re.M)
    assert "cmlptr fuse ENMAP.ZIP" in introduction
    assert "--aoi" in common and len(re.findall(r"^  -", common, re.M)) < 10
    options = [item for item in cmlptr.commands["fuse"].params if isinstance(item, click.Option)]
    assert {flag for item in options for flag in item.opts} <= set(re.findall(r"[\w-]+", text))
