import logging

import numpy as np
import pytest
import rioxarray

from cmlptr_geo import CmlptrError
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.readers import open_raster
from tests.readers.makers import arrays_of, assert_values, counts, envi, raster

STORED = counts((8, 6, 8))
NAMES = ["lon", "B2", "B3", "B4", "B8", "B11", "B12", "NDVI"]


@pytest.mark.parametrize(
    ("bands", "others"),
    [
        ("B2 B3 B4 B8", "AOT WVP TCI_R MSK_SNWPRB QA10"),
        ("SR_B2 SR_B3 SR_B4 SR_B5", "SR_QA_AEROSOL ST_B10 ST_EMIS ST_QA"),
        ("B1 B2 B3 B4 B5 B6 B7", "B10 B11 SAA VZA"),
        ("B02 B03 B04 B08", "sunZenithAngles viewAzimuthMean view_zenith_B2 longitude lat"),
        ("blue green red nir08", "lwir11 atran cdist drad urad trad emis emsd snow"),
        ("B2 B3 B4", "B2_stdDev B3_uncertainty elevation ndvi"),
        ("cloud_free_red cloud_free_nir", "cloud_probability"),
    ],
)
def test_layers_that_are_no_spectra_are_left_out(tmp_path, caplog, bands, others):
    names = [*others.split()[:1], *bands.split(), *others.split()[1:]]
    stored = counts((len(names), 6, 8))
    path = raster(tmp_path / "a.tif", stored, names=names)
    for given in (path, rioxarray.open_rasterio(path).drop_encoding()):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            (array,) = arrays_of(given)
        assert array.band_name.values.tolist() == bands.split()
        assert_values(array, stored[1 : 1 + len(array)])
        assert all(name in caplog.text for name in others.split())


def test_a_cube_sheds_thermal_bands_a_second_quantity_and_named_extras(tmp_path):
    centres = np.arange(400, 1000, 20)
    names = [*(f"{c} nm" for c in (*centres, 10_500)), *(f"sigma {c} nm" for c in centres), "slope"]
    stored = counts((len(names), 4, 4))
    array = open_raster(envi(tmp_path / "a.img", stored, f"band names = {{{','.join(names)}}}"))
    assert_values(array, stored[:30])


@pytest.mark.parametrize(
    ("choice", "layers"),
    [
        ("B04, b2", [1, 3]),
        ("B1*", [5, 6]),
        ("2-4,7", [1, 2, 3, 6]),
        ([2, "B8"], [1, 4]),
        (range(2, 4), [1, 2]),
        ("500-900nm", [2, 3, 4]),
        ("0.56 µm;1.5-2.5um", [2, 5, 6]),
        ("!B8", [1, 2, 3, 5, 6]),
        ("*,!1000-2500nm", [1, 2, 3, 4]),
        ("B4,NDVI", [3, 7]),
    ],
)
def test_bands_are_chosen(tmp_path, choice, layers):
    array = open_raster(raster(tmp_path / "a.tif", STORED, names=NAMES), bands=choice)
    assert_values(array, STORED[layers])
    assert array.band_name.values.tolist() == [NAMES[i] for i in layers]


@pytest.mark.parametrize("choice", ["B5", "400-900", "0", "1200nm", "!*"])
def test_a_choice_that_finds_nothing_says_what_there_is(tmp_path, choice):
    with pytest.raises(CmlptrError, match=r"bands=.*1 to 8.*B11.*492-2202nm"):
        open_raster(raster(tmp_path / "a.tif", STORED, names=NAMES), bands=choice)


@pytest.mark.parametrize("centres", [range(400, 1200, 100), range(500, 1100, 100), [600, 700]])
def test_wavelengths_may_be_given_for_all_layers_or_for_those_kept(tmp_path, centres):
    path = raster(tmp_path / "a.tif", STORED, names=NAMES)
    assert open_raster(path, bands="3,4", wavelengths=centres).wavelength.values.tolist() == [
        600,
        700,
    ]


def test_chosen_bands_keep_their_own_scales_in_any_format(tmp_path):
    path = envi(tmp_path / "a.img", STORED[:3], "data gain values = {1, 2, 3}")
    assert_values(open_raster(path, bands="2-3"), STORED[1:3] * np.array([2, 3])[:, None, None])


def test_a_mask_layer_is_not_scaled_with_the_bands(tmp_path):
    stored = STORED[:3].copy()
    stored[1] = np.where(np.eye(6, 8), 9, 4)
    path = raster(tmp_path / "a.tif", stored, names=["red", "SCL", "nir"], scale=(1e-4, 0))
    expected = np.where(np.eye(6, 8), np.nan, stored[::2] * 1e-4)
    assert_values(open_raster(path), expected)
    assert_values(arrays_of(rioxarray.open_rasterio(path))[0], expected)
    assert_values(open_raster(path, mask="none"), stored[::2] * 1e-4)


def test_a_photograph_has_colours_unless_its_bands_say_otherwise(tmp_path):
    photo = counts((3, 6, 8), "uint8", high=255)
    plain = open_raster(raster(tmp_path / "a.tif", photo))
    assert bands_of(plain[::-1]).colours == ("blue", "green", "red")
    assert np.isnan(plain.wavelength).all()
    assert not any(
        bands_of(open_raster(raster(tmp_path / "b.tif", photo, names=NAMES[4:7]))).colours
    )
