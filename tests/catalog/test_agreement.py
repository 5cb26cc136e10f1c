"""The ranking, on dates whose worth is known by construction."""

import numpy as np
import pytest

from cmlptr_geo.catalog import agreement, sampling
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.readers import open_cube
from tests.scenes import make_scene

SCENE = make_scene((240, 240), bands=12, noise=0.002)
OTHER = make_scene((240, 240), bands=12, noise=0.002, seed=1).msi


def ranked(*dates, hsi=SCENE.hsi, most=4):
    cube = open_cube(hsi)
    area = Area.of(cube.grid, None)
    windows, values = zip(*sampling.cube_samples(cube, area, 4), strict=True)
    sources = [open_cube(date) for date in dates]
    samples = [np.stack([sampling.fine_sample(s, area, w) for w in windows]) for s in sources]
    return agreement.rank(np.stack(values), samples, [np.ones(1, bool)] * len(dates), most)


def taken(scores):
    return [date for date, score in scores.items() if score.taken]


def noisy(level, seed):
    return SCENE.msi + np.random.default_rng(seed).normal(0, level, SCENE.msi.shape).astype("f4")


def test_the_true_date_is_taken_and_neither_its_copy_nor_another_place():
    scores = ranked(OTHER, SCENE.msi, SCENE.msi.copy(), SCENE.msi * np.nan)
    assert taken(scores) == [1]
    assert scores[1].agreement > 0.95 and scores[0].agreement < 0.1
    assert (scores[1].clear, scores[3].clear) == (1, 0)


@pytest.mark.parametrize("metres", [(0, 0), (14, -8), (-610, 405)])
def test_gains_and_shifts_do_not_matter(metres):
    hsi = SCENE.hsi.assign_coords(x=SCENE.hsi.x + metres[0], y=SCENE.hsi.y + metres[1])
    scaled = SCENE.msi * np.arange(1000, 7000, 1000)[:, None, None] + 1000
    moved = scaled.assign_coords(x=scaled.x + 17, y=scaled.y - 11)
    scores = ranked(noisy(0.05, 0), moved, hsi=hsi)
    assert taken(scores)[0] == 1 and scores[1].agreement > 0.95


@pytest.mark.parametrize("cloud", [np.nan, 0.9])
def test_a_date_that_is_clear_under_anothers_cloud_is_added(cloud):
    north, nearly_north, south = (SCENE.msi.copy() for _ in range(3))
    north[:, 150:] = nearly_north[:, 140:] = south[:, :130] = cloud
    assert taken(ranked(nearly_north, south, north))[:2] == [2, 1]


def test_dates_with_independent_errors_add_less_and_less_up_to_the_limit():
    scores = ranked(*(noisy(0.08, seed) for seed in range(4)), most=3)
    gains = [score.gain for score in scores.values()]
    assert len(taken(scores)) == 3
    assert gains == sorted(gains, reverse=True) and gains[-1] > 0.1


def test_a_much_finer_image_is_averaged_first():
    finer = SCENE.msi.rio.reproject(SCENE.msi.rio.crs, resolution=2.5)
    assert ranked(finer)[0].agreement > 0.95
