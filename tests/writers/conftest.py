import pytest


@pytest.fixture(params=["out.tif", "out.zarr"])
def target(request, tmp_path):
    """A path in an empty folder, for each format."""
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / request.param
