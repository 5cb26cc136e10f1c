import numpy as np
import pytest
import xarray as xr
from affine import Affine

from cmlptr_geo.core.arrays.labelled import bands_of, label, without_credentials
from cmlptr_geo.core.bands import Bands, Curve
from tests.readers.makers import UTM, grid


def labelled(centres, transform=None):
    curve = Curve(np.array([490.0, 500, 510]), np.array([0, 1, 0.5]))
    good = np.array([True, False, True])
    bands = Bands(("a", "b", "c"), np.array(centres), np.full(3, 9.0), good, (None, curve, None))
    return label(np.zeros((3, 4, 5), "float32"), bands, transform or grid(30), UTM)


def test_bands_and_grid_survive_netcdf(tmp_path):
    labelled([400.0, 500, 600]).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc", decode_coords="all") as array:
        bands = bands_of(array)
        assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    assert bands.names == ("a", "b", "c")
    assert bands.good.tolist() == [True, False, True]
    assert bands.curves[1].response.tolist() == [0, 1, 0.5]


@pytest.mark.parametrize("centres", [[400.0, 500, 600], [600.0, 400, 500], [500.0, np.nan, 400]])
def test_selection_by_wavelength_in_any_order(centres):
    array = labelled(centres)
    assert array.sel(wavelength=480, method="nearest").band == centres.index(500) + 1
    assert sorted(array.sel(wavelength=slice(390, 510)).wavelength.values) == [400, 500]


@pytest.mark.parametrize(
    ("values", "units"), [([0.5, 2.2], None), ([5e-7, 2.2e-6], "m"), ([500, 2200], "Micrometers")]
)
def test_wavelengths_become_nanometres(values, units):
    array = xr.DataArray([1, 2], {"wavelength": ("band", values, {"units": units})}, ["band"])
    np.testing.assert_allclose(bands_of(array).wavelength, [500, 2200])


def test_wavelength_can_become_the_dimension():
    array = labelled([400.0, 500, 600]).swap_dims(band="wavelength")
    assert array.sel(wavelength=480, method="nearest").band == 2


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([450, 860], [450, 860]),
        ([0.45, 2.2], [450, 2200]),
        ([1, 2], np.nan),
        ([310, 420], np.nan),
        ([1.5, 3.5], np.nan),
    ],
)
def test_band_labels_are_wavelengths_only_if_they_cannot_be_numbering(labels, expected):
    array = xr.DataArray([1, 2], {"band": labels}, ["band"])
    np.testing.assert_allclose(bands_of(array).wavelength, expected)


def test_a_slice_of_a_rotated_grid_knows_its_place():
    array = labelled([400.0, 500, 600], grid(30) @ Affine.rotation(20))[:, 1:, 2:]
    assert "x" not in array.coords
    assert (array.row[0], array.column[0]) == (1, 2)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://me:p@ss@example.org/a.tif?sig=1#x", "https://example.org/a.tif"),
        ("/vsicurl/https://example.org/a.tif?sig=1", "/vsicurl/https://example.org/a.tif"),
        ("/vsicurl?cookie=1&url=x", "/vsicurl"),
        ("/data/why?/me@home #2.tif", "/data/why?/me@home #2.tif"),
    ],
)
def test_credentials_are_dropped_from_urls_only(given, shown):
    assert without_credentials(given) == shown
