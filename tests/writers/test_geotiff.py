import json
import os
import sys
import zlib

import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.enums import ColorInterp, Interleaving

from cmlptr_geo import CmlptrError, __version__
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers import bytes_needed, check_target
from cmlptr_geo.writers.geotiff.compression import _deflate_floats
from cmlptr_geo.writers.geotiff.options import creation_options
from tests.writers.arrays import (
    GRID,
    NAMES,
    WAVELENGTHS,
    assert_holds,
    labelled,
    pixels,
    read,
    write,
)

STEP = {"float32": 0, "int16": 1e-4}
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=30 +datum=WGS84"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.tif"


@pytest.mark.parametrize("dtype", STEP)
@pytest.mark.parametrize(
    "co",
    [
        {},
        {"COMPRESS": "ZSTD"},
        {"compress": "zstd", "ZSTD_LEVEL": "9", "PREDICTOR": "2"},
        {"COMPRESS": "ZSTD", "PREDICTOR": "1", "BIGTIFF": "YES"},
        {"ZLEVEL": "6", "BLOCKXSIZE": "32", "BLOCKYSIZE": "48"},
        {"SPARSE_OK": "YES", "NUM_THREADS": "ALL_CPUS"},
        *({"COMPRESS": codec} for codec in ("NONE", "LZW", "LZMA", "PACKBITS", "LERC_ZSTD")),
    ],
    ids=str,
)
def test_every_codec_is_lossless(path, dtype, co):
    write(labelled(pixels()), path, dtype=dtype, co=co)
    assert_holds(path, pixels(), STEP[dtype])
    with tifffile.TiffFile(path) as tiff:
        assert tiff.is_bigtiff == ("BIGTIFF" in co)
        assert all(tiff.pages[0].databytecounts) == ("SPARSE_OK" not in co)


@pytest.mark.parametrize("isal", ["as installed", "missing"])
def test_a_reader_without_gdal_sees_the_same_numbers(path, monkeypatch, isal):
    if isal == "missing":
        monkeypatch.setitem(sys.modules, "isal", None)
    values = np.round(pixels() * 1e4)
    write(labelled(values / 1e4), path, dtype="int16")
    np.testing.assert_array_equal(tifffile.imread(path), np.nan_to_num(values, nan=-32768))


def test_layout_and_tags(path):
    settings = json.dumps({"rank": 5, "srf": "https://me:secret@example.org/a.csv?key=secret"})
    array = labelled(pixels(), cmlptr_settings=settings, cmlptr_job="abc", other="left out")
    write(array, path, dtype="int16", envi_header=True, stac=True)
    with rasterio.open(path) as image:
        assert (image.transform, image.crs, image.nodata) == (GRID, "EPSG:32633", -32768)
        assert image.interleaving == Interleaving.band
        assert set(image.block_shapes) == {(64, 64)}
        assert image.scales == (1e-4,) * 5
        assert image.descriptions == NAMES
        assert image.colorinterp[:3] == (ColorInterp.blue, ColorInterp.green, ColorInterp.red)
        assert [float(image.tags(i)["wavelength"]) for i in image.indexes] == WAVELENGTHS
        assert [image.tags(i)["bbl"] for i in image.indexes] == list("11101")
        imagery = {"CENTRAL_WAVELENGTH_UM": "0.55025", "FWHM_UM": "0.0095"}
        assert image.tags(2, ns="IMAGERY") == imagery
        tags = image.tags()
    assert json.loads(tags["cmlptr_settings"]) == {"rank": 5, "srf": "https://example.org/a.csv"}
    assert (tags["cmlptr_version"], tags["cmlptr_format"]) == (__version__, "1")
    assert tags["cmlptr_job"] == "abc" and "other" not in tags
    assert not any(b"secret" in file.read_bytes() for file in path.parent.iterdir())


def chunkings(size):
    edges = st.sets(st.integers(1, size - 1), max_size=3)
    return edges.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))


@given(st.tuples(*map(chunkings, (5, 100, 150))), st.permutations(["band", "y", "x"]))
def test_any_chunks_and_order_of_dimensions(tmp_path_factory, chunks, order):
    path = tmp_path_factory.mktemp("chunks") / "out.tif"
    array = labelled(da.from_array(pixels(), chunks)).transpose(*order)
    write(array, path, co={"BLOCKXSIZE": "32", "COMPRESS": "ZSTD"})
    assert_holds(path, pixels())


@pytest.mark.parametrize("transform", [GRID, GRID @ Affine.rotation(20)], ids=["upright", "turned"])
@pytest.mark.parametrize("cut", [np.s_[70:99], np.s_[90:10:-2], np.s_[80:81]], ids=str)
def test_a_selection_keeps_its_place_and_its_labels(path, transform, cut):
    write(labelled(pixels(), transform=transform).isel(band=[4, 0], y=cut, x=cut), path)
    assert_holds(path, pixels()[[4, 0], cut, cut])
    with rasterio.open(path) as image:
        assert image.descriptions == (NAMES[4], NAMES[0])
        for new, old in enumerate(range(100)[cut]):
            centre = transform @ (old + 0.5, old + 0.5)
            assert image.xy(new, new) == pytest.approx(centre, abs=1e-6)


