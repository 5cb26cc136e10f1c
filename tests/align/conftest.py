import pytest

from tests.scenes import make_scene


@pytest.fixture(scope="session")
def scene():
    return make_scene((72, 90), bands=12)
