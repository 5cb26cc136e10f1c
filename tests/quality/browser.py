"""Drives headless Chromium over its DevTools pipe, which needs no driver and no port."""

import base64
import io
import itertools
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    "--remote-debugging-pipe",
]
KEY_CODES = {"Tab": 9, "End": 35, "Home": 36}
PATIENCE = 120  # seconds


@contextmanager
def browser(folder):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program or os.name != "posix":
        pytest.skip("Chromium is not on the PATH")
    flags = [*FLAGS, f"--user-data-dir={folder / 'profile'}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not start as root without it.
    # Chromium reads commands on descriptor 3, and answers on 4.
    command = [
        "sh",
        "-c",
        'exec "$@" 3<&0 4>&1 0</dev/null 1>/dev/null 2>&1',
        "sh",
        program,
        *flags,
    ]
    with subprocess.Popen(
        command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()


class Tab:
    """`problems` collects script errors and anything that the browser refused to load."""

    def __init__(self, process):
        self._process, self._received, self._session, self.problems = process, b"", {}, []
        self._numbers = itertools.count(1)
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        for domain in "Page", "Runtime", "Log":
            self._call(f"{domain}.enable")

    def open(self, path, width):
        self._call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=900,
            deviceScaleFactor=1,
            mobile=False,
        )
        self._send("Page.navigate", url=path.as_uri())
        while (
            self._receive().get("method") != "Page.loadEventFired"
            or self.run("location.protocol") != "file:"
        ):
            pass

    def run(self, script):
        return self._call("Runtime.evaluate", expression=script, returnByValue=True)["result"][
            "value"
        ]

    def press(self, *keys):
        for key in keys:
            for kind in "rawKeyDown", "keyUp":
                self._call(
                    "Input.dispatchKeyEvent",
                    type=kind,
                    key=key,
                    windowsVirtualKeyCode=KEY_CODES[key],
                )

    def click(self, selector, across=0.5):
        box = self._box(selector)
        x, y = box["x"] + across * box["width"], box["y"] + box["height"] / 2
        for kind in "mousePressed", "mouseReleased":
            self._call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def screenshot(self, selector):
        """The (y, x, 3) pixels inside an element."""
        box = self._box(selector)
        data = base64.b64decode(self._call("Page.captureScreenshot")["data"])
        inside = box["left"] + 2, box["top"] + 2, box["right"] - 2, box["bottom"] - 2
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB").crop(inside))

    def _box(self, selector):
        element = f"document.querySelector({json.dumps(selector)})"
        self.run(f"{element}.scrollIntoView({{block: 'center'}}); true")
        return self.run(f"{element}.getBoundingClientRect().toJSON()")

    def _call(self, method, **params):
        number = self._send(method, **params)
        while (message := self._receive()).get("id") != number:
            pass
        assert "error" not in message, message
        return message["result"]

    def _send(self, method, **params):
        message = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        return message["id"]

    def _receive(self):
        while b"\0" not in self._received:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "Chromium is silent"
            chunk = self._process.stdout.read(1 << 20)
            assert chunk, "Chromium ended"
            self._received += chunk
        text, self._received = self._received.split(b"\0", 1)
        message = json.loads(text)
        if message.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded"):
            self.problems.append(message["params"])
        return message
