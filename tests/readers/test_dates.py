import datetime as dt

import numpy as np
import pytest
import rasterio
import xarray as xr

from cmlptr_geo import CmlptrError
from cmlptr_geo.core.arrays.times import time_in_name
from cmlptr_geo.readers import open_images, open_raster
from cmlptr_geo.readers.stacking.dates import named_apart
from tests.readers.makers import assert_values, counts, grid, raster

SERIES = counts((2, 3, 6, 8))
NAMES = ["B2", "B3", "B4"]
TAGS = [{"wavelength": centre} for centre in (492, 560, 665)]
DAYS = [dt.date(2024, 6, 2), dt.date(2024, 6, 17)]


def dates(image):
    return named_apart(open_images(image))


def assert_series(image, days=(None, None)):
    found = dates(image)
    assert [source.time and source.time.date() for source in found] == list(days)
    assert len({source.name for source in found}) == 2
    for source, expected in zip(found, SERIES, strict=True):
        np.testing.assert_array_equal(source.to_array(), expected)
    return found


@pytest.mark.parametrize("labels", [{}, {"tags": TAGS}, {"names": NAMES}], ids=str)
def test_files_of_one_place_with_the_same_bands_are_dates(tmp_path, labels):
    files = [raster(tmp_path / f"{n}.tif", v, **labels) for n, v in zip("ab", SERIES, strict=True)]
    assert_series(files)
    assert_series([open_raster(file) for file in files])
    assert_series([files[0], [open_raster(files[1]).compute()]])


def test_wavelengths_for_all_of_them_make_unlabelled_files_one_scene(tmp_path):
    files = [raster(tmp_path / f"{n}.tif", v) for n, v in zip("ab", SERIES, strict=True)]
    assert_values(open_raster(files, wavelengths=range(500, 1100, 100)), SERIES.reshape(6, 6, 8))
    assert open_raster(files, wavelengths=[500, 600, 700]).shape == SERIES.shape


@pytest.mark.parametrize(
    ("stems", "days"), [(("20240602_", "20240617_"), DAYS), (("june/", "july/"), (None, None))]
)
def test_band_files_of_several_dates(tmp_path, stems, days):
    files = [
        raster(tmp_path / f"{stem}{name}.tif", values[band])
        for band, name in enumerate(("blue", "green", "red"))
        for stem, values in zip(stems, SERIES, strict=True)
    ]
    assert_series(files, days)


@pytest.mark.parametrize(
    ("forms", "days"),
    [
        ([f"202406{day}T101559_202406{day}T102001_T33UUU_{{}}" for day in ("02", "17")], DAYS),
        (("{}_2024-06-02", "{}_2024-06-17"), DAYS),
        (("0_{}", "1_{}"), (None, None)),
        (("{}", "{}_1"), (None, None)),
        (("{}", "{}"), (None, None)),
    ],
)
def test_dates_stacked_as_bands_have_their_own_masks(tmp_path, forms, days):
    names = [form.format(name) for form in forms for name in (*NAMES, "SCL")]
    classes = np.full((2, 1, 6, 8), 4, "int16")
    path = raster(tmp_path / "a.tif", np.concatenate([SERIES, classes], 1), names=names)
    for source in assert_series(path, days):
        np.testing.assert_allclose(source.bands.wavelength, [492, 560, 665], atol=1)
    classes[1, 0, 2, 3] = 9
    path = raster(tmp_path / "b.tif", np.concatenate([SERIES, classes], 1), names=names)
    assert np.argwhere(open_raster(path)[:, 0].isnull().values).tolist() == [[1, 2, 3]]


def test_dates_in_band_tags(tmp_path):
    tags = [{"start_time": day, **own} for day in DAYS for own in TAGS]
    assert_series(raster(tmp_path / "a.tif", SERIES, tags=tags), DAYS)
    path = raster(tmp_path / "b.tif", SERIES[:, 0], tags=[{"NETCDF_DIM_time": n} for n in (1, 16)])
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(**{"time#units": "days since 2024-06-01"})
    assert [(source.time.date(), len(source.bands)) for source in dates(path)] == [
        (day, 1) for day in DAYS
    ]


