"""Results that carry their factors: writing them, choosing bands, and the compact output."""

import shutil

import dask.array as da
import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from scipy import ndimage

from cmlptr_geo import CmlptrError, open_raster
from cmlptr_geo.core.factors import Factored, Factors
from cmlptr_geo.readers import window_reader
from tests.jobs.commands import names_in, refusal, succeed
from tests.scenes import raster
from tests.writers.arrays import GRID, assert_holds, labelled, pixels, read, stop_after, write

WAVELENGTHS = np.arange(400.0, 2400, 20)
BAD, FEATURE, GAP = 48, 90, 7
SHAPE, TILE = (128, 192), 64


def factors(brightest=1.0):
    """Five smooth spectra, with a bad band, a rare feature, a gap in one band and a blank tile."""
    rng = np.random.default_rng(0)
    basis = ndimage.gaussian_filter1d(rng.normal(size=(100, 6)), 4, axis=0) / 20
    basis[:, -1] += 0.3
    basis[BAD] = np.nan
    maps = ndimage.gaussian_filter(rng.normal(size=(6, *SHAPE)), (0, 1, 1)) * 3
    maps[0, 100, 100] *= brightest
    maps[-1] = 1
    maps[-1, :70, :64] = np.nan
    extras = {FEATURE: np.zeros(SHAPE, "float32"), GAP: np.zeros(SHAPE, "float32")}
    extras[FEATURE][90:93, 150:153] = -0.02
    extras[GAP][10:20, 120:140] = np.nan
    return basis.astype("float32"), maps.astype("float32"), extras


def truth(brightest=1.0):
    basis, maps, extras = factors(brightest)
    values = np.einsum("bk,kyx->byx", basis, maps)
    for band, extra in extras.items():
        values[band] += extra
    return values


def _never(block):
    raise AssertionError("the bands were multiplied out")


def fused(brightest=1.0, *, pixels_too=False):
    """Unless `pixels_too`, only the factors can be computed."""
    basis, maps, extras = factors(brightest)

    def tile(block_id=None):
        window = tuple(slice(i * TILE, (i + 1) * TILE) for i in block_id[1:])
        own = {band: extra[window] for band, extra in extras.items()}
        return Factors(maps[:, *window], own) if any(block_id) else None

    meta = np.empty((0, 0, 0), "float32")
    data = da.from_array(truth(brightest), (-1, TILE, TILE))
    data = data if pixels_too else data.map_blocks(_never, meta=meta)
    tiles = da.map_blocks(tile, chunks=((1,), *data.chunks[1:]), meta=meta)
    array = raster(data, GRID, WAVELENGTHS, np.full(100, 20))
    spectra = truth()[:, 70::4, ::4].reshape(100, -1)
    array.encoding.update(factored=Factored(array.data.name, basis, tiles, spectra), peak=0.5)
    return array


def assert_close(found, values):
    """To a thousandth of the mean on average, and to a tenth of the rare feature everywhere."""
    np.testing.assert_allclose(found, values, rtol=0, atol=2e-3)
    assert np.sqrt(np.nanmean((found - values) ** 2)) < 4e-4


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.bil"])
@pytest.mark.parametrize(("dtype", "step"), [("float32", 1e-6), ("int16", 1.01e-4)])
def test_every_format_is_written_straight_from_the_factors(tmp_path, name, dtype, step):
    assert_holds(write(fused(), tmp_path / name, dtype=dtype), truth(), step)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.vrt", "out.bsq"])
def test_bands_are_chosen_by_wavelength(tmp_path, name):
    path = write(fused(), tmp_path / name, bands="500-560nm,2200nm")
    assert_close(read(path), truth()[[5, 6, 7, 8, FEATURE]])
    assert open_raster(path)["wavelength"].values.tolist() == [500, 520, 540, 560, 2200]
    with pytest.raises(CmlptrError, match="`bands` asks for '3000-4000nm'"):
        write(fused(), tmp_path / name, bands="3000-4000nm")


@pytest.mark.parametrize("index", [np.s_[5:20], np.s_[3:98:7], [90, 7, 2]], ids=str)
def test_a_selection_of_bands_is_as_cheap(tmp_path, index):
    assert_holds(write(fused().isel(band=index), tmp_path / "out.tif"), truth()[index], 1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda array: array.copy(data=array.data * 2),
        lambda array: array.isel(x=slice(None, None, -1)),
        lambda array: array.isel(band=[9, 8]).assign_coords(band=[1, 2]),
    ],
)
def test_the_factors_of_a_changed_array_are_not_used(tmp_path, change):
    array = change(fused(pixels_too=True))
    assert "factored" in array.encoding
    assert_holds(write(array, tmp_path / "out.tif"), array.values)


@pytest.mark.parametrize("given", ["factors", "pixels", "int16"])
def test_a_compact_output_is_small_and_keeps_features_and_gaps(tmp_path, given):
    cube = write(fused(), tmp_path / "cube.tif", dtype="int16", co={"COMPRESS": "ZSTD"})
    array = {"factors": fused(), "pixels": 1 * fused(pixels_too=True), "int16": open_raster(cube)}
    (tmp_path / "first").mkdir()
    write(array[given], tmp_path / "first" / "a & b.vrt")
    folder = (tmp_path / "first").rename(tmp_path / "moved")
    assert sum(file.stat().st_size for file in folder.iterdir()) < cube.stat().st_size / 5
    by_gdal, ours = read(folder / "a & b.vrt"), open_raster(folder / "a & b.vrt")
    assert_close(by_gdal, truth())
    np.testing.assert_allclose(ours.values, by_gdal, atol=1e-6)
    assert window_reader(ours).product.kind == "compact output"


