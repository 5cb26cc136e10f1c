import pickle

import numpy as np
import pytest
import rioxarray
from affine import Affine
from pyproj import Transformer

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import (
    input_files,
    open_cube,
    open_pair,
    open_raster,
    window_reader,
)
from cmlptr_geo.settings import ReadSettings
from tests.readers.makers import UTM, arrays_of, assert_values, counts, grid, raster, zipped

WHOLE = counts((3, 12, 20))
TAGS = [{"wavelength": centre} for centre in (500, 600, 700)]


def tile(path, columns, values=WHOLE, offset=0, **options):
    stored = values[:, :, slice(*columns)] + offset
    place = grid(30, left=400_000 + 30 * columns[0])
    return raster(path, stored, place, **{"tags": TAGS, "scale": (1, -offset), **options})


@pytest.mark.parametrize("form", ["list", "folder", "archive", "pattern", "arrays"])
def test_tiles_with_their_own_offsets_and_gaps_are_one_image(tmp_path, form):
    holed = WHOLE.copy()
    holed[:, 3:5, 9:11] = -9999
    folder = tmp_path / "tiles"
    files = [
        tile(folder / "a.tif", (0, 12), holed, nodata=-9999),
        tile(folder / "b.tif", (8, 20), offset=1000),
    ]
    given = {
        "list": files,
        "folder": folder,
        "archive": zipped(folder, tmp_path / "tiles.zip"),
        "pattern": str(folder / "*.tif"),
        "arrays": [rioxarray.open_rasterio(file) for file in files],
    }[form]
    (array,) = arrays_of(given)
    assert_values(array, WHOLE)
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    assert array.wavelength.values.tolist() == [500, 600, 700]
    assert set(input_files(array)) == ({given} if form == "archive" else set(files))


def test_ground_between_tiles_is_missing_and_only_a_window_s_tiles_are_read(tmp_path):
    files = [tile(tmp_path / "a.tif", (14, 20)), tile(tmp_path / "b.tif", (0, 6))]
    reader = pickle.loads(pickle.dumps(window_reader(open_raster(files))))
    files[0].unlink()
    expected = np.where(np.arange(12) < 6, WHOLE[:, :, :12], np.nan)
    np.testing.assert_array_equal(reader.read(slice(0, 12), slice(0, 12)), expected)


def test_tiles_of_band_files(tmp_path):
    files = [
        raster(tmp_path / f"{side}_{name}.tif", band[:, at : at + 12], grid(30, 400_000 + 30 * at))
        for name, band in zip(("red", "green", "nir"), WHOLE, strict=True)
        for side, at in (("west", 0), ("east", 8))
    ]
    array = open_raster(files)
    assert_values(array, WHOLE)
    np.testing.assert_allclose(array.wavelength, [665, 560, 833], atol=1)


def test_a_collar_gives_way_to_the_next_tile(tmp_path):
    photo = counts((3, 40, 60), "uint8", high=200)
    collared = np.where(np.arange(60) < 30, photo, 255).astype("uint8")
    files = [
        tile(tmp_path / "a.tif", (0, 40), collared, tags=()),
        tile(tmp_path / "b.tif", (25, 60), photo, tags=()),
    ]
    assert_values(open_raster(files), photo)
    assert_values(arrays_of(list(map(rioxarray.open_rasterio, files)))[0], photo)


def test_a_tile_in_the_next_zone_is_interpolated_band_by_band(tmp_path):
    """A wave on the ground is known at every place, in 10 m and in 20 m pixels."""

    def wave(crs, transform, shape):
        x, y = transform @ tuple(np.mgrid[: shape[0], : shape[1]][::-1] + 0.5)
        x, y = Transformer.from_crs(crs, UTM, always_xy=True).transform(x, y)
        return (2 + np.sin(x / 37) * np.cos(y / 53)).astype("float32")

    corner = Transformer.from_crs(UTM, 32632, always_xy=True).transform(300_400, 5_800_000)
    files = []
    for crs, (left, top) in ((UTM, (300_000, 5_800_000)), ("EPSG:32632", corner)):
        for size in (10, 20):
            place, tags = grid(size, left, top), [{"wavelength": 50 * size}]
            values = wave(crs, place, (600 // size,) * 2)
            files.append(
                raster(tmp_path / f"{crs[-2:]}-{size}.tif", values, place, crs=crs, tags=tags)
            )
    array = open_raster(files)
    assert (array.rio.crs, array.pixel_width.values.tolist()) == (UTM, [10, 20])

    part = array.sel(x=slice(300_500, 300_860), y=slice(5_799_880, 5_799_560))
    place = Affine(10, 0, 300_500, 0, -10, 5_799_880)
    coarse = wave(UTM, place @ Affine.scale(2), (16, 18)).repeat(2, 0).repeat(2, 1)
    np.testing.assert_allclose(part, [wave(UTM, place, (32, 36)), coarse], atol=0.02)
    reader, whole = window_reader(array), array.values
    np.testing.assert_array_equal(reader.read(slice(7, 30), slice(61, 92)), whole[:, 7:30, 61:92])


def test_a_cube_s_tiles_may_be_of_several_days_but_not_of_one_place(tmp_path):
    west = tile(tmp_path / "20240601.tif", (0, 12))
    east = tile(
        tmp_path / "20240705.tif", (8, 20), np.where(np.arange(20) < 12, 7 + WHOLE // 2, WHOLE)
    )
    with pytest.warns(CmlptrWarning, match="from 2024-06-01 to 2024-07-05"):
        assert_values(open_cube([west, east]).to_array(), WHOLE)
    again = tile(tmp_path / "20240808.tif", (0, 12))
    with pytest.raises(CmlptrError, match=r"2 dates .*hsi, date=.* 2024-06-01, 2024-08-08"):
        open_cube([west, again])
    other = tile(tmp_path / "other.tif", (14, 20), tags=[{"wavelength": 900}] * 3)
    with pytest.raises(CmlptrError, match=r"other\.tif have different bands"):
        open_cube([west, other])


def test_paths_that_a_shell_has_expanded_stay_with_the_cube(tmp_path):
    tiles = [tile(tmp_path / "a.tif", (0, 12)), tile(tmp_path / "b.tif", (8, 20))]
    fine = [raster(tmp_path / f"{i}.tif", counts((3, 36, 60), seed=i), grid(10)) for i in (1, 2)]
    cube, dates = open_pair([*tiles, *fine], ReadSettings(scale=2), ReadSettings())
    assert_values(cube, 2 * WHOLE)
    assert [input_files(date) for date in dates] == [(fine[0],), (fine[1],)]


def test_tiles_of_sites_far_apart_are_refused(tmp_path):
    files = [raster(tmp_path / f"{n}.tif", WHOLE, grid(0.1, 300_000 * n)) for n in (1, 2)]
    with pytest.raises(CmlptrError, match="too far apart"):
        open_raster(files)
