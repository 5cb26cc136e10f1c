"""Folders, archives and headers that list their own files."""

import json
import shutil
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.core.arrays.times import parse_time, time_in_file_name, time_in_tags
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.bands.sensors import nominal_bands, sensor_bands
from cmlptr_geo.readers.discovery.formats import find_products
from cmlptr_geo.readers.storage.files import File, expand
from cmlptr_geo.settings import ReadSettings
from tests.readers.makers import assert_values, counts, envi, grid, raster, zipped
from tests.readers.test_multispectral import safe

pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")
STORED = counts((7, 6, 8))
CLOUD = np.zeros((6, 8), bool)
CLOUD[2, 3:5] = True


def products(*paths, **settings):
    return find_products([File.at(path) for path in paths], ReadSettings(**settings))


def hls(folder, kind, names, day=164):
    stem = f"HLS.{kind}.T33UUU.2024{day}T101559.v2.0"
    for name, values in zip(names, STORED, strict=False):
        raster(folder / f"{stem}.{name}.tif", values, nodata=-9999)
    raster(folder / f"{stem}.SZA.tif", STORED[0])
    # Low aerosol and water are set in clear pixels too.
    raster(folder / f"{stem}.Fmask.tif", np.where(CLOUD, 66, 96).astype("uint8"), nodata=255)


@pytest.mark.parametrize(("kind", "centres"), [("S30", [665, 704]), ("L30", [655, 865])])
def test_hls_by_folder_zip_and_every_file(tmp_path, kind, centres):
    folder = tmp_path / "granule"
    hls(folder, kind, ["B04", "B05", "B10"])
    expected = np.where(CLOUD, np.nan, STORED[:2] / 1e4)
    for given in (folder, zipped(folder, tmp_path / "a.zip"), sorted(folder.glob("*B0?.tif"))):
        array = open_raster(given)
        assert_values(array, expected)
        np.testing.assert_allclose(array.wavelength, centres, atol=1)
    assert_values(open_raster(sorted(folder.iterdir()))[:2], expected)
    next(folder.glob("*Fmask*")).unlink()
    with pytest.warns(CmlptrWarning, match="Fmask is missing"):
        open_raster(folder)


def test_each_scene_of_a_folder_is_a_product_with_its_own_masks_and_offset(tmp_path):
    hls(tmp_path, "S30", ["B02", "B03"], 164)
    hls(tmp_path, "S30", ["B02", "B03"], 169)
    safe(tmp_path / "new.SAFE")
    safe(tmp_path / "old.SAFE", offsets=False)
    new, old, first, second = products(tmp_path)
    assert (new.images[0].offset, old.images[0].offset) == (-0.1001, 0)
    assert [p.time.day for p in (first, second)] == [12, 17]
    for product in (new, old, first, second):
        (mask,) = product.masks
        assert mask.source.file.name[:22] == product.images[0].source.file.name[:22]
        assert len(product.images) == 2
    assert "old.SAFE" in str(old.masks[0].source.file)


def test_band_files_with_bare_names_belong_to_their_folders(tmp_path):
    for day in ("20240612", "20240617"):
        for name in ("R10m/B02", "R20m/B02", "R20m/B11", "R20m/SCL"):
            raster(tmp_path / f"S2C_33UUU_{day}/{name}.tif", STORED[0], grid(int(name[1:3])))
    found = products(tmp_path, offset=0)
    assert [(p.time.day, len(p.masks)) for p in found] == [(12, 1), (17, 1)]
    assert [image.transform.a for image in found[0].images] == [10, 20]
    assert found[0].images[0].bands.wavelength[0] == pytest.approx(489.0, abs=0.1)


def test_a_60_m_band_is_read_only_if_it_is_named(tmp_path):
    for choice, names in (("!B8A", "B02 B8A"), ("B1,B02", "B01 B02 B8A")):
        (product,) = products(safe(tmp_path), bands=choice)
        assert [image.bands.names[0] for image in product.images] == names.split()


