"""Producers' masks by their names, and any other by its bits, classes or layers."""

import numpy as np
import pytest
import xarray as xr

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import open_raster
from tests.readers.makers import UTM, counts, grid, raster
from tests.readers.test_multispectral import SCL, safe
from tests.readers.test_nested import axes

pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")
STORED = counts((2, 4, 4))
CODES = np.arange(16, dtype="uint16").reshape(4, 4)


@pytest.fixture
def image(tmp_path):
    return raster(tmp_path / "image.tif", STORED)


def left_out(array):
    return np.flatnonzero(array.isnull().all("band")).tolist()


@pytest.mark.parametrize(
    ("name", "clear", "cloudy"),
    [
        ("a_SCL_20m", [2, 4, 5, 6, 7, 11], [0, 1, 3, 8, 9, 10]),
        ("a_QA_PIXEL", [21824, 21952, 30048], [1, 22280, 23888, 54596]),
        ("a.Fmask", [0, 64, 96, 144, 192], [66, 68, 72, 255]),
        ("a_final_fmask", [1, 4, 5], [0, 2, 3]),
        ("a_Fmask4", [0, 1, 3], [2, 4, 255]),
        ("QA60", [0], [1024, 2048]),
        ("MSK_CLDPRB_20m", [0, 49], [50, 100]),
        ("a_data_mask", [1], [0]),
        ("a-QL_QUALITY_CIRRUS_COG", [0, 1], [2, 3]),
    ],
)
def test_a_mask_file_is_read_by_its_producers_codes(tmp_path, image, name, clear, cloudy):
    values = np.array((cloudy + clear * 16)[:16], "uint16").reshape(4, 4)
    mask = raster(tmp_path / f"{name}.tif", values)
    assert left_out(open_raster(image, mask=mask)) == list(range(len(cloudy)))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"mask_bits": 3}, range(8, 16)),
        ({"mask_bits": "1 - 3"}, range(2, 16)),
        ({"mask_classes": "3,8-10"}, [3, 8, 9, 10]),
        ({"mask_classes": [0, 15]}, [0, 15]),
        ({"mask_keep": "0-13"}, [14, 15]),
        ({"mask_bits": [3], "mask_classes": 1}, [1, *range(8, 16)]),
    ],
)
def test_bits_and_classes_in_a_file_or_a_layer(tmp_path, image, settings, expected):
    single = raster(tmp_path / "a_SCL.tif", CODES)
    layers = np.array([*STORED, CODES], "uint16")
    stacked = raster(tmp_path / "stack.tif", layers, names=["p", "q", "flags"])
    dataset = xr.Dataset({"flags": (("y", "x"), CODES)}, axes(shape=(4, 4))).rio.write_crs(UTM)
    dataset.assign(cube=(("band", "y", "x"), STORED)).rio.write_crs(UTM).to_netcdf(
        tmp_path / "a.nc"
    )
    np.save(tmp_path / "a.npy", CODES)
    for path, where in (
        (image, {"mask": single}),
        (image, {"mask": stacked, "mask_layer": 3}),
        (image, {"mask": stacked, "mask_layer": "Flags"}),
        (image, {"mask": tmp_path / "a.nc", "mask_layer": "flags"}),
        (image, {"mask": tmp_path / "a.npy"}),
        (stacked, {"mask_layer": "flags"}),
        (tmp_path / "a.nc", {"mask_layer": "flags"}),
    ):
        array = open_raster(path, **where, **settings)
        assert (len(array), left_out(array)) == (2, list(expected)), where


def test_a_products_own_layer_can_be_read_by_other_classes(tmp_path):
    folder = safe(tmp_path / "a.SAFE")
    for where in ({"mask_layer": "scl"}, {"mask": next(folder.rglob("*SCL*"))}):
        array = open_raster(folder, mask_classes=11, **where)
        np.testing.assert_array_equal(array[1, 1::2, 1::2].isnull(), SCL == 11)


def test_a_mask_that_takes_nearly_all_is_doubted_with_advice_that_works(tmp_path, image):
    mask = raster(tmp_path / "usable.tif", (CODES > 0).astype("uint8"))
    with pytest.warns(CmlptrWarning, match="94%.*commonest value is 1.*mask_keep="):
        assert len(left_out(open_raster(image, mask=mask))) == 15
    assert left_out(open_raster(image, mask=mask, mask_keep=1)) == [0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mask_bits": 1, "mask": None}, "but no mask"),
        ({"mask_bits": "64"}, "mask_bits=.* has '64'; give whole numbers from 0 to 62"),
        ({"mask_classes": "cloud"}, "has 'cloud'"),
        ({"mask_layer": 3}, "no layer .?3.*one of band 1, band 2"),
        ({"mask_layer": "qa", "mask": None}, "no layer 'qa'"),
    ],
)
def test_refusals(image, settings, message):
    with pytest.raises(CmlptrError, match=message):
        open_raster(image, **{"mask": image, **settings})


def test_a_mask_need_cover_only_one_tile(tmp_path, image):
    east = raster(tmp_path / "east.tif", STORED, grid(30, left=400_120))
    mask = raster(tmp_path / "m.tif", CODES)
    assert left_out(open_raster([image, east], mask=mask, mask_classes=5)) == [9]
