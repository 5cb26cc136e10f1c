"""What each format's driver reads, and what it leaves unread."""

import tracemalloc

import numpy as np
import psutil
import pytest
import rasterio
import xarray as xr
from PIL import Image, ImageOps
from scipy.io import savemat

from cmlptr_geo import CmlptrError, open_raster
from tests.readers.makers import UTM, assert_values, counts, envi, raster

STORED = counts((20, 18, 24))
SCALED = "data gain values = {" + ", ".join(["0.5"] * 20) + "}"
pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")


def axes(shape):
    y, x = (15 + 30 * np.arange(size) for size in shape[-2:])
    return {"x": 4e5 + x, "y": 58e5 - y}


def netcdf(path, variables, shape, **options):
    mapped = {name: (*variable, {"proj:code": UTM}) for name, variable in variables.items()}
    xr.Dataset(mapped, axes(shape)).to_netcdf(path, engine="h5netcdf", **options)
    return path


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_photograph_opens_as_a_viewer_shows_it(tmp_path, suffix, orientation):
    picture = Image.fromarray(counts((16, 24, 3), "uint8", high=250))
    (exif := picture.getexif())[274] = orientation
    picture.save(path := tmp_path / f"a.{suffix}", exif=exif, subsampling=0)
    with Image.open(path) as saved:
        shown = np.transpose(np.array(ImageOps.exif_transpose(saved)), (2, 0, 1))
    np.testing.assert_allclose(open_raster(path)[:, 2:9, 5:], shown[:, 2:9, 5:], atol=3)


def test_a_photograph_with_a_world_file_is_left_as_it_is_stored(tmp_path):
    picture = Image.fromarray(counts((16, 24, 3), "uint8", high=250))
    (exif := picture.getexif())[274] = 6
    picture.save(tmp_path / "a.png", exif=exif)
    (tmp_path / "a.pgw").write_text("1\n0\n0\n-1\n400000\n5800000\n")
    assert_values(open_raster(tmp_path / "a.png"), np.array(picture).transpose(2, 0, 1))


def paletted(path, indices, table, **options):
    with rasterio.open(raster(path, indices, photometric="palette", **options), "r+") as file:
        file.write_colormap(1, {i: (*map(int, colour), 255) for i, colour in enumerate(table)})
    return path


def test_a_colour_table_gives_a_photographs_colours_but_not_a_bands(tmp_path):
    indices, table = counts((18, 24), "uint8", high=60), counts((256, 3), "uint8", high=250)
    colours = np.moveaxis(table[indices], -1, 0)
    array = open_raster(paletted(tmp_path / "a.tif", indices, table, nodata=7))
    assert_values(array, np.where(indices == 7, np.nan, colours))
    assert_values(
        open_raster(paletted(tmp_path / "b.tif", indices, table[:, [0] * 3])), colours[:1]
    )
    band = paletted(tmp_path / "c.tif", indices, table, tags=[{"wavelength": 650}])
    assert_values(open_raster(band), indices[None])


def test_a_tiff_takes_only_a_header_that_is_its_own(tmp_path):
    path = raster(tmp_path / "x.tif", STORED)
    envi(tmp_path / "x.bsq", STORED, SCALED)
    assert_values(open_raster(path), STORED)
    (tmp_path / "x.bsq").unlink()
    assert_values(open_raster(path), STORED / 2)
    with pytest.warns(UserWarning, match="for another data type"):
        assert_values(open_raster(raster(path, STORED.astype("f4"))), STORED)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_flattened_cube_is_not_passed_over_for_its_abundances(tmp_path, compressed):
    flat, maps = STORED.reshape(20, -1, order="F"), STORED[:3].transpose(1, 2, 0)
    path, others = tmp_path / "a.mat", {"S_GT": maps, "note": "text", "more": {"a": 1}}
    for stored in (flat, flat.T):
        savemat(path, {"Y": stored, "lines": 18, "cols": 24, **others}, do_compression=compressed)
        with pytest.raises(CmlptrError, match=r"Y \(.*S_GT \(.*a\.mat#NAME"):
            open_raster(path)
        assert_values(open_raster(f"{path}#Y"), STORED)
    np.savez(tmp_path / "a.npz", Y=flat, classes=STORED[0])
    with pytest.raises(CmlptrError, match=r"Y of .* pixels in one long row"):
        open_raster(tmp_path / "a.npz")


