"""Several dates, each of which must show the same ground at the same output pixels."""

import logging

import numpy as np
import pytest
from affine import Affine
from pyproj import Transformer

from cmlptr_geo import CmlptrWarning
from cmlptr_geo.align import mask_warnings
from cmlptr_geo.align.pairing import pair_up
from cmlptr_geo.readers import open_cube, open_images
from cmlptr_geo.settings import FuseSettings
from tests.align.helpers import aligned, whole
from tests.scenes import CRS, NORTH, WEST, raster


def ground(east, north):
    return np.sin(east / 170) + np.cos(north / 130)


def image(size, shape, left=0, top=0, bands=1, crs=CRS):
    """The ground, on a grid that starts so many metres east and south of the cube's corner."""
    x, y = Transformer.from_crs(CRS, crs, always_xy=True).transform(WEST + left, NORTH - top)
    transform = Affine(size, 0, x, 0, -size, y)
    rows, cols = np.mgrid[: shape[0], : shape[1]] + 0.5
    at = Transformer.from_crs(crs, CRS, always_xy=True).transform(*(transform @ (cols, rows)))
    values = np.repeat(ground(*at)[None], bands, 0)
    return raster(values, transform, 500 + 100 * np.arange(bands), crs=crs)


CUBE = image(30, (20, 30), bands=3)


def paired(*dates, cube=CUBE, **settings):
    sources = [open_cube(date, role=f"date {n}") for n, date in enumerate(dates)]
    return pair_up(open_cube(cube), sources, FuseSettings(**settings))


def misplacement(pair, layer):
    rows, cols = np.meshgrid(layer.rows + 0.5, layer.cols + 0.5, indexing="ij")
    inner = (slice(3, -3),) * 2
    error = np.abs(layer.values[0] - ground(*(pair.grid.transform @ (cols, rows))))[inner]
    return np.nanpercentile(error, 80)


def firsts(patch, keep):
    return np.stack([layers[0].values[0][keep] for layers in patch.dates])


def tiled(pair, function=firsts):
    count = len(pair.date_names)
    return pair.map_tiles(function, tile=16, overlap=3, margin=6, count=count, name="t").compute()


def test_the_output_covers_the_cube_over_the_union_of_the_dates():
    west, east = image(10, (70, 40), -100, -50), image(10, (30, 80), 500, 100)
    pair = paired(west, east.chunk(25))
    assert pair.grid.bounds == (WEST, NORTH - 600, WEST + 900, NORTH)
    expected = np.full((2, 60, 90), np.nan, np.float32)
    expected[0, :, :30], expected[1, 10:40, 50:] = west[0, 5:65, 10:], east[0, :, :40]
    np.testing.assert_array_equal(firsts(whole(pair), ...), expected)
    np.testing.assert_array_equal(tiled(pair), expected)


@pytest.mark.parametrize(
    "other",
    [
        image(10, (60, 90), 3, -4),
        image(15, (44, 64), -20, -20),
        image(10, (80, 110), -50, -100, crs="EPSG:32632"),
        image(10, (60, 90))[:, ::-1],
    ],
    ids=["offset", "coarser", "next zone", "south up"],
)
def test_any_grid_is_brought_onto_the_outputs(other):
    pair = paired(image(10, (60, 90)), other)
    patch = whole(pair)
    (first,), (second,) = patch.dates
    np.testing.assert_array_equal(second.rows, first.rows)
    np.testing.assert_array_equal(second.cols, first.cols)
    assert np.isfinite(second.values).mean() > 0.9
    assert misplacement(pair, second) < 0.004  # a metre is 0.01
    np.testing.assert_allclose(tiled(pair), firsts(patch, ...), atol=1e-6)


@pytest.mark.parametrize("crs", [CRS, "EPSG:32632"])
def test_coarser_bands_keep_their_size(crs):
    bands = open_images(
        [image(10, (80, 110), -55, -95, crs=crs), image(20, (40, 55), -55, -95, crs=crs)],
    )[0]
    pair = paired(image(10, (60, 90)), bands)
    assert [[len(bands) for bands in date] for date in pair.date_bands] == [[1], [1, 1]]
    coarser = whole(pair, 4).others[0][1]
    assert coarser.step == pytest.approx((2, 2), rel=0.01)
    assert misplacement(pair, coarser) < 0.004


