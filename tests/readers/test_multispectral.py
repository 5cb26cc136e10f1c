import json
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.products.landsat import parse_mtl
from tests.readers.makers import assert_values, counts, grid, raster, zipped

FINE, COARSE = counts((12, 12), "uint16"), counts((6, 6), "uint16", seed=1)
FINE[0, :2] = 0, 65535
SCL = np.arange(36, dtype="uint8").reshape(6, 6) % 12
SCL[0, 0] = 4
CLOUDY = np.kron(np.isin(SCL, (0, 1, 3, 8, 9, 10)), np.ones((2, 2), bool))
BOTH = np.array([np.where(FINE % 65535, FINE, np.nan), np.kron(COARSE, np.ones((2, 2)))])


def safe(folder, offsets=True):
    listed = ""
    layers = {"B02_20m": COARSE, "B8A_20m": COARSE, "B02_10m": FINE, "B01_20m": COARSE}
    for name, values in {**layers, "SCL_20m": SCL, "AOT_10m": FINE}.items():
        stem = f"GRANULE/L2A_X/IMG_DATA/R{name[-3:]}/T33UUU_20240101T100000_{name}"
        raster(folder / f"{stem}.jp2", values, grid(int(name[-3:-1])))
        listed += f"<IMAGE_FILE>{stem}</IMAGE_FILE>"
    added = "".join(
        f'<BOA_ADD_OFFSET band_id="{i}">-{1000 + i}</BOA_ADD_OFFSET>' for i in range(13)
    )
    (folder / "MTD_MSIL2A.xml").write_text(
        f'<n1:Product xmlns:n1="urn:x"><n1:General_Info>{listed}{added if offsets else ""}'
        "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
        '<Spectral_Information physicalBand="B2"><Wavelength><MIN>470</MIN></Wavelength>'
        "<Spectral_Response><STEP>10</STEP><VALUES>0 1 1 1 0</VALUES></Spectral_Response>"
        "</Spectral_Information></n1:General_Info></n1:Product>"
    )
    return folder


def test_sentinel2_safe_zip_and_its_band_files(tmp_path):
    folder = safe(tmp_path / "S2B_MSIL2A_X.SAFE")
    expected = (BOTH - [[[1001]], [[1008]]]) / 1e4
    loose = [*folder.rglob("*B02_10m.jp2"), *folder.rglob("*B8A_20m.jp2")]
    for path in (folder, folder / "MTD_MSIL2A.xml", zipped(folder, tmp_path / "a.zip"), loose):
        array = open_raster(path)
        assert_values(array, np.where(CLOUDY, np.nan, expected))
    assert_values(open_raster(folder, mask="none"), expected)
    bands = bands_of(array)
    assert (bands.names, bands.wavelength[0], bands.fwhm[0]) == (("B02", "B8A"), 490, 30)
    assert array.pixel_width.values.tolist() == [10, 20]


def test_sentinel2_without_an_offset_and_with_files_missing(tmp_path):
    folder = safe(tmp_path, offsets=False)
    next(folder.rglob("*SCL*")).unlink()
    with pytest.warns(CmlptrWarning, match="SCL_20m.jp2 is missing"):
        assert_values(open_raster(folder), BOTH / 1e4)
    next(folder.rglob("*B8A*")).unlink()
    with pytest.raises(CmlptrError, match=r"B8A_20m\.jp2 is missing"):
        open_raster(folder)


@pytest.mark.filterwarnings("ignore:the mask SCL is missing")
def test_loose_sentinel2_files(tmp_path):
    files = [raster(tmp_path / "B04.tif", FINE, grid(10)), tmp_path / "B11.TIF"]
    raster(files[1], COARSE, grid(20))
    coastal = raster(tmp_path / "B01.tif", COARSE[:2, :2], grid(60))
    with pytest.warns(CmlptrWarning, match="offset="):
        assert_values(open_raster(tmp_path), BOTH / 1e4)
    array = open_raster([*files, coastal], offset=-0.1)
    assert_values(array[:2], BOTH / 1e4 - 0.1)
    np.testing.assert_allclose(array.wavelength, [664.6, 1613.7, 442.7], atol=1)


@pytest.mark.parametrize(("mission", "centre"), [("LC09", 654.3), ("LT05", 839)])
def test_landsat_folder_tar_and_band_file(tmp_path, mission, centre):
    scene, folder = f"{mission}_L2SP_008059_20191201_20200825_02_T1", tmp_path / "scene"
    quality = (1 << np.arange(144).reshape(12, 12) % 8).astype("uint16")
    band = raster(folder / f"{scene}_SR_B4.TIF", FINE)
    raster(folder / f"{scene}_QA_PIXEL.TIF", quality)
    groups = {
        "PRODUCT_CONTENTS": f'PROCESSING_LEVEL = "L2SP"\nFILE_NAME_BAND_4 = "{band.name}"',
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": "REFLECTANCE_MULT_BAND_4 = 3e-5\n"
        "REFLECTANCE_ADD_BAND_4 = -0.2",
        "LEVEL1_RADIOMETRIC_RESCALING": "REFLECTANCE_MULT_BAND_4 = 2e-5",
    }
    text = "".join(f"GROUP = {k}\n{v}\nEND_GROUP = {k}\n" for k, v in groups.items())
    (folder / f"{scene}_MTL.txt").write_text(text)
    with tarfile.open(tmp_path / "a.tar", "w") as bundle:
        bundle.add(folder, ".")
    for path in (folder, tmp_path / "a.tar", band):
        array = open_raster(path)
        assert_values(array, [np.where((quality < 32) | (FINE == 0), np.nan, FINE * 3e-5 - 0.2)])
    assert array.wavelength.item() == pytest.approx(centre, abs=1.5)
    band.unlink()
    with pytest.raises(CmlptrError, match=r"SR_B4\.TIF, which is missing"):
        open_raster(folder)


