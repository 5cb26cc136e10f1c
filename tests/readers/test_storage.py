"""Open files, warnings and errors: what reading leaves behind in the process."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from cmlptr_geo import CmlptrError, open_raster
from cmlptr_geo.core import open_files
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.readers import window_reader
from cmlptr_geo.readers.drivers import gdal
from tests.readers.makers import counts, raster

STORED = counts((3, 20, 20))


def is_open(path):
    return str(path) in {file.path for file in psutil.Process().open_files()}


@pytest.mark.parametrize("fault", [KeyError, TypeError, ValueError])
def test_a_fault_of_our_own_is_not_blamed_on_the_file(tmp_path, monkeypatch, fault):
    def fail(*_, **__):
        raise fault("ours")

    path = raster(tmp_path / "a.tif", STORED)
    opened = open_raster(path)
    monkeypatch.setattr(gdal.GdalSource, "read", fail)
    monkeypatch.setattr(gdal, "bands_from_tags", fail)
    for action in (opened.compute, lambda: open_raster(path)):
        with pytest.raises(fault, match="ours") as raised:
            action()
        assert not isinstance(raised.value, CmlptrError)


def test_a_file_that_was_read_is_closed(tmp_path):
    path = raster(tmp_path / "a.tif", STORED)
    opened = open_raster(path)
    np.testing.assert_array_equal(opened, STORED)
    for thread in threading.enumerate():
        if thread.name == "cmlptr-close-files":
            thread.join()
    assert not is_open(path)
    np.testing.assert_array_equal(opened, STORED)
    open_files.close_idle()
    assert not is_open(path)


@pytest.mark.skipif(sys.platform == "win32", reason="the limit is set through POSIX")
def test_many_threads_share_one_budget_of_open_files(tmp_path):
    import resource

    paths = [raster(tmp_path / f"{number}.tif", STORED[0]) for number in range(70)]
    readers = [window_reader(open_raster(path)) for path in paths]
    together, limits = threading.Barrier(6), resource.getrlimit(resource.RLIMIT_NOFILE)

    def read_all(_):
        together.wait()
        return sum(reader.read(slice(0, 20), slice(0, 20)).sum(dtype=int) for reader in readers)

    open_files.close_idle()
    in_use = psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (in_use * 2 + 32, limits[1]))
    try:
        with ThreadPoolExecutor(6) as pool:
            assert set(pool.map(read_all, range(6))) == {70 * STORED[0].sum(dtype=int)}
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_warning_is_ignored_only_by_the_thread_that_asked():
    entered, warned = threading.Event(), threading.Event()

    def quiet():
        with ignoring(UserWarning):
            entered.set()
            warnings.warn("hidden", stacklevel=1)
            warned.wait()
            warnings.warn("of another kind", FutureWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        thread = threading.Thread(target=quiet)
        with ignoring(UserWarning):  # left while the other is inside, which undid catch_warnings
            thread.start()
            entered.wait()
        warnings.warn("meanwhile", stacklevel=1)
        warned.set()
        thread.join()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(w.message) for w in caught] == ["meanwhile", "of another kind", "afterwards"]
