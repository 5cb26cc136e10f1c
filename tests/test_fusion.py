"""Fusion through the public names. These hold for any sound method."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from distributed import Client
from matplotlib.figure import Figure

import cmlptr_geo as cg
from cmlptr_geo.fusion import plan
from cmlptr_geo.settings import FuseSettings
from tests.scenes import NORTH, WEST, make_scene, raster, rms_error, upsampled


@pytest.fixture(scope="module")
def scene():
    return make_scene((96, 120), noise=0.002)


@pytest.fixture(scope="module")
def fused(scene):
    return scene.hsi.cmlptr.fuse(scene.msi).persist()


def test_fusion_beats_upsampling(scene, fused):
    assert np.isfinite(fused).all()
    assert rms_error(fused, scene.truth) < rms_error(upsampled(scene), scene.truth) / 3


def test_the_result_is_lazy_and_labelled(scene, tmp_path):
    paths = scene.save(tmp_path)
    result = cg.fuse(*map(cg.open_raster, paths), tile=64, gamma=0.2)
    assert (result.dims, result.dtype) == (("band", "y", "x"), np.float32)
    assert result.chunks == ((40,), (64, 32), (64, 56))
    assert (result.rio.crs, result.rio.transform()) == (
        scene.msi.rio.crs,
        scene.msi.rio.transform(),
    )
    np.testing.assert_allclose(result.wavelength, scene.hsi.wavelength)
    assert result.attrs["cmlptr_version"] == cg.__version__
    assert json.loads(result.attrs["cmlptr_settings"])["gamma"] == 0.2
    assert json.loads(result.attrs["cmlptr_calibration"])
    assert result.attrs["input_files"].splitlines() == list(map(str, paths))


def test_small_tiles_leave_no_seam(scene, fused):
    squared = (cg.fuse(scene.hsi, scene.msi, tile=40).values - fused.values) ** 2
    worst = max(squared.mean(axis=(0, 1)).max(), squared.mean(axis=(0, 2)).max())
    assert np.sqrt(worst) < 0.15 * rms_error(fused, scene.truth)


def test_a_warped_cube_fuses_well(scene):
    hsi = scene.hsi.rio.reproject("EPSG:32632", resampling=rasterio.enums.Resampling.lanczos)
    inner = np.s_[:, 10:-10, 10:-10]
    error = rms_error(cg.fuse(hsi, scene.msi).reindex_like(scene.truth)[inner], scene.truth[inner])
    assert error < rms_error(upsampled(scene), scene.truth) / 3


def test_gaps_and_bad_bands_stay_gaps_and_spoil_nothing(scene, fused):
    hsi, msi = scene.hsi.assign_coords(good=scene.hsi.band != 8).copy(), scene.msi.copy()
    hsi[7], hsi[:, 20:24, 30:33], msi[:, 10:25, 15:22] = 1e6, np.nan, np.nan
    gaps = np.zeros(scene.truth.shape, bool)
    gaps[7] = gaps[:, 60:72, 90:99] = gaps[:, 10:25, 15:22] = True
    result = cg.fuse(hsi, msi).compute()
    np.testing.assert_array_equal(np.isnan(result), gaps)
    assert result.good.values.tolist() == hsi.good.values.tolist()
    assert rms_error(result, scene.truth) < 1.2 * rms_error(fused, scene.truth)


def test_an_unknown_keyword_is_refused(scene):
    with pytest.raises(cg.CmlptrError, match="tile"):
        cg.fuse(scene.hsi, scene.msi, tiles=64)


def test_the_tile_follows_the_memory_limit():
    def blank(count, side, size):
        grid = Affine(size, 0, WEST, 0, -size, NORTH)
        image = raster(np.ones((count, side, side), np.float32), grid)
        return image.assign_coords(wavelength=("band", np.linspace(400, 2400, count)))

    pair = blank(224, 200, 30), blank(4, 600, 10)
    roomy = plan(*pair, FuseSettings(), memory_limit=8 * 10**9)
    assert (roomy.tile, roomy.tile_count, roomy.band_count) == (512, 4, 224)
    assert roomy.tile_bytes > 512 * 512 * 224 * 4
    assert plan(*pair, FuseSettings(), memory_limit=2 * roomy.tile_bytes).tile == 256
    assert plan(*pair, FuseSettings(tile=400), memory_limit=1).tile == 400
    for threads, tile in ((1, 512), (4, 256), (16, 128)):
        workers = {"n_workers": 1, "threads_per_worker": threads, "memory_limit": "3GB"}
        with Client(
            processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None, **workers
        ):
            assert plan(*pair, FuseSettings()).tile == tile


def test_the_result_works_with_plain_xarray_and_rioxarray(scene, fused, tmp_path):
    np.testing.assert_array_equal(fused.sel(wavelength=930, method="nearest"), fused[10])
    clipped = fused.rio.clip_box(WEST + 100, NORTH - 300, WEST + 400, NORTH - 200)
    np.testing.assert_array_equal(clipped, fused[:, 20:30, 10:40])
    warped = fused[:2].rio.reproject("EPSG:4326")
    assert float(warped.mean()) == pytest.approx(float(fused[:2].mean()), rel=0.02)

    fused.rio.to_raster(tmp_path / "fused.tif")
    with rasterio.open(tmp_path / "fused.tif") as file:
        np.testing.assert_array_equal(file.read(), fused)
        assert file.transform == scene.msi.rio.transform()

    fused.to_netcdf(tmp_path / "fused.nc")
    with xr.open_dataarray(tmp_path / "fused.nc", decode_coords="all") as stored:
        np.testing.assert_array_equal(stored, fused)
        assert stored.rio.crs == scene.msi.rio.crs


def test_the_accessor_writes(fused, tmp_path, capsys):
    path = fused.cmlptr.to_geotiff(tmp_path / "fused.tif", dtype="int16", progressbar=True)
    assert "100%" in capsys.readouterr().err
    with rasterio.open(path) as file:
        np.testing.assert_allclose(file.read() * file.scales[0] + file.offsets[0], fused, atol=2e-4)
    with pytest.raises(cg.CmlptrError, match="overwrite"):
        fused.cmlptr.to_geotiff(path)

    (stored,) = xr.open_zarr(
        fused.cmlptr.to_zarr(tmp_path / "fused.zarr"), decode_coords="all"
    ).values()
    np.testing.assert_array_equal(stored, fused)
    assert not capsys.readouterr().err


def test_the_accessor_draws_the_bands_asked_for(fused):
    axes = Figure().subplots()
    assert fused.cmlptr.plot_rgb(wavelengths=(2400, 930, 420), ax=axes) is axes
    green = axes.images[0].get_array()[..., 1]
    assert np.corrcoef(green.ravel(), fused.values[10].ravel())[0, 1] > 0.98


def test_the_papers_method_warns_of_seams_at_a_rank_above_the_fine_bands(scene):
    with pytest.warns(cg.CmlptrWarning, match="`rank` 8, above 6.*seams"):
        cg.fuse(scene.hsi, scene.msi, method="paper", rank=8, tile=48)
