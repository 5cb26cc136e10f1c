import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import input_files, open_raster, window_reader
from tests.readers.makers import UTM, assert_values, counts, grid, raster

STORED = counts((3, 40, 50))


def test_nodata_is_masked_before_scaling_and_negatives_are_data(tmp_path):
    stored = STORED.copy()
    stored[1, 2, 3], stored[:, 5, 5], stored[0, 0, 0] = -9999, 0, -40
    array = open_raster(raster(tmp_path / "a.tif", stored, nodata=-9999, scale=(1e-4, -0.1)))
    assert_values(array, np.where(stored == -9999, np.nan, stored * 1e-4 - 0.1))
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))


def test_zero_in_every_band_is_a_border_unless_nodata_is_given(tmp_path):
    stored = STORED.copy()
    stored[:, :4], stored[0, 9, 9] = 0, 0
    path = raster(tmp_path / "a.tif", stored, scale=(1, 5))
    expected = stored + 5.0
    assert_values(open_raster(path, nodata=-1), expected)
    expected[:, :4] = np.nan
    assert_values(open_raster(path), expected)


def test_extreme_float_nodata_and_infinities(tmp_path):
    stored, lowest = STORED.astype("float64"), np.finfo("float64").min
    stored[0, 0, :2] = lowest, np.inf
    assert open_raster(raster(tmp_path / "a.tif", stored, nodata=lowest)).isnull().sum() == 2


@pytest.mark.parametrize(
    "tag",
    [
        lambda c: {"wavelength": c, "fwhm": 5.57, "wavelength_units": "Nanometers"},
        lambda c: {"Wavelength": c / 1000, "FWHM": 0.00557, "Wavelength_Units": "µm"},
        lambda c: {"center_wavelength": c / 1000, "fwhm": 5.57},
        lambda c: {"wavelength": f"{c} nm", "fwhm": "5,57"},
        lambda c: {"ns": "IMAGERY", "CENTRAL_WAVELENGTH_UM": c / 1000, "FWHM_UM": 0.00557},
    ],
)
def test_wavelength_tags(tmp_path, tag):
    centres = [2200.5, 450.25, 900]
    array = open_raster(raster(tmp_path / "a.tif", STORED, tags=map(tag, centres)))
    np.testing.assert_allclose(array.wavelength, centres)
    np.testing.assert_allclose(array.fwhm, 5.57)


@pytest.mark.parametrize(
    ("names", "centres"),
    [
        (["b1 (0.5 Micrometers)", "600nm", "R_700.5_nm"], [500, 600, 700.5]),
        (["Band_503", "Band_510", "Band_519"], [503, 510, 519]),
        (["Band 401", "Band 402", "Band 403"], [np.nan] * 3),
        (["B1", "B2", "B3"], [np.nan] * 3),
        (["red", "green", "blue"], [665, 560, 492]),
    ],
)
def test_wavelengths_in_band_names(tmp_path, names, centres):
    array = open_raster(raster(tmp_path / "a.tif", STORED, names=names))
    np.testing.assert_allclose(array.wavelength, centres, atol=0.5)


def test_a_header_beside_a_tiff_gives_its_bands(tmp_path):
    path = raster(tmp_path / "a.tif", STORED)
    (tmp_path / "a.hdr").write_text(
        "ENVI\nfile type = TIFF\nwavelength = {1,1.5,2}\nbbl={1,0,1}\ndata gain values={2,2,2}"
    )
    for given_path in (path, tmp_path / "a.hdr"):
        array = open_raster(given_path)
        assert array.wavelength.values.tolist() == [1000, 1500, 2000]
        assert array.good.values.tolist() == [True, False, True]
        assert_values(array, STORED * 2)


