import os
import time
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from cmlptr_geo import CmlptrError
from cmlptr_geo.writers.schedule import run_steps
from tests.jobs.commands import names_in, wait_until
from tests.writers.arrays import assert_holds, counted, labelled, pixels, write

META = np.empty((0, 0, 0), "float32")


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(params=["threads", "cluster"])
def two_threads(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
    with dask.config.set(num_workers=2):
        yield


@pytest.mark.parametrize(
    ("change", "calls"),
    [
        (lambda data: data, 6),
        (lambda data: data[:, 55:95, 10:60], 2),
        (lambda data: data.rechunk((2, 33, 70)), 6),
        (lambda data: data - data[0, 70:].max(), 6),
    ],
    ids=["whole", "window", "rechunked", "reduced"],
)
def test_each_needed_tile_is_computed_once(two_threads, target, tmp_path, change, calls):
    data = counted(pixels(), tmp_path / "calls", 50)
    expected = change(da.from_array(pixels())).compute(scheduler="sync")
    write(labelled(change(data)), target)
    assert len(names_in(tmp_path / "calls")) == calls
    assert_holds(target, expected)


def test_a_persisted_array_is_used_and_left_intact(two_threads, target, tmp_path):
    array = labelled(counted(pixels(), tmp_path / "calls")).persist()
    write(array, target)
    assert_holds(target, pixels())
    np.testing.assert_array_equal(array.values, pixels())
    assert len(names_in(tmp_path / "calls")) == 6


def test_a_slow_writer_holds_back_the_tiles(two_threads, tmp_path):
    calls = tmp_path / "calls"

    def progress(done, total):
        time.sleep(0.02)
        assert len(names_in(calls)) <= done + 4

    write(labelled(counted(pixels(), calls, 32)), tmp_path / "out.tif", progress)
    assert len(names_in(calls)) == 20


def test_tiles_and_results_are_let_go():
    made, alive = [], []

    def remember(tile):
        copy = tile.copy()
        made.append(weakref.ref(copy))
        return copy

    data = da.zeros((1, 400, 10), chunks=10).map_blocks(remember, meta=META)
    with dask.config.set(num_workers=2):
        for _ in run_steps(data, dict.fromkeys(np.ndindex(data.numblocks), remember)):
            alive.append(sum(reference() is not None for reference in made))
    assert len(alive) == 40 and max(alive) <= 8


def fail_at_the_second_tile(tile, marker, block_id=None):
    if block_id == (0, 0, 1):
        Path(marker).touch()
        raise OSError("cube.tif: cannot read rows 0-16")
    wait_until(Path(marker).exists)
    time.sleep(0.05)
    return tile


def test_a_failed_tile_raises_its_own_error_and_stops_the_rest(two_threads, target, tmp_path):
    data = counted(pixels(), tmp_path / "calls", 16)
    data = data.map_blocks(fail_at_the_second_tile, str(tmp_path / "failed"), meta=META)
    with pytest.raises(OSError, match=r"cube\.tif: cannot read rows 0-16"):
        write(labelled(data), target)
    assert len(names_in(tmp_path / "calls")) < data.npartitions / 2
    assert not target.exists()


def test_both_workers_share_the_first_tiles_and_keep_nothing(client):
    model = dask.delayed(np.ones)(3)
    data = da.zeros((1, 40, 10), chunks=10).map_blocks(lambda tile, _: tile, model, meta=META)
    steps = dict.fromkeys(np.ndindex(data.numblocks), lambda _: os.getpid())
    assert len({pid for _, pid in run_steps(data, steps)}) == 2
    wait_until(lambda: not client.who_has())


def test_zarr_needs_workers_that_see_the_folder(client, tmp_path, monkeypatch):
    elsewhere = client.run
    monkeypatch.setattr(client, "run", lambda f, path, *args: elsewhere(f, path + "-not", *args))
    with pytest.raises(CmlptrError, match="2 of 2 workers cannot write"):
        write(labelled(pixels()), tmp_path / "out.zarr")
    assert names_in(tmp_path) == []


def die_once(tile, marker, block_id=None):
    if block_id == (0, 1, 1) and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return tile


def test_a_worker_that_dies_in_a_tile(client, tmp_path):
    data = counted(pixels(), tmp_path / "calls")
    data = data.map_blocks(die_once, dask.delayed(str)(tmp_path / "died"), meta=META)
    assert_holds(write(labelled(data), tmp_path / "out.tif"), pixels())
    assert (tmp_path / "died").exists()


def test_a_worker_that_dies_with_finished_tiles(client, tmp_path):
    def kill_a_holder(done, total):
        if done == 1:
            wait_until(lambda: sum(map(bool, client.who_has().values())) == 4)
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            os.kill(client.run(os.getpid)[holder], 9)

    array = labelled(counted(pixels(), tmp_path / "calls"))
    assert_holds(write(array, tmp_path / "out.tif", kill_a_holder), pixels())
    assert len(names_in(tmp_path / "calls")) > 6