def test_the_finest_dates_may_lead():
    pair = paired(image(15, (40, 60)), image(10, (60, 90)), image(10, (60, 90), 4, 4))
    assert pair.date_names == ("date 1", "date 0", "date 2")
    assert pair.reference_dates == (0, 2)
    other = pair.with_reference(2)
    assert other.date_names == ("date 2", "date 1", "date 0")
    assert other.grid.transform == Affine(10, 0, WEST + 4, 0, -10, NORTH - 4)
    assert other.token != pair.token
    assert other.with_reference(1).grid == pair.grid


def test_a_date_that_cannot_serve_is_left_out_with_a_warning():
    pair = paired(image(10, (60, 90), 5000), image(10, (60, 90)), image(30, (20, 30)))
    assert pair.date_names == ("date 1",)
    assert "date 0 covers" in pair.warnings[0]
    assert "no coarser than date 2" in pair.warnings[1]


def test_filling_gaps_sends_every_tile_of_the_cube_to_the_function():
    def cube_seen(patch, keep):
        return np.where(np.isnan(firsts(patch, keep)), np.isfinite(patch.coarse.values).all(), 2)

    pair = paired(image(10, (20, 20), 100, 100), fill_gaps=True)
    expected = np.ones((1, 60, 90))
    expected[:, 10:30, 10:30] = 2
    np.testing.assert_array_equal(tiled(pair, cube_seen), expected)
    assert not pair.warnings


@pytest.mark.parametrize("crs", [CRS, "EPSG:32632"])
def test_the_cube_is_read_thirty_pixels_past_the_fine_image(crs):
    cube = image(30, (110, 110), -1500, -1500, crs=crs)
    pair = paired(image(10, (30, 30)), cube=cube)
    coarse = whole(pair, 33 * 3).coarse
    assert np.isfinite(coarse.values).all()
    assert max(coarse.rows[0], coarse.cols[0]) < -96 and min(coarse.rows[-1], coarse.cols[-1]) > 125
    assert misplacement(pair, coarse) < 0.01


def test_the_gap_between_the_dates_is_logged(caplog):
    times = np.array(["2024-06-01T10:00", "2024-06-13T10:20"], "datetime64[ns]")
    series = image(10, (60, 90)).expand_dims(time=times)
    with caplog.at_level(logging.INFO):
        pair = aligned(CUBE.assign_coords(time=np.datetime64("2024-06-12T11:00", "ns")), series)
    assert [time.day for time in (pair.cube_time, *pair.date_times)] == [12, 1, 13]
    assert "11 days before the cube" in caplog.text and "1 day after the cube" in caplog.text


def test_a_footprint_that_misses_much_of_the_cube_is_warned_of():
    with pytest.warns(CmlptrWarning, match=r"6[67]% of the cube: outside the fine image"):
        aligned(CUBE, image(10, (60, 30)))
    assert not paired(image(10, (60, 30)), cube=CUBE.where(CUBE.x < WEST + 300)).warnings
    assert not paired(image(10, (60, 30)), image(10, (60, 60), 300)).warnings
    assert not paired(image(10, (60, 30)), bounds=(WEST, NORTH - 99, WEST + 99, NORTH)).warnings


def test_masks_that_hide_much_of_the_cube_are_warned_of():
    cloudy, clear = image(10, (60, 90)), image(10, (60, 90))
    cloudy[:, :, :36] = np.nan
    windows = [(slice(0, 60), slice(left, left + 30)) for left in (0, 30, 60)]
    one, both = paired(cloudy), paired(cloudy, clear)
    (message,) = mask_warnings(one, one.patches(windows, 6))
    assert "about 40% of the cube" in message and "date 0 is masked" in message
    assert not mask_warnings(both, both.patches(windows, 6))
