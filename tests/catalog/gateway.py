"""A loopback server that fails on request: files by range, tokens, and a door to a STAC API.

It is a process of its own, as GDAL may hold Python's lock while it waits for an answer.
Usage: gateway.py FOLDER API_PORT. It prints its own port.
"""

import json
import re
import sys
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

# `faults` has [pattern, status or "stall" or "cut", times], and perhaps how many requests pass
# first. Links to files get `prefix`, so that no test reads from another's cache. Files under
# /signed need the current `token`.
state = {"faults": [], "log": [], "prefix": "files/0", "token": "secret0"}


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def serve(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/state":
            state.update(json.loads(sent))
            return self.reply(200, json.dumps(state).encode())
        fault = None
        for entry in state["faults"]:
            if entry[2] and re.search(entry[0], self.path):
                if any(entry[3:]):
                    entry[3] -= 1
                else:
                    fault, entry[2] = entry[1], entry[2] - 1
        if fault == "stall":
            return time.sleep(60)
        status, body, headers = (fault, b"", {}) if isinstance(fault, int) else self.answer(sent)
        state["log"].append([self.path, status, len(body) * (self.command != "HEAD")])
        self.reply(status, body, headers, cut=fault == "cut")

    def answer(self, sent):
        path, _, query = self.path.partition("?")
        if path.startswith("/token/"):
            token = {"token": f"sig={state['token']}", "msft:expiry": "2100-01-01T00:00:00Z"}
            return 200, json.dumps(token).encode(), {}
        if not path.startswith(("/files/", "/signed/")):
            api = HTTPConnection("127.0.0.1", int(sys.argv[2]))
            api.request(self.command, self.path, sent, {"Content-Type": "application/json"})
            answer = api.getresponse()
            return answer.status, answer.read().replace(b"FILES", state["prefix"].encode()), {}
        if path.startswith("/signed/") and query != f"sig={state['token']}":
            return 403, b"", {}
        file = Path(sys.argv[1], path.rpartition("/")[2])
        if not file.is_file():
            return 404, b"", {}
        data = file.read_bytes()
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return 200, data, {}
        first, last = int(span[1]), min(int(span[2]), len(data) - 1)
        return 206, data[first : last + 1], {"Content-Range": f"bytes {first}-{last}/{len(data)}"}

    def reply(self, status, body, headers=(), cut=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, value)
        self.send_header("Accept-Ranges", "bytes")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    do_GET = do_HEAD = do_POST = serve


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
