"""STAC items in memory and on servers. The real ones are given made assets."""

import json
import logging
import pickle
import re
import threading
from datetime import UTC, datetime
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pystac
import pytest
import rasterio.shutil

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.stac.scene import Item, open_item
from cmlptr_geo.readers.storage import remote
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.windows import WindowReader
from cmlptr_geo.settings import ReadSettings
from tests.readers.makers import assert_values, counts, raster

STORED = counts((2, 200, 200))
PLAIN = ReadSettings()


def read(product):
    return WindowReader(product, PLAIN)[:, :, :]


def fields(href, **more):
    assets = {"data": {"href": href, "type": "image/tiff", "raster:bands": [{"scale": 2}]}}
    return {"type": "Feature", "id": "a", "assets": assets, **more}


@pytest.mark.parametrize(
    ("name", "value", "clear", "centres"),
    [
        ("pc_s2", 1.0, 4, [492, 559, 665, 704, 739, 780, 833, 864, 1610, 2186]),
        ("stactools_s2_c1", 0.9, 4, [492, 560, 665, 704, 741, 783, 833, 865, 1614, 2202]),
        ("pc_l9", 0.075, 64, [443, 482, 561, 654, 865, 1608, 2201]),
        ("usgs_l9_2023", 0.075, 64, [443, 482, 561, 654, 865, 1608, 2201]),
        ("dea_l8", 1.0, 1, [443, 483, 561, 655, 865, 1609, 2201]),
    ],
)
@pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")
def test_real_items_with_made_assets(shared, tmp_path, name, value, clear, centres):
    item = json.loads((shared / f"data/files/stac_items/{name}.json").read_text())
    for key, asset in item["assets"].items():
        asset["href"] = f"{key.replace(':', '')}/{File(asset['href']).name}"
        cloud = {"scl": 9, "qa_pixel": 8, "oa_fmask": 2}.get(key.lower())
        values = [[clear, cloud]] if cloud else [[0, 0]] if "radsat" in key else [[10_000] * 2]
        if re.search(r"(?i)\.(tif|jp2)$", asset["href"]) and not re.search(r"_\d0m", key):
            raster(tmp_path / "a.tif", np.array(values, "uint16"))
            (tmp_path / asset["href"]).parent.mkdir()
            (tmp_path / "a.tif").rename(tmp_path / asset["href"])
    (tmp_path / "item.json").write_text(json.dumps(item))
    product = open_item(File.at(tmp_path / "item.json"), PLAIN)
    np.testing.assert_allclose(read(product)[:, 0], [[value, np.nan]] * len(centres), rtol=1e-5)
    np.testing.assert_allclose([i.bands.wavelength[0] for i in product.images], centres, atol=1)
    assert product.time == datetime.fromisoformat(item["properties"]["datetime"])


def test_a_pystac_item_its_dict_and_its_file_give_the_same(tmp_path):
    raster(tmp_path / "a.tif", STORED[0])
    item = pystac.Item("a", None, None, datetime(2024, 6, 12, tzinfo=UTC), {})
    item.add_asset("red", pystac.Asset("./a.tif"))
    item.set_self_href(str(tmp_path / "item.json"))
    item.save_object()
    for given in (item, item.to_dict(), File.at(tmp_path / "item.json")):
        product = open_item(given, PLAIN)
        np.testing.assert_array_equal(read(product), STORED[:1])
        assert (product.time, round(product.images[0].bands.wavelength[0])) == (item.datetime, 665)


def test_a_sentinel_item_says_what_it_lacks(tmp_path):
    assets = {"B04": {"href": str(raster(tmp_path / "a.tif", STORED[0]))}}
    item = {"type": "Feature", "assets": assets, "properties": {"platform": "sentinel-2c"}}
    with pytest.warns(CmlptrWarning) as caught:
        product = open_item(item, PLAIN)
    assert ["baseline" in str(w.message) for w in caught] == [True, False]
    assert "clouds may stay in" in str(caught[1].message)
    assert product.images[0].bands.wavelength[0] == pytest.approx(666.5, abs=0.1)


def test_a_downloaded_items_folder_is_read_without_its_server(tmp_path, server):
    raster(tmp_path / "a.tif", STORED[0])
    item = fields(f"{server.url}/a.tif", stac_version="1.0.0")
    item["assets"]["other"] = {"href": f"{server.url}/b.tif"}
    (tmp_path / "item.json").write_text(json.dumps(item))
    assert_values(open_raster(tmp_path), STORED[:1] * 2)
    assert not server.requests


