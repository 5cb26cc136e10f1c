import numpy as np
import pytest
import rasterio
import rioxarray
from scipy import ndimage

from cmlptr_geo.readers import open_cube, open_raster, window_reader
from cmlptr_geo.readers.masks import collar as tracing
from tests.readers.makers import assert_values, counts, raster

ROWS, COLS = np.mgrid[:80, :96]
PHOTO = counts((3, 80, 96), "uint8", high=180) + 30
OUTLINES = {
    "slanted": COLS < 8 + ROWS / 3,
    "frame": (np.minimum(ROWS, 79 - ROWS) < 2) | (np.minimum(COLS, 95 - COLS) < 2),
    "notch": (ROWS < 20) & (abs(COLS - 48) < 15),
}


def fused_values(image):
    source = open_cube(image)
    return source.read([source.grid.window])[0]


def forms(path):
    array = rioxarray.open_rasterio(path)
    return path, array.copy().load(), array.chunk(16 if array.dtype == "int16" else 40)


@pytest.mark.parametrize("outline", OUTLINES)
@pytest.mark.parametrize("colour", [(255,) * 3, (0,) * 3, (128,) * 3, (255, 0, 255)], ids=str)
def test_a_photograph_loses_its_collar_and_keeps_the_same_colour_inside(tmp_path, outline, colour):
    collar, inside = OUTLINES[outline], (abs(ROWS - 50) < 6) & (abs(COLS - 70) < 6)
    stored = np.where(collar | inside, np.reshape(colour, (3, 1, 1)), PHOTO).astype("uint8")
    for image in forms(raster(tmp_path / "a.tif", stored)):
        np.testing.assert_array_equal(fused_values(image), np.where(collar, np.nan, stored))


@pytest.mark.parametrize("nodata", [None, -9999])
def test_any_constant_on_a_cube_s_border_is_fill(tmp_path, nodata):
    collar = OUTLINES["slanted"]
    stored = np.where(collar, -50, counts((9, 80, 96))).astype("int16")
    stored[:, 40:44, 60:64] = 7000  # a saturated cloud
    path = raster(tmp_path / "a.tif", stored, nodata=nodata, scale=(2, 1))
    for image in forms(path):
        np.testing.assert_array_equal(fused_values(image), np.where(collar, np.nan, 2 * stored + 1))
    assert_values(open_raster(path, nodata=-1), 2 * stored + 1)


def test_clipped_ground_at_the_edge_is_no_collar(tmp_path):
    glare = PHOTO + 600 * np.exp(-(ROWS**2 + (COLS - 48) ** 2) / 400)
    stored = (glare * np.reshape([1.4, 1, 0.8], (3, 1, 1))).clip(0, 255).astype("uint8")
    assert (stored[:, 0] == 255).all(axis=0).sum() > 25
    assert_values(open_raster(raster(tmp_path / "a.tif", stored)), stored)


def test_a_map_of_classes_has_no_collar(tmp_path):
    classes = (1 + ROWS // 30 + COLS // 40).astype("uint8")
    assert_values(open_raster(raster(tmp_path / "a.tif", classes)), classes[None])


def test_no_window_changes_which_pixels_are_fill(tmp_path, monkeypatch):
    monkeypatch.setattr(tracing, "_BLOCK", 12)
    blobs = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(80, 96)), 2) > 0.08
    white = blobs | OUTLINES["slanted"]
    reader = window_reader(open_raster(raster(tmp_path / "a.tif", np.where(white, 255, PHOTO))))
    whole = reader.read(slice(0, 80), slice(0, 96))
    assert OUTLINES["slanted"].sum() < np.isnan(whole[0]).sum() < white.sum()
    for top in range(0, 80, 13):
        for left in range(0, 96, 11):
            window = slice(top, top + 13), slice(left, left + 11)
            np.testing.assert_array_equal(reader.read(*window), whole[:, *window])


@pytest.mark.parametrize(("level", "nodata"), [(255, None), (255, 255), (0, None), (0, 0)])
def test_the_ragged_edge_of_a_compressed_collar_goes_too(tmp_path, level, nodata):
    collar = OUTLINES["slanted"]
    stored = np.where(collar, level, ndimage.uniform_filter(PHOTO, (1, 3, 3))).astype("uint8")
    path = raster(tmp_path / "a.tif", stored, compress="JPEG", photometric="YCBCR", nodata=nodata)
    missing = open_raster(path).isnull().all("band").values
    assert missing[collar].mean() > 0.995
    assert not missing[ndimage.distance_transform_edt(~collar) > 3].any()


@pytest.mark.parametrize("nodata", [255, 0])
def test_a_photograph_s_validity_follows_the_dataset_mask(tmp_path, nodata):
    stored = PHOTO.copy()
    stored[0, 10:20] = stored[1, 15:25] = stored[2, 18:30, 40:50] = nodata
    path = raster(tmp_path / "a.tif", stored, nodata=nodata)
    with rasterio.open(path) as dataset:
        expected = np.where(dataset.dataset_mask(), stored, np.nan)
    for image in forms(path):
        np.testing.assert_array_equal(fused_values(image), expected)


@pytest.mark.parametrize(
    ("dtype", "count", "nodata"),
    [("uint16", 4, 0), ("uint16", 4, 65535), ("int16", 30, 0), ("uint8", 4, 0), ("uint8", 3, 255)],
)
def test_declared_nodata_in_a_band_that_ends_early_is_nodata(tmp_path, dtype, count, nodata):
    stored = counts((count, 80, 96), dtype, high=250)
    stored[-1, :, 84:] = nodata
    for image in forms(raster(tmp_path / "a.tif", stored, nodata=nodata)):
        np.testing.assert_array_equal(
            fused_values(image), np.where(stored == nodata, np.nan, stored)
        )


@pytest.mark.parametrize("van", [np.s_[:30, 20:44], np.s_[:40, :40], np.s_[320:380, -25:]])
def test_a_white_van_on_the_edge_is_no_collar(tmp_path, van):
    stored = counts((3, 700, 700), "uint8", high=200)
    stored[:, *van] = stored[:, 300:420, 200:480] = 255
    assert_values(open_raster(raster(tmp_path / "a.tif", stored)), stored)


def test_a_roof_of_any_length_stays_beside_a_collar_of_any_depth(tmp_path, monkeypatch):
    monkeypatch.setattr(tracing, "_BLOCK", 16)
    collar = (COLS < 40 + ROWS / 8) | ((ROWS == 20) & (COLS < 90))
    roof = (ROWS > 28) & (ROWS < 76) & (COLS > 55) & (COLS < 92)
    stored = np.where(collar | roof, 255, PHOTO).astype("uint8")
    expected = np.where(collar, np.nan, stored)
    for image in forms(raster(tmp_path / "a.tif", stored)):
        for window in np.s_[15:25, 70:80], np.s_[40:50, 20:70], np.s_[50:60, 70:80]:
            np.testing.assert_array_equal(open_cube(image).read([window])[0], expected[:, *window])


def test_zeros_are_data_in_a_few_bands_whose_file_names_another_nodata(tmp_path):
    stored = counts((4, 80, 96))
    stored[:, 30:40, 30:40] = 0
    assert_values(open_raster(raster(tmp_path / "a.tif", stored, nodata=-1)), stored)
    undeclared = open_raster(raster(tmp_path / "b.tif", stored))
    assert_values(undeclared, np.where(stored, stored, np.nan))
    np.testing.assert_array_equal(undeclared[2].values, undeclared.values[2])
