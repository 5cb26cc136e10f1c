import json

import numpy as np
import rasterio
from click.testing import CliRunner

from cmlptr_geo.cli import cmlptr
from tests.readers.makers import counts, grid, raster


def info(*arguments):
    result = CliRunner().invoke(cmlptr, ["info", *map(str, arguments)])
    shown = result.stdout if "--json" in arguments else result.output
    return result.exit_code, " ".join(shown.split())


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


def test_info_describes_a_cube_and_a_fine_image(tmp_path):
    tags = [{"wavelength": 400 + 20 * i} for i in range(30)]
    cube = raster(tmp_path / "cube_20240612.tif", counts((30, 16, 16)), tags=tags)
    stack = counts((4, 48, 48))
    stack[3] = stack[3, ::2, ::2].repeat(2, 0).repeat(2, 1)
    fine = raster(tmp_path / "fine.tif", stack, grid(10), names=["AOT", "B4", "B8", "B11"])
    code, text = info(cube, fine)
    assert (code, text.count("File:")) == (0, 2)
    assert "Time: 2024-06-12T00:00:00Z Size: 16 x 16" in text
    assert "Left out: AOT" in text

    first, second = json.loads(info(cube, fine, "--json")[1])["images"]
    assert (first["file"], first["bounds"]) == (str(cube), [400_000, 5_799_520, 400_480, 5_800_000])
    assert [band["wavelength"] for band in first["bands"]] == list(range(400, 1000, 20))
    sizes = [(band["number"], band["name"], band["pixel_size"]) for band in second["bands"]]
    assert sizes == [(2, "B4", 10), (3, "B8", 10), (4, "B11", 20)]
    assert "Bands: 5 " in info(cube, "--use-bands", "500-580nm")[1]
