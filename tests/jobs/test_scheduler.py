"""`dask scheduler` and `dask worker`, started as commands on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from distributed import Client

from cmlptr_geo.jobs.cluster import Cluster
from tests.jobs.commands import (
    PATIENCE,
    SMALL_TILES,
    assert_same_pixels,
    names_in,
    pixels,
    refusal,
    started,
    succeed,
    wait_until,
    write_jobs,
)
from tests.scenes import save

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses process groups")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

# To this worker, folders called "unmounted" are empty.
BLINKERS = """
import sys

def hide(event, arguments):
    if event == "open" and "/unmounted/" in str(arguments[0]):
        raise FileNotFoundError(arguments[0])

sys.addaudithook(hide)
"""


def dask(*arguments, **options):
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return started(sys.executable, "-m", "dask", *arguments, *LOOPBACK, **silent, **options)


@contextlib.contextmanager
def scheduler(folder):
    file = folder / "scheduler.json"

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]

    with (
        dask("scheduler", "--port", 0, "--scheduler-file", file, cwd=folder),
        Client(wait_until(address), set_as_default=False) as client,
    ):
        yield client


def worker(client, folder, *arguments, **options):
    address = client.scheduler.address
    flags = ["--no-nanny", "--nthreads", 1, "--memory-limit", "2GB", "--local-directory", folder]
    return dask("worker", address, *flags, *arguments, cwd=folder, **options)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "blinkers.py").write_text(BLINKERS)
    with scheduler(folder) as client, worker(client, folder, "--preload", folder / "blinkers.py"):
        client.wait_for_workers(1, PATIENCE)
        yield client


@pytest.fixture
def join(client):
    return ["--scheduler", client.scheduler.address]


@pytest.fixture
def unmounted(tmp_path):
    (tmp_path / "unmounted").mkdir()
    return tmp_path / "unmounted"


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_workers_do_the_tiles_and_need_no_output_folder(client, join, pair, clean, unmounted):
    before = tasks_run(client)
    succeed("fuse", *pair, "-o", unmounted / "fused.tif", *SMALL_TILES, *join)
    assert tasks_run(client) - before >= 18
    assert_same_pixels(unmounted / "fused.tif", clean)


def test_workers_write_zarr_that_xarray_opens(join, pair, scene, clean, tmp_path):
    fuse = ["fuse", *pair, "-o", tmp_path / "fused.zarr", "--tile", 32, *join]
    succeed(*fuse)
    store = xr.open_zarr(tmp_path / "fused.zarr", decode_coords="all")
    (cube,) = store.data_vars.values()
    np.testing.assert_array_equal(cube, pixels(clean))
    np.testing.assert_allclose(cube.wavelength, scene.hsi.wavelength)
    assert cube.rio.crs == scene.msi.rio.crs
    assert "done already" in succeed(*fuse, "--resume").stderr


def test_scenes_of_a_batch_share_the_cluster(client, join, pair, clean, tmp_path):
    scenes = [{"output": f"{name}.tif"} for name in "abc"]
    jobs = write_jobs(tmp_path / "jobs.toml", scenes, hsi=pair[0], msi=pair[1], tile=32)
    before = tasks_run(client)
    succeed("batch", jobs, *join)
    assert tasks_run(client) - before >= 3 * 18
    for name in "abc":
        assert_same_pixels(tmp_path / f"{name}.tif", clean)


def test_a_worker_that_cannot_see_an_input_is_named(client, join, scene, unmounted, out):
    line = refusal("fuse", *scene.save(unmounted), "-o", out, *join)
    (address,) = client.nthreads()
    assert f"worker {address} cannot read {unmounted}" in line
    assert names_in(out.parent) == []


def test_a_tile_that_a_worker_cannot_read_is_named(client, join, scene, out, tmp_path, monkeypatch):
    hsi, msi = scene.save(tmp_path)
    save(scene.msi, msi, tiled=True, blockxsize=32, blockysize=32, compress="deflate")
    with rasterio.open(msi) as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", 1))

    def damage_after_calibration(_):
        """As a failing disk would, with no change of size or time."""
        before = msi.stat()
        with msi.open("r+b") as file:
            file.seek(offset)
            file.write(bytes(64))
        os.utime(msi, ns=(before.st_atime_ns, before.st_mtime_ns))

    monkeypatch.setattr(Cluster, "wait", damage_after_calibration)
    line = refusal("fuse", hsi, msi, "-o", out, *SMALL_TILES, *join)
    assert "msi.tif" in line and "rows" in line
    assert not out.exists()


def test_missing_workers_and_other_versions_are_refused(pair, out, tmp_path):
    (tmp_path / "old").mkdir()
    package = tmp_path / "old" / "cmlptr_geo.py"
    with scheduler(tmp_path) as client:
        fuse = ["fuse", *pair, "-o", out, "--scheduler", client.scheduler.address]
        assert "has no workers" in refusal(*fuse, "--wait", 2)
        with worker(client, tmp_path, env={"PYTHONPATH": package.parent}):
            client.wait_for_workers(1, PATIENCE)
            package.write_text("raise ImportError('not installed')")
            assert "cannot load cmlptr-geo (not installed)" in refusal(*fuse)
            package.write_text("__version__ = '0.0.1'")
            assert "runs cmlptr-geo 0.0.1" in refusal(*fuse)


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer(listening, pair, out):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        line = refusal("fuse", *pair, "-o", out, "--scheduler", address, "--wait", 0.3)
    assert f"{address} did not answer" in line


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "pigeon://127.0.0.1:0"])
def test_a_malformed_address(address, pair, out):
    assert "tcp://HOST:8786" in refusal("fuse", *pair, "-o", out, "--scheduler", address)
