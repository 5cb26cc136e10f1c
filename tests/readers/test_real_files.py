"""The producers' own files, against independent readers."""

import shutil
import zipfile

import h5py
import numpy as np
import pytest
import rasterio

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.products import emit
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import read_xml
from tests.readers.makers import assert_values, counts, grid, raster


@pytest.fixture
def files(shared):
    return shared / "data" / "files"


@pytest.mark.parametrize("pattern", ["berlin_*/*.bsq", "aviris_*/*.img", "enmap_l2a_tiles/*_0.tif"])
def test_rasters_agree_with_gdal(files, pattern):
    paths = sorted(files.glob(pattern))
    assert paths
    for path in paths:
        array = open_raster(path)
        with rasterio.open(path) as dataset:
            stored = dataset.read(masked=True).astype(float).filled(np.nan)
            assert_values(array, stored * dataset.scales[0])
            assert array.rio.transform().almost_equals(dataset.transform)
            assert array.rio.crs.to_epsg() == dataset.crs.to_epsg()
        assert ((array.wavelength > 340) & (array.wavelength < 2510)).all()


def test_enmap_metadata_with_a_made_image(files, tmp_path):
    path = next(files.glob("enmap_l2a_metadata/*.zip"))
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    with pytest.raises(CmlptrError, match=r"SPECTRAL_IMAGE\.TIF is empty"):
        open_raster(path)
    stored = counts((218, 4, 4))
    raster(next(tmp_path.rglob("*SPECTRAL_IMAGE.TIF")), stored)
    with pytest.warns(CmlptrWarning, match="is empty"):
        array = open_raster(tmp_path)
    assert_values(array, stored * 1e-4)
    root = read_xml(File(str(next(tmp_path.rglob("*METADATA.XML")))))
    assert array.time == np.datetime64(next(root.iter("startTime")).text.rstrip("Z"))
    assert (array.wavelength[0], array.band_name[78]) == (423.03, "band 79 (SWIR)")


@pytest.mark.parametrize(("satellite", "offset"), [("S2A", -0.1), ("S2B", 0)])
def test_sentinel2_metadata_with_made_bands(files, tmp_path, satellite, offset):
    metadata = shutil.copy(next(files.glob(f"sentinel2_l2a_*/{satellite}*/*.xml")), tmp_path)
    root = read_xml(File(str(metadata)))
    for item in root.iter("IMAGE_FILE"):
        side, value = 60 // int(item.text[-3:-1]), 4 if "SCL" in item.text else 3000
        values = np.full((side, side), value, "uint16")
        raster(tmp_path / f"{item.text}.tif", values, grid(60 / side))
    array = open_raster(tmp_path)
    assert_values(array, np.full((10, 6, 6), 0.3 + offset))
    declared = [float(item.text) for item in root.iter("CENTRAL")]
    np.testing.assert_allclose(array.wavelength, np.delete(declared, [0, 9, 10]), atol=1)


def test_sentinel2_band_files(files):
    array = open_raster(files / "sentinel2_bands", offset=0, mask="none")
    with rasterio.open(next(files.glob("sentinel2_bands/*B11.jp2"))) as dataset:
        expected = dataset.read(window=((5, 25), (5, 25))) / 1e4
    assert_values(array[8:9, 11:51:2, 10:50:2], expected)


def test_landsat(files):
    def band(name):
        with rasterio.open(next(files.glob(f"landsat_c2_l2/*{name}.TIF"))) as dataset:
            return dataset.read()

    left_out = (band("QA_PIXEL") % 32 > 0) | (band("B5") == 0)
    expected = np.where(left_out, np.nan, band("B5") * 2.75e-5 - 0.2)
    assert_values(open_raster(files / "landsat_c2_l2")[4:5], expected)


def test_neon(files):
    array = open_raster(files / "neon" / "ex.h5")
    with h5py.File(files / "neon" / "ex.h5") as root:
        assert_values(array, root["SJER/Reflectance/Reflectance_Data"][:].transpose(2, 0, 1) / 1e4)
    assert (array.x[0], array.y[0], array.rio.crs) == (257_000.5, 4_111_999.5, "EPSG:32611")


def test_emit_lookup_puts_pixels_at_their_own_longitude_and_latitude(files, tmp_path):
    mask = next(files.glob("emit/*.nc"))
    assert "cloud flag" in emit.open_mask(File(str(mask))).description
    path = shutil.copyfile(mask, tmp_path / "EMIT_L2A_RFL_001.nc")
    with h5py.File(path, "a") as root:
        root["reflectance"] = np.dstack([root["location/lon"], root["location/lat"]])
    array = open_raster(path, mask="none").compute()
    pixel = array.rio.resolution()[0]
    for error in (array[0] - array.x, array[1] - array.y):
        assert abs(error.mean()) < 0.5 * pixel  # a table counted from 0 is 1.4 pixels off
        assert abs(error).max() < 1.5 * pixel
