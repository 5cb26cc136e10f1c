import tracemalloc

import numpy as np
import pytest
import rioxarray
import xarray as xr

from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import input_files, open_images, open_raster
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers import write
from tests.readers.makers import UTM, arrays_of, assert_values, counts, grid, raster

STORED = counts((3, 6, 8))


def stack(image):
    (array,) = arrays_of(image)
    return array


@pytest.fixture
def cube(tmp_path):
    tags = [{"wavelength": c, "fwhm": 5.57, "bbl": int(c != 950)} for c in (960, 950, 970)]
    stored = STORED.copy()
    stored[1] = stored[:, 0] = -1
    return open_raster(raster(tmp_path / "a.tif", stored, tags=tags, nodata=-1, scale=(1e-4, 0)))


@pytest.mark.parametrize("dtype", ["float32", "int16"])
@pytest.mark.parametrize("name", ["b.tif", "b.zarr"])
def test_our_own_outputs_read_back(tmp_path, cube, name, dtype):
    write(cube.assign_attrs(cmlptr_version="1"), tmp_path / name, WriteSettings(dtype=dtype))
    array = open_raster(tmp_path / name)
    np.testing.assert_allclose(array, cube, atol=1e-4)
    for key in ("wavelength", "fwhm", "good", "x", "y"):
        np.testing.assert_array_equal(array[key], cube[key])
    assert (array.rio.crs, array.attrs["cmlptr_version"]) == (UTM, "1")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr"])
def test_packed_cf_cube_in_degrees_with_bands_last(tmp_path, engine):
    values = STORED.transpose(1, 2, 0)[None] / 1e4
    values[0, 1, 2] = np.nan
    coords = {
        "lat": 50 + np.arange(6) / 100,
        "lon": np.arange(8) / 100,
        "wavelength": ("wavelength", [0.5, 0.6, 0.7], {"units": "um"}),
    }
    variables = {
        "rho": (("time", "lat", "lon", "wavelength"), values),
        "height": (("lat", "lon"), STORED[0]),
        "fwhm": ("wavelength", [0.01] * 3),
    }
    dataset = xr.Dataset(variables, coords)
    dataset.rho.encoding = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -9999}
    path = tmp_path / "cube"
    if engine == "zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, engine=engine)
    array = open_raster(path)
    assert_values(array[:, 1:], values[0].transpose(2, 0, 1)[:, 1:])
    np.testing.assert_allclose(array.y, coords["lat"])
    assert (array.wavelength.values.tolist(), array.fwhm[0]) == ([500, 600, 700], 10)
    assert array.rio.crs == "EPSG:4326"
    assert_values(open_raster(f"{path}#height"), STORED[:1])


def test_a_plain_to_netcdf_reads_back(tmp_path, cube):
    cube.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(open_raster(tmp_path / "a.nc"), cube)


def test_cf_refusals(tmp_path, cube):
    xr.Dataset({"a": cube, "b": cube}).to_netcdf(tmp_path / "two.nc")
    with pytest.raises(CmlptrError, match=r"holds a, b; choose one, as in two\.nc#NAME"):
        open_raster(tmp_path / "two.nc")
    xr.Dataset({"a": (("band", "scan", "pixel"), STORED)}).to_netcdf(tmp_path / "swath.nc")
    with pytest.raises(CmlptrError, match="swath"):
        open_raster(tmp_path / "swath.nc")


def test_a_dataset_with_a_variable_a_band(tmp_path, cube):
    classes = np.where(STORED[2] > 4000, 9, 4)
    layers = {"red": STORED[0], "nir08": STORED[1], "scl": classes, "aot": STORED[2]}
    attrs = {"nodata": STORED[0, 0, 0]}
    variables = {k: (("time", "y", "x"), v[None], attrs) for k, v in layers.items()}
    dataset = xr.Dataset(variables, {"y": cube.y, "x": cube.x}).rio.write_crs(UTM)
    dataset.to_netcdf(tmp_path / "a.nc")
    expected = np.where((classes == 9) | (STORED[:2] == STORED[0, 0, 0]), np.nan, STORED[:2])
    for array in (stack(dataset), open_raster(tmp_path / "a.nc")):
        assert_values(array, expected)
        np.testing.assert_allclose(array.wavelength, [665, 865], atol=1)
        assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    for array in arrays_of(xr.concat([dataset, dataset], "time", data_vars="all")):
        assert_values(array, expected)


def test_stacking_arrays_equals_opening_their_files(tmp_path):
    files = [
        raster(tmp_path / "a.tif", STORED[:2], grid(10), scale=(2, 1), nodata=STORED[0, 0, 0]),
        raster(tmp_path / "b.tif", STORED[2, :2, :3], grid(20, left=400_020), nodata=0),
    ]
    expected = open_raster(files)
    for reader in (open_raster, rioxarray.open_rasterio):
        array = stack([reader(file) for file in files])
        assert_values(array, expected.values)
        assert array.origin_x.values.tolist() == [400_000, 400_000, 400_020]
        assert input_files(array) == tuple(files)


def test_bands_split_from_one_file_keep_their_own_wavelengths(tmp_path):
    tags = [{"wavelength": 490}, {"wavelength": 840}]
    path = raster(tmp_path / "a.tif", counts((2, 4, 4)), tags=tags)
    bands = list(rioxarray.open_rasterio(path))
    assert stack(bands).wavelength.values.tolist() == [490, 840]
    # With the link to the file goes all but the first band's tag, which each then carries.
    assert np.isnan(stack([band.drop_encoding() for band in bands]).wavelength).all()


def test_a_dataset_that_was_opened_without_chunks_is_not_loaded(tmp_path):
    bands = {
        name: (("y", "x"), counts((1500, 1500), seed=seed))
        for seed, name in enumerate(("red", "nir"))
    }
    xr.Dataset(bands).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        tracemalloc.start()
        try:
            (image,) = open_images(dataset)
            assert tracemalloc.get_traced_memory()[1] < dataset.red.nbytes / 2
        finally:
            tracemalloc.stop()
        (values,) = image.read([np.s_[0:4, 600:604]])
    np.testing.assert_array_equal(values[1], bands["nir"][1][:4, 600:604])
