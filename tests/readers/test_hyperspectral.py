import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from rasterio.crs import CRS

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import input_files, open_raster
from tests.readers.makers import UTM, assert_values, counts, envi, grid, raster, zipped

STORED = counts((3, 6, 8))


def enmap(folder, level="L2A", image="SPECTRAL_IMAGE.TIF"):
    prefix = f"ENMAP01-____{level}-DT01_V01-"
    stored = STORED.copy()
    stored[2], stored[:, 0] = -32768, -32768
    cloud = np.zeros((6, 8), "uint8")
    cloud[3, 3] = 1
    raster(folder / f"{prefix}QL_QUALITY_CLOUD.TIF", cloud)
    (envi if image.endswith("BSQ") else raster)(folder / (prefix + image), stored)
    bands = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{c}</wavelengthCenterOfBand>'
        "<FWHMOfBand>9</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand>"
        "</bandID>"
        for n, c in enumerate((911, 902, 1400), 1)
    )
    (folder / f"{prefix}METADATA.XML").write_text(
        f"<level_X><base><level>{level}</level></base><specific>"
        "<vnirProductQuality><expectedChannelsList>1</expectedChannelsList></vnirProductQuality>"
        "<swirProductQuality><expectedChannelsList>2,3</expectedChannelsList></swirProductQuality>"
        f"<bandCharacterisation>{bands}</bandCharacterisation></specific><product><bandStatistics>"
        '<bandID number="3"><mean>-1000000</mean></bandID></bandStatistics></product></level_X>'
    )
    return np.where((stored == -32768) | cloud, np.nan, stored * 1e-4)


@pytest.mark.parametrize(
    "image", ["SPECTRAL_IMAGE.TIF", "SPECTRAL_IMAGE_COG.tiff", "SPECTRAL_IMAGE.BSQ"]
)
def test_enmap_from_any_of_its_paths(tmp_path, image):
    folder = tmp_path / "scene"
    expected = enmap(folder, image=image)
    packed = zipped(folder, tmp_path / "a.ZIP"), zipped(folder, tmp_path / "b.zip", 0)
    for path in (folder, *packed, *folder.glob("*.XML"), *folder.glob(f"*{image}")):
        array = open_raster(path)
        assert_values(pickle.loads(pickle.dumps(array)), expected)
    assert array.wavelength.values.tolist() == [911, 902, 1400]
    assert array.band_name.values.tolist() == ["band 1 (VNIR)", "band 2 (SWIR)", "band 3 (SWIR)"]
    assert array.good.values.tolist() == [True, True, False]
    assert input_files(open_raster(packed[0])) == (packed[0],)
    assert open_raster(folder, mask="none")[0, 3, 3].notnull()


def test_enmap_with_a_doubled_suffix_and_without_its_cloud_layer(tmp_path):
    expected = enmap(tmp_path)
    metadata = next(tmp_path.glob("*.XML"))
    metadata.rename(f"{metadata}.XML")
    image = next(tmp_path.glob("*IMAGE*"))
    assert_values(open_raster(image), expected)
    next(tmp_path.glob("*CLOUD*")).unlink()
    with pytest.warns(CmlptrWarning, match="QL_QUALITY_CLOUD is missing"):
        open_raster(tmp_path)
    next(tmp_path.glob("*.XML")).unlink()
    with pytest.warns(CmlptrWarning, match="without its METADATA.XML"):
        open_raster(image)


def test_a_member_named_to_leave_the_archive_is_not_written_there(tmp_path):
    path = raster(tmp_path / "a.tif", STORED)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"../../../../..{tmp_path}/escaped.bsq", STORED.tobytes())
        header = envi(tmp_path / "b.bsq", STORED).with_suffix(".hdr").read_text()
        archive.writestr(f"../../../../..{tmp_path}/escaped.hdr", header)
    assert_values(open_raster(path.with_suffix(".zip")), STORED)
    assert not list(tmp_path.glob("escaped*"))


def test_enmap_refusals(tmp_path):
    enmap(tmp_path / "swath", "L1B")
    with pytest.raises(CmlptrError, match=r"EnMAP L1B.*order L2A"):
        open_raster(tmp_path / "swath")
    enmap(tmp_path / "scene")
    path = zipped(tmp_path / "scene", tmp_path / "a.zip")
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(CmlptrError, match="truncated"):
        open_raster(path)
    next((tmp_path / "scene").glob("*IMAGE*")).unlink()
    with pytest.raises(CmlptrError, match="SPECTRAL_IMAGE"):
        open_raster(tmp_path / "scene")


