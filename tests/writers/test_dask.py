"""Writing on Dask's schedulers: what they see, what they hold, and their faults."""

import contextlib
import io
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.diagnostics import Profiler, ProgressBar
from dask.utils import key_split
from distributed import Client, LocalCluster

import cmlptr_geo as cg
from cmlptr_geo import CmlptrError
from tests.jobs.commands import PATIENCE, names_in, wait_until
from tests.scenes import make_scene, save
from tests.writers.arrays import assert_holds, counted, labelled, pixels, write

META = np.empty((0, 0, 0), "float32")
SCENE = make_scene((96, 96), bands=12)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return SCENE.save(tmp_path_factory.mktemp("pair"))


@pytest.fixture(scope="module")
def fused(pair):
    return cg.fuse(*pair, tile=32)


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


def test_a_slow_disk_holds_back_the_tiles(two_threads, tmp_path):
    calls = tmp_path / "calls"

    def progress(done, total):
        time.sleep(0.02)
        assert len(names_in(calls)) <= done + 4

    write(labelled(counted(pixels(), calls, 32)), tmp_path / "out.tif", progress)
    assert len(names_in(calls)) == 20


def test_dasks_callbacks_see_readable_tasks_that_are_the_same_in_each_run(fused, tmp_path):
    keys = []
    for name in ("a.tif", "b.tif"):
        with Profiler() as profiler, ProgressBar(out=(bar := io.StringIO())):
            fused.cmlptr.to_geotiff(tmp_path / name)
        keys.append({task.key for task in profiler.results})
        assert "100% Completed" in bar.getvalue()
    names = Counter(key_split(key) for key in keys[0])
    assert [names[f"cmlptr-{name}"] for name in ("solve", "encode", "store")] == [9, 9, 9]
    assert keys[0] == keys[1]


def test_tiles_and_results_are_let_go(fused, tmp_path):
    held = []
    with Callback(posttask=lambda *seen: held.append(list(map(key_split, seen[3]["cache"])))):
        fused.cmlptr.to_geotiff(tmp_path / "out.tif", scheduler="sync")
    assert max(names.count("cmlptr-solve") + names.count("cmlptr-encode") for names in held) == 1


@pytest.mark.parametrize("way", ["keyword", "configuration", "executor", "processes"])
def test_the_users_scheduler_runs_the_graph(tmp_path, way):
    graphs, array, path = [], labelled(pixels()), tmp_path / "out.tif"

    def get(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys)

    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler=get, num_workers=1):
        given = {"keyword": "sync", "executor": pool, "processes": "processes"}.get(way)
        array.cmlptr.to_geotiff(path, scheduler=given)
    assert len(graphs) == (way == "configuration")
    assert_holds(path, pixels())


def test_a_cluster_gets_the_names_and_annotations(client, pair, tmp_path):
    with dask.annotate(origin="fusing"):
        fused = cg.fuse(*pair, tile=32)
    seen = set()

    def progress(done, total):
        seen.update(
            (key_split(key), (task.annotations or {}).get("origin"))
            for key, task in list(client.cluster.scheduler.tasks.items())
        )

    write(fused, tmp_path / "out.tif", progress)
    assert {("cmlptr-solve", "fusing"), ("cmlptr-encode", None)} <= seen
    assert_holds(tmp_path / "out.tif", fused.compute(scheduler="sync"))
    wait_until(lambda: not client.who_has())


def test_scenes_are_written_from_tasks_that_fill_the_cluster(client, tmp_path):
    paths = [tmp_path / "a.tif", tmp_path / "b.zarr"]
    futures = client.map(lambda path: write(labelled(pixels()), path), paths)
    for future in futures:
        assert_holds(future.result(PATIENCE), pixels())


def solved_during(action):
    with Profiler() as profiler:
        action()
    return sum(key_split(task.key) == "cmlptr-solve" for task in profiler.results)