def test_hyperion(tmp_path):
    scene, folder = "EO1H1930232009124110PY", tmp_path / "scene"
    stored = STORED[:3] * np.array([0, 1, 1], "int16")[:, None, None]
    for band, values in zip((1, 50, 150), stored, strict=True):
        raster(folder / f"{scene}_B{band:03}_L1T.TIF", values)
    (folder / f"{scene}_MTL_L1T.TXT").write_text(
        "GROUP = RADIANCE_SCALING\nSCALING_FACTOR_VNIR = 40\nSCALING_FACTOR_SWIR = 80\nEND_GROUP="
    )
    archive = zipped(folder, tmp_path / "a.zip")
    array = open_raster(archive)
    assert_values(array[1:], stored[1:] / [[[40]], [[80]]])
    np.testing.assert_allclose(array.wavelength, [355.59, 854.18, 1648.90], atol=0.1)
    assert array.good.values.tolist() == [False, True, True]
    assert products(archive)[0].time == datetime(2009, 5, 4, tzinfo=UTC)


def test_wyvern_from_any_of_its_paths(tmp_path):
    stem = "wyvern_dragonette-003_20250508T092313_0a_l2a"
    folder = tmp_path / "order" / stem
    image = raster(folder / f"{stem}.tiff", STORED[:2], names=["Band_503", "Band_510"])
    raster(folder / f"{stem}_data_mask.tiff", np.array([~CLOUD, CLOUD, CLOUD], "uint8"))
    raster(folder / f"{stem}_pixel_quality_mask.tiff", STORED[:2])
    expected = np.where(CLOUD, np.nan, STORED[:2] / 1e4)
    for given in (image, folder, sorted(folder.iterdir())):
        assert_values(open_raster(given), expected)
    assets = {
        "Cube": {"href": f"./{stem}.tiff", "raster:bands": [{"scale": 2e-4}] * 2},
        "Data Mask": {"href": f"./{stem}_data_mask.tiff", "roles": ["data-mask"]},
        "Quality": {"href": f"./{stem}_pixel_quality_mask.tiff", "roles": ["data-mask"]},
    }
    fields = {"type": "Feature", "stac_version": "1.0.0", "assets": assets}
    (folder / f"{stem}.json").write_text(json.dumps(fields))
    links = [{"rel": "item", "href": f"./{stem}/{stem}.json"}, {"rel": "child", "href": "c.json"}]
    catalogue = folder.parent / "c.json"
    catalogue.write_text(json.dumps({"type": "Catalog", "stac_version": "1.0.0", "links": links}))
    for given in (image, catalogue, zipped(folder.parent, tmp_path / "a.zip")):
        array = open_raster(given)
        assert_values(array, 2 * expected)
        assert array.wavelength.values.tolist() == [503, 510]


@pytest.mark.parametrize(
    ("image", "mask", "instrument", "blue"),
    [
        ("composite", "composite_udm2", "PSB.SD", 490),
        ("composite", "composite_udm2", "PS2", 485),
        ("20170831_172754_101c_3B_AnalyticMS_SR", "20170831_172754_101c_3B_udm2", None, 485),
        ("20230831_172754_12_2480_3B_AnalyticMS_SR", "20230831_172754_12_2480_3B_udm2", None, 490),
    ],
)
def test_planetscope_composites_and_classic_doves(tmp_path, image, mask, instrument, blue):
    usable = np.zeros((8, 6, 8), "uint8")
    usable[0], usable[5] = ~CLOUD, CLOUD
    raster(tmp_path / f"{image}.tif", STORED[:4])
    raster(tmp_path / f"{mask}.tif", usable)
    item = {"type": "Feature", "stac_version": "1", "assets": {"a": {"href": f"{image}.tif"}}}
    (tmp_path / "item.json").write_text(json.dumps(item))
    if instrument:
        (tmp_path / "1_metadata.json").write_text(json.dumps({"instrument": instrument}))
    array = open_raster(tmp_path)
    assert_values(array, np.where(CLOUD, np.nan, STORED[:4] / 1e4))
    assert array.wavelength[0] == blue


