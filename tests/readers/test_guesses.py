"""What a name suggests holds only if the contents agree. Each guess meets innocent inputs too."""

import numpy as np
import pytest
from scipy import ndimage

from cmlptr_geo import CmlptrError, CmlptrWarning, open_raster
from cmlptr_geo.readers import open_pair
from cmlptr_geo.settings import ReadSettings
from tests.readers.makers import assert_values, counts, grid, raster

pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")
STORED = counts((40, 12, 16))
CLOUD = np.zeros((12, 16), bool)
CLOUD[:3] = True
CLASSES = np.where(CLOUD, 9, 4).astype("uint8")
RGBN = ["B2", "B3", "B4", "B8"]


def centres(values):
    return [{"wavelength": centre} for centre in values]


def missing(array):
    return array.isnull().all("band").values


@pytest.mark.parametrize(("count", "tagged"), [(40, True), (12, True), (12, False), (5, False)])
def test_files_that_count_a_cube_s_bands_are_not_sentinel_2(tmp_path, count, tagged):
    wavelengths = 400 + 15 * np.arange(count)
    for number, (values, tags) in enumerate(zip(STORED, centres(wavelengths), strict=False), 1):
        raster(tmp_path / f"B{number:02}.tif", values, tags=[tags] if tagged else ())
    for given in (tmp_path, sorted(tmp_path.iterdir())):
        array = open_raster(given)
        assert_values(array, STORED[:count])
        np.testing.assert_array_equal(array.wavelength, wavelengths if tagged else np.nan)


def test_sentinel_2_s_own_numbers_are_known_but_not_on_a_drone_s_pixels(tmp_path):
    for band, size in ((1, 60), (2, 10), (3, 10), (4, 10)):
        raster(tmp_path / f"s2/B0{band}.tif", STORED[band], grid(size))
        raster(tmp_path / f"drone/B0{2 * band}.tif", STORED[band], grid(0.1))
    assert_values(open_raster(tmp_path / "s2", offset=0, mask="none"), STORED[2:5] / 1e4)
    assert_values(open_raster(tmp_path / "drone"), STORED[1:5])


def test_a_folder_with_two_quantities_and_its_masks_below(tmp_path):
    scene, bands = "SENTINEL2A_20240612-101559-123_L2A_T33UUU_C_V3-1", [*RGBN, "B8A", "B11"]
    for band, values in zip(bands, STORED, strict=False):
        raster(tmp_path / f"{scene}_FRE_{band}.tif", values)
        raster(tmp_path / f"{scene}_SRE_{band}.tif", values + 50)
    raster(tmp_path / f"{scene}_ATB_R1.tif", STORED[:2])
    raster(tmp_path / f"MASKS/{scene}_CLM_R1.tif", CLOUD * np.uint8(3))
    raster(tmp_path / f"MASKS/{scene}_MG2_R1.tif", CLASSES)
    with pytest.warns(CmlptrWarning) as said:
        array = open_raster(tmp_path)
    quantity, flags = (str(warning.message) for warning in said)
    assert "SRE_B2" in quantity and "MG2" in flags
    assert_values(array, np.where(CLOUD, np.nan, STORED[:6]))
    np.testing.assert_allclose(array.wavelength, [492, 560, 665, 833, 865, 1614], atol=1)
    assert_values(open_raster(tmp_path / "*_SRE_*"), STORED[:6] + 50)


def test_of_several_quantities_in_a_stack_the_user_s_or_the_surface_s(tmp_path):
    names = ["rhot_443", "rhos_443", "rhot_560", "rhos_560", "rhot_945"]
    path = raster(tmp_path / "a.tif", STORED[:5], names=names, tags=centres(n[5:] for n in names))
    with pytest.warns(CmlptrWarning, match="rhot_443, rhot_560, rhot_945.*bands="):
        assert_values(open_raster(path), STORED[[1, 3]])
    assert_values(open_raster(path, bands="rhot_*"), STORED[[0, 2, 4]])


def test_quantities_of_other_days_or_bands_are_no_rivals(tmp_path):
    files = [raster(tmp_path / f"{name}.tif", STORED[:4]) for name in ("june_sr", "july_toa")]
    assert open_raster(files).sizes["time"] == 2
    stack = raster(tmp_path / "a.tif", STORED[:3], names=["sr_red", "sr_nir", "toa_pan"])
    assert_values(open_raster(stack), STORED[:3])


@pytest.mark.parametrize("level", [1, 255])
@pytest.mark.parametrize("name", ["clouds_QA60", "my_SCL", "bad_data_mask", "clear", "MSK_CLDPRB"])
def test_the_user_s_flags_are_left_out_whatever_their_file_is_called(tmp_path, name, level):
    image = raster(tmp_path / "a.tif", STORED[:2])
    mask = raster(tmp_path / f"{name}.tif", CLOUD * np.uint8(level))
    with pytest.warns(CmlptrWarning, match="its values say otherwise.*mask_keep="):
        np.testing.assert_array_equal(missing(open_raster(image, mask=mask)), CLOUD)