def test_values_far_beyond_the_sample_are_not_clipped(tmp_path):
    found = read(write(fused(brightest=1e4), tmp_path / "out.vrt"))
    np.testing.assert_allclose(found, truth(1e4), rtol=1e-5, atol=2e-3)


@pytest.mark.parametrize("values", [pixels(), 0 * pixels(), np.nan * pixels(), 1e6 * pixels()])
def test_any_array_can_be_compact(tmp_path, values):
    path = write(labelled(da.from_array(values, (2, 40, 70))), tmp_path / "out.vrt")
    assert_holds(path, values, 0.03 * np.nan_to_num(values).max())


def test_a_vrt_has_the_labels_of_a_geotiff(tmp_path):
    paths = [write(fused(), tmp_path / name, overviews=True) for name in ("a.vrt", "a.tif")]
    with rasterio.open(paths[0]) as vrt, rasterio.open(paths[1]) as tiff:
        for name in ("crs", "transform", "descriptions", "colorinterp", "scales", "dtypes"):
            assert getattr(vrt, name) == getattr(tiff, name)
        assert np.isnan(vrt.nodatavals).all() and vrt.colorinterp[12] == ColorInterp.red
        assert vrt.tags().items() <= tiff.tags().items() and vrt.tags()["cmlptr_format"] == "1"
        for domain in (None, "IMAGERY"):
            assert vrt.tags(3, ns=domain) == tiff.tags(3, ns=domain)
        assert vrt.overviews(1) == [4, 8]


@pytest.mark.parametrize("tile", [64, 36])
def test_a_view_from_afar_needs_only_the_overviews(tmp_path, tile):
    path = write(labelled(pixels((100, 152)), tile), tmp_path / "out.vrt")
    with rasterio.open(*tmp_path.glob("*.maps.tif"), "r+") as maps:
        maps.write(np.zeros((maps.count, *maps.shape), "int16"))
    means = np.ma.masked_invalid(pixels((100, 152))).reshape(5, 25, 4, 38, 4).mean(axis=(2, 4))
    with rasterio.open(path, overview_level=0) as image:
        np.testing.assert_allclose(image.read(), means.filled(np.nan), atol=0.01)


def test_the_old_maps_last_until_the_new_vrt_is_whole(tmp_path):
    path = write(fused(), tmp_path / "out.vrt")
    old = names_in(tmp_path)
    write(fused(), path, overwrite=True)
    assert names_in(tmp_path) == old
    with pytest.raises(KeyboardInterrupt):
        write(labelled(pixels()), path, stop_after(2), overwrite=True)
    assert_close(read(path), truth())
    write(labelled(pixels()), path, overwrite=True)
    assert set(old) & set(names_in(tmp_path)) == {"out.vrt"}
    assert_holds(path, pixels(), 0.03)


def test_replacing_a_copy_spares_the_maps_of_the_original(tmp_path):
    path = write(fused(), tmp_path / "out.vrt")
    write(labelled(pixels()), shutil.copy(path, tmp_path / "copy.vrt"), overwrite=True)
    assert_close(read(path), truth())


def test_a_vrt_that_is_edited_newer_or_alone(tmp_path):
    path = write(fused(), tmp_path / "out.vrt", bands="1-3")
    text = path.read_text()
    path.write_text(text.replace(">sum<", ">mul<"))
    np.testing.assert_allclose(np.nan_to_num(open_raster(path)), np.nan_to_num(read(path)))
    path.write_text(text.replace('"compact_version">1', '"compact_version">2'))
    with pytest.raises(CmlptrError, match="format 2"):
        open_raster(path)
    path.write_text(text)
    (maps,) = tmp_path.glob("*.maps.tif")
    maps.unlink()
    with pytest.raises(CmlptrError, match=f"{maps.name}; put that file beside it"):
        open_raster(path)


def test_convert_goes_round_every_format(tmp_path):
    array = fused().assign_attrs(cmlptr_ratio="3", cmlptr_job="2:abc")
    first = source = write(array, tmp_path / "a.tif", dtype="int16")
    for name in ("a.zarr", "a.bil", "a.vrt", "b.tif"):
        succeed("convert", source, source := tmp_path / name)
    assert_close(read(source), truth())
    assert open_raster(source)["wavelength"].values.tolist() == WAVELENGTHS.tolist()
    succeed("convert", first, "-o", tmp_path / "c.tif", "--dtype", "int16", "--cog")
    np.testing.assert_array_equal(read(tmp_path / "c.tif"), read(first))
    with rasterio.open(tmp_path / "c.tif") as image:
        assert image.tags()["cmlptr_ratio"] == "3" and "cmlptr_job" not in image.tags()
    assert "the input" in refusal("convert", first, first, "--overwrite")
    assert "--cog is for GeoTIFF" in refusal("convert", first, tmp_path / "d.vrt", "--cog")
    assert "end it in .tif" in refusal("convert", first, tmp_path / "d.nc")