def test_a_window_solves_only_its_tiles(fused, tmp_path):
    window = fused[2:5, 30:40, :20]
    assert solved_during(lambda: window.cmlptr.to_geotiff(tmp_path / "a.tif", dtype="int16")) == 2


def test_a_persisted_result_is_not_solved_again_and_needs_no_inputs(two_threads, tmp_path):
    pair = SCENE.save(tmp_path)
    fused = cg.fuse(*pair, tile=32)
    expected, held = fused.values, fused.cmlptr.persist()
    np.testing.assert_array_equal(held.values, expected)
    for path in pair:
        path.write_text("gone")
    np.testing.assert_array_equal(held.isel(band=3), expected[3])
    np.testing.assert_array_equal(held.isel(x=40, y=70), expected[:, 70, 40])
    assert_holds(held.cmlptr.to_geotiff(tmp_path / "out.tif"), expected)
    with pytest.raises(CmlptrError, match="before any other step"):
        (2 * held).cmlptr.persist()


@pytest.mark.parametrize("when", ["before", "before arithmetic", "after the last tile"])
def test_a_replaced_input_gives_no_output(tmp_path, when):
    hsi, msi = SCENE.save(tmp_path)
    fused = cg.fuse(hsi, msi, tile=32)

    def replace_input(done=0, total=0):
        if done == total:
            save(SCENE.msi * 1.1, tmp_path / "new.tif").replace(msi)

    if when.startswith("before"):
        replace_input()
    with pytest.raises(CmlptrError, match=r"msi\.tif was changed or replaced"):
        write(2 * fused if "arithmetic" in when else fused, tmp_path / "out.tif", replace_input)
    assert names_in(tmp_path) == ["hsi.tif", "msi.tif"]


def test_an_opened_file_that_is_replaced_is_not_read_under_its_old_labels(tmp_path):
    opened = cg.open_raster(save(SCENE.msi, tmp_path / "msi.tif"))
    save(SCENE.msi * 1.1, tmp_path / "new.tif").replace(tmp_path / "msi.tif")
    with pytest.raises(CmlptrError, match=r"msi\.tif was changed or replaced"):
        opened.cmlptr.to_geotiff(tmp_path / "out.tif")


def fail_once(tile, marker):
    with contextlib.suppress(FileExistsError):
        Path(marker).touch(exist_ok=False)
        raise OSError("cube.tif: cannot read rows 0-16")
    return tile


def test_a_failed_tile_raises_its_own_error_and_stops_the_rest(two_threads, target, tmp_path):
    data = counted(pixels(), tmp_path / "calls", 16)
    data = data.map_blocks(fail_once, str(tmp_path / "failed"), meta=META)
    with pytest.raises(OSError, match=r"cube\.tif: cannot read rows 0-16"):
        write(labelled(data), target)
    assert len(names_in(tmp_path / "calls")) < data.npartitions / 2
    assert not target.exists()


def meet_the_other_worker(tile, folder):
    Path(folder, str(os.getpid())).touch()
    wait_until(lambda: len(names_in(Path(folder))) == 2)
    return tile


@pytest.mark.parametrize("count", [2, 6])
def test_tiles_that_share_an_input_spread_over_the_workers(client, tmp_path, count):
    (tmp_path / "workers").mkdir()
    shared = dask.delayed(str)(tmp_path / "workers")
    data = da.ones((5, 16 * count, 16), chunks=16).map_blocks(
        meet_the_other_worker, shared, meta=META
    )
    write(labelled(data), tmp_path / "out.tif")
    assert len(names_in(tmp_path / "workers")) == 2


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
            wait_until(lambda: sum(map(bool, client.who_has().values())) == 5)
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            os.kill(client.run(os.getpid)[holder], 9)

    array = labelled(counted(pixels(), tmp_path / "calls"))
    assert_holds(write(array, tmp_path / "out.tif", kill_a_holder), pixels())
    assert len(names_in(tmp_path / "calls")) > 6