def test_a_mask_that_may_mean_either_is_refused_unless_its_name_or_the_user_says(tmp_path):
    image, flags = raster(tmp_path / "a.tif", STORED[:2]), (~CLOUD).astype("uint8")
    mask = raster(tmp_path / "a_data_mask.tif", flags)
    with pytest.raises(CmlptrError, match=r"75%.*leave out or, by its name, those to keep"):
        open_raster(image, mask=mask)
    np.testing.assert_array_equal(missing(open_raster(image, mask=mask, mask_keep=1)), CLOUD)
    plain = raster(tmp_path / "no_data_mask.tif", flags)
    np.testing.assert_array_equal(missing(open_raster(image, mask=plain)), ~CLOUD)


@pytest.mark.parametrize("name", ["airport_scl", "after_cloud_mask", "water_quality", "farm_loc"])
def test_an_image_is_no_mask_whatever_it_is_called(tmp_path, name):
    raster(tmp_path / "a.tif", STORED[:4], names=RGBN)
    raster(tmp_path / f"{name}.tif", STORED[4:8], names=RGBN)
    np.testing.assert_array_equal(open_raster(tmp_path), STORED[:8].reshape(2, 4, 12, 16))


def test_previews_and_uncertainties_are_no_dates(tmp_path):
    tags = centres([500, 600, 700])
    raster(tmp_path / "a.tif", STORED[:3], tags=tags)
    raster(tmp_path / "a_unc.tif", STORED[3:6], tags=tags)
    raster(tmp_path / "a_preview.tif", STORED[:3, ::2, ::2], grid(60))
    assert_values(open_raster(tmp_path), STORED[:3])


def test_a_layer_is_a_mask_only_if_it_holds_the_codes(tmp_path):
    tagged = raster(
        tmp_path / "a.tif", STORED[:2], names=["red", "clear"], tags=centres([660, 550])
    )
    assert_values(open_raster(tagged), STORED[:2])
    flags = np.array([*STORED[:2], CLOUD], "int16")
    for name in ("QA60", "cloud_mask"):
        path = raster(tmp_path / f"{name}/b.tif", flags, names=["red", "nir", name])
        with pytest.warns(CmlptrWarning, match=f"{name} of .*no known codes.*mask_layer="):
            assert_values(open_raster(path), STORED[:2])
        np.testing.assert_array_equal(missing(open_raster(path, mask_layer=name)), CLOUD)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("s2_202406{}", "202406{}_SCL"),
        ("2024-06-{}_stack", "masks/SCL_202406{}"),
        ("day{}/image", "day{}/SCL"),
        ("images/scene{}", "masks/scene{}_SCL"),
    ],
)
def test_each_date_takes_its_own_mask(tmp_path, image, mask):
    for day, classes in ((12, CLASSES), (17, CLASSES[::-1])):
        raster(tmp_path / f"{image.format(day)}.tif", STORED[day : day + 4], names=RGBN)
        raster(tmp_path / f"{mask.format(day)}.tif", classes)
    np.testing.assert_array_equal(missing(open_raster(tmp_path)), [CLOUD, CLOUD[::-1]])


def test_a_mask_of_either_date_is_refused_and_one_of_neither_is_reported(tmp_path):
    files = [raster(tmp_path / f"s2_202406{day}.tif", STORED[:4], names=RGBN) for day in (12, 17)]
    mask = raster(tmp_path / "SCL.tif", CLASSES)
    with pytest.raises(CmlptrError, match=r"may be the mask of .*0612.* or of .*0617.*mask="):
        open_raster([*files, mask])
    np.testing.assert_array_equal(missing(open_raster(tmp_path, mask=mask)), [CLOUD, CLOUD])
    with pytest.warns(CmlptrWarning, match="no image's day and place"):
        array = open_raster([*files, raster(tmp_path / "20240622_SCL.tif", CLASSES)])
    assert not missing(array).any()


@pytest.mark.parametrize("overlap", [0, 4])
def test_digits_like_dates_do_not_part_tiles_whose_pixels_run_on(tmp_path, overlap):
    ground = ndimage.gaussian_filter(counts((3, 40, 60)).astype("float32"), (0, 2, 2))
    raster(tmp_path / "sheet_20100512.tif", ground[:, :, : 30 + overlap])
    east = grid(30, 400_900)
    raster(tmp_path / "sheet_20110512.tif", ground[:, :, 30:], east)
    assert_values(open_raster(tmp_path), ground)
    raster(tmp_path / "sheet_20110512.tif", 1.3 * ground[:, ::-1, 30:], east)
    assert open_raster(tmp_path).sizes["time"] == 2


