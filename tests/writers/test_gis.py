import shutil
import subprocess
import warnings
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pystac
import pytest
import rasterio
import xarray as xr
from affine import Affine
from pyproj import Transformer
from pystac.extensions.projection import ProjectionExtension
from rasterio.enums import ColorInterp, Interleaving
from rasterio.errors import NotGeoreferencedWarning
from rio_cogeo import cog_validate
from spectral.io import envi

from cmlptr_geo import open_raster
from tests.writers.arrays import GRID, NAMES, WAVELENGTHS, assert_holds, labelled, pixels, write


@pytest.mark.parametrize(
    "settings",
    [
        {"overviews": True, "dtype": "int16"},
        {"cog": True},
        {"cog": True, "dtype": "int16", "co": {"COMPRESS": "ZSTD", "BIGTIFF": "YES"}},
    ],
    ids=str,
)
def test_overviews_average_the_valid_pixels(tmp_path, settings):
    values = pixels((520, 200))
    values[:, 100, 100] = np.nan
    path = write(labelled(values, 128), tmp_path / "out.tif", **settings)
    assert_holds(path, values, 1e-4 if "dtype" in settings else 0)
    valid, errors, doubts = cog_validate(path, quiet=True)
    assert (valid and not doubts) == ("cog" in settings), errors + doubts
    with rasterio.open(path) as image:
        assert image.overviews(5) == [2, 4]
        assert image.interleaving == Interleaving.band
        assert image.descriptions == NAMES
        assert image.colorinterp[2] == ColorInterp.red
        assert image.tags(3)["wavelength"] == "640"
        assert image.tags(3, ns="IMAGERY")["CENTRAL_WAVELENGTH_UM"] == "0.64"
        half = image.read(out_shape=(5, 260, 100), masked=True) * image.scales[0]
    means = np.ma.masked_invalid(values).reshape(5, 260, 2, 100, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(half.filled(np.nan), means.filled(np.nan), atol=1.1e-4)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["out.qml", "out.tif"]


def test_bands_without_a_name_are_described_by_their_wavelength(tmp_path):
    names = ["band 1", "band 2 (SWIR)", "red", "band 4, 1380.0 nm", "band 5"]
    array = labelled(pixels()).assign_coords(band_name=("band", names))
    with rasterio.open(write(array, tmp_path / "out.tif")) as image:
        assert image.descriptions[:4] == (
            "band 1, 470.5 nm",
            "band 2 (SWIR), 550.2 nm",
            *names[2:4],
        )


def test_envi_header(tmp_path):
    path = write(labelled(pixels()), tmp_path / "out.tif", dtype="int16", envi_header=True)
    header = envi.read_envi_header(tmp_path / "out.hdr")
    layout = envi.gen_params(header)
    assert (layout.nbands, layout.nrows, layout.ncols, layout.dtype) == (5, 100, 150, "<i2")
    assert (header["file type"], header["data ignore value"]) == ("TIFF", "-32768")
    assert list(map(float, header["wavelength"])) == WAVELENGTHS
    assert header["bbl"] == list("11101")
    assert header["data gain values"] == ["0.0001"] * 5
    assert header["default bands"] == ["3", "2", "1"]
    assert len(header["band names"]) == 5 and header["band names"][:4] == list(NAMES[:4])
    assert_holds(path, pixels(), 1e-4)  # GDAL must not take the file for a raw one


def test_stac_item(tmp_path):
    path = write(labelled(pixels()), tmp_path / "my scene.tif", dtype="int16", stac=True)
    item = pystac.Item.from_file(tmp_path / "my scene.stac.json")
    asset = item.assets["data"]
    assert asset.get_absolute_href() == str(path)
    assert asset.media_type == pystac.MediaType.GEOTIFF
    bands = asset.extra_fields["bands"]
    assert [band["eo:center_wavelength"] * 1000 for band in bands] == pytest.approx(WAVELENGTHS)
    assert {(band["raster:scale"], band["nodata"]) for band in bands} == {(1e-4, -32768)}
    projection = ProjectionExtension.ext(item)
    assert (projection.epsg, projection.shape) == (32633, [100, 150])
    assert Affine(*projection.transform) == GRID
    corners = GRID @ (np.array([0, 0, 150, 150]), np.array([0, 100, 0, 100]))
    east, north = Transformer.from_crs(32633, 4326, always_xy=True).transform(*corners)
    assert item.bbox == pytest.approx([east.min(), north.min(), east.max(), north.max()], abs=1e-7)


def test_stac_box_across_the_antimeridian(tmp_path):
    array = labelled(pixels(), transform=Affine(1000, 0, 760_000, 0, -1000, 1_000_000))
    write(array.rio.write_crs(32660), tmp_path / "out.tif", stac=True)
    west, _, east, _ = pystac.Item.from_file(tmp_path / "out.stac.json").bbox
    assert 179 < west < 180 and -180 < east < -179


def test_stac_item_off_the_earth_has_no_footprint(tmp_path):
    mars = labelled(pixels()).rio.write_crs("+proj=eqc +R=3396190")
    write(mars, tmp_path / "out.tif", stac=True)
    assert pystac.Item.from_file(tmp_path / "out.stac.json").geometry is None


@pytest.mark.parametrize(("dtype", "step"), [("float32", 0), ("int16", 1e-4)])
def test_zarr_opens_in_plain_xarray(tmp_path, dtype, step):
    array = labelled(pixels(), cmlptr_settings="{}").isel(y=slice(10, None), x=slice(5, 140))
    path = write(array, tmp_path / "out.zarr", dtype=dtype)
    assert_holds(path, pixels()[:, 10:, 5:140], step)
    fused = xr.open_zarr(path)["fused"]
    assert fused.encoding["dtype"] == dtype
    assert fused.rio.crs == "EPSG:32633"
    assert fused.rio.transform().almost_equals(GRID @ Affine.translation(5, 10))
    assert fused["wavelength"].values.tolist() == WAVELENGTHS
    assert tuple(fused["band_name"].values) == NAMES
    assert (fused.attrs["cmlptr_format"], fused.attrs["cmlptr_settings"]) == ("1", "{}")


def test_zarr_splits_many_bands_into_several_chunks(tmp_path):
    values = np.random.default_rng(0).integers(0, 9, (40, 256, 260)).astype("float32")
    array = xr.DataArray(values, dims=("band", "y", "x")).rio.write_transform(GRID)
    path = write(array, tmp_path / "out.zarr")
    assert xr.open_zarr(path)["fused"].chunks[0] == (8,) * 5
    assert_holds(path, values)


def test_zarr_suits_netcdf_and_gdal(tmp_path):
    path = write(labelled(pixels()), tmp_path / "out.zarr")
    store = xr.open_zarr(path)
    assert store["x"].attrs["standard_name"] == "projection_x_coordinate"
    assert store["y"].attrs["axis"] == "Y"
    store.to_netcdf(tmp_path / "out.nc", engine="h5netcdf")
    with rasterio.open(f'ZARR:"{path}":/fused:0') as image:
        assert image.crs == "EPSG:32633" and image.transform.almost_equals(GRID)


def test_the_time_of_acquisition_is_kept(tmp_path):
    when = np.datetime64("2024-06-01T10:30:05", "ns")
    array = labelled(pixels()).assign_coords(time=when)
    for name in ("a.tif", "b.vrt", "c.bsq"):
        path = write(array, tmp_path / name, stac=True)
        item = pystac.Item.from_file(path.with_suffix(".stac.json"))
        assert item.datetime.isoformat() == "2024-06-01T10:30:05+00:00"
        with rasterio.open(path) as image:
            tags = image.tags() | image.tags(ns="ENVI")
        assert tags["cmlptr_time"] == "2024-06-01T10:30:05Z"
    assert envi.read_envi_header(tmp_path / "c.hdr")["acquisition time"] == "2024-06-01T10:30:05Z"
    assert xr.open_zarr(write(array, tmp_path / "d.zarr"))["time"].values == when


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.vrt", "out.bsq"])
@pytest.mark.parametrize("transform", [Affine.identity(), Affine.scale(1, -1)], ids=["down", "up"])
def test_an_image_needs_no_crs(tmp_path, name, transform):
    array = labelled(pixels(), transform=transform, crs=None)
    with warnings.catch_warnings(action="error", category=NotGeoreferencedWarning):
        path = write(array, tmp_path / name, **{"cog": True, "stac": True} if "tif" in name else {})
    with warnings.catch_warnings(action="ignore"):
        assert_holds(path, pixels(), 0.03)


@pytest.mark.parametrize("name", ["out.bsq", "out.bil", "out.bip", "out.img"])
@pytest.mark.parametrize(("dtype", "step"), [("float32", 0), ("int16", 1e-4)])
def test_envi_opens_in_gdal_and_in_spectral(tmp_path, name, dtype, step):
    path = write(labelled(pixels(), 50), tmp_path / name, dtype=dtype)
    assert_holds(path, pixels(), step)
    with rasterio.open(path) as image:
        assert image.crs == "EPSG:32633" and image.transform.almost_equals(GRID)
        stored = image.read()
    cube = envi.open(tmp_path / "out.hdr", path)
    assert cube.metadata["interleave"] == name[-3:].replace("img", "bsq")
    assert cube.bands.centers == WAVELENGTHS
    np.testing.assert_array_equal(cube.open_memmap(interleave="bsq"), stored)


def test_envi_keeps_a_turned_grid(tmp_path):
    turned = GRID @ Affine.rotation(20)
    with rasterio.open(write(labelled(pixels(), transform=turned), tmp_path / "out.bsq")) as image:
        assert image.transform.almost_equals(turned)


def test_images_of_one_stem_keep_their_own_descriptions(tmp_path):
    write(labelled(pixels()), tmp_path / "out.tif", envi_header=True, stac=True)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for seed in (1, 2):
        for name in ("out.bil", "out.bip", "out.vrt"):
            write(labelled(pixels(seed=seed)), tmp_path / name, overwrite=True)
    assert {file: file.read_bytes() for file in before} == before
    assert_holds(tmp_path / "out.bil", pixels(seed=2))
    assert_holds(tmp_path / "out.bip", pixels(seed=2))


@pytest.mark.parametrize("code", [2229, 2222], ids=["US survey feet", "international feet"])
def test_envi_keeps_its_kind_of_feet(tmp_path, code):
    path = write(labelled(pixels(), crs=f"EPSG:{code}"), tmp_path / "out.bsq")
    with rasterio.open(path) as image:
        assert image.crs.to_epsg() == code


def test_int16_envi_is_scaled_once_by_every_reader(tmp_path):
    path = write(labelled(pixels()), tmp_path / "out.bsq", dtype="int16")
    spectrum = envi.open(tmp_path / "out.hdr", path).read_pixel(80, 90)
    np.testing.assert_allclose(spectrum[:3], pixels()[:3, 80, 90], atol=1e-4)
    np.testing.assert_allclose(open_raster(path), pixels(), atol=1e-4)


def test_an_output_leaves_no_sidecar_that_another_image_would_take(tmp_path):
    source = write(labelled(pixels()), tmp_path / "x.tif")
    (tmp_path / "x.qml").unlink()
    path = write(open_raster(source), tmp_path / "x.bsq", dtype="int16")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["x.bsq", "x.bsq.hdr", "x.tif"]
    np.testing.assert_allclose(open_raster(path), pixels(), atol=1e-4)


@pytest.mark.parametrize("name", ["a--b.tif", "out.vrt", "out.bil"])
@pytest.mark.parametrize("chunks", [(5, 64, 64), (2, 50, 33)], ids=str)
def test_the_style_stretches_true_colour(tmp_path, name, chunks):
    values = pixels() * np.float32([0.2, 0.5, 1, 1, 1])[:, None, None]
    path = write(labelled(da.from_array(values, chunks)), tmp_path / name, dtype="int16")
    renderer = ElementTree.parse(path.with_suffix(".qml")).find("pipe/rasterrenderer")
    for colour, band in (("red", 2), ("green", 1), ("blue", 0)):
        assert renderer.get(f"{colour}Band") == str(band + 1)
        stretch = renderer.find(f"{colour}ContrastEnhancement")
        limits = [float(stretch.findtext(end)) for end in ("minValue", "maxValue")]
        assert limits == pytest.approx(np.nanpercentile(values[band], (2, 98)), abs=0.02)


def test_the_style_follows_its_output_until_the_user_saves_one(tmp_path):
    path, style = tmp_path / "out.tif", tmp_path / "out.qml"
    write(labelled(pixels()), path)
    write(labelled(pixels()), path, overwrite=True, bands="4,5")
    assert ElementTree.parse(style).find("pipe/rasterrenderer").get("grayBand") == "2"
    style.write_text("<qgis/>")
    write(labelled(pixels()), path, overwrite=True)
    assert style.read_text() == "<qgis/>"


@pytest.mark.skipif(not shutil.which("gdallocationinfo"), reason="needs GDAL's own tools")
@pytest.mark.parametrize("bands", ["1-5", "1"])
def test_gdals_tools_see_the_nodata_of_a_compact_output(tmp_path, bands):
    def run(*words):
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    path = write(labelled(pixels()), tmp_path / "out.vrt", bands=bands)
    expected = pixels()[: int(bands[-1])]
    for row, column in ((3, 3), (80, 90)):
        found = run("gdallocationinfo", "-valonly", path, column, row).split()
        np.testing.assert_allclose(list(map(float, found)), expected[:, row, column], atol=0.02)
    for tool in ("gdal_translate", "gdalwarp"):
        run(tool, "-q", "-ot", "Float64", path, tmp_path / f"{tool}.tif")
        assert_holds(tmp_path / f"{tool}.tif", expected, 0.04)
    run("gdal_translate", "-q", "-outsize", 75, 50, "-r", "average", path, tmp_path / "half.tif")
    assert_holds(tmp_path / "half.tif", expected.reshape(-1, 50, 2, 75, 2).mean((2, 4)), 0.04)
