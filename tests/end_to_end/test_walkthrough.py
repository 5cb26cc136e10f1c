"""The walk-through runs as printed, on synthetic downloads and a local catalogue."""

import re
import shlex
from contextlib import chdir
from pathlib import Path
from string import Template
from types import SimpleNamespace

import geopandas
import numpy as np
import pytest
import shapely

from tests.catalog.servers import redirect_names, serving
from tests.end_to_end import downloads
from tests.end_to_end.analyst import scaled
from tests.jobs.commands import succeed
from tests.scenes import CRS, NORTH, WEST, make_scene, rms_error, upsampled

PAGE = (Path(__file__).resolve().parents[2] / "docs/walkthrough.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walkthrough")
    scene = make_scene((96, 96), bands=224, noise=0.003)
    script = "".join(blocks("sh")).replace("\\\n", "")
    names = dict(re.findall(r"^(\w+)=(\S+)$", script, re.M))
    downloads.enmap(folder / names["HSI"], scene.hsi)
    downloads.sentinel2(folder / names["MSI"], scene.truth)
    downloads.sentinel2(folder / "changed", make_scene((96, 96), bands=224, seed=1).truth)
    (folder / "served").mkdir()
    items = [
        downloads.catalogued(folder / "served", folder / safe, scene.truth, day)
        for safe, day in [("changed", "2024-06-12"), (names["MSI"], "2024-06-17")]
    ]
    field = shapely.box(WEST + 100, NORTH - 400, WEST + 500, NORTH - 100)
    geopandas.GeoSeries([field], crs=CRS).to_file(folder / "fields.gpkg")
    commands = re.findall(r"^cmlptr (.*)", Template(script).substitute(names), re.M)
    with serving(folder / "served", items) as server, pytest.MonkeyPatch.context() as patch:
        redirect_names(patch, server)
        with chdir(folder):
            printed = "".join(succeed(*shlex.split(command)).output for command in commands)
            exec("".join(blocks("python")), {})
    return SimpleNamespace(folder=folder, scene=scene, printed=printed)


@pytest.mark.parametrize("name", ["fused.tif", "from-downloads.tif"])
def test_one_download_or_two_give_a_sharp_cube(walk, name):
    result, truth = scaled(walk.folder / name), walk.scene.truth
    missing = np.zeros(truth.shape, bool)
    missing[downloads.EMPTY_BANDS] = True
    missing[:, *downloads.CUBE_CLOUD] = missing[:, *downloads.FINE_CLOUD] = True
    np.testing.assert_array_equal(np.isnan(result), missing)
    assert rms_error(result, truth) < 0.25 * rms_error(upsampled(walk.scene), truth)
    assert (scaled(walk.folder / "uncertainty.tif")[0][~missing[0]] > 0).all()
    assert (walk.folder / "report.html").stat().st_size > 10_000


def test_the_area_is_a_window_of_the_whole(walk):
    part, whole = (scaled(walk.folder / name) for name in ("fields.tif", "from-downloads.tif"))
    np.testing.assert_allclose(part, whole[:, 10:40, 10:50], atol=1e-3)


def test_the_logged_offsets_are_as_the_page_expects(walk):
    offsets = re.findall(r"offset (-?[\d.e-]+),", walk.printed)
    assert len(offsets) == 30
    assert np.abs(np.array(offsets, float)).max() < 0.03


def test_python_gives_the_same_pixels(walk):
    ours, theirs = (scaled(walk.folder / name) for name in ("from-python.tif", "fused.tif"))
    np.testing.assert_allclose(ours, theirs, atol=2e-4)
