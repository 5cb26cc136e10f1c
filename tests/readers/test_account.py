"""Every file, layer, date and share of missing pixels is accounted for, wherever a run is shown."""

import json
import os
from collections import Counter

import numpy as np
import pytest
import rasterio.shutil

import cmlptr_geo as cg
from cmlptr_geo.readers.drivers.gdal import GdalSource
from tests.jobs.commands import succeed
from tests.readers.makers import counts, grid, raster
from tests.scenes import make_scene

NAMES = ["B2", "B3", "B4", "B8"]


def account(*arguments):
    images = json.loads(succeed("info", *arguments, "--json").stdout)["images"]
    return [entry for image in images for entry in image["account"]]


def shares(entries):
    return {entry["reason"][:11]: entry["share"] for entry in entries if entry["kind"] == "pixels"}


def test_every_file_of_a_folder_is_used_or_left_out_for_a_reason(tmp_path):
    stored = counts((4, 20, 20))
    for name, values in zip(("B02", "B03", "B04", "B09"), stored, strict=True):
        raster(tmp_path / f"T33UUU_20240612T101559_{name}.tif", values, grid(10))
    raster(tmp_path / "T33UUU_20240612T101559_SCL.tif", np.full((20, 20), 4, "uint8"), grid(10))
    raster(tmp_path / "my_cube.tif", stored)
    raster(tmp_path / "fields_mask.tif", np.eye(20, dtype="uint8"), grid(10))
    (tmp_path / "notes.txt").write_text("June")
    entries = account(tmp_path, "--offset", 0)
    fates = {
        file.name: [e for e in entries if any(name.endswith(file.name) for name in e["names"])]
        for file in tmp_path.iterdir()
    }
    assert all(len(found) == 1 and found[0]["reason"] for found in fates.values()), fates
    assert sorted(name[-7:-4] for name in fates if fates[name][0]["used"]) == [
        *("B02", "B03", "B04", "SCL")
    ]
    warned = {name: found[0]["remedy"] for name, found in fates.items() if found[0]["warning"]}
    assert set(warned) == {"my_cube.tif", "fields_mask.tif"}
    assert "--msi-mask" in warned["fields_mask.tif"]


def test_each_share_of_missing_pixels_has_its_cause(tmp_path):
    stored = counts((5, 40, 100))
    stored[:4, :, :10], stored[:4, :, 10:30], stored[3, :, 30:35] = -1, -9999, -1
    stored[4] = np.where(np.arange(100) >= 60, 9, 4)
    path = raster(tmp_path / "a.tif", stored, names=[*NAMES, "SCL"], nodata=-1)
    expected = {"nodata": 0.1, "a constant ": 0.2, "nodata in s": 0.05, "masked (SCL": 0.4}
    assert shares(account(path)) == pytest.approx(expected)


def test_a_pixel_that_another_tile_gives_is_not_missing(tmp_path):
    stored = counts((3, 10, 10))
    raster(tmp_path / "a.tif", np.where(np.arange(10) < 4, stored, -1), nodata=-1)
    raster(tmp_path / "b.tif", stored, grid(30, 400_180), nodata=-1)
    raster(tmp_path / "c.tif", stored, grid(30, 400_600), nodata=-1)
    assert shares(account(tmp_path)) == pytest.approx({"nodata": 2 / 30, "between the": 4 / 30})


def test_dates_and_bands_that_the_user_did_not_choose_are_listed(tmp_path):
    for day in (12, 17):
        raster(tmp_path / f"202406{day}.tif", counts((4, 6, 8), seed=day), names=NAMES)
    entries = account(tmp_path, "--date", "2024-06-17", "--use-bands", "!B3")
    unused = [(e["kind"], *map(os.path.basename, e["names"])) for e in entries if not e["used"]]
    assert {("date", "20240612.tif"), ("layer", "B3")} == set(unused)


def test_the_dry_run_and_the_log_show_it_and_each_input_is_opened_once(tmp_path, monkeypatch):
    scene = make_scene()
    hsi, msi = scene.save(tmp_path)
    rows = np.arange(scene.msi.shape[1])[:, None] < scene.msi.shape[1] / 8
    flags = np.broadcast_to(rows, scene.msi.shape[1:]).astype("uint8")
    mask = raster(tmp_path / "clouds.tif", flags, scene.msi.rio.transform(), crs=scene.msi.rio.crs)
    far = raster(tmp_path / "far.tif", counts((4, 9, 9)), grid(10, 600_000), names=NAMES)
    command = ["fuse", hsi, msi, far, "--msi-mask", mask, "-o", tmp_path / "o.tif"]

    opened, real = Counter(), cg.readers.discovery.formats.open_gdal
    monkeypatch.setattr(
        cg.readers.discovery.formats,
        "open_gdal",
        lambda file, settings: opened.update([file.path]) or real(file, settings),
    )
    succeed("fuse", hsi, msi, far, "-o", tmp_path / "o.tif", "--dry-run")
    assert opened == dict.fromkeys(map(str, (hsi, msi, far)), 1)

    for text in (succeed(*command, "--dry-run").stdout, succeed(*command).stderr):
        assert text.count(f"{mask}: mask (non-zero pixels)") == 1
        assert text.count(f"{far}: the images do not overlap") == 1
        assert f"about 12% of {msi}: masked" in text


@pytest.mark.parametrize(("centre", "usual"), [(1380, True), (850, False)])
def test_empty_bands_are_a_warning_only_where_light_gets_through(centre, usual, recwarn):
    scene = make_scene()
    wavelength = scene.hsi.wavelength.values.copy()
    wavelength[5] = centre
    hsi = scene.hsi.where(scene.hsi.band != 6).assign_coords(wavelength=("band", wavelength))
    assert not cg.fuse(hsi, scene.msi).good[5]
    assert any("empty" in str(warning.message) for warning in recwarn) != usual


@pytest.mark.parametrize("suffix", ["tif", "vrt"])
def test_one_band_of_a_saved_cube_reads_no_other(tmp_path, monkeypatch, suffix):
    values = counts((30, 40, 40)).astype("float32")
    path = raster(tmp_path / "a.tif", values, tags=[{"wavelength": 400 + n} for n in range(30)])
    if suffix == "tif":
        cg.open_raster(path).cmlptr.to_geotiff(path := tmp_path / "saved.tif")
    else:
        rasterio.shutil.copy(path, path := tmp_path / "saved.vrt", driver="VRT")
    sizes, read = [], GdalSource.read
    monkeypatch.setattr(GdalSource, "read", lambda *a: sizes.append((v := read(*a)).size) or v)
    np.testing.assert_array_equal(cg.open_raster(path).sel(wavelength=407), values[7])
    assert sum(sizes) < 0.1 * values.size


def test_many_tiles_list_their_folder_once(tmp_path, monkeypatch):
    for n in range(16):
        place = grid(30, 400_000 + 120 * (n % 4), 5_800_000 - 120 * (n // 4))
        raster(tmp_path / f"{n}.tif", counts((2, 4, 4), seed=n), place)
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    assert cg.open_raster(tmp_path).shape == (2, 16, 16)
    assert len(listed) <= 2  # to find the tiles, and their sidecars


def test_a_file_that_was_replaced_since_it_was_opened_is_not_fused(tmp_path):
    hsi, msi = make_scene().save(tmp_path)
    opened = cg.open_raster(msi)
    raster(msi, counts((4, 9, 9)))
    with pytest.raises(cg.CmlptrError, match="replaced after it was opened"):
        cg.fuse(hsi, opened)
