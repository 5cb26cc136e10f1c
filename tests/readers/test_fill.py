import numpy as np
import pytest
import rasterio
import rioxarray
from scipy import ndimage

from cmlptr_geo.align.inputs import InputImage
from cmlptr_geo.core.arrays import fill
from cmlptr_geo.readers import open_raster, window_reader
from tests.readers.makers import assert_values, counts, raster

ROWS, COLS = np.mgrid[:80, :96]
PHOTO = counts((3, 80, 96), "uint8", high=180) + 30
OUTLINES = {
    "slanted": COLS < 8 + ROWS / 3,
    "frame": (np.minimum(ROWS, 79 - ROWS) < 2) | (np.minimum(COLS, 95 - COLS) < 2),
    "notch": (ROWS < 20) & (abs(COLS - 48) < 15),
}


def fused_values(image):
    source = InputImage.of(image, "the image", "msi").examined()
    return source.decoding(source.read([source.grid.window])[0])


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
    monkeypatch.setattr(fill, "_REACH", 12)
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


@pytest.mark.parametrize(("dtype", "nodata"), [("uint8", 255), ("uint8", 0), ("uint16", 65535)])
def test_validity_follows_the_dataset_mask(tmp_path, dtype, nodata):
    stored = PHOTO.astype(dtype)
    stored[0, 10:20] = stored[1, 15:25] = stored[2, 18:30, 40:50] = nodata
    path = raster(tmp_path / "a.tif", stored, nodata=nodata)
    with rasterio.open(path) as dataset:
        expected = np.where(dataset.dataset_mask(), stored, np.nan)
    for image in forms(path):
        np.testing.assert_array_equal(fused_values(image), expected)


def test_zero_in_a_few_bands_is_data_but_not_in_empty_bands_or_half_a_spectrum(tmp_path):
    stored = counts((12, 80, 96), "uint16")
    stored[5] = stored[9, 3, 3] = stored[6:, :, 90:] = 0
    expected = np.where(stored == 0, np.nan, stored)
    expected[9, 3, 3] = 0
    for image in forms(raster(tmp_path / "a.tif", stored, nodata=0)):
        np.testing.assert_array_equal(fused_values(image), expected)
