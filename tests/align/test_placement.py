"""Whatever the two grids, each value ends up at its own place on the map."""

import numpy as np
import pytest
import rioxarray
from affine import Affine
from rasterio.warp import transform
from rasterio.windows import Window

import cmlptr_geo as cg
from cmlptr_geo.core.warp import interpolate
from tests.align.helpers import aligned, assert_same_patch, mapped, whole
from tests.scenes import CRS, raster, save

pytestmark = pytest.mark.filterwarnings("ignore:.*lies outside")

CENTRE = 380_450.0, 5_819_640.0


def grid(width, height, angle=0, crs=CRS, shape=(50, 50)):
    (x,), (y,) = transform(CRS, crs, *([value] for value in CENTRE))
    centred = Affine.translation(-shape[1] / 2 + 0.21, -shape[0] / 2 - 0.37)
    turned = Affine.translation(x, y) @ Affine.rotation(angle) @ Affine.scale(width, height)
    return turned @ centred, crs, shape


PARALLEL = {
    "offset": grid(30, -30),
    "south-up": grid(30, 30),
    "east-west flipped": grid(-30, -30),
    "non-square": grid(24, -41),
    "same projection, another datum": grid(30, -30, crs="EPSG:25833"),
}
WARPED = {
    "rotated": grid(30, -30, 28),
    "rotated and mirrored": grid(26, 33, -115),
    "quarter turn": grid(30, -30, 90),
    "next zone": grid(30, -30, crs="EPSG:32632"),
    "degrees": grid(4e-4, -4e-4, crs="EPSG:4326"),
}
CUBES = PARALLEL | WARPED
FINES = {
    "north-up": grid(10, -10, shape=(72, 90)),
    "south-up": grid(10, 10, shape=(72, 90)),
    "rotated": grid(10, -10, -33, shape=(72, 90)),
    "degrees": grid(1e-4, -1e-4, crs="EPSG:4326", shape=(72, 90)),
}


def ground(x, y):
    """Waves a few coarse pixels long, which a blunt kernel would flatten."""
    return 3 + np.sin((x - CENTRE[0]) / 40) + np.cos((y - CENTRE[1]) / 50)


def map_positions(affine, crs, rows, cols):
    x, y = affine @ np.meshgrid(cols + 0.5, rows + 0.5)
    return np.reshape(transform(crs, CRS, x.ravel(), y.ravel()), (2, *x.shape))


def image(affine, crs, shape):
    values = ground(*map_positions(affine, crs, *map(np.arange, shape)))
    return raster(np.stack([values, 2 * values]), affine, [500, 900], crs=crs)


def error(pair, layer):
    places = map_positions(pair.grid.transform, pair.grid.crs, layer.rows, layer.cols)
    return np.abs(layer.values[0] - ground(*places))


@pytest.mark.parametrize("fine", FINES)
@pytest.mark.parametrize("cube", CUBES)
def test_values_lie_at_their_map_positions(cube, fine):
    pair = aligned(image(*CUBES[cube]), image(*FINES[fine]), psf_fwhm=1)
    patch = whole(pair)
    upright = FINES[fine][0]
    if fine == "south-up":
        upright @= Affine(1, 0, 0, 0, -1, 72)
    assert pair.grid.transform.almost_equals(upright, 1e-8)
    assert pair.grid.shape == (72, 90)
    assert error(pair, patch.fine[0]).max() < 1e-5
    # A metre's shift would cost 0.04, and bilinear interpolation 0.1.
    assert error(pair, patch.coarse).max() < 0.025


@pytest.mark.parametrize("cube", CUBES)
def test_a_bright_pixel_stays_where_it_is(cube):
    affine, crs, shape = CUBES[cube]
    values = np.ones((2, *shape))
    values[:, 21, 30] = 101
    pair = aligned(raster(values, affine, [500, 900], crs=crs), image(*FINES["north-up"]))
    coarse = whole(pair).coarse
    excess = coarse.values[0] - 1
    places = map_positions(pair.grid.transform, CRS, coarse.rows, coarse.cols)
    expected = map_positions(affine, crs, np.array([21]), np.array([30])).ravel()
    np.testing.assert_allclose(
        (places * excess).sum((1, 2)) / excess.sum(dtype=float), expected, atol=2, rtol=0
    )


