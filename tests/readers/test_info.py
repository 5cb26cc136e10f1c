import numpy as np
import rasterio
from click.testing import CliRunner

from cmlptr_geo.cli import cmlptr
from tests.readers.makers import counts, raster


def info(*arguments):
    result = CliRunner().invoke(cmlptr, ["info", *map(str, arguments)])
    return result.exit_code, " ".join(result.output.split())


def test_info_shows_what_was_understood(tmp_path):
    stored = counts((20, 6, 8))
    stored[9] = -1
    tags = [{"wavelength": 400 + 10 * i, "bbl": int(i not in (2, 3, 7))} for i in range(20)]
    path = raster(tmp_path / "a.tif", stored, tags=tags, nodata=-1, scale=(1e-4, 0))
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(cmlptr_version="9.9")
    mask = raster(tmp_path / "clouds.tif", np.eye(6, 8, dtype="uint8"))
    code, text = info(path, "--mask", mask, "--bands")
    assert code == 0
    for fact in (
        "Size: 8 x 6 pixels CRS: EPSG:32633 Pixel: 30 x 30 m Bounds: 400000 5799820 400240 5800000",
        "Wavelengths: 400 to 590 nm Bad bands: 3-4, 8 Empty bands: 10 ",
        "Scale: 0.0001 Offset: 0 Nodata: -1 Mask: non-zero pixels (clouds.tif)",
        "cmlptr_version: 9.9",
        "8 470.0 - 30 band 8 (bad)",
    ):
        assert fact in text


def test_info_names_what_is_missing(tmp_path):
    code, text = info(raster(tmp_path / "a.tif", counts((2, 4, 4)), crs=None))
    assert code == 0
    assert "give --crs" in text
    assert "give --wavelengths" in text
    code, text = info(tmp_path / "b.tif")
    assert code != 0
    assert "b.tif does not exist" in text
