import json
import runpy
import signal
import subprocess
import sys
import zlib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from rasterio.errors import RasterioIOError

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.writers import streaming
from cmlptr_geo.writers.commit.journal import CannotResume
from tests.jobs.commands import names_in
from tests.writers.arrays import (
    assert_holds,
    counted,
    files_of,
    labelled,
    pixels,
    read,
    stop_after,
    write,
)

TILES = 6


def interrupt(array, target, tiles=4, **settings):
    with pytest.raises(KeyboardInterrupt):
        write(array, target, stop_after(tiles), **settings)
    assert not target.exists()
    return target.with_name(target.name + ".partial")


def resume(array, target, **settings):
    """Finish the output, and return how many tiles were kept."""
    done = []
    write(array, target, lambda count, _: done.append(count), resume=True, **settings)
    assert done == list(range(done[0], TILES + 1))
    assert names_in(target.parent) == files_of(target)
    return done[0]


@pytest.mark.parametrize("tile", [64, 50])
def test_only_the_missing_tiles_are_computed(target, tmp_path, tile):
    array = labelled(counted(pixels(), tmp_path / "calls", tile))
    interrupt(array, target, 2, dtype="int16")
    interrupt(array, target, 4, dtype="int16", resume=True)
    before = len(names_in(tmp_path / "calls"))
    assert resume(array, target, dtype="int16") == 4
    assert len(names_in(tmp_path / "calls")) - before == 2
    clean = write(array, tmp_path / target.name, dtype="int16")
    np.testing.assert_array_equal(read(target), read(clean))


def test_nothing_to_resume_is_an_ordinary_run(target):
    assert resume(labelled(pixels()), target) == 0
    assert_holds(target, pixels())


def test_without_resume_old_tiles_are_dropped_with_a_warning(target):
    interrupt(labelled(pixels()), target)
    with pytest.warns(CmlptrWarning, match="finished tiles .* are discarded.*resume"):
        write(labelled(pixels(seed=1)), target)
    assert_holds(target, pixels(seed=1))
    assert names_in(target.parent) == files_of(target)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "the array's values"),
        ({"rank": 6}, "settings rank was 5, now 6"),
        ({"dtype": "int16"}, "output dtype was float32, now int16"),
        ({"text": "longer"}, r"input \S*cube\.tif"),
    ],
    ids=["values", "settings", "dtype", "input"],
)
def test_a_change_is_refused_by_name_and_costs_nothing(tmp_path, target, change, message):
    source = tmp_path / "cube.tif"
    source.write_text("short")

    def run(action, seed=0, rank=5, dtype="float32", text=None):
        if text:
            source.write_text(text)
        array = labelled(pixels(seed=seed), cmlptr_settings=json.dumps({"rank": rank}))
        array.attrs["source"] = str(source)
        return action(array, target, dtype=dtype)

    journal = run(interrupt) / "journal"
    before = journal.read_bytes()
    with pytest.raises(CannotResume, match=message):
        run(resume, **change)
    assert journal.read_bytes() == before


def test_state_of_another_version_is_refused(target):
    journal = interrupt(labelled(pixels()), target) / "journal"
    header = json.loads(journal.read_text().splitlines()[0][9:])
    text = json.dumps(header | {"version": 99}).encode()
    journal.write_bytes(b"%08x %s\n" % (zlib.crc32(text), text))
    with pytest.raises(CannotResume, match="version 99"):
        resume(labelled(pixels()), target)


@pytest.mark.parametrize(("length", "kept"), [(-9, 3), (30, 0), (0, 0)])
def test_a_torn_journal_loses_only_what_is_torn(target, length, kept):
    journal = interrupt(labelled(pixels()), target) / "journal"
    journal.write_bytes(journal.read_bytes()[:length])
    assert resume(labelled(pixels()), target) == kept
    assert_holds(target, pixels())


@pytest.mark.parametrize("damage", [lambda data: data[:-5], lambda data: data[:-50] + bytes(50)])
@pytest.mark.parametrize("tile", [64, 50])
def test_a_damaged_tile_is_computed_again(target, tile, damage):
    folder = interrupt(labelled(pixels(), tile), target, TILES)
    largest = max(folder.glob("*/**/*"), key=lambda file: file.is_file() * file.stat().st_size)
    largest.write_bytes(damage(largest.read_bytes()))
    assert resume(labelled(pixels(), tile), target) == TILES - 1
    assert_holds(target, pixels())