def dimap(folder, href="a.data/{}.hdr"):
    (folder / "a.data").mkdir(parents=True, exist_ok=True)
    classes = np.where(CLOUD, 9, 4).astype("uint8")
    layers = {"B11": STORED[0], "sun_zenith": STORED[1], "quality_scene_classification": classes}
    files = facts = ""
    for index, (name, values) in enumerate({"B2": STORED[2], **layers}.items()):
        centre = {"B2": 490, "B11": 1610}.get(name, 0)
        gain = "data gain values = {1e-4}" if centre else ""
        envi(folder / f"a.data/{name}.img", values[None].astype(">u2"), gain)
        number = f"<BAND_INDEX>{index}</BAND_INDEX>"
        files += f'<Data_File><DATA_FILE_PATH href="{href.format(name)}"/>{number}</Data_File>'
        facts += (
            f"<Spectral_Band_Info>{number}<BAND_NAME>{name}</BAND_NAME><BANDWIDTH>65</BANDWIDTH>"
            f"<BAND_WAVELEN>{centre}</BAND_WAVELEN><NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED>"
            f"<NO_DATA_VALUE>{STORED[0, 0, 0]}</NO_DATA_VALUE></Spectral_Band_Info>"
        )
    (folder / "a.dim").write_text(
        "<Dimap_Document><Production><PRODUCT_SCENE_RASTER_START_TIME>12-JUN-2024 10:15:59.024000"
        f"</PRODUCT_SCENE_RASTER_START_TIME></Production><Data_Access>{files}</Data_Access>"
        f"<Image_Interpretation>{facts}</Image_Interpretation></Dimap_Document>"
    )
    return folder / "a.dim"


def test_snap(tmp_path):
    header = dimap(tmp_path / "scene")
    expected = np.where(CLOUD, np.nan, STORED[[2, 0]] / 1e4)
    for given in (header, header.parent, zipped(header.parent, tmp_path / "a.zip")):
        array = open_raster(given)
        assert_values(array[:, 1:], expected[:, 1:])
        assert array[1, 0, 0].isnull()
    assert (array.wavelength.values.tolist(), array.fwhm[0]) == ([490, 1610], 65)
    assert products(header)[0].time == datetime(2024, 6, 12, 10, 15, 59, 24000, UTC)
    shutil.rmtree(header.with_suffix(".data"))
    with pytest.raises(CmlptrError, match=r"copy its \.data folder"):
        open_raster(header)
    with pytest.raises(CmlptrError, match="outside the product"):
        open_raster(dimap(tmp_path / "other", "../scene/a.data/{}.hdr"))


def test_a_zip_of_loose_band_files_counts_them_as_people_do(tmp_path):
    folder = tmp_path / "cube"
    for number, values in zip((1, 2, 10), STORED, strict=False):
        raster(folder / f"band{number}.tif", values)
    raster(folder / "preview.tif", STORED[:3])
    assert_values(open_raster(zipped(folder, tmp_path / "a.zip")), STORED[:3])
    assert [file.stem for file in expand(folder / "b*.tif")] == ["band1", "band2", "band10"]
    with pytest.raises(CmlptrError, match="no file fits"):
        expand(folder / "*.jp2")


def test_band_names_in_the_middle_of_file_names(tmp_path):
    for name, values in zip(("B02", "B03", "B04", "B08"), STORED, strict=False):
        raster(tmp_path / f"browser/2024-06-12_Sentinel-2_L2A_{name}_(Raw).tiff", values)
        for day in (164, 169):
            raster(tmp_path / f"hls/HLSS30.020_{name}_doy2024{day}_aid0001.tif", values)
            raster(
                tmp_path / f"hls/HLSS30.020_Fmask_doy2024{day}_aid0001.tif",
                CLOUD * np.uint8(day == 169) * 2,
            )
    np.testing.assert_allclose(
        open_raster(tmp_path / "browser").wavelength, [492, 560, 665, 833], atol=1
    )
    dates = open_raster(tmp_path / "hls")
    assert dates.time.dt.day.values.tolist() == [12, 17]
    np.testing.assert_allclose(
        dates, [STORED[:4] / 1e4, np.where(CLOUD, np.nan, STORED[:4] / 1e4)], rtol=1e-6
    )


def test_a_name_sets_a_file_aside_only_by_its_end_and_an_unknown_mask_is_reported(tmp_path):
    for name, left in (("water_quality_1", 400_000), ("water_quality_2", 400_240)):
        raster(tmp_path / f"{name}.tif", STORED, grid(30, left))
    raster(tmp_path / "water_quality_1_mask.tif", CLOUD.astype("uint8"))
    with pytest.warns(CmlptrWarning, match="1_mask.tif: named as a mask"):
        assert_values(open_raster(tmp_path), np.tile(STORED, 2))


