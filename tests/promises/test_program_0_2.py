"""A program that uses every name, argument and flag that version 0.2.0's reference added."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cmlptr_geo as cg
from tests.jobs.commands import refusal
from tests.promises.test_program_0_1 import SCENE, folder, run  # noqa: F401  (a fixture)
from tests.scenes import raster, rms_error, save, upsampled

CORNERS = [(380_000, 5_820_000), (380_720, 5_820_000), (380_000, 5_819_280), (380_000, 5_820_000)]
TRIANGLE = {
    "type": "Polygon",
    "coordinates": [CORNERS],
    "crs": {"type": "name", "properties": {"name": "EPSG:32633"}},
}
SEARCHING = {"collection": "sentinel-2-l2a", "date": "2024-06-12", "days": 5, "max_dates": 1}


def save_mask(image, name):
    """Two layers, of which the second has the value 4 in its first row."""
    codes = np.zeros((2, *image.shape[1:]), "float32")
    codes[1, 0] = 4
    save(raster(codes, image.rio.transform()), name)


def save_dates():
    for name, factor in (("S2_20240601T100000.tif", 1), ("S2_20240611T100000.tif", 1.1)):
        save(SCENE.msi * factor, name)
    return "S2_2024*.tif"


@pytest.mark.parametrize("rule", [{"mask_bits": [2]}, {"mask_classes": [4]}, {"mask_keep": [0]}])
def test_masks_and_bands(rule):
    save_mask(SCENE.hsi, "codes.tif")
    cube = cg.open_raster("hsi.tif", mask="codes.tif", mask_layer=2, bands="2-4", **rule)
    np.testing.assert_array_equal(cube[:, 1:], SCENE.hsi[1:4, 1:])
    assert cube[:, 0].isnull().all()


def test_dates():
    pattern = save_dates()
    assert cg.open_raster(pattern).dims == ("time", "band", "y", "x")
    for date in ("2024-06-11", 2):
        np.testing.assert_allclose(cg.open_raster(pattern, date=date), SCENE.msi * 1.1)


def test_python():
    fused = cg.fuse("hsi.tif", "msi.tif", aoi=TRIANGLE, fill_gaps=True)
    assert fused[:, 5, 5].notnull().all() and fused[:, -1, -1].isnull().all()
    assert rms_error(fused[:, :30, :30], SCENE.truth[:, :30, :30]) < rms_error(
        upsampled(SCENE)[:, :30, :30], SCENE.truth[:, :30, :30]
    )
    assert cg.fuse("hsi.tif", "msi.tif", res=15).rio.resolution() == (15, -15)
    check = cg.self_check("hsi.tif", "msi.tif")
    assert check.cube_noise >= 0 and check.fine_noise >= 0

    held = fused.cmlptr.persist()
    writing = {"progressbar": True, "bands": "1-3", "overwrite": True, "resume": True}
    for path in (
        held.cmlptr.to_vrt(path="a.vrt", co={"COMPRESS": "DEFLATE"}, stac=True, **writing),
        held.cmlptr.to_envi(path="b.bip", dtype="int16", stac=True, **writing),
        held.cmlptr.to_geotiff(path="c.tif", **writing),
        held.cmlptr.to_zarr(path="d.zarr", **writing),
    ):
        np.testing.assert_allclose(cg.open_raster(path), fused[:3], atol=5e-3)
    assert xr.open_zarr("d.zarr")["fused"].rio.crs == "EPSG:32633"


def test_the_settings_of_a_search_are_known():
    """tests/catalog searches with them. Here a fine image is given too, so nothing is contacted."""
    url = "http://127.0.0.1:1"
    for function in (cg.fuse, cg.uncertainty, cg.self_check):
        with pytest.raises(cg.CmlptrError, match="both a fine image and a catalogue"):
            function("hsi.tif", msi="msi.tif", catalog=url, **SEARCHING)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SEARCHING.items()]
    line = refusal("fuse", "hsi.tif", "msi.tif", "-o", "a.tif", "--catalog", url, *flags)
    assert "both a fine image and a catalogue" in line


def test_the_commands():
    save_mask(SCENE.hsi, "codes.tif")
    save_mask(SCENE.msi, "fine_codes.tif")
    Path("area.geojson").write_text(json.dumps(TRIANGLE))
    reading = "--hsi-mask codes.tif --hsi-mask-layer 2 --hsi-mask-bits 2 --hsi-bands 1-11"
    reading += " --msi-mask fine_codes.tif --msi-mask-layer 2 --msi-mask-classes 4 --msi-date 2"
    fusing = "--aoi area.geojson --res 15 --fill-gaps"
    run(f"fuse hsi.tif {save_dates()} -o a.vrt {reading} {fusing} --bands 1-3 --workers 0")
    assert cg.open_raster("a.vrt").shape == (3, 48, 48)

    run("convert a.vrt b.bsq --bands 1,2 --dtype int16 --stac --overwrite --resume")
    run("convert b.bsq --output c.tif --co COMPRESS=LZW --overviews --cog --envi-header")
    np.testing.assert_allclose(cg.open_raster("c.tif"), cg.open_raster("a.vrt")[:2], atol=1e-4)

    masking = "--mask codes.tif --mask-layer 2 --mask-keep 0"
    assert json.loads(run(f"info hsi.tif --json --use-bands 1-3 {masking}"))["version"] == 1
    assert "72 x 72" in run("info hsi.tif msi.tif")
    run("simulate truth.tif -o pair --use-bands 1-10 --bands 600:300")
    assert len(cg.open_raster("pair/hsi.tif")) == 10
