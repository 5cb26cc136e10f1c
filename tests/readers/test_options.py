import numpy as np
import pytest
from affine import Affine
from rasterio.warp import calculate_default_transform, transform

from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import input_files, open_raster
from tests.readers.makers import UTM, assert_values, counts, grid, raster

STORED = counts((2, 12, 12))


@pytest.fixture
def path(tmp_path):
    return raster(tmp_path / "a.tif", STORED, scale=(3, 4), nodata=STORED[0, 0, 0])


def masked(array):
    return np.argwhere(array.isnull().all("band").values).tolist()


def test_options_replace_what_the_file_says(path):
    nodata = STORED[1, 1, 1]
    array = open_raster(path, scale=0.5, offset=-1, nodata=nodata, crs="32632", wavelengths=[1, 2])
    assert_values(array, np.where(nodata == STORED, np.nan, STORED * 0.5 - 1))
    assert array.rio.crs == "EPSG:32632"
    assert array.wavelength.values.tolist() == [1000, 2000]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wavelengths": "400,500,600"}, "2 bands but 3 wavelengths.*wavelengths="),
        ({"wavelengths": "400,5OO"}, "no file '400,5OO'"),
        ({"crs": "UTM please"}, "crs="),
        ({"mask": "nowhere.tif"}, "mask="),
        ({"wavelenghts": [1, 2]}, "did you mean 'wavelengths'"),
    ],
)
def test_errors_name_the_option(path, settings, message):
    with pytest.raises(CmlptrError, match=message):
        open_raster(path, **settings)


@pytest.mark.parametrize(
    ("mask_grid", "expected"),
    [
        (grid(30), [[4, 5]]),
        (grid(10), [[1, 1]]),
        (grid(60), [[8, 10], [8, 11], [9, 10], [9, 11]]),
        (grid(30, left=400_015), [[4, 5], [4, 6]]),
        (Affine(30, 0, 400_000, 0, 30, 5_800_000 - 360), [[7, 5]]),
    ],
)
def test_a_mask_on_any_grid_takes_every_pixel_it_touches(path, tmp_path, mask_grid, expected):
    flags = np.zeros((12, 12), "uint8")
    flags[4, 5] = 1
    mask = raster(tmp_path / "mask.tif", flags, mask_grid)
    array = open_raster(path, mask=mask)
    assert masked(array) == expected
    assert masked(array[:, 1:, 1:]) == [[row - 1, col - 1] for row, col in expected]
    assert mask in input_files(array)


def test_a_mask_in_another_crs(path, tmp_path):
    box = (400_000, 5_799_640, 400_360, 5_800_000)
    degrees, width, height = calculate_default_transform(UTM, "EPSG:4326", 60, 60, *box)
    (lon,), (lat,) = transform(UTM, "EPSG:4326", [400_165], [5_799_865])
    col, row = ~degrees @ (lon, lat)
    flags = np.zeros((height, width), "uint8")
    flags[int(row), int(col)] = 1
    mask = raster(tmp_path / "mask.tif", flags, degrees, crs="EPSG:4326")
    assert masked(open_raster(path, mask=mask)) == [[4, 5]]


def test_a_mask_of_another_place_is_refused(path, tmp_path):
    mask = raster(tmp_path / "mask.tif", STORED[0], grid(30, left=500_000))
    with pytest.raises(CmlptrError, match="does not overlap"):
        open_raster(path, mask=mask)


def test_single_bands_of_two_sizes_keep_their_own_grids(tmp_path):
    fine, coarse = counts((12, 12)), counts((5, 6), seed=1)
    fine[0, 0] = 0  # the other band has data there
    files = [raster(tmp_path / "x_nir.tif", coarse, grid(20)), tmp_path / "x_red.tif"]
    raster(files[1], fine, grid(10))
    array = open_raster(files)
    repeated = np.vstack([np.kron(coarse, np.ones((2, 2))), np.full((2, 12), np.nan)])
    assert_values(array, [repeated, fine])
    assert_values(array[:, 3:11, 5:], np.array([repeated, fine])[:, 3:11, 5:])
    assert array.pixel_width.values.tolist() == [20, 10]
    np.testing.assert_allclose(array.wavelength, [833, 665], atol=1)