def test_near_infrared_marked_as_alpha_is_a_band_and_true_alpha_is_a_mask(tmp_path):
    stored = counts((4, 40, 50), "uint8", high=255)
    stored[3, :5] = 0
    path = raster(tmp_path / "rgbn.tif", stored)
    with rasterio.open(path) as dataset:
        assert dataset.colorinterp[3].name == "alpha"
    assert_values(open_raster(path), stored)
    stored[3, 5:] = 255
    expected = np.where(stored[3], stored[:3], np.nan)
    assert_values(open_raster(raster(tmp_path / "rgba.tif", stored)), expected)


def test_internal_mask(tmp_path):
    path, valid = raster(tmp_path / "a.tif", STORED), STORED[0] > 1000
    with rasterio.open(path, "r+") as dataset:
        dataset.write_mask(valid)
    assert_values(open_raster(path), np.where(valid, STORED, np.nan))


@pytest.fixture(scope="module")
def tiled(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiled") / "Höhe 1.TIF"
    return raster(path, STORED, tiled=True, blockxsize=16, blockysize=16)


@given(st.slices(3), st.slices(40), st.slices(50))
def test_any_slice_through_a_pickled_reader(tiled, bands, rows, cols):
    reader = pickle.loads(pickle.dumps(window_reader(open_raster(tiled))))
    np.testing.assert_array_equal(reader[bands, rows, cols], STORED[bands, rows, cols])


def test_only_untouched_pixels_keep_their_reader(tiled):
    array = open_raster(tiled)
    assert window_reader(array.assign_attrs(note="x")) is not None
    for changed in (array * 2, array[::-1], array[:, 1:], array.transpose(), array.compute()):
        assert window_reader(changed) is None


def test_identity_follows_the_file_and_the_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = raster(tmp_path / "a.tif", STORED)
    first = open_raster("a.tif")
    assert input_files(first) == (path,)
    assert first.data.name == open_raster(path).data.name != open_raster(path, scale=2).data.name
    assert_values(first, STORED)
    raster(path, STORED[:2] + 1)
    assert open_raster(path).data.name != first.data.name
    assert_values(open_raster(path), STORED[:2] + 1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", {}),
        ("a.tif", {"tiled": True, "bigtiff": "YES", "compress": "deflate", "endianness": "BIG"}),
        ("a.tif", {"tags": [{"wavelength": 500}] * 3, "nodata": 0}),
        ("a.jp2", {}),
    ],
)
def test_a_truncated_file_is_refused_at_open(tmp_path, name, options):
    path = raster(tmp_path / name, STORED, **options)
    whole = path.read_bytes()
    assert_values(open_raster(path), STORED)
    for length in (len(whole) // 2, len(whole) - 20):
        path.write_bytes(whole[:length])
        with pytest.raises(CmlptrError, match=f"{name} is truncated"):
            open_raster(path)


def test_a_damaged_block_names_the_file_and_the_window(tmp_path):
    path = raster(tmp_path / "a.tif", STORED, compress="deflate")
    data = path.read_bytes()
    path.write_bytes(data[:1000] + bytes(len(data) - 1000))
    with pytest.raises(CmlptrError, match=r"rows 30:35, columns 2:9 of .*a\.tif") as raised:
        window_reader(open_raster(path)).read(slice(30, 35), slice(2, 9))
    assert isinstance(raised.value.__cause__, rasterio.RasterioIOError)
    assert "TIFFRead" in str(pickle.loads(pickle.dumps(raised.value.__cause__.__cause__)))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_an_image_with_control_points_only_is_refused(tmp_path):
    points = [GroundControlPoint(r, c, 9 * c, -9 * r) for r, c in ((0, 0), (0, 9), (9, 0))]
    with pytest.raises(CmlptrError, match="orthorectified"):
        open_raster(raster(tmp_path / "a.tif", STORED, Affine.identity(), gcps=points))


@pytest.mark.parametrize(
    ("path", "message"),
    [("nowhere.tif", "does not exist"), ([], "expected a path"), (__file__, Path(__file__).name)],
    ids=["missing", "none", "no raster"],
)
def test_what_is_no_raster(path, message):
    with pytest.raises(CmlptrError, match=message):
        open_raster(path)