def test_desis(tmp_path):
    raster(tmp_path / "DESIS-HSI-L2A-DT01-SPECTRAL_IMAGE.tif", STORED, compress="lzw")
    quality = np.zeros((10, 6, 8), "uint8")
    quality[1], quality[8:], quality[0, 1, 1], quality[5, 2, 2] = 1, 40, 1, 1
    raster(tmp_path / "DESIS-HSI-L2A-DT01-QL_QUALITY-2.tif", quality)
    bands = "".join(
        f"<band><bandNumber>{n}</bandNumber><wavelengthCenterOfBand>{400 + n}"
        "</wavelengthCenterOfBand><wavelengthWidthOfBand>3.5</wavelengthWidthOfBand>"
        "<gainOfBand>1e-4</gainOfBand><offsetOfBand>0</offsetOfBand></band>"
        for n in (1, 2, 3)
    )
    (tmp_path / "DESIS-HSI-L2A-DT01-METADATA.xml").write_text(
        "<hsi_doc><specific><interiorOrientation><band/></interiorOrientation>"
        f"<bandCharacterisation>{bands}</bandCharacterisation></specific></hsi_doc>"
    )
    array = open_raster(tmp_path)
    assert_values(array, np.where(quality[0] | quality[5], np.nan, STORED * 1e-4))
    assert array.wavelength.values.tolist() == [401, 402, 403]


def prisma(path, level="L2D"):
    vnir, swir = counts((6, 3, 8), "uint16"), counts((6, 3, 8), "uint16", seed=1)
    vnir[0], swir[0], vnir[2, 2, 2] = 0, 0, 0
    errors = np.zeros(vnir.shape, "uint8")
    errors[4, :, 4], errors[:, 1], errors[5] = 1, 3, 2
    with h5py.File(path, "w") as root:
        fields = root.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields")
        fields.update(VNIR_Cube=vnir, SWIR_Cube=swir, VNIR_PIXEL_L2_ERR_MATRIX=errors)
        root[f"HDFEOS/SWATHS/PRS_{level}_PCO/Data Fields/Cube"] = counts((31, 43), "uint16")
        root.attrs.update(
            List_Cw_Vnir=[0, 970, 410], List_Fwhm_Vnir=[0, 11, 9],
            List_Cw_Swir=[2400, 950, 0], List_Fwhm_Swir=[8, 12, 0],
            L2ScaleVnirMin=0.01, L2ScaleVnirMax=0.9, L2ScaleSwirMin=0.02, L2ScaleSwirMax=0.7,
            L2ScalePanMin=0, L2ScalePanMax=1, Epsg_Code=32633,
            Product_ULcorner_easting=400_015, Product_ULcorner_northing=5_799_985,
            Product_LRcorner_easting=400_225, Product_LRcorner_northing=5_799_835,
        )  # fmt: skip
    vnir, swir = 0.01 + vnir * (0.89 / 65535), 0.02 + swir * (0.68 / 65535)
    expected = np.array([vnir[:, 2], swir[:, 1], vnir[:, 1], swir[:, 0]])
    expected[:, 0] = expected[:, 4, 4] = np.nan
    return expected


def test_prisma(tmp_path):
    (tmp_path / "scene").mkdir()
    path = tmp_path / "scene/PRS_L2D_STD_1.he5"
    expected = prisma(path)
    array = open_raster(zipped(path.parent, tmp_path / "a.zip"))
    assert_values(array, expected)
    assert array.wavelength.values.tolist() == [410, 950, 970, 2400]
    assert array.fwhm.values.tolist() == [9, 12, 11, 8]
    assert array.band_name.values.tolist() == ["VNIR 3", "SWIR 2", "VNIR 2", "SWIR 1"]
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    assert open_raster(f"{path}#pan").rio.resolution() == (5, -5)
    prisma(tmp_path / "swath.he5", "L2C")
    with pytest.raises(CmlptrError, match=r"PRISMA L2C.*order L2D"):
        open_raster(tmp_path / "swath.he5")


def test_prisma_pan_of_six_pixels_to_one_covers_the_cube(tmp_path):
    prisma(path := tmp_path / "a.he5")
    with h5py.File(path, "r+") as root:
        fields = root["HDFEOS/SWATHS/PRS_L2D_PCO/Data Fields"]
        del fields["Cube"]
        fields["Cube"] = counts((36, 48), "uint16")
    assert open_raster(f"{path}#pan").rio.bounds() == open_raster(path).rio.bounds()


