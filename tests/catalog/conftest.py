"""One catalogue for all tests. Its best day is neither the nearest nor the clearest on paper."""

import numpy as np
import pytest
from affine import Affine

from cmlptr_geo.readers.storage import remote
from tests.catalog.servers import item, redirect_names, serving
from tests.scenes import make_scene, raster, save


@pytest.fixture(scope="package")
def scene():
    return make_scene((96, 96), bands=12, noise=0.002)


@pytest.fixture(scope="package")
def cube(scene, tmp_path_factory):
    return save(scene.hsi, tmp_path_factory.mktemp("cube") / "hsi.tif")


@pytest.fixture(scope="package")
def catalogue(scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")

    def listed(name, day, image, collection="sentinel-2-l2a", href=None, cloud=0):
        save(image, folder / f"{name}.tif", tiled=True, blockxsize=32, blockysize=32)
        assets = {"data": {"href": href or f"{name}.tif"}}
        return item(name, day, image, assets, collection, **{"eo:cloud_cover": cloud})

    right = scene.msi
    other = make_scene((96, 96), bands=12, noise=0.002, seed=1).msi
    elsewhere = right.assign_coords(x=right.x + 9000)
    wide = raster(np.tile(right, (1, 9, 9)), right.rio.transform() @ Affine.translation(-384, -384))
    next_zone = right[..., 20:].rio.reproject("EPSG:32632", resolution=10, nodata=np.nan)
    items = [
        listed("changed", "2024-06-12", other),
        listed("masked", "2024-06-14", right * np.nan),
        listed("west", "2024-06-30", right[..., :60], cloud=60),
        listed("east", "2024-06-30", right[..., 48:], cloud=60),
        listed("elsewhere", "2024-06-13", elsewhere),
        listed("late", "2024-09-01", right),
        listed("local", "2024-06-12", right, "local", href=f"file://{folder}/local.tif"),
        listed("dead", "2024-06-12", right, "patchy", href="missing.tif"),
        listed("alive", "2024-06-20", right, "patchy"),
        listed("wide", "2024-06-12", wide, "wide"),
        listed("zone32", "2024-06-12", next_zone, "zones"),
        listed("zone33", "2024-06-12", right[..., :30], "zones"),
    ]
    with serving(folder, items) as server:
        yield server


@pytest.fixture
def server(catalogue, monkeypatch):
    catalogue.reset()
    redirect_names(monkeypatch, catalogue)
    monkeypatch.setattr(remote, "PAUSE", 0)
    return catalogue
