import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS
from rasterio.warp import transform

from cmlptr_geo.core.grid import Axis, Grid, is_empty
from cmlptr_geo.core.mapping import PixelMap, shared_window
from cmlptr_geo.core.tiles import Tiling

UTM = CRS.from_epsg(32633)
FINE = Grid(UTM, Affine(10, 0, 380_000, 0, -10, 5_820_000), (50, 70))


@given(st.integers(1, 90), st.integers(1, 90), st.integers(3, 100))
def test_tiles_cover_each_pixel_once(height, width, side):
    tiling, hits = Tiling((height, width), side), np.zeros((height, width))
    for row, col in tiling:
        tile = hits[tiling.window((row, col))]
        tile += 1
        assert tile.shape == (tiling.chunks[0][row], tiling.chunks[1][col])
    assert (hits == 1).all()
    assert len(tiling) == len(list(tiling))


@given(st.integers(-80, 80), st.integers(2, 40), st.integers(-30, 60), st.integers(0, 60))
def test_an_axis_finds_the_centres_in_a_span(first, step, start, length):
    axis = Axis(first / 4, step / 4, 20)
    centres = first / 4 + step / 4 * np.arange(20)
    expected = centres[(centres >= start - 0.5) & (centres < start + length - 0.5)]
    assert axis.centres(axis.within(slice(start, start + length))).tolist() == expected.tolist()


@given(st.floats(-400, 800), st.floats(-600, 300), st.sampled_from([0, 17, 45, 90, 200]))
def test_the_shared_window_holds_the_centres_in_both(east, north, angle):
    corner = Affine.translation(380_000.3 + east, 5_820_000.3 + north)
    other = Grid(UTM, corner @ Affine.rotation(angle) @ Affine.scale(30, -25), (11, 14))
    rows, cols = np.indices(FINE.shape)
    x, y = ~other.transform @ (FINE.transform @ (cols + 0.5, rows + 0.5))
    inside = (x > 1e-4) & (x < 14 - 1e-4) & (y > 1e-4) & (y < 11 - 1e-4)

    window = shared_window(FINE, other)

    assert inside[window].sum() == inside.sum()
    if inside.any():
        # A slanted corner can cross a row or two without reaching a centre.
        slack = 0 if angle % 90 == 0 else 4
        for span, found in zip(window, (rows[inside], cols[inside]), strict=True):
            assert found.min() - span.start <= slack
            assert span.stop - 1 - found.max() <= slack


def test_grids_that_only_touch_share_nothing():
    assert is_empty(shared_window(FINE, FINE.cut((slice(0, 50), slice(70, 90)))))


def test_a_map_between_systems_agrees_with_gdal():
    degrees = Grid(CRS.from_epsg(4326), Affine(5e-4, 0, 13.2, 0, -5e-4, 52.6), (400, 400))
    rows, cols = np.array([0.5, 20.0, 49.5]), np.array([0.5, 33.0, 69.5])
    lon, lat = transform(UTM, degrees.crs, *FINE.transform @ (cols, rows))
    expected = (52.6 - np.array(lat)) / 5e-4, (np.array(lon) - 13.2) / 5e-4
    np.testing.assert_allclose(PixelMap.between(FINE, degrees)(rows, cols), expected, atol=1e-6)


@pytest.mark.parametrize("west", [179.9, -180.1])
def test_a_degree_grid_may_cross_the_antimeridian(west):
    degrees = Grid(CRS.from_epsg(4326), Affine(1e-3, 0, west, 0, -1e-3, -16.7), (200, 200))
    (x,), (y,) = transform(degrees.crs, "EPSG:32760", [180], [-16.8])
    fine = Grid(CRS.from_epsg(32760), Affine(10, 0, x - 500, 0, -10, y), (100, 100))
    assert shared_window(fine, degrees) == fine.window


def test_a_grid_of_the_whole_world_covers_a_small_one():
    world = Grid(CRS.from_epsg(4326), Affine(1, 0, -180, 0, -1, 90), (180, 360))
    assert shared_window(FINE, world) == FINE.window
