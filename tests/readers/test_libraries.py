"""Arrays from other libraries give what their files give."""

import datetime as dt

import numpy as np
import pystac
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.warp import transform_bounds

from cmlptr_geo.align.native import native_grids, with_native_bands
from cmlptr_geo.readers import open_images, open_raster
from cmlptr_geo.readers.stacking.dates import named_apart
from tests.readers.makers import UTM, counts, envi, grid, raster

ASSETS = {"red": (0.665, 10), "nir": (0.842, 10), "swir16": (1.61, 20), "scl": (None, 20)}
EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
    for name in ("projection", "raster", "eo")
]
pytestmark = pytest.mark.filterwarnings("ignore:::stackstac", "ignore:::odc")


def sources(image):
    found = named_apart(open_images(image))
    return [with_native_bands(source, source.grid.window) for source in found]


def values(source):
    return source.read([source.grid.window])[0]


def item(folder, day):
    west, south, east, north = box = transform_bounds(
        UTM, 4326, 400_000, 5_799_680, 400_320, 5_800_000
    )
    ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    time, outline = (
        dt.datetime(2024, 6, day, 10, tzinfo=dt.UTC),
        {"type": "Polygon", "coordinates": [ring]},
    )
    made = pystac.Item(
        f"day-{day}", outline, list(box), time, {"proj:epsg": 32633}, stac_extensions=EXTENSIONS
    )
    for seed, (name, (centre, size)) in enumerate(ASSETS.items()):
        stored = counts((320 // size,) * 2, "uint16", seed + day)
        fields = {"proj:shape": stored.shape, "proj:transform": grid(size)[:6]}
        fields["raster:bands"] = [
            {"nodata": 0, "data_type": "uint16", "scale": 1e-4 if centre else 1}
        ]
        if centre:
            fields["eo:bands"] = [
                {"name": name, "center_wavelength": centre, "full_width_half_max": 0.145}
            ]
        else:
            stored[:] = 4
            stored[day, day] = 9
        path = raster(folder / f"{day}-{name}.tif", stored, grid(size), nodata=0)
        made.add_asset(
            name, pystac.Asset(str(path), None, None, pystac.MediaType.COG, ["data"], fields)
        )
    return made


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    return [item(tmp_path_factory.mktemp("item"), day) for day in (2, 7)]


def stackstac(items, **options):
    fields = [item.to_dict() for item in items]
    return pytest.importorskip("stackstac").stack(fields, epsg=32633, resolution=10, **options)


def odc_stac(items):
    return pytest.importorskip("odc.stac").load(items, chunks={})


@pytest.mark.parametrize(
    ("load", "scale"),
    [
        (list, 1e-4),
        (pystac.ItemCollection, 1e-4),
        (stackstac, 1e-4),
        (lambda items: stackstac(items, xy_coords="center"), 1e-4),
        (odc_stac, 1),
    ],
    ids=["items", "collection", "stackstac", "stackstac centres", "odc-stac"],
)
def test_stac_loaders(items, load, scale):
    for source, given in zip(sources(load(items)), items, strict=True):
        assert (source.grid.crs, source.grid.transform, source.time) == (
            UTM,
            grid(10),
            given.datetime,
        )
        *bands, classes = (
            rioxarray.open_rasterio(asset.href)
            .values[0]
            .repeat(size // 10, 0)
            .repeat(size // 10, 1)
            for asset, (_, size) in zip(given.assets.values(), ASSETS.values(), strict=True)
        )
        expected = np.where(classes == 9, np.nan, np.array(bands) * scale)
        np.testing.assert_allclose(values(source), expected, rtol=1e-6)
        np.testing.assert_allclose(source.bands.wavelength, [665, 835, 1612], atol=8)
        natives = native_grids(source)
        assert [own.transform for own, _ in natives] == [grid(10), grid(20)]


def test_a_stackstac_composite_or_slice_stays_in_place(items):
    stack = stackstac(items)[:, :2]
    (median,) = sources(stack.median("time", keep_attrs=False))
    assert (median.grid.crs, median.grid.transform) == (UTM, grid(10))
    assert sources(stack[0, :, 3:, 5:])[0].grid.transform == grid(10, 400_050, 5_799_970)


@pytest.mark.parametrize(
    "opener",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True, chunks={}),
        lambda path: rioxarray.open_rasterio(path, band_as_variable=True),
        lambda path: xr.open_dataset(path, engine="rasterio"),
    ],
    ids=["plain", "masked", "variables", "open_dataset"],
)
@pytest.mark.parametrize("kind", ["tagged", "ours", "alpha"])
def test_rioxarray(tmp_path, opener, kind):
    tags = [{"wavelength": c, "fwhm": 5.57, "bbl": int(c != 950)} for c in (960.25, 950, 970)]
    path = raster(tmp_path / "20240612.tif", counts((3, 6, 8)), tags=tags, scale=(1e-4, 0))
    if kind == "ours":
        open_raster(path).cmlptr.to_geotiff(path := tmp_path / "ours.tif")
    elif kind == "alpha":
        stored = counts((4, 6, 8), "uint8", high=255)
        stored[3] = 255 * (1 - np.eye(6, 8))
        path = raster(tmp_path / "rgba.tif", stored)
    (expected,), (source,) = sources(path), sources(opener(path))
    np.testing.assert_allclose(values(source), values(expected), rtol=1e-6)
    assert (source.grid, source.time) == (expected.grid, expected.time)
    for fact in ("wavelength", "fwhm", "good", "colours"):
        np.testing.assert_array_equal(getattr(source.bands, fact), getattr(expected.bands, fact))


def test_rioxarray_with_a_header_s_scale_and_an_internal_mask(tmp_path):
    stored = counts((3, 6, 8))
    path = envi(tmp_path / "a.img", stored, "wavelength={1,1.5,2}\nreflectance scale factor=100")
    (source,) = sources(rioxarray.open_rasterio(path)[::-1])
    np.testing.assert_allclose(values(source), stored[::-1] / 100, rtol=1e-6)
    assert source.bands.wavelength.tolist() == [2000, 1500, 1000]
    with rasterio.open(path := raster(tmp_path / "b.tif", stored), "r+") as dataset:
        dataset.write_mask(stored[0] > 1000)
    (source,) = sources(rioxarray.open_rasterio(path)[:, 2:])
    np.testing.assert_array_equal(values(source), np.where(stored[0] > 1000, stored, np.nan)[:, 2:])


def test_joined_arrays_do_not_all_take_the_first_file_s_facts(tmp_path):
    stored = counts((2, 6, 8))
    paths = [
        raster(tmp_path / f"2024061{i}T101010.tif", band, tags=[{"wavelength": 500}])
        for i, band in enumerate(stored)
    ]
    with rasterio.open(paths[0], "r+") as dataset:
        dataset.write_mask(stored[0] > 1000)
    arrays = [rioxarray.open_rasterio(path) for path in paths]
    (bands,) = sources(xr.concat(arrays, "band"))
    assert np.isnan(bands.bands.wavelength).all()
    _, second = sources(xr.concat(arrays, "time"))
    assert (second.time, second.bands.wavelength.tolist()) == (None, [500])
    np.testing.assert_array_equal(values(second), stored[1:])


def test_a_netcdf_dataset_in_degrees(tmp_path):
    coords = {
        "wavelength": [500, 600, 700],
        "lat": 50 - np.arange(6) / 100,
        "lon": np.arange(8) / 100,
    }
    cube = xr.DataArray(counts((3, 6, 8)) / 1e4, coords, list(coords))
    xr.Dataset(
        {"radiance": cube * 9, "reflectance": cube, "sza": cube[0].drop_vars("wavelength")}
    ).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        (source,), (expected,) = sources(dataset), sources(tmp_path / "a.nc")
        np.testing.assert_allclose(values(source), cube, rtol=1e-6)
    assert source.grid == expected.grid
    assert source.grid.crs == "EPSG:4326"


def test_a_plain_array_comes_through_without_a_map():
    (source,) = sources(xr.DataArray(counts((3, 6, 8), "uint8", high=255)))
    assert (source.grid.crs, source.grid.transform.is_identity) == (None, True)
    assert source.bands.colours == ("red", "green", "blue")
