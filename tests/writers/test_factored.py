"""Results that carry their factors: writing them, choosing bands, and the compact output."""

import pickle
import shutil

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from scipy import ndimage

from cmlptr_geo import CmlptrError, open_raster
from cmlptr_geo.core.factored_array import Factored, FactoredArray
from cmlptr_geo.core.factors import FactoredTile, Factors, blank_tile
from cmlptr_geo.core.stamps import FileStamps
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


def fused(brightest=1.0):
    basis, maps, extras = factors(brightest)

    def tile(block_id=None):
        window = tuple(slice(i * TILE, (i + 1) * TILE) for i in block_id[1:])
        own = Factors(maps[:, *window], {band: extra[window] for band, extra in extras.items()})
        return FactoredTile(basis, own) if any(block_id) else blank_tile((100, TILE, TILE))

    chunks = da.core.normalize_chunks((-1, TILE, TILE), (100, *SHAPE))
    tiles = da.map_blocks(tile, chunks=chunks, meta=np.empty((0, 0, 0), "float32"))
    spectra = truth()[:, 70::4, ::4].reshape(100, -1)
    data = FactoredArray.of(Factored(tiles, basis, spectra, 0.5, FileStamps()))
    return raster(data, GRID, WAVELENGTHS, np.full(100, 20))


@pytest.fixture
def multiplied(monkeypatch):
    """The number of values in each product of basis and maps."""
    sizes, expanded = [], Factors.expanded

    def counting(self, basis):
        sizes.append(len(basis) * self.maps[0].size)
        return expanded(self, basis)

    monkeypatch.setattr(Factors, "expanded", counting)
    return sizes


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


@pytest.mark.parametrize(
    "index",
    [
        np.s_[5:20],
        np.s_[3:98:7, 60:70],
        np.s_[[90, 7, 2], ::-3, 100:],
        np.s_[FEATURE],
        np.s_[:, 91, -41],
        np.s_[-1, 5, 70:131],
    ],
    ids=str,
)
def test_only_a_selection_is_multiplied_out_and_to_the_same_values(multiplied, index):
    expected = fused().values[index]
    np.testing.assert_allclose(expected, truth()[index], atol=1e-6)
    multiplied.clear()
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(fused().copy()))[index], expected)
    assert 0 < sum(multiplied) <= expected.size


@pytest.mark.parametrize(
    "index",
    [np.s_[..., 3], np.s_[4:4], np.s_[None, 2], np.s_[:, [9, 70]], WAVELENGTHS < 500],
    ids=["ellipsis", "empty", "new axis", "rows", "mask"],
)
def test_any_other_index_works_as_in_dask(index):
    np.testing.assert_allclose(fused().data[index], truth()[index], atol=1e-6)


def test_a_selection_is_written_from_the_factors(tmp_path, multiplied):
    window = fused().isel(band=[90, 7, 2]).isel(x=slice(50, 170))
    assert_holds(write(window, tmp_path / "out.tif"), truth()[[90, 7, 2], :, 50:170], 1e-6)
    assert sum(multiplied) < 1.5 * window.size  # the style's sample is the rest


def _assigned(array):
    array[3, 80:90] = 0.25
    return array


@pytest.mark.parametrize(
    "change",
    [
        lambda array: array.copy(data=array.data * 2),
        lambda array: array.__itruediv__(1e4),
        lambda array: array.isel(band=[9, 8]).assign_coords(band=[1, 2]),
        _assigned,
    ],
)
def test_a_changed_array_keeps_nothing_of_the_old_one(tmp_path, change):
    array = change(fused())
    path = array.cmlptr.to_geotiff(tmp_path / "out.tif", dtype="int16")
    assert_holds(path, array.values, np.nanmax(array.values) / 1000)


@pytest.mark.parametrize("given", ["factors", "pixels", "int16"])
def test_a_compact_output_is_small_and_keeps_features_and_gaps(tmp_path, given):
    cube = write(fused(), tmp_path / "cube.tif", dtype="int16", co={"COMPRESS": "ZSTD"})
    array = {"factors": fused(), "pixels": 1 * fused(), "int16": open_raster(cube)}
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


@pytest.mark.parametrize("tile", [64, 36])
def test_a_view_from_afar_needs_only_the_overviews(tmp_path, tile):
    path = write(labelled(pixels((100, 152)), tile), tmp_path / "out.vrt")
    with rasterio.open(*tmp_path.glob("*.maps.tif"), "r+") as maps:
        maps.write(np.zeros((maps.count, *maps.shape), "int16"))
    means = np.ma.masked_invalid(pixels((100, 152))).reshape(5, 25, 4, 38, 4).mean(axis=(2, 4))
    with rasterio.open(path) as image:
        np.testing.assert_allclose(
            image.read(out_shape=means.shape), means.filled(np.nan), atol=0.01
        )


def test_the_old_maps_last_until_the_new_vrt_is_whole(tmp_path):
    path = write(fused(), tmp_path / "out.vrt")
    old = names_in(tmp_path)
    write(fused(), path, overwrite=True)
    assert names_in(tmp_path) == old
    with pytest.raises(KeyboardInterrupt):
        write(labelled(pixels()), path, stop_after(2), overwrite=True)
    assert_close(read(path), truth())
    write(labelled(pixels()), path, overwrite=True, resume=True)
    assert set(old) & set(names_in(tmp_path)) == {"out.vrt", "out.qml"}
    assert_holds(path, pixels(), 0.03)


def test_replacing_a_copy_spares_the_maps_of_the_original(tmp_path):
    path = write(fused(), tmp_path / "out.vrt")
    write(labelled(pixels()), shutil.copy(path, tmp_path / "copy.vrt"), overwrite=True)
    assert_close(read(path), truth())


@pytest.mark.parametrize("name", ["first.vrt", "out.vrt.bak"])
def test_replacing_the_original_spares_the_maps_of_a_copy(tmp_path, name):
    path = write(fused(), tmp_path / "out.vrt")
    copy = shutil.copy(path, tmp_path / name)
    write(labelled(pixels()), path, overwrite=True)
    assert_close(read(copy), truth())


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
