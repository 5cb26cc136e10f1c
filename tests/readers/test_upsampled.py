"""GDAL upsamples coarse bands onto a fine grid, and their own pixels come back."""

import warnings

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from rasterio.warp import Resampling, reproject, transform
from scipy import ndimage

from cmlptr_geo import CmlptrWarning
from cmlptr_geo.align.native import native_grids, with_native_bands
from cmlptr_geo.readers import open_cube
from tests.align.helpers import aligned, whole
from tests.readers.makers import UTM, grid, raster

SIDE = 96


def ground(side, seed):
    noise = np.random.default_rng(seed).normal(size=(side, side))
    return (3000 + 2000 * ndimage.gaussian_filter(noise, 0.7)).round()


def upsampled(values, place, resampling):
    out = np.zeros((SIDE, SIDE))
    grids = {"src_transform": place, "dst_transform": grid(10), "src_crs": UTM, "dst_crs": UTM}
    reproject(values, out, **grids, resampling=Resampling[resampling])
    return out


def examined(image):
    source = open_cube(image)
    source = with_native_bands(source, source.grid.window)
    return source, native_grids(source)


def assert_recovered(source, found, band, values, place, inside, tolerance):
    ((own, _),) = [entry for entry in found if band in entry[1]]
    corner = np.array(~place @ (own.transform.c, own.transform.f))
    assert (own.transform.a, *corner % 1) == (place.a, 0, 0)
    centres = np.arange(SIDE) + 0.5
    cols, rows = np.floor(~place @ grid(10) @ (centres, centres)).astype(int)
    stack = source.read([source.grid.window])[0]
    error = stack[band] - values[np.ix_(rows, cols)]
    assert np.abs(error[inside]).max() < tolerance


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic", "cubic_spline", "lanczos"])
def test_each_band_s_size_and_phase_are_found(tmp_path, resampling):
    places = [
        grid(size, 400_000 - back, 5_800_000 + up)
        for size, back, up in [(20, 100, 100), (30, 110, 130), (60, 260, 290)]
    ]
    coarse = [ground(1500 // int(place.a), seed) for seed, place in enumerate(places)]
    sharp = ground(SIDE, 9)
    coarse[0][5:53, 5:53] = 6000 - sharp.reshape(48, 2, 48, 2).mean(axis=(1, 3)).round()
    stack = [sharp, *map(upsampled, coarse, places, [resampling] * 3)]
    path = raster(tmp_path / "a.tif", np.round(stack).astype("uint16"), grid(10))
    source, found = examined(path)
    assert [bands for _, bands in found] == [[0], [1], [2], [3]]
    for band, (values, place) in enumerate(zip(coarse, places, strict=True), 1):
        # Against a spread of 800. Undoing a spline's blur magnifies the rounding.
        tolerance = 25 if resampling == "cubic_spline" else 4
        assert_recovered(source, found, band, values, place, np.s_[30:-30, 30:-30], tolerance)


def test_gaps_windows_and_arrays_change_nothing(tmp_path):
    place, coarse = grid(20), ground(SIDE // 2, 0)
    stack = np.array([ground(SIDE, 1), upsampled(coarse, place, "bilinear")], "float32")
    stack[:, 20:30, 50:64] = np.nan
    path = raster(tmp_path / "a.tif", stack, grid(10), nodata=np.nan)
    source, found = examined(path)
    assert_recovered(source, found, 1, coarse, place, np.s_[44:84, 12:84], 0.1)
    full, part = source.read([source.grid.window, (slice(25, 41), slice(61, 80))])
    np.testing.assert_allclose(part, full[:, 25:41, 61:80], rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(full), np.isnan(stack))
    means = stack[1].reshape(48, 2, 48, 2).mean(axis=(1, 3))
    assert np.nanstd(full[1, ::2, ::2] - coarse) < 0.25 * np.nanstd(means - coarse)
    np.testing.assert_allclose(
        examined(rioxarray.open_rasterio(path))[0].to_array(), full, rtol=1e-6
    )


def test_smooth_or_clouded_bands_and_the_finest_stay_as_they_are(tmp_path):
    sharp = ground(SIDE, 0)
    clouded = np.where(np.kron(np.eye(4), np.ones((24, 24))), 9000, sharp / 20)
    stack = np.array([sharp, ndimage.gaussian_filter(sharp, 0.6), clouded], "float32")
    assert len(examined(raster(tmp_path / "a.tif", stack))[1]) == 1
    repeated = stack[:, :48, :48].repeat(2, 1).repeat(2, 2)
    ((own, _),) = examined(raster(tmp_path / "b.tif", repeated, grid(10)))[1]
    assert own.transform == grid(10)


@pytest.mark.parametrize("resampling", ["nearest", "bilinear"])
@pytest.mark.parametrize("size", [10, 20])
def test_sentinel_2_s_coarser_bands_are_left_out_once_reprojected(tmp_path, resampling, size):
    names = ["B2", "B3", "B8", "B5", "B6"]
    stack, field = np.zeros((5, 64, 64), "float32"), ground(200, 0)
    (lon,), (lat,) = transform(UTM, "EPSG:4326", [400_500], [5_799_500])
    target = {"dst_transform": Affine(9e-5, 0, lon, 0, -9e-5, lat), "dst_crs": "EPSG:4326"}
    for band, out in enumerate(stack):
        step = size // 10 if band > 2 else 1
        values = (field + ground(200, band + 1) / 9).reshape(200 // step, step, -1, step)
        source = {"src_transform": grid(10 * step), "src_crs": UTM}
        reproject(values.mean((1, 3)), out, **source, **target, resampling=Resampling[resampling])
    path = raster(tmp_path / "a.tif", stack, target["dst_transform"], crs="EPSG:4326", names=names)
    with warnings.catch_warnings(record=True, action="always") as said:
        _, found = examined(path)
    assert [bands for _, bands in found] == [[0, 1, 2] if size == 20 else [0, 1, 2, 3, 4]]
    assert any("leaving out B5, B6" in str(warning.message) for warning in said) == (size == 20)


def cube_of(side, smoothness=0.7):
    """Three materials and white noise, in 30 bands."""
    rng = np.random.default_rng(0)
    maps = ndimage.gaussian_filter(rng.normal(size=(3, side, side)), (0, smoothness, smoothness))
    return 3000 + 500 * np.tensordot(rng.random((30, 3)), maps, 1), rng.normal(
        size=(30, side, side)
    )


def cube_as_fused(tmp_path, values, size, **settings):
    tags = [{"wavelength": 400 + 20 * band} for band in range(30)]
    cube = raster(tmp_path / "cube.tif", values.astype("float32"), grid(size), tags=tags)
    pair = aligned(cube, raster(tmp_path / "fine.tif", ground(SIDE, 0), grid(10)), **settings)
    return pair.ratio, whole(pair).coarse.values


@pytest.mark.parametrize(
    ("resampling", "size"), [("nearest", 20), ("bilinear", 20), ("cubic", 20), ("lanczos", 10)]
)
def test_an_upsampled_cube_is_fused_at_its_native_resolution(tmp_path, resampling, size):
    native = sum(cube_of(24))
    with rasterio.open(raster(tmp_path / "native.tif", native, grid(40))) as dataset:
        shape = (30, 960 // size, 960 // size)
        exported = dataset.read(out_shape=shape, resampling=Resampling[resampling])
    with pytest.warns(
        CmlptrWarning, match=f"native resolution, with pixels of 40 in place of {size}"
    ):
        ratio, values = cube_as_fused(tmp_path, exported, size)
    assert ratio == (4, 4)
    np.testing.assert_allclose(values[:, 6:-6, 6:-6], native[:, 6:-6, 6:-6], atol=0.5)
    if size > 10:
        assert cube_as_fused(tmp_path, exported, size, psf_fwhm=1.5)[0] == (2, 2)


@pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")
@pytest.mark.parametrize(("smoothness", "noise"), [(0.7, 1), (2, 1), (2, 0), (4, 0), (8, 0)])
def test_a_blurred_cube_is_not_taken_for_an_upsampled_one(tmp_path, smoothness, noise):
    signal, white = cube_of(48, smoothness)
    assert cube_as_fused(tmp_path, signal + noise * white, 20)[0] == (2, 2)
