"""A web server on loopback that gives files by range, and misbehaves on request.

It is a process of its own, as GDAL may hold Python's lock while it waits for an answer.
"""

import base64
import json
import re
import subprocess
import sys
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote
from urllib.request import urlopen

PAGE = b"<!DOCTYPE html>\n<html><form>Your name, please</form></html>"
server = SimpleNamespace()  # in the server's process: its settings, and what it was asked


class Handler(BaseHTTPRequestHandler):
    """`faults` are statuses, or 'cut' or 'stall', for the next requests. `refused` are queries.

    With a `login` of 'user:password', files need the cookie that /login gives for it, and anyone
    else gets a web page. `sent` counts each file's bytes.
    """

    def do_GET(self):
        path, _, query = self.path.partition("?")
        server.requests.append(self.path)
        server.headers.append({name.lower(): value for name, value in self.headers.items()})
        fault = server.faults.pop(0) if server.faults else None
        if fault == "stall":
            return self.rfile.read(1)  # until the client hangs up
        if isinstance(fault, int):
            return self.reply(fault, **{"Retry-After": server.retry_after})
        if path == "/login":
            return self.log_in(query)
        if server.login and "session=open" not in self.headers.get("Cookie", ""):
            return self.reply(302, Location=f"/login?{path}")
        if query in server.refused:
            return self.reply(403)
        file = Path(server.root, unquote(path).removeprefix(f"/{server.name}/"))
        if not (file.is_relative_to(server.root) and file.is_file()):
            return self.reply(404)
        data, status, headers = file.read_bytes(), 200, {}
        if span := re.fullmatch(r"bytes=(\d*)-(\d+)", self.headers.get("Range", "")):
            first = int(span[1]) if span[1] else len(data) - int(span[2])
            last = min(int(span[2]), len(data) - 1) if span[1] else len(data) - 1
            headers = {"Content-Range": f"bytes {first}-{last}/{len(data)}"}
            data, status = data[first : last + 1], 206
        if self.command == "GET":
            server.sent.append((path, len(data)))
        return self.reply(status, data, cut=fault == "cut", **headers)

    do_HEAD = do_GET

    def do_POST(self):
        vars(server).update(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.reply(200, json.dumps(vars(server)).encode())

    def log_in(self, path):
        expected = f"Basic {base64.b64encode(server.login.encode()).decode()}"
        if self.headers.get("Authorization") != expected:
            return self.reply(200, PAGE, **{"Content-Type": "text/html"})
        return self.reply(302, Location=path, **{"Set-Cookie": "session=open; Path=/"})

    def reply(self, status, body=b"", cut=False, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *args):
        pass


class Server:
    """The server's settings and logs, as attributes."""

    def __init__(self, port):
        vars(self)["host"] = f"127.0.0.1:{port}"

    def reset(self, folder):
        """Each test's URL has a name of its own, since GDAL remembers URLs."""
        name = f"n{uuid.uuid4().hex}"
        vars(self).update(folder=folder, url=f"http://{self.host}/{name}")
        lists = {key: [] for key in ("requests", "headers", "sent", "faults", "refused")}
        self._exchange(root=str(folder), name=name, login=None, retry_after=0, **lists)

    def __getattr__(self, name):
        return self._exchange()[name]

    def __setattr__(self, name, value):
        self._exchange(**{name: value})

    def _exchange(self, **changes):
        with urlopen(f"http://{self.host}", json.dumps(changes).encode(), timeout=30) as answer:
            return json.load(answer)


@contextmanager
def serving():
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, __file__], **streams) as process:
        try:
            yield Server(int(process.stdout.readline()))
        finally:
            process.kill()


if __name__ == "__main__":
    listening = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(listening.server_port, flush=True)
    listening.serve_forever()
