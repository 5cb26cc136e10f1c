"""xarray's own functions open products through `engine="cmlptr"`."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import cmlptr_geo as cg
from tests.scenes import make_scene, save


@pytest.fixture(scope="module")
def scene():
    return make_scene((72, 72), noise=0.002)


@pytest.mark.parametrize("chunks", [None, {}])
def test_values_labels_and_place_are_the_files(scene, tmp_path, chunks):
    path = save(scene.hsi, tmp_path / "hsi.tif")
    cube = xr.open_dataarray(path, engine="cmlptr", chunks=chunks, scale=2, bands="1-20")
    cube = pickle.loads(pickle.dumps(cube))
    expected = 2 * scene.hsi[:20]
    assert cube.rio.crs == expected.rio.crs and cube.rio.transform() == expected.rio.transform()
    np.testing.assert_allclose(cube.wavelength, expected.wavelength, atol=0.01)
    for picks in [{"band": [9, 2, 2], "y": slice(None, None, -3), "x": 4}, {"y": slice(0)}, {}]:
        np.testing.assert_array_equal(cube.isel(picks), expected.isel(picks))


def test_pixels_are_read_only_when_asked_for(scene, tmp_path):
    path = save(scene.hsi, tmp_path / "hsi.tif")
    dataset = xr.open_dataset(path, engine="cmlptr", drop_variables="fwhm")
    assert list(dataset.data_vars) == ["image"] and "fwhm" not in dataset
    assert "values with dtype=float32" in repr(dataset.image)
    assert dataset.image.sel(wavelength=700, method="nearest").shape == (24, 24)


def test_a_list_of_dates_has_a_time_axis(scene, tmp_path):
    paths = [save(scene.msi * day, tmp_path / f"s2_2024060{day}.tif") for day in (1, 2)]
    dates = xr.open_dataarray(paths, engine="cmlptr")
    np.testing.assert_array_equal(dates.sel(time="2024-06-02").squeeze(), 2 * scene.msi)


def test_it_fuses_as_its_file_does_and_that_file_stays_safe(scene, tmp_path):
    paths = scene.save(tmp_path)
    fused = cg.fuse(*(xr.open_dataarray(path, engine="cmlptr") for path in paths))
    np.testing.assert_allclose(fused, cg.fuse(*paths), atol=1e-5)
    with pytest.raises(cg.CmlptrError, match="input"):
        fused.cmlptr.to_geotiff(paths[0], overwrite=True)


def test_other_users_of_xarray_do_not_import_the_package():
    code = "import sys, xarray; print(*xarray.backends.list_engines(), *sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cmlptr" in names and "cmlptr_geo" not in names
