"""Runs the `cmlptr` command, and reads its JSON log. This module needs nothing of QGIS."""

from __future__ import annotations

import json
import os
import queue
import shutil
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

INSTALLATION = json.loads(Path(__file__).with_name("installation.json").read_text("utf-8"))
"""What `cmlptr qgis install` recorded: the version, command, environment and settings."""

_LOG_FORMAT = 1
_SECONDS_BETWEEN_LOOKS = 0.1  # at the Cancel button
_SECONDS_TO_STOP = 30  # before a cancelled command is killed
_LINES_OF_A_CRASH = 20
_REINSTALL = "run 'cmlptr qgis install' again, and restart QGIS"


class CommandFailed(Exception):
    def __init__(self, message: str, code: str = "failed") -> None:
        super().__init__(message)
        self.code = code


def run(
    program: str, arguments: list[str], is_cancelled: Callable[[], bool]
) -> Iterator[dict[str, Any]]:
    """Yield the command's events until it ends. `program` is the user's choice, or empty.

    Cancelling stops the command as Ctrl-C would, so its finished tiles are kept.
    """
    last_words: deque[str] = deque(maxlen=_LINES_OF_A_CRASH)
    failure = None
    with _started(program, arguments) as process:
        try:
            for line in _lines(process, is_cancelled):
                event = _parsed(line)
                if event is None:
                    last_words.append(line)
                elif event["event"] == "start":
                    yield from _version_warnings(event)
                elif event["event"] == "error":
                    failure = CommandFailed(event["message"], event["code"])
                else:
                    yield event
            process.wait()
        finally:
            process.terminate()
    if process.returncode:
        ending = f"cmlptr ended unexpectedly, with status {process.returncode}"
        raise failure or CommandFailed("\n".join([ending, *last_words]))


def _started(program: str, arguments: list[str]) -> subprocess.Popen[str]:
    command, restored = INSTALLATION["command"], INSTALLATION["environment"]
    if program or not Path(command[0]).exists():
        # Another installation, so neither the recorded variables nor QGIS's own suit it.
        command = [program or shutil.which("cmlptr") or command[0]]
        restored = {name: None for name in restored if name != "PATH"}
    environment = {**os.environ, **restored}
    try:
        return subprocess.Popen(
            [*command, "--log-json", *arguments],
            env={name: value for name, value in environment.items() if value is not None},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise CommandFailed(
            f"cannot start {command[0]} ({error.strerror}); name the cmlptr program under"
            f" Settings > Options > Processing > Providers > CMlpTR, or {_REINSTALL}"
        ) from None


def _lines(process: subprocess.Popen[str], is_cancelled: Callable[[], bool]) -> Iterator[str]:
    """A thread reads the pipe, so that a silent command can be cancelled too."""
    lines: queue.Queue[str | None] = queue.Queue()

    def read(stream: IO[str]) -> None:
        try:
            for line in stream:
                lines.put(line.rstrip())
        finally:
            lines.put(None)

    threading.Thread(target=read, args=[process.stderr], daemon=True).start()
    deadline = None
    while True:
        if deadline is None and is_cancelled():
            deadline = time.monotonic() + _SECONDS_TO_STOP
            process.terminate()
        elif deadline is not None and time.monotonic() > deadline:
            process.kill()
        try:
            line = lines.get(timeout=_SECONDS_BETWEEN_LOOKS)
        except queue.Empty:
            continue
        if line is None:
            return
        yield line


def _parsed(line: str) -> dict[str, Any] | None:
    """None for what a library or a traceback wrote between the events."""
    try:
        event = json.loads(line)
    except ValueError:
        return None
    return event if isinstance(event, dict) and "event" in event else None


def _version_warnings(start: dict[str, Any]) -> Iterator[dict[str, Any]]:
    versions = f"the plugin is version {INSTALLATION['version']}, and cmlptr is {start['version']}"
    if start["format"] != _LOG_FORMAT:
        raise CommandFailed(f"{versions}; {_REINSTALL}")
    if start["version"] != INSTALLATION["version"]:
        yield {"event": "warning", "message": f"{versions}; {_REINSTALL}"}