class Handler(BaseHTTPRequestHandler):
    """Serves ranges of files. `faults` are statuses, or 'cut' or 'stall', for the next requests."""

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        server.requests.append(self.path)
        file, fault = server.folder / path[1:], server.faults.pop(0) if server.faults else None
        if fault == "stall":
            self.rfile.read(1)  # until the client hangs up
            return
        refusal = 403 if query in server.expired else None if file.exists() else 404
        if status := (fault != "cut" and fault) or refusal:
            self.send_error(status)
            return
        data = file.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        part = data[int(span[1]) : int(span[2]) + 1] if span else data
        self.send_response(206 if span else 200)
        if span:
            self.send_header(
                "Content-Range", f"bytes {span[1]}-{int(span[1]) + len(part) - 1}/{len(data)}"
            )
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(part[: len(part) // 2] if fault else part)

    do_HEAD = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(remote, "PAUSE", 0)
    monkeypatch.setattr(remote, "STALL_SECONDS", 1)
    root = tmp_path_factory.getbasetemp()
    own = tmp_path_factory.mktemp("served")  # GDAL remembers URLs, and ports recur
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.folder, served.requests, served.faults, served.expired = root, [], [], set()
        served.url, served.own = f"http://127.0.0.1:{served.server_port}/{own.name}", own
        raster(own / "a.tif", STORED[0])
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


@pytest.mark.parametrize("faults", [[429, 503], ["cut", "cut"], ["stall"]], ids=str)
def test_a_flaky_server_is_asked_again(server, faults):
    server.faults += [500]
    product = open_item(Item(fields(f"{server.url}/a.tif")), PLAIN)
    server.faults += faults
    np.testing.assert_array_equal(read(product), STORED[:1] * 2)
    assert not server.faults


def sign(state, url, fresh):
    state["serial"] += fresh
    return f"{url}?sig=SECRET{state['serial']}%2B"


def test_an_expired_signature_is_renewed_and_never_shown(server, caplog):
    caplog.set_level(logging.INFO)
    item = Item(fields(f"{server.url}/a.tif"), partial(sign, {"serial": 0}))
    product = open_item(item, PLAIN)
    token = WindowReader(product, PLAIN).__dask_tokenize__()
    server.expired.add("sig=SECRET0%2B")
    np.testing.assert_array_equal(read(pickle.loads(pickle.dumps(product))), STORED[:1] * 2)
    assert server.requests[-1].endswith("?sig=SECRET1%2B")
    signed = open_item(Item(fields(f"{server.url}/a.tif?sig=SECRET9")), PLAIN)
    assert WindowReader(signed, PLAIN).__dask_tokenize__() == token
    server.expired.add("sig=SECRET9")
    with pytest.raises(CmlptrError, match=r"a\.tif in 4 attempts.*403") as caught:
        read(signed)
    assert "SECRET" not in f"{caught.value} {product} {signed} {item!r} {caplog.text}"


def test_an_item_by_its_url_and_an_asset_that_is_not_there(server):
    (server.own / "item.json").write_text(json.dumps(fields("a.tif")))
    server.faults += [502]
    assert_values(open_raster(f"{server.url}/item.json"), STORED[:1] * 2)
    with pytest.raises(CmlptrError, match=r"does not have .*/b\.tif"):
        open_item(fields(f"{server.url}/b.tif"), PLAIN)


def test_a_remote_item_cannot_point_at_local_files(server):
    local = server.own / "a.tif"
    for href in (str(local), local.as_uri(), f"/vsizip/{local}", f"GTIFF_DIR:1:{local}"):
        with pytest.raises(CmlptrError, match="comes from a server but points at"):
            open_item(Item(fields(href)), PLAIN)
    rasterio.shutil.copy(local, server.own.parent / "list.vrt", "VRT")
    text = (server.own.parent / "list.vrt").read_text()
    text = re.sub(r'relativeToVRT="1">[^<]*', f'relativeToVRT="0">{local}', text)
    (server.own / "list.tif").write_text(text)
    links = [{"rel": "self", "href": f"{server.url}/item.json"}]
    with pytest.raises(CmlptrError, match="not recognized"):
        open_item(fields("list.tif", links=links), PLAIN)