def test_the_lookup_table_of_a_swath_is_no_image(tmp_path):
    table = dict.fromkeys(("line", "sample"), (("y", "x"), STORED[0]))
    path = netcdf(tmp_path / "a.nc", table, STORED.shape, group="geolocation_lookup_table")
    swath = xr.Dataset({"radiance": (("wavelength", "lines", "samples"), STORED)})
    swath.to_netcdf(path, "a", engine="h5netcdf", group="radiance")
    with pytest.raises(CmlptrError, match=r"sensor geometry \(radiance\).*orthorectified"):
        open_raster(path)


def test_a_variable_named_as_qgis_does_keeps_its_wavelengths(tmp_path):
    labels = {"wavelength": 400 + 10.0 * np.arange(20), **axes(STORED.shape)}
    cube = xr.DataArray(STORED, labels, ("wavelength", "y", "x"))
    xr.Dataset({"a": cube, "b": cube + 1}).to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    array = open_raster(f'NETCDF:"{tmp_path / "c.nc"}":b')
    assert_values(array, STORED + 1)
    assert array.wavelength[-1] == 590


def test_large_chunks_give_the_same_values_across_their_edges(tmp_path):
    values = counts((3, 1200, 1100))
    chunks = {"cube": {"chunksizes": (2, 1050, 1050)}}
    variables = {"cube": (("band", "y", "x"), values)}
    array = open_raster(netcdf(tmp_path / "a.nc", variables, values.shape, encoding=chunks))
    assert_values(array[:, 1000:1100, 1020:], values[:, 1000:1100, 1020:])
    assert_values(array[2:, :5, :5], values[2:, :5, :5])


@pytest.mark.skipif(not hasattr(psutil.Process, "io_counters"), reason="reads are not counted")
@pytest.mark.parametrize("name", ["bands.nc", "packed.mat", "plain.mat", "packed.npz"])
def test_opening_reads_only_a_probe(tmp_path, monkeypatch, name):
    monkeypatch.setattr("cmlptr_geo.readers.drivers.matrices.MAX_PROBE_BYTES", 2**19)

    def saved(path, side):
        cube = counts((side, side, 1)) + counts((side, side, 40), high=30)
        if path.suffix == ".nc":
            variables = {f"r{500 + 10 * i}": (("y", "x"), cube[..., i]) for i in range(8)}
            return netcdf(path, variables, (side, side))
        if path.suffix == ".npz":
            np.savez_compressed(path, cube=cube)
        else:
            savemat(path, {"cube": cube}, do_compression="packed" in name)
        return path

    open_raster(saved(tmp_path / f"small-{name}", 50))  # for the imports
    path = saved(tmp_path / name, 700 if name.endswith(".nc") else 300)
    before = psutil.Process().io_counters().read_chars
    tracemalloc.start()
    try:
        array = open_raster(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert array.shape[1] == array.shape[2]
    assert psutil.Process().io_counters().read_chars - before < path.stat().st_size / 3
    assert peak < array.size * 2 * 0.7


def test_brackets_in_a_folders_name_are_not_a_pattern(tmp_path):
    for number in (1, 2):
        raster(tmp_path / "survey [2024]" / f"band{number}.tif", STORED[number])
    raster(tmp_path / "survey 2" / "band1.tif", STORED[0])
    for pattern in ("survey [2024]/band*.tif", "survey [2024]/band[12].tif", "s*[2024]/*.tif"):
        expected = STORED[:1] if pattern.startswith("s*") else STORED[1:3]
        assert_values(open_raster(tmp_path / pattern), expected)