@pytest.mark.parametrize(
    "names",
    [["VNIR_1", "VNIR_2", "VNIR_3", "SWIR_1", "SWIR_2", "SWIR_3"], ["reflectance"] * 6],
    ids=str,
)
def test_numbered_or_equal_names_are_no_dates(tmp_path, names):
    assert open_raster(raster(tmp_path / "a.tif", SERIES, names=names)).shape == (6, 6, 8)


@pytest.mark.parametrize(
    "axis",
    [
        xr.Variable("time", np.array(DAYS, "datetime64[ns]")),
        xr.Variable("t", [1, 16], {"units": "days since 2024-06-01"}),
        xr.Variable("when", np.array(DAYS, "datetime64[s]")),
    ],
    ids=["time", "undecoded", "by its type"],
)
def test_a_time_axis_is_never_a_band_axis(tmp_path, axis):
    one = open_raster(raster(tmp_path / "a.tif", SERIES[0]))
    (dim,) = axis.dims
    coords = {dim: axis, "band": NAMES, "y": one.y, "x": one.x, "spatial_ref": one.spatial_ref}
    array = xr.DataArray(SERIES, coords, (dim, "band", "y", "x"))
    for image in (array, array.to_dataset("band"), [array[:, band] for band in range(3)]):
        assert_series(image, DAYS)
    assert [len(source.bands) for source in dates(array[:, 0].drop_vars("band"))] == [1, 1]


def test_several_dates_open_along_time_and_one_can_be_chosen(tmp_path):
    files = [raster(tmp_path / f"{d}.tif", v, tags=TAGS) for d, v in zip(DAYS, SERIES, strict=True)]
    array = open_raster(files)
    assert (array.dims, array.wavelength.dims) == (("time", "band", "y", "x"), ("band",))
    np.testing.assert_array_equal(array.sel(time="2024-06-17"), SERIES[1])
    assert all(source.reader for source in assert_series(array, DAYS))
    assert_series(array + 0, DAYS)
    array.to_netcdf(tmp_path / "series.nc")
    assert_values(open_raster(tmp_path / "series.nc", date=2), SERIES[1])
    for date in ("2024-06-17", "20240617", DAYS[1], np.datetime64("2024-06-17"), 2, "2"):
        assert_values(open_raster(files, date=date), SERIES[1])
    with pytest.raises(CmlptrError, match=r"no date 2024-06-03.*one of 2024-06-02, 2024-06-17"):
        open_raster(files, date="2024-06-03")
    with pytest.raises(CmlptrError, match="one image, which was taken on 2024-06-02; leave out"):
        open_raster(files[0], date=2)
    with pytest.raises(CmlptrError, match="date must be a date such as"):
        open_raster(files, date="06/17/2024")


def test_other_sensors_are_further_dates_and_keep_their_grids(tmp_path):
    landsat = [{"wavelength": centre} for centre in (482, 561, 655, 865)]
    coarse = counts((4, 2, 3))
    files = [
        raster(tmp_path / "a.tif", SERIES[0], grid(10), tags=TAGS),
        raster(tmp_path / "b.tif", coarse, grid(30), tags=landsat),
    ]
    array = open_raster(files)
    assert array.shape == (2, 4, 6, 9)
    assert [source.grid.transform for source in dates(array)] == [grid(10), grid(30)]
    assert [source.bands.good.sum() for source in dates(array[:, :, 1:])] == [3, 4]


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("S2B_MSIL2A_20240612T101559_N0510_20240613T131012", "2024-06-12 10:15:59"),
        ("msi_2024-06-12", "2024-06-12 00:00:00"),
        ("tile_20241345", None),
        ("2019_SJER_4_258000_4106000", None),
    ],
)
def test_times_in_names(name, time):
    found = time_in_name(name)[0]
    assert (found and f"{found:%F %T}") == time
