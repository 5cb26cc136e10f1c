"""Whatever version 0.1.0 stored still opens, and its finished work is not done again.

The files in 0.1.0/ were written by that release, through store.py.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import cmlptr_geo as cg
from cmlptr_geo.jobs.fingerprints import Fingerprint
from cmlptr_geo.jobs.job import Job, outputs_of
from cmlptr_geo.settings import FuseSettings, ReadSettings, WriteSettings
from tests.jobs.commands import invoke, refusal, succeed
from tests.scenes import make_scene, rms_error, save

INPUTS = ("hsi.tif", "msi.tif")
PAST = 1_600_000_000
SCENE = make_scene((48, 48), bands=12, noise=0.002)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy to work in. Git keeps no times, so the inputs are made older than the rest again."""
    folder = shutil.copytree(Path(__file__).with_name("0.1.0"), tmp_path / "scene")
    monkeypatch.chdir(folder)
    backdate(*INPUTS)
    return folder


def backdate(*names):
    for name in names:
        os.utime(name, (PAST, PAST))


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and "summary" not in file.name)
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def scenes():
    return json.loads(Path("jobs.summary.json").read_text())["scenes"]


def edit_jobs(old, new):
    jobs = Path("jobs.toml")
    assert old in jobs.read_text()
    jobs.write_text(jobs.read_text().replace(old, new, 1))


@pytest.mark.parametrize("name", ["fused.tif", "fused.hdr", "fused.stac.json", "paper.zarr"])
def test_outputs_and_sidecars_open_whole(stored, name):
    if "zarr" in name:
        expected = xr.open_zarr(name)["fused"].values
    else:
        with rasterio.open("fused.tif") as file:
            expected = file.read() * file.scales[0]
    cube = cg.open_raster(name)
    np.testing.assert_allclose(cube.values, expected, atol=1e-6)
    assert rms_error(cube, SCENE.truth) < 0.05
    np.testing.assert_allclose(cube["wavelength"], SCENE.truth["wavelength"])
    assert (cube.rio.crs, cube.rio.transform()) == (SCENE.msi.rio.crs, SCENE.msi.rio.transform())
    if "stac" not in name:
        assert cube.attrs["cmlptr_version"] == "0.1.0"
        assert json.loads(cube.attrs["cmlptr_calibration"])["version"] == 1


def test_the_commands_take_them(stored):
    assert cg.open_raster("error.tif")["band_name"].values.tolist() == ["rms_error", "disagreement"]
    succeed("info", "fused.tif")
    succeed("convert", "paper.zarr", "paper.vrt")
    save(SCENE.truth, "truth.tif")
    assert "PSNR" in succeed("evaluate", "truth.tif", "fused.tif", "paper.vrt").stdout


def test_a_finished_batch_is_skipped_with_a_note_until_it_is_improved(stored):
    before = contents(stored)
    edit_jobs("version = 1", "version = 1  # edited since")
    before[stored / "jobs.toml"] = contents(stored)[stored / "jobs.toml"]
    result = succeed("batch", "jobs.toml")
    assert [scene["status"] for scene in scenes()] == ["skipped"] * 2
    assert result.stdout.count("--overwrite would improve it") == 2
    assert contents(stored) == before

    edit_jobs('report = "report.html"', "")
    succeed("batch", "jobs.toml", "--overwrite")
    assert [scene["status"] for scene in scenes()] == ["done"] * 2
    assert cg.open_raster("error.tif").attrs["cmlptr_version"] == cg.__version__
    assert "improve" not in succeed("batch", "jobs.toml").output


def test_a_finished_command_is_skipped_too(stored):
    flags = ["--method", "paper", "--rank", 3, "--dtype", "int16", "--resume"]
    result = succeed("fuse", *INPUTS, "-o", "paper.zarr", *flags)
    assert "--overwrite would improve it" in result.stderr


@pytest.mark.parametrize(
    "change",
    [
        ("cog = true", "cog = true\nrank = 4"),
        ("cog = true", "cog = true\ntile = 32"),
        ("cog = true", "cog = true\nbands = '1-3'"),
        ("cog = true", "cog = true\nhsi_scale = 1.5"),
        ("cog = true", "cog = true\nmsi_scale = 2"),
        ("cog = true", "cog = true\nmsi = 'other-msi.tif'"),
        ("cog = true", "cog = true\nhsi = 'other-hsi.tif'"),
        ("ZSTD", "LZW"),
        ('dtype = "int16"', ""),
        "msi.tif",
    ],
    ids=str,
)
def test_a_change_since_is_still_refused(stored, change):
    save(
        make_scene((48, 48), bands=12, seed=1).msi * 0.1 + SCENE.msi.mean(["y", "x"]),
        "other-msi.tif",
    )
    save(make_scene((48, 48), bands=14).hsi, "other-hsi.tif")
    backdate("other-msi.tif", "other-hsi.tif")
    if change == "msi.tif":
        os.utime(change, (2 * PAST, 2 * PAST))
    else:
        edit_jobs(*change)
    before = contents(stored)
    assert invoke("batch", "jobs.toml").exit_code == 1
    assert "other inputs or settings; pass --overwrite" in scenes()[0]["error"]
    assert contents(stored) == before


def test_a_new_uncertainty_is_not_put_beside_an_old_cube(stored):
    Path("error.tif").unlink()
    assert invoke("batch", "jobs.toml").exit_code == 1
    assert "method has changed" in scenes()[0]["error"] and not Path("error.tif").exists()


def test_an_unfinished_run_says_that_the_method_has_changed_and_touches_nothing(stored):
    Path("jobs.toml").write_text(
        "[[scene]]\nhsi = 'hsi.tif'\nmsi = 'msi.tif'\noutput = 'unfinished.tif'\n"
    )
    before = contents(stored)
    flags = ["--tile", 16, "--dtype", "int16", "--resume"]
    assert "the method has changed" in refusal("fuse", *INPUTS, "-o", "unfinished.tif", *flags)
    assert invoke("batch", "jobs.toml").exit_code == 1
    assert "the method has changed" in scenes()[0]["error"]
    with pytest.raises(cg.CmlptrError, match="the method has changed"):
        SCENE.truth.cmlptr.to_geotiff("unfinished.tif", resume=True)
    assert contents(stored) == before
    succeed("batch", "jobs.toml", "--overwrite")
    assert not Path("unfinished.tif.partial").exists()


def test_the_fingerprint_of_this_release_is_pinned():
    """A change here makes every finished batch look changed."""
    job = Job(
        hsi="https://example.org/cube.tif",
        msi=("https://example.org/fine.tif",),
        output=Path("fused.tif"),
        msi_reading=ReadSettings(nodata=0),
        fusing=FuseSettings(rank=4, srf="sentinel-2a"),
        writing=WriteSettings(dtype="int16", resume=True),
    )
    assert Fingerprint.of(outputs_of(job)[0], job, []).settings == "9efda442517cff1831070a57"


def test_a_later_release_may_read_other_files_of_a_product():
    old = Fingerprint.parse("2:0.2.0:abc:" + "a" * 8 + "1" * 8)
    more = {"a" * 8: "1" * 8, "b" * 8: "2" * 8}
    assert old.matches(Fingerprint("0.3.0", "abc", more))
    assert not old.matches(Fingerprint("0.2.0", "abc", more))
    assert not old.matches(Fingerprint("0.3.0", "abc", {"a" * 8: "9" * 8}))
    assert not old.matches(Fingerprint("0.3.0", "abd", more))
