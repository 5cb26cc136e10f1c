"""Run the command line, in this process or as a real one, and read what it wrote."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import rasterio
from click.testing import CliRunner

from cmlptr_geo.cli import cmlptr

PATIENCE = 120
COMMAND = [sys.executable, "-m", "cmlptr_geo"]
SMALL_TILES = ["--tile", "32", "--co", "BLOCKXSIZE=32"]


def invoke(*arguments):
    return CliRunner().invoke(
        cmlptr, list(map(str, arguments)), prog_name="cmlptr", catch_exceptions=False
    )


def succeed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result


def refusal(*arguments):
    """The one line that a failing command prints."""
    result = invoke("-qq", *arguments)
    assert result.exit_code != 0
    (line,) = result.stderr.splitlines()
    assert line.startswith("Error: ")
    return line


def pixels(path):
    with rasterio.open(path) as file:
        return file.read()


def assert_same_pixels(path, expected):
    values = pixels(path)
    assert np.isfinite(values).all()
    np.testing.assert_array_equal(values, pixels(expected))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def living(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(is_alive, processes))


@contextlib.contextmanager
def started(*arguments, env=None, **options):
    """A process in a group of its own, as a shell starts it. The group ends with the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen(
        list(map(str, arguments)),
        env=os.environ | {name: str(value) for name, value in (env or {}).items()},
        text=True,
        start_new_session=True,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=options.pop("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)),
        **options,
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def held(gate, *arguments, workers=2):
    """The command, and its workers, once tiles are written and every worker waits at the gate."""
    gate.mkdir()
    preload = str(Path(__file__).with_name("gate.py"))
    env = {"TEST_GATE": gate, "DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([preload])}
    with started(*COMMAND, *arguments, "--workers", workers, env=env) as process:

        def is_held():
            assert process.poll() is None, process.stderr.read()
            journals = gate.parent.rglob("*.partial/journal")
            has_tiles = any(path.read_bytes().count(b"\n") > 2 for path in journals)
            return has_tiles and len(names_in(gate)) == workers

        wait_until(is_held)
        yield process, [psutil.Process(int(name)) for name in names_in(gate)]


def write_jobs(path, scenes, **defaults):
    """JSON's strings, numbers and lists are TOML's too."""

    def table(title, values):
        return "\n".join(
            [title, *(f"{key} = {json.dumps(v, default=str)}" for key, v in values.items())]
        )

    tables = [table("[defaults]", defaults), *(table("[[scene]]", scene) for scene in scenes)]
    path.write_text("\n".join(["version = 1", *tables, ""]))
    return path