@pytest.mark.parametrize("flagged", [True, False])
def test_emit_through_its_lookup_table(tmp_path, flagged):
    swath = counts((5, 4, 3), "float32") / 1e4
    swath[..., 1] = -0.01
    rows, cols = np.random.default_rng(0).integers(1, 5, (2, 7, 9))
    rows[0] = cols[0] = 0
    flags = np.zeros((5, 4, 3), "float32")
    flags[..., 0], flags[1, 2, 1] = 1, 1
    files = {
        "RFL_002_20240612T101559_1": ("reflectance", swath),
        "MASK_002_20240612T101559_1": ("mask", flags * 0),
        "MASK_003_20240612T101559": ("mask", flags),
        "MASK_003_20240612T101611": ("mask", flags * 0),
    }
    for stem, (name, values) in files.items():
        with h5py.File(tmp_path / f"EMIT_L2A_{stem}.nc", "w") as root:
            root.update({name: values, "location/glt_y": rows, "location/glt_x": cols})
            root.attrs.update(
                geotransform=[10, 0.5, 0, 50, 0, -0.5], spatial_ref=CRS.from_epsg(4326).to_wkt()
            )
            group = root.create_group("sensor_band_parameters")
            group.update(wavelengths=[500, 1400, 2000], fwhm=[8, 8, 8])
            group["mask_bands"] = [
                "AOD550",
                "Cloud flag" if flagged else "SpecTf-Cloud Flag",
                "Water flag",
            ]
            if flagged:
                group["good_wavelengths"] = [1, 0, 1]
    expected = np.full((3, 7, 9), np.nan)
    for row, col in np.argwhere(rows):
        if (rows[row, col], cols[row, col]) != (2, 3):
            expected[::2, row, col] = swath[rows[row, col] - 1, cols[row, col] - 1, ::2]
    array = open_raster(tmp_path)
    assert_values(array, expected)
    assert_values(array[:, 3:, 4:], expected[:, 3:, 4:])
    assert array.good.values.tolist() == [True, False, True]
    assert (array.x[0], array.y[0]) == (10.25, 49.75)
    for mask in tmp_path.glob("*MASK*101559*"):
        mask.unlink()
    with pytest.warns(CmlptrWarning, match="EMIT_L2A_MASK is missing"):
        open_raster(tmp_path)


def tanager(path, values, name="surface_reflectance"):
    cloud, outside = np.zeros((2, 6, 8), "uint8")
    cloud[2, 2], outside[0] = 1, 255
    with h5py.File(path, "w") as root:
        fields = root.create_group("HDFEOS/GRIDS/HYP/Data Fields")
        fields.update({name: values}, beta_cloud_mask=cloud, nodata_pixels=outside)
        fields[name].attrs.update(
            wavelengths=[500, 1400, 2000], fwhm=[5] * 3, good_wavelengths=[1, 0, 1]
        )
        fields.parent.attrs["epsg_code"] = 32633
        root["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            "UpperLeftPointMtrs=(400000.00,5800000.00)\nLowerRightMtrs=(400240.00,5799820.00)"
        )
    expected = np.where(cloud | outside, np.nan, values)
    expected[1] = np.nan
    return expected


def test_tanager_s_folder_and_item_give_its_reflectance(tmp_path):
    scene = "20250514_193937_64_4001"
    names = {kind: f"{scene}_{kind}_hdf5.h5" for kind in ("basic_sr", "ortho_radiance", "ortho_sr")}
    expected = tanager(tmp_path / names["ortho_sr"], STORED / 1e4)
    tanager(tmp_path / names["ortho_radiance"], STORED / 10, "toa_radiance")
    tanager(tmp_path / names["basic_sr"], STORED / 1e4)
    with h5py.File(tmp_path / names["basic_sr"], "a") as root:
        root.move("HDFEOS/GRIDS", "HDFEOS/SWATHS")
    names["udm"] = raster(tmp_path / f"{scene}_ortho_beta_udm.tif", np.eye(6, 8, dtype="u1")).name
    assets = {key: {"href": f"https://example.org/{name}"} for key, name in names.items()}
    item = tmp_path / f"{scene}.json"
    for given in (tmp_path, item, tmp_path):
        with pytest.warns(CmlptrWarning) as said:
            assert_values(open_raster(given), expected)
        assert any("ortho_radiance" in str(warning.message) for warning in said)
        item.write_text(json.dumps({"type": "Feature", "stac_version": "1.0.0", "assets": assets}))


def test_tanager(tmp_path):
    expected = tanager(tmp_path / "a.h5", STORED / 1e4)
    array = open_raster(tmp_path / "a.h5")
    assert_values(array, expected)
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))
    with h5py.File(tmp_path / "a.h5", "a") as root:
        root.move("HDFEOS/GRIDS", "HDFEOS/SWATHS")
    with pytest.raises(CmlptrError, match="order Ortho"):
        open_raster(tmp_path / "a.h5")


def test_neon(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        group = root.create_group("SITE/Reflectance")
        group["Reflectance_Data"] = STORED.transpose(1, 2, 0)
        group["Reflectance_Data"].attrs.update(Scale_Factor=1e4, Data_Ignore_Value=STORED[0, 0, 0])
        group.attrs["Band_Window_1_Nanometers"] = [1340, 1445]
        group["Metadata/Spectral_Data/Wavelength"] = [500, 1400, 2000]
        group["Metadata/Coordinate_System/EPSG Code"] = "32633"
        group["Metadata/Coordinate_System/Map_Info"] = "UTM, 1, 1, 400000, 5800000, 1, 1, 33, North"
    array = open_raster(tmp_path / "a.h5")
    assert_values(array, np.where(STORED[0, 0, 0] == STORED, np.nan, STORED / 1e4))
    assert array.good.values.tolist() == [True, False, True]
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(1))
