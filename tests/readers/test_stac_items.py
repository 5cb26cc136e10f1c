"""STAC items in memory and on loopback servers. The recorded ones are given made assets."""

import json
import logging
import pickle
import re
from datetime import UTC, datetime

import numpy as np
import pystac
import pytest
import rasterio.shutil
import xarray as xr

from cmlptr_geo import CmlptrError, CmlptrWarning, open_raster
from cmlptr_geo.readers import window_reader
from cmlptr_geo.readers.storage import remote, signing
from cmlptr_geo.readers.storage.files import File
from tests.readers.loopback import serving
from tests.readers.makers import UTM, assert_values, counts, grid, raster

STORED = counts((2, 200, 200))
no_warning = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")


def fields(href, asset=(), **more):
    data = {"href": href, "type": "image/tiff", "raster:bands": [{"scale": 2}], **dict(asset)}
    return {"type": "Feature", "id": "a", "assets": {"data": data}, **more}


@pytest.fixture(scope="module")
def running():
    with serving() as served:
        yield served


@pytest.fixture
def server(running, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(remote, "PAUSE", 0)
    running.reset(tmp_path_factory.mktemp("served"))
    raster(running.folder / "a.tif", STORED[0])
    return running


@pytest.fixture
def s3(server, monkeypatch):
    """The server as an S3 endpoint, with dummy keys; the URL of its one bucket."""
    settings = {"S3_ENDPOINT": server.host, "HTTPS": "NO", "VIRTUAL_HOSTING": "FALSE"}
    for name, value in {**settings, "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    return f"s3://{server.name}"


@pytest.mark.parametrize(
    ("name", "value", "clear", "centres"),
    [
        ("pc_s2", 1.0, 4, [492, 559, 665, 704, 739, 780, 833, 864, 1610, 2186]),
        ("stactools_s2_c1", 0.9, 4, [492, 560, 665, 704, 741, 783, 833, 865, 1614, 2202]),
        ("earth_search_c1_2025", 0.9, 4, [492, 559, 665, 704, 739, 780, 833, 864, 1610, 2186]),
        ("earth_search_l2a_2023", 1.0, 4, [492, 560, 665, 704, 741, 783, 833, 865, 1614, 2202]),
        ("earth_search_landsat_2023", 0.075, 64, [443, 483, 561, 655, 865, 1609, 2201]),
        ("pc_l9", 0.075, 64, [443, 482, 561, 654, 865, 1608, 2201]),
        ("usgs_l9_2023", 0.075, 64, [443, 482, 561, 654, 865, 1608, 2201]),
        ("dea_l8", 1.0, 1, [443, 483, 561, 655, 865, 1609, 2201]),
    ],
)
@no_warning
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
    array = open_raster(tmp_path / "item.json")
    np.testing.assert_allclose(array[:, 0], [[value, np.nan]] * len(centres), rtol=1e-5)
    np.testing.assert_allclose(array.wavelength, centres, atol=1)
    assert str(array.time.values)[:19] == item["properties"]["datetime"][:19]


def test_a_pystac_item_its_dict_and_its_file_give_the_same(tmp_path):
    raster(tmp_path / "a.tif", STORED[0])
    item = pystac.Item("a", None, None, datetime(2024, 6, 12, tzinfo=UTC), {})
    item.add_asset("red", pystac.Asset("./a.tif"))
    item.set_self_href(str(tmp_path / "item.json"))
    item.save_object()
    for given in (item, item.to_dict(), tmp_path / "item.json"):
        array = open_raster(given)
        assert_values(array, STORED[:1])
        assert (array.time.dt.day, round(array.wavelength.item())) == (12, 665)


def test_a_sentinel_item_says_what_it_lacks(tmp_path):
    assets = {"B04": {"href": str(raster(tmp_path / "a.tif", STORED[0]))}}
    item = {"type": "Feature", "assets": assets, "properties": {"platform": "sentinel-2c"}}
    with pytest.warns(CmlptrWarning) as caught:
        array = open_raster(item)
    assert ["baseline" in str(w.message) for w in caught] == [True, False]
    assert "clouds may stay in" in str(caught[1].message)
    assert array.wavelength.item() == pytest.approx(666.5, abs=0.1)


def test_a_downloaded_items_folder_is_read_without_its_server(tmp_path, server):
    raster(tmp_path / "a.tif", STORED[0])
    item = fields(f"{server.url}/a.tif", stac_version="1.0.0")
    item["assets"]["other"] = {"href": f"{server.url}/b.tif"}
    (tmp_path / "item.json").write_text(json.dumps(item))
    assert_values(open_raster(tmp_path), STORED[:1] * 2)
    assert not server.requests


def sentinel2(folder, names, values, **properties):
    """An item in Earth Search's manner, which declares the offset."""
    assets = {}
    for name, band in zip(names, values, strict=True):
        path = raster(folder / f"{name}.tif", band.astype("uint16"), grid(10))
        assets[name] = {"href": str(path), "raster:bands": [{"scale": 1e-4, "offset": -0.1}]}
    return {"type": "Feature", "id": "S2A_33UUU", "assets": assets, "properties": properties}


@no_warning
@pytest.mark.parametrize("flag", [True, False])
@pytest.mark.parametrize("in_pixels", [0, 1000])
def test_the_pixels_decide_whether_the_offset_has_been_applied(tmp_path, flag, in_pixels):
    fields_and_soil = np.repeat([[300, 900], [400, 1800], [3500, 2600]], 200, 1).reshape(3, 20, 20)
    flagged = {"earthsearch:boa_offset_applied": flag}
    item = sentinel2(tmp_path, ["B02", "B04", "B08"], fields_and_soil + in_pixels, **flagged)
    if flag == bool(in_pixels):
        with pytest.warns(CmlptrWarning, match="its darkest red pixels show otherwise"):
            array = open_raster(item, mask="none")
    else:
        array = open_raster(item, mask="none")
    np.testing.assert_allclose(array, fields_and_soil / 1e4, atol=1e-6)


@no_warning
@pytest.mark.parametrize(
    "ground",
    [(1500, 3800, 4600), (8200, 8000, 7400), (2100, 1500, 3900)],
    ids=["desert", "snow", "haze"],
)
def test_bright_ground_leaves_the_offset_to_the_flag(tmp_path, ground):
    values = np.reshape(ground, (3, 1, 1)) + counts((3, 20, 20), high=300)
    for flag, offset in ((True, 0), (False, -0.1)):
        item = sentinel2(
            tmp_path, ["B02", "B04", "B08"], values, **{"earthsearch:boa_offset_applied": flag}
        )
        np.testing.assert_allclose(open_raster(item, mask="none"), values / 1e4 + offset, atol=1e-6)


def test_an_item_without_its_10_m_bands_says_so(tmp_path):
    with pytest.warns(CmlptrWarning, match="lacks all its 10 m bands"):
        open_raster(sentinel2(tmp_path, ["B05", "B11"], STORED), mask="none")


@no_warning
def test_a_true_colour_picture_is_used_only_if_there_is_nothing_better(tmp_path):
    picture = counts((3, 20, 20), "uint8", high=250)
    visual = {"href": str(raster(tmp_path / "rgb.tif", picture)), "roles": ["visual"]}
    assert_values(open_raster({"type": "Feature", "assets": {"visual": visual}}), picture)
    item = fields(str(raster(tmp_path / "a.tif", STORED[0])))
    item["assets"]["visual"] = visual
    assert_values(open_raster(item), STORED[:1] * 2)


def test_an_enmap_item_takes_its_bands_from_the_metadata_asset(server):
    stem = "ENMAP01-____L2A-DT1_20240612T101500Z_001_V010402_20240613T000000Z"
    bands = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{400 + 100 * n}</wavelengthCenterOfBand>'
        "<FWHMOfBand>7</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand>"
        "</bandID>"
        for n in (1, 2)
    )
    names = {"metadata": "METADATA.XML", "image": "SPECTRAL_IMAGE_COG.TIF"}
    names["quality_cloud"] = "QL_QUALITY_CLOUD_COG.TIF"
    paths = {key: server.folder / f"{stem}-{name}" for key, name in names.items()}
    paths["metadata"].write_text(
        f"<x><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></x>"
    )
    raster(paths["image"], STORED)
    cloud = STORED[0] > 4000
    raster(paths["quality_cloud"], cloud.astype("uint8"))
    assets = {key: {"href": f"{server.url}/{path.name}"} for key, path in paths.items()}
    array = open_raster({"type": "Feature", "id": stem, "assets": assets})
    assert_values(array, np.where(cloud, np.nan, STORED / 1e4))
    assert array.wavelength.values.tolist() == [500, 600]


@pytest.mark.parametrize("faults", [[429] * 8, [502, 503], ["cut", "cut"], ["stall"]], ids=str)
def test_a_flaky_server_is_asked_again(server, monkeypatch, faults):
    monkeypatch.setattr(remote, "STALL_SECONDS", 2 if "stall" in faults else 30)
    server.faults += [500]
    array = open_raster(fields(f"{server.url}/a.tif"))
    server.faults += faults
    assert_values(array, STORED[:1] * 2)
    assert not server.faults


def test_a_throttling_server_gets_the_pause_that_it_asks_for(server, monkeypatch):
    pauses = []

    def wait(seconds):
        pauses.append(seconds)
        server.faults = []

    monkeypatch.setattr(remote, "sleep", wait)
    (server.folder / "item.json").write_text(json.dumps(fields("a.tif")))
    server.retry_after = 45
    for given in (fields(f"{server.url}/a.tif"), f"{server.url}/item.json"):
        server.faults += [503] * 99
        open_raster(given)
    assert pauses == [45, 45]


def test_a_plain_url_is_asked_again_after_it_failed(server):
    server.faults += [403] * 99
    with pytest.raises(CmlptrError, match=r"403 Forbidden.*check your access"):
        open_raster(f"{server.url}/a.tif")
    server.faults = []
    assert_values(open_raster(f"{server.url}/a.tif"), STORED[:1])


def test_a_bucket_is_asked_again_and_never_billed_unasked(server, s3):
    server.faults += [403] * 99
    with pytest.raises(CmlptrError, match="AWS_REQUEST_PAYER=requester"):
        open_raster(fields(f"{s3}/a.tif"))
    server.faults = [500] * 3
    assert_values(open_raster(fields(f"{s3}/a.tif")), STORED[:1] * 2)
    assert not [headers for headers in server.headers if "x-amz-request-payer" in headers]


def test_a_providers_own_bucket_is_not_looked_for_at_amazon(server, monkeypatch):
    """No request can leave: a link that is not loopback's fails the test before GDAL has it."""
    through_gdal = remote.through_gdal

    def only_loopback(action, url, *rest):
        assert url.startswith(server.url)
        return through_gdal(action, url, *rest)

    monkeypatch.setattr(remote, "through_gdal", only_loopback)
    for name in ("AWS_S3_ENDPOINT", "AWS_ENDPOINT_URL"):
        monkeypatch.delenv(name, raising=False)
    alternate = {"alternate": {"https": {"href": f"{server.url}/a.tif"}}}
    assert_values(open_raster(fields("s3://eodata/a.tif", alternate)), STORED[:1] * 2)
    schemes = {"storage:schemes": {"own": {"type": "custom-s3", "platform": "https://store.test"}}}
    with pytest.raises(CmlptrError, match=r"set AWS_S3_ENDPOINT=store\.test"):
        open_raster(fields("s3://images/a.tif", {"storage:refs": ["own"]}, properties=schemes))


def test_a_login_page_is_called_one(server):
    (server.folder / "item.json").write_text(json.dumps(fields("a.tif")))
    server.login = "me:word"
    for given in (fields(f"{server.url}/a.tif"), f"{server.url}/a.tif", f"{server.url}/item.json"):
        with pytest.raises(CmlptrError, match="probably a login page"):
            open_raster(given)


def test_a_login_by_netrc_and_cookies_needs_no_more_settings(server, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password word\n")
    monkeypatch.setenv("GDAL_HTTP_NETRC_FILE", str(tmp_path / "netrc"))
    server.login = "me:word"
    assert_values(open_raster(fields(f"{server.url}/a.tif")), STORED[:1] * 2)


def test_a_users_own_signature_is_renewed_and_never_shown(server, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    blob = rf"http://{server.host}/(?P<account>\w+)/(?P<container>a)"
    monkeypatch.setattr(signing, "_BLOB", blob)
    monkeypatch.setenv("PC_SDK_SAS_URL", f"{server.url}/tokens")
    (token := server.folder / "tokens" / server.name / "a").parent.mkdir(parents=True)
    token.write_text(json.dumps({"token": "sig=SECRET1%2B", "msft:expiry": "2100-01-01T00:00:00Z"}))
    # The link only says whose item this is, and is never followed.
    links = [{"rel": "root", "href": f"{signing.PLANETARY_COMPUTER}/api/stac/v1"}]
    array = open_raster(fields(f"{server.url}/a.tif?sig=SECRET0", links=links))
    other = open_raster(fields(f"{server.url}/a.tif?sig=SECRET9"))
    assert not [path for path in server.requests if "tokens" in path]
    server.refused = ["sig=SECRET0", "sig=SECRET9"]
    assert_values(pickle.loads(pickle.dumps(array)), STORED[:1] * 2)
    assert server.requests[-1].endswith("?sig=SECRET1%2B")
    with pytest.raises(CmlptrError, match=r"a\.tif answered 403.*may have expired") as caught:
        other.compute()
    causes = f"{caught.value.__cause__} {caught.value.__cause__.__cause__}"
    assert "SECRET" not in f"{caught.value} {causes} {array} {other} {caplog.text}"


def test_a_recorded_items_blobs_are_signed_for_their_container(shared, server, monkeypatch):
    """Only the token is fetched, from loopback; no link is opened."""
    monkeypatch.setenv("PC_SDK_SAS_URL", server.url)
    (token := server.folder / "sentinel2l2a01" / "sentinel2-l2").parent.mkdir()
    token.write_text(json.dumps({"token": "sig=secret", "msft:expiry": "2100-01-01T00:00:00Z"}))
    assets = json.loads((shared / "data/files/stac_items/pc_s2.json").read_text())["assets"]
    for href in (assets["B02"]["href"], assets["SCL"]["href"]):
        url, sign = signing.split_signature(href)
        assert sign(url, False) == f"{href}?sig=secret"
    assert len(server.requests) == 1
    assert signing.split_signature(href.replace("sentinel2l2a01", "mine"))[1] is None


def test_an_item_by_its_url_and_an_asset_that_is_not_there(server):
    (server.folder / "items").mkdir()
    for name in ("item.json", "items/HLS.S30.T33UUU.2024164T101559.v2.0"):
        (server.folder / name).write_text(json.dumps(fields(f"{server.url}/a.tif")))
        server.faults += [502]
        assert_values(open_raster(f"{server.url}/{name}"), STORED[:1] * 2)
    with pytest.raises(CmlptrError, match=r"b\.tif answered 404"):
        open_raster(fields(f"{server.url}/b.tif"))


def test_a_remote_item_cannot_point_at_local_files(server):
    local, links = server.folder / "a.tif", [{"rel": "self", "href": f"{server.url}/item.json"}]
    for href in (local.as_uri(), f"/vsizip/{local}", f"GTIFF_DIR:1:{local}"):
        with pytest.raises(CmlptrError, match="comes from a server but points at"):
            open_raster(fields(href, links=links))
    with pytest.raises(CmlptrError, match="answered 404"):  # a path is one on that server
        open_raster(fields("/a.tif", links=links))
    rasterio.shutil.copy(local, server.folder / "list.vrt", "VRT")
    text = (server.folder / "list.vrt").read_text()
    text = re.sub(r'relativeToVRT="1">[^<]*', f'relativeToVRT="0">{local}', text)
    (server.folder / "list.tif").write_text(text)
    with pytest.raises(CmlptrError, match="not recognized"):
        open_raster(fields("list.tif", links=links))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("version", "layout"),
    [(2, {"chunks": (1100, 1100)}), (3, {"chunks": (100, 100), "shards": (1200, 1200)})],
)
def test_an_eopf_store_on_a_server_is_fetched_only_where_it_is_read(server, version, layout):
    values, name = counts((1, 1200, 1200), "uint16"), "S2A_MSIL2A_20250811T112131.zarr"
    steps = 5 + 10 * np.arange(1200)
    attrs = {"scale_factor": 1e-4, "add_offset": -0.1, "proj:code": UTM}
    band = xr.Dataset(
        {"b02": (("y", "x"), values[0], attrs)}, {"x": 4e5 + steps, "y": 58e5 - steps}
    )
    group = "measurements/reflectance/r10m"
    band.to_zarr(server.folder / name, group=group, zarr_format=version, encoding={"b02": layout})
    item = {"type": "Feature", "assets": {"SR_10m": {"href": f"{server.url}/{name}/{group}"}}}

    def pixels_sent():
        return sum(size for path, size in server.sent if re.search(r"b02/(c/|\d)", path))

    server.faults += [502]
    array = open_raster(item, mask="none")
    assert pixels_sent() == 0
    reader = window_reader(array)
    for top in (0, 200, 1050):
        window = slice(top, top + 100), slice(1000, 1150)
        np.testing.assert_allclose(reader.read(*window), values[:, *window] / 1e4 - 0.1, atol=1e-6)
    assert pixels_sent() < (1.05 if version == 2 else 0.15) * values.nbytes
