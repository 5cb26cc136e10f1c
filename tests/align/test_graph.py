"""What the Dask graph computes, what it skips, and what it carries."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import rasterio
from affine import Affine
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import cmlptr_geo as cg
from cmlptr_geo import readers
from tests.align.helpers import aligned, mapped, nearest
from tests.scenes import CRS, NORTH, WEST, raster


def expected(scene):
    return np.stack([scene.hsi.values[0].repeat(3, 0).repeat(3, 1), scene.msi[0]])


class Recorder:
    """A tile function that notes the corner of each tile it is called on."""

    def __init__(self):
        self.corners = []

    def __call__(self, patch, keep):
        self.corners.append((patch.fine[0].rows[keep[0].start], patch.fine[0].cols[keep[1].start]))
        return nearest(patch, keep)


@dataclass
class Heavy:
    weights: np.ndarray

    def __call__(self, patch, keep):
        return nearest(patch, keep)


@given(st.integers(16, 100), st.integers(0, 20), st.integers(3, 12), st.integers(9, 40))
def test_any_tiling_of_any_chunks_gives_the_same_pixels(scene, tile, overlap, bands, side):
    hsi = scene.hsi.chunk({"band": bands, "y": side, "x": side + 1})
    result = mapped(aligned(hsi, scene.msi), tile, overlap)
    assert result.chunksize == (2, min(tile, 72), min(tile, 90))
    np.testing.assert_array_equal(result.compute(scheduler="sync"), expected(scene))


def test_a_tile_is_the_patch_of_its_grown_window(scene, tmp_path):
    pair, seen = aligned(*scene.save(tmp_path)), []
    result = mapped(pair, function=lambda *args: seen.append(args) or nearest(*args))
    result.blocks[0, 1, 2].compute()
    ((patch, keep),) = seen
    assert keep == (slice(4, 36), slice(4, 30))
    np.testing.assert_array_equal(patch.fine[0].values, scene.msi[:, 28:68, 60:])
    np.testing.assert_array_equal(patch.coarse.values, scene.hsi[:, 7:, 18:])


@pytest.mark.parametrize("form", ["numpy", "dask", "files"])
def test_a_selection_computes_only_its_tiles(scene, tmp_path, form):
    inputs = {
        "numpy": (scene.hsi, scene.msi),
        "dask": (scene.hsi.chunk(5), scene.msi.chunk(20)),
        "files": scene.save(tmp_path),
    }
    recorder = Recorder()
    part = mapped(aligned(*inputs[form]), function=recorder)[1, 40:50, 30:34].compute()
    np.testing.assert_array_equal(part, scene.msi[0, 40:50, 30:34])
    assert sorted(recorder.corners) == [(32, 0), (32, 32)]


def test_an_empty_tile_reads_no_cube_and_takes_no_memory(scene, tmp_path, monkeypatch):
    hsi = cg.open_raster(scene.save(tmp_path)[0])
    msi = scene.msi.copy()
    msi[:, :32, :32] = np.nan
    recorder = Recorder()
    result = mapped(aligned(hsi, msi), function=recorder)
    assert np.isfinite(result.compute()).sum() == 2 * (72 * 90 - 32 * 32)
    assert len(recorder.corners) == 8

    monkeypatch.delattr(type(readers.window_reader(hsi)), "read")
    block = result.to_delayed()[0, 0, 0].compute()
    assert np.isnan(block).all()
    assert block.strides == (0, 0, 0)


def test_tiles_beside_a_slanted_cube_are_skipped(scene):
    slanted = Affine.translation(WEST, NORTH) @ Affine.rotation(-40) @ Affine.scale(30, -30)
    hsi = raster(np.ones((2, 3, 40)), slanted, [500, 900])
    recorder = Recorder()
    result = mapped(aligned(hsi, scene.msi.chunk()), tile=16, overlap=0, function=recorder)
    assert np.isnan(result.compute()[:, :16, -10:]).all()
    assert 0 < len(recorder.corners) < 0.75 * result.npartitions


def test_the_graph_of_a_whole_sentinel_tile_is_small(tmp_path):
    paths = []
    for count, side in ((224, 3660), (4, 10980)):
        paths.append(tmp_path / f"{count}.tif")
        size = 109_800 / side
        grid = {"crs": CRS, "transform": Affine(size, 0, WEST, 0, -size, NORTH)}
        layout = {"dtype": "int16", "tiled": True, "sparse_ok": True, "nodata": -1}
        rasterio.open(paths[-1], "w", "GTiff", side, side, count, **grid, **layout).close()
    hsi = cg.open_raster(paths[0], wavelengths=np.linspace(420, 2450, 224))
    weights = np.random.default_rng(0).random(50_000)

    result = mapped(aligned(hsi, paths[1]), tile=256, function=Heavy(weights))

    graph = dict(result.dask)
    assert len(graph) == 43 * 43 + 1
    sizes = sorted(len(cloudpickle.dumps(task)) for task in graph.values())
    assert sizes[-2] < 2000 < weights.nbytes < sizes[-1] < 1.2 * weights.nbytes


def test_numpy_inputs_are_cut_before_they_are_sent(scene):
    graph = dict(mapped(aligned(scene.hsi, scene.msi), tile=16, overlap=0).dask)
    assert max(len(cloudpickle.dumps(task)) for task in graph.values()) < scene.msi.nbytes / 10


def test_names_follow_the_content(scene):
    def name(hsi=scene.hsi, msi=scene.msi, **options):
        return mapped(aligned(hsi, msi), **options).name

    changed = scene.msi.copy()
    changed[2, 30, 30] += 0.1
    others = [
        name(msi=changed),
        name(hsi=scene.hsi.assign_coords(x=scene.hsi.x + 1)),
        name(hsi=scene.hsi.assign_coords(wavelength=scene.hsi.wavelength + 1)),
        name(hsi=scene.hsi.assign_attrs(_FillValue=-1)),
        name(tile=33),
        name(overlap=5),
        name(function=Heavy(np.zeros(2))),
        name(function=Heavy(np.ones(2))),
    ]
    assert name() == name(scene.hsi.copy(), scene.msi.copy())
    assert len({name(), *others}) == 1 + len(others)


def test_names_repeat_in_another_process(scene, tmp_path):
    turned = scene.hsi.rio.reproject("EPSG:4326")
    pairs = [scene.save(tmp_path), (turned, scene.msi.chunk(40))]
    script = (
        "import pickle, sys, cmlptr_geo as cg\n"
        "for pair in pickle.load(sys.stdin.buffer): print(cg.fuse(*pair).data.name)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(pairs))
    assert printed.decode().split() == [cg.fuse(*pair).data.name for pair in pairs]


def test_tasks_have_one_blas_thread_and_give_the_rest_back(scene):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    def report(patch, keep):
        return np.full_like(nearest(patch, keep), threads())

    def allow(count):
        with ThreadPoolExecutor(1) as passing:  # a thread that lives on would keep control
            passing.submit(threadpool_limits, count).result()

    before = threads()
    allow(2)
    try:
        result = mapped(aligned(scene.hsi, scene.msi), tile=16, function=report)
        assert (result.compute(num_workers=4) == 1).all()
        assert threads() == 2
    finally:
        allow(before)


def test_worker_processes_take_files_arrays_and_persisted_arrays(scene, tmp_path):
    hsi, msi = scene.save(tmp_path)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        persisted = scene.hsi.chunk(10).persist()
        pairs = aligned(hsi, msi), aligned(persisted, scene.msi)
        for result in da.compute(*map(mapped, pairs)):
            np.testing.assert_array_equal(result, expected(scene))
        (patch,) = pairs[1].patches([(slice(0, 30), slice(0, 60))], 0)
    np.testing.assert_array_equal(patch.coarse.values, scene.hsi[:, :10, :20])
