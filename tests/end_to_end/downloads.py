"""An EnMAP ZIP and a Sentinel-2 SAFE folder of one made scene, laid out as delivered."""

import shutil

import numpy as np
import rasterio.shutil
from affine import Affine

from tests.catalog.servers import item
from tests.end_to_end.analyst import COARSE, FINE, write

# Each band's place in the metadata's lists, centre, width and pixel size.
SENTINEL2 = {
    "B02": (1, 493, 65, 10),
    "B03": (2, 560, 35, 10),
    "B04": (3, 665, 30, 10),
    "B05": (4, 704, 14, 20),
    "B06": (5, 740, 14, 20),
    "B07": (6, 783, 19, 20),
    "B08": (7, 833, 105, 10),
    "B8A": (8, 865, 20, 20),
    "B11": (11, 1614, 90, 20),
    "B12": (12, 2202, 174, 20),
}
EMPTY_BANDS = slice(104, 110)
# In output pixels.
CUBE_CLOUD, FINE_CLOUD = np.s_[12:24, 60:78], np.s_[66:80, 10:30]


def enmap(path, cube):
    folder = path.with_suffix("")
    cloud = np.zeros(np.multiply(cube.shape[1:], 3), "uint8")
    cloud[CUBE_CLOUD] = 1
    cloud = cloud[::3, ::3]
    stored = np.where(cloud, 9000, (cube.values * 1e4).round()).astype("int16")
    stored[EMPTY_BANDS] = -32768
    write(folder / f"{folder.name}-SPECTRAL_IMAGE.TIF", stored, COARSE, nodata=-32768)
    write(folder / f"{folder.name}-QL_QUALITY_CLOUD.TIF", cloud, COARSE)
    bands = "".join(
        f'<bandID number="{int(band.band)}">'
        f"<wavelengthCenterOfBand>{float(band.wavelength)}</wavelengthCenterOfBand>"
        f"<FWHMOfBand>{float(band.fwhm)}</FWHMOfBand>"
        "<GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand></bandID>"
        for band in cube
    )
    (folder / f"{folder.name}-METADATA.XML").write_text(
        f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    shutil.move(shutil.make_archive(folder, "zip", folder.parent, folder.name), path)
    shutil.rmtree(folder)


def sentinel2(path, truth):
    rng = np.random.default_rng(0)
    cloud = np.zeros(truth.shape[1:], bool)
    cloud[FINE_CLOUD] = True
    layers = {("SCL", 20): np.where(cloud, 9, 4).astype("uint8")[::2, ::2]}
    facts = []
    for name, (index, centre, width, metres) in SENTINEL2.items():
        steps = np.arange(centre - width, centre + width + 1)
        curve = 0.5 ** (2 * (steps - centre) / width) ** 2
        weights = np.interp(truth.wavelength, steps, curve, left=0, right=0)
        band = np.where(cloud, 0.9, np.tensordot(weights / weights.sum(), truth.values, 1))
        size = metres // 10
        band = band.reshape(len(band) // size, size, -1, size).mean((1, 3))
        layers[name, metres] = (rng.normal(band, 0.002) * 1e4 + 1000).round().astype("uint16")
        facts.append(
            f'<BOA_ADD_OFFSET band_id="{index}">-1000</BOA_ADD_OFFSET>'
            f'<Spectral_Information bandId="{index}" physicalBand="{name.replace("B0", "B")}">'
            f"<MIN>{steps[0]}</MIN><STEP>1</STEP><VALUES>{' '.join(map(str, curve))}</VALUES>"
            "</Spectral_Information>"
        )
    lossless = {"driver": "JP2OpenJPEG", "QUALITY": 100, "REVERSIBLE": "YES"}
    for (name, metres), values in layers.items():
        member = f"GRANULE/L2A_T33UUU/IMG_DATA/R{metres}m/T33UUU_20240612T101559_{name}_{metres}m"
        write(path / f"{member}.jp2", values, FINE @ Affine.scale(metres / 10), **lossless)
        facts.append(f"<IMAGE_FILE>{member}</IMAGE_FILE>")
    (path / "MTD_MSIL2A.xml").write_text(
        "<Level-2A_User_Product><SPACECRAFT_NAME>Sentinel-2B</SPACECRAFT_NAME>"
        "<PROCESSING_BASELINE>05.10</PROCESSING_BASELINE>"
        f"<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{''.join(facts)}"
        "</Level-2A_User_Product>"
    )


def catalogued(folder, safe, truth, day):
    """A STAC item of the SAFE's bands in Earth Search's manner, with the files in `folder`."""
    name, assets = f"S2B_T33UUU_{day.replace('-', '')}T101559_L2A", {}
    for file in sorted(safe.rglob("*.jp2")):
        band = file.stem.split("_")[2]
        rasterio.shutil.copy(file, folder / f"{name}_{band}.tif", driver="COG")
        assets[band.lower()] = {"href": f"{name}_{band}.tif", "roles": ["data"]}
        if band in SENTINEL2:
            assets[band.lower()] |= {
                "eo:bands": [{"name": band, "center_wavelength": SENTINEL2[band][1] / 1000}],
                "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}],
            }
    return item(name, day, truth, assets, "sentinel-2-c1-l2a", platform="sentinel-2b")
