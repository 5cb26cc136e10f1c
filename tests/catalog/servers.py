"""A real STAC API on loopback, with its items' files behind the gateway."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest
import requests
from rasterio.warp import transform_bounds

from cmlptr_geo.catalog import providers
from cmlptr_geo.readers.storage import signing


@dataclass
class Server:
    url: str

    def state(self, **changes):
        return requests.post(f"{self.url}/state", json=changes, timeout=30).json()

    def reset(self, folder="files"):
        self.state(faults=[], log=[], prefix=f"{folder}/{uuid.uuid4().hex}")

    def asked(self, part):
        return [entry for entry in self.state()["log"] if part in entry[0]]


def item(name, day, image, assets, collection="sentinel-2-l2a", **properties):
    """With the footprint of `image`. A bare file name in `assets` gets the gateway's URL."""
    west, south, east, north = box = transform_bounds(image.rio.crs, 4326, *image.rio.bounds())
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    for asset in assets.values():
        asset["href"] = asset["href"] if "/" in asset["href"] else f"GATEWAY/FILES/{asset['href']}"
        asset["type"] = "image/tiff; application=geotiff; profile=cloud-optimized"
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "bbox": list(box),
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"datetime": f"{day}T10:20:00Z", **properties},
        "assets": assets,
        "links": [],
    }


@contextlib.contextmanager
def serving(folder, items):
    rustac = shutil.which("rustac", path=Path(sys.executable).parent) or shutil.which("rustac")
    if not rustac:
        pytest.skip("rustac is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    gateway = [sys.executable, Path(__file__).with_name("gateway.py"), folder, str(port)]
    with _running(gateway, stdout=subprocess.PIPE) as process:
        url = f"http://127.0.0.1:{int(process.stdout.readline())}"
        listed = json.dumps({"type": "FeatureCollection", "features": items})
        (folder / "items.json").write_text(listed.replace("GATEWAY", url))
        options = ["--create-collections", "-a", url, "-b", f"127.0.0.1:{port}"]
        with _running([rustac, "serve", folder / "items.json", *options]) as api:
            while api.poll() is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.02)
            assert api.poll() is None
            yield Server(url)


def redirect_names(monkeypatch, server):
    """Let the named catalogues, their signing service and their blobs mean this server."""
    for name, provider in providers.NAMED.items():
        local = providers.Provider(
            f"{server.url}/?{name}", provider.collections, provider.planetary
        )
        monkeypatch.setitem(providers.NAMED, name, local)
    monkeypatch.setenv("PC_SDK_SAS_URL", f"{server.url}/token")
    monkeypatch.setattr(signing, "_BLOB", rf"{server.url}/(?P<account>signed)/(?P<container>\w+)/")


@contextlib.contextmanager
def _running(command, **streams):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **streams) as process:
        try:
            yield process
        finally:
            process.kill()
