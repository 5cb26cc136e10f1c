"""Several fine images of one place."""

import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from tests.method.helpers import estimates, holding, loss
from tests.scenes import make_scene, rms_error, upsampled

SHAPE = 120, 120
PATCH = np.zeros(SHAPE, bool)
PATCH[30:75, 40:85] = True


@pytest.fixture(scope="module")
def scene():
    return make_scene(SHAPE, bands=30, noise=0.002)


def on_another_date(scene, seed, change=0.3, shift=(0, 0)):
    other = make_scene(SHAPE, bands=30, seed=seed).msi.values
    clean, rng = make_scene(SHAPE, bands=30).msi.values, np.random.default_rng(seed)
    values = (1 + 0.1 * seed) * (clean + change * other) + rng.normal(0, 0.002, clean.shape)
    return holding(scene.msi, ndimage.shift(values, (0, *shift), mode="reflect"))


@pytest.fixture(scope="module")
def dates(scene):
    return [on_another_date(scene, seed) for seed in (1, 2, 3)]


@pytest.fixture(scope="module")
def fused(scene, dates):
    return cg.fuse(scene.hsi, dates).compute()


def test_dates_together_beat_the_best_of_them(scene, dates, fused):
    assert max(loss(fused, cg.fuse(scene.hsi, date), scene.truth) for date in dates) < -1


@pytest.mark.parametrize("flaw", ["cloud", "masked cloud", "other ground", "no data"])
def test_a_bad_date_costs_next_to_nothing(scene, dates, fused, flaw):
    values = {
        "cloud": np.where(PATCH, 1.5, on_another_date(scene, 4)),
        "masked cloud": np.where(PATCH, np.nan, on_another_date(scene, 4)),
        "other ground": make_scene(SHAPE, seed=9).msi.values,
        "no data": np.nan,
    }[flaw]
    result = cg.fuse(scene.hsi, [holding(scene.msi, values), *dates])
    assert loss(result, fused, scene.truth) < 0.2


def test_the_output_lies_on_the_date_that_agrees_best(scene):
    best, off = on_another_date(scene, 1, 0.1), on_another_date(scene, 2, 0.3, (2.4, -4))
    result = cg.fuse(scene.hsi, [off, best])
    np.testing.assert_allclose(estimates(result)["shift"], 0, atol=0.03)
    np.testing.assert_allclose(estimates(result)["dates"][1]["shift"], (0.8, -4 / 3), atol=0.05)
    assert loss(result, cg.fuse(scene.hsi, best), scene.truth) < 0


def test_a_gap_in_one_date_is_filled_from_another(scene, dates):
    gappy = holding(scene.msi, np.where(PATCH, np.nan, scene.msi))
    result = cg.fuse(scene.hsi, [gappy, dates[0]]).compute()
    assert np.isfinite(result).all()
    assert loss(result, cg.fuse(scene.hsi, dates[0]), scene.truth, PATCH) < 1
    assert loss(result, cg.fuse(scene.hsi, scene.msi), scene.truth, ~PATCH) < 1


def test_what_no_date_covers_is_filled_from_the_cube_on_request(scene):
    gappy = holding(scene.msi, np.where(PATCH, np.nan, scene.msi))
    assert (np.isnan(cg.fuse(scene.hsi, gappy)[0]) == PATCH).all()
    filled = cg.fuse(scene.hsi, gappy, fill_gaps=True, tile=32).values
    assert np.isfinite(filled).all()
    assert loss(filled, upsampled(scene), scene.truth, PATCH) < 0
    error, flagged = cg.uncertainty(scene.hsi, gappy, fill_gaps=True).values
    assert (flagged == PATCH).mean() > 0.99
    true = rms_error(filled[:, PATCH], scene.truth.values[:, PATCH])
    assert 0.5 < rms_error(error[PATCH], 0) / true < 2