def test_strips_on_one_grid_are_tiles_but_clouded_dates_are_not(tmp_path):
    for name, gap in (("a", CLOUD), ("b", ~CLOUD), ("c", CLOUD[::-1])):
        raster(tmp_path / f"{name}.tif", np.where(gap, -1, STORED[:3]), nodata=-1)
    assert_values(open_raster(tmp_path / "[ab].tif"), STORED[:3])
    assert open_raster(tmp_path / "[ac].tif").sizes["time"] == 2


def test_a_cube_s_detectors_and_mask_stay_with_it_but_another_sensor_does_not(tmp_path):
    vnir = raster(tmp_path / "vnir.tif", STORED[:30], tags=centres(400 + 20 * np.arange(30)))
    swir = raster(tmp_path / "swir.tif", STORED[30:], tags=centres(1500 + 20 * np.arange(10)))
    mask = raster(tmp_path / "QL_QUALITY_CLOUD.tif", CLOUD.astype("uint8"))
    landsat = raster(tmp_path / "l8.tif", STORED[:4], tags=centres([482, 561, 655, 865]))
    fine = raster(tmp_path / "fine.tif", counts((4, 36, 48)), grid(10), names=RGBN)
    cube, dates = open_pair([vnir, swir, mask, landsat, fine], ReadSettings(), ReadSettings())
    assert_values(cube, np.where(CLOUD, np.nan, STORED))
    assert [date.attrs["source"] for date in dates] == [str(landsat), str(fine)]


def test_landsat_level_1_has_its_panchromatic_band(tmp_path):
    scene, pan = "LC08_L1TP_193023_20240612_20240620_02_T1", counts((24, 32), "uint16")
    for band in (4, 9, 10):
        raster(tmp_path / f"{scene}_B{band}.TIF", STORED[band].astype("uint16"))
    raster(tmp_path / f"{scene}_B8.TIF", pan, grid(15))
    array = open_raster(tmp_path, mask="none")
    assert array.pixel_width.values.tolist() == [30, 15]
    np.testing.assert_allclose(array.wavelength, [655, 591], atol=2)
    np.testing.assert_allclose(array[1], 2e-5 * pan - 0.1, atol=1e-7)


def test_hls_as_appeears_now_names_it(tmp_path):
    for day, flags in ((12, 64 + 2 * CLOUD), (17, 64 + 2 * CLOUD[::-1])):
        name = f"HLSS30.020_{{}}_202406{day}T000000_aid0001.tif"
        raster(tmp_path / name.format("B04"), STORED[0], nodata=-9999)
        raster(tmp_path / name.format("Fmask"), flags.astype("uint8"))
    np.testing.assert_array_equal(missing(open_raster(tmp_path)), [CLOUD, CLOUD[::-1]])


@pytest.mark.parametrize(("day", "masked"), [("20231128", False), ("20231129", True)])
def test_planet_s_light_haze_became_all_haze(tmp_path, day, masked):
    usable = np.zeros((8, 12, 16), "uint8")
    usable[0], usable[3] = ~CLOUD, CLOUD
    raster(tmp_path / f"{day}_101010_12_2480_3B_AnalyticMS_SR.tif", STORED[:4])
    raster(tmp_path / f"{day}_101010_12_2480_3B_udm2.tif", usable)
    np.testing.assert_array_equal(missing(open_raster(tmp_path)), CLOUD & masked)


@pytest.mark.parametrize("names", [("B02", "B03", "B04"), ("sheet_B2", "sheet_B3", "river_red")])
def test_map_sheets_are_tiles_whatever_band_they_are_named_like(tmp_path, names):
    for number, name in enumerate(names):
        raster(tmp_path / f"{name}.tif", STORED[number], grid(10, 400_000 + 160 * number))
    assert_values(open_raster(tmp_path), np.hstack(STORED[:3])[None])


@pytest.mark.parametrize("name", ["exclude.tif", "a_mask.png"])
def test_flags_beside_an_image_are_no_band_but_a_picture_is(tmp_path, name):
    raster(tmp_path / "a.tif", STORED[:4], names=RGBN)
    flags = raster(
        tmp_path / name, CLOUD.astype("uint8"), driver={"f": "GTiff", "g": "PNG"}[name[-1]]
    )
    with pytest.warns(CmlptrWarning, match=f"{name}.*no known codes.*mask="):
        assert_values(open_raster(tmp_path), STORED[:4])
    raster(tmp_path / "pan.tif", STORED[4])
    assert_values(open_raster(tmp_path, mask=flags), np.where(CLOUD, np.nan, STORED[:5]))
