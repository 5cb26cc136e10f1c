"""Whatever version 0.2.0 stored still opens, and its finished work is not done again.

The files in 0.2.0/ were written by that release, through store.py.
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
from cmlptr_geo.jobs import fingerprints
from tests.jobs.commands import invoke, refusal, succeed
from tests.promises.test_stored_0_1 import INPUTS, SCENE, backdate, contents, edit_jobs, scenes
from tests.scenes import rms_error

STORED_IN = "/tmp/scene"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """A copy to work in, which the fingerprints take for the folder that 0.2.0 wrote."""
    folder = shutil.copytree(Path(__file__).with_name("0.2.0"), tmp_path.resolve() / "scene")
    monkeypatch.chdir(folder)
    backdate(*INPUTS)
    digest = fingerprints._digest

    def as_if_there(value, length):
        text = json.dumps(value, default=str).replace(str(folder), STORED_IN)
        return digest(json.loads(text), length)

    monkeypatch.setattr(fingerprints, "_digest", as_if_there)
    return folder


def read_independently(name):
    if name.endswith(".zarr"):
        return xr.open_zarr(name)["fused"].values
    with rasterio.open(name) as file:
        return file.read() * file.scales[0]


@pytest.mark.parametrize(
    ("name", "image"),
    [
        *((name, "fused.tif") for name in ("fused.tif", "fused.hdr", "fused.stac.json")),
        *((name, "compact.vrt") for name in ("compact.vrt", "compact.stac.json")),
        *((name, "raw.bil") for name in ("raw.bil", "raw.hdr")),
        ("paper.zarr", "paper.zarr"),
    ],
)
def test_outputs_and_sidecars_open_whole(name, image):
    cube = cg.open_raster(name)
    truth = SCENE.truth[SCENE.truth["wavelength"] <= 1600] if image == "raw.bil" else SCENE.truth
    np.testing.assert_allclose(cube.values, read_independently(image), atol=1e-6)
    assert rms_error(cube, truth) < 0.05
    np.testing.assert_allclose(cube["wavelength"], truth["wavelength"])
    assert (cube.rio.crs, cube.rio.transform()) == (SCENE.msi.rio.crs, SCENE.msi.rio.transform())


@pytest.mark.parametrize("name", ["fused.tif", "compact.vrt", "paper.zarr", "error.tif"])
def test_their_tags_are_read_and_outlast_converting(name):
    succeed("info", name)
    succeed("convert", name, "converted.tif")
    np.testing.assert_allclose(
        read_independently("converted.tif"), read_independently(name), atol=1e-6
    )
    for attrs in (cg.open_raster(name).attrs, cg.open_raster("converted.tif").attrs):
        assert (attrs["cmlptr_version"], attrs["cmlptr_ratio"]) == ("0.2.0", "3")
        assert json.loads(attrs["cmlptr_calibration"])["version"] == 1
        assert json.loads(attrs["cmlptr_settings"])["register"] is True


def test_a_finished_batch_is_skipped_with_a_note_until_it_is_improved(stored):
    before, summary = contents(stored), json.loads(Path("jobs.summary.json").read_text())
    result = succeed("batch", "jobs.toml")
    assert [scene["status"] for scene in scenes()] == ["skipped"] * 4
    assert result.stdout.count("made by version 0.2.0; --overwrite would improve it") == 4
    assert contents(stored) == before
    assert summary.keys() <= json.loads(Path("jobs.summary.json").read_text()).keys()
    assert summary["scenes"][0].keys() <= scenes()[0].keys()

    edit_jobs('report = "report.html"', "")
    succeed("batch", "jobs.toml", "--overwrite")
    assert [scene["status"] for scene in scenes()] == ["done"] * 4
    assert cg.open_raster("compact.vrt").attrs["cmlptr_version"] == cg.__version__
    assert len(list(stored.glob("compact.*.maps.tif"))) == len(list(stored.glob("raw*.hdr"))) == 1


@pytest.mark.parametrize("change", ["setting", "input"])
def test_a_change_since_is_still_refused(stored, change):
    if change == "input":
        os.utime("msi.tif")
    else:
        edit_jobs("cog = true", "cog = true\nrank = 4")
    before = contents(stored)
    assert invoke("batch", "jobs.toml").exit_code == 1
    assert "other inputs or settings; pass --overwrite" in scenes()[0]["error"]
    assert contents(stored) == before


def test_an_unfinished_run_is_not_mixed_with_the_new_method(stored):
    before = contents(stored)
    fuse = ["fuse", *INPUTS, "-o", "unfinished.tif", "--tile", 16, "--dtype", "int16"]
    assert "begun by version 0.2.0, and the method has changed" in refusal(*fuse, "--resume")
    assert contents(stored) == before
    assert "are discarded" in succeed(*fuse).stderr
    assert not Path("unfinished.tif.partial").exists()