NAMES = st.text("ABC_", min_size=1, max_size=3)


@given(st.dictionaries(NAMES, st.dictionaries(NAMES, st.text("x1.=-"), min_size=1)))
def test_mtl_groups_keep_their_own_values(groups):
    lines = ["GROUP = FILE"]
    for name, fields in groups.items():
        lines += [f" GROUP = {name}", *(f'  {k} = "{v}"' for k, v in fields.items()), "END_GROUP="]
    assert parse_mtl("\n".join(lines)) == groups


@pytest.mark.parametrize(("count", "red"), [(4, 2), (8, 5)])
def test_planetscope(tmp_path, count, red):
    stored, usable = counts((count, 6, 6), "uint16"), np.zeros((8, 6, 6), "uint8")
    usable[0], usable[6], usable[5, 1, 1] = 1, 90, 1
    raster(tmp_path / "20240101_1_3B_AnalyticMS_SR_clip.tif", stored, nodata=0)
    raster(tmp_path / "20240101_1_3B_udm2_clip.tif", usable)
    array = open_raster(tmp_path)
    assert_values(array, np.where(usable[5], np.nan, stored / 1e4))
    assert (array.wavelength[red], array.fwhm[red]) == (665, 30)


def item(folder, assets, **properties):
    fields = {"type": "Feature", "stac_version": "1.1.0", "properties": properties}
    (folder / "item.json").write_text(json.dumps({**fields, "assets": assets}))
    return folder / "item.json"


@pytest.mark.parametrize(
    "fields",
    [
        {
            "eo:bands": [{"center_wavelength": c, "full_width_half_max": 0.02} for c in (0.5, 0.6)],
            "raster:bands": [{"scale": 2, "offset": 1, "nodata": 0}] * 2,
        },
        {
            "bands": [{"eo:center_wavelength": c} for c in (0.5, 0.6)],
            **{"eo:full_width_half_max": 0.02, "raster:scale": 2, "raster:offset": 1, "nodata": 0},
        },
    ],
)
def test_stac_item_in_both_forms(tmp_path, fields):
    stored = np.array([FINE, FINE // 2])
    raster(tmp_path / "my data.tif", stored)
    assets = {"data": {"href": "./my%20data.tif", **fields}, "thumbnail": {"href": "none.tif"}}
    array = open_raster(item(tmp_path, assets).parent)
    assert_values(array, np.where(stored, stored * 2.0 + 1, np.nan))
    assert (array.wavelength.values.tolist(), array.fwhm[0]) == ([500, 600], 20)


def test_stac_sentinel2_offsets_widths_and_duplicates(tmp_path):
    for name, values, metres in (("blue", FINE, 10), ("swir", COARSE, 20), ("scl", SCL, 20)):
        raster(tmp_path / f"{name}.tif", values, grid(metres))
    blue = {"eo:bands": [{"name": "blue", "center_wavelength": 0.49, "full_width_half_max": 0.098}]}
    assets = {
        "B12": {"href": "swir.tif"},
        "blue-jp2": {"href": "absent.jp2", **blue},
        "blue": {"href": "blue.tif", **blue},
        "coastal": {"href": "absent.tif"},
        "aot": {"href": "absent.tif"},
        "scl": {"href": "scl.tif"},
    }
    properties = {"platform": "Sentinel-2A", "s2:processing_baseline": "05.09"}
    with pytest.warns(CmlptrWarning, match="lacks its 10 m"):
        array = open_raster(item(tmp_path, assets, **properties))
    assert_values(array, np.where(CLOUDY, np.nan, BOTH / 1e4 - 0.1))
    np.testing.assert_allclose(array.fwhm, [65, 174], atol=1)
    properties["earthsearch:boa_offset_applied"] = True
    with pytest.warns(CmlptrWarning, match="lacks its 10 m B03, B04, B08"):
        assert_values(open_raster(item(tmp_path, assets, **properties), mask="none"), BOTH / 1e4)


JSON = st.recursive(
    st.none() | st.integers(-1, 2) | st.sampled_from(["a.tif", "red", ""]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["name", "scale", "eo:center_wavelength"]), inner)
    ),
    max_leaves=5,
)


@given(st.dictionaries(st.sampled_from(["bands", "eo:bands", "roles", "gsd", "nodata"]), JSON))
def test_any_stac_asset_is_read_or_refused_in_one_line(tmp_path_factory, fields):
    folder = tmp_path_factory.mktemp("stac")
    raster(folder / "a.tif", COARSE)
    try:
        assert open_raster(item(folder, {"a": {"href": "a.tif", **fields}})).shape == (1, 6, 6)
    except CmlptrError as error:
        assert "item.json" in str(error)