@pytest.mark.parametrize(
    ("cube", "fine"),
    [(grid, FINES["north-up"]) for grid in (*PARALLEL.values(), WARPED["quarter turn"])]
    + [(grid(30, -30, -33), FINES["rotated"])],
)
def test_a_parallel_cube_is_not_resampled(cube, fine):
    hsi = image(*cube)
    hsi.values = np.random.default_rng(0).permutation(hsi.size).reshape(hsi.shape) + 1.0
    values = whole(aligned(hsi, image(*fine))).coarse.values
    np.testing.assert_allclose(values, values.round(), atol=0.01, rtol=0)
    assert np.unique(values.round()).size == values.size


@pytest.mark.parametrize("cube", WARPED)
def test_a_warp_does_not_depend_on_the_tiling(cube):
    hsi, msi = image(*WARPED[cube])[:, :35], image(*FINES["north-up"])
    hsi.values = np.random.default_rng(0).random(hsi.shape)
    hsi[:, 20:24, 18:22] = hsi[1, 30, 30] = np.nan
    one = mapped(aligned(hsi, msi), tile=512).compute()
    many = mapped(aligned(hsi.chunk({"y": 9, "x": 13}), msi), tile=17).compute()
    np.testing.assert_allclose(many[0], one[0], atol=1e-6)
    assert 0 < np.isnan(one[0]).mean() < 0.5


def test_an_oblique_cube_is_blurred_alike_in_every_direction():
    pair = aligned(image(*WARPED["rotated"]), image(*FINES["north-up"]))
    coarse = whole(pair).coarse
    x, y = map_positions(pair.grid.transform, CRS, coarse.rows, coarse.cols)
    # A Gaussian of 15 m damps each wave by its transfer function.
    across, down = np.exp(-0.5 * (15 / np.array([40, 50])) ** 2)
    expected = 3 + across * np.sin((x - CENTRE[0]) / 40) + down * np.cos((y - CENTRE[1]) / 50)
    np.testing.assert_allclose(coarse.values[0], expected, atol=0.04)


@pytest.mark.parametrize("smooth", [False, True])
def test_no_data_neither_leaks_nor_spreads(smooth):
    values = np.full((3, 20, 20), 7, np.float32)
    values[:, 5:9, 5:12] = values[1, 15, 15] = values[2] = np.nan
    rows, cols = np.random.default_rng(0).uniform(-2, 22, (2, 5000))
    padded = np.pad(values, ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    expected = padded[:, (rows + 2).astype(int), (cols + 2).astype(int)]
    np.testing.assert_allclose(interpolate(values, rows, cols, smooth), expected, rtol=1e-5)


def test_the_output_is_the_overlap_and_windows_reach_past_it(scene):
    hsi = scene.hsi[:, 4:, :20]
    pair = aligned(hsi.assign_coords(x=hsi.x + 14), scene.msi[:, :60])
    assert pair.grid.bounds == (380_010, 5_819_400, 380_610, 5_819_880)
    (patch,) = pair.patches([(slice(-3, 99), slice(-3, 5))], margin=9)
    np.testing.assert_array_equal(patch.fine[0].values, scene.msi[:, 9:60, :6])
    np.testing.assert_array_equal(patch.coarse.values, hsi[:, :19, :5])
    assert (patch.fine[0].rows[0], patch.fine[0].cols[0], patch.coarse.cols[0]) == (-3, -1, 1.4)


@pytest.mark.parametrize("cube", ["offset", "degrees"])
def test_bounds_cut_the_output_and_change_no_value(scene, cube):
    hsi = image(*CUBES[cube])
    pair = aligned(hsi, scene.msi, bounds=(380_104, 5_000_000, 380_496, 5_819_800))
    assert pair.grid.bounds == (380_100, 5_819_280, 380_500, 5_819_800)
    np.testing.assert_allclose(
        mapped(pair), mapped(aligned(hsi, scene.msi))[:, 20:, 10:50], atol=1e-5
    )


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
@pytest.mark.parametrize("opener", [cg.open_raster, rioxarray.open_rasterio])
def test_slices_of_a_rotated_file_keep_their_place(tmp_path, opener):
    hsi = image(*CUBES["offset"])
    opened = opener(save(image(*FINES["rotated"]), tmp_path / "rotated.tif"))
    for msi in (opened[:, 60:8:-2, 13:], opened.rio.isel_window(Window(5, 9, 40, 30))):
        pair = aligned(hsi, msi)
        assert pair.grid.shape == msi.shape[1:]
        assert error(pair, whole(pair).fine[0]).max() < 1e-5


def test_a_reversed_cube_gives_the_same_patch(scene):
    flipped = aligned(scene.hsi[:, ::-1, ::-1], scene.msi)
    assert_same_patch(whole(flipped), whole(aligned(scene.hsi, scene.msi)))
