import pytest

from tests.jobs.commands import SMALL_TILES, succeed
from tests.scenes import make_scene


@pytest.fixture(scope="session")
def scene():
    return make_scene((96, 192), bands=24, noise=0.002)


@pytest.fixture(scope="session")
def pair(scene, tmp_path_factory):
    return scene.save(tmp_path_factory.mktemp("pair"))


@pytest.fixture(scope="session")
def clean(pair, tmp_path_factory):
    """The pair, fused in 18 tiles with no fault and no cluster."""
    path = tmp_path_factory.mktemp("clean") / "clean.tif"
    succeed("fuse", *pair, "-o", path, *SMALL_TILES)
    return path


@pytest.fixture
def out(tmp_path):
    """An output in a folder of its own."""
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "fused.tif"
