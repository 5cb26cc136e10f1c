"""The recipes in pipelines/ run as their headers say."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from scipy import ndimage
from zarr.storage import ObjectStore

from cmlptr_geo import open_raster
from tests.jobs.commands import (
    PATIENCE,
    SMALL_TILES,
    assert_same_pixels,
    names_in,
    pixels,
    started,
    succeed,
)
from tests.scenes import make_scene, rms_error, upsampled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses bash and Linux's loopback")

PIPELINES = Path(__file__).resolve().parents[2] / "pipelines"


def run(recipe, *arguments):
    interpreter = "bash" if recipe.endswith(".sh") else sys.executable
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with started(interpreter, PIPELINES / recipe, *arguments, env=env) as process:
        stdout, stderr = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, stderr
    return stdout


def test_batch(tmp_path):
    make_scene((48, 48), bands=12).save(tmp_path)
    succeed("batch", shutil.copy(PIPELINES / "batch.toml", tmp_path))
    stems = ("guided", "guided_error", "paper")
    assert names_in(tmp_path / "batch") == [
        stem + end for stem in stems for end in (".qml", ".tif")
    ]


def test_existing_client(scene, pair, out):
    run("existing_client.py", *pair, out)
    assert rms_error(pixels(out) * 1e-4, scene.truth) < rms_error(upsampled(scene), scene.truth)


def test_workers_write_zarr_to_an_object_store(pair, clean, monkeypatch):
    moto, boto3 = pytest.importorskip("moto.server"), pytest.importorskip("boto3")
    stores = pytest.importorskip("obstore.store")
    server = moto.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_REGION": "us-east-1",
        }.items():
            monkeypatch.setenv(name, value)
        endpoint = os.environ["AWS_ENDPOINT_URL"]
        boto3.Session().client("s3", endpoint_url=endpoint).create_bucket(Bucket="scenes")
        run("object_store.py", *pair, "s3://scenes/fused.zarr", "--tile", 32)
        store = ObjectStore(stores.from_url("s3://scenes/fused.zarr"), read_only=True)
        fused = xr.open_zarr(store)["fused"].load()
    finally:
        server.stop()
    expected = open_raster(clean)
    np.testing.assert_array_equal(fused, expected)
    np.testing.assert_allclose(fused["wavelength"], expected["wavelength"])
    assert (fused.rio.crs, fused.rio.transform()) == (expected.rio.crs, expected.rio.transform())


def test_separate_scheduler(pair, clean, out):
    run("separate_scheduler.sh", *pair, "-o", out, *SMALL_TILES)
    assert_same_pixels(out, clean)


def test_slurm_builds_its_job_script():
    if "lo" not in psutil.net_if_addrs():
        pytest.skip("no interface called lo")
    script = run("slurm.py", "jobs.toml", "--queue", "long", "--interface", "lo", "--print-script")
    for part in ("#SBATCH -p long", "--nthreads 1", "--nworkers 8", "--preload cmlptr_geo"):
        assert part in script


def test_the_yardstick_upsamples_without_seams(tmp_path, out):
    scene = make_scene((48, 600), bands=3)
    run("upsample_cubic.py", *scene.save(tmp_path), out, "COMPRESS=ZSTD")
    error = np.abs(pixels(out) - upsampled(scene)).mean(axis=(0, 1))
    # Splines and the cubic kernel differ by far less than a shift of one fine pixel would make.
    shifted = np.abs(ndimage.shift(upsampled(scene), (0, 0, 1), mode="nearest") - upsampled(scene))
    assert error[500:524].mean() < 0.5 * shifted.mean()
    assert error.mean() < 0.5 * shifted.mean()
