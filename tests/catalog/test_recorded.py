"""Recorded items of the public catalogues, replayed from loopback with synthetic pixels."""

import gzip
import json
import re

import numpy as np
import pytest
import zarr
from rasterio.warp import transform_bounds
from shapely import box
from shapely.geometry import mapping

from cmlptr_geo import open_raster
from cmlptr_geo.readers import window_reader
from tests.catalog.test_search import found, names
from tests.readers.loopback import serving
from tests.readers.makers import raster

pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")


@pytest.fixture
def served(tmp_path):
    with serving() as server:
        server.reset(tmp_path)
        yield server


def replayed(path, image, server, offset, drop=()):
    """The item with no link but to loopback. Every band has one band of `image`."""
    item = json.loads(path.read_text())
    item["bbox"] = transform_bounds(image.rio.crs, 4326, *image.rio.bounds())
    item |= {"geometry": mapping(box(*item["bbox"])), "links": []}
    item["assets"] = {key: asset for key, asset in item["assets"].items() if key not in drop}
    for number, (key, asset) in enumerate(item["assets"].items()):
        name = f"{item['id']}/{key}/{asset['href'].rpartition('/')[2]}"
        asset.pop("alternate", None)
        asset["href"] = f"{server.url}/{name}"
        values = image.values[number % len(image)] * 1e4 + offset
        values = np.full_like(values, 4) if key.lower() == "scl" else values
        if name.endswith(".tif"):
            raster(server.folder / name, values.astype("uint16"), image.rio.transform())
    assert set(re.findall(r'"href": "\w+://([^/]*)', json.dumps(item))) == {server.host}
    return item


def test_earth_search_s_older_collection_stands_in_for_an_incomplete_item(shared, scene, served):
    folder, ten_metres = shared / "data/files/stac_items", ("blue", "green", "red", "nir")
    items = [
        replayed(folder / "earth_search_c1_2025.json", scene.msi, served, 1000, ten_metres),
        replayed(folder / "earth_search_l2a_2025.json", scene.msi, served, 0),
    ]
    listed = {"type": "FeatureCollection", "features": items}
    (served.folder / "items.json").write_text(json.dumps(listed))
    choice, (day,) = found(scene.hsi, f"{served.url}/items.json", date="2025-07-30")
    assert names(choice) == [["S2B_20EPT_20250731_0_L2A"]] and len(day) == 10
    assert day.min() >= scene.msi.min() - 1e-3 and day.max() <= scene.msi.max()


def write_metadata(node, folder, version):
    """The metadata of a recorded store, with its coordinates and no pixel."""
    folder.mkdir(parents=True)
    own = {key: value for key, value in node.items() if key != "members"}
    if version == 3:
        own.pop("consolidated_metadata", None)
        (folder / "zarr.json").write_text(json.dumps(own))
    else:
        (folder / ".zattrs").write_text(json.dumps(own.pop("attributes")))
        (folder / (".zarray" if "shape" in own else ".zgroup")).write_text(json.dumps(own))
    for name, member in node.get("members", {}).items():
        if name not in ("quality", "geometry", "meteorology", "detector_footprint"):
            write_metadata(member, folder / name, version)
    for axis, edge, sign in (("x", 600_000, 1), ("y", 4_600_020, -1)):
        if axis in node.get("members", {}):
            array = zarr.open_array(folder / axis)
            array[:] = edge + sign * 109_800 / array.shape[0] * (np.arange(array.shape[0]) + 0.5)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize(
    ("name", "version"), [("eopf_s2c_store.json", 2), ("eopf_geozarr_v3_store.json.gz", 3)]
)
def test_a_whole_eopf_scene_opens_without_a_pixel_fetched(shared, served, name, version):
    data = (shared / "data/files/stac_items" / name).read_bytes()
    store = served.folder / "S2C_MSIL2A_20250811T112131.zarr"
    write_metadata(json.loads(gzip.decompress(data) if "gz" in name else data), store, version)
    zarr.consolidate_metadata(store)
    item = json.loads((shared / "data/files/stac_items/eopf_item.json").read_text())
    href = f"{served.url}/{store.name}/measurements/reflectance"
    item |= {"links": [], "assets": {"reflectance": {"href": href}}}

    def chunks_asked_for():
        return [path for path in served.requests if re.search(r"/(b\w\w|scl)/(c/|\d)", path)]

    array = open_raster(item)
    assert array.shape == (10, 10980, 10980) and array.rio.crs == "EPSG:32629"
    assert not chunks_asked_for()
    assert np.isnan(window_reader(array).read(slice(9000, 9010), slice(100, 110), [0])).all()
    assert len(chunks_asked_for()) == 2  # the band's and the mask's