def test_one_band_in_memory_without_wavelengths(path):
    band = labelled(pixels(), tile=None).drop_vars(["wavelength", "fwhm"]).isel(band=1)
    write(band, path)
    assert_holds(path, pixels()[1:2])
    with rasterio.open(path) as image:
        assert image.descriptions == ("green",)
        assert image.tags(1) == {"bbl": "1"}


def test_wavelength_as_a_dimension(path):
    write(labelled(pixels()).swap_dims(band="wavelength").transpose("y", "x", ...), path)
    assert_holds(path, pixels())
    with rasterio.open(path) as image:
        assert float(image.tags(5)["wavelength"]) == WAVELENGTHS[4]


def test_undecoded_integers_are_scaled_and_masked(path, tmp_path):
    first = write(labelled(pixels()), tmp_path / "first.tif", dtype="int16")
    write(rioxarray.open_rasterio(first), path)
    np.testing.assert_allclose(read(path), read(first), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda array: array.isel(x=[0, 1, 5]), "evenly spaced"),
        (lambda array: array.isel(x=slice(0)), "empty"),
        (lambda array: array.expand_dims(time=2), "time"),
        (lambda array: array.astype(complex), "complex"),
        (lambda array: array.rio.write_crs(ROTATED_POLE), "cannot hold the coordinate system"),
    ],
)
def test_what_geotiff_cannot_hold_is_refused(path, change, message):
    with pytest.raises(CmlptrError, match=message):
        write(change(labelled(pixels())), path)


def test_empty_tiles_take_next_to_no_space(path):
    blank = np.broadcast_to(np.float32("nan"), (5, 512, 512))
    write(labelled(da.from_array(blank, (5, 256, 256), name=False)), path)
    assert np.isnan(read(path)).all()
    assert path.stat().st_size < blank.size * 4 / 100


@pytest.mark.parametrize(
    "co",
    [
        {"COMPRESS": "JPEG"},
        {"COMPRESS": "LERC", "MAX_Z_ERROR": "0.1"},
        {"COMPRESS": "NONE", "PREDICTOR": "2"},
        {"DISCARD_LSB": "2"},
        {"INTERLEAVE": "PIXEL"},
        {"TILED": "NO"},
        {"BLOCKXSIZE": "100"},
        {"ZSTD_LEVEL": "fast"},
        {"PREDICTOR": "3"},
    ],
    ids=str,
)
def test_bad_creation_options_are_refused_by_name(path, co):
    with pytest.raises(CmlptrError, match=f"`co` {list(co)[-1]}"):
        check_target(path, WriteSettings(dtype="int16", co=co), ())


def test_blocks_past_four_gigabytes_are_found(path):
    def leave_a_hole(done, total):
        if done == 3:
            (growing,) = path.parent.glob("*.partial/*/blocks")
            os.truncate(growing, 2**32 + 1)  # takes no disk space

    write(labelled(pixels()), path, leave_a_hole, co={"BIGTIFF": "YES"})
    assert path.stat().st_size > 2**32
    assert_holds(path, pixels())
    with pytest.raises(CmlptrError, match="outgrew"):
        write(labelled(pixels()), path, leave_a_hole, co={"BIGTIFF": "NO"}, overwrite=True)
    path.unlink()


def test_bigtiff_is_chosen_by_the_uncompressed_size():
    scene = (224, 3600, 3600)
    assert bytes_needed(scene, WriteSettings()) == 11_612_160_000
    assert creation_options(WriteSettings(), scene, [256])["BIGTIFF"] == "YES"
    assert creation_options(WriteSettings(), (224, 512, 512), [256])["BIGTIFF"] == "NO"
    with pytest.raises(CmlptrError, match="4 GB"):
        creation_options(WriteSettings(co={"BIGTIFF": "NO"}), scene, [256])


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 16, 256, 600]), st.floats(0, 1))
def test_zlib_inflates_our_own_deflate(seed, width, repeats):
    rng = np.random.default_rng(seed)
    steps = rng.integers(0, 256, (5, 4 * width), np.uint8)
    steps[rng.random(steps.shape) < repeats**0.1] = seed % 256
    assert zlib.decompress(_deflate_floats(steps, zlib.adler32(steps))) == steps.tobytes()


def test_every_length_of_run_has_its_code():
    steps = np.zeros((300, 1200), np.uint8)
    steps[:, :300] = 200 * np.tri(300)
    assert zlib.decompress(_deflate_floats(steps, zlib.adler32(steps))) == steps.tobytes()