def test_a_widened_scale_is_resumed(target):
    values = pixels()
    values[0, 0, 149] = 40
    starts = []

    def stop_in_second_pass(done, total):
        starts.extend([0] * (done == 0))
        if len(starts) == 2:
            stop_after(3)(done, total)

    with pytest.warns(CmlptrWarning), pytest.raises(KeyboardInterrupt):
        write(labelled(values), target, stop_in_second_pass, dtype="int16")
    assert resume(labelled(values), target, dtype="int16") == 3
    assert_holds(target, values, 0.01)


def test_an_interruption_after_the_overviews_keeps_every_tile(tmp_path, monkeypatch):
    path = tmp_path / "out.tif"
    with monkeypatch.context() as patch:
        patch.setattr(streaming, "publish", lambda *_: signal.default_int_handler(2, None))
        interrupt(labelled(pixels(), 50), path, TILES + 1, cog=True)
    assert resume(labelled(pixels(), 50), path, cog=True) == TILES
    assert_holds(path, pixels())


def test_a_second_run_is_refused_and_harms_nothing(target):
    def intrude(done, total):
        with pytest.raises(CmlptrError, match="another run is writing"):
            write(labelled(pixels(seed=1)), target, overwrite=True)

    write(labelled(pixels()), target, intrude)
    assert_holds(target, pixels())


def test_a_killed_process_frees_the_lock_and_its_tiles_are_kept(tmp_path):
    script = (
        "import os, sys; from tests.writers.arrays import *;"
        "die = lambda done, _: done == 3 and os.kill(os.getpid(), 9);"
        "write(labelled(pixels()), Path(sys.argv[1]), die)"
    )
    path = tmp_path / "out.tif"
    run = subprocess.run([sys.executable, "-c", script, path], cwd=Path(__file__).parents[2])
    assert run.returncode == -9 and not path.exists()
    assert resume(labelled(pixels()), path) == 3
    assert_holds(path, pixels())


@contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("name", "room", "settings"),
    [
        ("out.tif", 0.6, {}),
        ("out.tif", 0.85, {"overviews": True}),
        ("out.tif", 0.999, {"overviews": True}),
        ("out.tif", 0.9, {"cog": True}),
        ("out.zarr", 0.6, {}),
    ],
    ids=str,
)
def test_a_full_disk_is_one_line_and_can_be_resumed(tmp_path, name, room, settings):
    path = write(labelled(pixels(seed=1)), tmp_path / name, **settings)
    size = max(file.stat().st_size for file in tmp_path.rglob("*"))
    with (
        pytest.raises(CmlptrError, match="make room") as caught,
        files_limited_to(int(size * room)),
    ):
        write(labelled(pixels()), path, overwrite=True, **settings)
    assert "\n" not in str(caught.value)
    kept = path.with_name(name + ".partial").exists()
    assert ("resume" in str(caught.value).replace(str(path), "")) == kept
    assert_holds(path, pixels(seed=1))
    resume(labelled(pixels()), path, overwrite=True, **settings)
    assert_holds(path, pixels())


def test_another_fault_of_gdal_is_not_called_a_full_disk(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RasterioIOError("no such codec")

    monkeypatch.setattr("rasterio.shutil.copy", fail)
    with pytest.raises(CmlptrError, match=r"no such codec.*resume") as caught:
        write(labelled(pixels()), tmp_path / "out.tif", cog=True)
    assert "room" not in str(caught.value)
    assert isinstance(caught.value.__cause__.__cause__, RasterioIOError)


def test_a_fault_of_the_program_stays_itself_and_names_the_way_on(tmp_path):
    def progress(done, total):
        return {0: None, 1: None}[done]

    with pytest.raises(KeyError) as caught:
        write(labelled(pixels()), tmp_path / "out.tif", progress)
    assert caught.value.__notes__ == [
        "add `resume=True` to keep the tiles that are finished (2 so far)"
    ]


def test_a_kernel_runs_although_its_cache_has_no_room(tmp_path):
    (tmp_path / "kernel.py").write_text("def twice(x):\n    return 2 * x\n")
    twice = compiled(runpy.run_path(str(tmp_path / "kernel.py"))["twice"])
    with files_limited_to(10):
        found = twice(21)
    assert found == 42 and not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("name", ["out.vrt", "out.bsq", "out.bip"])
@pytest.mark.parametrize("tile", [64, 50])
def test_outputs_of_several_files_resume_and_mend_a_damaged_tile(tmp_path, name, tile):
    values = pixels()
    values[1, 80:, 100:] = np.nan
    array, path = labelled(values, tile), tmp_path / name
    folder = interrupt(array, path, TILES)
    largest = max(folder.glob("*/*"), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-8] + bytes(8))
    done = []
    write(array, path, lambda count, _: done.append(count), resume=True)
    assert done == [TILES - 1, TILES]
    np.testing.assert_array_equal(read(path), read(write(array, tmp_path / f"clean-{name}")))
