"""Cubes and bands in the groups of a file, and bare arrays with no map position."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr
from rasterio.crs import CRS
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.storage import limits
from cmlptr_geo.readers.windows import WindowReader
from cmlptr_geo.settings import ReadSettings
from tests.readers.makers import UTM, assert_values, counts, grid, zipped
from tests.readers.test_deliveries import CLOUD, products

STORED = counts((3, 6, 8))
WKT = CRS.from_string(UTM).to_wkt()


def axes(metres=30, shape=(6, 8), names="yx"):
    y, x = (metres * (np.arange(size) + 0.5) for size in shape)
    return dict(zip(names, (5_800_000 - y, 400_000 + x), strict=True))


def save(path, groups):
    for group, dataset in groups.items():
        if path.suffix == ".zarr":
            dataset.to_zarr(path, group=group, mode="a", consolidated=False, zarr_format=2)
        else:
            dataset.to_netcdf(path, group=group, mode="a" if group else "w", engine="h5netcdf")
    return path


@pytest.mark.parametrize("name", ["AV320240905t181848_RFL_ORT.nc", "a.zarr"])
def test_a_cube_in_a_group_takes_its_grid_from_the_root(tmp_path, name):
    dims, attrs = ("wavelength", "northing", "easting"), {"grid_mapping": "/projection"}
    cube = xr.Dataset(
        {"reflectance": (dims, STORED, attrs), "fwhm": ("wavelength", [7, 8, 9])},
        {"wavelength": [500, 600, 700]},
    )
    root = xr.Dataset({"projection": ((), 0, {"crs_wkt": WKT})}, axes(names=dims[1:]))
    others = xr.Dataset({"vapour": (dims[1:], STORED[1], attrs), "radiance": (dims, STORED + 1)})
    path = save(tmp_path / name, {None: root, "state": others, "data/l2": cube})
    for part in ("", "#reflectance", "#data/l2/reflectance", "#/data"):
        array = open_raster(f"{path}{part}")
        assert_values(array[:, 2:, 1:], STORED[:, 2:, 1:])
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    assert (array.wavelength.values.tolist(), array.fwhm[2]) == ([500, 600, 700], 9)
    assert_values(open_raster(f"{path}#state/vapour"), STORED[1:2])
    with pytest.raises(CmlptrError, match=r"has no 'rho', but .*data/l2/reflectance"):
        open_raster(f"{path}#rho")


def test_two_cubes_of_one_name_are_never_chosen_between(tmp_path):
    cube = xr.Dataset({"cube": (("band", "y", "x"), STORED)}, axes())
    path = save(
        tmp_path / "a.nc", {None: xr.Dataset(), "vnir": cube, "swir": cube.isel(band=[0, 1]) + 1}
    )
    with pytest.raises(CmlptrError, match="swir/cube; choose one"):
        open_raster(path)
    assert_values(open_raster(f"{path}#swir"), STORED[:2] + 1)
    pyramid = {None: xr.Dataset(), "1": cube.coarsen(x=2, y=2).mean(), "0": cube}
    assert_values(open_raster(save(tmp_path / "b.zarr", pyramid)), STORED)


def test_each_step_of_a_time_axis_is_a_product_with_its_own_mask(tmp_path):
    scl = np.array([np.where(CLOUD, 9, 4), np.full((6, 8), 4)])
    layers = {"B04": STORED[:2], "B08": STORED[1:], "SCL": scl}
    days = ("t", [0, 5], {"units": "days since 2024-06-12", "axis": "T"})
    dataset = xr.Dataset({k: (("t", "y", "x"), v) for k, v in layers.items()}, axes())
    path = save(tmp_path / "a.nc", {None: dataset.assign_coords(t=days)})
    with pytest.warns(CmlptrWarning, match="2 dates along 't', from 2024-06-12 to 2024-06-17"):
        found = products(path)
    assert [product.time.day for product in found] == [12, 17]
    expected = np.where(CLOUD, np.nan, STORED[:2]), STORED[1:]
    for product, values in zip(found, expected, strict=True):
        np.testing.assert_array_equal(WindowReader(product, ReadSettings())[:, :, :], values)
    with pytest.raises(CmlptrError, match="one band on 2 dates"):
        products(f"{path}#B04")


def eopf(path, attrs):
    def group(metres, shape, **layers):
        scaled = {"scale_factor": 1e-4, "add_offset": -0.1}
        variables = {k: (("y", "x"), v, scaled if k != "scl" else {}) for k, v in layers.items()}
        return xr.Dataset(variables, axes(metres, shape))

    fine = np.kron(STORED[0], np.ones((2, 2), "int16"))
    fine[0, 0] = 0
    groups = {
        None: xr.Dataset(attrs=attrs),
        "measurements/reflectance/r10m": group(10, (12, 16), b02=fine),
        "measurements/reflectance/r20m": group(
            20, (6, 8), b01=STORED[1], b02=STORED[1], b12=STORED[2]
        ),
        "conditions/mask/l2a_classification/r20m": group(20, (6, 8), scl=np.where(CLOUD, 9, 4)),
        "quality/mask/r10m": group(10, (12, 16), b02=fine * 0),
    }
    return save(path, groups)


def test_eopf_as_a_store_in_a_folder_and_zipped(tmp_path):
    attrs = {
        "other_metadata": {"horizontal_CRS_code": UTM},
        "stac_discovery": {"properties": {"platform": "sentinel-2c", "datetime": "2025-08-11"}},
    }
    store = eopf(tmp_path / "in" / "a.zarr", attrs)
    expected = np.kron(np.where(CLOUD, np.nan, STORED[::2] / 1e4 - 0.1), np.ones((2, 2)))
    for given in (store, store.parent, zipped(store, tmp_path / "a.zip")):
        array = open_raster(given)
        assert_values(array[:, 1:], expected[:, 1:])
    assert array[0, 0, 0].isnull()
    assert (array.rio.crs, array.pixel_width.values.tolist()) == (UTM, [10, 20])
    np.testing.assert_allclose(array.wavelength, [489.0, 2191.3], atol=0.1)
    assert products(store)[0].time.day == 11


def test_eopf_curves_agree_with_the_centres_of_a_real_store(tmp_path, shared):
    attrs = json.loads((shared / "data/files/stac_items/eopf_s2c_store.json").read_text())
    array = open_raster(eopf(tmp_path / "a.zarr", attrs["attributes"]))
    np.testing.assert_allclose(array.wavelength, [489.0, 2191.3], atol=0.5)
    assert array.rio.crs == "EPSG:32629"


def test_files_that_nest_or_claim_too_much_are_refused(tmp_path):
    with h5py.File(tmp_path / "loop.h5", "w") as root:
        root["a/again"] = root.create_group("a")
    with h5py.File(tmp_path / "wide.h5", "w") as root:
        for number in range(limits.MAX_GROUPS + 1):
            root.create_group(str(number))
    with h5py.File(tmp_path / "long.h5", "w") as root:
        root.create_dataset("x", (10**10,), "f8", chunks=True)
    with (tmp_path / "short.npy").open("wb") as stream:
        header = {"descr": "<f4", "fortran_order": False, "shape": (9000, 9000, 200)}
        np.lib.format.write_array_header_1_0(stream, header)
    np.save(tmp_path / "objects.npy", np.zeros((3, 3, 3), object))
    savemat(tmp_path / "large.mat", {"cube": np.zeros((3, 5, 7))})
    sizes = [np.array(shape, "<i4").tobytes() for shape in ((3, 5, 7), (9000, 9000, 200))]
    (tmp_path / "large.mat").write_bytes((tmp_path / "large.mat").read_bytes().replace(*sizes))
    for name, message in {
        "loop.h5": "nests them",
        "wide.h5": "over 500 groups",
        "long.h5": "a dimension over",
        "short.npy": "truncated",
        "objects.npy": "holds no array",
        "large.mat": "damaged variable",
    }.items():
        with pytest.raises(CmlptrError, match=message):
            open_raster(tmp_path / name)


def mixture(bands, height, width):
    """Smooth spectra, mixed by maps with detail."""
    random = np.random.default_rng(0)
    spectra = gaussian_filter(random.random((bands, 3)), (3, 0))
    return np.tensordot(spectra, gaussian_filter(random.random((3, height, width)), (0, 1, 1)), 1)


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as root:
        root.update({name: values.T for name, values in arrays.items()})
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def plain_hdf5(path, **arrays):
    with h5py.File(path, "w") as root:
        root.update(arrays)


SAVERS = {
    "5.mat": lambda path, **arrays: savemat(path, arrays, do_compression=True),
    "73.mat": matlab_73,
    "a.npz": np.savez_compressed,
    "a.h5": plain_hdf5,
    "c.npy": lambda path, cube: np.save(path, cube.astype(">f4", "C")),
    "f.npy": lambda path, cube: np.save(path, np.asfortranarray(cube[None])),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("shape", [(40, 20, 30), (20, 40, 30), (3, 20, 30)])
def test_bare_cubes_with_their_bands_first_or_last(tmp_path, name, shape):
    cube = mixture(*shape)
    for index, stored in enumerate((cube, cube.transpose(1, 2, 0))):
        SAVERS[name](path := tmp_path / f"{index}{name}", cube=stored)
        array = open_raster(path)
        assert_values(array[:, 3:, 5:], cube[:, 3:, 5:])
        assert array.rio.crs is None


@pytest.mark.parametrize("name", list(SAVERS)[:4])
def test_a_pair_in_one_file_and_its_wavelengths(tmp_path, name):
    cube, centres = counts((18, 19, 20)), np.linspace(0.4, 0.9, 18)
    SAVERS[name](tmp_path / name, HSI=cube, MSI=cube[..., :3], wavelength=centres)
    with pytest.raises(CmlptrError, match=r"HSI \(18 x 19 x 20\), MSI .*#NAME"):
        open_raster(tmp_path / name)
    array = open_raster(f"{tmp_path / name}#HSI")
    assert_values(array, cube)
    np.testing.assert_allclose(array.wavelength, centres * 1000)
    assert_values(open_raster(f"{tmp_path / name}#MSI"), cube[..., :3].transpose(2, 0, 1))


def test_unmixing_data_of_bands_by_pixels(tmp_path):
    savemat(tmp_path / "a.mat", {"Y": STORED.reshape(3, -1, order="F"), "nRow": 6, "nCol": 8})
    assert_values(open_raster(tmp_path / "a.mat"), STORED)
