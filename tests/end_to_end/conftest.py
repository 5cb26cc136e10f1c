import pytest

from tests.end_to_end.analyst import fused
from tests.scenes import make_scene


@pytest.fixture(scope="package")
def scene():
    return make_scene((96, 96), bands=60, materials=8, noise=0.003, seed=4)


@pytest.fixture(scope="package")
def pair(scene, tmp_path_factory):
    """The paths of the scene's two images, as plain GeoTIFFs."""
    return scene.save(tmp_path_factory.mktemp("pair"))


@pytest.fixture(scope="package")
def clean(pair):
    return fused(pair[0].parent, *pair)
