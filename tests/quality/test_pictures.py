import dask.array as da
import numpy as np
import pytest
from matplotlib.figure import Figure

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality import pictures
from cmlptr_geo.quality.pictures import plot_rgb, to_rgba
from tests.scenes import NORTH, WEST, make_scene


@pytest.fixture
def cube():
    return make_scene((20, 30), bands=100).truth  # 420, 440, ... nm


def drawn(array, **options):
    return plot_rgb(array, ax=Figure().subplots(), **options)


def test_levels_are_linear_clipped_and_clear_without_data():
    rgb = np.tile([-5, 2, 20, np.nan], (3, 1, 1))
    rgba = to_rgba(rgb, np.array([[0, 10], [2, 2], [0, 2]]))
    assert rgba[0].tolist() == [[0, 0, 0, 255], [51, 0, 255, 255], [255] * 4, [0] * 4]


def test_picture_has_the_nearest_good_bands_at_their_map_position(cube):
    cube = cube.assign_coords(good=cube.wavelength != 560)
    ax = drawn(cube.transpose("x", "band", "y"), wavelengths=(861, 655, 561))
    image = ax.images[0]
    assert ax.get_title() == "860, 660, 580 nm"
    assert list(image.get_extent()) == [WEST, WEST + 300, NORTH - 200, NORTH]
    assert np.corrcoef(image.get_array()[..., 0].ravel(), cube[22].values.ravel())[0, 1] > 0.99


def test_north_is_up_for_a_south_up_array(cube):
    ax = drawn(cube[:, ::-1].swap_dims(band="wavelength"))
    assert ax.get_ylim() == (NORTH - 200, NORTH)
    assert list(ax.images[0].get_extent()[2:]) == [NORTH, NORTH - 200]


def test_dimensions_may_have_other_names(cube):
    other = cube.rename(x="lon", y="lat").expand_dims("time")
    np.testing.assert_array_equal(*(drawn(a).images[0].get_array() for a in (other, cube)))


def test_only_three_bands_are_computed_and_thinned(cube, monkeypatch):
    monkeypatch.setattr(pictures, "_LONGEST_SIDE", 10)
    computed = []

    def watch(block, block_id=None):
        computed.append(block_id[0])
        return block

    data = da.from_array(cube.values, (1, -1, -1)).map_blocks(watch, meta=cube.values[:0])
    ax = drawn(cube.copy(data=data), wavelengths=(500, 440, 420))
    assert sorted(computed) == [0, 1, 4]
    assert ax.images[0].get_array().shape == (7, 10, 4)


def test_refusals(cube):
    for array, options, message in [
        (cube, {"wavelengths": (500, 600)}, "three numbers"),
        (cube[0], {}, "dimensions"),
        (cube.drop_vars("wavelength"), {}, "no good band with a wavelength"),
    ]:
        with pytest.raises(CmlptrError, match=message):
            drawn(array, **options)