def test_a_listed_mask_goes_to_the_image_of_its_name(tmp_path):
    for day in ("12", "17"):
        raster(tmp_path / f"site_2024-06-{day}.tif", STORED[:2])
        raster(tmp_path / f"site_2024-06-{day}_SCL.tif", np.where(CLOUD, 9, 4).astype("uint8"))
    for found in (products(tmp_path), products(*sorted(tmp_path.iterdir()))):
        masks = [[mask.source.file.stem for mask in product.masks] for product in found]
        assert masks == [["site_2024-06-12_SCL"], ["site_2024-06-17_SCL"]]


def test_a_header_listed_with_its_data_is_one_product(tmp_path):
    envi(tmp_path / "a.img", STORED, "acquisition time = 2024-06-12T12:00:00+02:00")
    (tmp_path / "a.img.aux.xml").write_text("<PAMDataset/>")
    (product,) = products(*tmp_path.iterdir())
    assert product.time == datetime(2024, 6, 12, 10, tzinfo=UTC)


def test_an_archive_in_an_archive_is_refused_with_what_works(tmp_path):
    raster(tmp_path / "in/a.tif", STORED)
    (tmp_path / "out").mkdir()
    zipped(tmp_path / "in", tmp_path / "out/in.zip")
    with pytest.raises(CmlptrError, match="unpack the outer one"):
        open_raster(zipped(tmp_path / "out", tmp_path / "out.zip", zipfile.ZIP_STORED))
    assert_values(open_raster(tmp_path / "out"), STORED)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("ENMAP01-____L2A_20220724T104526Z_20230628T165614Z.TIF", "2022-07-24 10:45:26"),
        ("PRS_L2D_STD_20240402102837_20240402102842_0001.he5", "2024-04-02 10:28:37"),
        ("EMIT_L2A_RFL_001_20220827T060753_2223904_013.nc", "2022-08-27 06:07:53"),
        ("LC08_L2SP_008059_20191201_20200825_02_T1_SR_B7.TIF", "2019-12-01"),
        ("HLS.L30.T33UUU.2024060T101559.v2.0.B04.tif", "2024-02-29 10:15:59"),
        ("AV320240905t181848_000_L2A_OE_0_RFL_ORT.nc", "2024-09-05 18:18:48"),
        ("ang20150420t182808_corr_v1e_img", "2015-04-20 18:28:08"),
        ("f080702t01p00r08rdn_c_sc01_ort_img", "2008-07-02"),
        ("NEON_D17_SJER_DP3_257000_4111000_reflectance.h5", None),
    ],
)  # fmt: skip
def test_times_in_the_producers_names(name, time):
    expected = time and datetime.fromisoformat(time).replace(tzinfo=UTC)
    assert time_in_file_name(name) == expected


def test_the_time_of_writing_is_not_that_of_acquisition():
    tags = {"TIFFTAG_DATETIME": "2025:01:01 00:00:00", "date_created": "2025-01-01"}
    assert time_in_tags(tags) is parse_time("unknown") is None
    twice = {**tags, "SENSING_TIME": "2024-06-12T10:16:01.5Z + 2024-06-12T10:16:09Z"}
    assert time_in_tags(twice) == datetime(2024, 6, 12, 10, 16, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("names", "centres"),
    [
        ("B2 B3 B4 B8", [492, 560, 665, 833]),
        ("b04 b8a B12_20m", [665, 865, 2202]),
        ("SR_B4 SR_B5 SR_B6", [655, 865, 1609]),
        ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7", [479, 561, 661, 835, 1650, 2208]),
        ("B02 B03 B04 B05 B06 B07", [483, 561, 655, 865, 1609, 2201]),
        ("green red nir08 swir16", [561, 655, 865, 1609]),
        ("nbart_red nbart_red_edge_1 nbart_nir_1", [665, 704, 833]),
        ("Red Green Blue NIR", [665, 560, 492, 833]),
        ("B1 B2 B3 B4", None),
        ("B8 B9 B10 B11 B12 B13", None),
        ("band_2 band_3 band_4 band_8", None),
        ("red height", None),
    ],
)
def test_a_set_of_names_tells_the_sensor_or_nothing(names, centres):
    bands = nominal_bands(names.split())
    assert (bands and bands.wavelength.tolist()) == (centres and pytest.approx(centres, abs=1))


def test_sentinel_2c_has_its_own_centres():
    centres = sensor_bands("Sentinel-2C").wavelength[[1, 4, 12]]
    np.testing.assert_allclose(centres, [489.0, 707.1, 2191.3], atol=0.1)
